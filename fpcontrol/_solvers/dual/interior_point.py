"""A primal-dual interior-point method: the safeguard of the dual Newton method.

It needs no guess of the active set and few steps at any size, but each step is a solve on the
whole mesh. With slacks ``s`` and multipliers ``z`` for the two bounds it follows

    L p = δ,    p = z₀ − z₁,    s₀ = δ − a,    s₁ = b − δ,    s z → 0.
"""

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._solvers.base import SolverProblem
from fpcontrol._solvers.linear.block_solver import BlockSolver

# The sign of a change in the slack of the lower bound, and in that of the upper one.
_SIGN = np.array([[1.0], [-1.0]])

# These numbers decide only the speed.

# The widest range of a node that counts as fixed, relative to the violation.
_NARROW = 1e-9
# The distance of a bound that counts as absent, relative to the violation.
_ABSENT = 1e9
# The share of the way to the boundary that a step may go.
_TO_BOUNDARY = 0.995
# The tolerance of the predictor, which only sets the corrector's goal.
_PREDICTOR_RTOL = 1e-3
# The tolerance of the corrector, which gives the step.
_CORRECTOR_RTOL = 1e-5
# The first multipliers, over the square of the mesh's width in layers.
_START = 0.01


class InteriorPoint:
    """Mehrotra's predictor–corrector method (1992), in units of the largest violation.

    Slacks are per unit mass. ``gap`` is the mean of ``s z`` relative to its start.
    """

    def __init__(self, graph: FluxGraph, problem: SolverProblem, linear: BlockSolver) -> None:
        self._graph = graph
        self._linear = linear
        self._scale = problem.violation
        self._nodes = nodes = np.flatnonzero(problem.to_solve[graph.components.label]).astype(
            np.int32
        )
        box = problem.box
        self._mass = graph.mass[nodes]
        bounds = (np.array([box.lower[nodes], box.upper[nodes]]) - box.target[nodes]) / self._scale
        width = bounds[1] - bounds[0]
        widest = graph.exchange.max_norm(np.minimum(width, 1.0))
        self._fixed = width <= _NARROW * widest
        self._bounded = (np.abs(bounds) < _ABSENT) & ~self._fixed
        margin = np.minimum(width / 2, 1.0)
        self._change = np.clip(0.0, bounds[0] + margin, bounds[1] - margin)
        self._slack = np.where(self._bounded, _SIGN * (self._change - bounds), 1.0)
        # A potential grows as the square of the distance, in layers, over which mass moves.
        start = _START * graph.global_size ** (2 / graph.dimension) if graph.dimension else 1.0
        # Light nodes would start far from the central path, ``m s z = const``, and jam the steps.
        centred = max(start, 1.0) / np.clip(self._mass, 1e-100, 1.0)
        self._multiplier = np.where(self._bounded, centred / np.maximum(self._slack, 1.0), 0.0)
        self._start = np.where(self._bounded, self._slack * self._multiplier, 1.0)
        self._pairs = max(graph.exchange.global_sum(self._bounded.sum())[0], 1.0)
        self._potential = np.zeros(len(nodes))
        self._compliance, self._imbalance = np.zeros((2, len(nodes)))
        self.gap = 1.0

    def step(self, ksp: PETSc.KSP) -> None:
        """Take one step. Collective."""
        slack = self._slack
        multiplier = self._multiplier
        stiffness = (multiplier / slack).sum(axis=0)
        self._compliance = np.where(self._fixed, 0.0, 1 / np.maximum(stiffness, 1 / _ABSENT))
        shift = self._mass * self._compliance
        self._linear.select(ksp, self._nodes, shift)
        flow = self._linear.multiply(self._potential) - shift * self._potential
        self._imbalance = self._mass * self._change - flow

        _, slack_step, multiplier_step, length = self._direction(ksp, 0.0, _PREDICTOR_RTOL)
        reached = self._gap(slack + length * slack_step, multiplier + length * multiplier_step)
        # Mehrotra's centring parameter, and his second-order correction.
        goal = (reached / self.gap) ** 3 * self.gap * self._start
        goal = np.where(self._bounded, goal - length * slack_step * multiplier_step, 0.0)
        (potential_step, change_step), slack_step, multiplier_step, length = self._direction(
            ksp, goal, _CORRECTOR_RTOL
        )
        self._potential += length * potential_step
        self._change += length * change_step
        slack += length * slack_step
        multiplier += length * multiplier_step
        self.gap = self._gap(slack, multiplier)

    def potential(self) -> Floats:
        """Return the potential at the owned nodes, zero where a node looks free."""
        potential = np.zeros(self._graph.size)
        held = self._fixed | (self._multiplier > self._slack).any(axis=0)
        potential[self._nodes] = np.where(held, self._scale * self._potential, 0.0)
        return potential

    def _gap(self, slack: Floats, multiplier: Floats) -> float:
        total = self._graph.exchange.global_sum((slack * multiplier / self._start).sum())[0]
        return max(total / self._pairs, 1e-100)

    def _direction(
        self, ksp: PETSc.KSP, goal: Floats | float, rtol: float
    ) -> tuple[tuple[Floats, Floats], Floats, Floats, float]:
        """Return the Newton direction towards ``s z = goal``, and the longest safe step."""
        slack = self._slack
        multiplier = self._multiplier
        pull = (_SIGN * goal / slack).sum(axis=0) - self._potential
        # Solving for p + Δp − pull where a node is free keeps the right-hand side moderate.
        guess = np.where(self._compliance > 1, pull, 0.0)
        rhs = self._imbalance + self._mass * self._compliance * pull - self._linear.multiply(guess)
        potential_step = guess + self._linear.solve(ksp, rhs, rtol, 0.0)[0]
        change_step = self._compliance * (pull - potential_step)
        slack_step = np.where(self._bounded, _SIGN * change_step, 0.0)
        multiplier_step = (goal - multiplier * slack_step) / slack - multiplier
        shrinkage = np.maximum(
            -slack_step / slack, -multiplier_step / np.where(self._bounded, multiplier, 1.0)
        )
        worst = self._graph.exchange.global_max(shrinkage.max(initial=0.0))[0]
        length = _TO_BOUNDARY / max(worst, _TO_BOUNDARY)
        return (potential_step, change_step), slack_step, multiplier_step, length
