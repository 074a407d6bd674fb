"""Sparse rows that a kernel fills, and the PETSc matrix that shares their memory."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpcontrol._kernels.loader import ffi, pointers


class Rows:
    """Compressed rows with space for some entries. Unused space takes no memory."""

    def __init__(self, count: int, entries: int) -> None:
        self._arrays = np.empty(count + 1, np.int32), np.empty(entries, np.int32), np.empty(entries)
        self.struct = ffi.new("Rows *", pointers(*self._arrays))

    def csr(self, numbers: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the filled arrays, with each column replaced by its entry in ``numbers``."""
        indptr, columns, values = self._arrays
        columns = columns[: indptr[-1]] if numbers is None else numbers[columns[: indptr[-1]]]
        as_index = {"dtype": PETSc.IntType, "copy": False}
        return indptr.astype(**as_index), columns.astype(**as_index), values[: indptr[-1]]


def as_matrix(
    comm: MPI.Comm, shape: tuple[int, int], near: Rows, far: Rows, far_numbers: np.ndarray
) -> PETSc.Mat:
    """Return a PETSc matrix of this local shape, which shares the rows' memory. Collective.

    ``near`` has this rank's own columns, and ``far`` has indices into the global ``far_numbers``.
    """
    csr = near.csr() if comm.size == 1 else (near.csr(), far.csr(far_numbers))
    return PETSc.Mat().createAIJWithArrays([(size, None) for size in shape], csr, comm=comm)
