"""A distributed sparse matrix that acts on NumPy arrays of owned values."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._kernels.loader import ffi, load, pointer, pointers
from fpcontrol._petsc.exchange import Exchange, split_off_ghosts
from fpcontrol._petsc.owner import Owner
from fpcontrol._petsc.sparse import check_index_range


class SparseMap:
    """A copy of a PETSc matrix ``A``, whose products need one halo exchange and no vectors.

    Creating a PETSc vector is collective, and would cost more than the product. Every method is
    collective.
    """

    def __init__(self, owner: Owner, matrix: PETSc.Mat) -> None:
        indptr, columns, values = matrix.getValuesCSR()
        check_index_range(owner.comm, len(values), np.int32, "entries on one rank")
        first, last = matrix.getOwnershipRangeColumn()
        ghosts, _ = split_off_ghosts(columns, first, last - first)
        self._lib = load(owner.comm)
        self._exchange = Exchange(owner, last - first, ghosts)
        self._rows = len(indptr) - 1
        self._columns = last - first
        self._indptr = indptr.astype(np.int32)
        self._local = columns.astype(np.int32)
        self._values = values
        self._struct = ffi.new("Rows *", pointers(self._indptr, self._local, values))

    def __call__(self, x: Floats) -> Floats:
        """Return ``A x``."""
        y = np.empty(self._rows)
        x = self._exchange.ghosted(x)
        self._lib.map_forward(self._struct, self._rows, pointer(x), pointer(y), ffi.NULL)
        return y

    def with_sizes(self, x: Floats) -> tuple[Floats, Floats]:
        """Return ``A x`` and ``|A| |x|``, which sets its round-off."""
        y = np.empty(self._rows)
        sizes = np.empty(self._rows)
        x = self._exchange.ghosted(x)
        self._lib.map_forward(self._struct, self._rows, *pointers(x, y, sizes))
        return y, sizes

    def transposed(self, y: Floats) -> Floats:
        """Return ``Aᵀ y``."""
        x = np.zeros(self._columns + len(self._exchange.ghosts))
        self._lib.map_transposed(self._struct, self._rows, *pointers(np.ascontiguousarray(y), x))
        self._exchange.scatter_reverse(x)
        return x[: self._columns]

    def update(self, y: Floats, old_x: Floats, x: Floats) -> Floats:
        """Return ``y`` with ``A x`` in the rows that read an entry which differs from ``old_x``."""
        y = y.copy()
        arrays = map(self._exchange.ghosted, (old_x, x))
        self._lib.map_changes(self._struct, self._rows, *pointers(*arrays, y))
        return y

    def largest_in_columns(self, y: Floats) -> Floats:
        """Return, for each column, the largest ``y`` among the rows that have an entry in it."""
        x = np.full(self._columns + len(self._exchange.ghosts), -np.inf)
        present = self._values != 0
        np.maximum.at(x, self._local[present], np.repeat(y, np.diff(self._indptr))[present])
        self._exchange.scatter_reverse(x, MPI.MAX)
        return x[: self._columns]
