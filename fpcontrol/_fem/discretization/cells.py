"""Graphs whose nodes are cells, for discontinuous elements. They need no ghost cells."""

import basix
import numpy as np
from dolfinx import mesh as meshes
from petsc4py import PETSc

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._fem.discretization.walls import corners_of_cells, entities_of_cells
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointer
from fpcontrol._petsc.owner import Owner, lasting
from fpcontrol._petsc.sparse import (
    Csr,
    as_vectors,
    matrix_from_rows,
    multiply,
    take_rows,
)


def _gram(incidence: PETSc.Mat, entity_weights: Floats | None = None) -> PETSc.Mat:
    """Return ``B W Bᵀ`` for an incidence matrix ``B``: it links the cells that share an entity."""
    transposed = incidence.transpose(PETSc.Mat())
    if entity_weights is not None:
        with as_vectors(incidence.comm, entity_weights) as (vector,):
            transposed.diagonalScale(vector)
    return incidence.matMult(transposed)


def _links_of_prisms(mesh: meshes.Mesh, cells: np.ndarray) -> Csr:
    """Return rows of ones that link the prisms with a common facet, and so three common vertices.

    DOLFINx numbers the two kinds of facet apart, and only in its later releases.
    """
    corners, owned = entities_of_cells(mesh, 0)
    rows = take_rows(_gram(matrix_from_rows(lasting(mesh.comm), corners[cells], 1.0, owned)))
    is_link = rows.values > 2
    indptr = np.concatenate([[0], np.cumsum(is_link)])[rows.indptr]
    return Csr(indptr, rows.columns[is_link], np.ones(indptr[-1]))


class FacetGraph:
    """Links cells across facets, with weights ``m_i m_j / (m_i + m_j)`` over the facets a cell has.

    The row sums are the cells' masses, as for a mass matrix, and a massless cell has no links.
    There is no link across a wall. Every method is collective.
    """

    def __init__(
        self,
        owner: Owner,
        mesh: meshes.Mesh,
        cells: np.ndarray,
        masses: Floats,
        is_wall: Flags | None,
    ) -> None:
        self._is_wall = None if is_wall is None else is_wall[cells]
        self._mesh = mesh
        self._cells = cells
        self._facets = len(basix.topology(mesh.basix_cell())[-2])
        if mesh.basix_cell().name == "prism":
            self.graph = FluxGraph(owner, _links_of_prisms(mesh, cells), mesh.topology.dim)
            self._in_pairs = True
            self.update_values(masses)
            return
        rows, sharing = self._rows(masses)
        self.graph = graph = FluxGraph(owner, rows, mesh.topology.dim)
        links, inner_facets, branching = graph.exchange.global_sum(
            len(graph.columns) - graph.size, (sharing == 2).sum(), (sharing > 2).sum()
        )
        # Then each link stands for one facet, and its weight follows from its two ends.
        self._in_pairs = links == 2 * inner_facets and not branching

    def _rows(self, masses: Floats) -> tuple[Csr, Floats]:
        """Return the matrix, and how many cells share each owned facet."""
        comm = lasting(self._mesh.comm)
        facets, owned = entities_of_cells(self._mesh, self._mesh.topology.dim - 1)
        is_open = 1.0 if self._is_wall is None else (~self._is_wall).astype(float)
        incidence = matrix_from_rows(comm, facets[self._cells], is_open, owned)
        sharing = multiply(incidence, np.ones(len(masses)), transpose=True)
        totals = self._facets * multiply(incidence, masses, transpose=True)
        with as_vectors(incidence.comm, masses) as (vector,):
            incidence.diagonalScale(vector)
        matrix = _gram(incidence, ratio(np.ones(len(totals)), totals))
        if self._is_wall is not None:
            # A wall gives its part of a cell's mass to the diagonal, as a boundary facet does.
            rows = np.arange(*matrix.getOwnershipRange())[:, None]
            diagonal = matrix_from_rows(comm, rows, 1.0, len(rows))
            with as_vectors(comm, masses * self._is_wall.mean(axis=1)) as (vector,):
                diagonal.diagonalScale(vector)
            matrix.axpy(1.0, diagonal, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return take_rows(matrix), sharing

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


def vertex_graph(
    owner: Owner, mesh: meshes.Mesh, cells: np.ndarray, is_wall: Flags | None
) -> FluxGraph:
    """Link the cells that share a vertex on one side of any wall, for local bounds."""
    corners, owned = corners_of_cells(owner, mesh, is_wall)
    incidence = matrix_from_rows(lasting(mesh.comm), corners[cells], 1.0, owned)
    return FluxGraph(owner, take_rows(_gram(incidence)), mesh.topology.dim)
