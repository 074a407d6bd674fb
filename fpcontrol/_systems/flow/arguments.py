"""Checks the arguments of the steps for a gas and for shallow water."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from dolfinx import fem

from fpcontrol._fem.fields import Spaces
from fpcontrol._fem.spaces import is_scalar, scalar_parts
from fpcontrol._petsc.exchange import Exchange

#: A limit that may change between calls.
Limit: TypeAlias = float | fem.Constant
#: The bounds of each tracer's concentration, with None for no bound.
TracerBounds: TypeAlias = Sequence[tuple[float | None, float | None] | None]


def check_limits(limits: Mapping[str, Limit | None]) -> dict[str, Limit]:
    """Return the limits that are given, or refuse one that is no number."""
    given = {name: limit for name, limit in limits.items() if limit is not None}
    for name, limit in given.items():
        is_constant = isinstance(limit, fem.Constant) and not limit.ufl_shape
        if not (is_constant or isinstance(limit, numbers.Real)):
            raise TypeError(f"{name} must be a number or a scalar Constant, not {limit!r}.")
    return given


def read_limits(exchange: Exchange, limits: Mapping[str, Limit]) -> dict[str, float]:
    """Return the limits as they are now. Collective."""
    values = {name: float(limit) for name, limit in limits.items()}
    signed = [math.inf if math.isnan(v) else sign * v for v in values.values() for sign in (1, -1)]
    ends = exchange.global_max(*signed) if signed else []
    for name, largest, minus_least in zip(values, ends[::2], ends[1::2], strict=True):
        if not 0 < largest == -minus_least < math.inf:
            raise ValueError(f"{name} must be positive, finite, and the same on all ranks.")
    return values


def tracer_bounds(tracers: TracerBounds) -> list[tuple[float, float]]:
    """Return each tracer's bounds as two numbers."""
    rule = "tracers must be a list with a pair (lower, upper) of numbers or None for each tracer"
    if not isinstance(tracers, list | tuple):
        raise TypeError(f"{rule}, not {tracers!r}.")
    bounds = []
    for pair in tracers:
        pair = (None, None) if pair is None else pair
        is_pair = isinstance(pair, list | tuple) and len(pair) == 2
        if not (is_pair and all(end is None or isinstance(end, numbers.Real) for end in pair)):
            raise TypeError(f"{rule}, not {tracers!r}.")
        lower = -math.inf if pair[0] is None else float(pair[0])
        upper = math.inf if pair[1] is None else float(pair[1])
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            raise ValueError(f"The bounds {pair!r} in tracers cross, or are NaN.")
        bounds.append((lower, upper))
    return bounds


def check_order(V: Spaces, names: Sequence[str], momenta: slice) -> None:
    """Refuse a vector that holds some of the momenta and not all, or other fields with them.

    One vector for all fields shows no order, and neither do scalar spaces.
    """
    start = 0
    for size in _group_sizes(V if isinstance(V, list | tuple) else [V]):
        group = range(start, start + size)
        start += size
        is_momenta = momenta.start <= group.start and group.stop <= momenta.stop
        is_later = group.start >= momenta.stop
        is_flow = group.start == 0 and _is_whole(size, names)
        if size > 1 and not (is_momenta or is_later or is_flow):
            raise ValueError(
                f"The fields must come in this order: {', '.join(names)}. But fields "
                f"{group.start} to {group.stop - 1} are one vector, which would be taken for "
                f"{' and '.join(names[group.start : group.stop])}. Reorder the space, or pass its "
                "components as a list, as in [W.sub(1), W.sub(0)]."
            )


def _is_whole(size: int, names: Sequence[str]) -> bool:
    """Return whether so many fields are all of the flow's own, with or without tracers."""
    return size >= sum(not name.startswith("tracer") for name in names)


def _group_sizes(spaces: Sequence[fem.FunctionSpace]) -> Iterator[int]:
    """Yield the number of fields in each scalar or blocked space, through all mixed ones."""
    for space in spaces:
        element = space.ufl_element()
        if element.is_mixed:
            yield from _group_sizes([space.sub(i) for i in range(element.num_sub_elements)])
        else:
            yield 1 if is_scalar(space) else len(scalar_parts(space))
