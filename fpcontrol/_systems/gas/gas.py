"""A gas: ``ρ > 0``, ``E − |m|² / 2ρ > 0``, and a limit for nearly empty nodes.

The density comes first, by exchanging whole states. The velocity and the internal energy follow, by
mixing velocities and specific energies, which leaves the density alone.

Without a ``max_speed``, each density is first lifted towards a fifth of that of the gas around
it. A node that is far emptier than all the gas around it has no meaning, and its speed of sound
would set the time step. Nothing then refers to a frame or to the axes.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import EPSILON, LOWER, UPPER, Flags, Floats, ratio
from fpcontrol._kernels.loader import pointer
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import (
    Constraint,
    Floor,
    InternalEnergy,
    SpeedLimit,
    kinetic_energy,
)
from fpcontrol._systems.enforcement import make_admissible
from fpcontrol._systems.flow.flow import Flow
from fpcontrol._systems.flow.ratios import boxes_for_ratios, is_infeasible, pinned_problems, sweep
from fpcontrol._systems.system import Alternative, obeys

# A density is lifted towards this fraction of that of the gas around it.
_LIFT = 0.2
# With continuous elements, that fills the holes of up to twice so many layers of nodes.
_LAYERS_OF_HOLE = 2
# A node that cannot mix is left at least this fraction of its energy as heat.
_LEAST_HEAT = 2e-12
# It gets as much heat as it lacked, but at most this fraction of a typical state's.
_MOST_HEAT = 0.1
# Where the rest of the mesh needs the heat, the boundary keeps only this fraction of the mean's.
_SPARING = 1e-3
# There, a node with a prescribed momentum gets at most so many times the mean density.
_DENSEST = 3.0


class _Lift(Floor):
    """The wish that each density be near a fraction of that of the gas around it."""

    is_soft = True

    def __init__(self, call: SystemCall) -> None:
        graphs = call.graphs
        graph = graphs.transport
        super().__init__(graph.lib, 0.0, cause="")
        # The largest density around, and then the least of those, is the morphological closing. It
        # fills narrow holes, and leaves the light side of a contact as it is.
        sides = [UPPER] * _LAYERS_OF_HOLE + [LOWER] * _LAYERS_OF_HOLE
        if graphs.cell_nodes is not None:
            sides = [LOWER]
        # A node without mass gets a value that the next extreme ignores, and at last no floor.
        fills = [side * math.inf for side in sides] + [0.0]
        densities = graphs.mean(call.states[0])
        if graph.any_massless:
            densities = np.where(graph.mass > 0, densities, fills[0])
        for side, fill in zip(sides, fills[1:], strict=True):
            around = pointer(graph.exchange.ghosted(densities))
            densities = np.empty(graph.size)
            graph.lib.spread_extreme(graph.struct, side, around, fill, pointer(densities))
        self._floors = graphs.distribute(_LIFT * np.maximum(densities, 0.0))

    def least_values(self, states: Floats, round_offs: Floats | None) -> Floats | float:
        return self._floors


@dataclass(kw_only=True)
class Gas(Flow):
    """The description of a gas. The total energy follows the momenta."""

    def _constraints(self) -> list[Constraint]:
        mean = f"below min_density={self.floor:.6g}" if self.floor else "not positive"
        cause = f"Its mean is {mean}: look for a sink, an outflow or an unstable time step."
        density = Floor(self.lib, self.floor, cause, is_strict=not self.floor)
        energy = InternalEnergy(self.lib, self.momenta)
        if self.max_speed is None:
            return [density, energy]
        return [density, SpeedLimit(self.lib, self.max_speed, self.momenta, energy.mixed), energy]

    def correct(self, call: SystemCall) -> None:
        constraints = self._constraints()
        if self.max_speed is None and call.is_first_round:
            constraints.insert(0, _Lift(call))
        if self.floor:
            self.see_carrier(call)
        if call.is_violated(constraints):
            forgive = functools.partial(self.forgive_carrier, call) if self.floor else None
            make_admissible(call, self, constraints, forgive)
            if not call.is_complete:
                self._finish(call)
            self._remove_round_off(call)
        self.bound_tracers(call)

    def _finish(self, call: SystemCall) -> None:
        """Let the sweep mend the violations for which the mixer has refused all exchanges."""
        if self.floor:
            self.finish_floor(call)
        if self.max_speed is not None:
            fields = range(self.momenta.start, self.momenta.stop)
            boxes = boxes_for_ratios(
                call, fields, [(-self.max_speed, self.max_speed)] * len(fields)
            )
            problems = pinned_problems(call, fields, boxes)
            if problems.needs_work():
                plan = call.pipeline.plan(problems, {})
                if not is_infeasible(call, plan):
                    sweep(call, fields, plan)

    def carried_by(self, ratios: Floats) -> Floats:
        """Mass moves without its heat, which keeps the pressure."""
        ratios[self.momenta.stop] = kinetic_energy(np.ones(ratios.shape[1]), ratios[self.momenta])
        return ratios

    def _remove_round_off(self, call: SystemCall) -> None:
        """Clip what later mixing has moved beyond the limits of the density and of the speed."""
        if call.round_offs is not None or not (self.floor or self.max_speed):
            return
        has_conditions = any(fixed.conditions for fixed in call.fixed)
        is_free = ~call.held() if has_conditions else np.ones((len(call.states), 1), bool)
        density = call.states[0]
        if self.floor and not call.is_complete:
            np.maximum(density, self.floor, out=density, where=is_free[0])
        if self.max_speed is not None:
            momenta = call.states[self.momenta]
            limit = self.max_speed * density
            np.minimum(momenta, limit, out=momenta, where=is_free[self.momenta])
            np.maximum(momenta, -limit, out=momenta, where=is_free[self.momenta])

    def admits(self, states: Floats, round_offs: Floats | None = None) -> Flags:
        return obeys(self._constraints(), states, round_offs)

    def _heat(self, states: Floats) -> Floats:
        return InternalEnergy(self.lib, self.momenta).values(states)

    def nearest(self, states: Floats, held: Flags, references: Floats) -> Floats:
        result = states.copy()
        energy = self.momenta.stop
        typical = ratio(references, references[0])
        typical_heat = self._heat(typical).clip(min=0.0)
        held_momenta = states[self.momenta] * held[self.momenta]

        # An empty node takes a little of the typical gas.
        is_empty = (states[0] <= 0) & ~held[0]
        refill = np.minimum(-states[0], _MOST_HEAT * references[0]) + 1e-10 * references[0]
        result = np.where(is_empty & ~held, refill * typical, result)
        # With a held energy, the density must make the held momenta slow enough.
        for_energy = kinetic_energy(states[energy], held_momenta) * held[energy]
        lack = (for_energy - result[0]).clip(min=0.0)
        margin = np.minimum(lack, for_energy * ratio(_MOST_HEAT * typical_heat, typical[energy]))
        for_energy += np.maximum(margin, _LEAST_HEAT * for_energy) * (for_energy >= result[0])
        needed = np.maximum(self.carrier_for_held(states, held), self.floor)
        result[0] = np.where(held[0], states[0], np.max([result[0], needed, for_energy], axis=0))
        self.clip_ratios(result, held)

        heat = self._heat(result)
        is_cold = (heat <= 0) & (result[0] > 0)
        wanted = np.minimum(-heat, _MOST_HEAT * typical_heat * result[0])
        wanted = np.maximum(
            wanted, _LEAST_HEAT * (result[energy] - heat + typical_heat * result[0])
        )
        result[energy] += (wanted - heat) * (is_cold & ~held[energy])

        # Where the energy is held, the free momenta must leave some of it.
        of_held = kinetic_energy(result[0], held_momenta)
        of_free = kinetic_energy(result[0], result[self.momenta] * ~held[self.momenta])
        spare = result[energy] - of_held
        factors = np.sqrt(ratio((spare - np.minimum(wanted, spare / 2)).clip(min=0.0), of_free))
        is_slowed = is_cold & held[energy] & ~held[self.momenta]
        result[self.momenta] *= np.where(is_slowed, factors.clip(max=1.0), 1.0)
        return result

    def alternatives(self, states: Floats, held: Flags, means: Floats) -> Iterator[Alternative]:
        """Yield states that move as the mean does, and hold next to no heat.

        The kinetic energy of a given momentum is least if all gas has one velocity, and so these
        leave the interior the most heat.
        """
        energy = self.momenta.stop
        typical = ratio(means, means[0])
        velocities = typical[self.momenta]
        heat = _SPARING * self._heat(typical)
        cold = typical.copy()
        cold[energy] += heat - self._heat(typical)

        def completed(density: Floats, velocities: Floats) -> Alternative:
            density = np.where(held[0], states[0], density)
            trial = density * cold
            trial[self.momenta] = density * velocities
            trial = np.where(held, states, trial)
            self.clip_ratios(trial, held)
            least_energy = kinetic_energy(density, trial[self.momenta]) + heat * density
            trial[energy] = np.where(held[energy], states[energy], least_energy)
            return Alternative(self.nearest(trial, held, means[0] * cold))

        # The density with which the held energy, or else the held momenta, fit that velocity.
        held_speeds = np.hypot.reduce(np.abs(velocities * held[self.momenta]), axis=0)
        held_momenta = np.hypot.reduce(np.abs(states * held)[self.momenta], axis=0)
        speeds = np.hypot.reduce(np.abs(velocities), axis=0)
        by_momenta = ratio(
            held_momenta, np.maximum(held_speeds, ratio(held_momenta, _DENSEST * means[0]))
        )
        by_energy = ratio(states[energy], typical[energy])
        yield completed(np.where(held[energy], by_energy, by_momenta), velocities)

        # A node whose energy is held can take kinetic energy off the interior, or density.
        density = np.where(held[energy], ratio(states[energy], cold[energy]), by_momenta)
        density = np.where(held[0], states[0], density)
        fastest = np.sqrt(2 * (ratio(states[energy], density) - heat).clip(min=0.0))
        factors = np.where(held[energy], ratio(fastest, speeds), 1.0)
        yield completed(density, factors * velocities)

        # The least density that the conditions need.
        yield completed(EPSILON * means[0], velocities)
