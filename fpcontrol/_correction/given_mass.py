"""Shifts a target to a given mass, where the field varies.

Node ``i`` changes by ``sign · min(factor · variation_i, room_i)``, with one factor for the whole
mesh and ``variation_i = sqrt(Σ_j m_ij (u_i − u_j)² / m_i)``. A front thus shifts, and a flat region
keeps every bit. What finds no room there goes beyond the bounds, and the solver pushes it on.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import EPSILON, LOWER, UPPER, Flags, Floats, ratio
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._graph.components import exact_sum
from fpcontrol._graph.graphs import Graphs
from fpcontrol._graph.root_finding import find_roots
from fpcontrol._kernels.loader import pointers

#: A difference below this fraction of the values is the round-off of a flat field.
FLAT = 1e-12
# A difference of mass below this fraction of Σ m|u| changes nothing.
_NEGLIGIBLE_SHIFT = 4 * EPSILON


class Shift(NamedTuple):
    """How one field was shifted, as its derivative needs to know.

    Attributes:
        means: The original values on the graph where the variation was measured.
        variation: The variation at each node; zero at Dirichlet nodes.
        filled: The nodes whose room is used up.
        on_bound: Those of them that had some.
        side: The bound towards which the field moved.
        factor: The factor of the variation, with the sign of the change.
        overflowed: Whether some mass found no room where the field varies.
    """

    means: Floats
    variation: Floats
    filled: Flags
    on_bound: Flags
    side: int
    factor: float
    overflowed: bool


def shift_to_masses(
    graphs: Graphs, problems: Problems, masses: Mapping[int, float]
) -> tuple[Problems, dict[int, Shift]]:
    """Give these fields their masses, summed over all components, and close their boundaries.

    The fields share their reductions. Collective.
    """
    graph, fields = graphs.nodes, list(problems.fields)
    needs, rooms, sides = {}, {}, {}
    sums = _masses(
        graphs, {k: (fields[k].box.target, np.abs(fields[k].box.target)) for k in masses}
    )
    for k, (mass, size) in sums.items():
        box, need = fields[k].box, masses[k] / graph.unit - mass
        needs[k] = abs(need) if abs(need) > _NEGLIGIBLE_SHIFT * size else 0.0
        sides[k] = UPPER if need > 0 else LOWER
        rooms[k] = np.maximum(sides[k] * (box.target - box.bound(sides[k])), 0.0)
    measured = {k: _variation(graphs, fields[k]) for k in masses}
    factors, rests = _find_factors(graphs, {k: v for k, (_, v) in measured.items()}, rooms, needs)

    shifts, boxes = {}, [problem.box for problem in fields]
    for k, (means, variation) in measured.items():
        box, side, change = fields[k].box, sides[k], np.minimum(factors[k] * variation, rooms[k])
        filled = (change >= rooms[k]) & (variation > 0) & (needs[k] > 0)
        on_bound, overflowed = filled & (change > 0), rests[k] > _NEGLIGIBLE_SHIFT * needs[k]
        target = np.where(on_bound, box.bound(side), box.target - side * change)
        if overflowed:
            room = side * (target - box.bound(side))
            target -= side * _overflow(graphs, fields[k].fixed, variation, room, rests[k])
        shifts[k] = Shift(
            means=means,
            variation=variation,
            filled=filled,
            on_bound=on_bound,
            side=side,
            factor=-side * factors[k],
            overflowed=overflowed,
        )
        boxes[k] = box.with_target(target)
    fields = list(problems.with_boxes(graph, boxes).fields)
    # A boundary that supplied mass would spoil the given one.
    for k in masses if problems.total is None else range(len(fields)):
        fields[k] = fields[k]._replace(may_open=False)
    return problems._replace(fields=fields), shifts


def _masses(graphs: Graphs, pairs: dict[int, tuple[Floats, Floats]]) -> dict[int, list[float]]:
    """``Σ m·values`` for two arrays of each field, in one reduction."""
    graph = graphs.nodes
    sums = [
        [exact_sum(graph.lib, graph.mass * values) for values in pair] for pair in pairs.values()
    ]
    return dict(zip(pairs, graph.exchange.reduce(np.array(sums)).tolist(), strict=True))


def _find_factors(
    graphs: Graphs, variations: dict[int, Floats], rooms: dict[int, Floats], needs: dict[int, float]
) -> tuple[dict[int, float], dict[int, float]]:
    """Each field's factor, and the part of its need that finds no room.

    The mass placed is concave in the factor, so Newton's method rises to it from below.
    """
    wanted, rests = np.array(list(needs.values())), dict(needs)

    def evaluate(factors: Floats) -> tuple[Floats, Floats, Flags]:
        placed = {
            k: np.minimum(s * variations[k], rooms[k]) for k, s in zip(needs, factors, strict=True)
        }
        terms = {
            k: (own, np.where(own < rooms[k], variations[k], 0.0)) for k, own in placed.items()
        }
        done, slopes = np.array(list(_masses(graphs, terms).values())).T
        rests.update(zip(needs, wanted - done, strict=True))
        return done - wanted, slopes, (wanted - done > _NEGLIGIBLE_SHIFT * wanted) & (slopes > 0)

    factors = find_roots(evaluate, np.ones(len(needs)), graphs.transport.components)
    return dict(zip(needs, factors, strict=True)), rests


def _variation(graphs: Graphs, problem: FieldProblem) -> tuple[Floats, Floats]:
    """The values on the graph along which mass travels, and their variation at each node."""
    graph, means = graphs.transport, graphs.mean(problem.box.target).copy()
    variation = np.empty(graph.size)
    graph.lib.variation(graph.struct, *pointers(graph.exchange.ghosted(means), variation), FLAT)
    variation = graphs.distribute(variation)
    variation[problem.fixed] = 0.0
    return means, variation


def _overflow(
    graphs: Graphs, fixed: np.ndarray, variation: Floats, room: Floats, rest: float
) -> Floats:
    """The changes that place the rest beyond the bounds. A flat component takes its part evenly."""
    components, exchange, mass = (
        graphs.transport.components,
        graphs.nodes.exchange,
        graphs.nodes.mass,
    )
    movable = (mass > 0).astype(float)
    movable[fixed] = 0.0
    if not exchange.on_any_rank(movable.any()):
        movable = (mass > 0).astype(float)
    varying, volumes, rooms = (
        components.sum(graphs.sum_over_cells(mass * values))
        for values in (variation, movable, np.where(mass > 0, room, 0.0))
    )
    rooms = rooms.clip(0.0, rest)
    # Components that vary come first. If no component has room, the infeasibility is for the corrector to
    # judge.
    for shares in (np.where(varying > 0, rooms, 0.0), rooms):
        if (total := exchange.global_sum(components.total(shares))[0]) >= rest:
            break
    if not total:
        shares, total = volumes, exchange.global_sum(components.total(volumes))[0]
    if not total:
        raise ValueError("No mass can be given to a field whose weight is zero everywhere.")
    density = ratio(shares * (rest / total), np.where(varying > 0, varying, volumes))
    return graphs.at_nodes(density) * np.where(graphs.at_nodes(varying) > 0, variation, movable)
