"""Corrections on one flux graph, with every guarantee that does not depend on the solver."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._correction import feasibility
from fpcontrol._correction.base import (
    ActiveSet,
    Changes,
    Correction,
    Corrector,
    Misfit,
    Problems,
    Solution,
)
from fpcontrol._correction.capacity import ComponentSums, measure_capacities
from fpcontrol._correction.changes import measure, repair_mass, sum_over_ranks
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.events import phase
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import FieldProblem, Solver
from fpcontrol._solvers.linear.neumann import ACCURATE, ROUGH, NeumannSolver


class GraphCorrector(Corrector):
    """The corrector for independent fields, which share their reductions.

    1. Measure the room of each connected component.
    2. Settle the components that leave no choice, because they are full or overfull.
    3. Run the solver on the others.
    4. Make its values exact in bounds and mass.
    """

    def __init__(self, graph: FluxGraph, fields: int, solver: Solver, options: Options) -> None:
        self.graph, self.solver = graph, solver
        self._neumann = NeumannSolver(graph, options)
        self._sums = [ComponentSums(graph) for _ in range(fields)]
        # For `potential`, by field: the masses that the last call's settling moved, and who was
        # solved. For `iterate`, the problems that are being solved.
        self._settled: dict[int, Floats] = {}
        self._solved: set[int] = set()
        self._running: dict[int, FieldProblem] = {}
        self._measured: Sequence[FieldProblem] = ()

    @property
    def tao(self) -> PETSc.TAO:
        return self.solver.tao

    def misfit(self, problems: Problems) -> Misfit | None:
        self._measured = fields = problems.fields
        measure_capacities(self.graph, [problem.box for problem in fields], self._sums)
        for sums in self._sums:
            if sums.found.is_full:
                return feasibility.misfit_of(self.graph, fields, self._sums)
        return None

    def correct(self, problems: Problems) -> Solution:
        graph, boxes = self.graph, [problem.box for problem in problems.fields]
        if problems.fields is not self._measured:
            measure_capacities(graph, boxes, self._sums)
        to_solve, settlements, self._measured = {}, {}, ()
        for k, problem in enumerate(problems.fields):
            sums = self._sums[k]
            problem, solvable = problem._replace(to_solve=sums.to_solve), sums.found.has_room
            if problem.previous is not None:
                problem = problem._replace(to_solve=sums.has_room & (graph.components.masses > 0))
                solvable = graph.exchange.any(problem.to_solve.any())
            if sums.found.is_full or (graph.any_dry and problem.violation):
                settlements[k] = feasibility.settle(graph, problem, sums, problems.gives_way)
                problem = self._after_settling(problem, settlements[k].changes.values)
            if solvable:
                to_solve[k] = problem

        solved = self._solve(to_solve) if to_solve else {}
        self._solved, self._settled, shares = set(solved), {}, []
        for k, box in enumerate(boxes):
            share = solved[k] if k in solved else Correction(size=self._size(k))
            if k in settlements:
                share = self._including(k, box, settlements[k], share)
            shares.append(share)
        active = [self._active_set(boxes)] if self.solver.finds_optimum else []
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
        solver, self._running = self.solver, problems
        try:
            progress = solver.solve(problems)
        finally:
            self._running = {}
        rtol, unit, solved = solver.rtol, self.graph.unit, {}
        repaired = self._repaired(problems)
        for place, k in enumerate(problems):
            summary = self._sums[k].summary
            solved[k] = Correction(
                repaired[place],
                gained=unit * summary.gained,
                moved=unit * summary.moved,
                size=unit * summary.size,
                flux=unit * solver.flux(k),
                changed=summary.changed,
                largest=summary.largest,
                progress=progress[k],
                converged=progress[k].criticality <= rtol,
            )
        return solved

    def _repaired(self, problems: dict[int, FieldProblem]) -> list[Changes]:
        """The solver's current values, with exact mass."""
        boxes, changes, sums, clips = [], [], [], self.solver.skips_tiny_violations
        for k, problem in problems.items():
            boxes.append(problem.box)
            changes.append(Changes(*self.solver.values(k), problem.box if clips else None))
            sums.append(self._sums[k])
        with phase("FPRepairMass"):
            return repair_mass(self.graph, boxes, changes, sums)

    def _active_set(self, boxes: Sequence[Box]) -> ActiveSet:
        components = self.graph.components
        sides, held = np.zeros((2, len(self._sums), self.graph.size), np.int8)
        for k in self._solved:
            solved = self._sums[k].to_solve
            sides[k] = self.solver.sides(k) * (
                solved[components.label] if len(solved) != 1 else solved
            )
        for k in self._settled:
            held[k] = feasibility.held_sides(self.graph, boxes[k], self._sums[k])
        return ActiveSet(sides, held)

    def iterate(self, field: int) -> Floats:
        if field not in self._running:
            raise ValueError("iterate() works inside a monitor, on a field that is being solved.")
        problem = self._running[field]
        (changes,) = self._repaired({field: problem})
        return changes.applied_to(problem.box.target)

    def potential(self, field: int) -> Floats:
        solved = field in self._solved
        potential = self.solver.potential(field) if solved else np.zeros(self.graph.size)
        if field in self._settled:
            potential += self._neumann.solve_scaled(self._settled[field], ACCURATE)
        return potential

    def reweigh(self, relinked: bool) -> None:
        self.solver.reweigh(relinked)
        if relinked:
            self._sums = [ComponentSums(self.graph) for _ in self._sums]
        self._neumann.destroy()

    def destroy(self) -> None:
        self.solver.destroy()
        self._neumann.destroy()
