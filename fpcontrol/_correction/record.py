"""What remains of a call: its report, and all that its derivative reads."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, magnitude
from fpcontrol._correction.base import SOLVER_ERROR, ActiveSet, Correction, Outcome, Problems
from fpcontrol._correction.given_mass import Shift
from fpcontrol._solvers.base import FieldProblem
from fpcontrol.report import Report

_FIGURES = sorted(
    {own.name for own in dataclasses.fields(Report)}
    - {"relaxed", "converged", "changed_nodes", "fields"}
)
_figures_of = operator.attrgetter(*_FIGURES)


def make_report(given: Problems, corrections: Sequence[Correction], several: bool) -> Report:
    """The report of a call."""
    reports = []
    for k, own in enumerate(corrections):
        # A frozen dataclass sets its fields one by one, which would be 3% of a small call.
        report = object.__new__(Report)
        # The conversions keep NumPy's types out, which JSON refuses.
        vars(report).update(
            vars(own.progress),
            converged=bool(own.progress.converged),
            criticality=float(own.progress.criticality),
            max_violation=float(max(given.fields[k].violation, given.total_violation)),
            max_correction=float(own.largest),
            mass_defect=float(own.gained / (own.size or own.moved or 1.0)),
            relaxed=own.relaxed,
            remaining_violation=float(own.remaining_violation),
            changed_nodes=int(own.changed),
            distance=float(2 * own.flux / own.moved if own.moved else 0.0),
            boundary_mass=float(own.boundary_mass),
            total_misfit=float(own.total_misfit),
            tightened=float(own.tightened),
            fields=(),
        )
        reports.append(report)
    return worst_of(reports) if several else reports[0]


def worst_of(reports: Sequence[Report]) -> Report:
    """One report for several fields: the figures of the largest size, and all changed nodes."""
    columns = zip(*map(_figures_of, reports), strict=True)
    worst = {name: max(own, key=abs) for name, own in zip(_FIGURES, columns, strict=True)}
    relaxed = {report.relaxed for report in reports}
    return Report(
        **worst,
        relaxed="mass" if "mass" in relaxed else "bounds" if "bounds" in relaxed else None,
        converged=all(report.converged for report in reports),
        changed_nodes=sum(report.changed_nodes for report in reports),
        fields=tuple(reports),
    )


class CallRecord(NamedTuple):
    """The last call, as its derivative needs it. No array here is a view of the user's.

    Attributes:
        corrected: Whether a corrector ran.
        active_sets: The active set of each of its stages.
        fixed: Each field's Dirichlet nodes.
        opened: Each field's nodes that were open, and got their values back.
        following: For each field and bound, the Dirichlet nodes whose own value is that bound.
        shifts: By field, the shift to a given mass.
        idle_total: If there is a total and no corrector ran: each field's ``|u|``, and the nodes
            at which the sum has a range.
        no_derivative: Why the call has no derivative, if this rank knows of a reason.
    """

    corrected: bool
    active_sets: Sequence[ActiveSet] = ()
    fixed: Sequence[np.ndarray] = ()
    opened: Sequence[np.ndarray] = ()
    following: Sequence[dict[int, np.ndarray]] = ()
    shifts: dict[int, Shift] = {}
    idle_total: tuple[Floats, Flags] | None = None
    no_derivative: str = ""


#: The records of calls that have no derivative.
CORRECTED, UNCORRECTED = CallRecord(True), CallRecord(False)


def record_idle_call(given: Problems) -> CallRecord:
    """The record of a call that had nothing to correct."""
    fields, total, idle_total = given.fields, given.total, None
    if total is not None:
        idle_total = np.abs([problem.box.target for problem in fields]), total.lower < total.upper
    fixed, opened = [problem.fixed for problem in fields], [problem.opened for problem in fields]
    following = [{LOWER: nodes, UPPER: nodes} for nodes in fixed]
    return CallRecord(False, (), fixed, opened, following, {}, idle_total)


def record_call(opened: Problems, outcome: Outcome, shifts: dict[int, Shift]) -> CallRecord:
    """The record of a call whose corrector found this outcome. Call it before ``u`` changes."""
    fields, (corrections, active_sets) = opened.fields, outcome
    reasons = {
        "A call in which the bounds or the total gave way has no derivative.": any(
            own.relaxed == "bounds" or abs(own.total_misfit) > SOLVER_ERROR for own in corrections
        ),
        "A call that stopped before the optimum has no derivative.": not all(
            own.progress.converged for own in corrections
        ),
        "The given mass found too little room where the field varies, so this call has no "
        "derivative.": any(shift.overflowed for shift in shifts.values()),
        "Dirichlet values have changed the bounds of other nodes in this call, which has no "
        "derivative then. Use global bounds, boundary values whose Bernstein coefficients lie "
        "within them, and with total= a condition for each field.": any(
            map(_has_derived_bounds, fields, corrections)
        ),
    } | {own.no_derivative: bool(own.no_derivative) for own in active_sets}
    return CallRecord(
        True,
        active_sets,
        [problem.fixed for problem in fields],
        [problem.opened for problem in fields],
        list(map(_following, fields)),
        shifts,
        no_derivative=next((reason for reason, found in reasons.items() if found), ""),
    )


def _following(problem: FieldProblem) -> dict[int, np.ndarray]:
    nodes, closed = problem.opened, problem.fixed
    if not len(nodes):
        return {LOWER: closed, UPPER: closed}
    beyond = {
        s: s * (problem.free.bound(s)[nodes] - problem.opened_values) > 0 for s in (LOWER, UPPER)
    }
    return {
        side: np.append(np.setdiff1d(closed, nodes), nodes[own]) for side, own in beyond.items()
    }


def _has_derived_bounds(problem: FieldProblem, correction: Correction) -> bool:
    """Whether a node without a condition is open, or lies on a bound that is not the user's."""
    if problem.box.lower is problem.free.lower:
        return False
    nodes, values = correction.changes.nodes, correction.changes.values
    is_free, noise = np.ones(len(problem.box.lower), bool), SOLVER_ERROR * magnitude(values)
    is_free[problem.fixed] = False
    moved = is_free[nodes] & (values != problem.box.target[nodes])
    for side in (LOWER, UPPER):
        binding = nodes[moved & (values == problem.box.bound(side)[nodes])]
        if (
            np.abs(problem.box.bound(side)[binding] - problem.free.bound(side)[binding]) > noise
        ).any():
            return True
    return bool(is_free[problem.opened].any())
