"""A scalar space with its weight and periodicity, as flux graphs."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from fpcontrol._arrays import Floats
from fpcontrol._fem.component import Component
from fpcontrol._fem.graphs import cells
from fpcontrol._fem.graphs.basis import Basis
from fpcontrol._fem.graphs.mass_form import mass_form
from fpcontrol._fem.graphs.periodic import Wrap
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.events import phase
from fpcontrol._petsc.exchange import Exchange


class Discretization:
    """Builds and owns the graphs of a space. Every method is collective.

    Attributes:
        graphs: Its graphs.
        cell_nodes: For DG, the nodes of each cell, in the order of the cell graphs.
        dof_exchange: The halo of the space's own dofs.
    """

    def __init__(self, V: fem.FunctionSpace, weight: Any, periodic: Wrap | None) -> None:
        self.component = component = Component(V)
        space = component.space
        form = mass_form(space, weight)
        self._mass = fem.form(form)
        self._negative_weight = None
        if weight is not None:
            # A mass matrix sees the weight at about these points.
            dx = ufl.dx(space.mesh, degree=ufl.algorithms.estimate_total_polynomial_degree(form))
            weight = ufl.as_ufl(weight) + fem.Constant(space.mesh, 0.0)
            unusable = ufl.conditional(ufl.And(weight >= 0, weight < 1e300), 0.0, 1.0)
            self._negative_weight = fem.form(unusable * dx)
        self.basis = Basis(space, periodic)
        self.cell_nodes: np.ndarray | None = None
        if component.element.discontinuous:
            dofs = space.dofmap.list[: component.size // component.element.dim]
            self._cells = np.argsort(dofs[:, 0])
            self.cell_nodes = dofs[self._cells].astype(np.int32)
        self._vertex_graph: FluxGraph | None = None
        self._cell_of_node = np.empty(0, np.intp)
        self.graphs = self._assemble()
        index_map = space.dofmap.index_map
        self.dof_exchange = Exchange(component.comm, component.size, index_map.ghosts)

    def _assemble(self) -> Graphs:
        mesh = self.component.space.mesh
        if self._negative_weight is not None:
            found = fem.assemble_scalar(self._negative_weight) > 0
            if mesh.comm.allreduce(found, MPI.LOR):
                raise ValueError("The weight is negative, infinite or NaN in part of the mesh.")
        with phase("FPBuildGraph"):
            matrix = assemble_matrix(self._mass)
            matrix.assemble()
            matrix = self.basis.restrict_matrix(matrix)
            if self.cell_nodes is None:
                graph = FluxGraph(mesh.comm, matrix, mesh.topology.dim)
                return Graphs(graph, graph)
            inside = FluxGraph(mesh.comm, matrix, 0)
            masses = inside.unit * inside.mass[self.cell_nodes].sum(axis=1)
            across = cells.facet_graph(mesh, self._cells, masses)
            if self.component.element.degree > 0:
                return Graphs(inside, across, self.cell_nodes)
            inside.destroy()
            return Graphs(across, across)

    @property
    def graph(self) -> FluxGraph:
        """The graph of the nodes."""
        return self.graphs.nodes

    def reassemble(self) -> None:
        """Build the graphs for the weight as it is now. If that fails, the old ones stay."""
        old, self.graphs = self.graphs, self._assemble()
        old.destroy()

    def prepare_neighbours(self) -> None:
        """Build the graph that only the local bounds of a DG field need."""
        if self.cell_nodes is not None and self._vertex_graph is None:
            with phase("FPBuildGraph"):
                self._cell_of_node = (
                    np.argsort(self.cell_nodes, axis=None) // self.cell_nodes.shape[1]
                )
                self._vertex_graph = cells.vertex_graph(self.component.space.mesh, self._cells)

    def neighbour_range(self, values: Floats) -> tuple[Floats, Floats]:
        """The range of values around each node: over its cells, or for DG the cells they touch."""
        if self.cell_nodes is None:
            return self.graph.neighbour_range(values)
        assert self._vertex_graph is not None, "prepare_neighbours comes first"
        low, high = self._vertex_graph.range_around_groups(self.cell_nodes, values)
        return low.take(self._cell_of_node), high.take(self._cell_of_node)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self.graphs, self._vertex_graph, self.basis, self.dof_exchange):
            if item is not None:
                item.destroy()
