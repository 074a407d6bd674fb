"""From the cotangents of the bounds at the nodes to those of the user's inputs."""

from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem, la

from fpcontrol._arrays import EPSILON, LOWER, UPPER, Floats, ratio
from fpcontrol._fem.bounds.inflow import Inflow
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.bounds.values import Evaluated, NodeValues, Stored
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.expressions import changeable_inputs

#: What a call reads that may change, and that pyadjoint may follow.
Input: TypeAlias = fem.Function | fem.Constant | float
# The relative difference up to which two cells agree at a dof. This decides the result.
_TIE = 64 * EPSILON


def inputs_of(values: NodeValues | Inflow | None) -> list[Input]:
    """Return the Functions, Constants and numbers that a `NodeValues` or an `Inflow` reads."""
    if values is None:
        return []
    is_expression = isinstance(values.source, ufl.core.expr.Expr)
    return changeable_inputs(values.source) if is_expression else [values.source]


class Pullback:
    """Adds to the cotangents of some inputs, which must hold the call's values. Collective.

    Args:
        discretization: The step's.
        vectors: By the ``id`` of a Function, its cotangent. Only owned entries count.
        numbers: The same for numbers.
    """

    def __init__(
        self,
        discretization: Discretization,
        vectors: dict[int, la.Vector],
        numbers: dict[int, float],
    ) -> None:
        self._discretization = discretization
        self._vectors = vectors
        self._numbers = numbers

    def of_bounds(self, reader: BoundsReader, cotangents: Floats) -> None:
        """Pull back the cotangents of one field's lower and upper bounds."""
        outer = [cotangents[0], cotangents[1]]
        if reader.old is not None:
            discretization = self._discretization
            old = reader.old()
            bounds = reader.read()
            ranges = discretization.neighbour_range(old)
            outer = [np.zeros(len(old))] * 2
            traced = np.zeros(len(old))
            for place, side in enumerate((LOWER, UPPER)):
                # Each bound is the local range, or else the end of `within` that has clipped it.
                bound = (bounds.lower, bounds.upper)[place]
                cotangent = cotangents[place]
                is_traced = bound == ranges[place]
                traced += discretization.trace_range(old, side, np.where(is_traced, cotangent, 0.0))
                for end, limit in enumerate(bounds.outer or ()):
                    is_outer = ~is_traced & (bound == limit)
                    outer[end] = outer[end] + np.where(is_outer, cotangent, 0.0)
                    is_traced |= is_outer
            self._of_values(reader.old, traced)
        self._of_values(reader.lower, outer[0])
        self._of_values(reader.upper, outer[1])

    def _of_values(self, values: NodeValues, cotangent: Floats) -> None:
        discretization = self._discretization
        key = id(values.source)
        if key in self._numbers:
            self._numbers[key] += discretization.graph.exchange.global_sum(cotangent.sum())[0]
        elif isinstance(values, Stored) and key in self._vectors:
            self._vectors[key].array[values.index] += discretization.basis.extend(cotangent)
        elif isinstance(values, Evaluated):
            for function in (term for term in inputs_of(values) if id(term) in self._vectors):
                at_points = self._at_points(values, discretization.basis.extend(cotangent))
                self._of_expression(values.source, function, at_points)

    def _at_points(self, values: Evaluated, at_dofs: Floats) -> Floats:
        """Share each dof's cotangent among the cells that gave it its value."""
        subspace = self._discretization.subspace
        exchange = self._discretization.dof_exchange
        by_cell = values.by_cell()
        dofs = subspace.space.dofmap.list[: len(by_cell)]
        chosen = values.extreme(by_cell, values.sign)
        exchange.scatter_forward(chosen)
        with np.errstate(invalid="ignore"):
            ties = np.where(np.abs(by_cell - chosen[dofs]) <= _TIE * np.abs(chosen[dofs]), 1.0, 0.0)
        counts = np.bincount(dofs.ravel(), ties.ravel(), len(chosen)).astype(float)
        exchange.scatter_reverse(counts)
        shares = ties * exchange.ghosted(ratio(at_dofs, counts[: subspace.size]))[dofs]
        return shares @ subspace.element.interpolation_matrix

    def _of_expression(
        self, expression: ufl.core.expr.Expr, function: fem.Function, at_points: Floats
    ) -> None:
        """Pull cotangents at the element's points back to one Function in an expression."""
        subspace = self._discretization.subspace
        space = function.function_space
        derivative = ufl.algorithms.expand_derivatives(
            ufl.derivative(expression, function, ufl.TestFunction(space))
        )
        if isinstance(derivative, ufl.constantvalue.Zero):
            return
        compiled = fem.Expression(derivative, subspace.element.points, subspace.comm)
        part = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        cells = len(at_points)
        if cells:
            slopes = compiled.eval(space.mesh, np.arange(cells, dtype=np.int32))
            by_cell = np.einsum("cp,cpd->cd", at_points, slopes.reshape(*at_points.shape, -1))
            width = space.dofmap.bs
            dofs = width * space.dofmap.list[:cells, :, None] + np.arange(width)
            np.add.at(part.array, dofs.ravel(), by_cell.ravel())
        part.scatter_reverse(la.InsertMode.add)
        self._vectors[id(function)].array[:] += part.array
