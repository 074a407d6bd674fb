"""Moves boxes that cannot hold the mass towards a second set, by little more than they must.

Every field within ``(1 − s) · first + s · second`` is such a mean of one from each box. So it obeys
any convex bounds that both boxes guarantee, and a small defect costs a small fraction ``s``.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._correction.base import SOLVER_ERROR, Infeasibility
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._correction.total.conflicts import fits_total, has_conflict
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs

# These numbers decide the result.

# The factor by which each attempt raises the fraction. A box that only just fits would leave no
# choice.
_GROWTH = 4.0
# The most attempts. The last takes the second box itself.
_ATTEMPTS = 9


def blend_until_it_fits(
    graphs: Graphs,
    first: Problems,
    second: Problems,
    targets: Sequence[Floats],
    infeasibility: Infeasibility,
    infeasibility_of: Callable[[Problems], Infeasibility | None],
) -> tuple[Problems, list[float]]:
    """Return the problems in the chosen boxes, and each field's largest fraction. Collective.

    Each connected component, and each independent field, has a fraction of its own. The ``targets``
    are the fields after the shift to any given masses, and ``infeasibility`` is theirs.
    """
    exchange = graphs.nodes.exchange
    solver_error = SOLVER_ERROR * infeasibility.sizes
    is_solver_error = infeasibility.defects <= solver_error
    # No box of a field can make up for a sum that misses both totals by a solver's error.
    can_fit = fits_total(graphs, targets, first.total) | fits_total(graphs, targets, second.total)
    negligible = np.where(can_fit, 0.0, solver_error)
    is_infeasible = infeasibility.defects > negligible
    if not exchange.on_any_rank(is_infeasible.any()) or has_conflict(graphs.nodes, second):
        return first, []

    def still_infeasible(blend: Problems) -> Flags:
        # Boxes that have gone different parts of the way may leave a node no admissible sum.
        if has_conflict(graphs.nodes, blend):
            return np.ones_like(is_infeasible)
        remaining = infeasibility_of(blend)
        return remaining.defects > negligible if remaining else np.zeros_like(is_infeasible)

    is_absent = _absent_fields(graphs, first, targets, is_infeasible & is_solver_error)
    if exchange.on_any_rank(is_absent.any()):
        # Such a field may need all of its second box, which would cut the peaks of the others.
        blend = _blend(graphs, first, second, is_absent.astype(float), np.zeros(is_absent.shape[1]))
        if not exchange.on_any_rank(still_infeasible(blend).any()):
            return blend, exchange.global_max(*is_absent.any(axis=1))

    distances = np.array(
        [_distance(graphs, *boxes) for boxes in zip(first.boxes(), second.boxes(), strict=True)]
    )
    is_local = np.array([problem.is_local for problem in second.fields])
    if first.total is not None:
        distances = distances.sum(axis=0, keepdims=True)
        is_local = is_local.any(keepdims=True)
    fractions = np.where(distances > 0, ratio(infeasibility.defects, distances), 1.0)
    fractions *= is_infeasible
    for attempt in range(_ATTEMPTS):
        can_grow = is_infeasible & (fractions < 1)
        if attempt and not exchange.on_any_rank(can_grow.any()):
            break
        grown = 1.0 if attempt == _ATTEMPTS - 1 else _GROWTH * fractions
        fractions = np.where(can_grow, grown, fractions).clip(max=1.0)
        is_infeasible &= still_infeasible(_blend(graphs, first, second, fractions, fractions[0]))

    # A solver's error that fits neither box is not worth a change of the box.
    fractions[is_infeasible] = ~is_solver_error[is_infeasible]
    # Only the second box of local bounds knows how far they may be relaxed.
    takes_second = np.array(exchange.global_max(*is_infeasible.any(axis=1))) * is_local > 0
    fractions[takes_second] = 1.0
    blend = _blend(graphs, first, second, fractions, fractions[0])
    count = len(first.fields)
    fields = [
        second.fields[field] if is_taken else blend.fields[field]
        for field, is_taken in enumerate(np.broadcast_to(takes_second, count))
    ]
    largest = np.maximum(exchange.global_max(*fractions.max(axis=1, initial=0.0)), takes_second)
    return blend._replace(fields=fields), np.broadcast_to(largest, count).tolist()


def _absent_fields(
    graphs: Graphs, problems: Problems, targets: Sequence[Floats], is_solver_error: Flags
) -> Flags:
    """Under a total, return by field and component whose box misses its mass by solver error."""
    if problems.total is None:
        return np.zeros(is_solver_error.shape, bool)
    boxes = map(Box.with_target, problems.boxes(), targets)
    fits = np.array([graphs.fits(box, ROUND_OFF) for box in boxes])
    return ~fits & is_solver_error


def _distance(graphs: Graphs, first: Box, second: Box) -> Floats:
    """Return by component the mass between the finite bounds of two boxes."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs([first.lower - second.lower, first.upper - second.upper])
    return graphs.nodes.unit * graphs.component_masses(gaps.sum(axis=0, where=np.isfinite(gaps)))


def _blend(
    graphs: Graphs, first: Problems, second: Problems, fractions: Floats, total_fractions: Floats
) -> Problems:
    """Blend the boxes. ``fractions`` has a row for each field, or one for all."""
    at_nodes = [graphs.at_nodes(row) for row in fractions]
    at_nodes *= len(first.fields) // len(fractions)
    fields = []
    for start, end, fraction in zip(first.fields, second.fields, at_nodes, strict=True):
        unpinned = _between(start.unpinned, end.unpinned, fraction)
        fields.append(
            start._replace(
                box=_between(start.box, end.box, fraction),
                unpinned=unpinned,
                global_bounds=(unpinned.lower, unpinned.upper),
            )
        )
    total = None
    if first.total is not None and second.total is not None:
        total = _between(first.total, second.total, graphs.at_nodes(total_fractions))
    blend = first._replace(fields=fields, total=total)
    return blend.with_boxes(graphs.nodes, blend.boxes())


def _between(first: Box, second: Box, fraction: Floats) -> Box:
    def interpolate(start: Floats, end: Floats) -> Floats:
        # The ends are taken as they are, since a bound may be infinite.
        with np.errstate(invalid="ignore"):
            inner = (1 - fraction) * start + fraction * end
        return np.select([(start == end) | (fraction == 0), fraction == 1], [start, end], inner)

    lower = interpolate(first.lower, second.lower)
    upper = interpolate(first.upper, second.upper)
    return Box(first.target, lower, np.maximum(lower, upper))
