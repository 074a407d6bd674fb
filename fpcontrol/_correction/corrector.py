"""Corrections on one flux graph, with every guarantee that does not depend on the solver."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices
from fpcontrol._correction import feasibility
from fpcontrol._correction.base import (
    ActiveSet,
    Changes,
    Correction,
    Corrector,
    Infeasibility,
    Outcome,
    Problems,
)
from fpcontrol._correction.changes import figures_of, measure, repair_mass, sum_over_ranks
from fpcontrol._correction.feasibility import ComponentSums, measure_capacities
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options, phase
from fpcontrol._solvers.base import FieldProblem, Solution, Solver, solve_each
from fpcontrol._solvers.linear.neumann import ACCURATE, ROUGH, NeumannSolver


class GraphCorrector(Corrector):
    """The corrector for independent fields, which share their reductions.

    1. Measure the room of each connected component.
    2. Settle the components that leave no choice, because they are full or overfull.
    3. Run the solver on the others.
    4. Make its values exact in bounds and mass.
    """

    def __init__(
        self, graph: FluxGraph, fields: int, solvers: Sequence[Solver], options: Options
    ) -> None:
        self.graph, self.solvers, self._finds_optimum = graph, solvers, solvers[0].finds_optimum
        graph.on_update(self._follow_graph)
        self._neumann = NeumannSolver(graph, options)
        self._sums = [ComponentSums(graph) for _ in range(fields)]
        # For `potential`, by field: the masses that the last call's settling moved, and the
        # solutions. For `iterate`, the problems that are being solved.
        self._settled: dict[int, Floats] = {}
        self._solved: dict[int, Solution] = {}
        self._running: dict[int, FieldProblem] = {}
        self._measured: Sequence[FieldProblem] = ()

    @property
    def tao(self) -> PETSc.TAO:
        return self.solvers[0].tao

    def infeasibility(self, problems: Problems) -> Infeasibility | None:
        self._measured = fields = problems.fields
        sums = self._sums[: len(fields)]
        measure_capacities(self.graph, [problem.box for problem in fields], sums)
        for own in sums:
            if own.found.is_full:
                return feasibility.misfit_of(self.graph, fields, sums)
        return None

    def correct(self, problems: Problems) -> Outcome:
        graph, boxes = self.graph, [problem.box for problem in problems.fields]
        if problems.fields is not self._measured:
            self.infeasibility(problems)
        to_solve, settlements, self._measured = {}, {}, ()
        for k, problem in enumerate(problems.fields):
            sums = self._sums[k]
            problem, solvable = FieldProblem(*problem[:-1], sums.to_solve), sums.found.has_room
            if problem.previous is not None:
                problem = problem._replace(to_solve=sums.has_room & (graph.components.masses > 0))
                solvable = graph.exchange.on_any_rank(problem.to_solve.any())
            if sums.found.is_full or (graph.any_massless and problem.violation):
                settlements[k] = feasibility.settle(graph, problem, sums, problems.relaxation)
                problem = self._after_settling(problem, settlements[k].changes.values)
            if solvable:
                to_solve[k] = problem

        self._solved, self._settled, shares = {}, {}, []
        solved = self._solve(to_solve) if to_solve else {}
        for k, box in enumerate(boxes):
            share = solved[k] if k in solved else Correction(size=self._size(k))
            if k in settlements:
                share = self._including(k, box, settlements[k], share)
            shares.append(share)
        active = [self._active_set(boxes)] if self._finds_optimum else []
        return sum_over_ranks(graph, boxes, shares), active

    def _size(self, field: int) -> float:
        return self.graph.unit * self.graph.components.total(self._sums[field].capacity["size"])

    def _after_settling(self, problem: FieldProblem, settled: Floats) -> FieldProblem:
        box, free = problem.box, problem.to_solve[self.graph.components.label]
        box = Box(settled, np.where(free, box.lower, settled), np.where(free, box.upper, settled))
        return problem._replace(box=box, violation=largest_violation(self.graph, box))

    def _including(
        self, field: int, box: Box, settled: Correction, solved: Correction
    ) -> Correction:
        """One correction of the box for its settling and the solve after it."""
        graph, flux = self.graph, solved.flux
        self._settled[field] = moved = graph.mass * (settled.changes.values - box.target)
        if graph.dimension:
            flux += graph.unit * graph.flux(self._neumann.solve_scaled(moved, ROUGH))
        both = Changes.everywhere(solved.changes.applied_to(settled.changes.values))
        return measure(graph, box, both, solved._replace(flux=flux, relaxed=settled.relaxed))

    def _solve(self, problems: dict[int, FieldProblem]) -> dict[int, Correction]:
        self._running = problems
        try:
            self._solved = solutions = solve_each(self.solvers, problems)
        finally:
            self._running = {}
        graph, solved = self.graph, {}
        for k, changes in zip(problems, self._repaired(problems, solutions), strict=True):
            own, summary = solutions[k], self._sums[k].summary
            size, flux = graph.unit * summary.size, graph.unit * own.flux
            solved[k] = Correction(changes, *figures_of(graph, summary), size, flux, own.progress)
        return solved

    def _repaired(
        self,
        problems: dict[int, FieldProblem],
        found: Mapping[int, Solution | tuple[Indices, Floats]],
    ) -> list[Changes]:
        """A solver's nodes and values, with exact mass."""
        boxes, changes, sums = [], [], []
        for k, problem in problems.items():
            boxes.append(problem.box)
            changes.append(Changes(*found[k][:2], None if self._finds_optimum else problem.box))
            sums.append(self._sums[k])
        with phase("FPRepairMass"):
            return repair_mass(self.graph, boxes, changes, sums)

    def _active_set(self, boxes: Sequence[Box]) -> ActiveSet:
        components = self.graph.components
        sides, held = np.zeros((2, len(boxes), self.graph.size), np.int8)
        for k, solution in self._solved.items():
            solved = self._sums[k].to_solve
            sides[k] = (solved[components.label] if len(solved) != 1 else solved) * solution.sides
        for k in self._settled:
            held[k] = feasibility.held_sides(self.graph, boxes[k], self._sums[k])
        return ActiveSet(sides, held)

    def iterate(self, field: int) -> Floats:
        if field not in self._running:
            raise ValueError("iterate() works inside a monitor, on a field that is being solved.")
        problem, solver = self._running[field], self.solvers[field % len(self.solvers)]
        (changes,) = self._repaired({field: problem}, {field: solver.iterate(field)})
        return changes.applied_to(problem.box.target)

    def potential(self, field: int) -> Floats:
        solved = self._solved.get(field)
        potential = solved.potential() if solved else np.zeros(self.graph.size)
        if field in self._settled:
            potential += self._neumann.solve_scaled(self._settled[field], ACCURATE)
        return potential

    def _follow_graph(self, pattern_changed: bool) -> None:
        if pattern_changed:
            self._sums = [ComponentSums(self.graph) for _ in self._sums]
