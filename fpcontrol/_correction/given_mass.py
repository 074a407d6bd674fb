"""Shifts a target to a given mass, where the field varies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats, ratio
from fpcontrol._correction.boundary.reservoir import Pinned
from fpcontrol._graph.components import exact_sum
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import pointers

#: A difference below this share of the values is the round-off of a flat field.
FLAT = 1e-12
# A difference of mass below this share of Σ m|u| changes nothing.
_SAME_MASS = 4 * EPSILON
# Each round fills some nodes or ends; what is left after so many goes to the solver.
_MAX_ROUNDS = 30


@dataclass
class Shift:
    """``target = original + sign · min(factor · variation, room)``, plus what did not fit there.

    Attributes:
        means: The original values on the graph where the variation was measured.
        filled: The nodes whose room is used up.
        on_bound: Those of them that had some.
        overflowed: Whether some mass found no room where the field varies.
    """

    means: Floats
    variation: Floats
    target: Floats
    filled: Flags
    on_bound: Flags
    sign: float = 0.0
    factor: float = 0.0
    overflowed: bool = False


def shift_to_masses(
    graphs: Graphs, fields: Sequence[Pinned], masses: Sequence[float]
) -> list[Shift]:
    """Give each field its mass, summed over all components. The fields share their reductions."""
    graph, exchange = graphs.nodes, graphs.nodes.exchange
    shifts = [_no_shift(graphs, pinned) for pinned in fields]
    terms = (graph.mass * t for s in shifts for t in (s.target, np.abs(s.target)))
    sums = exchange.sum(*(exact_sum(graph.lib, term) for term in terms))
    needs, rooms = {}, {}
    for k, (pinned, mass) in enumerate(zip(fields, masses, strict=True)):
        box, need = pinned.box, float(mass) / graph.unit - sums[2 * k]
        if abs(need) > _SAME_MASS * sums[2 * k + 1]:
            needs[k], shifts[k].sign = abs(need), float(np.sign(need))
            rooms[k] = np.maximum(box.upper - box.target if need > 0 else box.target - box.lower, 0)

    # The mass placed is concave in the factor, so Newton's method rises to it from below.
    placed = {k: np.zeros(graph.size) for k in needs}
    busy, rests = list(needs), dict(needs)
    for _ in range(_MAX_ROUNDS):
        if not busy:
            break
        terms = (
            graph.mass * values
            for k in busy
            for values in (placed[k], np.where(placed[k] < rooms[k], shifts[k].variation, 0.0))
        )
        sums = exchange.sum(*(exact_sum(graph.lib, term) for term in terms))
        for k, done, slope in zip(list(busy), sums[::2], sums[1::2], strict=True):
            rests[k] = needs[k] - done
            if rests[k] <= _SAME_MASS * needs[k] or not slope:
                busy.remove(k)
            else:
                shifts[k].factor += rests[k] / slope
                placed[k] = np.minimum(shifts[k].factor * shifts[k].variation, rooms[k])

    for k, change in placed.items():
        shift, box = shifts[k], fields[k].box
        shift.filled = (change >= rooms[k]) & (shift.variation > 0)
        shift.on_bound = shift.filled & (change > 0)
        bound = box.upper if shift.sign > 0 else box.lower
        shift.target = np.where(shift.on_bound, bound, box.target + shift.sign * change)
        if k in busy or rests[k] > _SAME_MASS * needs[k]:
            rest = needs[k] - exchange.sum(exact_sum(graph.lib, graph.mass * change))[0]
            shift.target += shift.sign * _overflow(graphs, fields[k], shift, rest)
            shift.overflowed = True
    return shifts


def _no_shift(graphs: Graphs, pinned: Pinned) -> Shift:
    graph, target = graphs.across, pinned.box.target
    means = target.copy() if graphs.members is None else graphs.mean(target)
    variation = np.empty(graph.size)
    graph.lib.variation(graph.struct, *pointers(graph.exchange.ghosted(means), variation), FLAT)
    variation = graphs.distribute(variation)
    variation[pinned.fixed] = 0.0
    return Shift(means, variation, target, *np.zeros((2, len(target)), bool))


def _overflow(graphs: Graphs, pinned: Pinned, shift: Shift, rest: float) -> Floats:
    """Mass beyond the bounds, from where the solver pushes it on. A flat component takes it evenly."""
    components, exchange, mass = graphs.across.components, graphs.nodes.exchange, graphs.nodes.mass
    room = pinned.box.upper - shift.target if shift.sign > 0 else shift.target - pinned.box.lower
    movable = (mass > 0).astype(float)
    movable[pinned.fixed] = 0.0
    if not exchange.any(movable.any()):
        movable = (mass > 0).astype(float)
    varying, volumes, rooms = (
        components.sum(graphs.sum_over_cells(mass * values))
        for values in (shift.variation, movable, np.where(mass > 0, room, 0.0))
    )
    rooms = rooms.clip(0.0, rest)
    # Components that vary come first. If no component has room, the misfit is for the corrector to judge.
    for shares in (np.where(varying > 0, rooms, 0.0), rooms):
        if (total := exchange.sum(components.total(shares))[0]) >= rest:
            break
    if not total:
        shares, total = volumes, exchange.sum(components.total(volumes))[0]
    if not total:
        raise ValueError("No mass can be given to a field whose weight is zero everywhere.")
    density = ratio(shares * (rest / total), np.where(varying > 0, varying, volumes))
    at_nodes = graphs.distribute(components.label)
    return density[at_nodes] * np.where(varying[at_nodes] > 0, shift.variation, movable)
