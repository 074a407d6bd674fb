"""The nodes near a Dirichlet boundary, and whether they can cover their own violations."""

import numpy as np

from fpcontrol._arrays import Floats, ranges
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs

# How much each layer counts, from the boundary's own. The taper cancels the alternating tail of
# a Galerkin outcome, which a sharp cut would count on one side.
_WINDOW = np.array([1.0, 1.0, 1.0, 1.0, 0.75, 0.5, 0.25])
# Rounds of averaging along the boundary: mass may also come from a few cells sideways.
_SIDEWAYS = 3


class BoundaryLayers:
    """A few layers of the graph on which mass travels, around the fixed nodes. Collective.

    Attributes:
        fixed: The nodes of the boundary.
        nodes: All nodes within the layers.
    """

    def __init__(self, graphs: Graphs, fixed: np.ndarray) -> None:
        self._graphs, self.fixed, graph = graphs, fixed, graphs.transport
        marked = np.zeros(graphs.nodes.size)
        marked[fixed] = 1.0
        level = np.where(graphs.sum_over_cells(marked) > 0, 0.0, np.inf)
        for layer in range(1, len(_WINDOW)):
            touched = graph.apply_laplacian((level < layer).astype(float)) < 0
            level[touched & (level > layer)] = layer
        self._places = np.flatnonzero((level < np.inf) & (graph.mass > 0))
        self._window = _WINDOW[level[self._places].astype(int)]
        members = graphs.cell_nodes
        self.nodes = self._places if members is None else members[self._places].ravel()
        self._holders = graphs.distribute(np.arange(graph.size))[fixed]

        counts = np.diff(graph.indptr)[self._places]
        entries = ranges(graph.indptr[self._places], counts)
        rows, columns = np.repeat(self._places, counts), graph.columns[entries]
        linked = (graph.weights[entries] > 0) | (rows == columns)
        rows, columns, level = rows[linked], columns[linked], graph.exchange.ghosted(level)
        rise = level[columns] - level[rows]
        ways_down = graph.exchange.ghosted(np.bincount(rows, rise < 0, graph.size).astype(float))
        self._inwards = []
        for layer in reversed(range(len(_WINDOW) - 1)):
            edges = (level[rows] == layer) & (rise > 0)
            self._inwards.append(_Gather(rows[edges], columns[edges], ways_down[columns[edges]]))
        edges = (level[rows] == 0) & (rise == 0)
        self._along = _Gather(rows[edges], columns[edges], np.bincount(rows[edges])[rows[edges]])

    def violation(self, box: Box, side: int) -> float:
        """This rank's largest violation of one bound in the layers."""
        return -self._room(box, side).min(initial=0.0)

    def _room(self, box: Box, side: int) -> Floats:
        return side * (box.target.take(self.nodes) - box.bound(side).take(self.nodes))

    def net_room(self, box: Box, sides: list[int]) -> Floats:
        """For each fixed node and each of these bounds, the mass that its layers have to spare.

        Node ``i`` of layer ``l`` starts with ``window_l · m_i · room_i``, which is negative at a
        violation. From the outermost layer inwards, each node passes its sum in equal parts to its
        neighbours one layer closer. The boundary nodes then average with their neighbours.
        """
        graph, mass = self._graphs.transport, self._graphs.nodes.mass.take(self.nodes)
        net = np.zeros((graph.ghosted_size, len(sides)))
        for column, side in enumerate(sides):
            room = np.where(mass > 0, self._room(box, side), 0.0) * mass
            by_place = room.reshape(len(self._places), -1).sum(axis=1) if len(room) else room
            net[self._places, column] = self._window * by_place
        for gather in self._inwards:
            graph.exchange.scatter_forward(net)
            net[gather.rows] += gather(net)
        for _ in range(_SIDEWAYS):
            graph.exchange.scatter_forward(net)
            net[self._along.rows] = self._along(net)
        return net[self._holders]


class _Gather:
    """For some rows, the sum of their neighbours' values, each over a divisor."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, divisors: np.ndarray) -> None:
        self.rows, self._starts = np.unique(rows, return_index=True)
        self._columns, self._shares = columns, 1.0 / divisors[:, None]

    def __call__(self, values: Floats) -> Floats:
        terms = self._shares * values.take(self._columns, axis=0)
        return np.add.reduceat(terms, self._starts) if len(terms) else terms
