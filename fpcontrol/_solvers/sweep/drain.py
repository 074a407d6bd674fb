"""Decides where the excess of each field should go in the next pass."""

from collections.abc import Sequence

from fpcontrol._solvers.sweep.band import Band
from fpcontrol._solvers.sweep.moves import Moves

# The factors here are not round, so that no tidy data put a node on a threshold, where round-off
# and thus the ranks would decide.

# Room above this share of the first violation is ample: the sweeps leave a few percent of it.
_AMPLE = 0.1387
# Less room attracts from one edge less far for each quarter, so many times, and then not at all.
_DEPTH = 8
# The first pass looks no farther, which bounds its exchanges.
_FARTHEST = 48
# Later passes look for room of this many times the largest excess, since several may meet there.
_MARGIN = 7.31
# If none is that large, they settle for this share of the largest room, but not for crumbs.
_SHARE_OF_LARGEST, _LEAST_SHARE = 0.371, 0.0113
# They look so far, and this many times farther while the largest excesses find nothing.
_FIRST_REACH, _GROWTH, _LAST_REACH = 3, 3, 243


class Drain:
    """The passes of one call. Each field goes its own way, whatever the others need."""

    def __init__(self, moves: Moves, bands: Sequence[Band]) -> None:
        self._moves, self._bands = moves, bands
        self._found: list[list[float]] = []
        self._rooms: list[list[float]] = []
        self._stranded = [0.0] * len(bands)
        self._reach = [_FIRST_REACH] * len(bands)

    def through_bands(self, violations: Sequence[float]) -> None:
        """The first pass, which nearly always leaves nothing. Collective."""
        ample = {band: _AMPLE * size for band, size in zip(self._bands, violations, strict=True)}
        self._moves.drain_bands(ample, _DEPTH, _FARTHEST)

    def measure(self) -> list[float]:
        """The largest violation that each field has left. Collective."""
        self._found = self._moves.measure(self._bands, self._stranded)
        # Later the band depends on the ranks.
        self._rooms = self._rooms or [row[2:4] for row in self._found]
        return [row[4] for row in self._found]

    def nearby(self) -> None:
        """A later pass, which starts from each excess and may leave the band. Collective."""
        for field, (under, over, *_, stranded) in enumerate(self._found):
            if stranded > _SHARE_OF_LARGEST * max(under, over):
                self._reach[field] = min(_GROWTH * self._reach[field], _LAST_REACH)
            self._stranded[field] = 0.0
        for side, sign in enumerate((-1, 1)):
            busy = [field for field, row in enumerate(self._found) if row[side]]
            for reach in sorted({self._reach[field] for field in busy}):
                fields = [field for field in busy if self._reach[field] == reach]
                needs = {self._bands[field]: self._need(field, side) for field in fields}
                left = self._moves.drain_nearby(needs, sign, reach)
                for field, stranded in zip(fields, left, strict=True):
                    self._stranded[field] = max(self._stranded[field], stranded)

    def _need(self, field: int, side: int) -> float:
        excess, room = self._found[field][side], self._rooms[field][side]
        return min(_MARGIN * excess, max(_SHARE_OF_LARGEST * room, _LEAST_SHARE * excess))
