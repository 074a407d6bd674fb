"""Several fields and their slack as the rows of arrays, and their last steps to exactness."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, Interval, Sides
from fpcontrol._correction.base import NEGLIGIBLE_RESIDUAL, Problems
from fpcontrol._graph.box import Box, widened_by_round_off
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, new_totals, pointer, pointers, rounded


class BlockBox:
    """A row for each field, and a last one for the slack: minus their sum.

    The arrays are kept from call to call, since fresh memory would cost more than the passes.
    """

    def __init__(self, graph: FluxGraph, rows: int) -> None:
        self._graph = graph
        self.values, self.lower, self.upper = arrays = np.zeros((3, rows, graph.size))
        self.struct = ffi.new("BlockBox *", [rows, graph.size, *pointers(*arrays)])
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
        """The problems with the block's values and bounds, which the fields go on sharing."""
        fields = [p._replace(box=box) for p, box in zip(problems.fields, self.boxes, strict=False)]
        total = Box(-self.values[-1], -self.upper[-1], -self.lower[-1])
        return problems._replace(fields=fields, total=total)

    def meet_total(self, unfixed: Flags, round_off: float) -> None:
        """Make the rows sum to zero, by the fields that are unfixed on each component."""
        flags = np.ascontiguousarray(unfixed).view(np.uint8)
        self._graph.lib.meet_total(self.struct, self._graph.struct, pointer(flags), round_off)

    def project(self, targets: Floats, solved: bool) -> Sides:
        """Bring each node within all bounds. A massless node gets the nearest point to its target.

        Returns the bound at which each row is held at each massless node.
        """
        massless = self._graph.massless.astype(np.int32)
        sides = np.empty((len(self.values), len(massless)), np.int8)
        if len(massless):
            self._graph.lib.project_massless(
                self.struct, len(massless), *pointers(massless, targets, sides)
            )
        self._graph.lib.project_nodes(self.struct, solved)
        return sides


def box_of_sum(
    graph: FluxGraph, bounds: Interval, boxes: Sequence[Box], round_offs: Sequence[Floats | None]
) -> tuple[Box, Box]:
    """The targets' sum in its bounds, and in bounds that allow for its round-off and theirs."""
    sums, round_off = np.zeros((2, graph.size))
    for box, own in zip(boxes, round_offs, strict=True):
        graph.lib.add_field(graph.size, *pointers(box.target, sums, round_off), len(boxes))
        if own is not None:
            round_off += own
    return (total := Box(sums, *bounds)), widened_by_round_off(graph, total, round_off)


def with_implied_bounds(graph: FluxGraph, problems: Problems) -> Problems:
    """The problems with the bounds of each field, and of the sum, within what the others imply."""
    own, implied = (BlockBox(graph, len(problems.fields) + 1) for _ in range(2))
    own.fill(problems)
    implied.values[:] = own.values
    graph.lib.imply_bounds(own.struct, *pointers(implied.lower, implied.upper))
    return implied.as_problems(problems)


class Rebalancer:
    """Returns each field's residual mass by transfers between fields, which keep the sum."""

    def __init__(self, graph: FluxGraph, rows: int) -> None:
        self._graph, label = graph, graph.components.label
        self._nodes = np.argsort(label, kind="stable").astype(np.int32)
        counts = np.bincount(label, minlength=graph.components.count)
        self._starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        self._capacity, self._chosen = np.zeros(2 * rows**2), np.empty(graph.size + 1, np.int32)

    def transfer(
        self, block: BlockBox, target: Floats, gains: Floats, sizes: Floats, first_stage: int
    ) -> None:
        """Give each field so much mass over its target, by component and field. Collective."""
        graph, lib, components = self._graph, self._graph.lib, self._graph.components
        totals = new_totals(*gains.shape)
        lib.sum_gains(graph.struct, block.struct, *pointers(target, totals))
        residual = components.reduce(rounded(totals)) - gains
        tolerance = NEGLIGIBLE_RESIDUAL * (sizes + np.abs(gains))
        largest_move = graph.exchange.max_norm(block.values) or 1.0
        memory = pointer(target), largest_move, *pointers(self._capacity, self._chosen)
        transfer = ffi.new("Rebalancing *", [graph.struct, block.struct, *memory])
        lists, rows = pointers(self._nodes, self._starts), pointers(residual, tolerance)
        transfer.nodes, transfer.starts = lists
        transfer.residuals, transfer.tolerances, transfer.first_stage = *rows, first_stage
        lib.rebalance_within_rank(transfer, components.shared, components.count)
        for component in range(components.shared):
            lib.start_rebalancing(transfer, component)
            while lib.advance_rebalancing(transfer):
                graph.exchange.reduce(self._capacity[: len(block.values) ** 2])
