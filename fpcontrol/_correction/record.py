"""The record of a call: all that its derivative reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import FLAT, LOWER, UPPER, Flags, Floats, magnitude
from fpcontrol._correction.base import SOLVER_ERROR, ActiveSet, Outcome
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.given_mass import Shift
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._graph.box import coinciding_bounds
from fpcontrol._graph.flux_graph import FluxGraph

_DERIVED_BOUNDS = (
    "Dirichlet values have changed the bounds of other nodes in this call, which has no derivative "
    "then. Use global bounds, boundary values whose Bernstein coefficients lie within them, and "
    "with total= a condition for each field or boundary='closed'."
)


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
        idle_values: If there is a total and no corrector ran, each field's values.
        no_derivative: Why the call has no derivative, if this rank knows of a reason.
    """

    corrected: bool
    active_sets: Sequence[ActiveSet] = ()
    fixed: Sequence[np.ndarray] = ()
    opened: Sequence[np.ndarray] = ()
    following: Sequence[dict[int, np.ndarray]] = ()
    coinciding: Sequence[Flags | None] = ()
    shifts: dict[int, Shift] = {}
    idle_values: Floats | None = None
    no_derivative: str = ""


#: The record of a corrected call that has no derivative, as with the sweep.
CORRECTED = CallRecord(corrected=True)
#: The same for a call in which no corrector ran.
UNCORRECTED = CallRecord(corrected=False)


def record_idle_call(graph: FluxGraph, given: Problems) -> CallRecord:
    """Return the record of a call that had nothing to correct."""
    values = None if given.total is None else np.array([box.target for box in given.boxes()])
    return CallRecord(
        corrected=False,
        fixed=[problem.fixed for problem in given.fields],
        opened=[problem.opened for problem in given.fields],
        following=list(map(_following, given.fields)),
        coinciding=_coinciding(graph, given),
        idle_values=values,
        no_derivative=_DERIVED_BOUNDS if any(map(_is_open_without_condition, given.fields)) else "",
    )


def record_call(
    graph: FluxGraph, problems: Problems, outcome: Outcome, shifts: dict[int, Shift]
) -> CallRecord:
    """Return the record of a call with this outcome. Collective.

    Call it before ``u`` changes.
    """
    return CallRecord(
        corrected=True,
        active_sets=outcome.active_sets,
        fixed=[problem.fixed for problem in problems.fields],
        opened=[problem.opened for problem in problems.fields],
        following=list(map(_following, problems.fields)),
        coinciding=_coinciding(graph, problems),
        shifts=shifts,
        no_derivative=_why_no_derivative(graph, problems, outcome, shifts),
    )


def _why_no_derivative(
    graph: FluxGraph, problems: Problems, outcome: Outcome, shifts: dict[int, Shift]
) -> str:
    """Return the first reason that this rank knows of, or nothing. Collective."""
    has_derived_bounds = _has_derived_bounds(graph, problems, outcome, shifts)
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
    if has_derived_bounds or any(map(_is_open_without_condition, problems.fields)):
        return _DERIVED_BOUNDS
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
    closed = np.setdiff1d(closed, nodes)
    values = problem.opened_values
    has_no_range = problem.box.upper[nodes] - problem.box.lower[nodes] <= FLAT * np.abs(values)
    following = {}
    for side in (LOWER, UPPER):
        is_beyond = side * (problem.unpinned.bound(side)[nodes] - values) > 0
        following[side] = np.append(closed, nodes[is_beyond | has_no_range])
    return following


def _has_derived_bounds(
    graph: FluxGraph, problems: Problems, outcome: Outcome, shifts: dict[int, Shift]
) -> bool:
    """Return whether a bound that is not the user's holds a node without a condition. Collective.

    One that differs from the user's by a solver's error ties with it, and so does not count. That
    error is measured by the field's range, which no offset changes.
    """
    fields = problems.fields
    gaps = graph.exchange.global_max(
        *(
            _gap_of_derived_bounds(problem, outcome.corrections[field], shifts.get(field))
            for field, problem in enumerate(fields)
        )
    )
    for problem, gap in zip(fields, gaps, strict=True):
        if gap:
            target = problem.box.target
            least, most = graph.exchange.global_range(target, target)
            if gap > SOLVER_ERROR * (most - least) + FLAT * max(abs(least), abs(most)):
                return True
    return False


def _gap_of_derived_bounds(
    problem: FieldProblem, correction: Correction, shift: Shift | None
) -> float:
    """Return this rank's largest distance from an active bound to the user's bound at its node.

    At a node that is held for another field, the derivative takes the target for the bound, so the
    distance is to that. Dirichlet nodes do not count.
    """
    box = problem.box
    if box.lower is problem.unpinned.lower:
        return 0.0
    held = problem.held_for_others
    gaps = [box.lower[held] - box.target[held]]
    has_users_bounds = np.ones(len(box.lower), bool)
    has_users_bounds[problem.fixed] = False
    has_users_bounds[held] = False
    nodes = correction.changes.nodes
    values = correction.changes.values
    has_moved = values != box.target[nodes]
    for side in (LOWER, UPPER):
        binding = nodes[has_moved & (values == box.bound(side)[nodes])]
        if shift is not None and shift.side == side:
            binding = np.append(binding, np.flatnonzero(shift.on_bound))
        binding = binding[has_users_bounds[binding]]
        gaps.append(box.bound(side)[binding] - problem.unpinned.bound(side)[binding])
    return magnitude(np.concatenate(gaps))


def _is_open_without_condition(problem: FieldProblem) -> bool:
    """Return whether the field makes way on this rank for another's boundary, to keep a sum."""
    return bool(len(problem.opened)) and not np.isin(problem.opened, problem.fixed).all()
