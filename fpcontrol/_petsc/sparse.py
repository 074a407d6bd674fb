"""Distributed matrices from NumPy arrays."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc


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
