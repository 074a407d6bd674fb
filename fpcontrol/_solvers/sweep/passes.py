"""Decides where the excess of each field should go in the next pass."""

from collections.abc import Callable, Sequence

from fpcontrol._arrays import LOWER, UPPER
from fpcontrol._kernels.loader import Struct
from fpcontrol._solvers.sweep.band import Band
from fpcontrol._solvers.sweep.moves import LEAST_SENT, Moves

# All of these decide the result. The factors are not round, so that no tidy data put a node on a
# threshold, where round-off and thus the ranks would decide. `benchmarks/transport.py` shows what a
# change does to the passes, the cost and the far field.

#: Ample capacity, relative to the first violation. The Jacobi sweeps leave a few percent of that.
CAPACITY_THRESHOLD = 0.1387
# The capacity that a later pass looks for is
# min(_MARGIN · excess, max(_FRACTION_OF_LARGEST · largest capacity, _LEAST_FRACTION · excess)),
# for the largest excess. The margin allows for several excesses that meet at one node.
_MARGIN = 7.31
_FRACTION_OF_LARGEST = 0.371
_LEAST_FRACTION = 0.0113
# The capacity that the first far search looks for, relative to the largest excess.
_FIRST_FAR_NEED = LEAST_SENT / 4
# The factor by which that need grows after a far search that has gained little. Small capacities
# lie scattered in a tail of ripples, and an excess would only wander between them.
_NEED_GROWTH = 53.0
# The later passes before which that need stays, so that a weak plume can pay layer by layer.
_PASSES_UNTIL_WANDERING = 7
# The share of the largest excess that a far search leaves, above which it has gained little.
_LITTLE_GAIN = 0.51
# The edges across which the second pass looks.
_FIRST_REACH = 3
# The factor by which the reach grows while the largest excess finds nothing.
_GROWTH = 3
# The longest reach at which the largest excess and capacity of the mesh set the need of all nodes.
# Mass that goes farther takes the nearest capacity instead. This decides the result.
_NEAR_REACH = 9
# The longest reach of all.
_LAST_REACH = 243
# The later passes after which capacity counts as scarce, so that several layers of it must pay.
_PASSES_UNTIL_SCARCE = 4
# The excesses at the two bounds are tied if they differ by less than this fraction.
_TIE = 1.3e-3

#: Takes some fields, a side and a reach, and returns the largest excess that each could not place.
_Redistribution = Callable[[Sequence[int], int, int], list[float]]


class LaterPasses:
    """The passes of one call after the first. Each field goes its own way.

    Args:
        moves: The moves.
        bands: The fields.
        first: What the first pass left of each. Its capacities serve in all passes, since later the
            band depends on the ranks.
    """

    def __init__(self, moves: Moves, bands: Sequence[Band], first: Struct) -> None:
        self._moves = moves
        self._bands = bands
        self._first = first
        self._found = first
        self._unplaced = [0.0] * len(bands)
        self._reach = [_FIRST_REACH] * len(bands)
        self._far_needs = [_FIRST_FAR_NEED] * len(bands)
        self._passes = 0

    def violations(self) -> list[float]:
        """Return the largest violation that each field has left."""
        return [remainder.violation for remainder in self._found]

    def must_look_far(self, field: int) -> bool:
        """Return whether a field's largest excess has found no capacity in two reaches."""
        return self._reach[field] > _FIRST_REACH and self._found_nothing(field)

    def _found_nothing(self, field: int) -> bool:
        unplaced = self._found[field].unplaced
        return bool(unplaced > _FRACTION_OF_LARGEST * self._largest_excess(field))

    def _largest_excess(self, field: int) -> float:
        remainder = self._found[field]
        return max(remainder.lower.excess, remainder.upper.excess)

    def measure(self) -> None:
        """Find what is left, after moves. Collective."""
        self._found = self._moves.measure(self._bands, self._unplaced)

    def nearby(self) -> None:
        """Take a later pass, which starts from each excess and may leave the band. Collective."""
        fields = range(len(self._bands))
        for field in fields:
            if self._found_nothing(field):
                self._reach[field] = min(_GROWTH * self._reach[field], _LAST_REACH)
        self._passes += 1
        self._at_both_bounds(fields, self._redistribute_near)
        is_scarce = self._passes > _PASSES_UNTIL_SCARCE
        if far := [field for field in fields if is_scarce or self._reach[field] > _NEAR_REACH]:
            before = [self._largest_excess(field) for field in far]
            self._at_both_bounds(far, self._redistribute_far)
            for field, excess in zip(far, before, strict=True):
                has_gained = self._largest_excess(field) <= _LITTLE_GAIN * excess
                if self._passes >= _PASSES_UNTIL_WANDERING and not has_gained:
                    self._far_needs[field] *= _NEED_GROWTH

    def _at_both_bounds(self, fields: Sequence[int], redistribute: _Redistribution) -> None:
        """Pass on these fields' excess at one bound after the other, and measure what is left."""

        def in_order(chosen: Sequence[int], sides: Sequence[int]) -> None:
            for side in sides:
                busy = [field for field in chosen if _at(self._found[field], side).excess]
                for reach in sorted({self._reach[field] for field in busy}):
                    alike = [field for field in busy if self._reach[field] == reach]
                    for field, left in zip(alike, redistribute(alike, side, reach), strict=True):
                        self._unplaced[field] = max(self._unplaced[field], left)

        # The bound that goes first gets the nearest capacity. So that a field is treated like its
        # negative, the larger excess goes first, and in a tie the mean of both orders counts.
        lower_first = []
        upper_first = []
        tied = []
        for field in fields:
            self._unplaced[field] = 0.0
            lower = self._found[field].lower.excess
            upper = self._found[field].upper.excess
            if not self._moves.are_independent or upper <= (1 - _TIE) * lower:
                lower_first.append(field)
            elif lower <= (1 - _TIE) * upper:
                upper_first.append(field)
            else:
                tied.append(field)
        in_order(lower_first, sides=(LOWER, UPPER))
        in_order(upper_first, sides=(UPPER, LOWER))
        if tied:
            bands = [self._bands[field] for field in tied]
            start = [band.save() for band in bands]
            in_order(tied, sides=(LOWER, UPPER))
            of_first_order = [band.save() for band in bands]
            self._moves.go_towards(bands, start, fraction=1.0)
            in_order(tied, sides=(UPPER, LOWER))
            self._moves.go_towards(bands, of_first_order, fraction=0.5)
        self.measure()

    def _redistribute_near(self, fields: Sequence[int], side: int, reach: int) -> list[float]:
        needs = {self._bands[field]: self._need(field, side) for field in fields}
        return self._moves.redistribute_nearby(needs, side, min(reach, _NEAR_REACH))

    def _redistribute_far(self, fields: Sequence[int], side: int, reach: int) -> list[float]:
        excesses = {self._bands[field]: _at(self._found[field], side).excess for field in fields}
        needs = {
            band: min(self._far_needs[field] * excess, self._need(field, side))
            for field, (band, excess) in zip(fields, excesses.items(), strict=True)
        }
        return self._moves.redistribute_far(excesses, needs, side, max(reach, _NEAR_REACH))

    def _need(self, field: int, side: int) -> float:
        """Return the capacity that makes a node worth a path."""
        excess = _at(self._found[field], side).excess
        capacity = _at(self._first[field], side).capacity
        return min(_MARGIN * excess, max(_FRACTION_OF_LARGEST * capacity, _LEAST_FRACTION * excess))


def _at(remainder: Struct, side: int) -> Struct:
    return remainder.lower if side == LOWER else remainder.upper
