"""The components of a flux graph. Each keeps its own mass."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats, Indices, ratio
from fpcontrol._kernels.cache import Kernels
from fpcontrol._kernels.loader import load, new_totals, pointers, rounded
from fpcontrol._petsc.exchange import Exchange


def exact_sum(lib: Kernels, values: Floats) -> float:
    """This rank's sum over all components, without loss of accuracy."""
    total, labels = new_totals(1), np.zeros(len(values), np.int32)
    lib.component_sums(len(values), *pointers(labels, values, total))
    return float(rounded(total)[0])


class Components:
    """Labels and reductions by component.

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
        self._exchange, self._lib, size = exchange, load(exchange.comm), len(mass)
        cut_roots, ghosts = roots[cut_edges[0]], cut_edges[1]
        name = exchange.first + np.arange(size, dtype=float)
        changed = self._exchange.parallel
        while changed:
            before = name[cut_roots]
            np.minimum.at(name, cut_roots, exchange.ghosted(name[roots])[ghosts])
            changed = self._exchange.on_any_rank((name[cut_roots] != before).any())
        shared = np.unique(np.concatenate(exchange.comm.allgather(np.unique(name[cut_roots]))))
        is_own = roots == np.arange(size)
        is_own[cut_roots] = False
        label = len(shared) + np.cumsum(is_own, dtype=np.int32) - 1
        label[cut_roots] = np.searchsorted(shared, name[cut_roots])

        self.label: Indices = label[roots]
        self.shared = len(shared)
        self.count = self.shared + int(is_own.sum())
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
        """`reduce` for several arrays, in one reduction."""
        if self.shared:
            self._exchange.reduce_each([array[: self.shared].view(float) for array in arrays], op)

    def on_any_rank(self, found: Sequence[bool | np.bool_]) -> list[bool]:
        """For each finding about this rank's components, whether some rank has made it."""
        return list(map(bool, found if self.known_to_all else self._exchange.global_max(*found)))

    def local_sum(self, values: Floats, labels: Indices | None = None) -> Floats:
        """This rank's sum over each component, without loss of accuracy."""
        sums = new_totals(self.count)
        labels = self.label if labels is None else labels
        self._lib.component_sums(len(labels), *pointers(labels, values, sums))
        return rounded(sums)

    def sum(self, values: Floats, labels: Indices | None = None) -> Floats:
        """The sum over each component of values at all nodes, or at nodes with these labels."""
        return self.reduce(self.local_sum(values, labels))

    def mean(self, weighted: Floats, weights: Floats | None = None) -> Floats:
        """At each node, ``Σ weighted / Σ weights`` over its component; by default the masses.

        It is zero where the weights vanish.
        """
        if weights is None:
            return ratio(self.sum(weighted), self.masses)[self.label]
        sums = self.reduce(np.column_stack([self.local_sum(weighted), self.local_sum(weights)]))
        return ratio(sums[:, 0], sums[:, 1])[self.label]

    def total(self, by_component: np.ndarray) -> float:
        """This rank's share of a sum over all components: rank 0 counts the shared ones."""
        own = by_component[self.first_counted :]
        return float(own[0] if len(own) == 1 else own.sum())

    def least(self, values: Floats, labels: Indices) -> Floats:
        """The minimum over each component of values at nodes with these labels."""
        least = np.full(self.count, np.inf)
        np.minimum.at(least, labels, values)
        return self.reduce(least, MPI.MIN)

    def argmin(self, keys: Floats, nodes: np.ndarray) -> np.ndarray:
        """Those of ``nodes`` that hold the least key of their component: one in each component."""
        for _ in range(2):
            labels = self.label[nodes]
            nodes = nodes[keys == self.least(keys, labels)[labels]]
            # The second round breaks ties.
            keys = nodes + float(self._exchange.first)
        return nodes
