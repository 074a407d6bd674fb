"""Tests whether the nodes near a Dirichlet boundary have the capacity for their own violations."""

import numpy as np

from fpcontrol._arrays import Floats, ranges
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs

# The weight of each layer, from the boundary's inwards. Beside a sharp boundary layer a Galerkin
# solution oscillates from node to node, so a sum that stops abruptly would depend on whether it
# ends on a crest or in a trough. The linear taper averages the sums over 4, 5, 6 and 7 layers.
_LAYER_WEIGHTS = np.array([1.0, 1.0, 1.0, 1.0, 0.75, 0.5, 0.25])
# The rounds of averaging along the boundary, since mass may also come from a few cells sideways.
# This decides the result.
_ROUNDS_ALONG_BOUNDARY = 3


class BoundaryLayers:
    """Holds the first few breadth-first layers around the Dirichlet nodes. Collective.

    The layers consist of nodes of the transport graph, which for DG are cells.

    Attributes:
        fixed: The nodes of the boundary.
        nodes: All nodes within the layers.
    """

    def __init__(self, graphs: Graphs, fixed: np.ndarray) -> None:
        self._graphs = graphs
        self.fixed = fixed
        graph = graphs.transport
        is_fixed = np.zeros(graphs.nodes.size)
        is_fixed[fixed] = 1.0
        layer_of = np.where(graphs.sum_over_cells(is_fixed) > 0, 0.0, np.inf)
        for layer in range(1, len(_LAYER_WEIGHTS)):
            # The Laplacian of a set's indicator is negative exactly at the set's neighbours.
            is_neighbour = graph.apply_laplacian((layer_of < layer).astype(float)) < 0
            layer_of[is_neighbour & (layer_of > layer)] = layer

        # The transport graph's nodes in the layers, and those that hold the fixed nodes.
        self._in_layers = np.flatnonzero((layer_of < np.inf) & (graph.mass > 0))
        self._at_boundary = graphs.distribute(np.arange(graph.size))[fixed]
        self._weights = _LAYER_WEIGHTS[layer_of[self._in_layers].astype(int)]
        self.nodes = self._in_layers
        if graphs.cell_nodes is not None:
            self.nodes = graphs.cell_nodes[self._in_layers].ravel()

        counts = np.diff(graph.indptr)[self._in_layers]
        entries = ranges(graph.indptr[self._in_layers], counts)
        rows = np.repeat(self._in_layers, counts)
        columns = graph.columns[entries]
        is_edge = (graph.weights[entries] > 0) | (rows == columns)
        rows = rows[is_edge]
        columns = columns[is_edge]
        layer_of = graph.exchange.ghosted(layer_of)
        # 1 on an edge that leads away from the boundary, −1 on one towards it, 0 within a layer.
        direction = layer_of[columns] - layer_of[rows]
        edges_towards = np.bincount(rows, direction < 0, graph.size).astype(float)
        edges_towards = graph.exchange.ghosted(edges_towards)

        self._towards_boundary = []
        for layer in reversed(range(len(_LAYER_WEIGHTS) - 1)):
            edges = (layer_of[rows] == layer) & (direction > 0)
            divisors = edges_towards[columns[edges]]
            self._towards_boundary.append(_Gather(rows[edges], columns[edges], divisors))
        edges = (layer_of[rows] == 0) & (direction == 0)
        divisors = np.bincount(rows[edges])[rows[edges]]
        self._along_boundary = _Gather(rows[edges], columns[edges], divisors)

    def violation(self, box: Box, side: int) -> float:
        """Return this rank's largest violation of one bound in the layers."""
        return -self._capacity(box, side).min(initial=0.0)

    def _capacity(self, box: Box, side: int) -> Floats:
        return side * (box.target.take(self.nodes) - box.bound(side).take(self.nodes))

    def net_capacity(self, box: Box, sides: list[int]) -> Floats:
        """Return the mass that each fixed node's layers have to spare, at each of these bounds.

        Node ``i`` of layer ``l`` starts with ``weight_l · m_i · capacity_i``, which is negative at
        a violation. From the outermost layer inwards, each node passes its sum in equal parts to
        its neighbours one layer closer. The boundary nodes then average with their neighbours.
        """
        graph = self._graphs.transport
        mass = self._graphs.nodes.mass.take(self.nodes)
        net = np.zeros((graph.ghosted_size, len(sides)))
        for column, side in enumerate(sides):
            capacity = np.where(mass > 0, self._capacity(box, side), 0.0) * mass
            by_cell = (
                capacity.reshape(len(self._in_layers), -1).sum(axis=1)
                if len(capacity)
                else capacity
            )
            net[self._in_layers, column] = self._weights * by_cell
        for gather in self._towards_boundary:
            graph.exchange.scatter_forward(net)
            net[gather.rows] += gather(net)
        for _ in range(_ROUNDS_ALONG_BOUNDARY):
            graph.exchange.scatter_forward(net)
            net[self._along_boundary.rows] = self._along_boundary(net)
        return net[self._at_boundary]


class _Gather:
    """Sums, for some rows, their neighbours' values, each over a divisor."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, divisors: np.ndarray) -> None:
        self.rows, self._starts = np.unique(rows, return_index=True)
        self._columns = columns
        self._factors = 1.0 / divisors[:, None]

    def __call__(self, values: Floats) -> Floats:
        terms = self._factors * values.take(self._columns, axis=0)
        return np.add.reduceat(terms, self._starts) if len(terms) else terms
