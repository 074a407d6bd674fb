"""One correction on arrays: boxes and masses go in, and corrections come out.

1. Plan: ask whether the mass fits, and choose the boxes, the openings and what gives way.
2. Judge: refuse an infeasibility that the policy does not forgive.
3. Carry out: solve once, and give the open nodes their values back.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats, Interval
from fpcontrol._correction.base import (
    SOLVER_ERROR,
    Correction,
    Corrector,
    Infeasibility,
    Policy,
    Problems,
    Relaxation,
)
from fpcontrol._correction.boundary.opening import Mode, OpenBoundaries
from fpcontrol._correction.corrector import GraphCorrector
from fpcontrol._correction.discontinuous.coupled import CoupledTwoStageCorrector
from fpcontrol._correction.discontinuous.two_stage import TwoStageCorrector
from fpcontrol._correction.fallback import blend_until_it_fits
from fpcontrol._correction.given_mass import Shift, shift_to_masses
from fpcontrol._correction.record import CORRECTED, CallRecord, record_call
from fpcontrol._correction.tolerance import (
    Defects,
    Run,
    check_default_tolerance,
    check_given_tolerance,
    is_solver_error_of_local_bounds,
)
from fpcontrol._correction.total.conflicts import resolve_conflicts
from fpcontrol._correction.total.corrector import TotalCorrector
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._solvers.catalogue import SolverConfig
from fpcontrol.errors import ConvergenceError, InfeasibleBoundsError, about_field


class Plan(NamedTuple):
    """All that is decided before the solve.

    Attributes:
        given: The problems as they were passed in.
        problems: Those for the corrector, in the chosen boxes and with the relaxation.
        infeasibility: The mass that does not fit them.
        shifts: By field, the shift to a given mass.
        shares: For each field, how far its box has gone towards the fallback's, if any has.
    """

    given: Problems
    problems: Problems
    infeasibility: Infeasibility | None
    shifts: dict[int, Shift]
    shares: Sequence[float] = ()


class Core:
    """Corrects fields on the graphs of one space. Every method is collective.

    Args:
        graphs: The graphs.
        fields: The number of fields in a call; without a total it may have fewer.
        solver: The solver.
        policy: What to do if the mass does not fit.
        boundary: Whether Dirichlet nodes supply or take mass.
        neighbour_range: The range of values around each node, as local bounds take it.
        mass_tolerance: The mass that a call may lose under "raise", or None for the default rule.
    """

    def __init__(
        self,
        graphs: Graphs,
        fields: int,
        solver: SolverConfig,
        policy: Policy,
        boundary: Mode,
        neighbour_range: Callable[[Floats], Interval],
        mass_tolerance: float | None,
    ) -> None:
        self._mass_tolerance = mass_tolerance
        self._graphs, self._policy = graphs, policy
        self.corrector = _create_corrector(graphs, fields, solver)
        self._boundary = OpenBoundaries(graphs, boundary, neighbour_range)

    def correct(self, given: Problems, masses: Mapping[int, float]) -> list[Correction]:
        """All three stages, for a call that belongs to no run."""
        self.judge(plan := self.plan(given, masses), run=None)
        return self.carry_out(plan)[0]

    def plan(self, given: Problems, masses: Mapping[int, float]) -> Plan:
        """Choose the boxes, the openings and what gives way."""
        plan = self._arrange(given, masses)
        if plan.infeasibility is not None and given.fallback is not None:
            chosen, shares = blend_until_it_fits(
                self._graphs,
                given,
                plan.infeasibility,
                lambda blend: self._arrange(blend, masses).infeasibility,
            )
            plan = self._arrange(chosen, masses)._replace(given=given, shares=shares)
        if plan.infeasibility is None:
            return plan
        relaxation = self._relaxation(plan.problems, plan.infeasibility)
        return plan._replace(problems=plan.problems._replace(relaxation=relaxation))

    def _arrange(self, given: Problems, masses: Mapping[int, float]) -> Plan:
        graphs = self._graphs
        problems = given if given.total is None else resolve_conflicts(graphs.nodes, given)
        problems, shifts = shift_to_masses(graphs, problems, masses) if masses else (problems, {})
        problems, infeasibility = self._boundary.open(
            problems, self.corrector, self._policy == "raise"
        )
        return Plan(given, problems, infeasibility, shifts)

    def _relaxation(self, problems: Problems, infeasibility: Infeasibility) -> Relaxation:
        if self._policy == "keep-mass" and (
            problems.total is None or any(infeasibility.beyond_solver_error)
        ):
            return "bounds"
        if self._policy == "raise" and is_solver_error_of_local_bounds(problems, infeasibility):
            return "local bounds"
        return "mass"

    def judge(self, plan: Plan, run: Run | None, statement: str = "") -> Defects | None:
        """Raise unless the plan's infeasibility is forgiven, and return the defects that add up.

        A ``statement`` takes the place of the infeasibility's own in the error.
        """
        if self._policy != "raise" or plan.infeasibility is None:
            return None
        if self._mass_tolerance is None:
            verdict = check_default_tolerance(self._graphs, plan.problems, plan.infeasibility, run)
        else:
            verdict = check_given_tolerance(
                self._graphs, plan.problems, plan.infeasibility, self._mass_tolerance
            )
        if verdict.accepted:
            return verdict.defects
        description = plan.infeasibility.describe(verdict.field)
        with about_field(description.field):
            raise InfeasibleBoundsError(
                f"{statement or description.statement} Likely causes: {description.causes}; or a "
                "bug upstream. To go on anyway, pass on_infeasible='keep-bounds' or 'keep-mass'"
                f"{', or a larger mass_tolerance=' if run else ''}."
                f"{plan.given.remarks()}{verdict.advice}"
            )

    def carry_out(self, plan: Plan) -> tuple[list[Correction], CallRecord]:
        """The correction of each field, and the record for the derivative."""
        problems = plan.problems
        self._graphs.nodes.is_in_use = True
        corrections, active_sets = outcome = self.corrector.correct(problems)
        self._graphs.nodes.is_in_use = False
        if self._policy == "raise" and any([own.relaxed == "mass" for own in corrections]):
            _refuse_unplanned_loss(plan, corrections)
        record = record_call(problems, outcome, plan.shifts) if active_sets else CORRECTED
        if plan.shifts or problems.any_open:
            corrections = self._boundary.restore(plan.given, problems, corrections)
        for k, share in enumerate(plan.shares):
            corrections[k] = corrections[k]._replace(tightened=share)
        return corrections, record


def _refuse_unplanned_loss(plan: Plan, corrections: Sequence[Correction]) -> None:
    lost, sizes = np.array([(abs(own.gained), own.size) for own in corrections]).T
    if plan.problems.total is not None:
        lost, sizes = lost.sum(keepdims=True), sizes.sum(keepdims=True)
    planned = np.array(plan.infeasibility.missed if plan.infeasibility else 0.0)
    if (lost > SOLVER_ERROR * sizes + (1 + SOLVER_ERROR) * planned).any():
        with about_field(int(np.argmax(lost - planned)) if plan.problems.total is None else None):
            raise ConvergenceError(
                f"The correction would have changed the mass by {np.max(lost):.3g}, though it fits "
                "the bounds. The field is unchanged. This is a fault in fpcontrol, or in the "
                "compiler of its kernels: please report it."
            )


def _create_corrector(graphs: Graphs, fields: int, solver: SolverConfig) -> Corrector:
    """The corrector for so many fields. Collective."""
    if graphs.cell_nodes is not None and solver.objective is not None:
        raise ValueError("From DG degree 1 on, only the default objective is defined.")
    across = _on_graph(graphs.transport, fields, solver)
    if graphs.cell_nodes is None:
        return across
    in_cells = SolverConfig(
        "newton", solver.options.nested("cell_"), solver.rtol, None, solver.coupled
    )
    inside: Callable[[FluxGraph], Corrector] = functools.partial(
        _on_graph, fields=fields, solver=in_cells
    )
    if solver.coupled and not solver.finds_optimum:
        inside = functools.partial(
            TotalCorrector, fields=fields, solvers=(), options=solver.options
        )
    if solver.coupled:
        return CoupledTwoStageCorrector(graphs, across, inside, solver.options)
    return TwoStageCorrector(graphs, across, inside, level=not solver.finds_optimum)


def _on_graph(graph: FluxGraph, fields: int, solver: SolverConfig) -> Corrector:
    kind = TotalCorrector if solver.coupled else GraphCorrector
    return kind(graph, fields, solver.create(graph, fields), solver.options)
