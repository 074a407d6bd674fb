"""High-order dissipation, which damps only what the space cannot resolve."""

import ufl
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol._fem.assembly import matrix_of
from fpcontrol.forms.mass_solver import MassSolver


class HighOrderDissipation:
    """The operator ``D`` of ``ν ∫ ∇w · (∇u − P_h ∇u) dx``, with the consistent projection ``P_h``.

    ``D`` is dense, so it is applied with one mass solve for each direction. Subtract it from
    the right-hand side.

    Args:
        V: A continuous scalar space.
        nu: The coefficient ``ν``; the paper's is ``h max|v| / 20``.
        mass: A solver for ``P_h`` to share, or a periodic one.
    """

    def __init__(self, V: fem.FunctionSpace, nu: float, mass: MassSolver | None = None) -> None:
        u = ufl.TrialFunction(V)
        w = ufl.TestFunction(V)
        self._nu = nu
        self._mass = mass or MassSolver(V)
        self._stiffness = matrix_of(ufl.dot(ufl.grad(u), ufl.grad(w)) * ufl.dx)
        self._derivatives = [matrix_of(u.dx(k) * w * ufl.dx) for k in range(V.mesh.geometry.dim)]
        self._work = self._stiffness.createVecs()

    def mult(self, u: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set ``result = D u``. Collective."""
        load, projected = self._work
        self._stiffness.mult(u, result)
        for derivative in self._derivatives:
            derivative.mult(u, load)
            self._mass.solve(load, projected)
            derivative.multTranspose(projected, load)
            result.axpy(-1.0, load)
        result.scale(self._nu)
