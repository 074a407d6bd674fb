"""The sweep: a local correction, which visits only a band around the violations.

1. A few projected Jacobi sweeps on the dual problem shape the correction as the optimum would.
2. Each node of the band gets a level: its distance from a node with room.
3. From the highest level down, each node passes its excess to its neighbours one level lower.
4. Further passes search farther for what is left.

Every move is a flux along an edge, so the mass is kept throughout, and far plumes are left alone.
If the passes run out, Newton's method finishes from where the drain stands. If that fails too, it
solves the original problem, so the sweep succeeds wherever ``solver="newton"`` does.
"""

from collections.abc import Mapping
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices, ratio
from fpcontrol._graph.box import largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointer
from fpcontrol._petsc.events import phase
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.algorithm import FieldByField
from fpcontrol._solvers.base import FieldProblem, Progress, Solver
from fpcontrol._solvers.dual.newton import MAX_ITERATIONS, DualNewton
from fpcontrol._solvers.linear.neumann import ACCURATE, NeumannSolver
from fpcontrol._solvers.sweep.drain import AMPLE, Drain
from fpcontrol._solvers.sweep.moves import Moves
from fpcontrol._solvers.tao import Reason, create_tao, set_python_type, show_iterate, solve
from fpcontrol.errors import ConvergenceError

# A violation below this share of the largest is clipped, and the mass repair returns its mass. At
# 1e-7, changes of 1e-9 reach the far field.
NEGLIGIBLE = 1e-9
# The fewest Jacobi sweeps that keep such changes below 1e-9: with global bounds, with local ones,
# and from degree 2 on. Accuracy gains nothing from more.
_SWEEPS, _SWEEPS_IF_LOCAL, _SWEEPS_IF_HIGH_ORDER = 3, 5, 8
# Newton's tolerance after a hand-over, at which the result no longer depends on the ranks.
_HAND_OVER_RTOL = 1e-9
_MAX_PASSES = 12


class Sweep(Solver):
    """The sweep for independent fields, which share each exchange and reduction.

    A TAO costs as much as the passes on a small mesh, so they run in one only once the user has
    asked for it or has set an option of it. Its solution is the mass that the first field's nodes
    have gained, in units of the mean mass. An iteration is a pass, and the residual is the share
    of the violation that is left.
    """

    skips_tiny_violations, finds_optimum = True, False
    _moves_type = Moves

    def __init__(
        self, graph: FluxGraph, fields: int, options: Options, rtol: float, high_order: bool
    ) -> None:
        self._graph, self._options, self._rtol = graph, options, rtol
        self._sweeps = _SWEEPS_IF_HIGH_ORDER if high_order else _SWEEPS
        self._moves = self._moves_type(graph, fields)
        self._solution = PETSc.Vec().createWithArray(self._received(0), comm=graph.comm)
        self._tao = create_tao(graph.comm, options, rtol, self._configure)
        self._watched = options.any_under("tao_")
        self._problems: Mapping[int, FieldProblem] = {}
        self._passes, self._one_floor = 0, list(np.zeros((fields, 1)))
        # By field: the share of its violation that is left, and what Newton took over.
        self._left: dict[int, float] = {}
        self._handed_over: dict[int, FieldProblem] = {}
        self._newton: Solver | None = None
        self._restarted = False

    def _configure(self, tao: PETSc.TAO) -> Mapping[str, object]:
        set_python_type(tao, self._run)
        tao.setSolution(self._solution)
        return {}

    @property
    def tao(self) -> PETSc.TAO:
        if not self._watched and self._passes:
            self._show(self._tao, 0.0)
        self._watched = True
        return self._tao

    @property
    def rtol(self) -> float:
        return super().rtol if self._watched else self._rtol

    def solve(self, problems: Mapping[int, FieldProblem]) -> dict[int, Progress]:
        self._problems, self._handed_over = problems, {}
        if self._watched:
            solve(self._tao, self._options, Progress(), self._tao.solve)
        else:
            with phase("FPSolve"):
                self._run(None)
        made = {k: Progress(self._passes, left) for k, left in self._left.items()}
        if any(self._left.values()) and self._tao.getConvergedReason() != Reason.CONVERGED_USER:
            unfinished = [field for field, left in self._left.items() if left]
            for field, newtons in self._hand_over(unfinished).items():
                made[field] = replace(newtons.with_work_of(made[field]), handed_over=True)
        return made

    def _run(self, tao: PETSc.TAO | None) -> None:
        """Take the passes, under the eyes of a TAO if there is one."""
        bands, boxes, sweeps, tops = [], [], [], []
        for field, problem in self._problems.items():
            bands.append(self._moves.bands[field])
            boxes.append(problem.box)
            sweeps.append(max(self._sweeps, _SWEEPS_IF_LOCAL * problem.is_local))
            tops.append(AMPLE * problem.violation)
        first = self._moves.first_pass(bands, boxes, self._floors(), sweeps, tops)
        drain = Drain(self._moves, bands, first)
        for passes in range(1, _MAX_PASSES + 1):
            violations = drain.violations()
            self._passes, self._left = passes, self._shares_left(violations)
            done = passes == _MAX_PASSES or not any(self._left.values())
            if self._show(tao, max(violations)) if tao else done:
                return
            self._next_pass(drain, passes)

    def _next_pass(self, drain: Drain, passes: int) -> None:
        drain.nearby()

    def _floors(self) -> list[Floats]:
        """For each field and component, the violation that is too small to be worth a path."""
        graph, problems = self._graph, self._problems.values()
        if not graph.components.several:
            for field, problem in self._problems.items():
                self._one_floor[field][0] = NEGLIGIBLE * problem.violation
            return [self._one_floor[field] for field in self._problems]
        # The overlap may name a component on a rank that has none.
        largest = [np.zeros(graph.components.count + 1) for _ in problems]
        for problem, by_component in zip(problems, largest, strict=True):
            graph.lib.largest_by_component(graph.struct, problem.box.struct, pointer(by_component))
        graph.components.reduce_each(largest, MPI.MAX)
        return [NEGLIGIBLE * by_component for by_component in largest]

    def _shares_left(self, violations: list[float]) -> dict[int, float]:
        problems = enumerate(self._problems.items())
        return {field: violations[k] / problem.violation for k, (field, problem) in problems}

    def _show(self, tao: PETSc.TAO, violation: float) -> bool:
        """Show the iterate to the monitors, and return whether it is the last."""
        left = max(self._left.values())
        self._solution.stateIncrease()
        show_iterate(tao, self._passes, violation, left)
        if not tao.getConvergedReason():
            if not left:
                tao.setConvergedReason(Reason.CONVERGED_GATOL)
            elif self._passes >= min(_MAX_PASSES, tao.getMaximumIterations()):
                tao.setConvergedReason(Reason.CONVERGED_STEPTOL)
        return bool(tao.getConvergedReason())

    def _hand_over(self, fields: list[int]) -> dict[int, Progress]:
        """Let Newton finish these fields, or failing that start them again."""
        if self._newton is not None and self._restarted:
            self._newton.destroy()
            self._newton, self._restarted = None, False
        self._newton = self._newton or self._create_newton(min(self._rtol, _HAND_OVER_RTOL))
        try:
            return self._finish(self._newton, fields)
        except ConvergenceError:
            self._newton.destroy()
        self._newton, self._restarted = self._create_newton(self._rtol), True
        for field in fields:
            self._moves.bands[field].clear()
        self._handed_over = {field: self._problems[field] for field in fields}
        return self._newton.solve(self._handed_over)

    def _finish(self, newton: Solver, fields: list[int]) -> dict[int, Progress]:
        """Let Newton go on from where the drain stands, so that what is done stays local."""
        graph, problems = self._graph, [self._problems[field] for field in fields]
        boxes = [
            problem.box.with_target(problem.box.target + ratio(self._received(field), graph.mass))
            for field, problem in zip(fields, problems, strict=True)
        ]
        violations = largest_violations(graph, boxes)
        for field, problem, box, violation in zip(fields, problems, boxes, violations, strict=True):
            self._handed_over[field] = problem._replace(box=box, violation=violation)
        self._handed_over = self._worth_solving(self._handed_over)
        return newton.solve(self._handed_over) if self._handed_over else {}

    def _create_newton(self, rtol: float) -> Solver:
        newtons = [DualNewton(self._graph, self._options) for _ in self._moves.bands]
        solver = FieldByField(newtons, rtol)
        for tao in solver.taos:
            # A small tao_max_it is meant for the passes.
            tao.setMaximumIterations(max(tao.getMaximumIterations(), MAX_ITERATIONS))
        return solver

    def _worth_solving(self, problems: dict[int, FieldProblem]) -> dict[int, FieldProblem]:
        return {field: problem for field, problem in problems.items() if problem.violation}

    def _received(self, field: int) -> Floats:
        return self._moves.bands[field].received[: self._graph.size]

    def values(self, field: int) -> tuple[Indices, Floats]:
        if self._newton is None or field not in self._handed_over:
            return self._moves.bands[field].values()
        values = self._handed_over[field].box.target.copy()
        nodes, newtons = self._newton.values(field)
        values[nodes] = newtons
        nodes = np.flatnonzero(values != self._problems[field].box.target).astype(np.int32)
        return nodes, values[nodes]

    def potential(self, field: int) -> Floats:
        """The potential whose fluxes make the same change. The drain's own fluxes have none."""
        neumann = NeumannSolver(self._graph, self._options)
        potential = neumann.solve_scaled(self._received(field), ACCURATE)
        neumann.destroy()
        if self._newton is not None and field in self._handed_over:
            potential += self._newton.potential(field)
        return potential

    def flux(self, field: int) -> float:
        flux = self._moves.bands[field].struct.flux
        if self._newton is not None and field in self._handed_over:
            flux += self._newton.flux(field)
        return flux

    def reweigh(self, relinked: bool) -> None:
        self._moves.overlap.reweigh()
        if self._newton is not None:
            self._newton.reweigh(relinked)

    def destroy(self) -> None:
        for item in (self._tao, self._solution, self._moves.overlap, self._newton):
            if item is not None:
                item.destroy()
