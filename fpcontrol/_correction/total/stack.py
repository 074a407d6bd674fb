"""Several fields and their slack as the rows of arrays, and their last steps to exactness."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, Interval, Sides
from fpcontrol._correction.base import NEGLIGIBLE_LEFTOVER, Problems
from fpcontrol._graph.box import Box, widened_by_noise
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, new_totals, pointer, pointers, rounded


class FieldStack:
    """A row for each field, and a last one for the slack: minus their sum.

    The arrays are kept from call to call, since fresh memory would cost more than the passes.
    """

    def __init__(self, graph: FluxGraph, rows: int) -> None:
        self._graph = graph
        self.values, self.lower, self.upper = arrays = np.zeros((3, rows, graph.size))
        self.struct = ffi.new("FieldStack *", [rows, graph.size, *pointers(*arrays)])
        self.boxes = [Box(*row) for row in zip(*arrays, strict=True)]

    def fill(self, problems: Problems) -> None:
        """Copy the fields' boxes, and the bounds of their sum."""
        total = problems.total
        assert total is not None
        for k, box in enumerate(problem.box for problem in problems.fields):
            self.values[k], self.lower[k], self.upper[k] = box.target, box.lower, box.upper
        np.negative(self.values[:-1].sum(axis=0), out=self.values[-1])
        np.negative(total.upper, out=self.lower[-1])
        np.negative(total.lower, out=self.upper[-1])

    def as_problems(self, problems: Problems) -> Problems:
        """The problems with the stack's values and bounds, which the fields go on sharing."""
        fields = [p._replace(box=box) for p, box in zip(problems.fields, self.boxes, strict=False)]
        total = Box(-self.values[-1], -self.upper[-1], -self.lower[-1])
        return problems._replace(fields=fields, total=total)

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


def box_of_sum(
    graph: FluxGraph, bounds: Interval, boxes: Sequence[Box], noises: Sequence[Floats | None]
) -> tuple[Box, Box]:
    """The targets' sum in its bounds, and in bounds that allow for its round-off and theirs."""
    sums, noise = np.zeros((2, graph.size))
    for box, own in zip(boxes, noises, strict=True):
        graph.lib.add_field(graph.size, *pointers(box.target, sums, noise), len(boxes))
        if own is not None:
            noise += own
    return (total := Box(sums, *bounds)), widened_by_noise(graph, total, noise)


def with_implied_bounds(graph: FluxGraph, problems: Problems) -> Problems:
    """The problems with the bounds of each field, and of the sum, within what the others imply."""
    own, implied = (FieldStack(graph, len(problems.fields) + 1) for _ in range(2))
    own.fill(problems)
    implied.values[:] = own.values
    graph.lib.imply_bounds(own.struct, *pointers(implied.lower, implied.upper))
    return implied.as_problems(problems)


class Trader:
    """Returns each field's leftover mass by trades between fields, which keep the sum."""

    def __init__(self, graph: FluxGraph, rows: int) -> None:
        self._graph, label = graph, graph.components.label
        self._nodes = np.argsort(label, kind="stable").astype(np.int32)
        counts = np.bincount(label, minlength=graph.components.count)
        self._starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        self._capacity, self._chosen = np.zeros(2 * rows**2), np.empty(graph.size + 1, np.int32)

    def trade(
        self, stack: FieldStack, target: Floats, gains: Floats, sizes: Floats, first_tier: int
    ) -> None:
        """Give each field so much mass over its target, by component and field. Collective."""
        graph, lib, components = self._graph, self._graph.lib, self._graph.components
        totals = new_totals(*gains.shape)
        lib.sum_gains(graph.struct, stack.struct, *pointers(target, totals))
        leftover = components.reduce(rounded(totals)) - gains
        tolerance = NEGLIGIBLE_LEFTOVER * (sizes + np.abs(gains))
        ample = graph.exchange.largest(stack.values) or 1.0
        memory = pointer(target), ample, *pointers(self._capacity, self._chosen)
        trade = ffi.new("Trade *", [graph.struct, stack.struct, *memory])
        lists, rows = pointers(self._nodes, self._starts), pointers(leftover, tolerance)
        trade.nodes, trade.starts = lists
        trade.leftovers, trade.tolerances, trade.first_tier = *rows, first_tier
        lib.trade_within_rank(trade, components.shared, components.count)
        for component in range(components.shared):
            lib.start_trades(trade, component)
            while lib.advance_trades(trade):
                graph.exchange.reduce(self._capacity[: len(stack.values) ** 2])
