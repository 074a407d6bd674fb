"""Distributed matrices from NumPy arrays."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

#: Owned rows: where each starts, the global columns in order, and the values.
Csr = tuple[np.ndarray, np.ndarray, np.ndarray]


def matrix_from_rows(comm: MPI.Comm, columns: Any, values: Any, owned_columns: int) -> PETSc.Mat:
    """The matrix whose owned row ``i`` has ``values[i]`` at the global ``columns[i]``.

    Zeros are left out. Collective.
    """
    values = np.broadcast_to(np.asarray(values, dtype=float), columns.shape)
    kept = values != 0
    indptr = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    csr = indptr.astype(PETSc.IntType), columns[kept].astype(PETSc.IntType), values[kept]
    return PETSc.Mat().createAIJ(((len(columns), None), (owned_columns, None)), csr=csr, comm=comm)


def global_indices(index_map: Any, local: Any) -> np.ndarray:
    """The global index of each local one, in the same shape."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])[local]


def take_rows(matrix: PETSc.Mat) -> Csr:
    """The owned rows of a matrix, which is destroyed. Collective."""
    rows = matrix.getValuesCSR()
    matrix.destroy()
    return rows


def square_matrix(comm: MPI.Comm, rows: Csr) -> PETSc.Mat:
    """The inverse of `take_rows`. Collective."""
    size = len(rows[0]) - 1, None
    csr = rows[0].astype(PETSc.IntType), rows[1].astype(PETSc.IntType), rows[2]
    return PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)
