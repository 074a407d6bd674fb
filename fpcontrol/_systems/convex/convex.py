"""A convex set that the user describes by concave functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats, ratio
from fpcontrol._kernels.loader import Kernels
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import Constraint
from fpcontrol._systems.enforcement import make_admissible
from fpcontrol._systems.system import System, obeys
from fpcontrol.errors import raising_together

#: Takes an array of shape (fields, points), and returns a value for each point.
UsersFunction = Callable[[Floats], Floats]

# The search for a fraction ends once its bracket is this narrow, relative to the fraction.
_BRACKET = 1e-9
# Every third trial bisects, so these suffice for all but a function that jumps.
_MOST_TRIALS = 150
# Each field is changed by this fraction, to see how its round-off changes the function.
_PROBE = 1e-9
# A function is not concave if it lies below a chord by this fraction of its values.
_BELOW_CHORD = 1e-6


class UsersConstraint(Constraint):
    """A function that the user has written. Its methods are collective, since it may raise."""

    def __init__(self, lib: Kernels, number: int, function: UsersFunction, comm: MPI.Comm) -> None:
        super().__init__(lib)
        self._name = f"constraint {number}"
        self._function = function
        self._comm = comm
        self.cause = (
            f"Its mean violates {self._name}, so no admissible state has its integrals. Look for a "
            "sink or an unstable time step."
        )

    def _evaluate(self, states: Floats) -> Floats:
        """Call the function on a copy, which it may change, and check what it returns."""
        points = states.shape[1]
        if not points:
            return np.empty(0)
        with np.errstate(all="ignore"):
            result = self._function(states.copy())
        if np.shape(result) != (points,) or np.asarray(result).dtype.kind not in "fi":
            raise ValueError(
                f"For states of shape {states.shape}, {self._name} must return {points} real "
                f"numbers, one for each point. It returned the shape {np.shape(result)} and the "
                f"type {np.asarray(result).dtype}. No field has changed."
            )
        values = np.array(result, float)
        if not np.isfinite(values).all():
            place = int(np.argmin(np.isfinite(values)))
            raise ValueError(
                f"The value of {self._name} is {values[place]} for the state "
                f"{_format(states[:, place])}. It must be finite wherever the constraints before "
                "it hold, so put first those that keep it defined. No field has changed."
            )
        return values

    def values(self, states: Floats) -> Floats:
        with raising_together(self._comm):
            values = self._evaluate(states)
        return values

    def fractions(self, states: Floats, references: Floats, least: Floats) -> Floats:
        with raising_together(self._comm):
            fractions = self._search(states, references, least)
        return fractions

    def _round_off(self, states: Floats, values: Floats) -> Floats:
        """Estimate how much the round-off of the fields changes the function."""
        round_off = EPSILON * np.abs(values)
        for field in range(len(states)):
            changed = states.copy()
            changed[field] *= 1 + _PROBE
            # The probe may leave the set of an earlier constraint, where anything may come back.
            with np.errstate(all="ignore"):
                change = np.abs(self._function(changed) - values) if len(values) else values
            round_off += EPSILON / _PROBE * np.where(np.isfinite(change), change, 0.0)
        return round_off

    def _search(self, states: Floats, references: Floats, least: Floats) -> Floats:
        """Find each fraction by regula falsi, with bisection as a safeguard."""
        start = self._evaluate(states)
        end = self._evaluate(references)
        round_off = self._round_off(states, start)
        goals = self.goals(start, end, least, round_off)
        has_reference = (references != states).any(axis=0)
        # A reference is a mean of admissible states, which a concave function admits.
        tolerance = _BELOW_CHORD * np.abs(start) + 16 * (
            round_off + self._round_off(references, end)
        )
        self._refuse_if_not_concave(has_reference & (end < -tolerance), references)

        fractions = has_reference.astype(float)
        nodes = np.flatnonzero(end > goals)
        low = np.zeros(len(nodes))
        high = np.ones(len(nodes))
        below = (start - goals)[nodes]
        above = (end - goals)[nodes]
        for trial in range(_MOST_TRIALS):
            if not len(nodes):
                break
            # For a concave function the chord's root is admissible, and a little before it not.
            chord = low + (high - low) * ratio(-below, above - below)
            inner = (chord, low + (high - low) * (1 - 1 / 64), (low + high) / 2)[trial % 3]
            point = states[:, nodes] + inner * (references[:, nodes] - states[:, nodes])
            values = self._evaluate(point)
            on_chord = start[nodes] + inner * (end - start)[nodes]
            slack = tolerance[nodes] + _BELOW_CHORD * inner * np.abs(end[nodes])
            self._refuse_if_not_concave(values < on_chord - slack, point)

            gaps = values - goals[nodes]
            is_inside = gaps >= -round_off[nodes]
            low = np.where(is_inside, low, inner)
            below = np.where(is_inside, below, gaps)
            high = np.where(is_inside, inner, high)
            above = np.where(is_inside, gaps.clip(min=0.0), above)
            fractions[nodes] = high
            rise = (goals - start)[nodes]
            goes_on = (high - low > _BRACKET * high) & (above > _BRACKET * rise + round_off[nodes])
            nodes = nodes[goes_on]
            low, high = low[goes_on], high[goes_on]
            below, above = below[goes_on], above[goes_on]
        return fractions

    def _refuse_if_not_concave(self, is_below_chord: Flags, states: Floats) -> None:
        if is_below_chord.any():
            raise self.not_concave(states[:, np.argmax(is_below_chord)])

    def not_concave(self, state: Floats) -> ValueError:
        """Return the error for a mean of states at which the function is below the mean value."""
        return ValueError(
            f"The function of {self._name} is not concave: at {_format(state)}, a mean of other "
            "states, it lies below the mean of its values there. Write the same set by a concave "
            "function, such as the least eigenvalue in place of a determinant. No "
            "field has changed."
        )


def _format(state: Floats) -> str:
    return f"({', '.join(f'{value:.6g}' for value in state)})"


@dataclass
class Convex(System):
    """The states at which all of the user's functions are at or above zero."""

    constraints: Sequence[UsersConstraint]

    def correct(self, call: SystemCall) -> None:
        if call.is_violated(self.constraints):
            make_admissible(call, self, self.constraints)
            # Round-off in a later constraint's exchange may have undone an earlier one.
            call.is_complete &= len(self.constraints) == 1

    def admits(self, states: Floats, round_offs: Floats | None = None) -> Flags:
        return obeys(self.constraints, states)

    def nearest(self, states: Floats, held: Flags, references: Floats) -> Floats:
        """Move each state towards the reference, into which its held values are put."""
        states = states.copy()
        references = np.where(held, states, references)
        can_help = self.admits(references)
        for constraint in self.constraints:
            nodes = np.flatnonzero(can_help)
            nodes = nodes[constraint.values(states[:, nodes]) < 0]
            ways = references[:, nodes] - states[:, nodes]
            fractions = constraint.fractions(
                states[:, nodes], references[:, nodes], np.zeros(len(nodes))
            )
            states[:, nodes] += fractions * ways
        return states

    def field_at_fault(self, constraint: Constraint, state: Floats) -> int | None:
        return None

    def refusal(
        self, call: SystemCall, constraint: Constraint, mean: Floats, remark: str = ""
    ) -> ValueError:
        """Blame the function instead, if it is lower at the mean than on average."""
        assert isinstance(constraint, UsersConstraint)
        earlier = self.constraints[: self.constraints.index(constraint)]
        if not call.is_violated(earlier):
            graphs = call.graphs
            integrals = call.integrals()
            has_volume = integrals.volumes > 0
            means = integrals.means()[:, has_volume]
            values = call.mass * constraint.values(call.states)
            sums = graphs.transport.components.sum(graphs.sum_over_cells(values))[has_volume]
            is_below = (constraint.values(means) < 0) & (sums > 0)
            with raising_together(graphs.nodes.comm):
                if is_below.any():
                    raise constraint.not_concave(means[:, np.argmax(is_below)])
        return super().refusal(call, constraint, mean, remark)
