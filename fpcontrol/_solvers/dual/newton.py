"""Semismooth Newton on the dual problem, as a TAO type.

The optimal potential minimizes the energy ``½ pᵀLp − Σ min(a_i p_i, b_i p_i)``. A step holds
each active node at one of its bounds and solves with the Laplacian of those nodes. Steps are
shortened until the energy falls; if they stall all the same, an interior-point phase takes over.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices, Sides
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options, phase
from fpcontrol._solvers.base import (
    NO_PROBLEM,
    Progress,
    Solution,
    Solver,
    SolverProblem,
)
from fpcontrol._solvers.dual.interior_point import InteriorPoint
from fpcontrol._solvers.dual.state import DualState, Estimate
from fpcontrol._solvers.linear.block_solver import BlockSolver

# These numbers decide only the speed, since the stopping test bounds the error whatever they are.
# `benchmarks/peers.py` shows what a change does to the steps and the linear iterations.

# The Gauss-Seidel sweeps after a step: enough to place the nodes beside the active set.
_SWEEPS = 4
# The tolerance of a linear solve while sides still change.
_LOOSE_SOLVE = 1e-2
# The tolerance of a solve that serves as a preconditioner: about one cycle of multigrid.
_ROUGH_SOLVE = 0.3
# The relative error below which the next step will probably have the right sides.
_NEARLY_STEADY = 0.1
# The share of recent first steps with the right sides, above which a first solve is accurate.
_WORTH_ACCURACY = 0.3
# The weight of the last call in the share of first steps with the right sides.
_MEMORY = 0.25
# The fraction of the tolerance that the linear solve may use.
_SOLVE_FRACTION = 0.8
# The error at which the sides count as steady, relative to the linear solve's tolerance.
_SIDES_FRACTION = 0.25
# The trial lengths of a step. The short ones serve a nearly full mesh, whose few free nodes make
# the step far too long. The last returns to the old iterate, where sweeps alone lower the energy.
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.125, 2**-5, 2**-7, 2**-9, 2**-12, 2**-15, 2**-18, 0.0)
# The steps after which Newton's method has stalled.
_MAX_NEWTON_STEPS = 20
# The least gain of three steps, without which Newton's method has stalled if it is still far.
_GAIN_IN_THREE = 4.0
# The estimated error that is far, relative to the correction.
_STILL_FAR = 10.0
# The duality gap at which the interior-point method first hands back.
_FIRST_GAP = 1e-7
# The factor by which the gap shrinks from one hand-back to the next.
_GAP_FACTOR = 1e-3
# The duality gap that is only round-off.
_LEAST_GAP = 1e-17
# The steps within which the interior-point method must halve the gap, or has stalled.
_INTERIOR_PATIENCE = 8
#: The default of ``tao_max_it``.
MAX_ITERATIONS = 200


class Optimum(NamedTuple):
    """The potential, and the active nodes with their sides. Each component has a free node."""

    potential: Floats
    nodes: Indices
    sides: Sides
    progress: Progress


class DualNewton(Solver):
    """The primal–dual active set method of Hintermüller, Ito and Kunisch (2002), for one field.

    The TAO's solution is the potential, and its residual is the estimated distance to the optimum.
    """

    def __init__(self, graph: FluxGraph, options: Options, rtol: float) -> None:
        self._state = DualState(graph)
        self._linear = BlockSolver(graph, options)
        super().__init__(graph, options, rtol, self._state.owned_potential)
        self._problem = NO_PROBLEM
        self._estimate = Estimate(error=np.inf, correction=1.0, lightest=1.0)
        # How often, lately, the first step had the right sides and deserved an accurate solve.
        self._hit_rate = 0.0
        graph.on_update(self._follow_graph)

    def _configure(self, tao: PETSc.TAO) -> Mapping[str, object]:
        self._set_python_type(tao, self._run)
        tao.setMaximumIterations(MAX_ITERATIONS)
        tao.getKSP().getPC().setType(PETSc.PC.Type.PYTHON)
        if "ksp_type" in self.options:
            return {}
        return {"ksp_type": "cg", "ksp_norm_type": "natural"}

    def solve(self, problems: Mapping[int, SolverProblem]) -> dict[int, Solution]:
        ((field, self._problem),) = problems.items()
        state = self._state
        progress = self._run_in_tao(self._solve_and_count)
        nodes, values = state.values()
        solution = Solution(
            nodes=nodes,
            values=values,
            flux=state.flux(),
            potential=state.owned_potential.copy,
            progress=progress,
            sides=np.sign(state.owned_potential).astype(np.int8),
        )
        return {field: solution}

    def optimize(self, problem: SolverProblem) -> Optimum:
        """Solve, for a caller that goes on with the dual unknowns."""
        self._problem = problem
        state = self._state
        progress = self._run_in_tao(self._solve_and_count)
        nodes = state.active()[0]
        return Optimum(
            potential=state.owned_potential.copy(),
            nodes=nodes,
            sides=state.side[nodes],
            progress=progress,
        )

    def iterate(self, field: int) -> tuple[Indices, Floats]:
        return self._state.values()

    def _solve_and_count(self) -> None:
        self._linear.attach(self._tao.getKSP())
        before = self._linear.iterations
        self._tao.solve(self._vector)
        self.progress.iterations = self._tao.getIterationNumber()
        self.progress.linear_iterations = self._linear.iterations - before

    def _run(self, tao: PETSc.TAO) -> None:
        """Alternate Newton's method and its safeguard until the TAO stops. PETSc calls this."""
        self._state.start(self._problem.box)
        self._smooth(predict=False)
        if not self._estimate.energy < 0:
            # The last call's potential is a worse start than none.
            self._state.replace(0.0)
            self._smooth(predict=False)
        self._record_estimate(self._estimate, first=True)
        safeguard = None
        gap = _FIRST_GAP
        may_stall = True
        while not self._newton_phase(tao, may_stall):
            safeguard = safeguard or InteriorPoint(self.graph, self._problem, self._linear)
            may_stall = self._interior_phase(tao, safeguard, gap) and gap > _LEAST_GAP
            gap = max(gap * _GAP_FACTOR, _LEAST_GAP)

    def _interior_phase(self, tao: PETSc.TAO, safeguard: InteriorPoint, goal: float) -> bool:
        """Take interior-point steps until the gap is at the goal (True) or they stall (False)."""
        gaps: list[float] = []
        while safeguard.gap > goal and not tao.getConvergedReason():
            gaps.append(safeguard.gap)
            if len(gaps) > _INTERIOR_PATIENCE and gaps[-1] > gaps[-1 - _INTERIOR_PATIENCE] / 2:
                return False
            with phase("FPInteriorPoint"):
                safeguard.step(tao.getKSP())
            self._state.replace(safeguard.potential())
            self._smooth(predict=False)
            self._record_estimate(self._estimate)
        return True

    def _newton_phase(self, tao: PETSc.TAO, may_stall: bool) -> bool:
        """Take Newton steps until the TAO stops (True) or, if they may, until they stall."""
        state = self._state
        scale = self._problem.violation
        ksp = tao.getKSP()
        forcing = 0.0 if self._hit_rate > _WORTH_ACCURACY else _LOOSE_SOLVE
        errors: list[float] = []
        is_steady = False
        while not tao.getConvergedReason():
            far_and_slow = len(errors) > 3 and errors[-1] > max(
                errors[-4] / _GAIN_IN_THREE, _STILL_FAR
            )
            if may_stall and (far_and_slow or len(errors) == _MAX_NEWTON_STEPS):
                return False
            nodes, residual = state.active()
            residual /= scale
            # An error e in the energy norm moves a value by at most e / sqrt(m).
            per_energy = scale / np.sqrt(self._estimate.lightest)
            goal = _SOLVE_FRACTION * tao.getTolerances()[0] * self._estimate.correction
            with phase("FPBlockSolve"):
                self._linear.select(ksp, nodes)
                # Steady sides need only refinement, whose error the KSP can measure.
                step, error = self._linear.solve(
                    ksp, residual, forcing, goal / per_energy, direct=not is_steady
                )
            start = state.potential.take(nodes)
            step = step * scale
            state.potential[nodes] = start + step
            state.update_ghosts()
            of_sides, unsolved = state.measure()
            self._record_estimate(
                replace(of_sides, error=of_sides.error + min(error * per_energy, unsolved))
            )
            is_steady = of_sides.error < _SIDES_FRACTION * goal
            if not errors:
                self._hit_rate += _MEMORY * (float(is_steady) - self._hit_rate)
            errors.append(of_sides.error / of_sides.correction)
            forcing = 0.0 if is_steady or errors[-1] < _NEARLY_STEADY else _LOOSE_SOLVE
            if tao.getConvergedReason():
                break
            if is_steady:
                self._estimate = replace(self._estimate, correction=of_sides.correction)
            else:
                self._descend(nodes, start, step, predict=errors[-1] > 1)
            # The next solve is the peak of memory.
            del start, step
        return True

    def _descend(self, nodes: Indices, start: Floats, step: Floats, predict: bool) -> None:
        """Smooth the new iterate, and shorten the step if it raised the energy."""
        state = self._state
        before = self._estimate
        for length in _STEP_LENGTHS:
            if length == 1:
                state.prune()
            else:
                potential = np.zeros(self.graph.size)
                potential[nodes] = start + length * step
                state.replace(potential)
            self._smooth(predict and length > 0)
            if self._estimate.energy <= before.energy + before.round_off:
                return

    def _smooth(self, predict: bool) -> None:
        """Sweep, and choose the sides for the next step."""
        state = self._state
        with phase("FPGaussSeidel"):
            if predict:
                nodes, sides = state.predict_front()
            state.gauss_seidel(_SWEEPS)
            self._estimate = state.choose_sides()
            if predict:
                state.side[nodes] = np.where(state.side[nodes] == 0, sides, state.side[nodes])
        self.progress.function_evaluations += 1
        self.progress.gradient_evaluations += 1

    def _record_estimate(self, estimate: Estimate, first: bool = False) -> None:
        iteration = 0 if first else self._tao.getIterationNumber() + 1
        energy = self._estimate.energy * self.graph.unit
        self._record(iteration, energy, estimate.error / estimate.correction)

    def precondition(self, nodes: Indices, masses: Floats) -> Floats:
        """Return roughly the potential on these nodes that brings them these masses."""
        self._linear.attach(self._tao.getKSP())
        with self.options.applied():
            self._linear.select(ksp := self._tao.getKSP(), nodes)
            return self._linear.solve(ksp, masses, _ROUGH_SOLVE, 0.0, direct=True)[0]

    def start_from(self, potential: Floats) -> None:
        """Let the next solve start from this potential."""
        self._state.assign(potential)

    def _follow_graph(self, pattern_changed: bool) -> None:
        if pattern_changed:
            self._state.reset()
