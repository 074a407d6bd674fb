"""The flux graphs of one space."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Flags, Floats, Indices
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointer
from fpcontrol._petsc.owner import Owner


@dataclass(frozen=True)
class Graphs:
    """The graph of the nodes and, from DG degree 1 on, that of the cells.

    Attributes:
        nodes: The graph of the nodes. From DG degree 1 on, each cell is a component of it.
        transport: The graph on which mass travels: that of the cell means, or else the same.
        cell_nodes: The nodes of each cell; None if the two graphs are the same.
    """

    nodes: FluxGraph
    transport: FluxGraph
    cell_nodes: np.ndarray | None = None

    def sum_over_cells(self, values: Floats) -> Floats:
        """Return the sum over the nodes of each cell. For a continuous field, return the values."""
        return values if self.cell_nodes is None else values[self.cell_nodes].sum(axis=1)

    def mean(self, values: Floats) -> Floats:
        """Return the mass-weighted mean over each cell, or for a continuous field the values."""
        if self.cell_nodes is None:
            return values
        return self.cell_means([np.ascontiguousarray(values)], self.nodes.mass)[0]

    def cell_means(self, rows: Sequence[Floats] | Floats, mass: Floats) -> Floats:
        """Return the means of several contiguous rows of a DG field, with these nodal masses."""
        assert self.cell_nodes is not None
        cells, nodes_per_cell = self.cell_nodes.shape
        means = np.empty((len(rows), cells))
        self.nodes.lib.cell_means(
            pointer(mass),
            cells,
            nodes_per_cell,
            pointer(self.cell_nodes),
            len(rows),
            list(map(pointer, rows)),
            pointer(means),
        )
        return means

    def component_masses(self, values: Floats) -> Floats:
        """Return ``Σ m·values`` over each component of ``transport``. Collective.

        Massless nodes do not count.
        """
        mass = self.nodes.mass
        return self.transport.components.sum(
            self.sum_over_cells(mass * np.where(mass > 0, values, 0.0))
        )

    def capacity(self, box: Box) -> tuple[Floats, Floats, Floats]:
        """Return three sums over each component.

        They are the mass above the lower bound, that which fits below the upper one, and ``Σ
        m|u|``.
        """
        gaps = box.target - box.lower, box.upper - box.target, np.abs(box.target)
        above, below, size = map(self.component_masses, gaps)
        return above, below, size

    def fits(self, box: Box, round_off: float) -> Flags:
        """Return by component whether the box holds its mass. Collective.

        It may miss that by the given fraction of ``Σ m|u|``.
        """
        above, below, size = self.capacity(box)
        return np.minimum(above, below) >= -round_off * size

    def at_nodes(self, by_component: np.ndarray) -> np.ndarray:
        """Return, at each node, the entry of its component of ``transport``."""
        return self.distribute(by_component[self.transport.components.label])

    def distribute(self, values: np.ndarray) -> np.ndarray:
        """Give each node the value of its cell. For a continuous field, return the values."""
        if self.cell_nodes is None:
            return values
        return values.take(self.cell_of_node)

    @functools.cached_property
    def cell_of_node(self) -> Indices:
        """The cell of each node of a DG field."""
        assert self.cell_nodes is not None
        cells = np.empty(self.nodes.size, np.int32)
        cells[self.cell_nodes] = np.arange(len(self.cell_nodes))[:, None]
        return cells

    def joined(self) -> FluxGraph:
        """Return the graph of the nodes, labelled by the components of ``transport``."""
        return self.nodes.with_components(
            self.transport.components, self.distribute(self.transport.components.label)
        )

    def copy(self, owner: Owner) -> "Graphs":
        """Return graphs that keep the present weights. Collective."""
        nodes = self.nodes.copy(owner)
        return Graphs(
            nodes, nodes if self.cell_nodes is None else self.transport.copy(owner), self.cell_nodes
        )

    def entries(self) -> list[Floats]:
        """Return the values of ``M_C`` that give each graph."""
        return [graph.entries() for graph in self.distinct()]

    def update_values(self, entries: list[Floats]) -> None:
        """Take new values of ``M_C``, as `entries` gives them. Collective."""
        for graph, of_graph in zip(self.distinct(), entries, strict=True):
            graph.update_values(of_graph)

    def distinct(self) -> list[FluxGraph]:
        """Return each graph once, beginning with the one on which mass travels."""
        return list(dict.fromkeys([self.transport, self.nodes]))
