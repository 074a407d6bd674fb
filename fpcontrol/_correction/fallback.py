"""Moves boxes that miss the mass towards a second set, by little more than they must.

Every field within ``(1 − s) · first + s · second`` is such a mean of one from each box. So it obeys
any convex bounds that both boxes guarantee, and a small lack costs a small share ``s``.
"""

from collections.abc import Callable

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._correction.base import ROUND_OFF, SOLVER_ERROR, Infeasibility, Problems
from fpcontrol._correction.total.conflicts import fits_total
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs

# Each attempt multiplies the share by this. A box that only just fits would leave no choice.
_GROWTH = 4.0
# The last of so many attempts takes the second box itself.
_ATTEMPTS = 9


def blend_until_it_fits(
    graphs: Graphs,
    first: Problems,
    infeasibility: Infeasibility,
    misfit_of: Callable[[Problems], Infeasibility | None],
) -> tuple[Problems, list[float]]:
    """The problems in the chosen boxes, and the largest fraction of each field. Collective.

    Each connected component, and each independent field, has its own fraction.
    """
    assert first.fallback is not None
    exchange = graphs.nodes.exchange
    second, is_noise = first.fallback(), infeasibility.lack <= SOLVER_ERROR * infeasibility.size
    # No box of a field can make up for a sum that misses both totals by noise.
    can_fit = fits_total(graphs, first) | fits_total(graphs, second)
    floor = np.where(can_fit, 0.0, SOLVER_ERROR * infeasibility.size)
    if not exchange.on_any_rank((lacking := infeasibility.lack > floor).any()):
        return first, []
    alone = _absent_fields(graphs, first, lacking & is_noise)
    if exchange.on_any_rank(alone.any()):
        # Such a field may need all of its second box, which would cut the peaks of the others.
        eased = _blend(graphs, first, second, alone.astype(float), np.zeros(alone.shape[1]))
        left = misfit_of(eased)
        if left is None or not exchange.on_any_rank((left.lack > floor).any()):
            return eased, exchange.global_max(*alone.any(axis=1))
    pairs = zip(first.fields, second.fields, strict=True)
    distances = np.array([_distance(graphs, one.box, other.box) for one, other in pairs])
    is_local = np.array([own.is_local for own in second.fields])
    if first.total is not None:
        distances, is_local = distances.sum(axis=0)[None], is_local.any(keepdims=True)
    shares = np.where(distances > 0, ratio(infeasibility.lack, distances), 1.0) * lacking

    for attempt in range(_ATTEMPTS):
        growing = lacking & (shares < 1)
        if attempt and not exchange.on_any_rank(growing.any()):
            break
        grown = 1.0 if attempt == _ATTEMPTS - 1 else _GROWTH * shares
        shares = np.where(growing, grown, shares).clip(max=1.0)
        left = misfit_of(_blend(graphs, first, second, shares, shares[0]))
        lacking = lacking & (left is not None and left.lack > floor)
    # Noise that fits neither box is not worth a change of the box.
    shares[lacking] = ~is_noise[lacking]
    # Only the second box of local bounds knows how far they may give way.
    whole = np.array(exchange.global_max(*lacking.any(axis=1))) * is_local > 0
    shares[whole] = 1.0
    chosen, count = _blend(graphs, first, second, shares, shares[0]), len(first.fields)
    rows = zip(chosen.fields, second.fields, np.broadcast_to(whole, count), strict=True)
    largest = np.maximum(exchange.global_max(*shares.max(axis=1, initial=0.0)), whole)
    chosen = chosen._replace(fields=[other if is_whole else own for own, other, is_whole in rows])
    return chosen, np.broadcast_to(largest, count).tolist()


def _absent_fields(graphs: Graphs, problems: Problems, lacks_noise: Flags) -> Flags:
    """Under a total, return by field and component whose own box misses its mass by noise."""
    if problems.total is None:
        return np.zeros(lacks_noise.shape, bool)
    fits = np.array([graphs.fits(problem.box, ROUND_OFF) for problem in problems.fields])
    return ~fits & lacks_noise


def _distance(graphs: Graphs, one: Box, other: Box) -> Floats:
    """By component, the mass between the finite bounds of two boxes."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs([one.lower - other.lower, one.upper - other.upper])
    return graphs.nodes.unit * graphs.component_masses(gaps.sum(axis=0, where=np.isfinite(gaps)))


def _blend(
    graphs: Graphs, first: Problems, second: Problems, shares: Floats, of_total: Floats
) -> Problems:
    at_nodes = [graphs.at_nodes(row) for row in shares] * (len(first.fields) // len(shares))
    fields = [
        one._replace(box=_between(one.box, other.box, s), free=_between(one.free, other.free, s))
        for one, other, s in zip(first.fields, second.fields, at_nodes, strict=True)
    ]
    fields = [own._replace(global_bounds=(own.free.lower, own.free.upper)) for own in fields]
    total = (
        first.total
        and second.total
        and _between(first.total, second.total, graphs.at_nodes(of_total))
    )
    blend = first._replace(fields=fields, total=total)
    return blend.with_boxes(graphs.nodes, [own.box for own in fields])


def _between(one: Box, other: Box, share: Floats) -> Box:
    with np.errstate(invalid="ignore"):
        lower, upper = (
            np.select([(a == b) | (share == 0), share == 1], [a, b], (1 - share) * a + share * b)
            for a, b in ((one.lower, other.lower), (one.upper, other.upper))
        )
    return Box(one.target, lower, np.maximum(lower, upper))
