"""The facets of a mesh's boundary, and the nodes of the cells that touch them."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes

from fpcontrol._arrays import Flags, Floats
from fpcontrol._compat import cells_of_exterior_facets
from fpcontrol._fem.discretization.basis import Basis
from fpcontrol._fem.discretization.walls import corners_of_cells
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.exchange import Exchange, fetch_once


class BoundaryCells:
    """Carries values from the boundary's facets to the nodes of the cells that touch them.

    A periodic seam is no boundary. Every method is collective.

    Attributes:
        facets: Pairs (cell, facet in it).
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        basis: Basis,
        graph: FluxGraph,
        dof_exchange: Exchange,
        node_numbers: np.ndarray,
        is_wall: Flags | None,
    ) -> None:
        dofs = space.dofmap.list
        facets = exterior_facets(space.mesh)
        if basis.seam is not None:
            # A facet lies on the seam if each of its dofs has a copy.
            copies = basis.copy_across_seam(
                basis.sum_across_seam(np.ones(space.dofmap.index_map.size_local))
            )
            closure = np.array(space.ufl_element().basix_element.entity_closure_dofs[-2])
            on_facets = dofs[facets[:, :1], closure[facets[:, 1]]]
            facets = facets[(dof_exchange.ghosted(copies)[on_facets] == 1).any(axis=1)]
        self.facets = facets

        # Values pass from the facets to their vertices, to the cells there, and to those cells'
        # nodes.
        reference = basix.topology(space.mesh.basix_cell())
        vertices, self._vertex_count = corners_of_cells(graph.owner, space.mesh, is_wall)
        corners = vertices[facets[:, :1], np.array(reference[-2])[facets[:, 1]]]
        self._facet_corners = corners.shape[1]
        self._cell_corners = vertices.shape[1]
        self._cell_nodes = dofs.shape[1]
        self._to_vertices = Exchange(graph.owner, self._vertex_count, corners.ravel())
        marked = self._at_vertices(np.ones(len(facets)))
        cells = np.flatnonzero(
            fetch_once(graph.owner, vertices.ravel(), marked).reshape(vertices.shape).max(axis=1)
            > 0
        )
        self._from_vertices = Exchange(graph.owner, self._vertex_count, vertices[cells].ravel())
        nodes = node_numbers[dofs[cells]]
        self._to_nodes = Exchange(graph.owner, graph.size, nodes.ravel())

    def _at_vertices(self, by_facet: Floats) -> Floats:
        values = np.full(self._vertex_count, -np.inf)
        self._to_vertices.scatter_max(values, np.repeat(by_facet, self._facet_corners))
        return values

    def scatter_max(self, at_nodes: Floats, by_facet: Floats) -> None:
        """Raise the nodes of each cell to the values of the facets that it touches."""
        corners = self._from_vertices.fetch(self._at_vertices(by_facet))
        by_cell = corners.reshape(-1, self._cell_corners).max(axis=1)
        self._to_nodes.scatter_max(at_nodes, np.repeat(by_cell, self._cell_nodes))


def exterior_facets(mesh: meshes.Mesh) -> np.ndarray:
    """Return the pairs (cell, facet in it) of this rank's part of the boundary. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    return cells_of_exterior_facets(mesh, meshes.exterior_facet_indices(topology))
