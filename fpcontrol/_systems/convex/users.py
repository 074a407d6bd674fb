"""A constraint that the user has written as a concave function."""

import copy
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats, ratio
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Kernels
from fpcontrol._systems.convex.probed import ProbedConstraint
from fpcontrol._systems.convex.sensitivity import Sensitivity, measure_sensitivity
from fpcontrol.errors import raising_together

#: Takes an array of shape (fields, points), and returns a value for each point.
UsersFunction = Callable[[Floats], Floats]

# These numbers decide the result.

# The width of the bracket at which the search for a fraction ends, relative to the fraction.
_BRACKET = 1e-9
# The relative width at which it ends on a flat function, where only bisection helps.
_FLAT_BRACKET = 0.03
# The most trials. Every third one bisects, so they suffice for all but a function that jumps.
_MOST_TRIALS = 150
# The relative change of each field that shows how its round-off changes the function.
_PROBE = 1e-9
# The depth below a chord at which a function is not concave, relative to its values.
_BELOW_CHORD = 1e-6
# The round-off of terms that cancel within a function, relative to the largest field.
_HIDDEN_ROUND_OFF = 1e-13


class UsersConstraint(ProbedConstraint):
    """A function that the user has written. Its methods are collective, since it may raise.

    It is called only at states that obey the ``earlier`` constraints. Anywhere else its value
    counts as zero, so such a node neither violates it nor gives.
    """

    def __init__(
        self,
        lib: Kernels,
        function: UsersFunction,
        earlier: Sequence["UsersConstraint"],
        comm: MPI.Comm,
    ) -> None:
        super().__init__(lib)
        self.number = len(earlier)
        self.name = f"constraint {self.number}"
        self.comm = comm
        self._function = function
        self._chain = [*earlier, self]
        self._mixes_all = True
        self._noise = 0.0
        self.cause = (
            f"Its mean violates {self.name}, so no admissible state has its integrals. Look for a "
            "sink or an unstable time step."
        )

    def sensitivity(self, graph: FluxGraph, states: Floats, mass: Floats) -> Sensitivity | None:
        return measure_sensitivity(graph, self._probe_chain, states, mass, self.values(states))

    def focused_on(self, graph: FluxGraph, states: Floats, mass: Floats) -> "UsersConstraint":
        """Mix only the fields that the violations involve, and refuse what changes them in vain."""
        found = self.sensitivity(graph, states, mass)
        if found is None:
            return self
        focused = copy.copy(self)
        is_mixed = (found.slopes > 0) | self.is_forced
        focused.order = np.argsort(~is_mixed, kind="stable")
        focused.mixed = slice(0, int(is_mixed.sum()))
        focused.slopes = None if self.is_forced else found.slopes[focused.order]
        focused._mixes_all = bool(is_mixed.all())
        # A false alarm about concavity would stop a good run, so this errs on the large side.
        largest = graph.exchange.max_norm(states)
        focused._noise = found.noise + _HIDDEN_ROUND_OFF * found.slopes.max() * largest
        return focused

    def _in_users_order(self, states: Floats) -> Floats:
        return states if self.order is None else states[np.argsort(self.order)]

    def _call_where_defined(self, states: Floats) -> tuple[Floats, Flags]:
        """Return the values of all constraints up to this one, and where this one was called.

        They are NaN where an earlier one fails.
        """
        states = self._in_users_order(states)
        values = np.full((len(self._chain), states.shape[1]), np.nan)
        is_defined = np.ones(states.shape[1], bool)
        for number, constraint in enumerate(self._chain):
            if number:
                is_defined = values[number - 1] >= 0
            if is_defined.all():
                values[number] = constraint._call(states.copy())
            else:
                values[number, is_defined] = constraint._call(states[:, is_defined])
        return values, is_defined

    def _probe_chain(self, states: Floats) -> Floats:
        values, _ = self._call_where_defined(states)
        return np.where(np.isfinite(values), values, np.nan)

    def probe(self, states: Floats) -> Floats:
        return self._probe_chain(states)[-1]

    def _call(self, states: Floats) -> Floats:
        """Call the function on states that it may change, and check the kind of its result."""
        points = states.shape[1]
        if not points:
            return np.empty(0)
        with np.errstate(all="ignore"):
            result = self._function(states)
        if np.shape(result) != (points,) or np.asarray(result).dtype.kind not in "fi":
            raise ValueError(
                f"For states of shape {states.shape}, {self.name} must return {points} real "
                f"numbers, one for each point. It returned the shape {np.shape(result)} and the "
                f"type {np.asarray(result).dtype}. No field has changed."
            )
        return np.asarray(result, float)

    def _evaluate(self, states: Floats) -> Floats:
        chain, is_defined = self._call_where_defined(states)
        values = np.where(is_defined, chain[-1], 0.0)
        if not np.isfinite(values).all():
            place = int(np.argmin(np.isfinite(values)))
            raise ValueError(
                f"The value of {self.name} is {values[place]} for the state "
                f"{_format(self._in_users_order(states)[:, place])}. It must be finite wherever "
                "the constraints before it hold, so put first those that keep it defined. No field "
                "has changed."
            )
        return values

    def values(self, states: Floats) -> Floats:
        with raising_together(self.comm):
            values = self._evaluate(states)
        return values

    def fractions(self, states: Floats, references: Floats, least: Floats) -> Floats:
        with raising_together(self.comm):
            fractions = self._search(states, references, least)
        return fractions

    def _round_off(self, states: Floats, values: Floats) -> Floats:
        """Estimate how much the round-off of the fields changes the function."""
        round_off = EPSILON * np.abs(values)
        for field in range(len(states))[self.mixed]:
            changed = states.copy()
            # Towards zero, since a fraction of one may lie on the boundary of an earlier set.
            changed[field] *= 1 - _PROBE
            round_off += EPSILON / _PROBE * np.nan_to_num(np.abs(self.probe(changed) - values))
        return round_off

    def _search(self, states: Floats, references: Floats, least: Floats) -> Floats:
        """Find each fraction by regula falsi, with bisection as a safeguard."""
        start = self._evaluate(states)
        end = self._evaluate(references)
        round_off = self._round_off(states, start)
        goals = self.goals(start, end, least, round_off)
        has_reference = (references != states).any(axis=0)
        # A reference is a mean of admissible states, which a concave function admits.
        both_round_offs = round_off + self._round_off(references, end) + self._noise
        tolerance = _BELOW_CHORD * np.abs(start) + 16 * both_round_offs
        if self._mixes_all:
            self._refuse_if_not_concave(has_reference & (end < -tolerance), references)
        # A reference on the boundary of the set can only bring the state onto that boundary.
        goals = np.minimum(goals, np.maximum(end - round_off, 0.0))

        fractions = (has_reference & (end > start)).astype(float)
        nodes = np.flatnonzero((end >= goals) & (start < goals))
        low = np.zeros(len(nodes))
        high = np.ones(len(nodes))
        below = (start - goals)[nodes]
        above = (end - goals)[nodes]
        for trial in range(_MOST_TRIALS):
            if not len(nodes):
                break
            # For a concave function the chord's root is admissible, and a little before it not.
            chord = low + (high - low) * ratio(-below, above - below)
            chord = np.where(chord < high, chord, (low + high) / 2)
            inner = (chord, low + (high - low) * (1 - 1 / 64), (low + high) / 2)[trial % 3]
            point = states[:, nodes] + inner * (references[:, nodes] - states[:, nodes])
            values = self.probe(point)
            on_chord = start[nodes] + inner * (end - start)[nodes]
            slack = tolerance[nodes] + _BELOW_CHORD * inner * np.abs(end[nodes])
            self._refuse_if_not_concave(values < on_chord - slack, point)

            # Round-off may take a point out of an earlier set, and it then counts as arrived.
            gaps = np.nan_to_num(values - goals[nodes])
            is_inside = gaps >= -round_off[nodes]
            low = np.where(is_inside, low, inner)
            below = np.where(is_inside, below, gaps)
            high = np.where(is_inside, inner, high)
            above = np.where(is_inside, gaps.clip(min=0.0), above)
            fractions[nodes] = high
            rise = (goals - start)[nodes]
            # Where the function is flat, a small gap does not show that the root is near.
            is_flat = (end - goals)[nodes] <= _BRACKET * rise + round_off[nodes]
            is_far = is_flat | (above > _BRACKET * rise + round_off[nodes])
            goes_on = is_far & (high - low > np.where(is_flat, _FLAT_BRACKET, _BRACKET) * high)
            nodes = nodes[goes_on]
            low, high = low[goes_on], high[goes_on]
            below, above = below[goes_on], above[goes_on]
        return fractions

    def _refuse_if_not_concave(self, is_below_chord: Flags, states: Floats) -> None:
        if is_below_chord.any():
            raise self.not_concave(self._in_users_order(states)[:, np.argmax(is_below_chord)])

    def not_concave(self, state: Floats) -> ValueError:
        """Return the error for a mean of states at which the function is below the mean value."""
        return ValueError(
            f"The function of {self.name} is not concave: at {_format(state)}, a mean of other "
            "states, it lies below the mean of its values there. Write the same set by a concave "
            "function, such as the least eigenvalue in place of a determinant. No "
            "field has changed."
        )


def _format(state: Floats) -> str:
    return f"({', '.join(f'{value:.6g}' for value in state)})"
