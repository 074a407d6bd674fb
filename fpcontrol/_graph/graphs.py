"""The flux graphs of one space."""

from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Floats, ratio
from fpcontrol._graph.flux_graph import FluxGraph


@dataclass(frozen=True)
class Graphs:
    """The graph of the nodes and, from DG degree 1 on, that of the cells.

    Attributes:
        nodes: The graph of the nodes. From DG degree 1 on, each cell is a component of it.
        across: The graph on which mass travels: that of the cell means, or else the same.
        members: For each node of ``across``, the nodes that it stands for; None if it is the same.
    """

    nodes: FluxGraph
    across: FluxGraph
    members: np.ndarray | None = None

    def sum_over_cells(self, values: Floats) -> Floats:
        """At each node of ``across``, the sum over its members."""
        return values if self.members is None else values[self.members].sum(axis=1)

    def mean(self, values: Floats) -> Floats:
        """At each node of ``across``, the mean of finite values over its members."""
        return ratio(
            self.sum_over_cells(self.nodes.mass * values), self.sum_over_cells(self.nodes.mass)
        )

    def distribute(self, values: np.ndarray) -> np.ndarray:
        """At each node, the value of the node of ``across`` that stands for it."""
        if self.members is None:
            return values
        result = np.empty(self.nodes.size, values.dtype)
        result[self.members] = values[:, None]
        return result

    def joined(self) -> FluxGraph:
        """The graph of the nodes, labelled by the components of ``across``, for sums over those."""
        return self.nodes.with_components(
            self.across.components, self.distribute(self.across.components.label)
        )

    def copy(self) -> "Graphs":
        """Graphs that keep today's weights. Collective."""
        nodes = self.nodes.copy()
        return Graphs(nodes, nodes if self.members is None else self.across.copy(), self.members)

    def distinct(self) -> list[FluxGraph]:
        """Each graph once, that on which mass travels first."""
        return list(dict.fromkeys([self.across, self.nodes]))

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        for graph in self.distinct():
            graph.destroy()
