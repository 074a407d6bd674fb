"""Shallow water: ``h ≥ 0``, and a limit for the velocity.

The depth comes first, by exchanging whole states. Each discharge then gets a box, and the sweep
brings it there: whole states would add water to dry ground.

Without a ``max_speed``, let ``⟨·⟩`` be a mean over two layers of the mesh. The velocity then lies
within ``5c`` of ``⟨h q⟩ / ⟨h²⟩``, where ``c² = g √⟨h²⟩``. Water that runs onto a dry bed is ``2c``
faster than that behind it, so this limit touches only the noise of nearly dry nodes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._correction.core import Plan
from fpcontrol._correction.correction import Correction
from fpcontrol._graph.box import Box
from fpcontrol._kernels.loader import ffi, pointer, pointers
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import POSITIVE, Constraint, Floor, SpeedLimit
from fpcontrol._systems.enforcement import make_admissible
from fpcontrol._systems.flow import IN_ONE_CALL, Flow
from fpcontrol._systems.ratios import (
    ROUND_OFF_DEFECT,
    boxes_for_ratios,
    is_infeasible,
    pinned_problems,
    plan_sweep,
    sweep,
)
from fpcontrol._systems.states import Integrals
from fpcontrol._systems.system import Alternative, obeys

# The velocity may differ from the local mean by so many speeds of a wave.
_WAVE_SPEEDS = 5.0
# The flow around a node is a mean over so many layers.
_LAYERS = 2
# Water below this fraction of the largest depth is a film, whose own velocity means nothing.
_FILM = 1e-6
# A state all of whose fields are below this fraction of their largest values has no weight in any
# sum.
_TAIL = 1e-19
# Where the momentum does not fit that range, the range grows by this factor until it does.
_WIDENING = 4.0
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
        largest: The largest absolute value of each field, as it was passed in.
    """

    gravity: float | None
    keep_momentum: bool
    largest: Floats

    @property
    def largest_depth(self) -> float:
        """That of the state which was passed in."""
        return float(self.largest[0])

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
        """Set the scheme's tails on dry ground to zero, where they are far below round-off."""
        if call.round_offs is None and not any(fixed.conditions for fixed in call.fixed):
            self.lib.cut_tails(*call.states.shape, *pointers(_TAIL * self.largest, call.states))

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
        centres, spread = self._velocity_range(call)
        boxes = self._boxes(call, centres, spread)
        if not self.keep_momentum:
            self._clip_discharges(call, boxes)
            return
        plan = plan_sweep(call, fields, boxes)
        if plan is None:
            return
        widenings = 0
        while fault := self._field_that_cannot_fit(call, plan):
            widenings += 1
            if self.gravity is None or widenings > 20:
                assert plan.infeasibility is not None and self.max_speed is not None
                statement = plan.infeasibility.describe(fault - fields.start).statement
                cause = SpeedLimit(self.lib, self.max_speed, self.momenta, self.momenta).cause
                raise call.error(fault, f"{cause} {statement}")
            spread = _WIDENING * spread
            plan = plan_sweep(call, fields, self._boxes(call, centres, spread))
            if plan is None:
                return
        sweep(call, fields, plan)

    def _velocity_range(self, call: SystemCall) -> tuple[Floats, Floats | float]:
        """Return the middle of each velocity's range, and half of its width. Collective.

        They are numbers, or have a value at each node of the transport graph.
        """
        count = self.momenta.stop - self.momenta.start
        if self.gravity is None or not self.largest_depth:
            return np.zeros(count), np.inf if self.max_speed else 0.0
        graph = call.graphs.transport
        flow = pointer(self._local_flow(call, count))
        velocities = np.empty((count, graph.size))
        extremes = np.empty((count, 2))
        self.lib.find_velocities(graph.size, count, flow, _FILM, *pointers(velocities, extremes))
        graph.exchange.reduce(extremes, MPI.MAX)
        if extremes[0, 0] > -math.inf:
            # A film's own velocity may be anything, so it counts within that of the water.
            np.minimum(velocities, extremes[:, :1], out=velocities)
            np.maximum(velocities, -extremes[:, 1:], out=velocities)
        spreads = np.empty(graph.size)
        factor = _WAVE_SPEEDS * math.sqrt(self.gravity * self.largest_depth)
        self.lib.find_spreads(graph.size, count, flow, _FILM, factor, pointer(spreads))
        return velocities, spreads

    def _local_flow(self, call: SystemCall, momenta: int) -> Floats:
        """Return a row with ``⟨h²⟩`` and each ``⟨h q⟩`` for each node of the transport graph.

        In units of the largest depth, the squares neither overflow nor underflow. Collective.
        """
        graphs = call.graphs
        graph = graphs.transport
        flow, smoothed = np.empty((2, graph.ghosted_size, 1 + momenta))
        cell_nodes = graphs.cell_nodes
        cells = (1, ffi.NULL) if cell_nodes is None else (cell_nodes.shape[1], pointer(cell_nodes))
        scale = 1 / max(self.largest_depth, POSITIVE)
        self.lib.weigh_flow(
            graphs.nodes.struct, *cells, momenta, scale, *pointers(call.states, flow)
        )
        for _ in range(_LAYERS):
            graph.exchange.scatter_forward(flow)
            self.lib.smooth_flow(graph.struct, momenta, *pointers(flow, smoothed))
            flow, smoothed = smoothed, flow
        return flow

    def _boxes(self, call: SystemCall, centres: Floats, spread: Floats | float) -> list[Box]:
        least = centres - spread
        most = centres + spread
        if self.max_speed is not None:
            least = np.minimum(np.maximum(least, -self.max_speed), self.max_speed)
            most = np.maximum(np.minimum(most, self.max_speed), -self.max_speed)
        if centres.ndim > 1:
            least = call.graphs.distribute(least)
            most = call.graphs.distribute(most)
        fields = range(self.momenta.start, self.momenta.stop)
        return boxes_for_ratios(call, fields, list(zip(least, most, strict=True)))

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
        if history.carried_far > _MATTERS * history.peak_sizes[self.momenta].max():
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
