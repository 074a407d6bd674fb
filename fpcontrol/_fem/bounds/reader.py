"""The bounds of one field, and how a user's argument is shared among several."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import Floats, Interval
from fpcontrol._fem.bounds.inflow import Inflow
from fpcontrol._fem.bounds.values import Evaluated, Uniform, node_values
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.fields import Fields
from fpcontrol._fem.subspace import Subspace
from fpcontrol._graph.averaging import Averaging
from fpcontrol.bounds import Bound, Bounds, LocalBounds
from fpcontrol.errors import about_field

_SEQUENCES = list, tuple, np.ndarray


class Limits(NamedTuple):
    """One field's bounds at the nodes, in one call. Do not write to the arrays.

    Attributes:
        lower, upper: The bounds.
        outer: If they are local, their global part.
        uniform: Whether each has one value throughout.
    """

    lower: Floats
    upper: Floats
    outer: Interval | None = None
    uniform: bool = False

    def global_part(self) -> Interval:
        """Return the bounds that are not local."""
        return self.outer or (self.lower, self.upper)


class BoundsReader:
    """Reads bounds anew at every call. Collective.

    Attributes:
        lower, upper: The global bounds.
        old, inflow: What `LocalBounds` read, or None.
        local: Whether they are `LocalBounds`.
    """

    def __init__(
        self,
        discretization: Discretization,
        subspace: Subspace,
        bounds: Bounds,
        name: str = "",
    ) -> None:
        self._discretization = discretization
        self.local = isinstance(bounds, LocalBounds)
        lower, upper = _as_pair(bounds.within if isinstance(bounds, LocalBounds) else bounds)
        self._clipped = lower is not None or upper is not None
        read = functools.partial(node_values, discretization, subspace)
        # Where cells disagree at a node, the tighter bound holds.
        self.lower = read(-np.inf if lower is None else lower, name or "lower", largest=True)
        self.upper = read(np.inf if upper is None else upper, name or "upper", largest=False)
        self.old = self.inflow = None
        self._uniform = all(isinstance(bound, Uniform) for bound in (self.lower, self.upper))
        if isinstance(bounds, LocalBounds):
            if not isinstance(bounds.u_old, ufl.core.expr.Expr):
                raise TypeError(f"LocalBounds needs a Function, not {type(bounds.u_old).__name__}.")
            self.old = read(bounds.u_old, "u_old", largest=True)
            discretization.prepare_neighbours()
            if bounds.inflow is not None:
                self.inflow = Inflow(discretization, bounds.inflow)

    def read(self, averaging: Averaging | None = None) -> Limits:
        """Return the bounds at the nodes, or with ``averaging`` those of the local averages."""
        outer = self.lower(), self.upper()
        if averaging is not None and not self._uniform:
            outer = averaging.of_bound(outer[0]), averaging.of_bound(outer[1])
        if self.old is None:
            return Limits(lower=outer[0], upper=outer[1], uniform=self._uniform)
        old = self.old() if averaging is None else averaging(self.old())
        return self._within(self._range_around(old), outer)

    def read_for_points(self) -> Limits:
        """Return bounds at the nodes that keep each point value within those of `read_at_points`.

        A coefficient within the range of each point that it reaches keeps those points in range.
        """
        if self.old is None:
            return self.read()
        basis = self._discretization.basis
        lower, upper = self._range_around(self.old.at_points())
        lower = basis.largest_at_dofs(basis.copy_across_seam(lower))
        upper = -basis.largest_at_dofs(basis.copy_across_seam(-upper))
        return self._within((lower, upper), (self.lower(), self.upper()))

    def read_at_points(self, entering: Floats) -> Limits:
        """Return the bounds at each node's point.

        ``entering`` has the Dirichlet values, which widen local bounds, and NaN at other nodes.
        """
        outer = self.lower.at_points(), self.upper.at_points()
        if self.old is None:
            return Limits(lower=outer[0], upper=outer[1], uniform=self._uniform)
        lower, upper = self._range_around(self.old.at_points())
        neighbour_range = self._discretization.neighbour_range
        is_free = np.isnan(entering)
        lower = np.minimum(lower, neighbour_range(np.where(is_free, np.inf, entering))[0])
        upper = np.maximum(upper, neighbour_range(np.where(is_free, -np.inf, entering))[1])
        return self._within((lower, upper), outer)

    def _range_around(self, values: Floats) -> Interval:
        lower, upper = self._discretization.neighbour_range(values)
        if self.inflow is not None:
            self.inflow.widen(lower, upper)
        return lower, upper

    def _within(self, local: Interval, outer: Interval) -> Limits:
        """Clip local bounds to the global ones."""
        lower, upper = local
        if self._clipped:
            floor, ceiling = outer
            # In this order, a crossed `within` stays crossed and is reported.
            lower = np.maximum(np.minimum(lower, ceiling), floor)
            upper = np.minimum(np.maximum(upper, floor), ceiling)
        return Limits(lower=lower, upper=upper, outer=outer)

    def compiled(self) -> dict[str, ufl.core.expr.Expr]:
        """Return, by name, the inputs that are compiled expressions."""
        inputs = {
            "lower": self.lower,
            "upper": self.upper,
            "u_old": self.old,
            "inflow": self.inflow,
        }
        return {
            name: reader.source
            for name, reader in inputs.items()
            if isinstance(reader, Evaluated | Inflow)
        }


def read_each(
    readers: Sequence[BoundsReader], averagings: Sequence[Averaging] = ()
) -> list[Limits]:
    """Read the bounds of each field, or of its averages. Collective."""
    limits = []
    for field, reader in enumerate(readers):
        with about_field(field):
            limits.append(reader.read(averagings[field] if averagings else None))
    return limits


def explain_jumps(readers: Sequence[BoundsReader]) -> str:
    """Return a sentence on the first bound that jumps between cells, or nothing. Collective."""
    for reader in readers:
        for name, bound in (("lower", reader.lower), ("upper", reader.upper)):
            if isinstance(bound, Evaluated) and (jump := bound.jump()):
                return (
                    f" The {name} bound jumps by {jump:.3g} between cells, and a continuous field "
                    "must obey the tighter side there, so the cells beside the jump hold less. "
                    "Use a DG space for this field."
                )
    return ""


def _as_pair(pair: object) -> tuple[Bound, Bound]:
    if not isinstance(pair, _SEQUENCES) or len(pair) != 2:
        raise TypeError(
            "Bounds must be a pair (lower, upper), with None for no bound, or a LocalBounds "
            f"whose `within` is such a pair; not {pair!r}."
        )
    return pair[0], pair[1]


def bounds_of_each(fields: Fields, bounds: Bounds | Sequence[Bounds]) -> list[Bounds]:
    """Return one pair or `LocalBounds` for each field, from one for all or a list."""
    if not fields.several:
        return [bounds if isinstance(bounds, LocalBounds) else _as_pair(bounds)]
    kinds = *_SEQUENCES, LocalBounds
    if isinstance(bounds, _SEQUENCES) and any(isinstance(entry, kinds) for entry in bounds):
        given: Sequence[object] = fields.one_for_each(bounds, "bounds")
        each: Sequence[object] = [(None, None) if entry is None else entry for entry in given]
    else:
        each = [bounds] * len(fields)
    selected = []
    for field, entry in enumerate(each):
        with about_field(field):
            selected.append(_select(fields, field, entry))
    return selected


def _select(fields: Fields, field: int, bounds: object) -> Bounds:
    """Return one field's part of a pair or of `LocalBounds`."""
    lower, upper = _as_pair(bounds.within if isinstance(bounds, LocalBounds) else bounds)
    pair = _part(fields, field, lower), _part(fields, field, upper)
    if not isinstance(bounds, LocalBounds):
        return pair
    inflow = _part(fields, field, bounds.inflow, may_be_whole=False)
    return LocalBounds(_part(fields, field, bounds.u_old), pair, inflow)


def _part(
    fields: Fields, field: int, value: ufl.core.expr.Expr, may_be_whole: bool = True
) -> Bound:
    """Return one field's part of an input that has a component, or an entry, for each."""
    if isinstance(value, _SEQUENCES):
        return fields.one_for_each(value, "values")[field]
    if not (isinstance(value, ufl.core.expr.Expr) and (shape := value.ufl_shape)):
        return value
    subspace = fields.subspaces[field]
    if may_be_whole and isinstance(value, fem.Function) and subspace.locate(value) is not None:
        return value
    if math.prod(shape) != len(fields):
        return value
    return value[tuple(map(int, np.unravel_index(field, shape)))]


def total_reader(
    discretization: Discretization, fields: Fields, total: Bound | Bounds
) -> BoundsReader | None:
    """Return the reader for the bounds of the fields' sum: a value, a pair or `LocalBounds`."""
    if total is None:
        return None
    if len(fields) < 2:
        raise ValueError("total bounds the sum of several fields, and this step has one.")
    if isinstance(total, _SEQUENCES) and len(total) != 2:
        raise TypeError(f"total must be a value or a pair (lower, upper), not {total!r}.")
    pair = total if isinstance(total, (*_SEQUENCES, LocalBounds)) else (total, total)
    bounds = pair if isinstance(pair, LocalBounds) else _as_pair(pair)
    return BoundsReader(discretization, Subspace(discretization.subspace.space), bounds, "total")
