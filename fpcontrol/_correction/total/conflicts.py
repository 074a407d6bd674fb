"""Nodes at which the fields' own bounds, or their Dirichlet values, decide about the sum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Flags, Floats, Interval, ratio
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol.errors import InfeasibleBoundsError, raise_together

# The round-off by which bounds may miss the total, relative to its size. This decides the result.
_ROUND_OFF_GAP = 1e-14


class _Gaps(NamedTuple):
    """This rank's nodes at which the fields' bounds miss the total. Arrays have a row per field.

    Attributes:
        nodes: Those nodes.
        change: By how much the sum of the bounds must change at each.
        bounds: The fields' bounds there.
        global_bounds: The part of them that may not be relaxed.
        size: The largest ``Σ |u|`` over the fields at any node.
    """

    nodes: np.ndarray
    change: Floats
    bounds: Interval
    global_bounds: Interval
    size: float

    def leeway(self) -> Interval:
        """Return how far each lower bound may fall, and each upper one rise.

        That is NaN where a bound is absent, which is never the side that must be relaxed.
        """
        lower, upper = self.bounds
        floor, ceiling = self.global_bounds
        with np.errstate(invalid="ignore"):
            return lower - floor, ceiling - upper

    def capacities(self) -> Floats:
        """Return how much of the change each field can make."""
        return np.where(self.change < 0, *self.leeway()).clip(0.0, self.size)

    def is_conflict(self) -> Flags:
        """Return the gaps that a linear solver's error does not explain, or that cannot close."""
        limit = np.minimum(self.capacities().sum(axis=0), SOLVER_ERROR * self.size)
        return np.abs(self.change) > limit


def _find_gaps(graph: FluxGraph, problems: Problems) -> _Gaps | None:
    """Return None if the bounds meet the total to round-off on all ranks. Collective."""
    fields = problems.fields
    total = problems.total
    assert total is not None
    # By how much the least sum that the fields allow is too large, and the largest too small.
    over = fields[0].box.lower - total.upper
    under = total.lower - fields[0].box.upper
    for problem in fields[1:]:
        over += problem.box.lower
        under -= problem.box.upper
    largest_gap = max(graph.exchange.global_max(over.max(initial=0.0), under.max(initial=0.0)))
    if not largest_gap:
        return None
    size = graph.exchange.max_norm(np.abs([problem.box.target for problem in fields]).sum(axis=0))
    if largest_gap <= _ROUND_OFF_GAP * size:
        return None

    nodes = np.flatnonzero(np.maximum(over, under) > _ROUND_OFF_GAP * size)
    floor = np.array([problem.global_bounds[0][nodes] for problem in fields])
    ceiling = np.array([problem.global_bounds[1][nodes] for problem in fields])
    return _Gaps(
        nodes=nodes,
        change=np.where(over[nodes] > 0, -over[nodes], under[nodes]),
        bounds=(_rows(fields, "lower", nodes), _rows(fields, "upper", nodes)),
        global_bounds=(floor, ceiling),
        size=size,
    )


def has_conflict(graph: FluxGraph, problems: Problems) -> bool:
    """Return whether there is a total that `resolve_conflicts` would refuse. Collective."""
    gaps = None if problems.total is None else _find_gaps(graph, problems)
    return gaps is not None and graph.exchange.on_any_rank(gaps.is_conflict().any())


def resolve_conflicts(graph: FluxGraph, problems: Problems) -> Problems:
    """Refuse a total that the bounds cannot meet. Collective.

    Local bounds and boundary values carry a linear solver's error, so they are relaxed by that
    much.
    """
    gaps = _find_gaps(graph, problems)
    if gaps is None:
        return problems
    total = problems.total
    assert total is not None
    nodes = gaps.nodes
    change = gaps.change
    lower, upper = gaps.bounds
    is_conflict = gaps.is_conflict()
    error = None
    if is_conflict.any():
        first = np.argmax(is_conflict)
        error = InfeasibleBoundsError(
            "The bounds and boundary values cannot meet the total: at one node they allow sums "
            f"from {lower[:, first].sum():.9g} to {upper[:, first].sum():.9g}, and total those "
            f"from {total.lower[nodes[first]]:.9g} to {total.upper[nodes[first]]:.9g}."
        )
    raise_together(graph.comm, error)

    # A field that rests on a global bound stays there, if the others can make the change.
    inside = np.fmin(*gaps.leeway()).clip(0.0, gaps.size)
    capacities = np.where(inside.sum(axis=0) >= np.abs(change), inside, gaps.capacities())
    moved = np.where(change < 0, lower, upper) + change * ratio(
        capacities, capacities.sum(axis=0)[None]
    )
    moved = np.clip(moved, *gaps.global_bounds)
    is_pinned = lower == upper
    lower = np.where(is_pinned | (change < 0), moved, lower)
    upper = np.where(is_pinned | (change > 0), moved, upper)
    resolved = [
        _with_bounds(problem, nodes, lower[field], upper[field])
        for field, problem in enumerate(problems.fields)
    ]
    return problems._replace(fields=resolved)


def fits_total(graphs: Graphs, targets: Sequence[Floats], total: Box | None) -> Flags:
    """Return, by component, whether the mass of the targets' sum fits its bounds. Collective."""
    if total is None:
        return np.ones(graphs.transport.components.count, bool)
    above, below, _ = graphs.capacity(total.with_target(np.sum(targets, axis=0)))
    # The sum has the round-off of its terms, even where they cancel.
    size = graphs.component_masses(np.abs(targets).sum(axis=0))
    return np.minimum(above, below) >= -ROUND_OFF * size


def project_onto_total(
    values: Floats, bounds: Interval, total: Interval, tolerance: Floats | float = 0.0
) -> Floats:
    """Move rows of values within their bounds until their sum is the total.

    It may miss that by ``tolerance``.
    """
    lower, upper = bounds
    sums = values.sum(axis=0)
    change = np.clip(sums, *total) - sums
    change[np.abs(change) <= tolerance] = 0.0
    capacities = np.where(change < 0, values - lower, upper - values).clip(0.0, np.abs(change))
    return np.clip(values + change * ratio(capacities, capacities.sum(axis=0)[None]), lower, upper)


def hold_together(problems: Problems, nodes: np.ndarray) -> tuple[Problems, dict[int, np.ndarray]]:
    """Hold all fields at nodes that open for one, so that restoring their values keeps the total.

    Also returns the nodes that open for each field: its own Dirichlet nodes, and those at which the
    sum is fixed, since it must make way there.
    """
    fields = problems.fields
    total = problems.total
    assert total is not None
    lower = _rows(fields, "lower", nodes)
    upper = _rows(fields, "upper", nodes)
    sums = total.lower[nodes], total.upper[nodes]
    values = project_onto_total(
        np.clip(_rows(fields, "target", nodes), lower, upper), (lower, upper), sums
    )

    is_fixed_sum = total.lower[nodes] == total.upper[nodes]
    opened = {
        field: nodes[is_fixed_sum | np.isin(nodes, problem.fixed)]
        for field, problem in enumerate(fields)
    }
    lifted = Box(total.target, total.lower.copy(), total.upper.copy())
    lifted.lower[nodes[~is_fixed_sum]] = -np.inf
    lifted.upper[nodes[~is_fixed_sum]] = np.inf
    held = []
    for field, problem in enumerate(fields):
        held_for_others = np.setdiff1d(nodes[lower[field] < upper[field]], opened[field])
        pinned = _with_bounds(problem, nodes, values[field], values[field])
        held.append(pinned._replace(held_for_others=held_for_others))
    return problems._replace(fields=held, total=lifted), opened


def _rows(fields: Sequence[FieldProblem], name: str, nodes: np.ndarray) -> Floats:
    return np.array([getattr(problem.box, name)[nodes] for problem in fields])


def _with_bounds(
    problem: FieldProblem, nodes: np.ndarray, lower: Floats, upper: Floats
) -> FieldProblem:
    box = Box(problem.box.target, problem.box.lower.copy(), problem.box.upper.copy())
    box.lower[nodes] = lower
    box.upper[nodes] = upper
    return problem._replace(box=box)
