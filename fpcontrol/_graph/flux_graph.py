"""The flux graph: all that a solver knows of a discretization."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.pieces import Pieces
from fpcontrol._graph.rows import Rows, as_matrix
from fpcontrol._kernels import loader
from fpcontrol._kernels.loader import ffi, pointer, pointers
from fpcontrol._petsc.exchange import Exchange

#: What the kernels read.
ARRAYS = ("indptr", "columns", "weights", "degree", "mass")


class FluxGraph:
    """Lumped masses ``m`` and the graph Laplacian ``L = M_L − M_C``, by owned rows.

    Both are divided by the mean mass, ``unit``, so that no solver sees the size of a cell.

    Args:
        comm: The ranks.
        matrix: ``M_C``: symmetric, non-negative, with a stored diagonal. The graph destroys it.
        dimension: The dimension of the graph's pieces, which decides between direct and
            multigrid solves; 0 if each is tiny and lies on one rank.
    """

    def __init__(self, comm: MPI.Intracomm, matrix: PETSc.Mat, dimension: int) -> None:
        self.comm = comm
        self.lib = loader.load(self.comm)
        self.dimension = dimension
        ranges = matrix.getOwnershipRanges()
        self.first = int(ranges[self.comm.rank])
        self.size = size = int(ranges[self.comm.rank + 1]) - self.first
        self.global_size = int(ranges[-1])
        indptr, columns, self.weights = matrix.getValuesCSR()
        matrix.destroy()

        columns -= self.first
        far = np.flatnonzero((columns < 0) | (columns >= size))
        ghosts, position = np.unique(columns[far], return_inverse=True)
        columns[far] = size + position
        self.indptr: Indices = indptr.astype(np.int32, copy=False)
        self.columns: Indices = columns.astype(np.int32, copy=False)
        self.ghosted_size = size + len(ghosts)
        self.exchange = Exchange(self.comm, size, ghosts + self.first)
        far_rows = np.searchsorted(self.indptr, far, side="right") - 1
        self.border: Indices = np.unique(far_rows).astype(np.int32)
        self._far_entries = len(far)

        self.mass = self._row_sums()
        self.unit = self.exchange.sum(self.mass.sum())[0] / max(self.global_size, 1) or 1.0
        self.mass /= self.unit
        self.weights /= self.unit
        self.weights[self.columns == self.rows()] = 0.0
        # Quadrature and changes of basis can leave round-off below zero.
        np.maximum(self.weights, 0.0, out=self.weights)
        self.degree = self._row_sums()
        self.dry = np.flatnonzero(self.mass == 0)
        self.any_dry = self.exchange.any(len(self.dry))

        self.struct = ffi.new("Graph *", {"size": size})
        for name in ARRAYS:
            self.store(name, getattr(self, name))
        roots = np.empty(size, np.int32)
        self.lib.label_components(self.struct, pointer(roots))
        linked = self.weights[far] > 0
        cut_edges = far_rows[linked], self.columns[far[linked]]
        self.pieces = Pieces(self.exchange, self.mass, roots, cut_edges)
        self.struct.piece = pointer(self.pieces.label)
        self.struct.one_piece = self.pieces.count == 1
        self._number = np.full(self.ghosted_size, -1, np.int32)

    def store(self, name: str, array: np.ndarray) -> None:
        """Keep one of the `ARRAYS` in this memory."""
        setattr(self, name, array)
        setattr(self.struct, name, pointer(array))

    def rows(self) -> Indices:
        """The row of each stored entry."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def _row_sums(self) -> Floats:
        return np.add.reduceat(self.weights, self.indptr[:-1])

    def neighbour_range(self, values: Floats) -> tuple[Floats, Floats]:
        """The range of ``values`` over each node and its neighbours. Collective."""
        low, high = np.empty(self.size), np.empty(self.size)
        self.lib.neighbour_range(self.struct, *pointers(self.exchange.ghosted(values), low, high))
        return low, high

    def range_around_groups(self, groups: Indices, values: Floats) -> tuple[Floats, Floats]:
        """`neighbour_range` for nodes that each stand for a row of ``groups``. Collective."""
        own, (low, high) = np.empty((2, self.size)), np.empty((2, self.size))
        self.lib.range_of_groups(*groups.shape, *pointers(groups, values, *own))
        self.lib.extend_range(self.struct, *pointers(*map(self.exchange.ghosted, own), low, high))
        return low, high

    def flux(self, potential: Floats) -> float:
        """This rank's ``Σ |flux|`` over the edges. Collective."""
        return self.lib.total_flux(self.struct, pointer(self.exchange.ghosted(potential)))

    def block(self, nodes: Indices) -> tuple[PETSc.Mat, int]:
        """``L`` on the sorted ``nodes``, and how many here touch no other node. Collective."""
        count, number = len(nodes), self._number
        number[nodes] = np.arange(count, dtype=np.int32)
        of_ghosts = self.numbers_of_ghosts(number, count)
        number[self.size :] = np.minimum(of_ghosts, 0)
        near, far = self.empty_rows(nodes)
        enclosed = self.lib.extract_block(
            self.struct, pointer(nodes), count, pointer(number), near.struct, far.struct
        )
        number[nodes] = -1
        matrix = as_matrix(self.comm, (count, count), near, far, of_ghosts)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix, enclosed

    def numbers_of_ghosts(self, number: Indices, count: int) -> Floats:
        """The ghosts' global numbers, from ``count`` local ones and −1 for none. Collective."""
        if not self.exchange.parallel:
            return np.empty(0)
        self.exchange.reductions += 1
        first, local = self.comm.exscan(count) or 0, number[self.border]
        numbers = np.full(self.ghosted_size, -1.0)
        numbers[self.border] = np.where(local < 0, -1.0, local + float(first))
        self.exchange.forward(numbers)
        return numbers[self.size :].copy()

    def empty_rows(self, nodes: Indices) -> tuple[Rows, Rows]:
        """Room for the entries of these nodes in this rank's columns, and in the others'."""
        entries = int((self.indptr[1:].take(nodes) - self.indptr.take(nodes)).sum())
        return Rows(len(nodes), entries), Rows(len(nodes), self._far_entries)

    def laplacian(self) -> PETSc.Mat:
        """All of ``L``, as a matrix that the caller owns. Collective."""
        return self.block(np.arange(self.size, dtype=np.int32))[0]

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.exchange.destroy()
