"""Fields whose values lie at quadrature points."""

from collections.abc import Sequence
from typing import Literal

import basix
import numpy as np
from dolfinx import fem

from fpcontrol._fem.fields import Functions, Spaces, split_into_fields
from fpcontrol._fem.spaces import scalar_element, scalar_parts


class PointSpace:
    """The layout of such fields, and the DG space that their points can resolve.

    Attributes:
        points, weights: The rule on the reference cell.
        linear_space: DG1, or DG0 if the points are too few to tell a slope.
        table: Its basis functions, with a row for each point.
        count: The number of fields.
        cells: The number of owned cells.
    """

    def __init__(self, parts: Sequence[fem.FunctionSpace]) -> None:
        self.mesh = mesh = parts[0].mesh
        self._element = scalar_element(parts[0])
        self.points, self.weights = self._element.custom_quadrature()
        linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        self.table = linear.tabulate(0, self.points)[0, :, :, 0]
        if np.linalg.matrix_rank(self.table) < linear.dim:
            self.table = np.ones((len(self.points), 1))
        self.linear_space = fem.functionspace(mesh, ("DG", int(self.table.shape[1] > 1)))
        self.count = sum(part.ufl_element().block_size for part in parts)
        self.cells = mesh.topology.index_map(mesh.topology.dim).size_local

    def locate(
        self, u: Functions, side: Literal["old", "new"]
    ) -> list[tuple[fem.Function, np.ndarray]]:
        """Return each field's function, and where that holds the value of each cell and point."""
        functions: Sequence[fem.Function] = u if isinstance(u, list | tuple) else [u]
        if not all(isinstance(function, fem.Function) for function in functions):
            raise TypeError(f"u_{side} must be a DOLFINx Function, not {type(u).__name__}.")
        parts = [(f, part) for f in functions for part in scalar_parts(f.function_space)]
        alike = (scalar_element(p) == self._element and p.mesh is self.mesh for _, p in parts)
        if sum(p.ufl_element().block_size for _, p in parts) != self.count or not all(alike):
            raise ValueError(f"u_{side} is not a function on the {side} space.")
        return [(function, index) for function, part in parts for index in self._indices(part)]

    def _indices(self, space: fem.FunctionSpace) -> np.ndarray:
        """Return the places in a function's array by component, cell and point."""
        width = space.dofmap.bs
        indices = width * space.dofmap.list[: self.cells, :, None] + np.arange(width)
        shape = self.cells, len(self.weights), space.ufl_element().block_size
        return indices.reshape(shape).transpose(2, 0, 1)


def as_point_space(V: Spaces) -> PointSpace | None:
    """Return the layout of a space of quadrature points, or None for any other space."""
    parts = [part for group in split_into_fields(V) for part in group]
    return PointSpace(parts) if scalar_element(parts[0]).is_quadrature else None
