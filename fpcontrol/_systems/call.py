"""The states of a system during one call, and the enforcement of constraints on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Flags, Floats
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.correction import NO_CORRECTION, Correction, Relaxed
from fpcontrol._correction.history import HistoryEntry
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import pointers
from fpcontrol._solvers.base import Progress
from fpcontrol._systems.constraints import Constraint
from fpcontrol._systems.mixing.base import Mixer, Work
from fpcontrol._systems.mixing.cells import CellMixer
from fpcontrol._systems.mixing.graph import GraphMixer
from fpcontrol._systems.states import Integrals, integrate_states
from fpcontrol.errors import InfeasibleBoundsError

# The least fraction of the way to its mean that is reported of a whole component. This decides only
# a message.
_NOTICEABLE = 1e-9


class TransportStates(NamedTuple):
    """The states on the graph on which mass travels.

    Attributes:
        states: Those at its nodes, which for DG are the cells.
        mass: The masses of those nodes.
        node_mass: The masses of the field's own nodes, and zero at those that are to stay.
    """

    states: Floats
    mass: Floats
    node_mass: Floats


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
        fed_back: Whether the user's scheme goes on from the result.
        work: For each field, the work and the relaxations so far. The changes are not in it.
        violations: The largest violation that was found in each field.
        of_constraints: The same by number, for the constraints that belong to no field.
        entries: What the histories must remember if the call succeeds.
        dofs: The fields' owned dofs, as `take_up` got them.
        states: A row for each field, with its values at the nodes so far.
        round_offs: From degree 2 on, the round-off of those coefficients.
        given: The states as they were passed in.
        is_first_round: Whether the states are still those.
        is_last_resort: Whether an exchange is made however much it costs.
        is_complete: False if round-off may have left a violation.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        mixers: Mixers,
        names: Sequence[str],
        fixed: Sequence[FixedNodes],
        fed_back: bool,
    ) -> None:
        self.pipeline = pipeline
        self.graphs = pipeline.discretization.graphs
        self.names = names
        self.fixed = fixed
        self.fed_back = fed_back
        self.work = [NO_CORRECTION] * len(names)
        self.violations = [0.0] * len(names)
        self.of_constraints: dict[int, float] = {}
        self.entries: list[HistoryEntry] = []
        self.given: Floats = np.empty((len(names), 0))
        self.is_first_round = True
        self.is_last_resort = False
        self._mixers = mixers

    def take_up(self, dofs: Sequence[Floats]) -> None:
        """Start from these dofs."""
        basis = self.pipeline.discretization.basis
        nodes, round_offs = zip(*map(basis.to_nodes_with_round_off, dofs), strict=True)
        self.dofs = dofs
        self.states: Floats = np.array(nodes)
        self.round_offs: Floats | None = np.array(round_offs) if basis.bernstein else None
        self.is_complete = True

    def prescribed(self) -> Flags:
        """Return by field and node whether a Dirichlet condition holds the value."""
        prescribed = np.zeros(self.states.shape, bool)
        for row, fixed in zip(prescribed, self.fixed, strict=True):
            row[fixed.nodes] = True
        return prescribed

    def add_work(self, field: int, later: Correction, violation: float = 0.0) -> None:
        """Add the work of a stage to a field's."""
        earlier = self.work[field]
        work = later if earlier is NO_CORRECTION else earlier.then(later)
        # Only `relax` says what is given up. Most stages agree with it, and so need no copy.
        given_up = earlier.relaxed, earlier.remaining_violation
        if (work.relaxed, work.remaining_violation) != given_up:
            work = work._replace(
                relaxed=earlier.relaxed, remaining_violation=earlier.remaining_violation
            )
        self.work[field] = work
        self.violations[field] = max(self.violations[field], violation)

    def relax(self, field: int, relaxed: Relaxed, remaining_violation: float = 0.0) -> None:
        """Note that a field's integral, or its bounds, were given up on purpose."""
        work = self.work[field]
        self.work[field] = work._replace(
            relaxed="mass" if work.relaxed == "mass" else relaxed,
            remaining_violation=max(work.remaining_violation, remaining_violation),
        )

    def transport_states(self, node_mass: Floats) -> TransportStates:
        """Return the states on the transport graph, for nodes with these masses."""
        cell_nodes = self.graphs.cell_nodes
        if cell_nodes is None:
            return TransportStates(states=self.states, mass=node_mass, node_mass=node_mass)
        mass = np.empty(len(cell_nodes))
        self.graphs.nodes.lib.sum_cells(*cell_nodes.shape, *pointers(cell_nodes, node_mass, mass))
        return TransportStates(self.graphs.cell_means(self.states, node_mass), mass, node_mass)

    def integrals(self, transport: TransportStates) -> Integrals:
        """Return the integrals of those states over each connected component."""
        return integrate_states(self.graphs.transport, transport.mass, transport.states)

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
            sizes = integrals.sizes[:, has_volume] / integrals.volumes[has_volume]
            least = np.minimum(
                constraint.least_values(means, None),
                constraint.least_values(means, ROUND_OFF * sizes),
            )
            violates = constraint.values(means) < least - constraint.tolerances_of_means(
                means, sizes
            )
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
        self.enforce_on_nodes(constraints, transport.node_mass)

    def enforce_on_nodes(self, constraints: Sequence[Constraint], mass: Floats) -> None:
        """Do the same, but for DG only within each cell, whose mean must obey them."""
        mixer = self._mixers.within or self._mixers.between
        for constraint in constraints:
            least = constraint.least_values(self.states, self.round_offs)
            self._mix(mixer, constraint, self.states, mass, least)

    def _enforce_on_cell_means(
        self, constraints: Sequence[Constraint], transport: TransportStates
    ) -> None:
        """Mix the cells' means, and shift each cell's nodes by the change of its mean."""
        means, mass, node_mass = transport
        before = means.copy()
        passes = 0
        for constraint in constraints:
            if not constraint.is_soft:
                least = constraint.least_values(means, None)
                passes += self._mix(self._mixers.between, constraint, means, mass, least)
        if passes:
            cell_nodes = self.graphs.cell_nodes
            assert cell_nodes is not None
            arrays = pointers(cell_nodes, node_mass, before, means, self.states)
            self.graphs.nodes.lib.shift_cells(len(means), *cell_nodes.shape, *arrays)

    def _mix(
        self,
        mixer: Mixer,
        constraint: Constraint,
        states: Floats,
        mass: Floats,
        least: Floats | float,
    ) -> int:
        constraint = constraint.focused_on(self.graphs.nodes, states, mass)
        order = constraint.order
        ordered = states if order is None else states[order]
        self.graphs.nodes.is_in_use = True
        work = mixer.enforce(constraint, ordered, mass, least)
        is_refused = work is not None and not work.is_complete and constraint.base_cost
        if work is not None and is_refused and self.is_last_resort:
            self._book(constraint, work, is_wasteful=True)
            work = mixer.enforce(constraint.at_any_cost(), ordered, mass, least) or work
        self.graphs.nodes.is_in_use = False
        if work is None:
            return 0
        if order is not None:
            states[order] = ordered
        self.is_complete &= work.is_complete
        self._book(constraint, work)
        return work.passes

    def _book(self, constraint: Constraint, work: Work, is_wasteful: bool = False) -> None:
        """Enter the passes under the constraint's field, or if it has none under all it mixed."""
        done = Correction(
            progress=Progress(iterations=work.passes, criticality=0.0),
            disproportionate=is_wasteful or work.towards_mean > _NOTICEABLE,
        )
        if constraint.field is not None:
            self.add_work(constraint.field, done, work.violation)
            return
        order = np.arange(len(self.names)) if constraint.order is None else constraint.order
        for field in order[constraint.mixed].tolist():
            self.add_work(field, done)
        self.note_violation(constraint.number, work.violation)

    def note_violation(self, number: int, violation: float) -> None:
        """Note how far a constraint of the user's list was violated."""
        self.of_constraints[number] = max(self.of_constraints.get(number, 0.0), violation)

    def error(self, field: int | None, cause: str) -> InfeasibleBoundsError:
        """Return the error that names a field, or for None the whole state."""
        subject = "state" if field is None else f"{self.names[field]} (field {field})"
        return InfeasibleBoundsError(
            f"The {subject} cannot be made admissible. {cause} No field has changed."
        )
