"""Assembly that leaves nothing to be finished."""

import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fpcontrol._petsc.owner import Owner
from fpcontrol._petsc.sparse import matrix_from_csr, take_rows
from fpcontrol.errors import ConvergenceError


def matrix_of(form: ufl.Form | fem.Form) -> PETSc.Mat:
    """Return the assembled matrix of a bilinear form, on a communicator that outlasts its mesh."""
    on_mesh = assemble_matrix(fem.form(form) if isinstance(form, ufl.Form) else form)
    on_mesh.assemble()
    comm = Owner(on_mesh.comm.tompi4py()).comm
    maps = on_mesh.getLGMap()
    columns = on_mesh.getLocalSize()[1]
    matrix = matrix_from_csr(comm, take_rows(on_mesh), columns)
    matrix.setLGMap(*maps)
    return matrix


def assemble_into(function: fem.Function, form: fem.Form) -> fem.Function:
    """Put the vector of a linear form into a function's dofs. Collective."""
    function.x.array[:] = 0.0
    fem.assemble_vector(function.x.array, form)
    function.x.scatter_reverse(la.InsertMode.add)
    function.x.scatter_forward()
    return function


def solve(ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, name: str) -> None:
    """Solve, and raise if that fails. Collective."""
    ksp.solve(rhs, solution)
    if (reason := ksp.getConvergedReason()) < 0:
        raise ConvergenceError(
            f"The {name} solve failed with KSP reason {reason}. Check its input for NaN, "
            "and the time step for stability."
        )
