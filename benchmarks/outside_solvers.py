"""ROL and OSQP on a flux graph. Each is stopped as soon as it is near the known optimum."""

import contextlib
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import osqp
import pyrol
from pyrol.vectors import NumPyVector
from scipy import sparse

from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.linear.neumann import NeumannSolver

#: The distance to the optimum that every solver must reach, relative to the largest correction.
GOAL = 1e-6
# The best of a search over rho, alpha and scaling. OSQP's own rho takes 15 times the iterations.
_OSQP_SETTINGS = {"rho": 2.5, "adaptive_rho": False, "verbose": False}


@dataclass
class Stage:
    """The bounds and the optimum of a problem, as changes of its target."""

    lower: np.ndarray
    upper: np.ndarray
    optimum: np.ndarray

    def error(self, change: np.ndarray) -> float:
        """The relative distance from the optimum."""
        return float(np.abs(change - self.optimum).max() / np.abs(self.optimum).max())


@dataclass
class Outcome:
    """What one solve took, and how near it came."""

    seconds: float = 0.0
    iterations: int = 0
    linear_iterations: int = 0
    error: float = np.inf


class Osqp:
    """The sparse form ``min ½ pᵀLp`` with ``a ≤ L p ≤ b``, started from the last solution."""

    _CHUNK = 5
    _LIMIT = 20_000

    def __init__(self, graph: FluxGraph, scale: float) -> None:
        self._mass = graph.mass
        self._scale = scale
        self._laplacian = sparse.csr_matrix(graph.laplacian().getValuesCSR()[::-1]).tocsc()
        self._solver: Any = None

    def solve(self, stage: Stage) -> Outcome:
        """Only the update and the iterations are timed."""
        bounds = {
            "l": self._mass * stage.lower / self._scale,
            "u": self._mass * stage.upper / self._scale,
        }
        if self._solver is None:
            self._solver = solver = osqp.OSQP()
            matrix = self._laplacian
            settings = _OSQP_SETTINGS | {"max_iter": self._CHUNK, "check_termination": 0}
            solver.setup(
                sparse.triu(matrix, format="csc"), 0 * self._mass, matrix, **bounds, **settings
            )
        solver = self._solver
        outcome = Outcome()
        start = time.perf_counter()
        solver.update(**bounds)
        while outcome.error > GOAL and outcome.iterations < self._LIMIT:
            potential = solver.solve(raise_error=False).x
            outcome.seconds += time.perf_counter() - start
            outcome.iterations += self._CHUNK
            outcome.error = stage.error(self._scale * (self._laplacian @ potential) / self._mass)
            start = time.perf_counter()
        return outcome


class _NearEnough(Exception):
    pass


class _FluxEnergy(pyrol.Objective):
    """The paper's objective, with its fastest tolerances: 1e-6, 1e-6 and 0.1."""

    def __init__(
        self, neumann: NeumannSolver, mass: np.ndarray, stage: Stage, scale: float
    ) -> None:
        super().__init__()
        self._neumann = neumann
        self._mass = mass
        self._stage = stage
        self._scale = scale
        self._point = np.empty(0)
        self._gradient = np.empty(0)
        self.outcome = Outcome()

    def _product(self, x: np.ndarray, rtol: float) -> np.ndarray:
        start = time.perf_counter()
        cycles = self._neumann.cycles
        potential = self._neumann.solve(self._mass * x, rtol)
        self.outcome.seconds += time.perf_counter() - start
        self.outcome.linear_iterations += self._neumann.cycles - cycles
        return self._mass * potential

    def _gradient_at(self, x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._point):
            self.outcome.iterations += 1
            self.outcome.error = min(self.outcome.error, self._stage.error(self._scale * x))
            if self.outcome.error <= GOAL:
                raise _NearEnough
            self._point = x.copy()
            self._gradient = self._product(x, 1e-6)
        return self._gradient

    def value(self, x: Any, tol: float) -> float:
        return float(x.array @ self._gradient_at(x.array) / 2)

    def gradient(self, result: Any, x: Any, tol: float) -> None:
        result.array[:] = self._gradient_at(x.array)

    def hessVec(self, result: Any, direction: Any, x: Any, tol: float) -> None:
        result.array[:] = self._product(direction.array, 0.1)


class _Mass(pyrol.Constraint):
    def __init__(self, mass: np.ndarray) -> None:
        super().__init__()
        self._mass = mass

    def value(self, result: Any, x: Any, tol: float) -> None:
        result.array[0] = self._mass @ x.array

    def applyJacobian(self, result: Any, direction: Any, x: Any, tol: float) -> None:
        self.value(result, direction, tol)

    def applyAdjointJacobian(self, result: Any, multiplier: Any, x: Any, tol: float) -> None:
        result.array[:] = multiplier.array[0] * self._mass


class _Box(pyrol.Bounds):
    """NumPy in place of the Python loops of ROL's own vector. This time is not charged."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._vectors = NumPyVector(lower), NumPyVector(upper)
        super().__init__(*self._vectors)

    def project(self, x: Any) -> None:
        np.clip(x.array, *(bound.array for bound in self._vectors), out=x.array)


class Rol:
    """ROL's Lin–Moré method with Dai–Fletcher projections, charged only for its time in S̃."""

    def __init__(self, graph: FluxGraph) -> None:
        self._mass = graph.mass
        self._neumann = NeumannSolver(graph, Options(None, None))

    def solve(self, stage: Stage) -> Outcome:
        """Start from the projection of the target."""
        scale = max(stage.lower.max(), -stage.upper.min())
        objective = _FluxEnergy(self._neumann, self._mass, stage, scale)
        mass = _Mass(self._mass)
        x = NumPyVector(np.zeros(len(self._mass)))
        multiplier = NumPyVector(np.zeros(1))
        box = _Box(stage.lower / scale, stage.upper / scale)
        problem = pyrol.Problem(objective, x)
        problem.addBoundConstraint(box)
        problem.addLinearConstraint("mass", mass, multiplier)
        parameters = _parameter_list(
            {
                "General": {"Polyhedral Projection": {"Type": "Dai-Fletcher"}},
                "Step": {"Type": "Trust Region", "Trust Region": {"Subproblem Model": "Lin-More"}},
                "Status Test": {
                    "Gradient Tolerance": 1e-12,
                    "Step Tolerance": 1e-12,
                    "Iteration Limit": 100,
                },
            }
        )
        problem.setProjectionAlgorithm(parameters)
        with contextlib.suppress(_NearEnough):
            pyrol.Solver(problem, parameters).solve()
        return objective.outcome


def _parameter_list(values: dict[str, Any]) -> Any:
    parameters = pyrol.ParameterList()
    for name, value in values.items():
        parameters[name] = _parameter_list(value) if isinstance(value, dict) else value
    return parameters
