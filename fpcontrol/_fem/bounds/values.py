"""Numbers, Constants, Functions and UFL expressions as values at the nodes."""

import contextlib
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import Floats, Index
from fpcontrol._fem.bounds.pointwise import formula_on_dofs
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.expressions import as_scalar_expression, on_owned_cells
from fpcontrol._fem.subspace import Subspace
from fpcontrol.bounds import Bound

# The largest jump of a continuous expression between cells, relative to its size. This decides only
# a message.
_ROUND_OFF_JUMP = 1e-9


class NodeValues(ABC):
    """Reads one input anew at every call. Collective.

    Attributes:
        source: The input.
    """

    source: ufl.core.expr.Expr

    @abstractmethod
    def __call__(self) -> Floats:
        """Return the values at the nodes. Do not write to them."""

    def at_points(self) -> Floats:
        """Return the value at each node's point.

        From degree 2 on, that is not the node's own value.
        """
        return self()


def node_values(
    discretization: Discretization,
    subspace: Subspace,
    source: Bound,
    name: str,
    largest: bool,
) -> NodeValues:
    """Return the reader of ``source`` for one field.

    Where cells disagree at a node, it takes the ``largest`` value, or else the smallest.
    """
    if isinstance(source, fem.Function) and (index := subspace.locate(source)) is not None:
        return Stored(discretization, source, index)
    if isinstance(source, numbers.Real):
        return Uniform(source, discretization.graph.size)
    if isinstance(source, fem.Constant) and not source.ufl_shape:
        return Uniform(source, discretization.graph.size)
    expression = as_scalar_expression(source, subspace.space.mesh, name)
    if isinstance(expression, ufl.constantvalue.ConstantValue):
        return Uniform(expression, discretization.graph.size)
    return Evaluated(discretization, expression, largest)


class Uniform(NodeValues):
    """Reads a number or a Constant."""

    def __init__(self, source: float | ufl.core.expr.Expr, size: int) -> None:
        self.source = source
        self._filled_with = np.nan
        self._array = np.full(size, np.nan)
        self._stand_in: float | None = None

    def __call__(self) -> Floats:
        value = float(self.source) if self._stand_in is None else self._stand_in
        if value != self._filled_with:
            self._array[:] = self._filled_with = value
        return self._array

    @contextlib.contextmanager
    def standing_for(self, value: float) -> Iterator[None]:
        """Read another number for a while, as the replay of a tape must."""
        self._stand_in = value
        try:
            yield
        finally:
            self._stand_in = None


class Stored(NodeValues):
    """Reads a Function of the field's own element."""

    def __init__(self, discretization: Discretization, source: fem.Function, index: Index) -> None:
        self.source = source
        self.index = index
        self._basis = discretization.basis

    def __call__(self) -> Floats:
        return self._basis.to_nodes(self.source.x.array[self.index])

    def at_points(self) -> Floats:
        return self._basis.pick_at_seam(np.ascontiguousarray(self.source.x.array[self.index]))


class Evaluated(NodeValues):
    """Reads a UFL expression, interpolated in a way that does not depend on the cells' order."""

    def __init__(
        self, discretization: Discretization, expression: ufl.core.expr.Expr, largest: bool
    ) -> None:
        self.source = expression
        self.sign = 1.0 if largest else -1.0
        self._discretization = discretization
        subspace = discretization.subspace
        self._compiled = fem.Expression(expression, subspace.element.points, subspace.comm)
        self._formula = formula_on_dofs(expression, subspace)

    def __call__(self) -> Floats:
        return self._discretization.basis.to_nodes(self._at_dofs())

    def at_points(self) -> Floats:
        return self._discretization.basis.pick_at_seam(self._at_dofs())

    def _at_dofs(self) -> Floats:
        size = self._discretization.subspace.size
        if self._formula is None:
            return self.extreme(self.by_cell(), self.sign)[:size]
        with np.errstate(all="ignore"):
            values = np.full(size, self._formula())
        values[np.isnan(values)] = self.sign * np.inf
        return values

    def by_cell(self) -> Floats:
        """Return the dofs of the interpolant on each owned cell."""
        subspace = self._discretization.subspace
        values = on_owned_cells(self._compiled, subspace.space.mesh)
        if subspace.element.interpolation_is_identity:
            return values
        return values @ subspace.element.interpolation_matrix.T

    def extreme(self, by_cell: Floats, sign: float) -> Floats:
        """Return at each dof the largest or the least value of its cells.

        The ghosts are not final.
        """
        subspace = self._discretization.subspace
        dofmap = subspace.space.dofmap
        values = np.full(subspace.size + dofmap.index_map.num_ghosts, -np.inf)
        # MPI's maximum may drop a NaN; infinity on the wrong side is refused just the same.
        signed = np.where(np.isnan(by_cell), np.inf, sign * by_cell)
        np.maximum.at(values, dofmap.list[: len(by_cell)].ravel(), signed.ravel())
        self._discretization.dof_exchange.scatter_reverse(values, MPI.MAX)
        return sign * values

    def jump(self) -> float:
        """Return the largest jump between cells; zero if it is round-off."""
        by_cell = self.by_cell()
        size = self._discretization.subspace.size
        high, low = (np.nan_to_num(self.extreme(by_cell, sign)[:size] / 2) for sign in (1.0, -1.0))
        exchange = self._discretization.dof_exchange
        jump = exchange.max_norm(high - low)
        return 2 * jump if jump > _ROUND_OFF_JUMP * exchange.max_norm(high) else 0.0
