"""The record of a call: all that its derivative reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, magnitude
from fpcontrol._correction.base import SOLVER_ERROR, ActiveSet, Outcome
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.given_mass import Shift
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._graph.box import coinciding_bounds
from fpcontrol._graph.flux_graph import FluxGraph


class CallRecord(NamedTuple):
    """The last call, as its derivative needs it. No array here is a view of the user's.

    Attributes:
        corrected: Whether a corrector ran.
        active_sets: The active set of each of its stages.
        fixed: Each field's Dirichlet nodes.
        opened: Each field's nodes that were open, and got their values back.
        following: For each field and bound, the nodes whose own value is that bound. They are
            Dirichlet nodes, or held for another field that is open there.
        coinciding: For each field, and then for a total, the nodes whose bounds leave no range, or
            None if this rank has none. Dirichlet nodes need not be among them.
        shifts: By field, the shift to a given mass.
        idle_sizes: If there is a total and no corrector ran, each field's ``|u|``.
        no_derivative: Why the call has no derivative, if this rank knows of a reason.
    """

    corrected: bool
    active_sets: Sequence[ActiveSet] = ()
    fixed: Sequence[np.ndarray] = ()
    opened: Sequence[np.ndarray] = ()
    following: Sequence[dict[int, np.ndarray]] = ()
    coinciding: Sequence[Flags | None] = ()
    shifts: dict[int, Shift] = {}
    idle_sizes: Floats | None = None
    no_derivative: str = ""


#: The record of a corrected call that has no derivative, as with the sweep.
CORRECTED = CallRecord(corrected=True)
#: The same for a call in which no corrector ran.
UNCORRECTED = CallRecord(corrected=False)


def record_idle_call(graph: FluxGraph, given: Problems) -> CallRecord:
    """Return the record of a call that had nothing to correct."""
    sizes = None if given.total is None else np.abs([box.target for box in given.boxes()])
    return CallRecord(
        corrected=False,
        fixed=[problem.fixed for problem in given.fields],
        opened=[problem.opened for problem in given.fields],
        following=list(map(_following, given.fields)),
        coinciding=_coinciding(graph, given),
        idle_sizes=sizes,
    )


def record_call(
    graph: FluxGraph, problems: Problems, outcome: Outcome, shifts: dict[int, Shift]
) -> CallRecord:
    """Return the record of a call with this outcome. Call it before ``u`` changes."""
    return CallRecord(
        corrected=True,
        active_sets=outcome.active_sets,
        fixed=[problem.fixed for problem in problems.fields],
        opened=[problem.opened for problem in problems.fields],
        following=list(map(_following, problems.fields)),
        coinciding=_coinciding(graph, problems),
        shifts=shifts,
        no_derivative=_why_no_derivative(problems, outcome, shifts),
    )


def _why_no_derivative(problems: Problems, outcome: Outcome, shifts: dict[int, Shift]) -> str:
    """Return the first reason that this rank knows of, or nothing."""
    for correction in outcome.corrections:
        if correction.relaxed == "bounds" or abs(correction.total_misfit) > SOLVER_ERROR:
            return "A call in which the bounds or the total gave way has no derivative."
    if not all(correction.progress.converged for correction in outcome.corrections):
        return "A call that stopped before the optimum has no derivative."
    if any(shift.overflowed for shift in shifts.values()):
        return (
            "The given mass found too little room where the field varies, so this call has no "
            "derivative."
        )
    if any(map(_has_derived_bounds, problems.fields, outcome.corrections)):
        return (
            "Dirichlet values have changed the bounds of other nodes in this call, which has no "
            "derivative then. Use global bounds, boundary values whose Bernstein coefficients lie "
            "within them, and with total= a condition for each field."
        )
    return next(filter(None, (active.no_derivative for active in outcome.active_sets)), "")


def _coinciding(graph: FluxGraph, problems: Problems) -> list[Flags | None]:
    # Uniform bounds need no pass over the nodes, and only the unpinned box knows that they are.
    boxes = [each.unpinned if each.unpinned.uniform else each.box for each in problems.fields]
    if problems.total is not None:
        boxes.append(problems.total)
    return [coinciding_bounds(graph, box) for box in boxes]


def _following(problem: FieldProblem) -> dict[int, np.ndarray]:
    """Return by bound the nodes whose own value is that bound."""
    nodes = problem.opened
    closed = problem.fixed
    if len(problem.held_for_others):
        closed = np.append(closed, problem.held_for_others)
    if not len(nodes):
        return {LOWER: closed, UPPER: closed}
    beyond = {
        side: side * (problem.unpinned.bound(side)[nodes] - problem.opened_values) > 0
        for side in (LOWER, UPPER)
    }
    return {
        side: np.append(np.setdiff1d(closed, nodes), nodes[is_beyond])
        for side, is_beyond in beyond.items()
    }


def _has_derived_bounds(problem: FieldProblem, correction: Correction) -> bool:
    """Return whether a node without a condition is open, or lies on a bound that is
    not the user's.
    """
    if problem.box.lower is problem.unpinned.lower:
        return False
    nodes = correction.changes.nodes
    values = correction.changes.values
    is_free = np.ones(len(problem.box.lower), bool)
    negligible = SOLVER_ERROR * magnitude(values)
    is_free[problem.fixed] = False
    moved = is_free[nodes] & (values != problem.box.target[nodes])
    for side in (LOWER, UPPER):
        binding = nodes[moved & (values == problem.box.bound(side)[nodes])]
        if (
            np.abs(problem.box.bound(side)[binding] - problem.unpinned.bound(side)[binding])
            > negligible
        ).any():
            return True
    return bool(is_free[problem.opened].any())
