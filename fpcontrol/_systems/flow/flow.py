"""What a gas and shallow water share: a carrier, its momenta, and tracers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats
from fpcontrol._correction.core import Plan
from fpcontrol._correction.correction import Correction
from fpcontrol._kernels.loader import Kernels
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import Constraint, SpeedLimit
from fpcontrol._systems.flow.ratios import (
    ROUND_OFF_DEFECT,
    SpeciesGroups,
    boxes_for_ratios,
    is_infeasible,
    plan_sweep,
    sweep,
)
from fpcontrol._systems.system import System

#: In one call, a field may lose this fraction of the most that it has held, as the last water of a
#: basin or the last of a tracer does.
IN_ONE_CALL = 1e-3
# All calls together may lose this fraction, which catches a steady sink.
_IN_ALL_CALLS = 1e-2
# A tracer below this fraction of its bounds' span is the round-off of an absent one.
_ABSENT = 1e-12
# A limit binds at this fraction of it, since a node that was too fast ends a little below it.
_NEARLY = 1 - 1e-4


@dataclass
class FlowHistory:
    """What a step has seen of a flow, in the user's units. A call that fails leaves it as it was.

    Attributes:
        peak_sizes: The largest ``Σ m|u|`` of each field.
        lost: The sum of each field's tolerated defects.
        carried_far: The momentum that has gone from dry ground to distant water.
    """

    peak_sizes: Floats
    lost: Floats
    carried_far: float = 0.0

    def seeing(self, sizes: Floats) -> "FlowHistory":
        """Return a copy for a call whose fields have these sizes."""
        return FlowHistory(
            peak_sizes=np.maximum(self.peak_sizes, sizes),
            lost=self.lost.copy(),
            carried_far=self.carried_far,
        )

    def tolerates(self, field: int, defect: float, reference: float) -> bool:
        """Return whether a field may lose this mass, and if so remember that."""
        if defect > IN_ONE_CALL * reference:
            return False
        if self.lost[field] + defect > _IN_ALL_CALLS * reference:
            return False
        self.lost[field] += defect
        return True


@dataclass(kw_only=True)
class Flow(System):
    """A system whose first field carries the others. Tracers come last.

    Attributes:
        lib: The kernels.
        momenta: The fields of the momenta.
        max_speed: The limit for each component of the velocity, if there is one.
        tracers: By field, the bounds of each tracer's concentration.
        species: Corrects tracers that have a fixed sum.
        history: What the step has seen, with this call.
    """

    lib: Kernels
    momenta: slice
    max_speed: float | None
    tracers: dict[int, tuple[float, float]]
    species: SpeciesGroups
    history: FlowHistory

    def cannot_mix(self, held: Flags) -> Flags:
        return held[0]

    def field_at_fault(self, constraint: Constraint, state: Floats) -> int | None:
        if isinstance(constraint, SpeedLimit):
            return self.momenta.start + int(np.argmax(np.abs(state[self.momenta])))
        return constraint.field

    def carrier_for_held(self, states: Floats, held: Flags) -> Floats:
        """Return the least carrier that the held momenta and tracers need at each node."""
        needs = [np.zeros(states.shape[1])]
        held_values = states * held
        if self.max_speed is not None:
            needs += list(np.abs(held_values[self.momenta]) / self.max_speed)
        for field, (lower, upper) in self.tracers.items():
            needs += [held_values[field] / end for end in (min(lower, 0), max(upper, 0)) if end]
        needed = np.max(needs, axis=0)
        # A state that lies on the limit keeps its bits, and any other ends just within it.
        is_met = needed <= (1 - 2 * EPSILON) * states[0]
        if self.max_speed is not None:
            speeds = np.abs(held_values[self.momenta]).max(axis=0)
            is_met |= (speeds <= self.max_speed * states[0]) & (needed <= states[0])
        return np.where(is_met, needed, (1 + 4 * EPSILON) * needed)

    def clip_ratios(self, states: Floats, held: Flags) -> None:
        """Clip the free momenta and tracers to their bounds, in place."""
        carrier = np.abs(states[0])
        bounds = dict(self.tracers)
        if self.max_speed is not None:
            fields = range(self.momenta.start, self.momenta.stop)
            bounds |= dict.fromkeys(fields, (-self.max_speed, self.max_speed))
        for field, (lower, upper) in bounds.items():
            least = lower * carrier if np.isfinite(lower) else lower
            most = upper * carrier if np.isfinite(upper) else upper
            states[field] = np.where(held[field], states[field], states[field].clip(least, most))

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

    def warn(self, call: SystemCall, corrections: Sequence[Correction]) -> None:
        """Warn once of each guarantee that a call has given up, unless the user asked for that."""
        log = call.pipeline.discretization.log
        for field, correction in enumerate(corrections):
            if correction.relaxed == "mass" and not self.may_change_integral(field):
                log.warn_once(
                    "tolerated",
                    f"The {call.names[field]} missed its bounds, as the last of a basin or of a "
                    f"tracer does. So {abs(correction.gained):.3g} of its integral was "
                    f"{'added' if correction.gained > 0 else 'removed'} to keep them. "
                    "Report.mass_change shows each such call.",
                )
            elif correction.relaxed == "bounds":
                log.warn_once(
                    "inlet",
                    f"A Dirichlet value of the {call.names[field]} has too little water to keep "
                    "max_speed, as when a river enters a dry bed. It stays as it is, and "
                    "Report.remaining_violation shows each such call.",
                )

    def may_change_integral(self, field: int) -> bool:
        """Return whether the user has asked that a field's excess be dropped."""
        return False

    def bound_tracers(self, call: SystemCall) -> None:
        """Bring each concentration within its bounds. Collective."""
        fields = list(self.tracers)
        if not fields:
            return
        boxes = dict(
            zip(fields, boxes_for_ratios(call, fields, list(self.tracers.values())), strict=True)
        )
        plan = plan_sweep(call, fields, list(boxes.values()))
        if plan is None:
            return
        self._check_tracers(call, fields, plan)
        groups = self.species.find(call, fields)
        for group, factor in groups:
            if planned := self.species.plan(call, group, [boxes[field] for field in group], factor):
                sweep(call, group, *planned)
        if groups:
            plan = plan_sweep(call, fields, list(boxes.values()))
        if plan is not None:
            sweep(call, fields, plan)

    def _check_tracers(self, call: SystemCall, fields: Sequence[int], plan: Plan) -> None:
        """Raise unless the mass that does not fit is that of a tracer which has nearly gone."""
        if not is_infeasible(call, plan):
            return
        assert plan.infeasibility is not None
        peaks = self.history.peak_sizes
        for place, field in enumerate(fields):
            defect = plan.infeasibility.field_defects[place]
            lower, upper = self.tracers[field]
            absent = _ABSENT * (upper - lower) * peaks[0] if upper - lower < np.inf else 0.0
            if defect <= max(ROUND_OFF_DEFECT * peaks[field], absent):
                continue
            if not self.history.tolerates(field, defect, peaks[field]):
                statement = plan.infeasibility.describe(place).statement
                cause = f"Its mean concentration is not between {lower:.6g} and {upper:.6g}."
                raise call.error(field, f"{cause} {statement}")
