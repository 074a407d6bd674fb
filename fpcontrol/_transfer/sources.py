"""The old fields of a transfer, as values at the nodes of a Lagrange space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import Floats, ratio
from fpcontrol._fem.discretization.basis import Basis
from fpcontrol._fem.discretization.mass_form import as_weight
from fpcontrol._fem.expressions import on_owned_cells
from fpcontrol._fem.fields import Fields, Functions, Spaces, split_into_fields
from fpcontrol._fem.spaces import scalar_element, scalar_parts
from fpcontrol._petsc.exchange import Exchange
from fpcontrol._petsc.owner import Owner
from fpcontrol._petsc.sparse import global_indices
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
        """Return each field's owned dofs on `space`, and its mass if they do not
        tell it exactly.
        """


def source_for(owner: Owner, V: Spaces, weight: Bound) -> OldFields:
    """Return the source that serves a space, or a list of them."""
    parts = [part for group in split_into_fields(V) for part in group]
    is_data = scalar_element(parts[0]).is_quadrature
    return PointData(owner, parts, weight) if is_data else Lagrange(owner, V)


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

    def __init__(self, owner: Owner, parts: list[fem.FunctionSpace], weight: Bound) -> None:
        self._mesh = mesh = parts[0].mesh
        self._element = scalar_element(parts[0])
        points, self._weights = self._element.custom_quadrature()
        linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        self._table = linear.tabulate(0, points)[0, :, :, 0]
        if np.linalg.matrix_rank(self._table) < linear.dim:
            self._table = np.ones((len(points), 1))
        count = sum(part.ufl_element().block_size for part in parts)
        super().__init__(
            owner, fem.functionspace(mesh, ("DG", int(self._table.shape[1] > 1))), count
        )
        density = as_weight(weight, mesh) * abs(ufl.JacobianDeterminant(mesh))
        self._density = fem.Expression(density, points, mesh.comm)

        topology = mesh.topology
        width = self._table.shape[1]
        self._count = topology.index_map(topology.dim).size_local
        vertices = topology.index_map(0)
        corners = topology.connectivity(topology.dim, 0).array.reshape(-1, linear.dim)
        wanted = global_indices(vertices, corners[: self._count, :width]).ravel()
        self._vertex_count = vertices.size_local
        self._at_vertices = Exchange(owner, vertices.size_local, wanted)

    def read(self, u: Functions) -> list[tuple[Floats, float | None]]:
        functions: Sequence[fem.Function] = u if isinstance(u, list | tuple) else [u]
        if not all(isinstance(function, fem.Function) for function in functions):
            raise TypeError(f"u_old must be a DOLFINx Function, not {type(u).__name__}.")
        parts = [(f, part) for f in functions for part in scalar_parts(f.function_space)]
        alike = (scalar_element(p) == self._element and p.mesh is self._mesh for _, p in parts)
        if sum(p.ufl_element().block_size for _, p in parts) != self.count or not all(alike):
            raise ValueError("u_old is not a function on the old space.")
        volumes = on_owned_cells(self._density, self._mesh) * self._weights
        return [self._fit(data, volumes) for part in parts for data in self._by_cell(*part)]

    def _by_cell(self, function: fem.Function, space: fem.FunctionSpace) -> Floats:
        """Return the values by component, cell and point."""
        width = space.dofmap.bs
        dofs = space.dofmap.list[: self._count]
        values = function.x.array[width * dofs[:, :, None] + np.arange(width)]
        shape = self._count, len(self._weights), space.ufl_element().block_size
        return values.reshape(shape).transpose(2, 0, 1)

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
