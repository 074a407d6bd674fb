"""The moves of the sweep for several fields at once, with the exchanges that they need."""

import math
from collections.abc import Collection, Sequence

from mpi4py import MPI

from fpcontrol._arrays import Floats
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.overlap import Overlap
from fpcontrol._kernels.loader import Struct, ffi
from fpcontrol._solvers.sweep.band import Band, Saved
from fpcontrol._solvers.sweep.sparse_halo import SparseHalo

# These three decide only the speed.
# The layers of overlap, by dimension. More save exchanges and repeat more work, as
# `benchmarks/scaling.py` shows.
_LAYERS = {1: 8, 2: 8, 3: 3}
# The further levels that a search for capacity finds before the ranks compare again.
_LEVELS_BETWEEN_SURVEYS = 6
# The number of valid layers on one rank, which has no overlap.
_NEVER_STALE = 2**30

# The others decide the result.
# The classes of capacity below the ample one. Each has a quarter of the capacity of the one above,
# and attracts from one edge less far.
_DEPTH = 8
# The highest level of the first pass, which bounds its exchanges.
_LAST_LEVEL = 48
#: The least excess that a far search moves, relative to the largest.
LEAST_SENT = 0.0113
# The layers of capacity that a far search fills in one pass. More would bore holes into a plume.
_LAYERS_THAT_PAY = 4


class Moves:
    """Moves mass one edge at a time, so that each move leaves one more layer of the overlap stale.

    The layers are fetched again when none is left. The number of exchanges thus depends on how far
    mass travels, and not on the ranks. Every method is collective.
    """

    are_independent = True

    def __init__(self, graph: FluxGraph, fields: int) -> None:
        self._graph = graph
        self._lib = graph.lib
        # What coupled fields send back runs one edge ahead of the redistribution.
        self._spare = int(not self.are_independent)
        self.overlap = Overlap(graph, _LAYERS[graph.dimension] + self._spare)
        self.bands = [Band(graph, self.overlap) for _ in range(fields)]
        self._layers = self._valid = _NEVER_STALE
        if graph.exchange.parallel:
            self._layers = _LAYERS[graph.dimension]
            self._halo = SparseHalo(graph, self.overlap.neighbours, fields)
        self._busy: Sequence[Band] = []
        self._coupled = ffi.NULL
        # The level at which the last first redistribution began, and the next is likely to.
        self._highest = _LEVELS_BETWEEN_SURVEYS
        graph.on_update(self._follow_graph)

    def _follow_graph(self, pattern_changed: bool) -> None:
        if pattern_changed:
            for band in self.bands:
                band.reset()

    def first_pass(
        self,
        bands: Sequence[Band],
        boxes: Sequence[Box],
        floors: Sequence[Floats],
        sweeps: Sequence[int],
        thresholds: Sequence[float],
    ) -> Struct:
        """Take up problems, relax and redistribute them, and return the ``Remainder`` of each.

        Args:
            bands: The fields.
            boxes: Their targets and bounds.
            floors: For each, by component, the violation that does not matter.
            sweeps: The number of Jacobi sweeps for each.
            thresholds: The capacity that is ample for each.
        """
        if not (self._graph.chains_kernels and self.are_independent):
            self._start(bands, boxes, floors)
            self._relax(sweeps)
            self.redistribute_in_bands(dict(zip(bands, thresholds, strict=True)))
            return self.measure(bands, [0.0] * len(bands))
        found = self._graph.scratch("Remainder", len(bands))
        for field, band in enumerate(bands):
            band.take_up(boxes[field], floors[field])
            arguments = sweeps[field], thresholds[field], _DEPTH, _LAST_LEVEL, found + field
            self._lib.first_pass_alone(band.struct, *arguments)
        return found

    def _start(self, bands: Sequence[Band], boxes: Sequence[Box], floors: Sequence[Floats]) -> None:
        arrays = [a for those in map(Band.take_up, bands, boxes, floors) for a in those]
        if self._graph.exchange.parallel:
            self.overlap.refresh(arrays)
        self._busy = bands
        self._valid = self._layers
        for band in bands:
            self._lib.open_band(band.struct)

    def refresh(self) -> None:
        """Make all layers valid."""
        if self._valid < self._layers and self._graph.exchange.parallel:
            self._halo.exchange(self._busy)
        self._valid = self._layers

    def go_towards(self, bands: Sequence[Band], states: Sequence[Saved], fraction: float) -> None:
        """Take each field this fraction of the way to a state that it had earlier in the call."""
        self.refresh()
        for band, state in zip(bands, states, strict=True):
            band.go_towards(state, fraction)
        self._valid = 0
        self.refresh()

    def _spend(self, wanted: int) -> tuple[int, int]:
        """Return as many of the wanted moves as the layers allow, and the valid layers before."""
        if not self._valid:
            self.refresh()
        valid = self._valid
        moves = min(wanted, self._valid, self._lib.LEVELS_AT_ONCE)
        self._valid -= moves
        return moves, valid + self._spare

    def _relax(self, sweeps: Sequence[int]) -> None:
        """Make the first move: so many projected Jacobi sweeps for each field."""
        for band in self._busy:
            self._lib.start_relaxing(band.struct)
        done = 1
        while done < max(sweeps):
            moves, valid = self._spend(max(sweeps) - done)
            for band, count in zip(self._busy, sweeps, strict=True):
                self._lib.relax_band(band.struct, min(moves, count - done), valid)
            done += moves
        self._apply_potentials(self._spend(1)[1])

    def _apply_potentials(self, valid: int) -> None:
        for band in self._busy:
            self._lib.apply_potentials(band.struct, valid)

    def measure(self, bands: Sequence[Band], unplaced: Sequence[float]) -> Struct:
        """Return the ``Remainder`` of each field, with the largest of the ranks' ``unplaced``."""
        found = ffi.new("Remainder[]", len(bands))
        for place, band in enumerate(bands):
            self._lib.measure_band(band.struct, found + place)
            found[place].unplaced = unplaced[place]
        return self._graph.exchange.reduce_structs(found, MPI.MAX)

    def redistribute_in_bands(self, thresholds: dict[Band, float]) -> None:
        """Pass the excess at both bounds through the band, to nodes with capacity on both sides."""
        self.refresh()
        for band, threshold in thresholds.items():
            self._lib.seed_band(band.struct, threshold, _DEPTH)
        level = 1
        goal = self._highest + 1
        while True:
            level = self._spread(thresholds, level, min(goal, _LAST_LEVEL))
            found = self._graph.exchange.reduce_structs(self._survey(thresholds, 0, level), MPI.MAX)
            if level == _LAST_LEVEL or not any(
                [survey.unplaced and survey.can_go_on for survey in found]
            ):
                break
            goal = level + _LEVELS_BETWEEN_SURVEYS
        self._highest = int(max([survey.highest for survey in found]))
        self._redistribute(thresholds, 0, self._highest)

    def redistribute_nearby(self, needs: dict[Band, float], side: int, reach: int) -> list[float]:
        """Pass the excess at one bound to the nearest nodes that have the needed capacity.

        Returns this rank's largest excess of each field that found none.
        """
        self._grow_regions(needs, side, reach)
        return self._send_downhill(needs, side, reach + 1)

    def redistribute_far(
        self, excesses: dict[Band, float], needs: dict[Band, float], side: int, reach: int
    ) -> list[float]:
        """Do the same for the excesses near each field's largest, with a small need.

        The largest excess then does not hide a weak plume from the smaller ones beside it. Such
        capacity may be scarce, so the mass flows on into it for some layers.
        """
        for band, largest in excesses.items():
            band.struct.least_sent = LEAST_SENT * largest
        self._grow_regions(dict.fromkeys(excesses, math.inf), side, reach)
        self.refresh()
        for band, need in needs.items():
            self._lib.seed_outside_capacity(band.struct, side, need)
        self._spread(excesses, 1, 1 + _LAYERS_THAT_PAY)
        self.refresh()
        for band in excesses:
            self._lib.seed_inside_capacity(band.struct, _LAYERS_THAT_PAY)
        return self._send_downhill(excesses, side, reach + _LAYERS_THAT_PAY)

    def _grow_regions(self, needs: dict[Band, float], side: int, reach: int) -> None:
        """Enter the nodes within reach of an excess, up to those with the needed capacity."""
        self.refresh()
        for band, need in needs.items():
            self._lib.seed_excess(band.struct, side, need)
        left = reach
        while left:
            left -= (edges := self._spend(left)[0])
            for band, need in needs.items():
                self._lib.grow_region(band.struct, side, need, edges)

    def _send_downhill(self, bands: Collection[Band], side: int, highest: int) -> list[float]:
        """Find the levels and redistribute. Return this rank's largest excess without a level."""
        level = self._spread(bands, 1, highest)
        unplaced = [survey.unplaced for survey in self._survey(bands, side, level)]
        self._redistribute(bands, side, level)
        return unplaced

    def _spread(self, bands: Collection[Band], level: int, goal: int) -> int:
        """Find the levels from one that is final up to the goal, and return the last."""
        while level < goal:
            moves, valid = self._spend(goal - level)
            for band in bands:
                self._lib.spread_levels(band.struct, level, level + moves, valid)
            level += moves
        return level

    def _survey(self, bands: Collection[Band], side: int, level: int) -> Struct:
        found = ffi.new("Survey[]", len(bands))
        for place, band in enumerate(bands):
            self._lib.survey_levels(band.struct, side, level, found + place)
        return found

    def _redistribute(self, bands: Collection[Band], side: int, level: int) -> None:
        """Pass the excess down from this level to the first, and end the redistribution."""
        while level:
            moves, valid = self._spend(level)
            for band in bands:
                self._lib.redistribute(
                    band.struct, side, level - moves, level, valid, self._coupled
                )
            level -= moves
        for band in bands:
            self._lib.clear_region(band.struct)
