"""Several fields and their slack as the rows of arrays, and their last steps to exactness."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, Sides
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, new_totals, pointer, pointers, rounded

# A leftover below this share of a field's Σ m|u| is not worth a trade.
_NEGLIGIBLE_LEFTOVER = 1e-15
# As in stack.c: the tiers of leeway, and the trades for each field in a tier.
_TIERS, _ROUNDS = 3, 8


class FieldStack:
    """A row for each field, and a last one for the slack: minus their sum.

    The arrays are kept from call to call, since fresh memory would cost more than the passes.
    """

    def __init__(self, graph: FluxGraph, rows: int) -> None:
        self._graph = graph
        self.values, self.lower, self.upper = arrays = np.zeros((3, rows, graph.size))
        self.struct = ffi.new("FieldStack *", [rows, graph.size, *pointers(*arrays)])
        self.boxes = [Box(*row) for row in zip(*arrays, strict=True)]

    def fill(self, boxes: Sequence[Box]) -> None:
        """Copy the fields' boxes, and the bounds of their sum."""
        *fields, total = boxes
        for k, box in enumerate(fields):
            self.values[k], self.lower[k], self.upper[k] = box.target, box.lower, box.upper
        np.negative(self.values[:-1].sum(axis=0), out=self.values[-1])
        np.negative(total.upper, out=self.lower[-1])
        np.negative(total.lower, out=self.upper[-1])

    def meet_total(self, live: Flags, noise: float) -> None:
        """Make the rows sum to zero, by the fields that are live on each component."""
        flags = np.ascontiguousarray(live).view(np.uint8)
        self._graph.lib.meet_total(self.struct, self._graph.struct, pointer(flags), noise)

    def project(self, targets: Floats, solved: bool) -> Sides:
        """Bring each node within all bounds. A dry node gets the nearest point to its target.

        Returns the bound at which each row is held at each dry node.
        """
        dry = self._graph.dry.astype(np.int32)
        sides = np.empty((len(self.values), len(dry)), np.int8)
        if len(dry):
            self._graph.lib.project_dry(self.struct, len(dry), *pointers(dry, targets, sides))
        self._graph.lib.project_nodes(self.struct, solved)
        return sides


def with_implied_bounds(graph: FluxGraph, boxes: Sequence[Box]) -> list[Box]:
    """The boxes of the fields and of their sum, each within what the others imply."""
    stack = FieldStack(graph, len(boxes))
    stack.fill(boxes)
    lower, upper = np.empty((2, len(boxes), graph.size))
    graph.lib.imply_bounds(stack.struct, *pointers(lower, upper))
    lower[-1], upper[-1] = -upper[-1], -lower[-1]
    return [Box(box.target, *row) for box, *row in zip(boxes, lower, upper, strict=True)]


class Trader:
    """Returns each field's leftover mass by trades between fields, which keep the sum."""

    def __init__(self, graph: FluxGraph, rows: int) -> None:
        self._graph, label = graph, graph.components.label
        self._nodes = np.argsort(label, kind="stable").astype(np.int32)
        counts = np.bincount(label, minlength=graph.components.count)
        self._starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        self._capacity, self._chosen = np.zeros(2 * rows**2), np.empty(graph.size + 1, np.int32)

    def settle(
        self, stack: FieldStack, target: Floats, gains: Floats, sizes: Floats, first_tier: int
    ) -> None:
        """Give each field so much mass over its target, by component and field. Collective."""
        graph, lib, components = self._graph, self._graph.lib, self._graph.components
        totals = new_totals(*gains.shape)
        lib.sum_gains(graph.struct, stack.struct, *pointers(target, totals))
        leftover = components.reduce(rounded(totals)) - gains
        tolerance = _NEGLIGIBLE_LEFTOVER * (sizes + np.abs(gains))
        ample = graph.exchange.largest(stack.values) or 1.0
        memory = pointer(target), ample, *pointers(self._capacity, self._chosen)
        trade = ffi.new("Trade *", [graph.struct, stack.struct, *memory])
        lists, rows = pointers(self._nodes, self._starts), pointers(leftover, tolerance)
        lib.trade_in_components(
            trade, *lists, components.shared, components.count, first_tier, *rows
        )
        for component in range(components.shared):
            nodes = self._nodes[self._starts[component] : self._starts[component + 1]]
            self._trade_across_ranks(
                trade, nodes, first_tier, leftover[component], tolerance[component]
            )

    def _trade_across_ranks(
        self, trade: object, nodes: np.ndarray, first_tier: int, leftover: Floats, tolerance: Floats
    ) -> None:
        """`trade_in_components` for one shared component."""
        lib, rows = self._graph.lib, len(leftover)
        for tier in range(first_tier, _TIERS):
            for round_ in range(_ROUNDS * rows):
                if (np.abs(leftover) <= tolerance)[:-1].all():
                    return
                if not round_:
                    lib.choose_nodes(trade, pointer(nodes), len(nodes), tier)
                lib.measure_capacity(trade, tier)
                self._graph.exchange.reduce(self._capacity[: rows**2])
                if not lib.trade_once(trade, tier, *pointers(leftover, tolerance)):
                    break
