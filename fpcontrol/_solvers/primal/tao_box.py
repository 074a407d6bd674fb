"""PETSc's own TRON and BQNLS on the primal problem.

They know boxes only. So each TAO solve, a round, gets a model in which one node of each component
with much slack takes up the sum, at the price of a quadratic term. While that node stays free,
the multiplier of the sum is zero and the model's optimum is the problem's. A round works with
loose solves and gains a few digits; the next starts from an accurate gradient.

Within a round nodes only reach their bounds. A step along the projected gradient, between rounds,
releases them.
"""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Flags, Floats
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options
from fpcontrol._petsc.owner import Context, weakly
from fpcontrol._solvers.base import (
    Reason,
)
from fpcontrol._solvers.linear.neumann import ACCURATE
from fpcontrol._solvers.primal.base import GUIDED_STEPS, ObjectiveFactory, PrimalSolver

# These numbers decide only the speed.
# The reduction of the residual at which a round ends. Its loose solves can reach no more.
_GAIN_PER_ROUND = 1e-2
# The most iterations of a round.
_ROUND_LENGTH = {"tron": 10, "bqnls": 30}
# The tolerance of S̃ for the model's value and gradient.
_MODEL_RTOL = 1e-2
# The tolerance of S̃ for products with the Hessian.
_HESSIAN_RTOL = 1e-1


class TaoBox(PrimalSolver):
    """Runs a bound-constrained TAO in rounds. Monitors see each iterate's projection."""

    def __init__(
        self,
        graph: FluxGraph,
        options: Options,
        rtol: float,
        objective: ObjectiveFactory,
        kind: str,
    ) -> None:
        self._kind = kind
        # A preconditioner that the user has chosen needs the entries of a matrix.
        self._has_sparse_preconditioner = kind == "tron" and options.any_under("pc_")
        self._sides = np.zeros(graph.size, np.int8)
        super().__init__(graph, options, rtol, objective)
        self._bounds = [graph.owner.keep(self._vector.duplicate()) for _ in range(2)]
        # The state of a round.
        self._stopped = False
        self._first_residual = 0.0
        self._value = 0.0
        self._unprojected = self._point = self._gradient = self.x
        self._pins = np.empty(0, np.intp)
        self._penalty = np.empty(0)
        self._moving = np.zeros(graph.size, bool)

    def _configure(self, tao: PETSc.TAO) -> Mapping[str, object]:
        keep = self.graph.owner.keep
        sizes = self._vector.getSizes()

        def shell(**methods: Callable[..., object]) -> PETSc.Mat:
            matrix = PETSc.Mat().createPython((sizes, sizes), Context(**methods), comm=tao.comm)
            return keep(matrix.setUp())

        self._operator = shell(mult=self._mult)
        if self._has_sparse_preconditioner:
            self._preconditioner = keep(self.objective.inverse_hessian())
        else:
            self._preconditioner = shell(mult=self._precondition)
        tao.setType(self._kind)
        tao.setSolution(self._vector)
        tao.setObjectiveGradient(weakly(self._evaluate), None)
        tao.setHessian(lambda *_: None, self._operator, self._preconditioner)
        tao.setMonitor(weakly(self._show_projection))
        tao.setConvergenceTest(weakly(self._end_of_iteration))
        tao.setMaximumIterations(20_000 if self._kind == "bqnls" else 2_000)
        if self._kind == "bqnls":
            # The default estimate keeps its shrinking tolerance from one solve to the next.
            return {"tao_bnk_as_type": "none"}
        return {"pc_type": "mat", "ksp_rtol": 0.3, "ksp_max_it": 50, "tao_tron_maxgpits": 0}

    def _minimize(self, tao: PETSc.TAO) -> None:
        progress = self.progress
        rtol = tao.getTolerances()[0]
        guess = self.guessed_start()
        self.x = self._warm_start() if guess is None else guess
        self._stopped = False
        self._unprojected = self.x
        last = None
        for round_ in itertools.count():
            gradient = self._accurate_gradient(rtol)
            if last is not None and not self._stopped and self._retreat(*last, gradient):
                gradient = self._accurate_gradient(rtol)
            moved = self.project(self.x - gradient * self.objective.inverse_mass)
            self.progress.criticality = self.distance(moved)
            if self._stopped:
                return
            if self.progress.criticality <= rtol:
                self._sides = (self.x <= self.lower).astype(np.int8) - (self.x >= self.upper)
                return tao.setConvergedReason(Reason.CONVERGED_GATOL)
            if progress.iterations >= tao.getMaximumIterations():
                return tao.setConvergedReason(Reason.DIVERGED_MAXITS)
            if guess is None or round_ >= GUIDED_STEPS:
                gradient = self._descend(gradient, moved)
            elif last is None:
                # The guess's own face is solved first, since its gradient says little before that.
                moved = self.x
            else:
                moved = self._guided_step(gradient)
                gradient = self._descend(gradient, moved)
            last = self.x, gradient
            self._set_model(tao, gradient, moved)
            try:
                tao.solve()
            except BaseException:
                # An error in a monitor leaves the solution vector locked for good.
                self._vector = PETSc.Vec().createWithArray(self.shown, comm=self.graph.comm)
                tao.setSolution(self.graph.owner.keep(self._vector))
                raise
            progress.iterations += max(tao.getIterationNumber(), 1)

    def _accurate_gradient(self, rtol: float) -> Floats:
        """Return a gradient that is accurate enough for the stopping test."""
        self.progress.gradient_evaluations += 1
        return self.objective.gradient(self.x, ACCURATE, 0.01 * rtol)

    def _warm_start(self) -> Floats:
        """Return the target's projection, with the last call's active nodes on their bounds."""
        bound = np.where(self._sides > 0, self.lower, self.upper)
        held = (self._sides != 0) & (np.abs(bound) <= 1)
        return self.project_on_face(np.where(held, bound, 0.0), ~held)

    def _retreat(self, start: Floats, start_gradient: Floats, gradient: Floats) -> bool:
        """Shorten the last round's step if it went uphill, as it can when a pin meets a bound."""
        step = self.x - start
        exchange = self.graph.exchange
        slope = exchange.global_dot(step, self._level(start_gradient))
        curvature = exchange.global_dot(step, self._level(gradient - start_gradient))
        if curvature <= 0 or slope + curvature / 2 <= 0:
            return False
        length = max(-slope / curvature, 0.0)
        self.x = np.clip(start + length * step, self.lower, self.upper)
        return True

    def _guided_step(self, gradient: Floats) -> Floats:
        """Return the projected gradient's point if only the nodes that are worth it move."""
        face = self.worth_moving(gradient)
        gradient = self.levelled_gradient(gradient, face)
        return self.project_on_face(self.x - face * gradient * self.objective.inverse_mass, face)

    def _descend(self, gradient: Floats, moved: Floats) -> Floats:
        """Step along the projected gradient, so that even a failed round makes progress."""
        step = moved - self.x
        exchange = self.graph.exchange
        change = self.hessian(step, _MODEL_RTOL)
        # By the projection theorem the slope is at most −‖step‖², and this has no round-off.
        slope = max(
            -exchange.global_dot(step, gradient), exchange.global_dot(step, self.graph.mass * step)
        )
        length = slope / max(exchange.global_dot(step, change), slope)
        self.x = moved if length == 1 else np.clip(self.x + length * step, self.lower, self.upper)
        return gradient + length * change

    def _set_model(self, tao: PETSc.TAO, gradient: Floats, moved: Floats) -> None:
        """Centre the model on ``x``, and pin the nodes with the most slack."""
        graph = self.graph
        x = self.x
        slack = np.minimum(np.minimum(x - self.lower, self.upper - x), 1.0)
        # Avoid the nodes that the gradient or the last round took to a bound.
        for point in (moved, self._unprojected):
            slack *= np.where(self.free(point), 1.0, 1e-3)
        slack += 1e-12 * np.minimum(self.upper - self.lower, 1.0)
        self._pins = pins = graph.components.argmin(-graph.mass * slack, np.arange(graph.size))
        self._penalty = graph.components.sum(
            self.objective.inverse_mass[pins], graph.components.label[pins]
        )
        if self._has_sparse_preconditioner:
            self._renew_sparse_preconditioner()

        self._point = x.copy()
        self._value = 0.0
        self._gradient = self._level(gradient)
        self._moving = self._movable(x)
        if self._kind == "bqnls":
            self._seed_quasi_newton(tao)
        for vector, bound in zip(self._bounds, (self.lower, self.upper), strict=True):
            vector.array_w[:] = np.where(self._moving, np.clip(bound, -1e100, 1e100), x)
        tao.setVariableBounds(tuple(self._bounds))
        self.show(x)

    def _movable(self, x: Floats) -> Flags:
        """Return the nodes that the TAO may move from this point: the free ones, and the pins.

        It would release each node whose gradient has the wrong sign for a moment, and take them
        back one layer at a time. So nodes leave their bounds only between rounds.
        """
        movable = self.free(x)
        movable[self._pins] = True
        return movable

    def _renew_sparse_preconditioner(self) -> None:
        renewed = self.objective.inverse_hessian()
        diagonal = renewed.getDiagonal()
        diagonal.array_w[self._pins] += self.objective.inverse_mass[self._pins]
        renewed.setDiagonal(diagonal)
        renewed.copy(self._preconditioner)
        diagonal.destroy()
        renewed.destroy()

    def _precondition(self, matrix: PETSc.Mat, gradient: PETSc.Vec, step: PETSc.Vec) -> None:
        """Apply the inverse of the model's Hessian, whose penalty adds ``1 / m`` at each pin."""
        values = gradient.array_r
        self.face_inverse.select(self._moving)
        result = self.face_inverse.apply(values)
        result[self._pins] += self.objective.inverse_mass[self._pins] * values[self._pins]
        step.array_w[:] = result

    def _seed_quasi_newton(self, tao: PETSc.TAO) -> None:
        tao.setUp()
        ksp = PETSc.KSP().create(self.graph.comm)
        ksp.setType("preonly")
        ksp.getPC().setType("mat")
        ksp.setOperators(self._operator, self._preconditioner)
        tao.getLMVMMat().setLMVMJ0KSP(ksp)
        ksp.destroy()

    def _level(self, gradient: Floats) -> Floats:
        """Return the gradient whose potential vanishes at the pins."""
        components = self.graph.components
        pins = self._pins
        level = components.sum(
            gradient[pins] * self.objective.inverse_mass[pins], components.label[pins]
        )
        return gradient - self.graph.mass * level[components.label]

    def _curvature(self, direction: Floats, rtol: float) -> Floats:
        """Return the model's Hessian times a direction of any mass."""
        graph = self.graph
        pins = self._pins
        label = self.graph.components.label
        total = graph.components.sum(graph.mass * direction)
        balanced = direction.copy()
        balanced[pins] -= total[label[pins]] * self.objective.inverse_mass[pins]
        return (
            self._level(self.hessian(balanced, rtol)) + graph.mass * (self._penalty * total)[label]
        )

    def _mult(self, matrix: PETSc.Mat, direction: PETSc.Vec, product: PETSc.Vec) -> None:
        curvature = self._curvature(direction.array_r * self._moving, _HESSIAN_RTOL)
        product.array_w[:] = curvature * self._moving

    def _evaluate(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """Update from the last point, so that a solve's error shrinks with the step."""
        step = x.array_r - self._point
        if self.graph.exchange.on_any_rank(step.any()):
            self.progress.function_evaluations += 1
            self.progress.gradient_evaluations += 1
            change = self._curvature(step, _MODEL_RTOL)
            self._value += self.graph.exchange.global_dot(step, self._gradient + change / 2)
            self._gradient = self._gradient + change
            self._point = x.array_r.copy()
            self._moving = self._movable(self._point)
        gradient.array_w[:] = np.where(self._moving, self._gradient, 0.0)
        return self._value

    def _show_projection(self, tao: PETSc.TAO) -> None:
        """Show the iterate's feasible projection. This runs before all other monitors."""
        self._unprojected = x = self.shown.copy()
        self.x = self.project_on_face(x, self.free(x))
        self.show(self.x)

    def _end_of_iteration(self, tao: PETSc.TAO) -> None:
        """Give the TAO its own iterate back after the monitors, and decide if the round is over."""
        self.show(self._unprojected)
        self._moving = self._movable(self._unprojected)
        iteration, _, residual, *_, reason = tao.getSolutionStatus()
        if iteration == 0:
            self._first_residual = residual
        if reason in (Reason.CONVERGED_USER, Reason.DIVERGED_USER):
            self._stopped = True
        elif residual <= _GAIN_PER_ROUND * self._first_residual:
            tao.setConvergedReason(Reason.CONVERGED_GTTOL)
        elif iteration >= min(
            _ROUND_LENGTH[self._kind],
            tao.getMaximumIterations() - self.progress.iterations,
        ):
            tao.setConvergedReason(Reason.DIVERGED_MAXITS)
        elif reason == Reason.CONVERGED_GATOL:
            # TAO's own test is absolute.
            tao.setConvergedReason(Reason.CONTINUE_ITERATING)
