"""Numbers, Constants, Functions and UFL expressions as values at a space's dofs."""

import numbers
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import Floats
from fpcontrol._fem.expressions import as_scalar_expression
from fpcontrol._fem.graphs.discretization import Discretization

Reader = Callable[[], Floats]


def node_reader(discretization: Discretization, source: Any, name: str, largest: bool) -> Reader:
    """A function that gives the current values of ``source`` at the nodes. Do not write to them.

    Where cells disagree at a node, it takes the ``largest`` value, or else the smallest.
    """
    component, to_nodes = discretization.component, discretization.basis.to_nodes
    if isinstance(source, fem.Function) and (index := component.locate(source)) is not None:
        return lambda: to_nodes(np.ascontiguousarray(source.x.array[index]))
    size = discretization.graph.size
    if isinstance(source, numbers.Real | ufl.constantvalue.ScalarValue | ufl.constantvalue.Zero):
        return _Uniform(lambda: source, size)
    if isinstance(source, fem.Constant) and not source.ufl_shape:
        return _Uniform(lambda: source.value, size)
    expression = as_scalar_expression(source, component.space.mesh, name)
    evaluate = _Evaluated(discretization, expression, largest)
    return lambda: to_nodes(evaluate())


class _Uniform:
    def __init__(self, value: Callable[[], Any], size: int) -> None:
        self._value, self._filled_with, self._array = value, np.nan, np.full(size, np.nan)

    def __call__(self) -> Floats:
        if (value := float(self._value())) != self._filled_with:
            self._array[:] = self._filled_with = value
        return self._array


class _Evaluated:
    """Interpolation that does not depend on the order of cells, or on the partition."""

    def __init__(self, discretization: Discretization, expression: Any, largest: bool) -> None:
        self._component = component = discretization.component
        self._exchange, self._sign = discretization.dof_exchange, 1.0 if largest else -1.0
        self._expression = fem.Expression(expression, component.element.points, component.comm)

    def __call__(self) -> Floats:
        component, space = self._component, self._component.space
        cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
        values = np.full(component.size + space.dofmap.index_map.num_ghosts, -np.inf)
        if cells:
            by_cell = self._expression.eval(space.mesh, np.arange(cells, dtype=np.int32))
            by_cell = by_cell.reshape(cells, -1)
            if not component.element.interpolation_is_identity:
                by_cell = by_cell @ component.element.interpolation_matrix.T
            # MPI's maximum may drop a NaN; infinity on the wrong side is refused just the same.
            by_cell = np.where(np.isnan(by_cell), np.inf, self._sign * by_cell)
            np.maximum.at(values, space.dofmap.list[:cells], by_cell)
        self._exchange.reverse(values, MPI.MAX)
        return self._sign * values[: component.size]
