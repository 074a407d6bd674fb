"""What a gas and shallow water share: a carrier, its momenta, and tracers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.core import Plan
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.history import HistoryEntry
from fpcontrol._correction.problems import MassTotals
from fpcontrol._correction.tolerance import Run
from fpcontrol._graph.box import Box, scan
from fpcontrol._kernels.loader import Kernels
from fpcontrol._petsc.exchange import dot
from fpcontrol._record import State
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import Constraint, SpeedLimit
from fpcontrol._systems.flow.floor import lift_to_floor, plan_lift
from fpcontrol._systems.flow.ratios import boxes_for_ratios, plan_sweep, sweep
from fpcontrol._systems.flow.species import SpeciesGroups
from fpcontrol._systems.states import Integrals
from fpcontrol._systems.system import System

# The share of a limit at which it binds. A node that was too fast ends a little below the limit.
# This decides only a message.
_NEARLY = 1 - 1e-4


class FlowMemory:
    """What a step keeps of a flow from call to call.

    Attributes:
        carrier: The history of the depth or the density.
        tracers: That of the tracers.
        species: Corrects tracers that have a fixed sum.
        peak_momentum: The largest ``Σ m|u|`` of any momentum.
        carried_far: The momentum that has gone from dry ground to distant water.
    """

    def __init__(self, pipeline: Pipeline, tracers: int) -> None:
        self.carrier = pipeline.create_history(1)
        self.tracers = pipeline.create_history(tracers)
        self.species = SpeciesGroups(pipeline)
        self.peak_momentum = 0.0
        self.carried_far = 0.0

    def save(self) -> State:
        """Return all of this but the species, which are found anew in each call. Collective."""
        return {
            "carrier": self.carrier.save(),
            "tracers": self.tracers.save(),
            "peak_momentum": self.peak_momentum,
            "carried_far": self.carried_far,
        }

    def load(self, state: State) -> None:
        """Take up a state."""
        self.carrier.load(state["carrier"])
        self.tracers.load(state["tracers"])
        self.peak_momentum = float(state["peak_momentum"])
        self.carried_far = float(state["carried_far"])


@dataclass(kw_only=True)
class Flow(System):
    """A system whose first field carries the others. Tracers come last.

    Attributes:
        lib: The kernels.
        momenta: The fields of the momenta.
        max_speed: The limit for each component of the velocity, if there is one.
        tracers: By field, the bounds of each tracer's concentration.
        floor: The least depth or density; 0 if the user has given none.
        memory: What the step has seen before this call.
    """

    lib: Kernels
    momenta: slice
    max_speed: float | None
    tracers: dict[int, tuple[float, float]]
    floor: float
    memory: FlowMemory

    def cannot_mix(self, prescribed: Flags) -> Flags:
        return prescribed[0]

    def field_at_fault(self, constraint: Constraint, state: Floats) -> int | None:
        if isinstance(constraint, SpeedLimit):
            return self.momenta.start + int(np.argmax(np.abs(state[self.momenta])))
        return constraint.field

    def carrier_for_prescribed(self, states: Floats, prescribed: Flags) -> Floats:
        """Return the least carrier that the held momenta and tracers need at each node."""
        needs = [np.zeros(states.shape[1])]
        prescribed_values = states * prescribed
        if self.max_speed is not None:
            needs += list(np.abs(prescribed_values[self.momenta]) / self.max_speed)
        for field, (lower, upper) in self.tracers.items():
            needs += [
                prescribed_values[field] / end for end in (min(lower, 0), max(upper, 0)) if end
            ]
        needed = np.max(needs, axis=0)
        # A state that lies on the limit keeps its bits, and any other ends just within it.
        is_met = needed <= (1 - 2 * EPSILON) * states[0]
        if self.max_speed is not None:
            speeds = np.abs(prescribed_values[self.momenta]).max(axis=0)
            is_met |= (speeds <= self.max_speed * states[0]) & (needed <= states[0])
        return np.where(is_met, needed, (1 + 4 * EPSILON) * needed)

    def clip_ratios(self, states: Floats, prescribed: Flags) -> None:
        """Clip the free momenta and tracers to their bounds, in place."""
        carrier = np.abs(states[0])
        bounds = dict(self.tracers)
        if self.max_speed is not None:
            fields = range(self.momenta.start, self.momenta.stop)
            bounds |= dict.fromkeys(fields, (-self.max_speed, self.max_speed))
        for field, (lower, upper) in bounds.items():
            least = lower * carrier if np.isfinite(lower) else lower
            most = upper * carrier if np.isfinite(upper) else upper
            states[field] = np.where(
                prescribed[field], states[field], states[field].clip(least, most)
            )

    def at_max_speed(self, call: SystemCall) -> tuple[int, float]:
        """Return the nodes with mass at which the limit binds, and their fraction of the mass."""
        if self.max_speed is None:
            return 0, 0.0
        graph = call.graphs.nodes
        masses = graph.mass * call.states[0].clip(min=0.0)
        largest = np.abs(call.states[self.momenta]).max(axis=0)
        binds = (masses > 0) & (largest >= _NEARLY * self.max_speed * call.states[0])
        count, bound, whole = graph.exchange.global_sum(
            np.count_nonzero(binds), masses[binds].sum(), masses.sum()
        )
        return int(count), bound / (whole or 1.0)

    def conclude(self, call: SystemCall, corrections: Sequence[Correction]) -> None:
        """Remember a call that has succeeded, and warn of what only this system knows."""

    def see_carrier(self, call: SystemCall) -> None:
        """Make the carrier's entry the first that the call must remember. Collective."""
        if call.is_first_round:
            graph = call.graphs.nodes
            carrier = call.states[0]
            totals = [MassTotals(mass=graph.unit * dot(graph.mass, carrier))]
            entry = self.memory.carrier.entry(totals, lambda: [graph.unit * graph.mass * carrier])
            call.entries.append(entry)

    def forgive_carrier(self, call: SystemCall, integrals: Integrals, mass: Floats) -> bool:
        """Put the parts on the floor whose mean lies a tolerated way below it. Collective.

        Returns whether there were any.
        """
        is_short = integrals.masses[0] < self.floor * integrals.volumes
        if not call.graphs.transport.components.on_any_rank([np.count_nonzero(is_short) > 0])[0]:
            return False
        plan = plan_lift(call, self.floor, may_change=call.graphs.at_nodes(is_short) & (mass > 0))
        if plan is None or plan.infeasibility is None:
            return False
        run = Run(entry=call.entries[0], fed_back=call.fed_back, given_masses={})
        verdict = call.pipeline.core.check(plan, run)
        if verdict.accepted:
            if verdict.defects is not None:
                call.entries[0] = run.entry._replace(defects=verdict.defects)
            lift_to_floor(call, plan, self.floor, self.carried_by)
        return verdict.accepted

    def finish_floor(self, call: SystemCall) -> None:
        """Lift the nodes that no exchange could bring to a positive floor in proportion."""
        if plan := plan_lift(call, self.floor, may_change=~call.prescribed().any(axis=0)):
            lift_to_floor(call, plan, self.floor, self.carried_by)

    def carried_by(self, ratios: Floats) -> Floats:
        """Return what a unit of the carrier takes along, from the fields' ratios to it."""
        return ratios

    def bound_tracers(self, call: SystemCall) -> None:
        """Bring each concentration within its bounds. Collective."""
        fields = list(self.tracers)
        if not fields:
            return
        boxes = boxes_for_ratios(call, fields, list(self.tracers.values()))
        entry = self._tracers_entry(call, boxes)
        plan = plan_sweep(call, fields, boxes)
        if plan is not None and plan.infeasibility:
            entry = self._check_tracers(call, plan, entry)
        if call.is_first_round or entry.defects is not None:
            call.entries.append(entry)
        if plan is None:
            return
        species = self.memory.species
        groups = species.find(call, fields)
        for group in groups:
            species.correct(call, group, [boxes[field - fields[0]] for field in group.fields])
        if groups:
            plan = plan_sweep(call, fields, boxes)
        if plan is not None:
            sweep(call, fields, plan)

    def _tracers_entry(self, call: SystemCall, boxes: Sequence[Box]) -> HistoryEntry:
        graph = call.graphs.nodes
        unit = graph.unit
        totals = [
            MassTotals(mass=unit * row.mass, above=unit * row.above, below=unit * row.below)
            for row in scan(graph, boxes)[1]
        ]
        return self.memory.tracers.entry(
            totals, lambda: [unit * graph.mass * box.target for box in boxes]
        )

    def _check_tracers(self, call: SystemCall, plan: Plan, entry: HistoryEntry) -> HistoryEntry:
        """Raise unless the step's tolerance forgives the mass that does not fit."""
        assert plan.infeasibility is not None
        verdict = call.pipeline.core.check(plan, Run(entry, call.fed_back, given_masses={}))
        if verdict.accepted:
            return entry._replace(defects=verdict.defects)
        place = verdict.field or 0
        field = list(self.tracers)[place]
        lower, upper = self.tracers[field]
        statement = plan.infeasibility.describe(place).statement
        cause = f"Its mean concentration is not between {lower:.6g} and {upper:.6g}."
        raise call.error(field, f"{cause} {statement}{verdict.advice}")
