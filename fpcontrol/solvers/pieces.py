"""The connected pieces of a flux graph. Each keeps its own mass."""

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from fpcontrol.solvers.kernels import Floats, Indices, pointer

if TYPE_CHECKING:
    from fpcontrol.solvers.flux_graph import FluxGraph


class Pieces:
    """Labels and reductions by piece.

    The first ``shared`` labels belong to pieces that span ranks and mean the same everywhere.
    The rest are this rank's own, so a graph of many small pieces costs no global storage.

    Args:
        graph: The graph.
        roots: For each node, the first node that it reaches within this rank.
        cut_edges: The owned and the ghost end of each edge between ranks.
    """

    def __init__(self, graph: "FluxGraph", roots: Indices, cut_edges: tuple[Any, Any]) -> None:
        self._exchange, self._lib, self._first = graph.exchange, graph.lib, graph.first
        cut_roots, ghosts = roots[cut_edges[0]], cut_edges[1]
        name = graph.first + np.arange(graph.size, dtype=float)
        changed = self._exchange.parallel
        while changed:
            before = name[cut_roots]
            np.minimum.at(name, cut_roots, graph.ghosted(name[roots])[ghosts])
            changed = self._exchange.any((name[cut_roots] != before).any())
        shared = np.unique(np.concatenate(graph.comm.allgather(np.unique(name[cut_roots]))))
        is_own = roots == np.arange(graph.size)
        is_own[cut_roots] = False
        label = len(shared) + np.cumsum(is_own, dtype=np.int32) - 1
        label[cut_roots] = np.searchsorted(shared, name[cut_roots])

        self.label: Indices = label[roots]
        self.shared = len(shared)
        self.count = self.shared + int(is_own.sum())
        self.sizes = self.sum(np.ones(graph.size))
        self.masses = self.sum(graph.mass)

    def reduce(self, by_piece: Floats, op: MPI.Op = MPI.SUM) -> Floats:
        """Combine the ranks' rows for the shared pieces, in place."""
        if self.shared:
            self._exchange.reduce(by_piece[: self.shared], op)
        return by_piece

    def local_sum(self, values: Floats, labels: Indices | None = None) -> Floats:
        """This rank's sum over each piece, in extended precision."""
        sums = np.zeros(self.count, np.longdouble)
        labels = self.label if labels is None else labels
        self._lib.piece_sums(len(labels), pointer(labels), pointer(values), pointer(sums))
        return sums.astype(float)

    def sum(self, values: Floats, labels: Indices | None = None) -> Floats:
        """The sum over each piece of values at all nodes, or at nodes with these labels."""
        return self.reduce(self.local_sum(values, labels))

    def total(self, by_piece: npt.NDArray[Any]) -> float:
        """This rank's share of a sum over all pieces: rank 0 counts the shared ones."""
        return float(by_piece[self.shared if self._exchange.comm.rank else 0 :].sum())

    def least(self, values: Floats, labels: Indices) -> Floats:
        """The minimum over each piece of values at nodes with these labels."""
        least = np.full(self.count, np.inf)
        np.minimum.at(least, labels, values)
        return self.reduce(least, MPI.MIN)

    def argmin(self, keys: Floats, nodes: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Those of ``nodes`` that hold the least key of their piece: one in each piece."""
        for _ in range(2):
            labels = self.label[nodes]
            nodes = nodes[keys == self.least(keys, labels)[labels]]
            # The second round breaks ties.
            keys = nodes + float(self._first)
        return nodes
