"""The quadratic objectives of the primal solvers, in the unknowns ``x = (u − t) / scale``.

A gradient matters only up to a multiple of ``m`` on each component, since ``Σ m x`` is fixed.
"""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options
from fpcontrol._petsc.sparse import as_vectors, multiply
from fpcontrol._solvers.linear.neumann import ROUGH, NeumannSolver
from fpcontrol._solvers.primal.preconditioners import FaceInverse, SchurComplement, SparseInverse

# Where two solves follow one another, the second magnifies the error of the first.
_FIRST_SOLVE = 1e-3
# The square of S̃ is too ill-conditioned for loose solves.
_SQUARED_SOLVE = 1e-5


class Quadratic(ABC):
    """An objective. Tolerances are those of the solves with S̃ inside it."""

    #: How much larger the error of ``x`` can be than the error of ``gradient / m``.
    sensitivity = 2.0

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self._graph = graph
        self._options = options
        self._laplacian = graph.owner.keep(graph.laplacian())
        graph.owner.clean_up()
        self.neumann = NeumannSolver(graph, options)
        self._potential = np.zeros(graph.size)
        self.inverse_mass = np.divide(1, graph.mass, out=np.ones(graph.size), where=graph.mass > 0)

    def start(self, time_step_change: Floats | None) -> None:
        """Begin a problem whose target differs so, in units of ``x``, from the last time level."""
        self._potential = np.zeros(self._graph.size)

    @abstractmethod
    def gradient(self, x: Floats, rtol: float, atol: float) -> Floats:
        """Return the gradient. Its solves start from those of the last call."""

    @abstractmethod
    def hessian(self, direction: Floats, rtol: float) -> Floats:
        """Return the product of the Hessian with a direction of zero mass."""

    @abstractmethod
    def inverse_hessian(self) -> PETSc.Mat:
        """Return a sparse approximation of the Hessian's inverse, which the caller owns."""

    def potential(self, x: Floats) -> Floats:
        """Return roughly the potential whose fluxes make the change ``x``."""
        return self.neumann.solve(self._graph.mass * x, ROUGH)

    def face_inverse(self) -> FaceInverse:
        """Return the preconditioner for the faces of the box."""
        return SparseInverse(self._graph.owner.keep(self.inverse_hessian()))

    def _refine(self, potential: Floats, source: Floats, rtol: float, atol: float) -> None:
        potential += self.neumann.solve(source - multiply(self._laplacian, potential), rtol, atol)

    def _consistent_mass(self, values: Floats) -> Floats:
        return self._graph.mass * values - multiply(self._laplacian, values)

    def _scaled_laplacian(self, left: Floats, right: Floats) -> PETSc.Mat:
        matrix = self._laplacian.copy()
        with as_vectors(self._graph.comm, left, right) as vectors:
            matrix.diagonalScale(*vectors)
        return matrix


class FluxEnergy(Quadratic):
    """``½ pᵀLp`` with ``L p = m x``: the paper's semi-norm of the potential."""

    def gradient(self, x: Floats, rtol: float, atol: float) -> Floats:
        self._refine(self._potential, self._graph.mass * x, rtol, atol)
        return self._graph.mass * self._potential

    def hessian(self, direction: Floats, rtol: float) -> Floats:
        return self._graph.mass * self.neumann.solve(self._graph.mass * direction, rtol)

    def inverse_hessian(self) -> PETSc.Mat:
        return self._scaled_laplacian(self.inverse_mass, self.inverse_mass)

    def potential(self, x: Floats) -> Floats:
        # The last gradient was usually that at x, and then this takes one cycle.
        size = self._graph.exchange.max_norm(self._potential)
        self._refine(self._potential, self._graph.mass * x, ROUGH, ROUGH * size)
        return self._potential

    def face_inverse(self) -> FaceInverse:
        return SchurComplement(self._graph, self._options)


class PotentialNorm(Quadratic):
    """``½ ‖p‖² + ½ μ ‖p + t − u_old‖²`` in ``M_C``, over ``1 + μ``, for the best constant in p."""

    def __init__(self, graph: FluxGraph, options: Options, mu: float) -> None:
        super().__init__(graph, options)
        self._regularization = mu / (1 + mu)
        self._adjoint = np.zeros(graph.size)
        self._offset: Floats | float = 0.0

    def start(self, time_step_change: Floats | None) -> None:
        super().start(time_step_change)
        self._adjoint = np.zeros(self._graph.size)
        self._offset = 0.0 if time_step_change is None else self._regularization * time_step_change

    def gradient(self, x: Floats, rtol: float, atol: float) -> Floats:
        graph = self._graph
        self._refine(self._potential, graph.mass * x, rtol * _FIRST_SOLVE, atol / graph.global_size)
        source = self._consistent_mass(self._potential + self._offset)
        self._refine(self._adjoint, source, rtol, atol)
        return graph.mass * self._adjoint

    def hessian(self, direction: Floats, rtol: float) -> Floats:
        mass = self._graph.mass
        rtol = rtol * _SQUARED_SOLVE
        potential = self.neumann.solve(mass * direction, rtol)
        return mass * self.neumann.solve(self._consistent_mass(potential), rtol)

    def inverse_hessian(self) -> PETSc.Mat:
        half = self._scaled_laplacian(self.inverse_mass, np.sqrt(self.inverse_mass))
        transposed = half.transpose(PETSc.Mat())
        product = half.matMult(transposed)
        half.destroy()
        transposed.destroy()
        return product


class DensityNorm(Quadratic):
    """``½ ‖x‖²`` in the lumped or the consistent mass matrix."""

    def __init__(self, graph: FluxGraph, options: Options, lumped: bool) -> None:
        super().__init__(graph, options)
        self._lumped = lumped
        # For Q1 the eigenvalues of M_L⁻¹ M_C go down to 3⁻ᵈ.
        self.sensitivity = 1.0 if lumped else 27.0

    def gradient(self, x: Floats, rtol: float, atol: float) -> Floats:
        return self.hessian(x, rtol)

    def hessian(self, direction: Floats, rtol: float) -> Floats:
        return self._graph.mass * direction if self._lumped else self._consistent_mass(direction)

    def inverse_hessian(self) -> PETSc.Mat:
        factor = np.zeros(self._graph.size) if self._lumped else self.inverse_mass
        matrix = self._scaled_laplacian(factor, factor)
        with as_vectors(self._graph.comm, self.inverse_mass) as (diagonal,):
            matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return matrix
