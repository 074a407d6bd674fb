"""Acceptance, damping and stopping for the rounds of the coupled solver. It sees only numbers.

A round never raises the dual energy, but for its own inexactness, so rounds alone converge. The
joint step between them only accelerates, and is kept only if the energy after the next round is
no higher. Any allowance beyond round-off would let two active sets follow each other for good.
"""

import math
from typing import NamedTuple

# These numbers decide only the speed, but for `_PATIENCE`.
# The accuracy of a field's solve, relative to the error of the last round.
_INNER_FRACTION = 0.01
#: The loosest relative accuracy of a field's solve.
LOOSEST = 0.02
# The tightest accuracy of a field's solve, relative to rtol.
_TIGHTEST = 0.05
# The damping of the joint step after it first did harm.
_FIRST_DAMPING = 1e-3
# The factor by which a harmful step raises the damping.
_MORE_DAMPING = 10.0
# The factor by which a useful step lowers the damping.
_LESS_DAMPING = 4.0
# The rounds that gain only round-off before the method counts as stalled.
_PATIENCE = 60


class Energy(NamedTuple):
    """The dual energy after a round, and its round-off."""

    value: float
    round_off: float


class RoundControl:
    """Judges each round by its energy.

    Attributes:
        error: The estimated distance to the optimum, relative to the correction.
        damping: The fraction of each field's own block that the next joint step adds, as in the
            method of Levenberg and Marquardt.
    """

    def __init__(self, rtol: float) -> None:
        self._rtol = rtol
        self.error = 1.0
        self.damping = 0.0
        self._accepted = Energy(math.inf, 0.0)
        self._follows_joint_step = False
        self._rounds_without_gain = 0

    def accuracy(self) -> float:
        """Return the relative accuracy for the solves of the next round."""
        return min(max(_INNER_FRACTION * self.error, _TIGHTEST * self._rtol), LOOSEST)

    def accepts(self, energy: Energy, error: float) -> bool:
        """Take note of a round. Return whether it stays, and a joint step is to follow.

        Otherwise the caller returns to the last accepted round, and takes a plain round from there.
        """
        best = self._accepted
        ceiling = best.value + 3 * best.round_off
        if self._follows_joint_step and energy.value + energy.round_off > ceiling:
            # Round-off can hide the change of such a round, so its own error counts for nothing.
            self.error = max(error, self.error)
            self._follows_joint_step = False
            self._damp(_MORE_DAMPING)
            return False
        has_gained = energy.value < best.value - energy.round_off
        self._rounds_without_gain = 0 if has_gained else self._rounds_without_gain + 1
        if self._follows_joint_step:
            self.damping /= _LESS_DAMPING
        self.error = error
        self._accepted = energy
        self._follows_joint_step = True
        return True

    def note_singular_step(self) -> None:
        """Damp more, since the active sets ask for more than the fields can do together."""
        self._damp(_MORE_DAMPING * _LESS_DAMPING)

    def has_stalled(self) -> bool:
        """Return whether further rounds will gain nothing."""
        return self._rounds_without_gain >= _PATIENCE

    def _damp(self, factor: float) -> None:
        self.damping = min(max(factor * self.damping, _FIRST_DAMPING), 1.0)
