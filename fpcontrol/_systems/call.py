"""The states of a system during one call, and the enforcement of constraints on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Flags, Floats
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.base import ROUND_OFF
from fpcontrol._correction.correction import Relaxed
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import pointers
from fpcontrol._solvers.base import Progress
from fpcontrol._systems.constraints import Constraint
from fpcontrol._systems.mixing.base import Mixer
from fpcontrol._systems.mixing.cells import CellMixer
from fpcontrol._systems.mixing.graph import GraphMixer
from fpcontrol._systems.states import Integrals, integrate_states
from fpcontrol.errors import InfeasibleBoundsError


@dataclass
class FieldAccount:
    """What the report says about one field, beside its change. Masses are in the user's units.

    Attributes:
        violation: The largest violation that was found.
        progress: The passes of the mixer and of the sweep.
        flux: The sweep's ``Σ |flux|``.
        boundary_mass: The mass that Dirichlet nodes have supplied.
        relaxed: The guarantee that was given up on purpose.
        remaining_violation: How far the result lies outside its bounds then.
    """

    violation: float = 0.0
    progress: Progress = field(default_factory=lambda: Progress(criticality=0.0))
    flux: float = 0.0
    boundary_mass: float = 0.0
    relaxed: Relaxed = None
    remaining_violation: float = 0.0


class TransportStates(NamedTuple):
    """The states at the nodes of the graph on which mass travels, and the masses of those nodes."""

    states: Floats
    mass: Floats


class Mixers:
    """The mixer on the transport graph and, from DG degree 1 on, that within the cells."""

    def __init__(self, graphs: Graphs, fields: int) -> None:
        self.between = GraphMixer(graphs.transport, fields)
        self.within = None
        if graphs.cell_nodes is not None:
            self.within = CellMixer(graphs.nodes, fields, graphs.cell_nodes)


class SystemCall:
    """One call of a system. It changes no function. Every method is collective.

    Attributes:
        pipeline: The fields and their graphs.
        graphs: Those graphs.
        names: The name of each field.
        fixed: Each field's Dirichlet nodes.
        accounts: What has been done to each field.
        dofs: The fields' owned dofs, as `take_up` got them.
        states: A row for each field, with its values at the nodes so far.
        round_offs: From degree 2 on, the round-off of those coefficients.
        mass: The nodes' masses, and zero at those that are to stay as they are.
        is_first_round: Whether the states are those that the user passed in.
        is_complete: False if round-off may have left a violation.
    """

    def __init__(
        self, pipeline: Pipeline, mixers: Mixers, names: Sequence[str], fixed: Sequence[FixedNodes]
    ) -> None:
        self.pipeline = pipeline
        self.graphs = pipeline.discretization.graphs
        self.names = names
        self.fixed = fixed
        self.accounts = [FieldAccount() for _ in names]
        self.is_first_round = True
        self._mixers = mixers

    def take_up(self, dofs: Sequence[Floats]) -> None:
        """Start from these dofs."""
        basis = self.pipeline.discretization.basis
        nodes, round_offs = zip(*map(basis.to_nodes_with_round_off, dofs), strict=True)
        self.dofs = dofs
        self.states: Floats = np.array(nodes)
        self.round_offs: Floats | None = np.array(round_offs) if basis.bernstein else None
        self.mass = self.graphs.nodes.mass
        self.is_complete = True

    def held(self) -> Flags:
        """Return by field and node whether a Dirichlet condition holds the value."""
        held = np.zeros(self.states.shape, bool)
        for row, fixed in zip(held, self.fixed, strict=True):
            row[fixed.nodes] = True
        return held

    def transport_states(self) -> TransportStates:
        """Return the states and the masses on the transport graph: for DG, those of the cells."""
        cell_nodes = self.graphs.cell_nodes
        if cell_nodes is None:
            return TransportStates(states=self.states, mass=self.mass)
        mass = np.empty(len(cell_nodes))
        self.graphs.nodes.lib.sum_cells(*cell_nodes.shape, *pointers(cell_nodes, self.mass, mass))
        return TransportStates(states=self.graphs.cell_means(self.states, self.mass), mass=mass)

    def integrals(self, transport: TransportStates | None = None) -> Integrals:
        """Return the integrals over each connected component. Pass the states if they are known."""
        states, mass = transport or self.transport_states()
        return integrate_states(self.graphs.transport, mass, states)

    def is_violated(self, constraints: Sequence[Constraint]) -> bool:
        """Return whether some node violates a constraint. Later ones may be undefined there."""
        exchange = self.graphs.nodes.exchange
        for constraint in constraints:
            if exchange.on_any_rank(constraint.is_violated_by(self.states, self.round_offs)):
                return True
        return False

    def violated_by_mean(
        self, constraints: Sequence[Constraint], integrals: Integrals
    ) -> tuple[Constraint, Floats] | None:
        """Return the first constraint that some component's mean violates, and such a mean.

        A mean that lies on the boundary of the set may miss it by the round-off of its sums. The
        mean is NaN on the ranks that have no such component.
        """
        exchange = self.graphs.nodes.exchange
        has_volume = integrals.volumes > 0
        means = integrals.means()[:, has_volume]
        for constraint in constraints:
            if constraint.is_soft or not exchange.on_any_rank(constraint.is_violated_by(means)):
                continue
            round_offs = ROUND_OFF * integrals.sizes[:, has_volume] / integrals.volumes[has_volume]
            least = np.minimum(
                constraint.least_values(means, None), constraint.least_values(means, round_offs)
            )
            violates = constraint.values(means) < least
            if exchange.on_any_rank(violates.any()):
                unknown = np.full(len(means), np.nan)
                return constraint, means[:, np.argmax(violates)] if violates.any() else unknown
        return None

    def cells_suffice(self, constraints: Sequence[Constraint], transport: TransportStates) -> bool:
        """Return whether this is a DG field all of whose cells can be corrected by themselves."""
        if self._mixers.within is None:
            return False
        exchange = self.graphs.nodes.exchange
        for constraint in constraints:
            if not constraint.is_soft and exchange.on_any_rank(
                constraint.is_violated_by(transport.states)
            ):
                return False
        return True

    def enforce(self, constraints: Sequence[Constraint], transport: TransportStates) -> None:
        """Make the states obey the constraints, one after the other. The means must obey them.

        ``transport`` is used up.
        """
        if self._mixers.within is not None:
            self._enforce_on_cell_means(constraints, transport)
        self.enforce_on_nodes(constraints)

    def enforce_on_nodes(self, constraints: Sequence[Constraint]) -> None:
        """Do the same, but for DG only within each cell, whose mean must obey them."""
        mixer = self._mixers.within or self._mixers.between
        for constraint in constraints:
            least = constraint.least_values(self.states, self.round_offs)
            self._mix(mixer, constraint, self.states, self.mass, least)

    def _enforce_on_cell_means(
        self, constraints: Sequence[Constraint], transport: TransportStates
    ) -> None:
        """Mix the cells' means, and shift each cell's nodes by the change of its mean."""
        means, mass = transport
        before = means.copy()
        passes = 0
        for constraint in constraints:
            if not constraint.is_soft:
                least = constraint.least_values(means, None)
                passes += self._mix(self._mixers.between, constraint, means, mass, least)
        if passes:
            cell_nodes = self.graphs.cell_nodes
            assert cell_nodes is not None
            arrays = pointers(cell_nodes, self.mass, before, means, self.states)
            self.graphs.nodes.lib.shift_cells(len(means), *cell_nodes.shape, *arrays)

    def _mix(
        self,
        mixer: Mixer,
        constraint: Constraint,
        states: Floats,
        mass: Floats,
        least: Floats | float,
    ) -> int:
        self.graphs.nodes.is_in_use = True
        work = mixer.enforce(constraint, states, mass, least)
        self.graphs.nodes.is_in_use = False
        if work is None:
            return 0
        account = self.accounts[constraint.field]
        account.progress.iterations += work.passes
        account.violation = max(account.violation, work.violation)
        self.is_complete &= work.is_complete
        return work.passes

    def error(self, field: int | None, cause: str) -> InfeasibleBoundsError:
        """Return the error that names a field, or for None the whole state."""
        subject = "state" if field is None else f"{self.names[field]} (field {field})"
        return InfeasibleBoundsError(
            f"The {subject} cannot be made admissible. {cause} No field has changed."
        )
