"""Halo exchanges and reductions over the ranks, for NumPy arrays.

The sweep's wider halo is in ``_graph/overlap.py``.
"""

import functools
import math
from collections.abc import Sequence
from typing import SupportsFloat

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, magnitude
from fpcontrol._kernels.loader import Struct, ffi
from fpcontrol._petsc.owner import Owner

_MPI_TYPES = {
    "float64": MPI.DOUBLE,
    "int8": MPI.SIGNED_CHAR,
    "int32": MPI.INT,
    "int64": MPI.LONG_LONG,
}


@functools.cache
def _mpi_type(dtype: np.dtype, width: int) -> MPI.Datatype:
    entry = _MPI_TYPES[dtype.name]
    return entry if width == 1 else entry.Create_contiguous(width).Commit()


def _row_type(array: np.ndarray) -> MPI.Datatype:
    return _mpi_type(array.dtype, math.prod(array.shape[1:]))


class Exchange:
    """Updates a halo, and reduces over the ranks.

    Ghost entries are stored after the owned ones. An entry may be a row of a contiguous array.

    Args:
        owner: The owner of its PETSc star forest.
        size: The number of owned entries. Global indices run through the ranks in order.
        ghosts: The global index of each ghost.
    """

    def __init__(self, owner: Owner, size: int, ghosts: np.ndarray) -> None:
        self.comm = comm = owner.comm
        self.parallel = comm.size > 1
        self.ghosts = ghosts
        self._size = size
        self._firsts = np.cumsum([0, *comm.allgather(size)])
        self.first = int(self._firsts[comm.rank])
        owners = self.owners_of(ghosts)
        remote = np.column_stack([owners, ghosts - self._firsts[owners]]).astype(PETSc.IntType)
        self._forest = owner.keep(PETSc.SF().create(comm))
        self._forest.setGraph(self._size, None, remote.ravel())

    def owners_of(self, indices: np.ndarray) -> np.ndarray:
        """Return the rank that owns each global index."""
        return np.searchsorted(self._firsts, indices, side="right") - 1

    def ghosted(self, values: Floats) -> Floats:
        """Return the owned values followed by their ghosts."""
        if not self.parallel:
            return np.ascontiguousarray(values)
        array = np.empty(self._size + len(self.ghosts))
        array[: self._size] = values
        self.scatter_forward(array)
        return array

    def scatter_forward(self, array: np.ndarray) -> None:
        """Copy owned entries to their ghosts."""
        if self.parallel:
            arguments = _row_type(array), array[: self._size], array[self._size :]
            self._forest.bcastBegin(*arguments, MPI.REPLACE)
            self._forest.bcastEnd(*arguments, MPI.REPLACE)

    def fetch(self, values: np.ndarray) -> np.ndarray:
        """Return the ghosts' entries, from the owned ones. A ghost may also lie on its own rank."""
        if not self.parallel:
            return values[self.ghosts]
        values = np.ascontiguousarray(values)
        fetched = np.empty((len(self.ghosts), *values.shape[1:]), values.dtype)
        self._forest.bcastBegin(_row_type(values), values, fetched, MPI.REPLACE)
        self._forest.bcastEnd(_row_type(values), values, fetched, MPI.REPLACE)
        return fetched

    def scatter_reverse(self, array: Floats, op: MPI.Op = MPI.SUM) -> None:
        """Combine ghost entries into their owners'."""
        if self.parallel:
            arguments = _row_type(array), array[self._size :], array[: self._size], op
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)

    def scatter_add(self, of_ghosts: Floats) -> Floats:
        """Return, for each owned entry the sum of its ghosts, which may lie on its own rank."""
        if not self.parallel:
            return np.bincount(self.ghosts, of_ghosts, self._size).astype(float, copy=False)
        array = np.concatenate([np.zeros(self._size), of_ghosts])
        self.scatter_reverse(array)
        return array[: self._size]

    def scatter_max(self, owned: Floats, of_ghosts: Floats) -> None:
        """Raise each owned entry to the largest of its ghosts, which may lie on its own rank."""
        if not self.parallel:
            return np.maximum.at(owned, self.ghosts, of_ghosts)
        self._forest.reduceBegin(_row_type(owned), of_ghosts, owned, MPI.MAX)
        self._forest.reduceEnd(_row_type(owned), of_ghosts, owned, MPI.MAX)

    def reduce(self, array: Floats, op: MPI.Op = MPI.SUM) -> Floats:
        """Reduce a contiguous array over the ranks, in place."""
        if self.parallel:
            self.comm.Allreduce(MPI.IN_PLACE, array, op)
        return array

    def reduce_structs(self, structs: Struct, op: MPI.Op) -> Struct:
        """Reduce C structs of doubles over the ranks, in place."""
        if self.parallel:
            self.reduce(np.frombuffer(ffi.buffer(structs)), op)
        return structs

    def global_sum(self, *values: SupportsFloat) -> list[float]:
        """Return the sum of each value over the ranks, in one reduction."""
        return self._reduce_numbers(values, MPI.SUM)

    def global_max(self, *values: SupportsFloat) -> list[float]:
        """Return the maximum of each value over the ranks, in one reduction."""
        return self._reduce_numbers(values, MPI.MAX)

    def global_max_rows(self, rows: Sequence[Sequence[SupportsFloat]]) -> list[list[float]]:
        """Apply `global_max` to rows of any lengths, in one reduction."""
        maxima = iter(self.global_max(*(value for row in rows for value in row)))
        return [[next(maxima) for _ in row] for row in rows]

    def _reduce_numbers(self, values: tuple[SupportsFloat, ...], op: MPI.Op) -> list[float]:
        if not self.parallel:
            return list(map(float, values))
        return self.reduce(np.array(values, dtype=float), op).tolist()

    def reduce_each(self, arrays: list[Floats], op: MPI.Op = MPI.SUM) -> None:
        """Reduce several arrays in place, in one reduction."""
        if len(arrays) == 1 and arrays[0].flags.c_contiguous:
            self.reduce(arrays[0], op)
        elif self.parallel:
            message = self.reduce(np.concatenate(arrays, axis=None), op)
            start = 0
            for array in arrays:
                array[...] = message[start : start + array.size].reshape(array.shape)
                start += array.size

    def on_any_rank(self, flag: object) -> bool:
        """Return whether the flag is set on some rank."""
        return self.global_max(bool(flag))[0] > 0 if self.parallel else bool(flag)

    def max_norm(self, array: Floats) -> float:
        """Return the maximum norm of a distributed array."""
        return self.global_max(magnitude(array))[0]

    def global_range(self, lows: Floats, highs: Floats) -> tuple[float, float]:
        """Return the least of ``lows`` and the largest of ``highs`` on any rank."""
        minus_least, most = self.global_max(-lows.min(initial=np.inf), highs.max(initial=-np.inf))
        return -minus_least, most

    def global_dot(self, a: Floats, b: Floats) -> float:
        """Return the inner product of two distributed arrays."""
        return self.global_sum(dot(a, b))[0]


def fetch_once(owner: Owner, wanted: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the entries with these global indices, of which each rank owns ``values``.

    Collective.
    """
    return Exchange(owner, len(values), wanted).fetch(values)


def split_off_ghosts(columns: np.ndarray, first: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Number global columns locally, in place. Returns the ghosts, and their entries."""
    columns -= first
    ghost_entries = np.flatnonzero((columns < 0) | (columns >= size))
    ghosts, position = np.unique(columns[ghost_entries], return_inverse=True)
    columns[ghost_entries] = size + position
    return ghosts + first, ghost_entries


def dot(a: Floats, b: Floats) -> float:
    """Return this rank's part of an inner product.

    BLAS would start threads that fight the ranks.
    """
    return float(np.einsum("i,i", a, b))
