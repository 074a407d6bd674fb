"""Turns kinetic energy into heat, where a cold and fast gas has too little.

Mixing velocities keeps the momentum and the limit of speed, and lowers ``Σ m |m|² / 2ρ``. It starts
around the nodes without internal energy and widens; at last a whole component takes its mean
velocity, which leaves all the internal energy of the mean state. That sum is convex, so the least
fraction of the mixed state that suffices is known without a search.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._graph.graphs import Graphs
from fpcontrol._systems.chain import Chain

# Each round mixes one edge farther. After so many, it is no longer local anyway.
_ROUNDS = 16


def kinetic_energy(density: Floats, momenta: Sequence[Floats]) -> Floats:
    """``|m|² / 2ρ``, and zero where the density is not positive."""
    squares = momenta[0] * momenta[0]
    for own in momenta[1:]:
        squares += own * own
    return ratio(squares, 2 * density)


def mix_velocities(chain: Chain, speed: float, floor: Floats) -> None:
    """Change the momenta until the internal energy fits above its floor. Collective."""
    graphs, (density, *momenta, energy) = chain.graphs, chain.values
    masses, exchange, last = graphs.component_masses, graphs.nodes.exchange, len(momenta) + 1
    volumes, mass = masses(np.ones(len(density))), masses(density)
    at_most = masses(energy) - kinetic_energy(mass, list(map(masses, momenta)))
    if exchange.on_any_rank(((at_most <= 0) & (volumes > 0)).any()):
        raise chain.error(
            last,
            "The mean state has no positive internal energy: the total energy is less than the "
            "kinetic energy of the mean velocity. Look for a sink or an unstable time step.",
        )
    internal = energy - kinetic_energy(density, momenta)
    now = masses(internal)
    # With as much to spare as was lacking, the energy need not come from every node.
    wanted = np.minimum(np.maximum(-now, 4 * masses(floor)), at_most / 2)
    if not exchange.on_any_rank((short := (now < wanted) & (volumes > 0)).any()):
        return

    free = ~np.any([chain.held(k) for k in range(1, last + 1)], axis=0) & (graphs.nodes.mass > 0)
    result = np.array(momenta)
    for mixed, is_last in _mixtures(graphs, density * free, np.array(momenta), internal < floor):
        gain = masses(kinetic_energy(density, momenta) - kinetic_energy(density, list(mixed)))
        done = short & ((now + gain >= wanted) | is_last)
        share = graphs.at_nodes(ratio(wanted - now, gain).clip(max=1.0) * done)
        result += share * (mixed - momenta)
        if not exchange.on_any_rank((short := short & ~done).any()):
            break
    limit = np.maximum(speed * density, np.abs(momenta))
    chain.replace(range(1, last), list(result.clip(-limit, limit)))


def _mixtures(
    graphs: Graphs, density: Floats, momenta: Floats, cold: Flags
) -> Iterator[tuple[Floats, bool]]:
    """Momenta that are mixed ever more widely, and whether they are the last.

    Nodes with a ``density`` of zero take no part.
    """
    graph, weights, free = graphs.transport, graphs.nodes.mass * density, density > 0
    masses = graphs.sum_over_cells(weights)
    velocities = np.array(
        [ratio(graphs.sum_over_cells(graphs.nodes.mass * free * own), masses) for own in momenta]
    )
    active, rows = graphs.sum_over_cells(cold.astype(float)) > 0, graph.rows()
    for _ in range(_ROUNDS):
        in_play = graphs.distribute(active) & free
        yield (
            np.where(
                in_play, density * np.array(list(map(graphs.distribute, velocities))), momenta
            ),
            False,
        )
        active = graph.neighbour_range(active.astype(float))[1] > 0
        # With the lesser density on each edge, a new velocity is a mean of old ones.
        densities = graph.exchange.ghosted(ratio(masses, graph.mass) * active)
        links = graph.weights * np.minimum(densities[rows], densities[graph.columns])
        velocities -= [ratio(graph.apply_laplacian(own, links), masses) for own in velocities]
    mass = graphs.component_masses(density)
    means = [graphs.at_nodes(ratio(graphs.component_masses(free * own), mass)) for own in momenta]
    yield np.where(free, density * np.array(means), momenta), True
