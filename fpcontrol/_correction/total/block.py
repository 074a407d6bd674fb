"""Several fields and their slack as a block vector, and the rebalancing of their masses."""

from collections.abc import Mapping, Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, Interval, Sides
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.round_off import NEGLIGIBLE_RESIDUAL
from fpcontrol._graph.box import Box, widened_by_round_off
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, new_totals, pointer, pointers, rounded
from fpcontrol._solvers.base import Solution


class BlockBox:
    """A block vector with its bounds: a row for each field, and a last one for minus their sum.

    That last row is the slack. With it, the bounds of the sum are those of one more field, and all
    rows sum to zero.

    Attributes:
        rows: A view of each row.
    """

    def __init__(self, graph: FluxGraph, values: Floats, lower: Floats, upper: Floats) -> None:
        self._graph = graph
        self.values = values
        self.lower = lower
        self.upper = upper
        self.rows = list(map(Box, values, lower, upper))
        members = [len(values), graph.size, *pointers(values, lower, upper)]
        self.struct = ffi.new("BlockBox *", members)

    def fill(self, problems: Problems) -> None:
        """Copy the fields' boxes, and the bounds of their sum."""
        assert problems.total is not None
        for field, box in enumerate(problems.boxes()):
            self.values[field] = box.target
            self.lower[field] = box.lower
            self.upper[field] = box.upper
        np.negative(self.values[:-1].sum(axis=0), out=self.values[-1])
        np.negative(problems.total.upper, out=self.lower[-1])
        np.negative(problems.total.lower, out=self.upper[-1])

    def as_problems(self, problems: Problems) -> Problems:
        """Return the problems with these values and bounds, whose memory the fields share."""
        fields = [
            problem._replace(box=box)
            for problem, box in zip(problems.fields, self.rows[:-1], strict=True)
        ]
        total = Box(-self.values[-1], -self.upper[-1], -self.lower[-1])
        return problems._replace(fields=fields, total=total)

    def imply_bounds(self, into: "BlockBox") -> None:
        """Give another box the range that all bounds together leave each row."""
        self._graph.lib.imply_bounds(self.struct, *pointers(into.lower, into.upper))

    def drop_implied_upper_bounds(self, into: "BlockBox") -> None:
        """Give another box the upper bounds, without those that the lower ones imply."""
        self._graph.lib.drop_implied(self.struct, pointer(into.upper))

    def restore_zero_sum(self, is_unfixed: Flags, solver_error: float) -> None:
        """Make the rows sum to zero, by the fields that are not fixed on each component."""
        graph = self._graph
        flags = np.ascontiguousarray(is_unfixed).view(np.uint8)
        graph.lib.restore_zero_sum(self.struct, graph.struct, pointer(flags), solver_error)

    def project(self, targets: Floats, is_solved: bool) -> Sides:
        """Bring each node within all bounds. A massless node gets the nearest point to its target.

        Returns the bound at which each row is held at each massless node.
        """
        lib = self._graph.lib
        massless = self._graph.massless.astype(np.int32)
        sides = np.empty((len(self.values), len(massless)), np.int8)
        if len(massless):
            lib.project_massless(self.struct, len(massless), *pointers(massless, targets, sides))
        lib.project_nodes(self.struct, is_solved)
        return sides


class Workspace:
    """Two block vectors and two sets of bounds, in each combination.

    They are kept from call to call, since fresh memory would cost more than the passes. The other
    bounds are the implied ones in a measurement, and the solver's in a correction.
    """

    def __init__(self, graph: FluxGraph, rows: int) -> None:
        targets, values = np.zeros((2, rows, graph.size))
        bounds, other_bounds = np.zeros((2, 2, rows, graph.size))
        self.targets_in_bounds = BlockBox(graph, targets, *bounds)
        self.targets_in_other_bounds = BlockBox(graph, targets, *other_bounds)
        self.values_in_bounds = BlockBox(graph, values, *bounds)
        self.values_in_other_bounds = BlockBox(graph, values, *other_bounds)


def box_of_sum(
    graph: FluxGraph, bounds: Interval, boxes: Sequence[Box], round_offs: Sequence[Floats | None]
) -> tuple[Box, Box]:
    """Return the targets' sum in its bounds, and in bounds that allow for round-off."""
    sums, sum_round_off = np.zeros((2, graph.size))
    for box, round_off in zip(boxes, round_offs, strict=True):
        graph.lib.add_field(graph.size, *pointers(box.target, sums, sum_round_off), len(boxes))
        if round_off is not None:
            sum_round_off += round_off
    total = Box(sums, *bounds)
    return total, widened_by_round_off(graph, total, sum_round_off)


def with_implied_bounds(graph: FluxGraph, problems: Problems) -> Problems:
    """Return the problems with each field's bounds, and the sum's, within what the others imply."""
    targets, lower, upper, implied_lower, implied_upper = np.empty(
        (5, len(problems.fields) + 1, graph.size)
    )
    given = BlockBox(graph, targets, lower, upper)
    implied = BlockBox(graph, targets, implied_lower, implied_upper)
    given.fill(problems)
    given.imply_bounds(into=implied)
    return implied.as_problems(problems)


class Rebalancer:
    """Removes each field's mass residual by transfers between the fields at the same node.

    Those keep the sum. They are the augmenting paths of a maximum flow among the fields.
    """

    def __init__(self, graph: FluxGraph, rows: int) -> None:
        self._graph = graph
        label = graph.components.label
        counts = np.bincount(label, minlength=graph.components.count)
        self._nodes_by_component = np.argsort(label, kind="stable").astype(np.int32)
        self._component_starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        self._capacity = np.zeros(2 * rows**2)
        self._chosen = np.empty(graph.size + 1, np.int32)

    def rebalance(
        self,
        box: BlockBox,
        targets: Floats,
        gains: Floats,
        sizes: Floats,
        solutions: Mapping[int, Solution] | None,
    ) -> None:
        """Give each field so much mass over its target, by component and field. Collective.

        ``solutions`` are those that gave the values, or None if there was no solver.
        """
        graph = self._graph
        lib = graph.lib
        components = graph.components
        present_gains = new_totals(*gains.shape)
        lib.sum_gains(graph.struct, box.struct, *pointers(targets, present_gains))
        residuals = components.reduce(rounded(present_gains)) - gains
        tolerances = NEGLIGIBLE_RESIDUAL * (sizes + np.abs(gains))
        first_stage = lib.AT_MIXED if solutions is None else lib.AT_MOVED
        is_donor = np.zeros(graph.size, np.uint8)
        for solution in (solutions or {}).values():
            if solution.donors is not None:
                is_donor[solution.donors] = 1
                # The few nodes that have moved would gather the mass of all the noise.
                first_stage = lib.AT_DONORS
        members = {
            "graph": graph.struct,
            "is_donor": pointer(is_donor),
            "block": box.struct,
            "target": pointer(targets),
            "largest_move": graph.exchange.max_norm(box.values) or 1.0,
            "capacity": pointer(self._capacity),
            "chosen": pointer(self._chosen),
            "nodes": pointer(self._nodes_by_component),
            "starts": pointer(self._component_starts),
            "residuals": pointer(residuals),
            "tolerances": pointer(tolerances),
            "first_stage": first_stage,
        }
        state = ffi.new("Rebalancing *", members)
        lib.rebalance_within_rank(state, components.shared, components.count)
        for component in range(components.shared):
            lib.start_rebalancing(state, component)
            while lib.advance_rebalancing(state):
                graph.exchange.reduce(self._capacity[: len(box.values) ** 2])
