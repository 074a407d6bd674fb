"""The flux graphs of a space, from the entries of its mass matrix."""

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._fem.discretization.cells import FacetGraph
from fpcontrol._fem.subspace import Subspace
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import pointers
from fpcontrol._petsc.owner import Owner
from fpcontrol._petsc.sparse import Csr


class SpaceGraphs:
    """The graph of a mass matrix and, for DG, that of the cells. Every method is collective.

    Attributes:
        of_matrix: The graph whose edges are the entries of the matrix.
        graphs: The graphs for the correctors. For DG0 both are that of the cells.
        cells: For DG, the owned cells in the order of their dofs, as the cell graphs have them.
        cell_nodes: For DG, the nodes of each of those cells.
        is_wall: For each facet of each owned cell, whether it is a wall; None without walls.
    """

    def __init__(self, owner: Owner, subspace: Subspace, rows: Csr, is_wall: Flags | None) -> None:
        self.is_wall = is_wall
        self._owner = owner
        self._subspace = subspace
        space = subspace.space
        element = subspace.element
        dimension = 0 if element.discontinuous else space.mesh.topology.dim
        self.of_matrix = FluxGraph(owner, rows, dimension)
        self.graphs = Graphs(nodes=self.of_matrix, transport=self.of_matrix)
        self.cells = np.empty(0, np.intp)
        self.cell_nodes: np.ndarray | None = None
        self._facets: FacetGraph | None = None
        if not element.discontinuous:
            return

        dofs = space.dofmap.list[: subspace.size // element.dim]
        self.cells = np.argsort(dofs[:, 0])
        self.cell_nodes = dofs[self.cells].astype(np.int32)
        self._facets = FacetGraph(owner, space.mesh, self.cells, self._cell_masses(), is_wall)
        of_cells = self._facets.graph
        if element.degree == 0:
            self.graphs = Graphs(nodes=of_cells, transport=of_cells)
        else:
            self.graphs = Graphs(
                nodes=self.of_matrix, transport=of_cells, cell_nodes=self.cell_nodes
            )

    def _cell_masses(self) -> Floats:
        assert self.cell_nodes is not None
        return self.of_matrix.unit * np.einsum("ij->i", self.of_matrix.mass.take(self.cell_nodes))

    def copy(self) -> "SpaceGraphs":
        """Return graphs that start with the same masses, and can be given others."""
        return SpaceGraphs(self._owner, self._subspace, self.of_matrix.as_rows(), self.is_wall)

    def masses(self) -> Floats:
        """Return the nodes' masses in the user's units."""
        return self.of_matrix.unit * self.of_matrix.mass

    def update_values(self, entries: Floats) -> None:
        """Take new entries of the matrix."""
        self.graphs.nodes.is_in_use = True
        self.of_matrix.update_values(entries)
        if self._facets is not None:
            self._facets.update_values(self._cell_masses())
        self.graphs.nodes.is_in_use = False

    def scale_to_masses(self, original: "SpaceGraphs", masses: Floats) -> None:
        """Take the original's entries, scaled so that the nodes have these masses.

        Each edge is scaled as the lighter of its ends, so the edges never outweigh a node.
        """
        graph = original.of_matrix
        scales = graph.exchange.ghosted(ratio(masses, graph.mass))
        entries = np.empty(len(graph.weights))
        graph.lib.scale_entries(graph.struct, *pointers(scales, masses, entries))
        self.update_values(entries)

    def reset(self) -> None:
        """Make all that works on these graphs drop its state, as after an interruption."""
        for graph in self.graphs.distinct():
            graph.reset()
        self.graphs.nodes.is_in_use = False
