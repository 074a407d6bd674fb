"""The paper's solver: the projected trust-region Newton method of Lin and Moré, as a TAO type."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.exchange import dot
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.primal.base import GUIDED_STEPS, ObjectiveFactory, PrimalSolver

# These numbers decide only the speed.
# The fraction of the slope that a projected search must gain: Lin and Moré's μ₀.
_SUFFICIENT_DECREASE = 0.01
# The tolerance of CG on a face. Hessian products are inexact, so more accuracy gains nothing.
_CG_RTOL = 0.03
# The most steps of CG on one face.
_CG_STEPS = 30
# The most faces that one iteration visits.
_FACES = 5
# The most trials of one projected search.
_SEARCH_STEPS = 30
# The ratio of actual to predicted gain above which a step is accepted.
_ACCEPTED = 1e-4
# The ratio of actual to predicted gain below which the trust region shrinks.
_POOR = 0.05
# The ratio of actual to predicted gain above which the trust region grows.
_GOOD = 0.75
# The factor by which the trust region shrinks or grows.
_RADIUS_FACTOR = 4.0
# The accuracy that is asked of a gradient, relative to the iterate's error.
_ASKED_MARGIN = 1e-2
# The accuracy with which a gradient is accepted, relative to the iterate's error.
_NEEDED_MARGIN = 0.1
# The least error that a gradient of order one can have.
_FINEST = 1e-16


class LinMore(PrimalSolver):
    """Takes a Cauchy step, truncated CG on its face, and a projected search. It stays feasible.

    Options, after the prefix and ``tao_lin_more_``:
        ``fstop``, ``gstop``, ``hstop``: fixed relative tolerances of S̃ for the function, the
            gradient and the Hessian. By default the first two adapt to the iterate.
        ``scaled``: 0 for the unknowns ``g`` in place of ``M_L⁻¹ g``.
        ``preconditioned``: 0 for plain CG, as in the paper.
        ``paper_test``: 1 to stop by the paper's test alone, without the distance to the optimum.

    With any of the last three, it starts from the target's projection as the paper does.
    """

    def __init__(
        self, graph: FluxGraph, options: Options, rtol: float, objective: ObjectiveFactory
    ) -> None:
        def option(name: str, default: float) -> float:
            value = options.number("tao_lin_more_" + name)
            return default if value is None else value

        self._fstop = option("fstop", 0)
        self._gstop = option("gstop", 0)
        self._hstop = option("hstop", 0.1)
        self._scaled = option("scaled", 1)
        self._paper_test = option("paper_test", 0)
        self._preconditioned = option("preconditioned", 1)
        super().__init__(graph, options, rtol, objective)
        self._inverse_metric = self.objective.inverse_mass
        # A projection moves the nodes along this, which makes it the nearest point in the metric.
        self._projection_direction: Floats | float = 1.0
        self._cauchy_length = 1.0
        # Whether the solve has begun with a guess, and so releases only the nodes worth moving.
        self._is_guided = False

    def _configure(self, tao: PETSc.TAO) -> Mapping[str, object]:
        self._set_python_type(tao, self._run)
        tao.setMaximumIterations(2_000)
        return {}

    def _minimize(self, tao: PETSc.TAO) -> None:
        inverse_mass = self.objective.inverse_mass
        # The paper measures its unknowns in M_L. Unscaled, they are m x.
        self._inverse_metric = inverse_mass if self._scaled else inverse_mass**3
        self._projection_direction = 1.0 if self._scaled else inverse_mass**2
        tao.solve()
        self.progress.iterations = tao.getIterationNumber()

    def _run(self, tao: PETSc.TAO) -> None:
        """Take trust-region steps until the TAO stops. PETSc calls this."""
        progress = self.progress
        exchange = self.graph.exchange
        is_plain = self._paper_test or not (self._scaled and self._preconditioned)
        guess = None if is_plain else self.guessed_start()
        self._is_guided = guess is not None
        if guess is None:
            self.x = self.project(np.zeros(self.graph.size), self._projection_direction)
        else:
            self.x = guess
        gradient, criticality, distance = self._assess(1.0)
        progress.function_evaluations += 1
        first_criticality = criticality or 1.0
        value = exchange.global_dot(self.x, gradient) / 2
        radius = max(criticality, self._norm(self.x)) * 10
        self._cauchy_length = 1.0
        for iteration in range(tao.getMaximumIterations() + 1):
            # The paper's absolute floor of 1e-9, made relative.
            papers_measure = min(
                criticality / first_criticality, 1e3 * criticality / (self._norm(self.x) or 1.0)
            )
            self.show(self.x)
            objective = value * self.graph.unit * self.scale**2
            self._record(
                iteration,
                objective,
                papers_measure if self._paper_test else max(papers_measure, distance),
            )
            if tao.getConvergedReason():
                return
            self._is_guided &= iteration < GUIDED_STEPS
            # The guess's own face is solved first, since its gradient says little before that.
            trial, predicted = self._model_minimizer(
                gradient, radius, stays_on_face=self._is_guided and not iteration
            )
            step = trial - self.x
            progress.function_evaluations += 1
            curvature = self.objective.hessian(step, self._fstop or 1e-2)
            actual = exchange.global_dot(step, gradient + curvature / 2)
            ratio = actual / predicted if predicted < 0 else -1.0
            if ratio < _POOR:
                radius = (min(radius, self._norm(step)) or radius) / _RADIUS_FACTOR
            elif ratio > _GOOD:
                radius = max(radius, _RADIUS_FACTOR * self._norm(step))
            if ratio > _ACCEPTED:
                self.x = trial
                value = value + actual
            gradient, criticality, distance = self._assess(min(distance, 1.0))

    def _assess(self, expected: float) -> tuple[Floats, float, float]:
        """Return the gradient, the paper's criticality measure, and the distance to the optimum.

        The adaptive tolerance tightens until the gradient's error is small beside that distance.
        """
        self.progress.gradient_evaluations += 1
        while True:
            accuracy = 0.0 if self._gstop else max(_ASKED_MARGIN * expected, _FINEST)
            gradient = self.objective.gradient(self.x, self._gstop or 1e-14, accuracy)
            moved = self.project(self.x - gradient * self.objective.inverse_mass)
            expected = self.distance(moved)
            if accuracy <= max(_NEEDED_MARGIN * expected, _FINEST):
                break
        # Any constant may be added to the potential; this one keeps round-off out of the slopes.
        gradient = self.levelled_gradient(gradient, self.free(moved))
        if not self._scaled:
            moved = self.project(
                self.x - gradient * self._inverse_metric, self._projection_direction
            )
        return gradient, self._norm(moved - self.x), expected

    def _model_minimizer(
        self, gradient: Floats, radius: float, stays_on_face: bool
    ) -> tuple[Floats, float]:
        """Return a feasible point in the trust region, and the model's change there."""
        point = self.x
        model_gradient = gradient
        change = 0.0
        if not stays_on_face:
            descent = -gradient * self._inverse_metric
            face = None
            if self._is_guided:
                face = self.worth_moving(gradient)
                descent = -self.levelled_gradient(gradient, face) * self._inverse_metric * face
            point, model_gradient, change, length = self._search(
                point, gradient, descent, self._cauchy_length, radius, 0.25, face
            )
            self._cauchy_length = min(2 * length, 1e6) if length else 1.0
            self._is_guided &= length > 0
        for _ in range(_FACES):
            free = self.free(point)
            direction = self._truncated_cg(point - self.x, model_gradient, free, radius)
            point, model_gradient, gain, _ = self._search(
                point, model_gradient, direction, 1.0, np.inf, 0.5, free
            )
            change += gain
            if not self.graph.exchange.on_any_rank((self.free(point) != free).any()):
                break
        return point, change

    def _search(
        self,
        point: Floats,
        model_gradient: Floats,
        direction: Floats,
        length: float,
        radius: float,
        shrink: float,
        face: np.ndarray | None = None,
    ) -> tuple[Floats, Floats, float, float]:
        """Backtrack along the projected path.

        Returns the point, the model's gradient and its change there, and the step length.
        """
        for _ in range(_SEARCH_STEPS):
            trial = point + length * direction
            if face is None:
                trial = self.project(trial, self._projection_direction)
            else:
                trial = self.project_on_face(trial, face, self._projection_direction)
            step = trial - point
            linear = self.graph.exchange.global_dot(step, model_gradient)
            if linear < 0 and self._norm(step) <= radius:
                curvature = self.hessian(step, self._hstop)
                change = linear + self.graph.exchange.global_dot(step, curvature) / 2
                if change <= _SUFFICIENT_DECREASE * linear:
                    return trial, model_gradient + curvature, change, length
            length *= shrink
        return point, model_gradient, 0.0, 0.0

    def _truncated_cg(
        self, offset: Floats, model_gradient: Floats, free: np.ndarray, radius: float
    ) -> Floats:
        """Run Steihaug's truncated CG (1983) over the free nodes, in the null space of the sum."""
        exchange = self.graph.exchange
        mass = self.graph.mass
        normal = np.where(free, self._projection_direction, 0.0)
        free_mass = np.where(free, mass, 0.0)
        step, direction = np.zeros((2, len(model_gradient)))
        residual = np.where(free, -model_gradient, 0.0)
        first = previous = 0.0
        if self._preconditioned:
            self.face_inverse.select(free)
        for _ in range(_CG_STEPS):
            residual = residual - free_mass * self.graph.components.mean(
                residual * normal, mass * normal
            )
            if not self._preconditioned:
                scaled = residual * self._inverse_metric
            else:
                scaled = self.face_inverse.apply(residual)
                scaled -= normal * self.graph.components.mean(mass * scaled, mass * normal)
            residual_norm = exchange.global_dot(residual, scaled)
            first = first or residual_norm
            if residual_norm <= max(_CG_RTOL**2 * first, 0.0):
                break
            direction = scaled + (residual_norm / previous if previous else 0.0) * direction
            product = np.where(free, self.hessian(direction, self._hstop), 0.0)
            start = offset + step
            weighted = direction / self._inverse_metric
            curvature, descent, a, b, c = exchange.global_sum(
                dot(direction, product),
                dot(direction, residual),
                dot(direction, weighted),
                dot(start, weighted),
                dot(start, start / self._inverse_metric),
            )
            # The positive root of a t² + 2 b t + c = radius², where the step leaves the trust
            # region.
            to_boundary = (np.sqrt(max(b * b + a * (radius**2 - c), 0.0)) - b) / a
            if descent >= to_boundary * curvature:
                return step + max(to_boundary, 0.0) * direction
            step += descent / curvature * direction
            residual = residual - descent / curvature * product
            previous = residual_norm
        return step

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(self.graph.exchange.global_dot(values, values / self._inverse_metric)))
