"""Graphs whose nodes are cells, for discontinuous elements. They need no ghost cells."""

import numpy as np
from dolfinx import mesh as meshes
from petsc4py import PETSc

from fpcontrol._arrays import Floats, ratio
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.linalg import as_vectors, multiply
from fpcontrol._petsc.sparse import global_indices, matrix_from_rows


def _incidence(mesh: meshes.Mesh, dim: int, cells: np.ndarray, values: Floats) -> PETSc.Mat:
    """One row for each of the owned ``cells``, with its value at its entities of this dimension."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    per_cell = mesh.ufl_cell().num_sub_entities(dim)
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)[cells]
    entity_map = topology.index_map(dim)
    columns = global_indices(entity_map, entities)
    matrix = matrix_from_rows(mesh.comm, columns, 1.0, entity_map.size_local)
    with as_vectors(mesh.comm, values) as (vector,):
        matrix.diagonalScale(vector)
    return matrix


def _gram(incidence: PETSc.Mat, entity_weights: Floats | None = None) -> PETSc.Mat:
    transposed = incidence.transpose(PETSc.Mat())
    if entity_weights is not None:
        with as_vectors(incidence.comm, entity_weights) as (vector,):
            transposed.diagonalScale(vector)
    product = incidence.matMult(transposed)
    incidence.destroy()
    transposed.destroy()
    return product


def facet_graph(mesh: meshes.Mesh, cells: np.ndarray, masses: Floats) -> FluxGraph:
    """Link cells across facets, with weights ``m_i m_j / (m_i + m_j)`` over the facets a cell has.

    The row sums are the cells' masses, as for a mass matrix, and a dry cell has no links.
    """
    dim = mesh.topology.dim
    incidence = _incidence(mesh, dim - 1, cells, masses)
    totals = multiply(incidence, np.ones(len(cells)), transpose=True)
    totals *= mesh.ufl_cell().num_facets
    inverse = ratio(np.ones(len(totals)), totals)
    return FluxGraph(mesh.comm, _gram(incidence, inverse), dim)


def vertex_graph(mesh: meshes.Mesh, cells: np.ndarray) -> FluxGraph:
    """Link the cells that share a vertex: the neighbourhoods of local bounds."""
    incidence = _incidence(mesh, 0, cells, np.ones(len(cells)))
    return FluxGraph(mesh.comm, _gram(incidence), mesh.topology.dim)
