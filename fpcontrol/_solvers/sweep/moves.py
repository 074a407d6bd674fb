"""The moves of the sweep for several fields at once, with the exchanges that they need."""

import math
from collections.abc import Collection, Sequence

from mpi4py import MPI

from fpcontrol._arrays import Floats
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.overlap import Overlap
from fpcontrol._kernels.loader import Struct, ffi
from fpcontrol._solvers.sweep.band import Band

# The layers of overlap, by dimension. More save exchanges and repeat more work.
_LAYERS = {1: 8, 2: 8, 3: 5}
# Less than ample room attracts from one edge less far for each quarter, so many times.
_DEPTH = 8
# The first pass looks no farther, which bounds its exchanges.
_LAST_LEVEL = 48


class Moves:
    """Moves mass one edge at a time, so that each move spoils one more layer of the overlap.

    The layers are fetched again when none is left. The number of exchanges thus depends on how far
    mass travels, and not on the ranks. Every method is collective.
    """

    _independent = True

    def __init__(self, graph: FluxGraph, fields: int) -> None:
        self._graph, self._lib = graph, graph.lib
        self._layers = _LAYERS[graph.dimension] if graph.exchange.parallel else math.inf
        self.overlap = Overlap(graph, _LAYERS[graph.dimension])
        self.bands = [Band(graph, self.overlap) for _ in range(fields)]
        self._busy: list[Band] = []
        self._coupled = ffi.NULL
        self._valid: float = self._layers

    def first_pass(
        self,
        bands: Sequence[Band],
        boxes: Sequence[Box],
        floors: Sequence[Floats],
        sweeps: Sequence[int],
        tops: Sequence[float],
    ) -> Struct:
        """Take up problems, relax and drain them, and return the ``Remainder`` of each.

        Args:
            bands: The fields.
            boxes: Their targets and bounds.
            floors: For each, by component, the violation that does not matter.
            sweeps: The number of Jacobi sweeps for each.
            tops: The room that is ample for each.
        """
        if self._graph.exchange.parallel or not self._independent:
            self._start(bands, boxes, floors)
            self.relax(sweeps)
            self.drain_bands(dict(zip(bands, tops, strict=True)))
            return self.measure(bands, [0.0] * len(bands))
        found, most = self._graph.scratch("Remainder", len(bands)), _LAYERS[self._graph.dimension]
        for k, band in enumerate(bands):
            band.take_up(boxes[k], floors[k])
            arguments = min(sweeps[k], most), tops[k], _DEPTH, _LAST_LEVEL, found + k
            self._lib.first_pass_alone(band.struct, *arguments)
        return found

    def _start(self, bands: Sequence[Band], boxes: Sequence[Box], floors: Sequence[Floats]) -> None:
        arrays = [a for those in map(Band.take_up, bands, boxes, floors) for a in those]
        if self._graph.exchange.parallel:
            self.overlap.refresh(arrays)
        self._busy, self._valid = list(bands), self._layers
        for band in bands:
            self._lib.open_band(band.struct)

    def refresh(self, needed: float) -> None:
        """Fetch the layers unless so many are still right."""
        if self._valid < min(needed, self._layers):
            self.overlap.refresh([array for band in self._busy for array in band.shared])
            for band in self._busy:
                self._lib.adopt_overlap(band.struct)
            self._valid = self._layers

    def _spend(self, wanted: int) -> int:
        """As many of the wanted moves as the layers allow."""
        if self._valid < 1:
            self.refresh(1)
        moves = int(min(wanted, self._valid, self._lib.LEVELS_AT_ONCE))
        self._valid -= moves
        return moves

    def relax(self, sweeps: Sequence[int]) -> None:
        """The first move: projected Jacobi sweeps for each field, no more than there are layers."""
        most = _LAYERS[self._graph.dimension]
        self._valid -= min(max(sweeps), most)
        for band, count in zip(self._busy, sweeps, strict=True):
            self._lib.relax_band(band.struct, min(count, most))
        self._apply_potentials()

    def _apply_potentials(self) -> None:
        for band in self._busy:
            self._lib.apply_potentials(band.struct)

    def measure(self, bands: Sequence[Band], stranded: Sequence[float]) -> Struct:
        """The ``Remainder`` of each field, with the largest of the ranks' ``stranded``."""
        found = ffi.new("Remainder[]", len(bands))
        for place, band in enumerate(bands):
            self._lib.measure_band(band.struct, found + place)
            found[place].stranded = stranded[place]
        return self._graph.exchange.combine(found, MPI.MAX)

    def drain_bands(self, tops: dict[Band, float]) -> None:
        """Pass the excess at both bounds through the band, to nodes with room on both sides."""
        self.refresh(self._layers / 2)
        for band, top in tops.items():
            self._lib.seed_band(band.struct, top, _DEPTH)
        level = 1
        while True:
            level = self._spread(tops, level, _LAST_LEVEL)
            found = self._graph.exchange.combine(self._survey(tops, 0, level), MPI.MAX)
            if level == _LAST_LEVEL or not any([own.stranded and own.can_go_on for own in found]):
                break
        self._pour(tops, 0, int(max([own.highest for own in found])))

    def drain_nearby(self, needs: dict[Band, float], side: int, reach: int) -> list[float]:
        """Pass the excess at one bound to the nearest nodes within reach that have the needed room.

        Returns this rank's largest excess of each field that found none.
        """
        self.refresh(reach)
        for band, need in needs.items():
            self._lib.seed_around_excess(band.struct, side, need, reach, reach > self._valid)
        level = 1
        while level <= reach:
            level = self._spread(needs, level, reach + 1)
        stranded = [own.stranded for own in self._survey(needs, side, level)]
        self._pour(needs, side, level)
        return stranded

    def _spread(self, bands: Collection[Band], level: int, farthest: int) -> int:
        """Find some more levels, and return the highest that is final."""
        reached = level + self._spend(farthest - level)
        for band in bands:
            self._lib.spread_levels(band.struct, level, reached)
        return reached

    def _survey(self, bands: Collection[Band], side: int, level: int) -> Struct:
        found = ffi.new("Survey[]", len(bands))
        for place, band in enumerate(bands):
            self._lib.survey_levels(band.struct, side, level, found + place)
        return found

    def _pour(self, bands: Collection[Band], side: int, level: int) -> None:
        """Pass the excess down from this level to the first, and end the drain."""
        while level:
            reached = level - self._spend(level)
            for band in bands:
                self._lib.pour(band.struct, side, reached, level, self._coupled)
            level = reached
        for band in bands:
            self._lib.clear_region(band.struct)
