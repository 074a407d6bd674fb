"""The mass matrix of a graph's nodes, assembled as often as the weight or the mesh changes."""

import numpy as np
import ufl
from dolfinx import fem, la

from fpcontrol._arrays import Floats
from fpcontrol._fem.graphs.basis import Basis
from fpcontrol._fem.graphs.mass_form import checked_weight
from fpcontrol._petsc.owner import lasting
from fpcontrol._petsc.sparse import Csr, global_indices, matrix_from_csr, take_rows
from fpcontrol.bounds import Bound

# FFCx rounds small values of basis functions to zero, and Bernstein polynomials have true ones.
_EXACT_TABLES = {"table_rtol": 1e-15, "table_atol": 1e-15}


def compile_for_nodes(form: ufl.Form, bernstein: bool) -> fem.Form:
    """Compile a form that may have arguments in the Bernstein basis. Collective."""
    return fem.form(form, form_compiler_options=_EXACT_TABLES if bernstein else None)


class MassMatrix:
    """``M_C`` in the basis of the nodes. A bad weight shows as NaN. Every method is collective.

    Attributes:
        unjoined: On a periodic mesh, the masses that the nodes would have without the seam.
    """

    def __init__(
        self, space: fem.FunctionSpace, weight: Bound, basis: Basis, dx: ufl.Measure
    ) -> None:
        self._space, self._seam = space, basis.seam
        integrand = basis.argument(1) * basis.argument(0)
        if weight is not None:
            integrand *= checked_weight(weight, space.mesh)
        self._form = compile_for_nodes(integrand * dx, basis.bernstein)
        self._matrix: la.MatrixCSR = None
        self._order: np.ndarray | None = None
        self.unjoined = np.empty(0)

    def rows(self) -> Csr:
        """The owned rows. This keeps no memory."""
        rows = self._joined(self._unjoined_entries())
        self._matrix = self._order = None
        return rows

    def entries(self) -> Floats:
        """The values of `rows`. This keeps a matrix for the next time, and may lend its memory."""
        entries = self._unjoined_entries()
        return entries if self._seam is None else self._joined(entries).values

    def _unjoined_entries(self) -> Floats:
        if self._matrix is None:
            self._matrix = fem.create_matrix(self._form)
            if self._space.mesh.comm.size > 1:
                # DOLFINx sorts a row by local column, and PETSc by global one.
                indptr, columns = self._pattern()
                row = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
                keys = row * self._matrix.index_map(1).size_global + columns
                self._order = np.argsort(keys, kind="stable")
        else:
            self._matrix.data[:] = 0.0
        fem.assemble_matrix(self._matrix, self._form)
        self._matrix.scatter_reverse()
        return self._matrix.data if self._order is None else self._matrix.data.take(self._order)

    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        indptr = self._matrix.indptr[: self._space.dofmap.index_map.size_local + 1]
        local = self._matrix.indices[: indptr[-1]]
        return indptr.copy(), global_indices(self._matrix.index_map(1), local)

    def _joined(self, entries: Floats) -> Csr:
        indptr, columns = self._pattern()
        rows = Csr(indptr, columns if self._order is None else columns.take(self._order), entries)
        if self._seam is None:
            return rows
        self.unjoined = np.add.reduceat(entries, indptr[:-1])
        matrix = matrix_from_csr(lasting(self._space.mesh.comm), rows, len(indptr) - 1)
        return take_rows(matrix.ptap(self._seam.copy))
