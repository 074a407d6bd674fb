"""Shallow water: ``h ≥ 0``, and a limit for the velocity.

The depth comes first, by exchanging whole states. Each discharge then gets a box, and the sweep
brings it there: whole states would add water to dry ground. With ``gravity``, `local_flow` has the
range of the velocity.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._correction.core import Plan
from fpcontrol._correction.correction import Correction
from fpcontrol._graph.box import Box
from fpcontrol._kernels.loader import pointers
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import Constraint, Floor, SpeedLimit
from fpcontrol._systems.enforcement import make_admissible
from fpcontrol._systems.flow.flow import IN_ONE_CALL, Flow
from fpcontrol._systems.flow.ratios import (
    ROUND_OFF_DEFECT,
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

# States all of whose fields are below this fraction of their mean sizes have no weight in any
# integral, however much of the mesh they cover.
_TAIL = 5e-16
# Where the momentum does not fit that range, the range grows by this factor until it does.
_WIDENING = 4.0
# It grows at most so many times.
_MOST_WIDENINGS = 20
# Momentum that crosses more edges than this, on average, comes from dry ground and not from a
# shore.
_FAR = 3.0
# It matters once it adds up to this fraction of the most momentum that the water has had.
_MATTERS = 0.5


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
        if call.is_violated([depth]) or self._boundary_is_violated(call):
            self._cut_tails(call)
            make_admissible(call, self, [depth], lambda found: self._dry_out(call, found))
            self._remove_round_off(call)
            self._note_fast_inlets(call)
        self._bound_discharges(call)
        self.bound_tracers(call)

    def _cut_tails(self, call: SystemCall) -> None:
        """Set the scheme's tails on dry ground to zero, where they are below round-off."""
        if call.round_offs is None and not any(fixed.conditions for fixed in call.fixed):
            graph = call.graphs.nodes
            floors = _TAIL / (graph.unit * graph.global_size) * self.sizes.integrals
            self.lib.cut_tails(*call.states.shape, *pointers(floors, call.states))

    def _boundary_is_violated(self, call: SystemCall) -> bool:
        """Return whether some held discharge or tracer lacks its water. Collective."""
        if not any(fixed.conditions for fixed in call.fixed):
            return False
        held = call.held()
        nodes = np.flatnonzero(held[1:].any(axis=0))
        depths = call.states[0, nodes]
        if call.round_offs is not None:
            depths = depths + 2 * call.round_offs[0, nodes]
        needed = self.carrier_for_held(call.states[:, nodes], held[:, nodes])
        return call.graphs.nodes.exchange.on_any_rank((needed > depths).any())

    def _dry_out(self, call: SystemCall, integrals: Integrals) -> bool:
        """Empty the components whose last water has gone, and which now hold a little less.

        Returns whether there were any.
        """
        graphs = call.graphs
        components = graphs.transport.components
        if not components.on_any_rank([np.count_nonzero(integrals.masses[0] < 0) > 0])[0]:
            return False
        is_overdrawn = integrals.masses[0] < -ROUND_OFF_DEFECT / 100 * integrals.sizes[0]
        on_rank = components.total(-integrals.masses[0] * is_overdrawn)
        defect = graphs.nodes.unit * graphs.nodes.exchange.global_sum(on_rank)[0]
        if not defect or not self.history.tolerates(0, defect, self.history.peak_sizes[0]):
            return False
        is_emptied = graphs.at_nodes(is_overdrawn) & (call.mass > 0)
        call.states[is_emptied & ~call.held()] = 0.0
        for account in call.accounts:
            account.relaxed = "mass"
        return True

    def _remove_round_off(self, call: SystemCall) -> None:
        """Set depths to zero that the mean of a dry cell or component has left just below it."""
        if not call.is_complete:
            depths = call.states[0]
            depths[(depths < 0) & ~call.held()[0]] = 0.0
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
                assert plan.infeasibility is not None and self.max_speed is not None
                statement = plan.infeasibility.describe(fault - fields.start).statement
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
        peak = self.history.peak_sizes[0]
        water = graphs.nodes.unit * graphs.component_masses(call.states[0])
        negligible = np.inf if self.max_speed is None else IN_ONE_CALL * self.max_speed * peak
        defects = plan.infeasibility.defects
        is_tolerated = (water <= IN_ONE_CALL * peak) & (defects <= negligible)
        is_tolerated |= defects <= ROUND_OFF_DEFECT * plan.infeasibility.sizes
        worst = graphs.nodes.exchange.global_max(*(defects * ~is_tolerated).max(axis=1, initial=0))
        return self.momenta.start + int(np.argmax(worst)) if any(worst) else None

    def _clip_discharges(self, call: SystemCall, boxes: Sequence[Box]) -> None:
        fields = range(self.momenta.start, self.momenta.stop)
        for field, problem in zip(fields, pinned_problems(call, fields, boxes).fields, strict=True):
            if problem.violation:
                box = problem.box
                np.clip(box.target, box.lower, box.upper, out=box.target)
                account = call.accounts[field]
                account.violation = max(account.violation, problem.violation)
                account.relaxed = "mass"

    def _note_fast_inlets(self, call: SystemCall) -> None:
        """Record the Dirichlet discharges that are left beyond the limit. Collective."""
        if self.max_speed is None or call.round_offs is not None:
            return
        for field in range(self.momenta.start, self.momenta.stop):
            nodes = call.fixed[field].nodes
            excess = np.abs(call.states[field, nodes]) - self.max_speed * call.states[0, nodes]
            (violation,) = call.graphs.nodes.exchange.global_max(excess.max(initial=0.0))
            if violation > ROUND_OFF_DEFECT * self.max_speed * self.largest_depth:
                account = call.accounts[field]
                account.relaxed = account.relaxed or "bounds"
                account.violation = max(account.violation, violation)
                account.remaining_violation = violation

    def may_change_integral(self, field: int) -> bool:
        return not self.keep_momentum and self.momenta.start <= field < self.momenta.stop

    def warn(self, call: SystemCall, corrections: Sequence[Correction]) -> None:
        """Also warn once if a force on dry ground, such as the wind's, keeps pushing the water."""
        super().warn(call, corrections)
        history = self.history
        for correction in corrections[self.momenta]:
            if 2 * correction.flux > _FAR * correction.moved:
                history.carried_far += correction.moved / 2
        if (
            history.carried_far
            and history.carried_far > _MATTERS * history.peak_sizes[self.momenta].max()
        ):
            call.pipeline.discretization.log.warn_once(
                "dry ground",
                f"A discharge of {history.carried_far:.3g} has gone from dry ground to distant "
                "water, which it pushes. If a force such as the wind's acts on dry ground, pass "
                "keep_momentum=False, which drops that discharge.",
            )

    def _depth_constraint(self) -> Floor:
        cause = "Its mean is negative: look for a sink, an outflow or an unstable time step."
        return Floor(self.lib, 0.0, cause)

    def _constraints(self) -> list[Constraint]:
        depth = self._depth_constraint()
        if self.max_speed is None:
            return [depth]
        return [depth, SpeedLimit(self.lib, self.max_speed, self.momenta, self.momenta)]

    def admits(self, states: Floats, round_offs: Floats | None = None) -> Flags:
        return obeys(self._constraints(), states, round_offs)

    def nearest(self, states: Floats, held: Flags, references: Floats) -> Floats:
        states = states.copy()
        needed = self.carrier_for_held(states, held)
        states[0] = np.where(held[0], states[0], np.maximum(states[0], needed))
        self.clip_ratios(states, held)
        return states

    def alternatives(self, states: Floats, held: Flags, means: Floats) -> Iterator[Alternative]:
        # The least water that the conditions need, which moves as the mean does.
        depths = self.nearest(np.where(held, states, 0.0), held, means)[0]
        moving = ratio(means, means[0]) * depths
        yield Alternative(self.nearest(np.where(held, states, moving), held, means))
        # A river that enters a dry bed has not yet brought the water for its discharge.
        as_they_are = states.copy()
        as_they_are[0] = np.where(held[0], states[0], states[0].clip(min=0.0))
        self.clip_ratios(as_they_are, held)
        yield Alternative(as_they_are, relaxes_limit=True)
