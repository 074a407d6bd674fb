"""The old fields of a transfer, as values at the nodes of a Lagrange space."""

from abc import ABC, abstractmethod

import basix
import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import Floats, ratio
from fpcontrol._fem.discretization.basis import Basis
from fpcontrol._fem.discretization.mass_form import as_weight
from fpcontrol._fem.expressions import on_owned_cells
from fpcontrol._fem.fields import Fields, Functions, Spaces
from fpcontrol._petsc.exchange import Exchange
from fpcontrol._petsc.owner import Owner
from fpcontrol._petsc.sparse import global_indices
from fpcontrol._transfer.points import PointSpace, as_point_space
from fpcontrol.bounds import Bound


class OldFields(ABC):
    """Reads the old fields. Every method is collective.

    Attributes:
        space: The scalar space whose nodes hold each field.
        basis: Its basis.
        count: The number of fields.
    """

    def __init__(self, owner: Owner, space: fem.FunctionSpace, count: int) -> None:
        self.space = space
        self.basis = Basis(owner, space, None)
        self.count = count

    @abstractmethod
    def read(self, u: Functions) -> list[tuple[Floats, float | None]]:
        """Return each field's owned dofs on `space`, and its mass if they lack it."""


def source_for(owner: Owner, V: Spaces, weight: Bound) -> OldFields:
    """Return the source that serves a space, or a list of them."""
    points = as_point_space(V)
    return PointData(owner, points, weight) if points else Lagrange(owner, V)


class Lagrange(OldFields):
    """Reads fields that a step could correct."""

    def __init__(self, owner: Owner, V: Spaces) -> None:
        self._fields = Fields(V)
        super().__init__(owner, self._fields.subspaces[0].space, len(self._fields))

    def read(self, u: Functions) -> list[tuple[Floats, float | None]]:
        return [
            (function.x.array[index].copy(), None) for function, index in self._fields.locate(u)
        ]


class PointData(OldFields):
    """Reads values at quadrature points, and fits a constant or a linear function in each cell.

    The fit keeps the cell's mass. Its slope is cut so that it stays within the data of the cells
    around each vertex.
    """

    def __init__(self, owner: Owner, points: PointSpace, weight: Bound) -> None:
        super().__init__(owner, points.linear_space, points.count)
        self._points = points
        self._table = points.table
        self._count = points.cells
        mesh = points.mesh
        density = as_weight(weight, mesh) * abs(ufl.JacobianDeterminant(mesh))
        self._density = fem.Expression(density, points.points, mesh.comm)

        topology = mesh.topology
        width = self._table.shape[1]
        vertices = topology.index_map(0)
        per_cell = len(basix.geometry(mesh.basix_cell()))
        corners = topology.connectivity(topology.dim, 0).array.reshape(-1, per_cell)
        wanted = global_indices(vertices, corners[: self._count, :width]).ravel()
        self._vertex_count = vertices.size_local
        self._at_vertices = Exchange(owner, vertices.size_local, wanted)

    def read(self, u: Functions) -> list[tuple[Floats, float | None]]:
        places = self._points.locate(u, "old")
        volumes = on_owned_cells(self._density, self._points.mesh) * self._points.weights
        return [self._fit(function.x.array[index], volumes) for function, index in places]

    def _fit(self, data: Floats, volumes: Floats) -> tuple[Floats, float]:
        low = data.min(axis=1)
        high = data.max(axis=1)
        masses = (volumes * data).sum(axis=1)
        sizes = volumes.sum(axis=1)
        means = np.clip(ratio(masses, sizes), low, high)[:, None]
        slopes = (data - means) @ np.linalg.pinv(self._table).T
        slopes -= ratio((volumes @ self._table * slopes).sum(axis=1), sizes)[:, None]
        # The slope limiter of Barth and Jespersen, with Kuzmin's bounds at the vertices.
        least = -self._around_vertices(-low)
        most = self._around_vertices(high)
        capacities = np.where(slopes > 0, most - means, means - least)
        factors = np.where(np.abs(slopes) > capacities, ratio(capacities, np.abs(slopes)), 1.0)
        dofs = np.empty(self.space.dofmap.index_map.size_local)
        fitted = np.clip(means + factors.min(axis=1, keepdims=True) * slopes, least, most)
        dofs[self.space.dofmap.list[: self._count]] = fitted
        return dofs, self._at_vertices.global_sum(masses.sum())[0]

    def _around_vertices(self, by_cell: Floats) -> Floats:
        largest = np.full(self._vertex_count, -np.inf)
        width = self._table.shape[1]
        self._at_vertices.scatter_max(largest, np.repeat(by_cell, width))
        return self._at_vertices.fetch(largest).reshape(-1, width)
