"""Corrections of fields whose sum has bounds, with every guarantee that no solver owns."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, Sides, ratio
from fpcontrol._correction.base import (
    SOLVER_ERROR,
    ActiveSet,
    Changes,
    Correction,
    Corrector,
    Infeasibility,
    Outcome,
    Problems,
)
from fpcontrol._correction.changes import measure, sum_over_ranks
from fpcontrol._correction.feasibility import ComponentSums, measure_capacities
from fpcontrol._correction.total.block import BlockBox, Rebalancer
from fpcontrol._correction.total.gale import GaleTest, group_ranges
from fpcontrol._graph.box import largest_violation, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointers
from fpcontrol._petsc.options import Options, phase
from fpcontrol._solvers.base import FieldProblem, Solution, Solver
from fpcontrol._solvers.linear.neumann import ACCURATE, NeumannSolver

# Bounds give way by a little more than they must, since a solver is slow without any room. The
# factor is not round, so that tidy data do not land on a bound, where round-off would decide.
_WIDENING_MARGIN, _WIDENING_ROUNDS = 1.0731, 10


class TotalCorrector(Corrector):
    """The corrector for fields whose sum has bounds.

    1. Check that the masses fit together, and make the relaxation if they do not.
    2. Hold the fields that have no room, and run the solver on the others.
    3. Project each node into all bounds, and transfer between the fields until each mass is exact.

    Without a solver the last step alone does the work, which suits the cells of a DG field.
    """

    def __init__(
        self, graph: FluxGraph, fields: int, solvers: Sequence[Solver], options: Options
    ) -> None:
        self._graph, self._solver = graph, solvers[0] if solvers else None
        graph.on_update(self._follow_graph)
        self._neumann = NeumannSolver(graph, options)
        # The input with the bounds that must hold in the end, and what the solver gets.
        self._given, self._work = BlockBox(graph, fields + 1), BlockBox(graph, fields + 1)
        self._targets = np.zeros((fields + 1, graph.size))
        self._sums = [ComponentSums(graph) for _ in range(2 * fields + 2)]
        self._trader = Rebalancer(graph, fields + 1)
        self._measured: tuple[Sequence[FieldProblem], GaleTest] | None = None

    @property
    def tao(self) -> PETSc.TAO:
        assert self._solver is not None
        return self._solver.tao

    def infeasibility(self, problems: Problems) -> Infeasibility | None:
        self._measured = problems.fields, self._take_up(problems)
        return self._measured[1].as_misfit(self._graph, self._targets)

    def correct(self, problems: Problems) -> Outcome:
        graph, solver = self._graph, self._solver
        gale, widened = self._fit(problems)
        giving, infeasibility = gale.figures(graph)
        if solver is None:
            return self._finish(problems, gale, widened, giving, infeasibility, {})[0], []
        held, rooms = gale.without_room(in_cells=not graph.dimension)
        if any(giving):
            self._shift(gale)
        solved = self._solve(solver, problems, self._prepare(held, rooms, solver))
        work = {
            k: Correction(flux=graph.unit * own.flux, progress=own.progress)
            for k, own in solved.items()
        }
        corrections, massless_sides = self._finish(
            problems, gale, widened, giving, infeasibility, work
        )
        if not solver.finds_optimum:
            return corrections, []

        sides, at_nodes = np.zeros(self._targets.shape, np.int8), held.T[:, graph.components.label]
        for field, solution in solved.items():
            sides[field] = np.asarray(solution.sides)
        at_nodes[:, graph.massless], no_derivative = massless_sides, ""
        if graph.dimension and rooms[held != 0].any():
            no_derivative = "One field is too small beside the others for a derivative with total=."
        sizes = np.abs(self._targets[:-1])
        return corrections, [ActiveSet(sides * (at_nodes == 0), at_nodes, sizes, no_derivative)]

    def repair(
        self, problems: Problems, approximate: Callable[[Problems | None], Sequence[Correction]]
    ) -> list[Correction]:
        """Give another method's corrections the exact masses, by transfers between the fields.

        ``approximate`` returns those corrections. It gets new problems if the bounds have given
        way.
        """
        gale, widened = self._fit(problems)
        made = approximate(self._given.as_problems(problems) if widened else None)
        for values, correction in zip(self._given.values, made, strict=False):
            values[:] = correction.changes.applied_to(values)
        ranks = self._graph.comm.size
        work = [Correction(flux=own.flux / ranks, progress=own.progress) for own in made]
        figures = gale.figures(self._graph)
        return self._finish(problems, gale, widened, *figures, dict(enumerate(work)))[0]

    def _take_up(self, problems: Problems) -> GaleTest:
        self._given.fill(problems)
        self._targets[:] = self._given.values
        return self._measure()

    def _fit(self, problems: Problems) -> tuple[GaleTest, bool]:
        """Take up the problems and make the relaxation. Also returns whether bounds gave way."""
        known, self._measured = self._measured, None
        gale = known[1] if known and known[0] is problems.fields else self._take_up(problems)
        if problems.relaxation != "bounds":
            return gale, False
        return self._widen(gale, gale.beyond_solver_error(), problems.fields), True

    def _finish(
        self,
        problems: Problems,
        gale: GaleTest,
        widened: bool,
        giving: Sequence[bool],
        infeasibility: float,
        work: dict[int, Correction],
    ) -> tuple[list[Correction], Sides]:
        """Make the values exact. Also returns the bound that holds each row at each massless node.

        ``giving`` says whose mass gives way, and ``work`` has the figures of each field's solve.
        """
        graph, given, has_solver = self._graph, self._given, self._solver is not None
        with phase("FPRepairMass"):
            massless_sides = given.project(self._targets, solved=has_solver and bool(work))
            stage = 0 if has_solver else 1
            self._trader.transfer(given, self._targets, gale.gains, gale.sizes, stage)
        beyond, boxes, shares = 0.0, [problem.box for problem in problems.fields], []
        if widened and problems.total is not None:
            beyond = largest_violation(graph, problems.total.with_target(given.values[:-1].sum(0)))
        for k, box in enumerate(boxes):
            share = work.get(k, Correction())._replace(
                size=graph.unit * graph.components.total(gale.sizes[:, k]),
                relaxed="mass" if giving[k] else "bounds" if widened else None,
                remaining_violation=beyond,
                total_misfit=infeasibility,
            )
            shares.append(measure(graph, box, Changes.everywhere(given.values[k].copy()), share))
        return sum_over_ranks(graph, boxes, shares), massless_sides

    def _measure(self) -> GaleTest:
        given, work, rows = self._given, self._work, len(self._targets)
        work.values[:] = given.values
        self._graph.lib.imply_bounds(given.struct, *pointers(work.lower, work.upper))
        measure_capacities(self._graph, given.boxes + work.boxes, self._sums)
        groups = group_ranges(self._graph, given)
        return GaleTest(self._sums[:rows], self._sums[rows:], groups)

    def _widen(self, gale: GaleTest, infeasible: Flags, fields: Sequence[FieldProblem]) -> GaleTest:
        """Let bounds give way evenly until the masses fit.

        First each field's bounds, and the total's, give way by what that mass lacks by itself. If
        the masses still do not fit together, all bounds give way alike; a fixed sum stays fixed.
        """
        graph, given, components = self._graph, self._given, self._graph.components
        movable = np.ones(given.values.shape)
        for field, problem in enumerate(fields):
            movable[field, problem.fixed] = 0.0
        movable[-1] = movable[:-1].max(axis=0)
        volumes = np.column_stack([components.sum(graph.mass * where) for where in movable])
        for bounds, side, room in (
            (given.lower, LOWER, gale.above),
            (given.upper, UPPER, gale.below),
        ):
            lack = np.where(infeasible[:, None], np.maximum(-room, 0.0), 0.0)
            bounds -= side * ratio(lack, volumes)[components.label].T * movable
        movable[-1] *= given.lower[-1] < given.upper[-1]
        for round_ in range(_WIDENING_ROUNDS):
            gale = self._measure()
            infeasible = infeasible & gale.beyond_round_off()
            if not components.on_any_rank([infeasible.any()])[0]:
                return gale
            lack = np.where(infeasible, _WIDENING_MARGIN * 2**round_ * gale.infeasibility / 2, 0.0)
            amounts = ratio(lack, volumes[:, -1])[components.label] * movable
            given.lower -= amounts
            given.upper += amounts
        return self._measure()

    def _shift(self, gale: GaleTest) -> None:
        """Give the solver's targets the masses that fit: by scaling, or if zero evenly."""
        components = self._graph.components
        for field, values in enumerate(self._work.values[:-1]):
            gain, size = gale.gains[:, field], gale.sizes[:, field]
            evenly = ratio(np.where(size > 0, 0.0, gain), components.masses)
            values += (
                ratio(gain, size)[components.label] * np.abs(values) + evenly[components.label]
            )

    def _prepare(self, sides: Sides, rooms: Floats, solver: Solver) -> Flags:
        """Set the solver's bounds, and return the components on which each field is unfixed."""
        graph, given, work = self._graph, self._given, self._work
        graph.lib.drop_implied(given.struct, *pointers(work.upper))
        work.lower[:], label, unfixed = given.lower, graph.components.label, sides == 0
        held = graph.components.on_any_rank(list((~unfixed).any(axis=0)))
        for field in np.flatnonzero(held).tolist():
            self._hold(field, sides[:, field], rooms[:, field])
        work.meet_total(unfixed, 0.0 if solver.finds_optimum else SOLVER_ERROR)
        # With a fixed sum, a single field has no choice.
        unfixed &= (unfixed.sum(axis=1) > 1)[:, None]
        idle = ~unfixed.T[:, label] if graph.components.several else ~unfixed.T
        if graph.any_massless:
            idle = idle | (graph.mass == 0)
        for field in np.flatnonzero(idle.any(axis=1)).tolist():
            for bounds in (work.lower, work.upper):
                np.copyto(bounds[field], work.values[field], where=idle[field])
        return unfixed

    def _hold(self, field: int, sides: Sides, rooms: Floats) -> None:
        """Put a field that has next to no room at its bound, plus its own shape scaled to fit."""
        graph, box, values = self._graph, self._given.boxes[field], self._work.values[field]
        label = graph.components.label if graph.components.several else slice(None)
        side, room = sides[label], np.where(sides != 0, rooms, 0.0)
        bound = np.where(side == LOWER, box.lower, np.where(side == UPPER, box.upper, values))
        if graph.components.on_any_rank([room.any()])[0]:
            shape = np.clip(values, box.lower, box.upper) - bound
            scale = ratio(room, graph.components.sum(graph.mass * np.abs(shape)))
            bound += scale[label] * shape
        wet = graph.mass > 0 if graph.any_massless else True
        np.copyto(values, bound, where=wet)
        full = (side != 0) & (room[label] == 0) & wet
        np.copyto(box.lower, bound, where=full)
        np.copyto(box.upper, bound, where=full)

    def _solve(self, solver: Solver, problems: Problems, unfixed: Flags) -> dict[int, Solution]:
        """Solve for the unfixed rows."""
        graph, work = self._graph, self._work
        rows = np.flatnonzero(graph.components.on_any_rank(list(unfixed.any(axis=0)))).tolist()
        violations, solved = largest_violations(graph, [work.boxes[row] for row in rows]), {}
        if any(violations):
            stacked = [*problems.fields, FieldProblem.plain(work.boxes[-1])]
            # One field's bounds shape the fluxes of all.
            is_local = any(problem.is_local for problem in problems.fields)
            solved = solver.solve(
                {
                    k: stacked[k]._replace(
                        box=work.boxes[k],
                        violation=v,
                        to_solve=unfixed[:, k].copy(),
                        is_local=is_local,
                    )
                    for k, v in zip(rows, violations, strict=True)
                }
            )
            for k, own in solved.items():
                work.values[k, own.nodes] = own.values
        self._given.values[:] = work.values
        return solved

    def potential(self, field: int) -> Floats:
        change = self._given.values[field] - self._targets[field]
        return self._neumann.solve_scaled(self._graph.mass * change, ACCURATE)

    def iterate(self, field: int) -> Floats:
        raise ValueError("iterate() works inside a monitor, and not with a total.")

    def _follow_graph(self, pattern_changed: bool) -> None:
        if pattern_changed:
            self._sums = [ComponentSums(self._graph) for _ in self._sums]
            self._trader = Rebalancer(self._graph, len(self._targets))
