"""Three phases in a vortex, carried by a plain Galerkin scheme."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc


class Swirl:
    """Crank–Nicolson for ``∂u/∂t + v·∇u = 0``, for each of three fractions.

    The velocity is the curl of a finite element function, so each fraction keeps its mass, and a
    sum of one stays one.
    """

    def __init__(self, n: int, element: tuple[str, int] = ("Lagrange", 1)) -> None:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        self.V = fem.functionspace(domain, element)
        self.dt = 0.4 / n / max(element[1], 1)
        stream = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
        stream.interpolate(lambda x: (np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])) ** 2 / np.pi)
        velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
        u = ufl.TrialFunction(self.V)
        w = ufl.TestFunction(self.V)
        carried = u * ufl.dot(velocity, ufl.grad(w)) * ufl.dx
        if element[0] == "DG":
            speed = ufl.dot(velocity, ufl.FacetNormal(domain))
            carried -= ufl.jump(w) * ufl.jump(u * (speed + abs(speed)) / 2) * ufl.dS
        left, self._right = (
            assemble_matrix(fem.form(u * w * ufl.dx + factor * self.dt * carried))
            for factor in (-0.5, 0.5)
        )
        left.assemble()
        self._right.assemble()
        self._load = left.createVecLeft()
        self._ksp = PETSc.KSP().create(domain.comm)
        self._ksp.setOperators(left)
        self._ksp.setTolerances(rtol=1e-15)

    def start(self) -> list[fem.Function]:
        """Two halves of a disc, and the phase around them."""
        phases = [fem.Function(self.V, name=name) for name in ("left", "right", "outside")]
        for phase, side in zip(phases, (-1, 1), strict=False):
            phase.interpolate(
                lambda x, s=side: (
                    (np.hypot(x[0] - 0.5, x[1] - 0.7) < 0.19) & (s * (x[0] - 0.503) > 0)
                )
            )
        phases[2].x.array[:] = 1 - phases[0].x.array - phases[1].x.array
        return phases

    def advance(self, phases: list[fem.Function]) -> None:
        """Take one time step in place."""
        for phase in phases:
            self._right.mult(phase.x.petsc_vec, self._load)
            self._ksp.solve(self._load, phase.x.petsc_vec)
            phase.x.scatter_forward()
