"""All communication of the solvers outside PETSc's own: halos and reductions, counted."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from fpcontrol._arrays import Floats

_MPI_TYPES = {"float64": MPI.DOUBLE, "int8": MPI.SIGNED_CHAR}


class Exchange:
    """Links ghost entries, stored after the owned ones, to their owners.

    Args:
        comm: The ranks.
        size: The number of owned entries. Global indices run through the ranks in order.
        ghosts: The global index of each ghost.
    """

    def __init__(self, comm: MPI.Comm, size: int, ghosts: npt.NDArray[Any]) -> None:
        self.comm = comm
        self.parallel = comm.size > 1
        self.reductions = 0
        self.halos = 0
        self.ghosts = ghosts
        self._size = size
        ranges = np.cumsum([0, *comm.allgather(size)])
        self.first = int(ranges[comm.rank])
        owners = np.searchsorted(ranges, ghosts, side="right") - 1
        remote = np.column_stack([owners, ghosts - ranges[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(self._size, None, remote.ravel())

    def ghosted(self, values: Floats) -> Floats:
        """Owned values followed by their ghosts."""
        if not self.parallel:
            return np.ascontiguousarray(values)
        array = np.empty(self._size + len(self.ghosts))
        array[: self._size] = values
        self.forward(array)
        return array

    def forward(self, array: npt.NDArray[Any]) -> None:
        """Copy owned entries to their ghosts."""
        if self.parallel:
            self.halos += 1
            arguments = _MPI_TYPES[array.dtype.name], array[: self._size], array[self._size :]
            self._forest.bcastBegin(*arguments, MPI.REPLACE)
            self._forest.bcastEnd(*arguments, MPI.REPLACE)

    def reverse(self, array: Floats, op: MPI.Op = MPI.SUM) -> None:
        """Combine ghost entries into their owners'."""
        if self.parallel:
            self.halos += 1
            arguments = MPI.DOUBLE, array[self._size :], array[: self._size], op
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)

    def reduce(self, array: Floats, op: MPI.Op = MPI.SUM) -> Floats:
        """Reduce a contiguous array over the ranks, in place."""
        if self.parallel:
            self.reductions += 1
            self.comm.Allreduce(MPI.IN_PLACE, array, op)
        return array

    def sum(self, *values: Any) -> list[float]:
        """The sum of each value over the ranks, in one reduction."""
        return self.reduce(np.array(values, dtype=float)).tolist()

    def max(self, *values: Any) -> list[float]:
        """The maximum of each value over the ranks, in one reduction."""
        return self.reduce(np.array(values, dtype=float), MPI.MAX).tolist()

    def reduce_each(self, arrays: list[Floats], op: MPI.Op = MPI.SUM) -> None:
        """Reduce several arrays in place, in one reduction."""
        if self.parallel:
            message, start = self.reduce(np.concatenate(arrays, axis=None), op), 0
            for array in arrays:
                array[...] = message[start : start + array.size].reshape(array.shape)
                start += array.size

    def any(self, flag: Any) -> bool:
        """Whether the flag is set on some rank."""
        return self.max(bool(flag))[0] > 0

    def largest(self, array: Floats) -> float:
        """The maximum norm of a distributed array."""
        return self.max(np.abs(array).max(initial=0.0))[0]

    def dot(self, a: Floats, b: Floats) -> float:
        """The inner product of two distributed arrays."""
        return self.sum(dot(a, b))[0]

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self._forest.destroy()


def dot(a: Floats, b: Floats) -> float:
    """This rank's part of an inner product. BLAS would start threads that fight the ranks."""
    return float(np.einsum("i,i", a, b))
