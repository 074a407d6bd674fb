"""Distributed matrices from NumPy arrays, and their products with arrays of owned values."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from fpcontrol._arrays import Floats


class IndexMap(Protocol):
    """What this layer needs of DOLFINx's class of that name."""

    local_range: tuple[int, int]
    ghosts: np.ndarray


class Csr(NamedTuple):
    """The owned rows of a sparse matrix: their starts, sorted global columns, and values."""

    indptr: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def check_index_range(comm: MPI.Comm, count: int, dtype: npt.DTypeLike, things: str) -> None:
    """Refuse more things than an integer type can number, before an index wraps. Collective."""
    largest = comm.allreduce(int(count), MPI.MAX)
    limit = int(np.iinfo(dtype).max)
    if largest >= limit:
        raise OverflowError(
            f"There are {largest} {things}, and the indices end at {limit}. Use more ranks, and "
            "beyond 2 billion unknowns a PETSc with 64-bit indices."
        )


def matrix_from_rows(
    comm: MPI.Comm, columns: np.ndarray, values: np.ndarray | float, owned_columns: int
) -> PETSc.Mat:
    """Return the matrix whose owned row ``i`` has ``values[i]`` at the global ``columns[i]``.

    Zeros are left out. Collective.
    """
    values = np.broadcast_to(np.asarray(values, dtype=float), columns.shape)
    kept = values != 0
    indptr = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    return matrix_from_csr(comm, Csr(indptr, columns[kept], values[kept]), owned_columns)


def global_indices(index_map: IndexMap, local: np.ndarray) -> np.ndarray:
    """Return the global index of each local one, in the same shape."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])[local]


def take_rows(matrix: PETSc.Mat) -> Csr:
    """Return the owned rows of a matrix, and destroy it. Collective."""
    rows = Csr(*matrix.getValuesCSR())
    matrix.destroy()
    return rows


def matrix_from_csr(comm: MPI.Comm, rows: Csr, owned_columns: int) -> PETSc.Mat:
    """Return the matrix with these owned rows. Collective."""
    indptr, columns, values = rows
    check_index_range(comm, indptr[-1], PETSc.IntType, "entries on one rank")
    check_index_range(comm, columns.max(initial=0), PETSc.IntType, "unknowns")
    sizes = (len(indptr) - 1, None), (owned_columns, None)
    csr = (indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


@contextlib.contextmanager
def as_vectors(comm: MPI.Comm | PETSc.Comm, *arrays: Floats) -> Iterator[list[PETSc.Vec]]:
    """Yield PETSc vectors that share the memory of contiguous arrays. Collective."""
    vectors = [PETSc.Vec().createWithArray(array, comm=comm) for array in arrays]
    try:
        yield vectors
    finally:
        for vector in vectors:
            vector.destroy()


def multiply(matrix: PETSc.Mat, values: Floats, transpose: bool = False) -> Floats:
    """Return the product of a matrix, or its transpose, with an array. Collective."""
    rows, columns = matrix.getLocalSize()
    product = np.empty(columns if transpose else rows)
    with as_vectors(matrix.comm, np.ascontiguousarray(values, dtype=float), product) as vectors:
        (matrix.multTranspose if transpose else matrix.mult)(*vectors)
    return product
