"""Enforces a system's constraints around its Dirichlet nodes.

A condition may hold only some fields of a node, as a slip wall does, and such a node cannot
exchange whole states. So the boundary's states are chosen first, and then stay as they are:

1. Those nodes mix like any others, and get their prescribed values back.
2. Their other fields change as little as makes them admissible.
3. If the rest of the mesh then has a mean that is not admissible, the boundary moves towards states
   that take up less. As a last resort it supplies what is missing.
4. What the boundary's nodes have gained, their neighbours lose. The rest of the mesh mixes again.
"""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, magnitude, ratio
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import Constraint
from fpcontrol._systems.states import Integrals
from fpcontrol._systems.system import System
from fpcontrol.errors import raise_together

# These numbers decide the result.

# The way that the boundary goes towards an alternative, over the least that it must. The rest of
# the mesh then has some choice left.
_MARGIN = 2.0
# The mass that the boundary supplies, over what is missing.
_MARGIN_OF_SUPPLY = 1.001
# The bisections that find the least way to round-off.
_BISECTIONS = 52
# The steps that a mass walks along the boundary in search of a neighbour that can take it.
_STEPS_ALONG_BOUNDARY = 4


class DirichletBoundary:
    """The nodes of a call at which some field has a condition. Every method is collective.

    Attributes:
        nodes: Those nodes.
        interior_mass: The masses of all other nodes, and zero at those.
    """

    def __init__(self, call: SystemCall, system: System) -> None:
        self._call = call
        self._system = system
        prescribed = call.prescribed()
        self.nodes = np.flatnonzero(prescribed.any(axis=0))
        self._prescribed = prescribed[:, self.nodes]
        self._given = call.states[:, self.nodes]
        graphs = call.graphs
        self._mass = graphs.nodes.mass[self.nodes]
        self._labels = graphs.at_nodes(np.arange(graphs.transport.components.count))[self.nodes]
        self.interior_mass = graphs.nodes.mass.copy()
        self.interior_mass[self.nodes] = 0.0

    def choose_states(self, constraints: Sequence[Constraint], whole: Integrals) -> None:
        """Take the steps above up to the last mixing. ``whole`` are the mesh's integrals."""
        call = self._call
        means = whole.means()[:, self._labels]
        tolerances = self._tolerances()
        self._refuse_conditions(tolerances)
        self._mix_all_that_can(constraints)

        mixed = call.states[:, self.nodes]
        states = self._admissible(np.where(self._prescribed, self._given, mixed), means, tolerances)
        states = self._system.affordable(call, self.nodes, mixed, states)
        interior = call.integrals(call.transport_states(self.interior_mass))
        states, supplied = self._make_interior_fit(interior, mixed, states, means, whole)
        call.states[:, self.nodes] = states
        self._hand_to_neighbours(self._mass * (mixed - states) + supplied, interior)

        graph = call.graphs.nodes
        masses = graph.exchange.global_sum(*supplied.sum(axis=1))
        for field, mass in enumerate(masses):
            if mass:
                call.add_work(field, Correction(boundary_mass=graph.unit * mass))

    def _tolerances(self) -> Floats:
        """Return how far a linear solver may have moved each field's prescribed values."""
        sizes = self._call.graphs.nodes.exchange.global_max(*map(magnitude, self._call.states))
        return SOLVER_ERROR * np.array(sizes)[:, None]

    def _completed(
        self, states: Floats, prescribed: Flags, references: Floats
    ) -> tuple[Floats, Flags]:
        """Return the nearest admissible states, and the nodes whose held values had to change."""
        system = self._system
        states = system.nearest(states, prescribed, references)
        is_conflict = ~system.admits(states)
        freed = system.nearest(states, prescribed & ~is_conflict, references)
        return np.where(is_conflict, freed, states), is_conflict

    def _refuse_conditions(self, tolerances: Floats) -> None:
        """Raise if no admissible state has the values that are prescribed at some point."""
        call = self._call
        prescribed = np.zeros((len(call.dofs), len(call.dofs[0])), bool)
        for row, fixed in zip(prescribed, call.fixed, strict=True):
            row[fixed.dofs] = True
        dofs = np.flatnonzero(prescribed.any(axis=0))
        given = np.array([values[dofs] for values in call.dofs])
        references = np.repeat(overall_mean(call)[:, None], len(dofs), axis=1)
        completed, _ = self._completed(given, prescribed[:, dofs], references)
        misses = np.abs(completed - given) * prescribed[:, dofs]
        error = None
        if (misses > tolerances).any():
            field, place = np.unravel_index(np.argmax(ratio(misses, tolerances)), misses.shape)
            listed = ", ".join(
                f"{call.names[other]} = {given[other, place]:.9g}"
                for other in np.flatnonzero(prescribed[:, dofs[place]]).tolist()
            )
            error = call.error(
                int(field),
                f"At one node, no admissible state has the Dirichlet values {listed}, and a "
                "step never changes those. Change the condition, or the limits.",
            )
        raise_together(call.graphs.nodes.comm, error)

    def _mix_all_that_can(self, constraints: Sequence[Constraint]) -> None:
        call = self._call
        can_mix = ~self._system.cannot_mix(self._prescribed)
        mass = self.interior_mass.copy()
        mass[self.nodes] = self._mass * can_mix
        transport = call.transport_states(mass)
        if call.violated_by_mean(constraints, call.integrals(transport)) is None:
            call.enforce(constraints, transport)

    def _admissible(self, states: Floats, references: Floats, tolerances: Floats) -> Floats:
        """Return the nearest admissible states. Held values change only by a solver's error.

        A Bernstein coefficient may lie outside though the values around it do not. It stays.
        """
        completed, _ = self._completed(states, self._prescribed, references)
        must_stay = (np.abs(completed - states) * self._prescribed > tolerances).any(axis=0)
        if self._call.round_offs is not None:
            must_stay = (self._prescribed & (completed != states)).any(axis=0)
        return np.where(
            must_stay, self._system.nearest(states, self._prescribed, references), completed
        )

    def _by_component(self, masses: Floats) -> Floats:
        """Sum rows of masses at the boundary's nodes over each connected component."""
        components = self._call.graphs.transport.components
        labels = self._labels.astype(np.int32)
        sums = [components.local_sum(np.ascontiguousarray(row), labels) for row in masses]
        return components.reduce(np.column_stack(sums)).T

    def _make_interior_fit(
        self, interior: Integrals, mixed: Floats, states: Floats, means: Floats, whole: Integrals
    ) -> tuple[Floats, Floats]:
        """Return states that leave the interior an admissible mean, and the masses supplied."""
        system = self._system
        exchange = self._call.graphs.nodes.exchange
        supplied = np.zeros(states.shape)
        round_offs = ROUND_OFF * ratio(whole.sizes, interior.volumes)

        def fits(masses: Floats) -> Flags:
            return system.admits(ratio(masses, interior.volumes), round_offs) | ~has_interior

        has_interior = interior.volumes > 0
        masses = interior.masses + self._by_component(self._mass * (mixed - states))
        if not exchange.on_any_rank(not fits(masses).all()):
            return states, supplied

        as_given = np.where(self._prescribed, states, mixed)
        choices = [
            (alternative.states, supplied, alternative.relaxes_limit)
            for alternative in system.alternatives(as_given, self._prescribed, means)
        ]
        # Last, the held values count as if they were the mean's, and the difference is supplied.
        of_mean = system.nearest(np.where(self._prescribed, states, means), self._prescribed, means)
        choices.append((of_mean, self._mass * self._prescribed * (states - means), False))
        for number, (other_states, other_supply, takes_all) in enumerate(choices, 1):
            gains = self._by_component(self._mass * (states - other_states) + other_supply)
            helps = ~fits(masses) & fits(masses + gains)
            if not exchange.on_any_rank(helps.any()):
                continue
            too_little = np.zeros(len(helps))
            enough = np.ones(len(helps))
            for _ in range(0 if takes_all else _BISECTIONS):
                middle = (too_little + enough) / 2
                is_enough = fits(masses + middle * gains)
                too_little = np.where(is_enough, too_little, middle)
                enough = np.where(is_enough, middle, enough)
            margin = _MARGIN_OF_SUPPLY if number == len(choices) else _MARGIN
            fractions = np.minimum(margin * enough, 1.0) * helps
            at_nodes = fractions[self._labels]
            masses = masses + fractions * gains
            states = states + at_nodes * (other_states - states)
            supplied = supplied + at_nodes * other_supply
        return states, supplied

    def _hand_to_neighbours(self, masses: Floats, interior: Integrals) -> None:
        """Add masses at the boundary's nodes to the nearest nodes of the interior."""
        call = self._call
        graphs = call.graphs
        graph = graphs.transport
        fields = np.flatnonzero(graph.exchange.global_max(*masses.any(axis=1))).tolist()
        if not fields:
            return
        volumes = graphs.sum_over_cells(self.interior_mass)
        is_interior = (volumes > 0).astype(float)
        # Off the interior, minus the Laplacian of its indicator is the weight of the edges into it.
        into_interior = -graph.apply_laplacian(is_interior) * (volumes == 0)
        for field in fields:
            at_nodes = np.zeros(graphs.nodes.size)
            at_nodes[self.nodes] = masses[field]
            pending = graphs.sum_over_cells(at_nodes)
            received = np.zeros(graph.size)
            for _ in range(_STEPS_ALONG_BOUNDARY):
                received += is_interior * pending
                received -= is_interior * graph.apply_laplacian(ratio(pending, into_interior))
                pending = pending * ((volumes == 0) & (into_interior <= 0))
                if not graph.exchange.on_any_rank(pending.any()):
                    break
                pending = pending - graph.apply_laplacian(ratio(pending, graph.degree))
            rest = graph.components.sum(pending)
            is_lost = (interior.volumes == 0) & (np.abs(rest) > ROUND_OFF * self._size(field))
            if graph.exchange.on_any_rank(is_lost.any()):
                raise call.error(
                    field, "Every node has a Dirichlet condition, so none can take its mass."
                )
            shifts = (
                ratio(received, volumes) + ratio(rest, interior.volumes)[graph.components.label]
            )
            call.states[field] += graphs.distribute(shifts) * (self.interior_mass > 0)

    def _size(self, field: int) -> float:
        graph = self._call.graphs.nodes
        return graph.exchange.global_dot(graph.mass, np.abs(self._call.states[field]))


def overall_mean(call: SystemCall) -> Floats:
    """Return the mean state of the whole mesh. Collective."""
    graph = call.graphs.nodes
    volume, *masses = graph.exchange.global_sum(
        graph.mass.sum(), *np.einsum("ij,j->i", call.states, graph.mass)
    )
    return np.array(masses) / (volume or 1.0)
