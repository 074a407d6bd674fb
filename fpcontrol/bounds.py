"""The kinds of bounds."""

from dataclasses import dataclass
from typing import TypeAlias

import ufl

Bound: TypeAlias = float | ufl.core.expr.Expr | None


@dataclass(frozen=True)
class LocalBounds:
    """Bounds from the range of a field around each node: a local maximum principle.

    Attributes:
        u_old: The field, usually the last time level. It is read at every call.
        within: Global bounds ``(lower, upper)`` that the local ones are clipped to.
        inflow: What may enter at the boundary. It widens the range of the cells that lie there.
    """

    u_old: ufl.core.expr.Expr
    within: tuple[Bound, Bound] = (None, None)
    inflow: Bound = None


Bounds = tuple[Bound, Bound] | LocalBounds
