"""Opens Dirichlet nodes for one correction, and restores their values after it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fpcontrol._arrays import Flags, Floats
from fpcontrol._correction.base import ROUND_OFF
from fpcontrol._correction.boundary.layers import BoundaryLayers
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs

MODES = ("auto", "open", "closed")
# A lack of room below this share of the largest violation opens nothing.
_NEGLIGIBLE = 1e-9


@dataclass
class Pinned:
    """One field with its Dirichlet nodes held.

    Attributes:
        box: The target and its bounds, which coincide at the fixed nodes.
        free: The same without the conditions.
        outer: The global part of the bounds.
        local: Whether they are local.
        fixed: The Dirichlet nodes on this rank.
        has_boundary: Whether some rank has any that may open.
        violation: The target's largest.
    """

    box: Box
    free: Box
    outer: tuple[Floats, Floats]
    local: bool
    fixed: np.ndarray
    has_boundary: bool
    violation: float = 0.0


@dataclass
class Opening:
    """A field's box with some nodes set free, and the values that they return to."""

    box: Box
    nodes: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))
    values: Floats = field(default_factory=lambda: np.empty(0))


class Reservoir:
    """Decides which Dirichlet nodes may give or take mass. Every method is collective.

    Args:
        graphs: The graphs.
        mode: One of `MODES`.
        neighbour_range: The range of values around each node, as local bounds take it.
    """

    def __init__(
        self, graphs: Graphs, mode: str, neighbour_range: Callable[[Floats], tuple[Floats, Floats]]
    ) -> None:
        self._graphs, self._mode, self._neighbour_range = graphs, mode, neighbour_range
        self._zones: dict[int, BoundaryLayers] = {}

    def forget_links(self) -> None:
        """Note that links of the graph have come or gone."""
        self._zones = {}

    def choose(self, fields: Sequence[Pinned]) -> dict[int, np.ndarray]:
        """The nodes to open, for each field that has some on any rank."""
        bounded = {k: pinned for k, pinned in enumerate(fields) if pinned.has_boundary}
        if self._mode == "closed" or not bounded:
            return {}
        if self._mode == "open":
            return {k: pinned.fixed for k, pinned in bounded.items()}
        exchange = self._graphs.nodes.exchange
        able = {k: _capacities(pinned) for k, pinned in bounded.items()}
        rows = [
            [*self._zone(k, pinned).violations(pinned.box), *able[k].any(axis=0)]
            for k, pinned in bounded.items()
        ]
        chosen = {}
        for (k, pinned), found in zip(bounded.items(), exchange.max_rows(rows), strict=True):
            floor = _NEGLIGIBLE * pinned.violation
            if sides := [side for side in (0, 1) if found[side] > floor and found[2 + side]]:
                least = -floor * self._graphs.nodes.mass[pinned.fixed, None]
                short = self._zones[k].net_room(pinned.box, sides) < least
                chosen[k] = pinned.fixed[(short & able[k][:, sides]).any(axis=1)]
        return self._where_any(chosen)

    def _where_any(self, chosen: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        counts = self._graphs.nodes.exchange.max(*map(len, chosen.values())) if chosen else []
        return {k: chosen[k] for k, count in zip(chosen, counts, strict=True) if count}

    def _zone(self, k: int, pinned: Pinned) -> BoundaryLayers:
        if k not in self._zones or self._zones[k].fixed is not pinned.fixed:
            self._zones[k] = BoundaryLayers(self._graphs, pinned.fixed)
        return self._zones[k]

    def revise(
        self, fields: Sequence[Pinned], chosen: dict[int, np.ndarray], may_close: bool
    ) -> dict[int, np.ndarray] | None:
        """After a misfit: a better choice, or None.

        A component whose mass fits only with its whole boundary open gets that. One whose mass does
        not fit even then is left to the policy, and with ``may_close`` closed.
        """
        revised, changed = dict(chosen), False
        for k, pinned in enumerate(fields):
            if self._mode == "auto" and pinned.has_boundary:
                fits_now = self._fits(self._opened_box(pinned, chosen.get(k)))[pinned.fixed]
                can_fit = self._fits(self._opened_box(pinned, pinned.fixed))[pinned.fixed]
                was_open = np.isin(pinned.fixed, chosen.get(k, []))
                is_open = np.where(fits_now, was_open, can_fit | (was_open & (not may_close)))
                revised[k], changed = pinned.fixed[is_open], changed or (is_open != was_open).any()
        return self._where_any(revised) if self._graphs.nodes.exchange.any(changed) else None

    def _fits(self, box: Box) -> Flags:
        """At each node, whether its component can hold its mass."""
        graphs, mass, components = (
            self._graphs,
            self._graphs.nodes.mass,
            self._graphs.across.components,
        )
        above, below, size = (
            components.sum(graphs.sum_over_cells(mass * np.where(mass > 0, values, 0.0)))
            for values in (box.target - box.lower, box.upper - box.target, np.abs(box.target))
        )
        return graphs.distribute((np.minimum(above, below) >= -ROUND_OFF * size)[components.label])

    def admit(self, pinned: Pinned, nodes: np.ndarray) -> Pinned:
        """Widen local bounds by what enters at those of ``nodes`` that have a condition."""
        if not (pinned.local and pinned.has_boundary):
            return pinned
        box, outer, nodes = pinned.box, pinned.outer, np.intersect1d(nodes, pinned.fixed)
        entering = np.full(len(box.lower), np.inf)
        entering[nodes] = np.clip(box.lower[nodes], outer[0][nodes], outer[1][nodes])
        least = self._neighbour_range(entering)[0]
        most = self._neighbour_range(np.where(entering < np.inf, entering, -np.inf))[1]
        lower = np.minimum(box.lower, np.maximum(least, outer[0]))
        upper = np.maximum(box.upper, np.minimum(most, outer[1]))
        lower[pinned.fixed] = upper[pinned.fixed] = box.lower[pinned.fixed]
        return replace(pinned, box=Box(box.target, lower, upper))

    def open(self, pinned: Pinned, nodes: np.ndarray | None) -> Opening:
        """Free these nodes within their bounds, so that each gives no more than it holds."""
        if nodes is None:
            return Opening(pinned.box)
        box, values = pinned.box, pinned.box.lower[nodes]
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[nodes] = np.minimum(pinned.free.lower[nodes], values)
        upper[nodes] = np.maximum(pinned.free.upper[nodes], values)
        return Opening(Box(box.target, lower, upper), nodes, values)

    def _opened_box(self, pinned: Pinned, nodes: np.ndarray | None) -> Box:
        return pinned.box if nodes is None else self.open(self.admit(pinned, nodes), nodes).box

    def alternatives(self, fields: Sequence[Pinned]) -> list[dict[int, np.ndarray]]:
        """What else fields with a total may try: the whole boundary open, and then closed.

        Opening a node holds the fields that have no condition there, which can cost them room.
        """
        whole = {k: pinned.fixed for k, pinned in enumerate(fields) if pinned.has_boundary}
        if self._mode == "closed" or not whole:
            return []
        return [whole, {}] if self._mode == "auto" else [{}]


def _capacities(pinned: Pinned) -> Flags:
    """For each fixed node, whether opening it helps against the lower bound, and the upper one."""
    nodes = pinned.fixed
    values = pinned.box.lower[nodes]
    able = np.column_stack([values > pinned.free.lower[nodes], values < pinned.free.upper[nodes]])
    return able | pinned.local
