"""The moves of the sweep for several fields at once, with the exchanges that they need."""

import math
from collections.abc import Sequence
from typing import Any

from fpcontrol._arrays import Floats
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.overlap import Overlap
from fpcontrol._kernels.loader import ffi
from fpcontrol._solvers.sweep.band import Band

# The layers of overlap, by dimension. More save exchanges and repeat more work.
_LAYERS = {1: 8, 2: 8, 3: 5}
# The levels that one call of a kernel covers at most.
_BLOCK = 64


class Moves:
    """Moves mass one edge at a time, so that each move spoils one more layer of the overlap.

    The layers are fetched again when none is left. The number of exchanges thus depends on how far
    mass travels, and not on the ranks. Every method is collective.
    """

    def __init__(self, graph: FluxGraph, fields: int) -> None:
        self._graph, self._lib = graph, graph.lib
        self._layers = _LAYERS[graph.dimension] if graph.exchange.parallel else math.inf
        self.overlap = Overlap(graph, _LAYERS[graph.dimension])
        self.bands = [Band(graph, self.overlap) for _ in range(fields)]
        self._busy: list[Band] = []
        self._team = ffi.NULL
        self._valid: float = self._layers

    def start(self, bands: Sequence[Band], boxes: Sequence[Box], floors: Sequence[Floats]) -> None:
        """Take up problems, in which violations up to each component's floor do not matter."""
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
        self.refresh(1)
        moves = int(min(wanted, self._valid, _BLOCK))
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

    def measure(self, bands: Sequence[Band], stranded: Sequence[float]) -> list[list[float]]:
        """For each field what `measure_band` finds, and the largest of the ranks' ``stranded``."""
        found = ffi.new("double[]", 6 * len(bands))
        for place, band in enumerate(bands):
            self._lib.measure_band(band.struct, found + 6 * place)
            found[6 * place + 5] = stranded[place]
        return self._largest_rows(list(found), 6)

    def _largest_rows(self, found: list[float], width: int) -> list[list[float]]:
        found = self._graph.exchange.max(*found)
        return [found[start : start + width] for start in range(0, len(found), width)]

    def drain_bands(self, tops: dict[Band, float], depth: int, farthest: int) -> None:
        """Pass excess of both signs through the band, to nodes with room on both sides."""
        self.refresh(self._layers / 2)
        for band, top in tops.items():
            self._lib.seed_band(band.struct, top, depth)
        level, signs = 1, dict.fromkeys(tops, 0)
        while True:
            level = self._spread(tops, level, farthest)
            found = self._largest_rows(self._survey(signs, level), 3)
            if level == farthest or not any(stranded and alive for stranded, _, alive in found):
                break
        self._pour(signs, int(max(highest for _, highest, _ in found)))

    def drain_nearby(self, needs: dict[Band, float], sign: int, reach: int) -> list[float]:
        """Pass excess of one sign to the nearest nodes within reach that have the needed room.

        Returns this rank's largest excess of each field that found none.
        """
        self.refresh(reach)
        for band, need in needs.items():
            self._lib.seed_around_excess(band.struct, sign, need, reach, reach > self._valid)
        level, signs = 1, dict.fromkeys(needs, sign)
        while level <= reach:
            level = self._spread(needs, level, reach + 1)
        stranded = self._survey(signs, level)[::3]
        self._pour(signs, level)
        return stranded

    def _spread(self, bands: dict[Band, Any], level: int, farthest: int) -> int:
        """Find some more levels, and return the highest that is final."""
        reached = level + self._spend(farthest - level)
        for band in bands:
            self._lib.spread_levels(band.struct, level, reached)
        return reached

    def _survey(self, signs: dict[Band, int], level: int) -> list[float]:
        found = ffi.new("double[]", 3 * len(signs))
        for place, (band, sign) in enumerate(signs.items()):
            self._lib.survey_levels(band.struct, sign, level, found + 3 * place)
        return list(found)

    def _pour(self, signs: dict[Band, int], level: int) -> None:
        while level:
            reached = level - self._spend(level)
            for band, sign in signs.items():
                self._lib.pour(band.struct, sign, reached, level, self._team)
            level = reached
        for band in signs:
            self._lib.clear_region(band.struct)
