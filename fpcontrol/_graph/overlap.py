"""A rank's part of a flux graph with several layers of its neighbours' nodes."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import ranges
from fpcontrol._graph.flux_graph import ARRAYS, FluxGraph
from fpcontrol._kernels.loader import ffi, pointer
from fpcontrol._petsc.exchange import Exchange, fetch_once
from fpcontrol._petsc.sparse import check_index_range


class Overlap:
    """Lets each rank repeat its neighbours' work, and so take many steps between two exchanges.

    The layers follow the owned nodes, whose rows stay the graph's own. The outermost layer lacks
    its edges to nodes beyond it. Every method is collective.

    Attributes:
        size: The number of nodes, owned or not.
        struct: The whole as a graph for the kernels.
    """

    def __init__(self, graph: FluxGraph, layers: int) -> None:
        self._graph = graph
        self.size, self.struct = graph.size, graph.struct
        self._arrays: dict[str, np.ndarray] = {}
        self._exported = np.empty(0, np.intp)
        if graph.exchange.parallel:
            self._extend(layers)

    def _extend(self, layers: int) -> None:
        graph, comm = self._graph, self._graph.comm
        nodes, counts, entries, columns = _walk_outwards(graph, layers)
        self.size = graph.size + len(nodes)
        order = np.argsort(nodes)
        place = np.searchsorted(nodes, columns, sorter=order).clip(max=len(nodes) - 1)
        owned = (graph.first <= columns) & (columns < graph.first + graph.size)
        kept = owned | (nodes[order[place]] == columns)
        local = np.where(owned, columns - graph.first, graph.size + order[place])[kept]
        ends = np.concatenate([[0], np.cumsum(kept)])[np.cumsum(counts)]

        # Only the nodes that another rank needs are packed for an exchange.
        everyone, wanted = Exchange(graph.owner, graph.size, nodes), np.ones(self.size)
        wanted[: graph.size] = 0.0
        everyone.reverse(wanted)
        self._exported = np.flatnonzero(wanted[: graph.size])
        number = np.cumsum(wanted[: graph.size] > 0) - 1 + (comm.exscan(len(self._exported)) or 0)
        self._of_nodes = Exchange(graph.owner, len(self._exported), everyone.fetch(number))
        self._of_entries = Exchange(graph.owner, len(graph.weights), entries[kept])

        check_index_range(comm, len(graph.weights) + len(local), np.int32, "entries on one rank")
        added = {
            "indptr": len(graph.weights) + ends,
            "columns": local,
            "weights": np.zeros(len(local)),
            "degree": np.zeros(len(nodes)),
            "mass": np.zeros(len(nodes)),
        }
        self.struct = ffi.new("Graph *", {"size": self.size})
        for name in ARRAYS:
            own = getattr(graph, name)
            self._attach(name, np.concatenate([own, added[name].astype(own.dtype)]))
            graph.store(name, self._arrays[name][: len(own)])
        self._attach("component", np.zeros(self.size, np.int32))
        self._reweigh(True)
        graph.on_reweigh(self._reweigh)

    def _attach(self, name: str, array: np.ndarray) -> None:
        self._arrays[name] = array
        setattr(self.struct, name, pointer(array))

    def _reweigh(self, relinked: bool) -> None:
        graph, arrays = self._graph, self._arrays
        self._of_entries.forward(arrays["weights"])
        arrays["component"][: graph.size] = graph.components.label
        self.refresh([arrays["degree"], arrays["mass"], arrays["component"]])
        # No flux reaches a component that another rank has to itself, so any label will do.
        foreign = arrays["component"][graph.size :]
        foreign[foreign >= graph.components.shared] = 0
        self.struct.one_component = graph.struct.one_component

    def refresh(self, arrays: Sequence[np.ndarray]) -> None:
        """Copy the owners' values into the layers of these arrays, in one exchange."""
        packed = np.empty((len(self._exported), len(arrays)))
        for column, array in enumerate(arrays):
            packed[:, column] = array.take(self._exported)
        for array, values in zip(arrays, self._of_nodes.fetch(packed).T, strict=True):
            array[self._graph.size : self.size] = values


def _walk_outwards(graph: FluxGraph, layers: int) -> list[np.ndarray]:
    """The layers' nodes, the lengths of their rows, and their entries and columns; all global."""
    comm, ghosts = graph.comm, graph.exchange.ghosts.astype(np.int64)
    first_entry = np.int64(comm.exscan(len(graph.columns)) or 0)
    rows = np.column_stack(
        [graph.indptr[:-1].astype(np.int64) + first_entry, np.diff(graph.indptr)]
    )
    all_columns = np.concatenate([graph.first + np.arange(graph.size), ghosts])[graph.columns]
    found, known, layer = [], ghosts, ghosts
    for _ in range(layers):
        starts, counts = fetch_once(graph.owner, layer, rows).T
        entries = ranges(starts, counts)
        columns = fetch_once(graph.owner, entries, all_columns)
        found.append((layer, counts, entries, columns))
        outside = (columns < graph.first) | (columns >= graph.first + graph.size)
        layer = np.setdiff1d(columns[outside], known)
        known = np.concatenate([known, layer])
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]
