"""The mass matrix of a graph's nodes, assembled as often as the weight or the mesh changes."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from fpcontrol._arrays import Floats, ratio
from fpcontrol._fem.assembly import assemble_into
from fpcontrol._fem.discretization.basis import Basis
from fpcontrol._fem.discretization.mass_form import checked_weight
from fpcontrol._fem.expressions import values_of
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
        self._space = space
        self._seam = basis.seam
        integrand = basis.argument(1) * basis.argument(0)
        if weight is not None:
            integrand *= checked_weight(weight, space.mesh)
        self._form = compile_for_nodes(integrand * dx, basis.bernstein)
        self._matrix: la.MatrixCSR = None
        self._order: np.ndarray | None = None
        self.unjoined = np.empty(0)

    def rows(self) -> Csr:
        """Return the owned rows. This keeps no memory."""
        rows = self._joined(self._unjoined_entries())
        self._matrix = self._order = None
        return rows

    def entries(self) -> Floats:
        """Return the values of `rows`.

        This keeps a matrix for the next time, and may lend its memory.
        """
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
        self._assemble()
        return self._matrix.data if self._order is None else self._matrix.data.take(self._order)

    def _assemble(self) -> None:
        fem.assemble_matrix(self._matrix, self._form)
        self._matrix.scatter_reverse()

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


class LumpedMassMatrix(MassMatrix):
    """A matrix with the row sums of a rule whose own matrix may be diagonal, as the vertex rule's.

    A diagonal matrix has no links along which mass could move. So the links are those of the
    consistent matrix, with the rule's mean of the weight on each cell. Each is then scaled as the
    lighter of its ends, so that the links never outweigh a node.
    """

    def __init__(
        self, space: fem.FunctionSpace, weight: Bound, basis: Basis, dx: ufl.Measure
    ) -> None:
        mesh = space.mesh
        density = checked_weight(weight, mesh)
        self._masses = fem.Function(space)
        self._masses_form = compile_for_nodes(density * basis.argument(0) * dx, basis.bernstein)
        self._check_rule(compile_for_nodes(basis.argument(0) * dx, basis.bernstein))

        cells = fem.functionspace(mesh, ("DG", 0))
        indicator = ufl.TestFunction(cells)
        self._cell_means = fem.Function(cells)
        self._cell_volumes = fem.Function(cells)
        self._cell_forms = fem.form([density * indicator * dx, indicator * dx])
        super().__init__(space, self._cell_means, basis, ufl.dx(mesh))

    def _check_rule(self, volumes_form: fem.Form) -> None:
        volumes = values_of(assemble_into(self._masses, volumes_form))
        comm = self._masses.function_space.mesh.comm
        if comm.allreduce(bool((volumes <= 0).any()), MPI.LOR):
            raise ValueError(
                "The rule of measure=, or of the weight's quadrature element, has too few points "
                "for this element: it gives no mass to some of its basis functions. The vertex "
                "rule suits degree 1 only."
            )

    def _unjoined_entries(self) -> Floats:
        assemble_into(self._cell_means, self._cell_forms[0])
        assemble_into(self._cell_volumes, self._cell_forms[1])
        self._cell_means.x.array[:] /= self._cell_volumes.x.array
        return super()._unjoined_entries()

    def _assemble(self) -> None:
        super()._assemble()
        masses = values_of(assemble_into(self._masses, self._masses_form))
        indptr = self._matrix.indptr[: len(masses) + 1]
        columns = self._matrix.indices[: indptr[-1]]
        entries = self._matrix.data[: indptr[-1]]
        rows = np.repeat(np.arange(len(masses)), np.diff(indptr))

        scales = la.vector(self._matrix.index_map(1))
        scales.array[: len(masses)] = ratio(masses, np.bincount(rows, entries, len(masses)))
        scales.scatter_forward()
        entries *= np.minimum(scales.array[rows], scales.array[columns]) * (rows != columns)
        entries[rows == columns] = masses - np.bincount(rows, entries, len(masses))
