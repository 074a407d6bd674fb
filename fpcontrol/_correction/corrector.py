"""Corrections on one flux graph, with every guarantee that does not depend on the solver."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import NO_NODES, Flags, Floats
from fpcontrol._correction.base import Correction, Corrector, Task
from fpcontrol._correction.changes import Draft, repair_mass, summarize
from fpcontrol._correction.feasibility import Room, measure_rooms
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.events import phase
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import Problem, Solver
from fpcontrol._solvers.linear.neumann import ACCURATE, ROUGH, NeumannSolver


class GraphCorrector(Corrector):
    """Settles the pieces that leave no choice, and turns a solver's iterate into exact values.

    The fields are independent, and share their reductions.
    """

    def __init__(self, graph: FluxGraph, solver: Solver, options: Options) -> None:
        self.graph, self.solver = graph, solver
        self._neumann = NeumannSolver(graph, options)
        self._options = options
        # Of the last call, by field: the mass that settling moved, and whether the solver ran.
        self._settled: dict[int, Floats] = {}
        self._solved: set[int] = set()
        self._running: dict[int, tuple[Box, Floats]] = {}

    @property
    def tao(self) -> PETSc.TAO:
        return self.solver.tao

    def forget(self) -> None:
        self._settled, self._solved = {}, set()

    def correct(self, tasks: Sequence[Task]) -> list[Correction]:
        self.forget()
        busy = {k: t for k, t in enumerate(tasks) if t.violation or t.previous is not None}
        done = dict(zip(busy, self._correct(busy), strict=True)) if busy else {}
        return [done.get(field) or Correction() for field in range(len(tasks))]

    def _correct(self, tasks: dict[int, Task]) -> list[Correction]:
        graph, rooms = self.graph, measure_rooms(self.graph, [t.box for t in tasks.values()])
        to_solve = list(map(self._pieces_to_solve, tasks.values(), rooms))
        found = graph.pieces.any_each(to_solve + [r.violated & ~r.has_room for r in rooms])
        drafts, problems, settled = {}, {}, {}
        for place, (field, task) in enumerate(tasks.items()):
            problem = Problem(task.box, task.violation, to_solve[place], task.previous)
            known: dict[str, object] = {"max_violation": task.violation}
            if found[len(tasks) + place] or graph.any_dry:
                settled[field], known["relaxed"] = rooms[place].settle(task)
                problem = self._after_settling(problem, settled[field])
            if found[place]:
                problems[field] = problem
            drafts[field] = Draft(problem.box, rooms[place].size, NO_NODES, np.empty(0), 0.0, known)

        if problems:
            self._solve(problems, drafts)
        for field, values in settled.items():
            drafts[field].cover(values)
            drafts[field].box = box = tasks[field].box
            self._settled[field] = moved = graph.mass * (values - box.target)
            if graph.dimension:
                drafts[field].flux += graph.flux(self._neumann.solve_scaled(moved, ROUGH))
        return summarize(graph, list(drafts.values()))

    def _pieces_to_solve(self, task: Task, room: Room) -> Flags:
        wanted = room.violated if task.previous is None else self.graph.pieces.masses > 0
        return wanted & room.has_room

    def _after_settling(self, problem: Problem, settled: Floats) -> Problem:
        box, free = problem.box, problem.pieces_to_solve[self.graph.pieces.label]
        box = Box(settled, np.where(free, box.lower, settled), np.where(free, box.upper, settled))
        violation = largest_violation(self.graph, box)
        return Problem(box, violation, problem.pieces_to_solve, problem.previous)

    def _solve(self, problems: dict[int, Problem], drafts: dict[int, Draft]) -> None:
        self._running = {field: (drafts[field].box, drafts[field].size) for field in problems}
        try:
            progress = self.solver.solve(problems)
        finally:
            self._running = {}
        self._solved, rtol = set(problems), self.tao.getTolerances()[0]
        for field, made in progress.items():
            draft = drafts[field]
            draft.nodes, draft.values = self.solver.values(field)
            draft.flux = self.solver.flux(field)
            draft.known.update(
                made.counts, criticality=made.criticality, converged=made.criticality <= rtol
            )
        with phase("FPRepairMass"):
            repair_mass(self.graph, [drafts[field] for field in problems])

    def iterate(self, field: int) -> Floats:
        if field not in self._running:
            raise ValueError("iterate() works inside a monitor, on a field that is being solved.")
        draft = Draft(*self._running[field], *self.solver.values(field))
        repair_mass(self.graph, [draft])
        draft.cover(draft.box.target)
        return draft.values

    def potential(self, field: int) -> Floats:
        solved = field in self._solved
        potential = self.solver.potential(field) if solved else np.zeros(self.graph.size)
        if field in self._settled:
            potential += self._neumann.solve_scaled(self._settled[field], ACCURATE)
        return potential

    def rebind(self, graphs: Graphs) -> None:
        self.graph = graph = graphs.across if self.graph.dimension else graphs.nodes
        self.solver.rebind(graph)
        self._neumann.destroy()
        self._neumann = NeumannSolver(graph, self._options)
        self.forget()

    def destroy(self) -> None:
        self.solver.destroy()
        self._neumann.destroy()
