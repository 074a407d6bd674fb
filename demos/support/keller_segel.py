"""The Keller–Segel model near its blow-up (Chertock and Kurganov, 2008): P1, semi-implicit Euler.

The cells collapse at the centre before t = 1e-4, and from then on should stay in that one point.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from support.linear import direct_problem

TIME_STEP = 1e-6


class KellerSegel:
    """Cells of some ``density`` that climb the gradient of a ``signal``, which they emit."""

    def __init__(self, cells: int) -> None:
        domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-0.5, -0.5], [0.5, 0.5]], [cells, cells])
        V = fem.functionspace(domain, ("Lagrange", 1))
        self.density = density = fem.Function(V, name="density")
        self.signal = signal = fem.Function(V)
        new = ufl.TrialFunction(V)
        w = ufl.TestFunction(V)
        emission = ((new - signal) / TIME_STEP + new - density) * w
        emission += ufl.dot(ufl.grad(new), ufl.grad(w))
        motion = (new - density) / TIME_STEP * w
        motion += ufl.dot(ufl.grad(new) - new * ufl.grad(signal), ufl.grad(w))
        self._problems = [
            direct_problem(emission * ufl.dx, signal),
            direct_problem(motion * ufl.dx, density),
        ]
        self.restart()

    def restart(self) -> None:
        """Go back to the initial data."""
        self.density.interpolate(lambda x: 1000 * np.exp(-100 * (x[0] ** 2 + x[1] ** 2)))
        self.signal.interpolate(lambda x: 500 * np.exp(-50 * (x[0] ** 2 + x[1] ** 2)))

    def advance(self) -> None:
        """Take one time step."""
        for problem in self._problems:
            problem.solve()
