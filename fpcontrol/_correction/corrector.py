"""Corrections on one flux graph, with every guarantee that does not depend on the solver."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices
from fpcontrol._correction.base import ActiveSet, Corrector, Outcome, Relaxation
from fpcontrol._correction.correction import (
    Changes,
    RankShare,
    sum_over_ranks,
    tally_changes,
    with_relaxation,
)
from fpcontrol._correction.feasibility import (
    Capacities,
    ComponentSums,
    FixedValues,
    fix_saturated,
    forced_sides,
    measure_capacities,
)
from fpcontrol._correction.mass_repair import repair_mass
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options, phase
from fpcontrol._solvers.base import Solution, Solver, SolverProblem, solve_each
from fpcontrol._solvers.linear.neumann import ACCURATE, ROUGH, NeumannSolver


class GraphCorrector(Corrector[Capacities]):
    """The corrector for independent fields, which share their reductions.

    1. Measure the capacity of each connected component.
    2. Fix the components that are saturated, and so leave no choice.
    3. Run the solver on the others.
    4. Make its values exact in bounds and mass.
    """

    def __init__(self, graph: FluxGraph, solvers: Sequence[Solver], options: Options) -> None:
        self.graph = graph
        self.solvers = solvers
        self._finds_optimum = solvers[0].finds_optimum
        self._neumann = NeumannSolver(graph, options)
        # For `potential`, by field: what step 2 moved in the last call, and what step 3 found.
        self._masses_moved_by_fixing: dict[int, Floats] = {}
        self._solutions: dict[int, Solution] = {}
        # For `iterate`, while a solver runs.
        self._running: tuple[Mapping[int, SolverProblem], Sequence[ComponentSums]] = ({}, ())

    @property
    def tao(self) -> PETSc.TAO:
        return self.solvers[0].tao

    def measure(self, problems: Problems) -> Capacities:
        sums = measure_capacities(self.graph, problems.boxes())
        return Capacities(graph=self.graph, problems=problems, sums=sums)

    def correct(self, measurement: Capacities, relaxation: Relaxation) -> Outcome:
        graph = self.graph
        fields = measurement.problems.fields
        sums = measurement.sums
        fixed: dict[int, FixedValues] = {}
        for_solver = {}
        for field, problem in enumerate(fields):
            if sums[field].findings.is_saturated or (graph.any_massless and problem.violation):
                fixed[field] = fix_saturated(graph, problem, sums[field], relaxation)
            if rest := self._left_to_solve(problem, sums[field], fixed.get(field)):
                for_solver[field] = rest

        self._masses_moved_by_fixing = {}
        self._solutions = solutions = self._solve(for_solver, sums)
        solved = self._repaired_shares(for_solver, sums, solutions)
        shares = []
        for field, problem in enumerate(fields):
            share = solved.get(field) or RankShare(size=graph.unit * self._size(sums[field]))
            if field in fixed:
                share = self._share_with_fixed(field, problem.box, fixed[field].values, share)
            shares.append(share)

        progress = [solutions[k].progress if k in solutions else None for k in range(len(fields))]
        corrections = sum_over_ranks(graph, shares, progress)
        for field, problem in enumerate(fields):
            relaxed = fixed[field].relaxed if field in fixed else None
            corrections[field] = with_relaxation(graph, problem.box, corrections[field], relaxed)
        active_sets = [self._active_set(measurement)] if self._finds_optimum else []
        return Outcome(corrections=corrections, active_sets=active_sets)

    def _left_to_solve(
        self, problem: FieldProblem, sums: ComponentSums, fixed: FixedValues | None
    ) -> SolverProblem | None:
        """Return the solver's part of a field's problem, or None if no component needs it."""
        graph = self.graph
        to_solve = sums.to_solve
        has_work = sums.findings.has_capacity
        if problem.previous is not None:
            # A regularized objective changes even a component without a violation.
            to_solve = sums.has_capacity & (graph.components.masses > 0)
            has_work = graph.exchange.on_any_rank(to_solve.any())
        if not has_work:
            return None
        box = problem.box
        violation = problem.violation
        if fixed is not None:
            is_free = to_solve[graph.components.label]
            lower = np.where(is_free, box.lower, fixed.values)
            upper = np.where(is_free, box.upper, fixed.values)
            box = Box(fixed.values, lower, upper)
            violation = largest_violation(graph, box)
        return SolverProblem(
            box=box,
            violation=violation,
            to_solve=to_solve,
            is_local=problem.is_local,
            previous=problem.previous,
        )

    def _solve(
        self, problems: Mapping[int, SolverProblem], sums: Sequence[ComponentSums]
    ) -> dict[int, Solution]:
        if not problems:
            return {}
        self._running = problems, sums
        try:
            return solve_each(self.solvers, problems)
        finally:
            self._running = {}, ()

    def _repaired_shares(
        self,
        problems: Mapping[int, SolverProblem],
        sums: Sequence[ComponentSums],
        solutions: Mapping[int, Solution],
    ) -> dict[int, RankShare]:
        """Give the solutions their exact masses, and return this rank's statistics of them."""
        if not problems:
            return {}
        boxes = []
        changes = []
        for field, problem in problems.items():
            boxes.append(problem.box)
            changes.append(self._changes(problem, solutions[field].nodes, solutions[field].values))
        with phase("FPRepairMass"):
            changes, summaries = repair_mass(
                self.graph, boxes, changes, [sums[field] for field in problems]
            )
        return {
            field: RankShare.from_summary(
                self.graph, change, summary, size=summary.size, flux=solutions[field].flux
            )
            for field, change, summary in zip(problems, changes, summaries, strict=True)
        }

    def _changes(self, problem: SolverProblem, nodes: Indices, values: Floats) -> Changes:
        # The sweep leaves tiny violations at the nodes that it has not visited.
        return Changes(nodes, values, clipped_to=None if self._finds_optimum else problem.box)

    def _size(self, sums: ComponentSums) -> float:
        return self.graph.components.total(sums.capacity["size"])

    def _share_with_fixed(
        self, field: int, box: Box, fixed_values: Floats, solved: RankShare
    ) -> RankShare:
        """Return the statistics of the whole change: the fixing, and the solve after it."""
        graph = self.graph
        moved = graph.mass * (fixed_values - box.target)
        self._masses_moved_by_fixing[field] = moved
        flux = solved.flux / graph.unit
        if graph.dimension:
            flux += graph.flux(self._neumann.solve_scaled(moved, ROUGH))
        changes = Changes.everywhere(solved.changes.applied_to(fixed_values))
        return tally_changes(graph, box, changes, size=solved.size / graph.unit, flux=flux)

    def _active_set(self, measurement: Capacities) -> ActiveSet:
        graph = self.graph
        boxes = measurement.problems.boxes()
        sides, held = np.zeros((2, len(boxes), graph.size), np.int8)
        for field, solution in self._solutions.items():
            was_solved = measurement.sums[field].to_solve
            if graph.components.count != 1:
                was_solved = was_solved[graph.components.label]
            sides[field] = was_solved * np.asarray(solution.sides)
        for field in self._masses_moved_by_fixing:
            held[field] = forced_sides(graph, boxes[field], measurement.sums[field])
        return ActiveSet(sides=sides, held=held)

    def iterate(self, field: int) -> Floats:
        problems, sums = self._running
        if field not in problems:
            raise ValueError("iterate() works inside a monitor, on a field that is being solved.")
        problem = problems[field]
        solver = self.solvers[field % len(self.solvers)]
        changes = self._changes(problem, *solver.iterate(field))
        (repaired,), _ = repair_mass(self.graph, [problem.box], [changes], [sums[field]])
        return repaired.applied_to(problem.box.target)

    def potential(self, field: int) -> Floats:
        solution = self._solutions.get(field)
        potential = solution.potential() if solution else np.zeros(self.graph.size)
        if field in self._masses_moved_by_fixing:
            potential += self._neumann.solve_scaled(self._masses_moved_by_fixing[field], ACCURATE)
        return potential
