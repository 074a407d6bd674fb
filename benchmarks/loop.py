"""An ordinary user's time loop, which uses nothing of this package."""

import time
from collections.abc import Callable
from typing import Any

from measure import WORLD

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix, assemble_vector
from petsc4py import PETSc


class Loop:
    """Crank–Nicolson turns a ball of tracer: one assembly of the load, and PETSc's default solver.

    Args:
        dim: 2 or 3.
        n: Cells per side.
        element: Such as ``("Lagrange", 1)``. DG gets upwind fluxes.
        diffusivity: For continuous elements.
    """

    def __init__(
        self, dim: int, n: int, element: tuple[str, int], diffusivity: float = 0.0
    ) -> None:
        domain = (
            mesh.create_unit_square(WORLD, n, n)
            if dim == 2
            else mesh.create_unit_cube(WORLD, n, n, n)
        )
        self.V = fem.functionspace(domain, element)
        self.u = fem.Function(self.V)
        self.old = fem.Function(self.V)
        self.dt = 1 / (2 * n * max(element[1], 1))
        new = ufl.TrialFunction(self.V)
        w = ufl.TestFunction(self.V)
        x = ufl.SpatialCoordinate(domain)
        midpoint = (new + self.old) / 2
        self.velocity = velocity = ufl.as_vector([0.5 - x[1], x[0] - 0.5] + [0] * (dim - 2))
        normal_speed = ufl.dot(velocity, ufl.FacetNormal(domain))
        leaving = midpoint * (normal_speed + abs(normal_speed)) / 2
        carried = midpoint * ufl.dot(velocity, ufl.grad(w))
        form = (w * (new - self.old) / self.dt - carried) * ufl.dx + w * leaving * ufl.ds
        if element[0] == "DG":
            form += ufl.jump(w) * ufl.jump(leaving) * ufl.dS
        if diffusivity:
            form += diffusivity * ufl.dot(ufl.grad(midpoint), ufl.grad(w)) * ufl.dx
        self._form = form
        self._load = fem.form(ufl.rhs(form))
        matrix = assemble_matrix(fem.form(ufl.lhs(form)))
        matrix.assemble()
        self._ksp = PETSc.KSP().create(WORLD)
        self._ksp.setOperators(matrix)
        self._ksp.setTolerances(rtol=1e-10)
        centre = np.array([[0.5], [0.72], [0.5]])[:dim]
        self.u.interpolate(lambda x: np.linalg.norm(x[:dim] - centre, axis=0) < 0.17)

    def advance(self) -> None:
        """Take one time step."""
        self.old.x.array[:] = self.u.x.array
        load = assemble_vector(self._load)
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._ksp.solve(load, self.u.x.petsc_vec)
        self.u.x.scatter_forward()
        load.destroy()

    def seconds(self, correct: Callable[[fem.Function], Any], steps: int = 45) -> list[float]:
        """The median time of a step and of its correction, over the last two thirds of a run."""
        clock = np.empty((steps, 3))
        for times in clock:
            times[0] = time.perf_counter()
            self.advance()
            times[1] = time.perf_counter()
            correct(self.u)
            times[2] = time.perf_counter()
        return np.median(np.diff(clock)[steps // 3 :], axis=0).tolist()


class UsualLoop(Loop):
    """The same scheme as most users write it: `LinearProblem` assembles the matrix in each step."""

    def __init__(
        self, dim: int, n: int, element: tuple[str, int], diffusivity: float = 0.0
    ) -> None:
        super().__init__(dim, n, element, diffusivity)
        self._problem = LinearProblem(
            *ufl.system(self._form),
            u=self.u,
            petsc_options_prefix="usual_",
            petsc_options={"ksp_rtol": 1e-10},
        )

    def advance(self) -> None:
        """Take one time step."""
        self.old.x.array[:] = self.u.x.array
        self._problem.solve()


class UntidyLoop(Loop):
    """A P1 loop whose faint violations cover the mesh. Its ball is larger.

    Args:
        dim: 2 or 3.
        n: Cells per side.
        kind: ``"multigrid"`` solves by GMRES with algebraic multigrid at 1e-8. ``"leaky"`` has a
            velocity whose divergence is −0.1%, as a computed one does. ``"diffusion"`` is an
            implicit step of that alone, by CG with multigrid at PETSc's default tolerance.
    """

    def __init__(self, dim: int, n: int, kind: str) -> None:
        super().__init__(dim, n, ("Lagrange", 1))
        domain = self.V.mesh
        new = ufl.TrialFunction(self.V)
        w = ufl.TestFunction(self.V)
        x = ufl.SpatialCoordinate(domain)
        form = self._form
        if kind == "leaky":
            leak = -1e-3 / dim * (x - ufl.as_vector([0.5] * dim))
            form -= (new + self.old) / 2 * ufl.dot(leak, ufl.grad(w)) * ufl.dx
        elif kind == "diffusion":
            form = w * (new - self.old) / self.dt * ufl.dx
            form += 4 * self.dt * ufl.dot(ufl.grad(new), ufl.grad(w)) * ufl.dx
        self._load = fem.form(ufl.rhs(form))
        matrix = assemble_matrix(fem.form(ufl.lhs(form)))
        matrix.assemble()
        self._ksp.setOperators(matrix)
        if kind != "leaky":
            self._ksp.setType("cg" if kind == "diffusion" else "gmres")
            self._ksp.getPC().setType("gamg")
            self._ksp.setTolerances(rtol=1e-5 if kind == "diffusion" else 1e-8)
        centre = np.array([[0.5], [0.6], [0.5]])[:dim]
        self.u.interpolate(lambda x: np.linalg.norm(x[:dim] - centre, axis=0) < 0.3)
