"""Sweep and drain, as a TAO type.

A few projected Jacobi sweeps on the dual problem shape the correction as the optimum would. What
then remains beyond the bounds runs along shortest paths to the nearest nodes with room. Unlike the
optimum, that visits only a band around the violations, and leaves far plumes alone.

If the passes run out, Newton's method finishes from where the drain stands. If that fails too, it
solves the original problem, so the sweep succeeds wherever ``solver="newton"`` does.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices, Sides, ratio
from fpcontrol._graph.box import largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointer
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.algorithm import FieldByField
from fpcontrol._solvers.base import Problem, Progress, Solver
from fpcontrol._solvers.dual.newton import MAX_ITERATIONS, DualNewton
from fpcontrol._solvers.linear.neumann import ACCURATE, NeumannSolver
from fpcontrol._solvers.sweep.drain import Drain
from fpcontrol._solvers.sweep.moves import Moves
from fpcontrol._solvers.tao import Reason, create_tao, set_python_type, show_iterate, solve
from fpcontrol.errors import ConvergenceError, NotDifferentiableError

# A violation below this share of the largest is clipped, and its mass pooled. At 1e-7 a haze of
# 1e-9 reaches the far field.
NEGLIGIBLE = 1e-9
# The fewest Jacobi sweeps that keep such a haze below 1e-9: with global bounds, with local ones,
# and from degree 2 on. Accuracy gains nothing from more.
_SWEEPS, _SWEEPS_IF_LOCAL, _SWEEPS_IF_HIGH_ORDER = 3, 5, 8
# Newton's tolerance after a hand-over, at which the result no longer depends on the ranks.
_HAND_OVER_RTOL = 1e-9
_MAX_PASSES = 12


class Sweep(Solver):
    """The fields share each exchange and reduction.

    The TAO's solution is the mass that the first field's nodes have gained, in units of the mean
    mass. An iteration is a pass of the drain, and its residual the share of the violation left.
    """

    skips_tiny_violations = True
    _moves_type = Moves

    def __init__(
        self, graph: FluxGraph, fields: int, options: Options, rtol: float, high_order: bool
    ) -> None:
        self._graph, self._options, self._rtol = graph, options, rtol
        self._sweeps = _SWEEPS_IF_HIGH_ORDER if high_order else _SWEEPS
        self._moves = self._moves_type(graph, fields)
        received = self._moves.bands[0].received[: graph.size]
        self._solution = PETSc.Vec().createWithArray(received, comm=graph.comm)
        self._tao = create_tao(graph.comm, options, rtol, self._configure)
        self._problems: Mapping[int, Problem] = {}
        self._progress = Progress()
        # By field: the share of its violation that is left, and what Newton took over.
        self._left: dict[int, float] = {}
        self._handed_over: dict[int, Problem] = {}
        self._newton: Solver | None = None
        self._restarted = False

    def _configure(self, tao: PETSc.TAO) -> Mapping[str, Any]:
        set_python_type(tao, self._run)
        tao.setSolution(self._solution)
        return {}

    @property
    def tao(self) -> PETSc.TAO:
        return self._tao

    def solve(self, problems: Mapping[int, Problem]) -> dict[int, Progress]:
        self._problems, self._progress, self._handed_over = problems, Progress(), {}
        solve(self._tao, self._options, self._progress, self._tao.solve)
        counts = self._progress.counts
        made = {field: Progress(counts, left) for field, left in self._left.items()}
        unfinished = [field for field, left in self._left.items() if left]
        if unfinished and self._tao.getConvergedReason() != Reason.CONVERGED_USER:
            for field, newtons in self._hand_over(unfinished).items():
                made[field] = Progress(
                    made[field].counts + newtons.counts, newtons.criticality, True
                )
        return made

    def _run(self, tao: PETSc.TAO) -> None:
        """Called by PETSc."""
        moves, problems = self._moves, self._problems
        bands = [moves.bands[field] for field in problems]
        moves.start(bands, [problem.box for problem in problems.values()], self._floors())
        moves.relax(
            [max(self._sweeps, _SWEEPS_IF_LOCAL if p.local else 0) for p in problems.values()]
        )
        drain = Drain(moves, bands)
        drain.through_bands([problem.violation for problem in problems.values()])
        for passes in range(1, _MAX_PASSES + 1):
            if self._stops(tao, passes, drain.measure()):
                return
            self._next_pass(drain, passes)

    def _next_pass(self, drain: Drain, passes: int) -> None:
        drain.nearby()

    def _floors(self) -> list[Floats]:
        """For each field and component, the violation that is too small to be worth a path."""
        graph, problems = self._graph, self._problems.values()
        if not graph.components.several:
            return [np.array([NEGLIGIBLE * problem.violation]) for problem in problems]
        # The overlap may name a component on a rank that has none.
        largest = [np.zeros(graph.components.count + 1) for _ in problems]
        for problem, by_component in zip(problems, largest, strict=True):
            graph.lib.largest_by_component(graph.struct, problem.box.struct, pointer(by_component))
        graph.components.reduce_each(largest, MPI.MAX)
        return [NEGLIGIBLE * by_component for by_component in largest]

    def _stops(self, tao: PETSc.TAO, passes: int, violations: list[float]) -> bool:
        """Show an iterate to the monitors, and decide whether it is the last."""
        self._left = {
            field: violation / problem.violation
            for (field, problem), violation in zip(self._problems.items(), violations, strict=True)
        }
        self._progress.counts["iterations"] = passes
        self._progress.criticality = left = max(self._left.values())
        self._solution.stateIncrease()
        show_iterate(tao, passes, max(violations), left)
        if not tao.getConvergedReason():
            if not left:
                tao.setConvergedReason(Reason.CONVERGED_GATOL)
            elif passes == _MAX_PASSES or passes >= tao.getMaximumIterations():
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
            self._handed_over[field] = replace(problem, box=box, violation=violation)
        self._handed_over = self._worth_solving(self._handed_over)
        return newton.solve(self._handed_over) if self._handed_over else {}

    def _create_newton(self, rtol: float) -> Solver:
        newtons = [DualNewton(self._graph, self._options) for _ in self._moves.bands]
        solver = FieldByField(newtons, rtol)
        for tao in solver.taos:
            # A small tao_max_it is meant for the passes.
            tao.setMaximumIterations(max(tao.getMaximumIterations(), MAX_ITERATIONS))
        return solver

    def _worth_solving(self, problems: dict[int, Problem]) -> dict[int, Problem]:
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
        """The one whose fluxes make the same change. The drain's own fluxes have none."""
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

    def sides(self, field: int) -> Sides:
        raise NotDifferentiableError("The sweep has no derivative. Use solver='newton'.")

    def reweigh(self, relinked: bool) -> None:
        self._moves.overlap.reweigh()
        if self._newton is not None:
            self._newton.reweigh(relinked)

    def destroy(self) -> None:
        for item in (self._tao, self._solution, self._moves.overlap, self._newton):
            if item is not None:
                item.destroy()
