"""A rank's part of a flux graph with several layers of its neighbours' nodes."""

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats, ranges
from fpcontrol._graph.flux_graph import ARRAYS, FluxGraph
from fpcontrol._kernels.loader import ffi, pointer, pointers
from fpcontrol._petsc.exchange import Exchange, fetch_once
from fpcontrol._petsc.sparse import check_index_range


class Neighbours:
    """The ranks with which this one shares layers, and the nodes that pass between them.

    Args:
        graph: The graph.
        wanted: The global numbers of the nodes that follow this rank's own.

    Attributes:
        ranks: Those ranks.
        exported, imported: The local nodes to send and to receive, rank after rank.
        export_starts, import_starts: Where each rank's nodes begin, and the last one's end.
    """

    def __init__(self, graph: FluxGraph, wanted: np.ndarray) -> None:
        self._comm = comm = graph.comm
        owners = graph.exchange.owners_of(wanted)
        order = np.argsort(owners, kind="stable")
        asked = np.bincount(owners, minlength=comm.size)
        offered = np.empty_like(asked)
        comm.Alltoall(asked, offered)
        self.ranks: list[int] = np.flatnonzero(asked + offered).tolist()
        self.import_starts = np.cumsum([0, *asked[self.ranks]], dtype=np.int32)
        self.export_starts = np.cumsum([0, *offered[self.ranks]], dtype=np.int32)
        exported = np.empty(self.export_starts[-1], np.int64)
        self.swap(
            self.split(wanted[order], self.import_starts), self.split(exported, self.export_starts)
        )
        self.exported = (exported - graph.first).astype(np.int32)
        self.imported = (graph.size + order).astype(np.int32)

    @staticmethod
    def split(rows: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
        """Return each rank's part of an array."""
        return [rows[start:end] for start, end in itertools.pairwise(starts.tolist())]

    def swap(self, outgoing: Sequence[object], incoming: Sequence[object]) -> None:
        """Send one buffer to each rank, and receive one, which may be only partly filled."""
        comm = self._comm
        receiving = list(map(comm.Irecv, incoming, self.ranks))  # type: ignore[arg-type]
        MPI.Request.Waitall([*receiving, *map(comm.Isend, outgoing, self.ranks)])  # type: ignore[arg-type]


class Overlap:
    """Lets each rank repeat its neighbours' work, and so take many steps between two exchanges.

    The layers follow the owned nodes, one after the other. The graph's own arrays become the first
    part of the longer ones. The outermost layer lacks its edges to nodes beyond it. Every method is
    collective.

    Attributes:
        size: The number of nodes, owned or not.
        ends: Where the owned nodes end, and each layer.
        struct: The whole as a graph for the kernels.
        neighbours: On several ranks, those that own the layers.
    """

    def __init__(self, graph: FluxGraph, layers: int) -> None:
        self._graph = graph
        self.ends = np.array([graph.size], np.int32)
        self.size = graph.size
        self.struct = graph.struct
        self._arrays: dict[str, np.ndarray] = {}
        self._buffers: dict[int, tuple[Floats, Floats, list[np.ndarray], list[np.ndarray]]] = {}
        if graph.exchange.parallel:
            self._extend(layers)

    def _extend(self, layers: int) -> None:
        graph = self._graph
        comm = self._graph.comm
        sizes, (nodes, counts, entries, columns) = _walk_outwards(graph, layers)
        self.size = graph.size + len(nodes)
        self.ends = np.cumsum([graph.size, *sizes], dtype=np.int32)
        # Number the columns locally, and drop those beyond the outermost layer.
        order = np.argsort(nodes)
        position = np.searchsorted(nodes, columns, sorter=order).clip(max=len(nodes) - 1)
        is_owned = (graph.first <= columns) & (columns < graph.first + graph.size)
        is_kept = is_owned | (nodes[order[position]] == columns)
        local = np.where(is_owned, columns - graph.first, graph.size + order[position])[is_kept]
        ends = np.concatenate([[0], np.cumsum(is_kept)])[np.cumsum(counts)]

        self.neighbours = Neighbours(graph, nodes)
        self._of_entries = Exchange(graph.owner, len(graph.weights), entries[is_kept])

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
            of_owned = getattr(graph, name)
            self._attach(name, np.concatenate([of_owned, added[name].astype(of_owned.dtype)]))
            graph.store(name, self._arrays[name][: len(of_owned)])
        self._attach("component", np.zeros(self.size, np.int32))
        self._follow_graph(True)
        graph.on_update(self._follow_graph)

    def _attach(self, name: str, array: np.ndarray) -> None:
        self._arrays[name] = array
        setattr(self.struct, name, pointer(array))

    def _follow_graph(self, pattern_changed: bool) -> None:
        graph = self._graph
        arrays = self._arrays
        self._of_entries.scatter_forward(arrays["weights"])
        labels: Floats = np.append(graph.components.label, np.zeros(self.size - graph.size))
        self.refresh([arrays["degree"], arrays["mass"], labels])
        # No flux reaches a component that another rank has to itself, so any label will do.
        foreign = labels[graph.size :]
        foreign[foreign >= graph.components.shared] = 0
        arrays["component"][:] = labels
        self.struct.one_component = graph.struct.one_component

    def refresh(self, arrays: Sequence[Floats]) -> None:
        """Copy the owners' values into the layers of these arrays, in one exchange."""
        lib = self._graph.lib
        neighbours = self.neighbours
        width = len(arrays)
        if width not in self._buffers:
            sent, received = (
                np.empty((len(nodes), width))
                for nodes in (neighbours.exported, neighbours.imported)
            )
            parts = (
                neighbours.split(sent, neighbours.export_starts),
                neighbours.split(received, neighbours.import_starts),
            )
            self._buffers[width] = sent, received, *parts
        sent, received, outgoing, incoming = self._buffers[width]
        columns = pointers(*arrays)
        lib.gather_rows(width, columns, len(sent), *pointers(neighbours.exported, sent))
        neighbours.swap(outgoing, incoming)
        lib.scatter_rows(width, columns, len(received), *pointers(neighbours.imported, received))


def _walk_outwards(graph: FluxGraph, layers: int) -> tuple[list[int], list[np.ndarray]]:
    """Return the layers' sizes, and their nodes, row lengths, entries and columns.

    Nodes and columns have their global numbers.
    """
    comm = graph.comm
    ghosts = graph.exchange.ghosts.astype(np.int64)
    first_entry = np.int64(comm.exscan(len(graph.columns)) or 0)
    rows = np.column_stack(
        [graph.indptr[:-1].astype(np.int64) + first_entry, np.diff(graph.indptr)]
    )
    all_columns = np.concatenate([graph.first + np.arange(graph.size), ghosts])[graph.columns]
    by_layer = []
    known = ghosts
    layer = ghosts
    for _ in range(layers):
        starts, counts = fetch_once(graph.owner, layer, rows).T
        entries = ranges(starts, counts)
        columns = fetch_once(graph.owner, entries, all_columns)
        by_layer.append((layer, counts, entries, columns))
        outside = (columns < graph.first) | (columns >= graph.first + graph.size)
        layer = np.setdiff1d(columns[outside], known)
        known = np.concatenate([known, layer])
    joined = [np.concatenate(parts) for parts in zip(*by_layer, strict=True)]
    return [len(layer_rows[0]) for layer_rows in by_layer], joined
