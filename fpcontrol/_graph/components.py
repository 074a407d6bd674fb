"""The connected components of a flux graph. Each keeps its mass."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats, Indices, ratio
from fpcontrol._kernels.cache import Kernels
from fpcontrol._kernels.loader import load, new_totals, pointers, rounded
from fpcontrol._petsc.exchange import Exchange


def exact_sum(lib: Kernels, values: Floats) -> float:
    """Return this rank's sum over all components, without loss of accuracy."""
    total = new_totals(1)
    labels = np.zeros(len(values), np.int32)
    lib.component_sums(len(values), *pointers(labels, values, total))
    return float(rounded(total)[0])


class Components:
    """Labels the nodes by their connected component, and sums over each.

    The first ``shared`` labels belong to components that span ranks and mean the same everywhere.
    The rest are this rank's own, so a graph of many small components costs no global storage.
    If every rank has a label for every component, they are ``known_to_all``.

    Args:
        exchange: The graph's halo.
        mass: The masses of its nodes.
        roots: For each node, the first node that it reaches within this rank.
        cut_edges: The owned and the ghost end of each edge between ranks.
    """

    def __init__(
        self,
        exchange: Exchange,
        mass: Floats,
        roots: Indices,
        cut_edges: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._exchange = exchange
        self._lib = load(exchange.comm)
        size = len(mass)
        cut_roots = roots[cut_edges[0]]
        ghosts = cut_edges[1]
        # Label propagation: each piece takes the least name among the pieces that it touches.
        name = exchange.first + np.arange(size, dtype=float)
        changed = exchange.parallel
        while changed:
            before = name[cut_roots]
            np.minimum.at(name, cut_roots, exchange.ghosted(name[roots])[ghosts])
            changed = exchange.on_any_rank((name[cut_roots] != before).any())
        shared = np.unique(np.concatenate(exchange.comm.allgather(np.unique(name[cut_roots]))))
        is_unshared_root = roots == np.arange(size)
        is_unshared_root[cut_roots] = False
        label = len(shared) + np.cumsum(is_unshared_root, dtype=np.int32) - 1
        label[cut_roots] = np.searchsorted(shared, name[cut_roots])

        self.label: Indices = label[roots]
        self.shared = len(shared)
        self.count = self.shared + int(is_unshared_root.sum())
        self.first_counted = self.shared if exchange.comm.rank else 0
        self.known_to_all = not (
            exchange.parallel and exchange.on_any_rank(self.count > self.shared)
        )
        self.several = (
            self.shared > 1 or exchange.global_sum(self.total(np.ones(self.count)))[0] > 1
        )
        self.sizes = self.sum(np.ones(size))
        self.masses = self.sum(mass)

    def update_values(self, mass: Floats) -> None:
        """Follow a change of the nodes' masses."""
        self.masses = self.sum(mass)

    def reduce(self, by_component: Floats, op: MPI.Op = MPI.SUM) -> Floats:
        """Combine the ranks' rows for the shared components, in place."""
        if self.shared:
            self._exchange.reduce(by_component[: self.shared], op)
        return by_component

    def reduce_each(self, arrays: list[Floats], op: MPI.Op = MPI.SUM) -> None:
        """Apply `reduce` to several arrays, in one reduction."""
        if self.shared:
            self._exchange.reduce_each([array[: self.shared].view(float) for array in arrays], op)

    def on_any_rank(self, found: Sequence[bool | np.bool_]) -> list[bool]:
        """Return, for each finding about this rank's components, whether some rank has made it."""
        return list(map(bool, found if self.known_to_all else self._exchange.global_max(*found)))

    def local_sum(self, values: Floats, labels: Indices | None = None) -> Floats:
        """Return this rank's sum over each component, without loss of accuracy."""
        sums = new_totals(self.count)
        labels = self.label if labels is None else labels
        self._lib.component_sums(len(labels), *pointers(labels, values, sums))
        return rounded(sums)

    def sum(self, values: Floats, labels: Indices | None = None) -> Floats:
        """Return each component's sum of values at all nodes, or at nodes with these labels."""
        return self.reduce(self.local_sum(values, labels))

    def mean(self, weighted: Floats, weights: Floats | None = None) -> Floats:
        """Return at each node ``Σ weighted / Σ weights`` over its component.

        The default weights are the masses. It is zero where the weights vanish.
        """
        if weights is None:
            return ratio(self.sum(weighted), self.masses)[self.label]
        sums = self.reduce(np.column_stack([self.local_sum(weighted), self.local_sum(weights)]))
        return ratio(sums[:, 0], sums[:, 1])[self.label]

    def total(self, by_component: np.ndarray) -> float:
        """Return this rank's share of a sum over all components: rank 0 counts the shared ones."""
        counted = by_component[self.first_counted :]
        return float(counted[0] if len(counted) == 1 else counted.sum())

    def least(self, values: Floats, labels: Indices) -> Floats:
        """Return the minimum over each component of values at nodes with these labels."""
        least = np.full(self.count, np.inf)
        np.minimum.at(least, labels, values)
        return self.reduce(least, MPI.MIN)

    def argmin(self, keys: Floats, nodes: np.ndarray) -> np.ndarray:
        """Return the one of ``nodes`` in each component that holds its least key."""
        for _ in range(2):
            labels = self.label[nodes]
            nodes = nodes[keys == self.least(keys, labels)[labels]]
            # The second round breaks ties.
            keys = nodes + float(self._exchange.first)
        return nodes
