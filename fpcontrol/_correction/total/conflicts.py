"""Nodes at which the fields' own bounds, or their Dirichlet values, decide about the sum."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, Interval, ratio
from fpcontrol._correction.base import ROUND_OFF, SOLVER_ERROR
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol.errors import InfeasibleBoundsError, raise_together

# Bounds may miss the total by this fraction of its size through round-off alone.
_ROUND_OFF_GAP = 1e-14


def resolve_conflicts(graph: FluxGraph, problems: Problems) -> Problems:
    """Refuse a total that the bounds cannot meet. Collective.

    Local bounds and boundary values carry a linear solver's error, so they give way by that much.
    """
    fields, total = problems.fields, problems.total
    assert total is not None
    over, under = fields[0].box.lower - total.upper, total.lower - fields[0].box.upper
    for problem in fields[1:]:
        over += problem.box.lower
        under -= problem.box.upper
    if not (
        largest := max(graph.exchange.global_max(over.max(initial=0.0), under.max(initial=0.0)))
    ):
        return problems
    size = graph.exchange.max_norm(np.abs([problem.box.target for problem in fields]).sum(axis=0))
    if largest <= _ROUND_OFF_GAP * size:
        return problems

    nodes = np.flatnonzero(np.maximum(over, under) > _ROUND_OFF_GAP * size)
    change = np.where(over[nodes] > 0, -over[nodes], under[nodes])
    lower, upper = _rows(fields, "lower", nodes), _rows(fields, "upper", nodes)
    outer = np.array([[bound[nodes] for bound in problem.global_bounds] for problem in fields])
    with np.errstate(invalid="ignore"):
        # NaN where a bound is absent, which is never the side that must give way.
        below, above = lower - outer[:, 0], outer[:, 1] - upper
    rooms = np.where(change < 0, below, above).clip(0.0, size)
    error = None
    if (wrong := np.abs(change) > np.minimum(rooms.sum(axis=0), SOLVER_ERROR * size)).any():
        k = np.argmax(wrong)
        error = InfeasibleBoundsError(
            "The bounds and boundary values cannot meet the total: at one node they allow sums "
            f"from {lower[:, k].sum():.9g} to {upper[:, k].sum():.9g}, and total those from "
            f"{total.lower[nodes[k]]:.9g} to {total.upper[nodes[k]]:.9g}."
        )
    raise_together(graph.comm, error)
    # A field that rests on a global bound stays there.
    inside = np.fmin(below, above).clip(0.0, size)
    rooms = np.where(inside.sum(axis=0) >= np.abs(change), inside, rooms)
    moved = np.where(change < 0, lower, upper) + change * ratio(rooms, rooms.sum(axis=0)[None])
    moved, held = np.clip(moved, outer[:, 0], outer[:, 1]), lower == upper
    lower, upper = (
        np.where(held | side, moved, b) for b, side in ((lower, change < 0), (upper, change > 0))
    )
    resolved = [
        _with_bounds(problem, nodes, *rows)
        for problem, *rows in zip(fields, lower, upper, strict=True)
    ]
    return problems._replace(fields=resolved)


def fits_total(graphs: Graphs, problems: Problems) -> Flags:
    """Return, by component, whether the mass of the fields' sum fits its own bounds. Collective."""
    if problems.total is None:
        return np.ones(graphs.transport.components.count, bool)
    sums = np.sum([problem.box.target for problem in problems.fields], axis=0)
    return graphs.fits(problems.total.with_target(sums), ROUND_OFF)


def project_onto_total(
    values: Floats, bounds: Interval, total: Interval, noise: Floats | float = 0.0
) -> Floats:
    """Move rows of values within their bounds until their sum is within ``noise`` of the total."""
    (lower, upper), sums = bounds, values.sum(axis=0)
    change = np.clip(sums, *total) - sums
    change[np.abs(change) <= noise] = 0.0
    rooms = np.where(change < 0, values - lower, upper - values).clip(0.0, np.abs(change))
    return np.clip(values + change * ratio(rooms, rooms.sum(axis=0)[None]), lower, upper)


def hold_together(problems: Problems, nodes: np.ndarray) -> tuple[Problems, dict[int, np.ndarray]]:
    """Hold all fields at nodes that open for one, so that restoring their values keeps the total.

    Also returns the nodes that open for each field: its own Dirichlet nodes, and those at which the
    sum is fixed, since it must make way there.
    """
    fields, total = problems.fields, problems.total
    assert total is not None
    lower, upper = _rows(fields, "lower", nodes), _rows(fields, "upper", nodes)
    sums = total.lower[nodes], total.upper[nodes]
    values = project_onto_total(
        np.clip(_rows(fields, "target", nodes), lower, upper), (lower, upper), sums
    )

    exact = total.lower[nodes] == total.upper[nodes]
    opened = {k: nodes[exact | np.isin(nodes, problem.fixed)] for k, problem in enumerate(fields)}
    lifted = Box(total.target, total.lower.copy(), total.upper.copy())
    lifted.lower[nodes[~exact]], lifted.upper[nodes[~exact]] = -np.inf, np.inf
    held = [
        _with_bounds(problem, nodes, row, row) for problem, row in zip(fields, values, strict=True)
    ]
    return problems._replace(fields=held, total=lifted), opened


def _rows(fields: Sequence[FieldProblem], name: str, nodes: np.ndarray) -> Floats:
    return np.array([getattr(problem.box, name)[nodes] for problem in fields])


def _with_bounds(
    problem: FieldProblem, nodes: np.ndarray, lower: Floats, upper: Floats
) -> FieldProblem:
    box = Box(problem.box.target, problem.box.lower.copy(), problem.box.upper.copy())
    box.lower[nodes], box.upper[nodes] = lower, upper
    return problem._replace(box=box)
