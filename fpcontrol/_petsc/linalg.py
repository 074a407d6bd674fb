"""PETSc matrices applied to NumPy arrays of owned values."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats


@contextlib.contextmanager
def as_vectors(comm: MPI.Comm | PETSc.Comm, *arrays: Floats) -> Iterator[list[PETSc.Vec]]:
    """Vectors that share the memory of contiguous arrays. Collective."""
    vectors = [PETSc.Vec().createWithArray(array, comm=comm) for array in arrays]
    try:
        yield vectors
    finally:
        for vector in vectors:
            vector.destroy()


def multiply(matrix: PETSc.Mat, values: Floats, transpose: bool = False) -> Floats:
    """The product of a matrix, or its transpose, with an array. Collective."""
    rows, columns = matrix.getLocalSize()
    product = np.empty(columns if transpose else rows)
    with as_vectors(matrix.comm, np.ascontiguousarray(values, dtype=float), product) as vectors:
        (matrix.multTranspose if transpose else matrix.mult)(*vectors)
    return product
