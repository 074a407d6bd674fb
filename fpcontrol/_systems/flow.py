"""The admissible sets of shallow water and of a gas, as chains of boxes.

    ρ ≥ floor;    |m_k| ≤ max_speed · ρ;    |m|² / 2ρ < E

Shallow water is the first two, with a floor of zero. Each set is convex, so what holds for the
Bernstein coefficients holds everywhere in each cell.
"""

import numpy as np

from fpcontrol._arrays import EPSILON, Floats, ratio
from fpcontrol._systems.chain import Chain
from fpcontrol._systems.mixing import kinetic_energy, mix_velocities

# A value that must be positive keeps this fraction of its own size: far above round-off, and far
# below any error of a scheme. The second, a fraction of the largest, guards against underflow.
_FLOOR, _LEAST_FLOOR = 1e-10, 1e-30
# It also stays so many times above the round-off of its terms.
_ABOVE_ROUND_OFF = 16.0
# A correction may multiply a node's internal energy per mass by this, or raise it to max_speed².
# That keeps the speed of sound, and so the time step, sane where the density was floored.
_MOST_HEATING = 2.0

_NEGATIVE = "Its mean is {}: look for a sink, an outflow or an unstable time step."
_TOO_FAST = "The mean velocity exceeds max_speed={:.6g}: raise that, or shorten the time step."


def shallow_water(chain: Chain, speed: float) -> None:
    """Correct the depth, and then the discharges."""
    momenta = range(1, len(chain.values))
    lower = _least_for_held_momenta(chain, momenta, speed, np.zeros(len(chain.values[0])))
    chain.bound([0], lower, _unbounded(chain), _NEGATIVE.format("negative"), chain.noises[0])
    _bound_momenta(chain, momenta, speed, speed * chain.values[0].clip(min=0.0))


def gas(chain: Chain, speed: float, min_density: float | None, sizes: list[float]) -> None:
    """Correct the density, the momenta and the energy. ``sizes`` are their largest values."""
    momenta, last = range(1, len(chain.values) - 1), len(chain.values) - 1
    _bound_density(chain, momenta, speed, min_density, sizes[0])
    _bound_momenta(chain, momenta, speed, speed * chain.values[0])
    if chain.fixed[last].conditions:
        _slow_where_energy_is_held(chain, momenta, speed)

    density, *moving, energy = chain.values
    kinetic = kinetic_energy(density, moving)
    floor = _internal_floor(chain, kinetic, sizes[-1])
    upper = kinetic + density * np.maximum(_MOST_HEATING * _heat(chain), speed**2)
    lower = _above(energy, kinetic, floor)
    if chain.fixed[last].conditions:
        upper[chain.fixed[last].nodes] = np.inf
    if chain.try_to_bound([last], lower, np.maximum(lower, upper)):
        # The gas is hotter than that limit, or so cold and fast that too little energy is left.
        mix_velocities(chain, speed, floor)
        kinetic = kinetic_energy(density, chain.values[1:-1])
        floor = _that_fits(chain, energy - kinetic, _internal_floor(chain, kinetic, sizes[-1]))
        floor = np.maximum(floor, 4 * EPSILON * kinetic)
        cause = "Its boundary values leave too little internal energy."
        chain.bound([last], _above(energy, kinetic, floor), _unbounded(chain), cause)


def _heat(chain: Chain) -> Floats:
    """The internal energy per mass as it was; where the density was raised, that of the gas around.

    At a node that has emptied, the quotient of its own values means nothing.
    """
    graphs, (density, *momenta, energy) = chain.graphs, chain.targets
    internal = energy - kinetic_energy(density, momenta)
    heat = ratio(internal, density)
    if not chain.corrections[0].changed:
        return heat
    around = [graphs.transport.neighbour_range(graphs.mean(own))[1] for own in (internal, density)]
    return np.where(chain.values[0] > density, graphs.distribute(ratio(*around)), heat)


def _unbounded(chain: Chain) -> Floats:
    return np.full(len(chain.values[0]), np.inf)


def _above(values: Floats, base: Floats | float, floor: Floats) -> Floats:
    """The bound ``base + floor``, but no higher than a value that is above its base already."""
    bound = base + floor
    return np.where(values > base, np.minimum(values, bound), bound)


def _that_fits(chain: Chain, values: Floats, floor: Floats) -> Floats:
    """The floor, lowered on each component to at most half of a positive mean."""
    mass, needed = map(chain.graphs.component_masses, (values, 2 * floor))
    return floor * chain.graphs.at_nodes(
        np.where((mass > 0) & (mass < needed), ratio(mass, needed), 1.0)
    )


def _bound_density(
    chain: Chain, momenta: range, speed: float, min_density: float | None, size: float
) -> None:
    density, noise, upper = chain.values[0], chain.noises[0], _unbounded(chain)
    least = _least_for_held_momenta(
        chain, momenta, speed, np.full(len(density), min_density or 0.0)
    )
    if chain.fixed[-1].conditions:
        held = [chain.values[k] * chain.held(k) for k in momenta]
        needed = ratio(np.square(held).sum(axis=0) / 2, chain.values[-1]) * chain.held(-1)
        least = np.maximum(least, _above(density, needed, _FLOOR * needed))
    cause = _NEGATIVE.format(
        f"below min_density={min_density:.6g}" if min_density else "not positive"
    )
    if min_density and noise is None:
        return chain.bound([0], least, upper, cause)
    floor = np.maximum(_FLOOR * np.abs(density), _LEAST_FLOOR * size)
    if noise is not None:
        floor = np.maximum(floor, _ABOVE_ROUND_OFF * noise)
        least = np.where(least - density <= noise, np.minimum(least, density), least)
    if min_density:
        floor = np.minimum(floor, min_density)
    if not size:
        raise chain.error(0, cause)
    if chain.try_to_bound([0], np.maximum(least, _above(density, 0.0, floor)), upper):
        floor = _that_fits(chain, density, floor)
        chain.bound([0], np.maximum(least, _above(density, 0.0, floor)), upper, cause)


def _least_for_held_momenta(chain: Chain, momenta: range, speed: float, least: Floats) -> Floats:
    """Raise a lower bound to the density that carries each Dirichlet momentum."""
    for k in momenta:
        if chain.fixed[k].conditions:
            nodes = np.setdiff1d(chain.fixed[k].nodes, chain.fixed[0].nodes, assume_unique=True)
            carried, density = np.abs(chain.values[k][nodes]), chain.values[0][nodes]
            needed = carried / speed * (1 + 2 * EPSILON)
            needed = np.where(carried <= speed * density, np.minimum(needed, density), needed)
            least[nodes] = np.maximum(least[nodes], needed)
    return least


def _bound_momenta(chain: Chain, momenta: range, speed: float, limit: Floats) -> None:
    noise = chain.noises[0]
    if noise is not None:
        noise = speed * noise + sum(chain.noises[k] for k in momenta)
    chain.bound(momenta, -limit, limit, _TOO_FAST.format(speed), noise)


def _slow_where_energy_is_held(chain: Chain, momenta: range, speed: float) -> None:
    """Where the energy cannot rise, the free momenta must leave some of it."""
    density, *moving, energy = chain.values
    held, free = (
        np.sum([chain.values[k] ** 2 * (chain.held(k) == flag) for k in momenta], axis=0)
        for flag in (True, False)
    )
    room = (2 * (1 - _FLOOR) * density * energy - held).clip(min=0.0)
    # The momenta shrink alike where they are too large. Elsewhere they share half of what is spare.
    kept = np.where(kinetic_energy(density, moving) < energy, 1.0, ratio(room, free))
    spare = (room - free).clip(min=0.0) / (2 * len(momenta))
    for k in momenta:
        own = np.abs(chain.values[k])
        limit = np.hypot(own * np.sqrt(kept), np.sqrt(spare))
        limit = np.where(chain.held(-1) & ~chain.held(k), limit, np.inf)
        limit, before = np.minimum(limit, np.maximum(speed * density, own)), chain.corrections[k]
        chain.bound([k], -limit, limit, "It needs more than the energy on the Dirichlet boundary.")
        if chain.corrections[k] is not before:
            chain.replace([k], [chain.values[k]])


def _internal_floor(chain: Chain, kinetic: Floats, size: float) -> Floats:
    """The least ``E − |m|² / 2ρ`` to leave at each node."""
    round_off = EPSILON * kinetic
    if chain.noises[0] is not None:
        speeds = np.sqrt(2 * kinetic / chain.values[0])
        of_density, *of_momenta, of_energy = chain.noises
        round_off += of_energy + speeds * (sum(of_momenta) + speeds / 2 * of_density)
    own = np.maximum(_FLOOR * np.abs(chain.values[-1] - kinetic), _ABOVE_ROUND_OFF * round_off)
    return np.maximum(own, _LEAST_FLOOR * size)
