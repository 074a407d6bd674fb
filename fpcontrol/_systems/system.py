"""The description of a system, and the order in which its constraints are enforced."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Flags, Floats
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import Constraint
from fpcontrol.errors import first_of_ranks


class Alternative(NamedTuple):
    """Other states for the Dirichlet nodes, which leave the rest of the mesh another mean.

    Attributes:
        states: Those states, with the values that the conditions hold.
        relaxes_limit: Whether they are beyond the limit of speed. They are then taken as they are,
            where other alternatives are taken only as far as needed.
    """

    states: Floats
    relaxes_limit: bool = False


class System(ABC):
    """A convex set of states. One is made for each call, with the limits as they are then."""

    #: Whether one field bounds the others, so that a dof's values must all be rounded alike.
    has_carrier = True

    @abstractmethod
    def correct(self, call: SystemCall) -> None:
        """Make the call's states admissible. Collective."""

    @abstractmethod
    def admits(self, states: Floats, round_offs: Floats | None = None) -> Flags:
        """Return whether each state is admissible, within the round-off if the set is closed."""

    @abstractmethod
    def nearest(self, states: Floats, prescribed: Flags, references: Floats) -> Floats:
        """Return admissible states near these, in which only fields that are not held differ.

        This serves the few nodes that cannot mix: those of a Dirichlet boundary, and those without
        mass. ``references`` are typical states. Where no admissible state has the held values, the
        result is not admissible either.
        """

    def alternatives(
        self, states: Floats, prescribed: Flags, means: Floats
    ) -> Iterator[Alternative]:
        """Yield states for Dirichlet nodes that take up less of what a component has."""
        yield Alternative(self.nearest(np.where(prescribed, states, means), prescribed, means))

    def affordable(
        self, call: SystemCall, nodes: np.ndarray, before: Floats, wanted: Floats
    ) -> Floats:
        """Return the wanted states of Dirichlet nodes, or others if only far nodes could pay.

        Collective.
        """
        return wanted

    def cannot_mix(self, prescribed: Flags) -> Flags:
        """Return the nodes whose conditions keep them out of the mixing altogether."""
        return prescribed.all(axis=0)

    def refusal(
        self, call: SystemCall, constraint: Constraint, mean: Floats, mass: Floats, remark: str
    ) -> ValueError:
        """Return the error for a mean state that violates a constraint, under these masses.

        Collective.
        """
        known = None if np.isnan(mean).all() else mean
        mean = np.asarray(first_of_ranks(call.graphs.nodes.comm, known))
        values = ", ".join(f"{value:.9g}" for value in mean)
        piece = " of one connected piece" if call.graphs.transport.components.several else ""
        integrals = call.integrals(call.transport_states(mass))
        is_piece = (integrals.means() == mean[:, None]).all(axis=0)
        place = call.pipeline.discretization.describe_piece(call.graphs, is_piece.astype(float))
        cause = f"{constraint.cause} The mean state{piece} is ({values}).{place}{remark}"
        return call.error(self.field_at_fault(constraint, mean), cause)

    def field_at_fault(self, constraint: Constraint, state: Floats) -> int | None:
        """Return the field that an error names if a state violates a constraint."""
        return constraint.field


def obeys(
    constraints: Sequence[Constraint], states: Floats, round_offs: Floats | None = None
) -> Flags:
    """Return whether each state obeys all constraints. Each is asked only where earlier ones hold.

    The round-off counts in favour of a state, and never against it.
    """
    is_admissible = np.ones(states.shape[1], bool)
    for constraint in constraints:
        remaining = states[:, is_admissible]
        least = constraint.least_values(remaining, None)
        if round_offs is not None:
            lenient = constraint.least_values(remaining, round_offs[:, is_admissible])
            least = np.minimum(least, lenient)
        is_admissible[is_admissible] = constraint.values(remaining) >= least
    return is_admissible
