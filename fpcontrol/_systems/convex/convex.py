"""A convex set that is known by its constraints alone.

A violation is mended in the first of these ways that serves:

1. Nodes exchange the fields that it involves, where that changes them in proportion to it.
2. The state is projected onto the set, and others pay for that, or the mass is forgiven.
3. Nodes exchange whole states at any cost, and the report says so.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Flags, Floats
from fpcontrol._correction.correction import Correction
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import Constraint
from fpcontrol._systems.convex.probed import ProbedConstraint
from fpcontrol._systems.convex.projection import lacks_room, project
from fpcontrol._systems.convex.users import UsersConstraint
from fpcontrol._systems.enforcement import make_admissible
from fpcontrol._systems.system import System, obeys
from fpcontrol.errors import raising_together

# The most attempts for each constraint. This decides the result.
_ATTEMPTS = 4


@dataclass
class Convex(System):
    """The states at which all constraints are at or above zero."""

    constraints: Sequence[ProbedConstraint]
    has_carrier = False

    def correct(self, call: SystemCall) -> None:
        constraints = list(self.constraints)
        if not call.is_violated(constraints):
            return
        has_conditions = any(fixed.conditions for fixed in call.fixed)
        is_simple = len(constraints) == 1 and not (has_conditions or call.graphs.nodes.any_massless)
        place, violation = self._first_violated(call, constraints)
        for attempt in range(_ATTEMPTS * len(constraints)):
            is_retry = attempt > 0 or not call.is_first_round
            if (
                place is None
                or constraints[place].is_forced
                or not lacks_room(call, constraints[place], violation, is_retry)
            ):
                call.is_complete = True
                make_admissible(call, self, constraints)
                if call.is_complete and is_simple:
                    return
                place, violation = self._first_violated(call, constraints)
            if place is not None:
                call.note_violation(constraints[place].number, violation)
                if not project(call, constraints[place]):
                    constraints[place] = constraints[place].forced()
                    self._note_disproportion(call)
                place, violation = self._first_violated(call, constraints)
            if place is None:
                break
        else:
            self._note_remaining(call, violation)
        call.is_complete = True

    def _first_violated(
        self, call: SystemCall, constraints: Sequence[ProbedConstraint]
    ) -> tuple[int | None, float]:
        """Return the first constraint that a state with a free field violates, and by how much."""
        states = call.states[:, ~call.prescribed().all(axis=0)]
        for place, constraint in enumerate(constraints):
            least = constraint.values(states).min(initial=0.0)
            if violation := call.graphs.nodes.exchange.global_max(-least)[0]:
                return place, violation
        return None, 0.0

    def _note_disproportion(self, call: SystemCall) -> None:
        for field in range(len(call.names)):
            call.add_work(field, Correction(disproportionate=True))

    def _note_remaining(self, call: SystemCall, violation: float) -> None:
        for field in range(len(call.names)):
            call.relax(field, "bounds", violation)

    def admits(self, states: Floats, round_offs: Floats | None = None) -> Flags:
        return obeys(self.constraints, states)

    def nearest(self, states: Floats, prescribed: Flags, references: Floats) -> Floats:
        """Move each state towards the reference, into which its held values are put."""
        states = states.copy()
        references = np.where(prescribed, states, references)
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
        self, call: SystemCall, constraint: Constraint, mean: Floats, mass: Floats, remark: str
    ) -> ValueError:
        """Blame the function instead, if it is lower at the mean than on average."""
        earlier = self.constraints[: constraint.number]
        if isinstance(constraint, UsersConstraint) and not call.is_violated(earlier):
            graphs = call.graphs
            integrals = call.integrals(call.transport_states(mass))
            has_volume = integrals.volumes > 0
            means = integrals.means()[:, has_volume]
            values = mass * constraint.values(call.states)
            sums = graphs.transport.components.sum(graphs.sum_over_cells(values))[has_volume]
            is_below = (constraint.values(means) < 0) & (sums > 0)
            with raising_together(graphs.nodes.comm):
                if is_below.any():
                    raise constraint.not_concave(means[:, np.argmax(is_below)])
        return super().refusal(call, constraint, mean, mass, remark)
