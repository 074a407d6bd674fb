"""A Cholesky factor that follows the active set, which PETSc's own cannot."""

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices, ranges
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, pointer, pointers

# These numbers decide only the speed.
# The layers of the mesh by which the active set may drift within its envelope.
_LAYERS = 8
# The largest size of the envelope, relative to the set.
_GROWTH = 1.6
# The nodes that any envelope may add, which cost next to nothing.
_FREE_GROWTH = 200
# The changes of side after which a small factor is renewed, against round-off. A large one takes as
# many as it has nodes.
_CHANGES_PER_FACTORIZATION = 2_000


class UpdatedCholesky:
    """Solves exactly on the active nodes within an envelope, without communication.

    Nodes join and leave by the row modifications of Davis and Hager (2005).

    Args:
        graph: A graph whose edges all lie on this rank.
        nodes: The active nodes, sorted.
        shift: An addition to their diagonal. Such a factor cannot `follow`.
    """

    def __init__(self, graph: FluxGraph, nodes: Indices, shift: Floats | None) -> None:
        self._graph = graph
        self._lib = graph.lib
        if graph.dimension == 0:
            envelope = np.arange(graph.size, dtype=np.int32)
        else:
            envelope = _ordered(graph, nodes if shift is not None else _widened(graph, nodes))
        size = len(envelope)
        self._position = np.full(graph.ghosted_size, -1, np.int32)
        self._position[envelope] = np.arange(size, dtype=np.int32)
        self._active = np.zeros(size, np.uint8)
        self._factor = ffi.new("Factor *", {"size": size})
        self._arrays: list[np.ndarray] = []
        self._changes = 0.0
        self._attach(nodes=envelope, position=self._position, active=self._active)
        self._attach(parent=np.full(size, -1, np.int32), stack=np.empty(size, np.int32))
        self._attach(pivots=np.ones(size), work=np.zeros(size), seen=np.zeros(size, np.uint8))

        counts = np.zeros(size, np.int32)
        self._lib.trace_pattern(graph.struct, self._factor, pointer(counts), ffi.NULL)
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        rows = np.empty(starts[-1], np.int32)
        self._lib.trace_pattern(graph.struct, self._factor, *pointers(starts.copy(), rows))
        self._attach(starts=starts, rows=rows, values=np.empty(len(rows)))
        # A change of side passes through the longest columns; a new factor costs Σ length² / 2.
        lengths = counts + 4.0
        self._most_updates = (lengths**2).sum() / (3 * lengths.max(initial=1) ** 2)

        self._places = self._position.take(nodes)
        diagonal = np.zeros(size)
        diagonal[self._places] = 0.0 if shift is None else shift
        self._factorize(self._wanted(), pointer(diagonal))

    def _attach(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            self._arrays.append(array)
            setattr(self._factor, name, pointer(array))

    def _wanted(self) -> np.ndarray:
        # The last entry takes the nodes outside the envelope.
        wanted = np.zeros(len(self._active) + 1, np.uint8)
        wanted[self._places.astype(np.intp)] = 1
        return wanted[:-1]

    def _factorize(self, wanted: np.ndarray, shift: object = ffi.NULL) -> None:
        self._lib.factorize(self._graph.struct, self._factor, pointer(wanted), shift)
        self._changes = 0

    def follow(self, nodes: Indices, most_effort: float = np.inf) -> int | None:
        """Solve on these nodes from now on, and return how many of them are covered.

        If the updates would cost more than ``most_effort`` factorizations, return None instead. The
        factor is then of no further use.
        """
        self._places = self._position.take(nodes)
        wanted = self._wanted()
        changed = np.flatnonzero(wanted != self._active).astype(np.int32)
        self._changes += len(changed)
        effort = len(changed) / max(self._most_updates, 1e-300)
        if effort > most_effort:
            return None
        if effort > 1 or self._changes > max(_CHANGES_PER_FACTORIZATION, len(nodes)):
            self._factorize(wanted)
        else:
            arguments = *pointers(wanted, changed), len(changed)
            self._lib.switch_sides(self._graph.struct, self._factor, *arguments)
        return int(np.count_nonzero(wanted))

    def outdate(self) -> None:
        """Let the next `follow` factorize anew, with the weights that the graph has then."""
        self._changes = np.inf

    def solve(self, rhs: Floats) -> Floats:
        """Return the solution on the covered nodes, and zero on the others."""
        solution = np.zeros(len(rhs))
        places = pointer(self._places), len(rhs)
        self._lib.substitute(self._factor, *places, *pointers(rhs, solution))
        return solution

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the factor."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("  updated Cholesky factor\n")


def _widened(graph: FluxGraph, nodes: Indices) -> Indices:
    """Return the nodes with some layers of their neighbours, or all if they are most."""
    if _GROWTH * len(nodes) >= graph.size and not graph.components.several:
        return np.arange(graph.size, dtype=np.int32)
    inside = np.zeros(graph.size, bool)
    front = nodes
    size = len(nodes)
    inside[nodes] = True
    for _ in range(_LAYERS):
        starts = graph.indptr[front]
        neighbours = graph.columns[ranges(starts, graph.indptr[front + 1] - starts)]
        front = np.unique(neighbours[~inside[neighbours]])
        size += len(front)
        if size > _GROWTH * len(nodes) + _FREE_GROWTH:
            break
        inside[front] = True
    return np.flatnonzero(inside).astype(np.int32)


def _ordered(graph: FluxGraph, nodes: Indices) -> Indices:
    """Return the nodes in the order of nested dissection."""
    if not len(nodes):
        return nodes
    return nodes[graph.block(nodes).matrix.getOrdering("nd")[0].getIndices()]
