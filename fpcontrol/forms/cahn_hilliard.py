"""The paper's semi-implicit Cahn–Hilliard scheme, with ``ψ(u) = (u² − 1)² / 4``."""

import math

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fpcontrol._fem.assembly import assemble_into, matrix_of, solve
from fpcontrol._fem.spaces import check_mesh
from fpcontrol._petsc.owner import Context, Owner
from fpcontrol._petsc.sparse import multiply
from fpcontrol.forms._square_block import SquareBlockPreconditioner
from fpcontrol.forms.mass_solver import lumped_mass

_MOBILITY_POWERS = {"constant": 0, "degenerate": 1, "biquadratic": 2}


def free_energy_form(u: ufl.core.expr.Expr, kappa: float) -> ufl.Form:
    """Return the Cahn–Hilliard energy ``∫ κ/2 |∇u|² + (u² − 1)² / 4 dx``, as a form."""
    return (kappa / 2 * ufl.dot(ufl.grad(u), ufl.grad(u)) + (u**2 - 1) ** 2 / 4) * ufl.dx


def cahn_hilliard_forms(
    u_old: fem.Function, kappa: float, dt: float, mobility: str = "constant"
) -> tuple[list[list[ufl.Form]], list[ufl.Form]]:
    """Return the blocks and the right-hand side of the system for the next ``(u, μ)``.

    Args:
        u_old: The last time level.
        kappa: The square of the interface width.
        dt: The time step.
        mobility: ``"constant"``, ``"degenerate"`` or ``"biquadratic"``: ``max(0, 1 − u²)`` to
            the power 0, 1 or 2.
    """
    if mobility not in _MOBILITY_POWERS:
        raise ValueError(f"mobility must be one of {list(_MOBILITY_POWERS)}, not {mobility!r}.")
    if not (kappa > 0 and dt > 0):
        raise ValueError(f"kappa and dt must be positive, not {kappa} and {dt}.")
    V = u_old.function_space
    u = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    # Constants, so that other values need no new compilation.
    kappa = fem.Constant(V.mesh, float(kappa))
    dt = fem.Constant(V.mesh, float(dt))
    eta = ufl.max_value(0.0, 1 - u_old**2) ** _MOBILITY_POWERS[mobility]
    mass = u * w * ufl.dx
    stiffness = ufl.dot(ufl.grad(u), ufl.grad(w))
    blocks = [[mass, dt * eta * stiffness * ufl.dx], [-kappa * stiffness * ufl.dx, mass]]
    dx = ufl.dx(degree=4 * V.ufl_element().degree)
    return blocks, [u_old * w * ufl.dx, (u_old**3 - u_old) * w * dx]


class CahnHilliard:
    """Advances a P1 or Q1 field by the system of `cahn_hilliard_forms`. Correct it afterwards.

    Args:
        V: The space of ``u`` and ``μ``.
        kappa: As for `cahn_hilliard_forms`.
        dt: As for `cahn_hilliard_forms`.
        mobility: As for `cahn_hilliard_forms`. A constant one is assembled and set up once.
        iterative: Whether to use block-preconditioned GMRES in place of MUMPS; by default in 3D.
        rtol: The tolerance of GMRES. The mass does not depend on it.

    Attributes:
        mu: The chemical potential after the last time step.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        kappa: float,
        dt: float,
        mobility: str = "constant",
        *,
        iterative: bool | None = None,
        rtol: float = 1e-8,
    ) -> None:
        check_mesh(V)
        if V.ufl_element().degree != 1 or V.ufl_element().discontinuous or V.value_shape:
            raise ValueError("CahnHilliard needs a scalar P1 or Q1 space.")
        self._old = fem.Function(V)
        self._load = fem.Function(V)
        self.mu = fem.Function(V, name="mu")
        blocks, rhs = cahn_hilliard_forms(self._old, kappa, dt, mobility)
        self._varying = mobility != "constant"
        self._mobility_form = fem.form(blocks[0][1])
        self._load_form = fem.form(rhs[1])
        # In the unknowns (u, μ / scale), both off-diagonal blocks are √(κ dt) times a stiffness.
        self._scale = math.sqrt(kappa / dt)
        self._mass = matrix_of(blocks[0][0])
        self._lower = matrix_of(blocks[1][0])
        self._lower.scale(1 / self._scale)
        self._upper = matrix_of(self._mobility_form)
        self._upper.scale(self._scale)
        self._size = V.dofmap.index_map.size_local
        self._lumped = lumped_mass(V).x.array[: self._size]

        if iterative is None:
            iterative = V.mesh.topology.dim == 3 or not PETSc.Sys.hasExternalPackage("mumps")
        self._iterative = iterative
        self._owner = Owner(V.mesh.comm)
        self._ksp = ksp = PETSc.KSP().create(self._owner.comm)
        if iterative:
            ksp.setType("fgmres")
            ksp.setTolerances(rtol=rtol, atol=0.0, max_it=300)
            ksp.setInitialGuessNonzero(True)
            ksp.getPC().setType("python")
        else:
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorSolverType("mumps")
        self._rhs = PETSc.Vec().createMPI((2 * self._size, None), comm=self._owner.comm)
        self._solution = self._rhs.duplicate()
        self._ready = False

    def _set_operator(self) -> None:
        if self._varying:
            self._upper.zeroEntries()
            assemble_matrix(self._upper, self._mobility_form).assemble()
            self._upper.scale(self._scale)
        blocks = [[self._mass, self._upper], [self._lower, self._mass]]
        nest = PETSc.Mat().createNest(blocks, comm=self._owner.comm)
        if self._iterative:
            self._preconditioner = SquareBlockPreconditioner(
                self._mass, self._upper, self._lower, not self._varying
            )
            self._ksp.getPC().setPythonContext(Context(apply=self._preconditioner.apply))
        self._ksp.setOperators(nest if self._iterative else nest.convert("aij", PETSc.Mat()))
        self._owner.clean_up()
        self._ready = True

    def advance(self, u: fem.Function) -> int:
        """Take one time step in place, and return the linear iterations. Collective."""
        size = self._size
        self._old.x.array[:] = u.x.array
        self._old.x.scatter_forward()
        if self._varying or not self._ready:
            self._set_operator()
        old = self._old.x.array[:size]
        load = assemble_into(self._load, self._load_form).x.array[:size]
        self._rhs.array_w[:] = np.concatenate([multiply(self._mass, old), load / self._scale])
        self._solution.array_w[:size] = old
        solve(self._ksp, self._rhs, self._solution, "Cahn–Hilliard")
        new, potential = np.split(self._solution.array_r, 2)
        # Lumping the residual of the first row in makes the update a sum of fluxes.
        residual = multiply(self._mass, old - new) - multiply(self._upper, potential)
        u.x.array[:size] = new + residual / self._lumped
        self.mu.x.array[:size] = self._scale * potential
        u.x.scatter_forward()
        self.mu.x.scatter_forward()
        return self._ksp.getIterationNumber()
