"""Graphs whose nodes are cells, for discontinuous elements. They need no ghost cells."""

import basix
import numpy as np
from dolfinx import mesh as meshes
from petsc4py import PETSc

from fpcontrol._arrays import Floats, ratio
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointer
from fpcontrol._petsc.owner import Owner, lasting
from fpcontrol._petsc.sparse import (
    Csr,
    as_vectors,
    global_indices,
    matrix_from_rows,
    multiply,
    take_rows,
)


def _incidence(mesh: meshes.Mesh, dim: int, cells: np.ndarray) -> PETSc.Mat:
    """Return one row for each of the owned ``cells``, with ones at its entities
    of this dimension.
    """
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)[cells]
    entity_map = topology.index_map(dim)
    columns = global_indices(entity_map, entities)
    return matrix_from_rows(lasting(mesh.comm), columns, 1.0, entity_map.size_local)


def _gram(incidence: PETSc.Mat, entity_weights: Floats | None = None) -> Csr:
    """Return ``B W Bᵀ`` for an incidence matrix ``B``: it links the cells that share an entity."""
    transposed = incidence.transpose(PETSc.Mat())
    if entity_weights is not None:
        with as_vectors(incidence.comm, entity_weights) as (vector,):
            transposed.diagonalScale(vector)
    return take_rows(incidence.matMult(transposed))


class FacetGraph:
    """Links cells across facets, with weights ``m_i m_j / (m_i + m_j)`` over the facets a cell has.

    The row sums are the cells' masses, as for a mass matrix, and a massless cell has no links.
    Every method is collective.
    """

    def __init__(self, owner: Owner, mesh: meshes.Mesh, cells: np.ndarray, masses: Floats) -> None:
        self._mesh = mesh
        self._cells = cells
        self._facets = len(basix.topology(mesh.basix_cell())[-2])
        rows, sharing = self._rows(masses)
        self.graph = graph = FluxGraph(owner, rows, mesh.topology.dim)
        links, inner_facets, branching = graph.exchange.global_sum(
            len(graph.columns) - graph.size, (sharing == 2).sum(), (sharing > 2).sum()
        )
        # Then each link stands for one facet, and its weight follows from its two ends.
        self._in_pairs = links == 2 * inner_facets and not branching

    def _rows(self, masses: Floats) -> tuple[Csr, Floats]:
        """Return the matrix, and how many cells share each owned facet."""
        incidence = _incidence(self._mesh, self._mesh.topology.dim - 1, self._cells)
        sharing = multiply(incidence, np.ones(len(masses)), transpose=True)
        totals = self._facets * multiply(incidence, masses, transpose=True)
        with as_vectors(incidence.comm, masses) as (vector,):
            incidence.diagonalScale(vector)
        return _gram(incidence, ratio(np.ones(len(totals)), totals)), sharing

    def update_values(self, masses: Floats) -> None:
        """Take new masses of the cells."""
        graph = self.graph
        if not self._in_pairs:
            graph.update_values(self._rows(masses)[0].values)
            return graph.owner.clean_up()
        entries = np.empty(len(graph.weights))
        ghosted = graph.exchange.ghosted(masses)
        graph.lib.link_cells(graph.struct, pointer(ghosted), self._facets, pointer(entries))
        graph.update_values(entries)


def vertex_graph(owner: Owner, mesh: meshes.Mesh, cells: np.ndarray) -> FluxGraph:
    """Link the cells that share a vertex: the neighbourhoods of local bounds."""
    return FluxGraph(owner, _gram(_incidence(mesh, 0, cells)), mesh.topology.dim)
