"""A patch of stretched polymer that goes once around a circle: P1, Crank–Nicolson."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from support.linear import direct_problem

#: The least eigenvalue that the tensor may have.
FLOOR = 1e-3


def least_eigenvalue(c: np.ndarray) -> np.ndarray:
    """That of the symmetric tensors whose rows are ``xx``, ``xy`` and ``yy``."""
    return (c[0] + c[2]) / 2 - np.hypot((c[0] - c[2]) / 2, c[1])


def clip_eigenvalues(tensor: fem.Function) -> None:
    """The customary remedy, which creates stretch."""
    rows = tensor.x.array.reshape(-1, 3)
    values, vectors = np.linalg.eigh(rows[:, [0, 1, 1, 2]].reshape(-1, 2, 2))
    clipped = np.einsum("nik,nk,njk->nij", vectors, values.clip(min=FLOOR), vectors)
    rows[:] = clipped.reshape(-1, 4)[:, [0, 1, 3]]


def _patch(x: np.ndarray) -> np.ndarray:
    stretch = 30.0 * (np.hypot(x[0] - 0.5, x[1] - 0.72) < 0.17)
    cosine = np.cos(6 * x[0])
    sine = np.sin(6 * x[0])
    shear = stretch * cosine * sine
    return np.array([1 + stretch * cosine**2, shear, 1 + stretch * sine**2])


class Polymer:
    """The conformation ``tensor``, which after one turn should equal ``exact`` again."""

    def __init__(self, cells: int) -> None:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
        W = fem.functionspace(domain, element)
        self.tensor = fem.Function(W)
        self.exact = fem.Function(W)
        self.exact.x.array[:] = _patch(W.tabulate_dof_coordinates().T).T.ravel()
        self._old = fem.Function(W)
        self._steps = 8 * cells
        self._at_rest = ufl.Identity(2)

        x = ufl.SpatialCoordinate(domain)
        velocity = ufl.as_vector([0.5 - x[1], x[0] - 0.5])
        inflow = ufl.max_value(-ufl.dot(velocity, ufl.FacetNormal(domain)), 0)
        new = ufl.TrialFunction(W)
        w = ufl.TestFunction(W)
        middle = (new + self._old) / 2
        dt = fem.Constant(domain, 2 * np.pi / self._steps)
        rate = (new - self._old) / dt + ufl.dot(ufl.grad(middle), velocity)
        residual = ufl.inner(rate, w) * ufl.dx
        residual += inflow * ufl.inner(middle - self._at_rest, w) * ufl.ds
        self._problem = direct_problem(residual, self.tensor)

    def turn(self, correct: Callable[[fem.Function], object]) -> None:
        """Start anew and go once around, with ``correct`` after each time step."""
        self.tensor.x.array[:] = self.exact.x.array
        for _ in range(self._steps):
            self._old.x.array[:] = self.tensor.x.array
            self._problem.solve()
            correct(self.tensor)

    def error(self) -> float:
        """The error of the three components in L¹, relative to the patch."""
        sizes = []
        for difference in self.tensor - self.exact, self.exact - self._at_rest:
            entries = difference[0, 0], difference[0, 1], difference[1, 1]
            form = fem.form(sum(map(abs, entries)) * ufl.dx)
            sizes.append(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form)))
        return sizes[0] / sizes[1]
