"""Corrections of fields whose sum has bounds, with every guarantee that no solver owns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._correction.base import SOLVER_NOISE, ActiveSet, Correction, Corrector, Task
from fpcontrol._correction.changes import Draft, summarize
from fpcontrol._correction.component_sums import ComponentSums
from fpcontrol._correction.feasibility import measure_rooms
from fpcontrol._correction.total.budget import MassBudget, group_ranges
from fpcontrol._correction.total.stack import FieldStack, Trader
from fpcontrol._graph.box import Box, largest_violation, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointers
from fpcontrol._petsc.events import phase
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import Problem, Progress, Solver
from fpcontrol._solvers.linear.neumann import ACCURATE, NeumannSolver
from fpcontrol.errors import NotDifferentiableError

# Bounds give way by a little more than they must, since a solver is slow without any room.
_WIDENING_MARGIN, _WIDENING_ROUNDS = 1.0731, 10


class TotalCorrector(Corrector):
    """Fits the masses, hands a solver the fields that have room, and makes its values exact.

    Without a solver, the last step alone does the work, which suits the cells of a DG field.
    """

    def __init__(
        self, graph: FluxGraph, fields: int, solver: Solver | None, options: Options
    ) -> None:
        self._graph, self._solver = graph, solver
        self._neumann = NeumannSolver(graph, options)
        # The input with the bounds that must hold in the end, and what the solver gets.
        self._given, self._work = FieldStack(graph, fields + 1), FieldStack(graph, fields + 1)
        self._targets = np.zeros((fields + 1, graph.size))
        self._ledgers = [ComponentSums(graph) for _ in range(2 * fields + 2)]
        self._trader = Trader(graph, fields + 1)
        self._corrections: list[Correction] = []
        self._holding = np.zeros((0, 0)), np.zeros((0, 0))
        self._solved: list[int] = []
        self._dry_sides = np.zeros((fields + 1, 0), np.int8)

    @property
    def tao(self) -> PETSc.TAO:
        assert self._solver is not None
        return self._solver.tao

    def forget(self) -> None:
        self._corrections = []

    def correct(self, tasks: Sequence[Task]) -> list[Correction]:
        budget, widened = self.fit(tasks)
        figures = budget.figures(self._graph)
        progress = {}
        if self._solver is not None:
            live = self._prepare(budget, any(figures[0]), self._solver.skips_tiny_violations)
            progress = self._solve(self._solver, live, any(task.local for task in tasks))
            self._given.values[:] = self._work.values
        self._solved = list(progress)
        return self._finish(tasks, budget, widened, figures, progress)

    def repair(
        self, tasks: Sequence[Task], approximate: Callable[[list[Box] | None], Sequence[Floats]]
    ) -> list[Correction]:
        """Give another method's values the exact masses, by trades between the fields.

        ``approximate`` returns those values. It gets new boxes if the bounds have given way.
        """
        budget, widened = self.fit(tasks)
        given = self._given
        total = Box(-given.values[-1], -given.upper[-1], -given.lower[-1])
        given.values[:-1] = approximate([*given.boxes[:-1], total] if widened else None)
        return self._finish(tasks, budget, widened, budget.figures(self._graph), {})

    def fit(self, tasks: Sequence[Task]) -> tuple[MassBudget, bool]:
        """Take up the tasks and apply the policy. Also returns whether bounds gave way."""
        self.forget()
        graph, policy = self._graph, tasks[0].policy
        self._given.fill([task.box for task in tasks])
        self._targets[:] = self._given.values
        budget = self._measure()
        infeasible = budget.beyond_noise()
        if policy == "keep-bounds" or not graph.components.on_any_rank([infeasible.any()])[0]:
            return budget, False
        if policy == "raise":
            budget.refuse(graph, self._targets, infeasible)
        return self._widen(budget, infeasible, tasks), True

    def _finish(
        self,
        tasks: Sequence[Task],
        budget: MassBudget,
        widened: bool,
        figures: tuple[list[bool], float],
        progress: dict[int, Progress],
    ) -> list[Correction]:
        graph, given, (giving, misfit) = self._graph, self._given, figures
        with phase("FPRepairMass"):
            self._dry_sides = given.project(self._targets, bool(progress))
            tier = 0 if self._solver else 1
            self._trader.settle(given, self._targets, budget.gains, budget.sizes, tier)
        drafts = []
        for field, task in enumerate(tasks[:-1]):
            relaxed = "mass" if giving[field] else "bounds" if widened else None
            known = {"max_violation": task.violation, "total_misfit": misfit, "relaxed": relaxed}
            size = graph.components.total(budget.sizes[:, field])
            drafts.append(self._draft(field, task.box, size, known, progress))
        self._corrections = summarize(graph, drafts)
        if widened:
            self._report_widening(tasks[-1].box)
        return self._corrections

    def _measure(self) -> MassBudget:
        given, work, rows = self._given, self._work, len(self._targets)
        work.values[:] = given.values
        self._graph.lib.imply_bounds(given.struct, *pointers(work.lower, work.upper))
        measure_rooms(self._graph, given.boxes + work.boxes, self._ledgers)
        groups = group_ranges(self._graph, given)
        return MassBudget(self._ledgers[:rows], self._ledgers[rows:], groups)

    def _widen(self, budget: MassBudget, infeasible: Flags, tasks: Sequence[Task]) -> MassBudget:
        """Let bounds give way evenly until the masses fit.

        First each field's bounds, and the total's, give way by what that mass lacks by itself. If
        the masses still do not fit together, all bounds give way alike; a fixed sum stays fixed.
        """
        graph, given, components = self._graph, self._given, self._graph.components
        movable = np.ones(given.values.shape)
        for field, task in enumerate(tasks[:-1]):
            movable[field, task.fixed] = 0.0
        movable[-1] = movable[:-1].max(axis=0)
        volumes = np.column_stack([components.sum(graph.mass * where) for where in movable])
        for bounds, sign, room in ((given.lower, -1, budget.above), (given.upper, 1, budget.below)):
            lack = np.where(infeasible[:, None], np.maximum(-room, 0.0), 0.0)
            bounds += sign * ratio(lack, volumes)[components.label].T * movable
        movable[-1] *= given.lower[-1] < given.upper[-1]
        for round_ in range(_WIDENING_ROUNDS):
            budget = self._measure()
            infeasible = infeasible & budget.beyond_round_off()
            if not components.on_any_rank([infeasible.any()])[0]:
                return budget
            lack = np.where(infeasible, _WIDENING_MARGIN * 2**round_ * budget.misfit / 2, 0.0)
            amounts = ratio(lack, volumes[:, -1])[components.label] * movable
            given.lower -= amounts
            given.upper += amounts
        return self._measure()

    def _prepare(self, budget: MassBudget, shift: bool, ignores_noise: bool) -> Flags:
        """Fill the solver's stack, and return where each field is live."""
        graph, given, work, label = (
            self._graph,
            self._given,
            self._work,
            self._graph.components.label,
        )
        graph.lib.drop_implied(given.struct, *pointers(work.upper))
        work.lower[:] = given.lower
        if shift:
            for field, values in enumerate(work.values[:-1]):
                gain, size = budget.gains[:, field], budget.sizes[:, field]
                evenly = ratio(np.where(size > 0, 0.0, gain), graph.components.masses)
                values += ratio(gain, size)[label] * np.abs(values) + evenly[label]

        self._holding = sides, rooms = budget.holding(in_cells=not graph.dimension)
        live = sides == 0
        held = graph.components.on_any_rank(list((~live).any(axis=0)))
        for field in np.flatnonzero(held).tolist():
            self._hold(field, sides[:, field], rooms[:, field])
        work.meet_total(live, SOLVER_NOISE if ignores_noise else 0.0)
        # With a fixed sum, a single field has no choice.
        live &= (live.sum(axis=1) > 1)[:, None]
        idle = ~live.T[:, label] if graph.components.several else ~live.T
        if graph.any_dry:
            idle = idle | (graph.mass == 0)
        for field in np.flatnonzero(idle.any(axis=1)).tolist():
            for bounds in (work.lower, work.upper):
                np.copyto(bounds[field], work.values[field], where=idle[field])
        return live

    def _hold(self, field: int, sides: Floats, rooms: Floats) -> None:
        """Put a field that has next to no room at its bound, plus its own shape scaled to fit."""
        graph, box, values = self._graph, self._given.boxes[field], self._work.values[field]
        label = graph.components.label if graph.components.several else slice(None)
        side, room = sides[label], np.where(sides != 0, rooms, 0.0)
        bound = np.where(side > 0, box.lower, np.where(side < 0, box.upper, values))
        if graph.components.on_any_rank([room.any()])[0]:
            shape = np.clip(values, box.lower, box.upper) - bound
            scale = ratio(room, graph.components.sum(graph.mass * np.abs(shape)))
            bound += scale[label] * shape
        wet = graph.mass > 0 if graph.any_dry else True
        np.copyto(values, bound, where=wet)
        full = (side != 0) & (room[label] == 0) & wet
        np.copyto(box.lower, bound, where=full)
        np.copyto(box.upper, bound, where=full)

    def _solve(self, solver: Solver, live: Flags, local: bool) -> dict[int, Progress]:
        work, fields = (
            self._work,
            np.flatnonzero(self._graph.components.on_any_rank(list(live.any(0)))),
        )
        violations = largest_violations(self._graph, [work.boxes[field] for field in fields])
        if not any(violations):
            return {}
        problems = {
            int(field): Problem(work.boxes[field], violation, live[:, field].copy(), local=local)
            for field, violation in zip(fields, violations, strict=True)
        }
        progress = solver.solve(problems)
        for field, (nodes, values) in [(field, solver.values(field)) for field in problems]:
            work.values[field, nodes] = values
        return progress

    def _draft(
        self, field: int, box: Box, size: float, known: dict[str, Any], made: dict[int, Progress]
    ) -> Draft:
        draft, values = Draft(box, size, known), self._given.values[field]
        draft.set(np.arange(len(values), dtype=np.int32), values.copy())
        if self._solver is not None and field in made:
            draft.take_over(made[field], self._solver.flux(field), self.tao.getTolerances()[0])
        return draft

    def _report_widening(self, total: Box) -> None:
        beyond = largest_violation(self._graph, total.with_target(self._given.values[:-1].sum(0)))
        for correction in self._corrections:
            remaining = max(correction.report.remaining_violation, beyond)
            correction.report = replace(correction.report, remaining_violation=remaining)

    def potential(self, field: int) -> Floats:
        if not self._corrections:
            return np.zeros(self._graph.size)
        change = self._given.values[field] - self._targets[field]
        return self._neumann.solve_scaled(self._graph.mass * change, ACCURATE)

    def iterate(self, field: int) -> Floats:
        raise ValueError("iterate() works inside a monitor, and not with a total.")

    def active_sets(self) -> list[ActiveSet]:
        assert self._solver is not None, "only the sweep has none, and it is refused before"
        graph, (held, rooms) = self._graph, self._holding
        if graph.dimension and graph.exchange.any(rooms[held != 0].any()):
            raise NotDifferentiableError(
                "One field is too small beside the others for a derivative with total=."
            )
        sides = np.zeros(self._targets.shape, np.int8)
        for field in self._solved:
            sides[field] = self._solver.sides(field)
        at_nodes = held.T[:, graph.components.label].astype(np.int8)
        at_nodes[:, graph.dry] = self._dry_sides
        return [ActiveSet(np.where(at_nodes, 0, sides), at_nodes, np.abs(self._targets[:-1]))]

    def reweigh(self, relinked: bool) -> None:
        if self._solver is not None:
            self._solver.reweigh(relinked)
        if relinked:
            self._ledgers = [ComponentSums(self._graph) for _ in self._ledgers]
            self._trader = Trader(self._graph, len(self._targets))
        self._neumann.destroy()
        self.forget()

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._neumann.destroy()
