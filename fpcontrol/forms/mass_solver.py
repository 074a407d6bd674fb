"""The lumped mass, and solves with the consistent one on PETSc vectors, for a scheme's stages."""

import ufl
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol._fem.assembly import assemble_into, matrix_of, solve
from fpcontrol._fem.discretization.mass_form import mass_form
from fpcontrol._fem.discretization.periodic import Wrap, identify
from fpcontrol._fem.spaces import check_mesh
from fpcontrol._petsc.owner import Owner
from fpcontrol._solvers.linear.multigrid import TINY_PIVOT


def lumped_mass(V: fem.FunctionSpace, weight: ufl.core.expr.Expr | None = None) -> fem.Function:
    """Return the row sums ``m_i`` of the mass matrix, as the dofs of a Function. Collective."""
    check_mesh(V)
    form = mass_form(V, weight)
    row_sums = ufl.replace(form, {form.arguments()[1]: ufl.as_ufl(1.0)})
    return assemble_into(fem.Function(V, name="lumped_mass"), fem.form(row_sums))


class MassSolver:
    """Solves ``M_C x = b`` to round-off.

    Args:
        V: A scalar space.
        weight: The weight of the mass form.
        periodic: As for `BoundPreservingStep`. The solution is then periodic.
        repeated: Whether there will be enough solves to pay for a factorization.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        weight: ufl.core.expr.Expr | None = None,
        periodic: Wrap | None = None,
        repeated: bool = True,
    ) -> None:
        check_mesh(V)
        self._owner = owner = Owner(V.mesh.comm)
        matrix = matrix_of(mass_form(V, weight))
        self._copy = None if periodic is None else identify(owner, V, periodic).copy
        if self._copy is not None:
            matrix = matrix.ptap(self._copy)
        self._work = list(map(owner.keep, matrix.createVecs()))
        self._ksp = ksp = owner.keep(PETSc.KSP().create(owner.comm))
        ksp.setOperators(matrix)
        small_fill = V.mesh.topology.dim < 3 or V.ufl_element().discontinuous
        if repeated and small_fill and weight is None and V.mesh.comm.size == 1:
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorPivot(TINY_PIVOT)
        else:
            ksp.setType("cg")
            ksp.getPC().setType("jacobi")
            ksp.setTolerances(rtol=1e-15, atol=0.0, max_it=2000)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set the owned entries of ``x``. Collective."""
        if self._copy is None:
            return solve(self._ksp, b, x, "mass")
        rhs, solution = self._work
        self._copy.multTranspose(b, rhs)
        solve(self._ksp, rhs, solution, "mass")
        self._copy.mult(solution, x)

    def destroy(self) -> None:
        """Free the PETSc objects now. Collective."""
        self._owner.destroy()
