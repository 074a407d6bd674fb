"""Shallow water: ``h ≥ 0`` or a floor, and a limit for the velocity.

The depth comes first, by exchanging whole states. Each discharge then gets a box, and the sweep
brings it there: whole states would add water to dry ground. With ``gravity``, `local_flow` has the
range of the velocity.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._correction.core import Plan
from fpcontrol._correction.correction import NO_CORRECTION, Correction
from fpcontrol._correction.round_off import DEFECT_OF_STAGES, NEGLIGIBLE_TAIL
from fpcontrol._correction.tolerance import IN_ONE_CALL
from fpcontrol._graph.box import Box
from fpcontrol._kernels.loader import pointers
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import Constraint, Floor, SpeedLimit
from fpcontrol._systems.enforcement import make_admissible
from fpcontrol._systems.flow.flow import Flow
from fpcontrol._systems.flow.ratios import (
    boxes_for_local_ratios,
    boxes_for_ratios,
    is_infeasible,
    pinned_problems,
    plan_sweep,
    sweep,
)
from fpcontrol._systems.states import Integrals, Sizes
from fpcontrol._systems.system import Alternative, obeys
from fpcontrol._systems.water.local_flow import LocalFlow

# The factor by which the range of the velocity grows, until the momentum fits it. This decides the
# result.
_WIDENING = 4.0
# The most widenings of that range, after which a discharge has blown up.
_MOST_WIDENINGS = 20
# The mean distance, in edges, above which momentum has come from dry ground and not from a shore.
# This decides only a message.
_FAR = 3.0
# The momentum from dry ground that matters, relative to the most that the water has had. This
# decides only a message.
_MATTERS = 0.5
# The least depth of water that can serve an inlet, relative to the depth that the inlet lacks. This
# decides the result.
_WET = 1.3e-3
# The most layers of wet ground on which an inlet draws. This decides the result.
_LAYERS_OF_INLET = 64


@dataclass(kw_only=True)
class Water(Flow):
    """The description of shallow water.

    Attributes:
        gravity: If it is given, the velocity is limited by the flow around each node.
        keep_momentum: Whether discharge beyond its limit goes to other water, or is dropped.
        sizes: Those of the fields that were passed in.
    """

    gravity: float | None
    keep_momentum: bool
    sizes: Sizes

    @property
    def largest_depth(self) -> float:
        """That of the state which was passed in."""
        return float(self.sizes.largest[0])

    def correct(self, call: SystemCall) -> None:
        depth = self._depth_constraint()
        self.see_carrier(call)
        if call.is_violated([depth]) or self._boundary_is_violated(call):
            self._cut_tails(call)
            make_admissible(call, self, [depth], functools.partial(self._prepare_depth, call))
            if self.floor and not call.is_complete:
                self.finish_floor(call)
            self._remove_round_off(call)
            self._note_fast_inlets(call)
        self._bound_discharges(call)
        self.bound_tracers(call)

    def _cut_tails(self, call: SystemCall) -> None:
        """Set the scheme's tails on dry ground to zero, where they are below round-off."""
        has_conditions = any(fixed.conditions for fixed in call.fixed)
        if call.round_offs is None and not (has_conditions or self.floor):
            graph = call.graphs.nodes
            floors = NEGLIGIBLE_TAIL / (graph.unit * graph.global_size) * self.sizes.integrals
            self.lib.cut_tails(*call.states.shape, *pointers(floors, call.states))

    def _prepare_depth(self, call: SystemCall, integrals: Integrals, mass: Floats) -> bool:
        """Forgive what may be forgiven before an exchange, and return whether depths have changed.

        Handing a boundary's mass to the interior leaves round-off on dry ground. An exchange would
        answer that by moving whole discharges, so it is set to zero.
        """
        if self.floor or not any(fixed.conditions for fixed in call.fixed):
            return self.forgive_carrier(call, integrals, mass)
        graph = call.graphs.nodes
        depths = call.states[0]
        dust = NEGLIGIBLE_TAIL / (graph.unit * graph.global_size) * self.sizes.integrals[0]
        depths[(np.abs(depths) < dust) & (mass > 0) & ~call.prescribed()[0]] = 0.0
        self.forgive_carrier(call, integrals, mass)
        return True

    def _boundary_is_violated(self, call: SystemCall) -> bool:
        """Return whether some held discharge or tracer lacks its water. Collective."""
        if not any(fixed.conditions for fixed in call.fixed):
            return False
        prescribed = call.prescribed()
        nodes = np.flatnonzero(prescribed[1:].any(axis=0))
        depths = call.states[0, nodes]
        if call.round_offs is not None:
            depths = depths + 2 * call.round_offs[0, nodes]
        needed = self.carrier_for_prescribed(call.states[:, nodes], prescribed[:, nodes])
        return call.graphs.nodes.exchange.on_any_rank((needed > depths).any())

    def affordable(
        self, call: SystemCall, nodes: np.ndarray, before: Floats, wanted: Floats
    ) -> Floats:
        """Give inlets their water only from the wet ground that joins them. Collective.

        If that has too little and more lies beyond it, they stay beyond the limit, as a river that
        enters a dry bed does.
        """
        graphs = call.graphs
        graph = graphs.transport
        lacking = np.zeros(graphs.nodes.size)
        lacking[nodes] = (wanted[0] - np.maximum(before[0], self.floor)).clip(min=0.0)
        most_lacking = graph.exchange.max_norm(lacking)
        if self.max_speed is None or not most_lacking:
            return wanted
        needed = graphs.component_masses(lacking)
        spare = (call.states[0] - self.floor).clip(min=0.0)
        spare[nodes] = 0.0
        # A hole in the water, and the nodes that have filled it, are empty by now but not dry land.
        depths = np.maximum(call.states[0] - self.floor, np.abs(call.given[0] - self.floor))
        is_wet = graphs.mean(depths) > _WET * most_lacking
        is_joined = graphs.sum_over_cells(lacking) > 0
        for _ in range(_LAYERS_OF_INLET):
            is_new = is_wet & ~is_joined & (graph.neighbour_range(is_joined.astype(float))[1] > 0)
            is_joined |= is_new
            is_short = graphs.component_masses(spare * graphs.distribute(is_joined)) < needed
            has_grown, any_is_short = graph.exchange.global_max(is_new.any(), is_short.any())
            if not (has_grown and any_is_short):
                break
        # The limit gives way only to protect distant water. Without any, other Dirichlet nodes may
        # still supply the inlet.
        distant_water = graphs.component_masses(spare * graphs.distribute(~is_joined))
        is_short &= distant_water > 0
        prescribed = call.prescribed()[:, nodes]
        as_they_are = self._as_they_are(np.where(prescribed, wanted, before), prescribed)
        return np.where(graphs.at_nodes(is_short)[nodes], as_they_are, wanted)

    def _remove_round_off(self, call: SystemCall) -> None:
        """Lift depths that the mean of a dry cell or component has left just below the floor."""
        if not call.is_complete:
            depths = call.states[0]
            least = self.floor if call.round_offs is None else 0.0
            depths[(depths < least) & ~call.prescribed()[0]] = least
            call.is_complete = True

    def _bound_discharges(self, call: SystemCall) -> None:
        fields = range(self.momenta.start, self.momenta.stop)
        flow = None
        if self.gravity is not None and self.largest_depth:
            states = call.states[: fields.stop]
            flow = LocalFlow(call.graphs, states, self.gravity, self.largest_depth)
        boxes = self._boxes(call, flow)
        if not self.keep_momentum:
            self._clip_discharges(call, boxes)
            return
        plan = plan_sweep(call, fields, boxes)
        if plan is None:
            return
        widenings = 0
        while fault := self._field_that_cannot_fit(call, plan):
            widenings += 1
            if self.gravity is None or widenings > _MOST_WIDENINGS:
                assert plan.infeasibility is not None
                statement = plan.infeasibility.describe(fault - fields.start).statement
                cause = "It has blown up: no velocity near that of the water holds it."
                if self.max_speed is not None:
                    cause = SpeedLimit(self.lib, self.max_speed, self.momenta, self.momenta).cause
                raise call.error(fault, f"{cause} {statement}")
            plan = plan_sweep(call, fields, self._boxes(call, flow, _WIDENING**widenings))
            if plan is None:
                return
        sweep(call, fields, plan)

    def _boxes(self, call: SystemCall, flow: LocalFlow | None, widening: float = 1.0) -> list[Box]:
        fields = range(self.momenta.start, self.momenta.stop)
        if flow is not None:
            bounds = flow.velocity_bounds(widening, self.max_speed or math.inf)
            return boxes_for_local_ratios(call, fields, bounds)
        # Without gravity there is a max_speed, and without water nothing can move.
        speed = self.max_speed or 0.0
        return boxes_for_ratios(call, fields, [(-speed, speed)] * len(fields))

    def _field_that_cannot_fit(self, call: SystemCall, plan: Plan) -> int | None:
        """Return a discharge whose mass does not fit, unless its basin has all but dried out."""
        if not is_infeasible(call, plan):
            return None
        assert plan.infeasibility is not None
        graphs = call.graphs
        water = graphs.nodes.unit * graphs.component_masses(call.states[0])
        peak = np.maximum(self.memory.carrier.largest_masses(0), water)
        negligible = np.inf if self.max_speed is None else IN_ONE_CALL * self.max_speed * peak
        defects = plan.infeasibility.defects
        is_tolerated = (water <= IN_ONE_CALL * peak) & (defects <= negligible)
        is_tolerated |= defects <= DEFECT_OF_STAGES * plan.infeasibility.sizes
        worst = graphs.nodes.exchange.global_max(*(defects * ~is_tolerated).max(axis=1, initial=0))
        return self.momenta.start + int(np.argmax(worst)) if any(worst) else None

    def _clip_discharges(self, call: SystemCall, boxes: Sequence[Box]) -> None:
        fields = range(self.momenta.start, self.momenta.stop)
        for field, problem in zip(fields, pinned_problems(call, fields, boxes).fields, strict=True):
            if problem.violation:
                box = problem.box
                np.clip(box.target, box.lower, box.upper, out=box.target)
                call.add_work(field, NO_CORRECTION, problem.violation)
                call.relax(field, "mass")

    def _note_fast_inlets(self, call: SystemCall) -> None:
        """Record the Dirichlet discharges that are left beyond the limit. Collective."""
        if self.max_speed is None or not any(fixed.conditions for fixed in call.fixed):
            return
        # A Bernstein coefficient may be beyond the limit though no value is.
        to_dofs = call.pipeline.discretization.basis.to_dofs
        depths = to_dofs(call.states[0])
        for field in range(self.momenta.start, self.momenta.stop):
            dofs = call.fixed[field].dofs
            excess = np.abs(call.dofs[field][dofs]) - self.max_speed * depths[dofs]
            (violation,) = call.graphs.nodes.exchange.global_max(excess.max(initial=0.0))
            if violation > DEFECT_OF_STAGES * self.max_speed * self.largest_depth:
                call.add_work(field, NO_CORRECTION, violation)
                call.relax(field, "bounds", violation)

    def conclude(self, call: SystemCall, corrections: Sequence[Correction]) -> None:
        """Warn once of a fast inlet, and if a force on dry ground keeps pushing the water."""
        memory = self.memory
        memory.peak_momentum = max(memory.peak_momentum, *self.sizes.integrals[self.momenta])
        for name, correction in zip(
            call.names[self.momenta], corrections[self.momenta], strict=True
        ):
            if 2 * correction.flux > _FAR * correction.moved:
                memory.carried_far += correction.moved / 2
            if correction.relaxed == "bounds":
                call.pipeline.discretization.log.warn_once(
                    "inlet",
                    f"A Dirichlet value of the {name} has too little water to keep "
                    "max_speed, as when a river enters a dry bed. It stays as it is, and "
                    "Report.remaining_violation shows each such call.",
                )
        if memory.carried_far > _MATTERS * memory.peak_momentum:
            call.pipeline.discretization.log.warn_once(
                "dry ground",
                f"A discharge of {memory.carried_far:.3g} has gone from dry ground to distant "
                "water, which it pushes. If a force such as the wind's acts on dry ground, pass "
                "keep_momentum=False, which drops that discharge.",
            )

    def _depth_constraint(self) -> Floor:
        mean = f"below min_depth={self.floor:.6g}" if self.floor else "negative"
        cause = f"Its mean is {mean}: look for a sink, an outflow or an unstable time step."
        return Floor(self.lib, self.floor, cause)

    def _constraints(self) -> list[Constraint]:
        depth = self._depth_constraint()
        if self.max_speed is None:
            return [depth]
        return [depth, SpeedLimit(self.lib, self.max_speed, self.momenta, self.momenta)]

    def admits(self, states: Floats, round_offs: Floats | None = None) -> Flags:
        return obeys(self._constraints(), states, round_offs)

    def nearest(self, states: Floats, prescribed: Flags, references: Floats) -> Floats:
        states = states.copy()
        needed = np.maximum(self.carrier_for_prescribed(states, prescribed), self.floor)
        states[0] = np.where(prescribed[0], states[0], np.maximum(states[0], needed))
        self.clip_ratios(states, prescribed)
        return states

    def alternatives(
        self, states: Floats, prescribed: Flags, means: Floats
    ) -> Iterator[Alternative]:
        # The least water that the conditions need, which moves as the mean does.
        depths = self.nearest(np.where(prescribed, states, 0.0), prescribed, means)[0]
        moving = ratio(means, means[0]) * depths
        yield Alternative(self.nearest(np.where(prescribed, states, moving), prescribed, means))
        yield Alternative(self._as_they_are(states, prescribed), relaxes_limit=True)

    def _as_they_are(self, states: Floats, prescribed: Flags) -> Floats:
        """A river that enters a dry bed has not yet brought the water for its discharge."""
        states = states.copy()
        states[0] = np.where(prescribed[0], states[0], states[0].clip(min=self.floor))
        self.clip_ratios(states, prescribed)
        return states
