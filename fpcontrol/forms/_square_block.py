"""A preconditioner for ``[[M, B], [−C, M]]`` whose quality does not depend on the mesh."""

import numpy as np
from petsc4py import PETSc

from fpcontrol._petsc.options import Options
from fpcontrol._petsc.sparse import as_vectors
from fpcontrol._solvers.linear.multigrid import gamg_options, set_up


class SquareBlockPreconditioner:
    """A Python PC that inverts ``[[M, B], [−C, M + B + C]]`` with two V-cycles.

    For ``B = C`` and exact inner solves, the preconditioned spectrum lies in ``[1/2, 1]``.

    Args:
        mass: ``M``.
        upper: ``B``.
        lower: ``−C``.
        equal: Whether ``B = C``, so that one hierarchy serves both V-cycles.
    """

    def __init__(self, mass: PETSc.Mat, upper: PETSc.Mat, lower: PETSc.Mat, equal: bool) -> None:
        self._mass = mass
        self._second = _multigrid(mass, 1.0, upper)
        self._first = self._second if equal else _multigrid(mass, -1.0, lower)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply the preconditioner. PETSc calls this."""
        top, bottom = np.split(residual.array_r, 2)
        work = top - bottom
        difference = np.zeros(len(top))
        second = np.zeros(len(top))
        with as_vectors(pc.comm, work, difference, second) as (rhs, x_minus_y, y):
            self._first.apply(rhs, x_minus_y)
            self._mass.mult(x_minus_y, rhs)
            rhs.array_w[:] = top - work
            self._second.apply(rhs, y)
        result.array_w[:] = np.concatenate([second + difference, second])


def _multigrid(mass: PETSc.Mat, factor: float, block: PETSc.Mat) -> PETSc.PC:
    matrix = mass.copy()
    matrix.axpy(factor, block, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    options = Options(None, "fpcontrol_cahn_hilliard_")
    pc = PETSc.PC().create(mass.comm)
    pc.setOptionsPrefix(options.prefix)
    pc.setOperators(matrix)
    set_up(pc, options, gamg_options(""))
    return pc
