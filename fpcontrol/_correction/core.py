"""One correction on arrays: boxes and masses go in, and corrections come out.

The `Core` has the three middle stages of a call. It plans, which is to ask whether the mass fits
and to choose the boxes, the open Dirichlet nodes and the relaxation. It checks any mass defect
against the tolerance. Then it solves once, and gives the open nodes their values back.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats, Interval
from fpcontrol._correction.base import (
    SOLVER_ERROR,
    Corrector,
    Infeasibility,
    Measurement,
    Policy,
    Relaxation,
)
from fpcontrol._correction.boundary.opening import Mode, OpenBoundaries
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.corrector import GraphCorrector
from fpcontrol._correction.discontinuous.coupled import CoupledTwoStageCorrector
from fpcontrol._correction.discontinuous.two_stage import TwoStageCorrector, TwoStages
from fpcontrol._correction.fallback import blend_until_it_fits
from fpcontrol._correction.given_mass import Shift, shift_to_masses
from fpcontrol._correction.nearest_mass import shift_evenly
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.record import (
    CORRECTED,
    UNCORRECTED,
    CallRecord,
    record_call,
    record_idle_call,
)
from fpcontrol._correction.tolerance import (
    ACCEPTED,
    Run,
    Verdict,
    check_default_tolerance,
    check_given_tolerance,
    is_solver_error_of_local_bounds,
)
from fpcontrol._correction.total.conflicts import resolve_conflicts
from fpcontrol._correction.total.corrector import TotalCorrector
from fpcontrol._correction.total.projection import TotalProjection
from fpcontrol._correction.total.traces import mark_stirred_traces
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._solvers.catalogue import SolverConfig
from fpcontrol.errors import ConvergenceError, about_field


class Plan(NamedTuple):
    """All that is decided before the solve.

    Attributes:
        given: The problems as they were passed in.
        measurement: The corrector's measurement of the problems that it is to solve.
        infeasibility: The mass that does not fit those.
        relaxation: What is relaxed where it does not.
        any_open: Whether some rank has opened Dirichlet nodes.
        shifts: By field, the shift to a given mass.
        projected: By field that an L² objective has shifted instead, the mass that it has moved.
        tightened: For each field, how far its box has gone towards a fallback, if any has.
    """

    given: Problems
    measurement: Measurement
    infeasibility: Infeasibility | None
    relaxation: Relaxation
    any_open: bool
    shifts: dict[int, Shift]
    projected: dict[int, float]
    tightened: Sequence[float] = ()

    @property
    def problems(self) -> Problems:
        """The problems to solve: shifted to their masses, and with their open nodes."""
        return self.measurement.problems


class Core:
    """Corrects fields on the graphs of one space. Every method is collective.

    Args:
        graphs: The graphs.
        fields: The number of fields in a call; without a total it may have fewer.
        solver: The solver.
        policy: What to do if the mass does not fit.
        boundary: Whether Dirichlet nodes supply or take mass.
        neighbour_range: Returns the range of values around each node, as local bounds take it.
        mass_tolerance: The mass that a call may lose under "raise", or None for the default rule.
    """

    def __init__(
        self,
        graphs: Graphs,
        *,
        fields: int,
        solver: SolverConfig,
        policy: Policy,
        boundary: Mode,
        neighbour_range: Callable[[Floats], Interval],
        mass_tolerance: float | None,
    ) -> None:
        self.graphs = graphs
        self.corrector = _create_corrector(graphs, fields, solver)
        self._policy = policy
        self._finds_optimum = solver.finds_optimum
        self._density_norm = solver.density_norm
        self._mass_tolerance = mass_tolerance
        self._boundary = OpenBoundaries(graphs, boundary, neighbour_range)

    def plan(self, given: Problems, masses: Mapping[int, float]) -> Plan:
        """Shift the targets to any given masses, and choose the open nodes and the relaxation."""
        problems = given
        if given.total is not None:
            problems = resolve_conflicts(self.graphs.nodes, problems)
        shifts: dict[int, Shift] = {}
        projected: dict[int, float] = {}
        if masses and self._density_norm:
            norm = self._density_norm
            problems, projected = shift_evenly(self.graphs.nodes, problems, masses, norm)
            masses = {field: mass for field, mass in masses.items() if field not in projected}
        if masses:
            problems, shifts = shift_to_masses(self.graphs, problems, masses)
        opening = self._boundary.open(problems, self.corrector, must_fit=self._policy == "raise")
        relaxation: Relaxation = "mass"
        if opening.infeasibility is not None:
            relaxation = self._relaxation(opening.measurement.problems, opening.infeasibility)
        return Plan(
            given=given,
            measurement=opening.measurement,
            infeasibility=opening.infeasibility,
            relaxation=relaxation,
            any_open=opening.measurement.problems is not problems,
            shifts=shifts,
            projected=projected,
        )

    def plan_with_fallback(
        self, infeasible: Plan, fallback: Problems, masses: Mapping[int, float]
    ) -> Plan:
        """Return a plan whose boxes have gone towards the fallback's until the mass fits."""
        assert infeasible.infeasibility is not None
        blend, fractions = blend_until_it_fits(
            self.graphs,
            infeasible.given,
            fallback,
            targets=[box.target for box in infeasible.problems.boxes()],
            infeasibility=infeasible.infeasibility,
            infeasibility_of=lambda trial: self.plan(trial, masses).infeasibility,
        )
        return self.plan(blend, masses)._replace(given=infeasible.given, tightened=fractions)

    def _relaxation(self, problems: Problems, infeasibility: Infeasibility) -> Relaxation:
        # Under a total, a linear solver's error is shared by the masses whatever the policy.
        is_serious = problems.total is None or any(infeasibility.beyond_solver_error)
        if self._policy == "keep-mass" and is_serious:
            return "bounds"
        if self._policy == "raise" and is_solver_error_of_local_bounds(problems, infeasibility):
            return "local bounds"
        return "mass"

    def check(self, plan: Plan, run: Run | None) -> Verdict:
        """Return whether the plan's mass defect is tolerated. A `Remap` belongs to no run."""
        if self._policy != "raise" or plan.infeasibility is None:
            return ACCEPTED
        if self._mass_tolerance is None:
            return check_default_tolerance(self.graphs, plan.problems, plan.infeasibility, run)
        return check_given_tolerance(
            self.graphs, plan.problems, plan.infeasibility, plan.relaxation, self._mass_tolerance
        )

    def solve(self, plan: Plan) -> tuple[list[Correction], CallRecord]:
        """Return the correction of each field, and the record for the derivative."""
        self.graphs.nodes.is_in_use = True
        outcome = self.corrector.correct(plan.measurement, plan.relaxation)
        self.graphs.nodes.is_in_use = False

        corrections = outcome.corrections
        if self._policy == "raise" and any([each.relaxed == "mass" for each in corrections]):
            _refuse_unplanned_loss(plan, corrections)
        record = CORRECTED
        if outcome.active_sets:
            record = record_call(self.graphs.nodes, plan.problems, outcome, plan.shifts)
        if plan.given.total is not None:
            corrections = mark_stirred_traces(self.graphs.nodes, plan.problems, corrections)
        if plan.shifts or plan.projected or plan.any_open:
            corrections = self._boundary.restore(plan.given, plan.problems, corrections)
        for field, moved in plan.projected.items():
            solved = corrections[field]
            progress = replace(solved.progress, projections=solved.progress.projections + 1)
            corrections[field] = solved._replace(moved=solved.moved + moved, progress=progress)
        for field, fraction in enumerate(plan.tightened):
            corrections[field] = corrections[field]._replace(tightened=fraction)
        return corrections, record

    def record_idle_call(self, problems: Problems) -> CallRecord:
        """Return the record of a call that has nothing to correct."""
        if not self._finds_optimum:
            return UNCORRECTED
        # The derivative describes the calls nearby, which have something to correct.
        return record_idle_call(self.graphs.nodes, self._boundary.open_if_always(problems))


def _refuse_unplanned_loss(plan: Plan, corrections: Sequence[Correction]) -> None:
    """Raise if more mass was lost than the plan foresaw, which only a fault of ours can cause."""
    lost = np.array([abs(correction.gained) for correction in corrections])
    sizes = np.array([correction.size for correction in corrections])
    has_total = plan.problems.total is not None
    if has_total:
        lost = lost.sum(keepdims=True)
        sizes = sizes.sum(keepdims=True)
    planned = np.array(plan.infeasibility.field_defects if plan.infeasibility else 0.0)
    refuse_lost_mass(lost, SOLVER_ERROR * sizes + (1 + SOLVER_ERROR) * planned, has_total)


def refuse_lost_mass(lost: Floats, allowed: Floats, are_joined: bool = False) -> None:
    """Raise if a field, or all fields ``joined``, have lost more mass than was decided."""
    if (lost > allowed).any():
        with about_field(None if are_joined else int(np.argmax(lost - allowed))):
            raise ConvergenceError(
                f"The correction would have changed the mass by {np.max(lost):.3g}, though it fits "
                "the bounds. The field is unchanged. This is a fault in fpcontrol, or in the "
                "compiler of its kernels: please report it."
            )


def _create_corrector(graphs: Graphs, fields: int, solver: SolverConfig) -> Corrector:
    """Return the corrector for so many fields. Collective."""
    if graphs.cell_nodes is not None and solver.objective is not None:
        raise ValueError("From DG degree 1 on, only the default objective is defined.")
    between_cells = _corrector_on(graphs.transport, fields, solver)
    if graphs.cell_nodes is None:
        return between_cells

    # A cell is too small for the sweep. With it, the cells get a projection in place of a solve.
    create_within_cells: Callable[[FluxGraph], Corrector]
    if solver.coupled and not solver.finds_optimum:
        create_within_cells = functools.partial(
            TotalProjection, fields=fields, options=solver.options
        )
    else:
        newton = SolverConfig(
            name="newton",
            options=solver.options.nested("cell_"),
            rtol=solver.rtol,
            coupled=solver.coupled,
        )
        create_within_cells = functools.partial(_corrector_on, fields=fields, solver=newton)
    may_clip_and_shift = not (solver.finds_optimum or solver.coupled)
    stages = TwoStages(graphs, between_cells, create_within_cells, may_clip_and_shift)
    if solver.coupled:
        return CoupledTwoStageCorrector(stages, fields, solver.options)
    return TwoStageCorrector(stages)


def _corrector_on(graph: FluxGraph, fields: int, solver: SolverConfig) -> Corrector:
    solvers = solver.create(graph, fields)
    if solver.coupled:
        return TotalCorrector(graph, fields, solvers[0], solver.options)
    return GraphCorrector(graph, solvers, solver.options)
