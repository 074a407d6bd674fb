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

# All of these decide the result.
# The fraction of the surrounding density towards which a density is lifted.
_LIFT = 0.2
# Half the width, in layers of nodes, of the widest hole that is lifted with continuous elements.
_LAYERS_OF_HOLE = 2
# The least heat of a node that cannot mix, relative to its energy.
_LEAST_HEAT = 2e-12
# The most heat or density that such a node is given, relative to a typical state's.
_MOST_HEAT = 0.1
# The least density that such a node is given if it is empty, relative to a typical state's.
_LEAST_REFILL = 1e-10
# The heat that a boundary keeps if the interior needs the rest, relative to the mean's.
_SPARING = 1e-3
# The density, relative to the mean, that is first tried at most for a prescribed momentum.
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
        is_free = ~call.prescribed() if has_conditions else np.ones((len(call.states), 1), bool)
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

    def nearest(self, states: Floats, prescribed: Flags, references: Floats) -> Floats:
        typical = ratio(references, references[0])
        # The heat of a unit of the typical gas.
        specific_heat = self._heat(typical).clip(min=0.0)

        # An empty node takes a little of the typical gas.
        is_empty = (states[0] <= 0) & ~prescribed[0]
        refill = np.minimum(-states[0], _MOST_HEAT * references[0]) + _LEAST_REFILL * references[0]
        result = np.where(is_empty & ~prescribed, refill * typical, states)

        heat_share = ratio(_MOST_HEAT * specific_heat, typical[self.momenta.stop])
        for_energy = self._density_for_prescribed_energy(states, prescribed, result[0], heat_share)
        for_limits = np.maximum(self.carrier_for_prescribed(states, prescribed), self.floor)
        densest = np.max([result[0], for_limits, for_energy], axis=0)
        result[0] = np.where(prescribed[0], states[0], densest)
        self.clip_ratios(result, prescribed)
        self._warm_up(result, prescribed, specific_heat)
        return result

    def _density_for_prescribed_energy(
        self, states: Floats, prescribed: Flags, density: Floats, heat_share: Floats
    ) -> Floats:
        """Return the density at which a held energy leaves some heat beside the held momenta.

        The heat ``E − |m|² / 2ρ`` vanishes at ``ρ₀ = |m|² / 2E``. A node with ``ρ ≤ ρ₀`` goes
        beyond ``ρ₀`` by as much as it lacked, but by at most ``heat_share · ρ₀``.
        """
        energy = self.momenta.stop
        momentum = _lengths(states[self.momenta] * prescribed[self.momenta])
        least = ratio(momentum, 2 * states[energy]) * momentum * prescribed[energy]
        margin = np.minimum((least - density).clip(min=0.0), heat_share * least)
        return least + np.maximum(margin, _LEAST_HEAT * least) * (least >= density)

    def _warm_up(self, states: Floats, prescribed: Flags, specific_heat: Floats) -> None:
        """Give each cold node the heat ``e = min(−heat, 0.1 ρ · specific_heat)``, in place.

        A free energy rises by ``e − heat``. Beside a held energy, the free momenta ``m_f`` are
        scaled by ``s``, with ``s² |m_f|² / 2ρ = R − min(e, R / 2)``. There ``R`` is the energy less
        the kinetic energy of the held momenta.
        """
        energy = self.momenta.stop
        density = states[0]
        heat = self._heat(states)
        is_cold = (heat <= 0) & (density > 0)
        least = _LEAST_HEAT * (states[energy] - heat + specific_heat * density)
        wanted = np.maximum(np.minimum(-heat, _MOST_HEAT * specific_heat * density), least)
        states[energy] += (wanted - heat) * (is_cold & ~prescribed[energy])

        is_prescribed = prescribed[self.momenta]
        rest = states[energy] - kinetic_energy(density, states[self.momenta] * is_prescribed)
        allowed = (rest - np.minimum(wanted, rest / 2)).clip(min=0.0)
        factors = np.sqrt(
            ratio(allowed, kinetic_energy(density, states[self.momenta] * ~is_prescribed))
        )
        is_slowed = is_cold & prescribed[energy] & ~is_prescribed
        states[self.momenta] *= np.where(is_slowed, factors.clip(max=1.0), 1.0)

    def alternatives(
        self, states: Floats, prescribed: Flags, means: Floats
    ) -> Iterator[Alternative]:
        """Yield states that move with the mean's velocity ``v``, and hold next to no heat.

        The kinetic energy of a given momentum is least if all gas has one velocity, and so these
        leave the interior the most heat. A free density follows from what is held: ``ρ = E / e``
        for the mean's specific energy ``e``, or else ``ρ = |m| / |v|`` over the held components.
        """
        energy = self.momenta.stop
        typical = ratio(means, means[0])
        velocities = typical[self.momenta]
        heat = _SPARING * self._heat(typical)
        cold = typical.copy()
        cold[energy] += heat - self._heat(typical)

        def completed(density: Floats, velocities: Floats) -> Alternative:
            density = np.where(prescribed[0], states[0], density)
            trial = density * cold
            trial[self.momenta] = density * velocities
            trial = np.where(prescribed, states, trial)
            self.clip_ratios(trial, prescribed)
            least_energy = kinetic_energy(density, trial[self.momenta]) + heat * density
            trial[energy] = np.where(prescribed[energy], states[energy], least_energy)
            return Alternative(self.nearest(trial, prescribed, means[0] * cold))

        prescribed_speeds = _lengths(velocities * prescribed[self.momenta])
        prescribed_momenta = _lengths((states * prescribed)[self.momenta])
        least_speeds = ratio(prescribed_momenta, _DENSEST * means[0])
        by_momenta = ratio(prescribed_momenta, np.maximum(prescribed_speeds, least_speeds))
        by_energy = ratio(states[energy], typical[energy])
        yield completed(np.where(prescribed[energy], by_energy, by_momenta), velocities)

        # A node whose energy is held can take kinetic energy off the interior, or density.
        density = np.where(prescribed[energy], ratio(states[energy], cold[energy]), by_momenta)
        density = np.where(prescribed[0], states[0], density)
        fastest = np.sqrt(2 * (ratio(states[energy], density) - heat).clip(min=0.0))
        factors = np.where(prescribed[energy], ratio(fastest, _lengths(velocities)), 1.0)
        yield completed(density, factors * velocities)

        # The least density that the conditions need.
        yield completed(EPSILON * means[0], velocities)

        # The mean's velocity at any density, as for an inlet that holds most of a thin gas.
        unlimited = ratio(prescribed_momenta, np.maximum(prescribed_speeds, EPSILON * least_speeds))
        yield completed(np.where(prescribed[energy], by_energy, unlimited), velocities)


def _lengths(vectors: Floats) -> Floats:
    """Return the length of each column, without overflow."""
    return np.hypot.reduce(np.abs(vectors), axis=0)
