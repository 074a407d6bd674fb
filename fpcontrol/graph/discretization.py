"""A scalar space with its weight and periodicity, as flux graphs."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from fpcontrol.component import Component
from fpcontrol.graph import cells
from fpcontrol.graph.basis import Basis
from fpcontrol.graph.mass import mass_form
from fpcontrol.graph.periodic import Wrap
from fpcontrol.solvers.base import phase
from fpcontrol.solvers.exchange import Exchange
from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Floats


class Discretization:
    """Builds and owns the graphs of a space. Every method is collective.

    Attributes:
        graph: The graph of the nodes. From DG degree 1 on, each cell is a piece of it.
        cell_graph: From DG degree 1 on, the graph of the cell means.
        cell_nodes: For DG, the nodes of each cell, in the order of the cell graphs.
        dof_exchange: The halo of the space's own dofs.
    """

    component: Component
    basis: Basis
    graph: FluxGraph
    cell_graph: FluxGraph | None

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
            self.cell_nodes = dofs[self._cells].astype(np.intp)
        self._vertex_graph: FluxGraph | None = None
        self.graph, self.cell_graph = self._assemble()
        index_map = space.dofmap.index_map
        self.dof_exchange = Exchange(component.comm, component.size, index_map.ghosts)

    def _assemble(self) -> tuple[FluxGraph, FluxGraph | None]:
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
                return FluxGraph(mesh.comm, matrix, mesh.topology.dim), None
            inside = FluxGraph(mesh.comm, matrix, 0)
            masses = inside.unit * inside.mass[self.cell_nodes].sum(axis=1)
            across = cells.facet_graph(mesh, self._cells, masses)
            if self.component.element.degree > 0:
                return inside, across
            inside.destroy()
            return across, None

    def reassemble(self) -> None:
        """Build the graphs for the weight as it is now. If that fails, the old ones stay."""
        old = self.graph, self.cell_graph
        self.graph, self.cell_graph = self._assemble()
        _destroy(*old)

    def prepare_neighbours(self) -> None:
        """Build the graph that only the local bounds of a DG field need."""
        if self.cell_nodes is not None and self._vertex_graph is None:
            with phase("FPBuildGraph"):
                self._vertex_graph = cells.vertex_graph(self.component.space.mesh, self._cells)

    def neighbour_range(self, values: Floats) -> tuple[Floats, Floats]:
        """The range of values around each node: over its cells, or for DG the cells they touch."""
        if self.cell_nodes is None:
            return self.graph.neighbour_range(values)
        assert self._vertex_graph is not None, "prepare_neighbours comes first"
        by_cell = values[self.cell_nodes.T]
        low, high = np.empty(len(values)), np.empty(len(values))
        low[self.cell_nodes.T] = self._vertex_graph.neighbour_range(by_cell.min(axis=0))[0]
        high[self.cell_nodes.T] = self._vertex_graph.neighbour_range(by_cell.max(axis=0))[1]
        return low, high

    def destroy(self) -> None:
        """Free the PETSc objects."""
        _destroy(self.graph, self.cell_graph, self._vertex_graph, self.basis, self.dof_exchange)


def _destroy(*items: FluxGraph | Basis | Exchange | None) -> None:
    for item in items:
        if item is not None:
            item.destroy()
