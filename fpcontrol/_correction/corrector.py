"""Corrections on one flux graph, with every guarantee that does not depend on the solver."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Sides
from fpcontrol._correction.base import ActiveSet, Correction, Corrector, Task
from fpcontrol._correction.changes import Draft, repair_mass, summarize
from fpcontrol._correction.component_sums import ComponentSums
from fpcontrol._correction.feasibility import Room, measure_rooms
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.events import phase
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import Problem, Solver
from fpcontrol._solvers.linear.neumann import ACCURATE, ROUGH, NeumannSolver


class GraphCorrector(Corrector):
    """Settles the components that leave no choice, and turns a solver's iterate into exact values.

    The fields are independent, and share their reductions.
    """

    def __init__(self, graph: FluxGraph, fields: int, solver: Solver, options: Options) -> None:
        self.graph, self.solver = graph, solver
        self._neumann = NeumannSolver(graph, options)
        self._ledgers = [ComponentSums(graph) for _ in range(fields)]
        # Of the last call, by field: what settling moved, to which bounds, and who was solved.
        self._settled: dict[int, Floats] = {}
        self._held: dict[int, Sides] = {}
        self._solved: set[int] = set()
        self._running: dict[int, Draft] = {}

    @property
    def tao(self) -> PETSc.TAO:
        return self.solver.tao

    def forget(self) -> None:
        self._settled, self._held, self._solved = {}, {}, set()

    def correct(self, tasks: Sequence[Task]) -> list[Correction]:
        self.forget()
        graph, ledgers = self.graph, self._ledgers
        found = measure_rooms(graph, [task.box for task in tasks], ledgers)
        drafts, problems, settled = [], {}, {}
        for field, (task, ledger) in enumerate(zip(tasks, ledgers, strict=True)):
            problem = Problem(task.box, task.violation, ledger.to_solve, task.previous, task.local)
            solvable, known = found[2 * field], dict[str, Any](max_violation=task.violation)
            if task.previous is not None:
                problem.to_solve = ledger.has_room & (graph.components.masses > 0)
                solvable = graph.exchange.any(problem.to_solve.any())
            if found[2 * field + 1] or (graph.any_dry and task.violation):
                room = Room(graph, task.box, ledger)
                settled[field], known["relaxed"] = room.settle(task)
                self._held[field] = room.sides()
                problem = self._after_settling(problem, settled[field])
            if solvable:
                problems[field] = problem
            drafts.append(Draft(problem.box, graph.components.total(ledger.size), known))

        if problems:
            self._solve(problems, drafts)
        for field, values in settled.items():
            drafts[field].cover()
            drafts[field].box = box = tasks[field].box
            self._settled[field] = moved = graph.mass * (values - box.target)
            if graph.dimension:
                drafts[field].flux += graph.flux(self._neumann.solve_scaled(moved, ROUGH))
        return summarize(graph, drafts)

    def _after_settling(self, problem: Problem, settled: Floats) -> Problem:
        box, free = problem.box, problem.to_solve[self.graph.components.label]
        box = Box(settled, np.where(free, box.lower, settled), np.where(free, box.upper, settled))
        violation = largest_violation(self.graph, box)
        return replace(problem, box=box, violation=violation)

    def _solve(self, problems: dict[int, Problem], drafts: list[Draft]) -> None:
        self._running = {field: drafts[field] for field in problems}
        try:
            progress = self.solver.solve(problems)
        finally:
            self._running = {}
        self._solved, rtol = set(problems), self.tao.getTolerances()[0]
        for field, made in progress.items():
            drafts[field].set(*self.solver.values(field))
            drafts[field].take_over(made, self.solver.flux(field), rtol)
        with phase("FPRepairMass"):
            repair_mass(
                self.graph,
                {drafts[k]: self._ledgers[k] for k in problems},
                self.solver.skips_tiny_violations,
            )

    def iterate(self, field: int) -> Floats:
        if field not in self._running:
            raise ValueError("iterate() works inside a monitor, on a field that is being solved.")
        draft = Draft(self._running[field].box, 0.0, {})
        draft.set(*self.solver.values(field))
        repair_mass(self.graph, {draft: self._ledgers[field]}, self.solver.skips_tiny_violations)
        draft.cover()
        return draft.values

    def potential(self, field: int) -> Floats:
        solved = field in self._solved
        potential = self.solver.potential(field) if solved else np.zeros(self.graph.size)
        if field in self._settled:
            potential += self._neumann.solve_scaled(self._settled[field], ACCURATE)
        return potential

    def active_sets(self) -> list[ActiveSet]:
        sides, held = np.zeros((2, len(self._ledgers), self.graph.size), np.int8)
        for field in sorted(self._solved):
            solved = self._ledgers[field].to_solve[self.graph.components.label]
            sides[field] = np.where(solved, self.solver.sides(field), 0)
        for field, own in self._held.items():
            held[field] = own
        return [ActiveSet(sides, held)]

    def reweigh(self, relinked: bool) -> None:
        self.solver.reweigh(relinked)
        if relinked:
            self._ledgers = [ComponentSums(self.graph) for _ in self._ledgers]
        self._neumann.destroy()
        self.forget()

    def destroy(self) -> None:
        self.solver.destroy()
        self._neumann.destroy()
