"""Every kind of bounds, down to two arrays."""

from typing import Any

import numpy as np
import ufl

from fpcontrol._arrays import Floats
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._fem.readers import node_reader
from fpcontrol.bounds import LocalBounds


class BoundsReader:
    """Reads bounds anew at every call. Collective.

    Attributes:
        local: Whether they are `LocalBounds`.
    """

    def __init__(self, discretization: Discretization, bounds: Any) -> None:
        self._discretization = discretization
        self.local = isinstance(bounds, LocalBounds)
        pair = bounds.within if self.local else bounds
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise TypeError(
                "Bounds must be a pair (lower, upper), with None for no bound, or a LocalBounds "
                f"whose `within` is such a pair; not {pair!r}."
            )
        lower, upper = pair
        self._clipped = lower is not None or upper is not None
        self._lower = node_reader(
            discretization, -np.inf if lower is None else lower, "lower", True
        )
        self._upper = node_reader(
            discretization, np.inf if upper is None else upper, "upper", False
        )
        if self.local:
            if not isinstance(bounds.u_old, ufl.core.expr.Expr):
                raise TypeError(f"LocalBounds needs a Function, not {type(bounds.u_old).__name__}.")
            self._old = node_reader(discretization, bounds.u_old, "u_old", True)
            discretization.prepare_neighbours()

    def read(self) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
        """The bounds at the nodes, and their global part. Do not write to them."""
        outer = self._lower(), self._upper()
        if not self.local:
            return outer, outer
        lower, upper = self._discretization.neighbour_range(self._old())
        if self._clipped:
            # In this order, a crossed `within` stays crossed and is reported.
            lower = np.maximum(np.minimum(lower, outer[1]), outer[0])
            upper = np.minimum(np.maximum(upper, outer[0]), outer[1])
        return (lower, upper), outer
