"""Quadrature points as the target of a transfer.

The fields go to a DG space first, whose masses are those of the points' own rule. Its functions are
constant or linear in each cell, so their values at the points keep both the bounds and that mass.
"""

import ufl
from dolfinx import fem

from fpcontrol._fem.fields import Functions
from fpcontrol._transfer.points import PointSpace


class PointTarget:
    """Carries the result of a transfer to the points.

    Attributes:
        spaces: The DG space of each field, or the only one.
        functions: Its function, likewise.
        measure: The rule of the points.
    """

    def __init__(self, points: PointSpace) -> None:
        self._points = points
        self._functions = [fem.Function(points.linear_space) for _ in range(points.count)]
        several = points.count > 1
        self.spaces = [points.linear_space] * points.count if several else points.linear_space
        self.functions = self._functions if several else self._functions[0]
        metadata = {
            "quadrature_rule": "custom",
            "quadrature_points": points.points,
            "quadrature_weights": points.weights,
        }
        self.measure = ufl.dx(points.mesh, metadata=metadata)

    def check(self, u: Functions) -> None:
        """Refuse functions that lie on another space."""
        self._points.locate(u, "new")

    def write(self, u: Functions) -> None:
        """Set the values at the points, and update the ghosts. Collective."""
        points = self._points
        cells = points.linear_space.dofmap.list[: points.cells]
        places = points.locate(u, "new")
        for (function, index), linear in zip(places, self._functions, strict=True):
            corners = linear.x.array[cells]
            values = corners @ points.table.T
            # Rounding must not take a value beyond the bound on which its cell lies.
            function.x.array[index] = values.clip(
                corners.min(axis=1)[:, None], corners.max(axis=1)[:, None]
            )
        for function in {id(function): function for function, _ in places}.values():
            function.x.scatter_forward()
