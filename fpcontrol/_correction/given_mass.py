"""Shifts a target to a given mass, where the field varies.

Node ``i`` changes by ``sign · min(factor · variation_i, capacity_i)``, with one factor for the
whole mesh and ``variation_i = sqrt(Σ_j m_ij (u_i − u_j)² / m_i)``. A front thus shifts, and a flat
region keeps every bit. What finds no capacity there goes beyond the bounds, and the solver pushes
it on.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import EPSILON, FLAT, LOWER, UPPER, Flags, Floats, ratio
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._graph.components import exact_sum
from fpcontrol._graph.graphs import Graphs
from fpcontrol._graph.root_finding import find_roots
from fpcontrol._kernels.loader import pointers

# The difference of mass that changes nothing, relative to Σ m|u|. This decides the result.
_NEGLIGIBLE_SHIFT = 4 * EPSILON


class Shift(NamedTuple):
    """How one field was shifted, as its derivative needs to know.

    Attributes:
        means: The original values on the graph where the variation was measured.
        variation: The variation at each node; zero at Dirichlet nodes.
        filled: The nodes whose capacity is used up.
        on_bound: Those of them that the shift holds on the bound, unlike the ones beyond it.
        side: The bound towards which the field moved.
        factor: The factor of the variation, with the sign of the change.
        overflowed: Whether some mass found no capacity where the field varies.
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
    graph = graphs.nodes
    fields = list(problems.fields)
    needs = {}
    capacities = {}
    sides = {}
    sums = _masses(
        graphs,
        {field: (fields[field].box.target, np.abs(fields[field].box.target)) for field in masses},
    )
    for field, (mass, size) in sums.items():
        box = fields[field].box
        need = masses[field] / graph.unit - mass
        needs[field] = abs(need) if abs(need) > _NEGLIGIBLE_SHIFT * size else 0.0
        sides[field] = UPPER if need > 0 else LOWER
        capacities[field] = np.maximum(sides[field] * (box.target - box.bound(sides[field])), 0.0)
    measured = {field: _variation(graphs, fields[field]) for field in masses}
    factors, rests = _find_factors(
        graphs, {field: variation for field, (_, variation) in measured.items()}, capacities, needs
    )

    shifts = {}
    boxes = [problem.box for problem in fields]
    for field, (means, variation) in measured.items():
        box = fields[field].box
        side = sides[field]
        change = np.minimum(factors[field] * variation, capacities[field])
        filled = (change >= capacities[field]) & (variation > 0)
        # A node that starts on the bound counts: moved into the range, it would be shifted back.
        on_bound = filled & (side * (box.target - box.bound(side)) >= 0) & (needs[field] > 0)
        overflowed = rests[field] > _NEGLIGIBLE_SHIFT * needs[field]
        target = np.where(on_bound, box.bound(side), box.target - side * change)
        if overflowed:
            capacity = side * (target - box.bound(side))
            target -= side * _overflow(
                graphs, fields[field].fixed, variation, capacity, rests[field]
            )
        shifts[field] = Shift(
            means=means,
            variation=variation,
            filled=filled,
            on_bound=on_bound,
            side=side,
            factor=-side * factors[field],
            overflowed=overflowed,
        )
        boxes[field] = box.with_target(target)
    fields = list(problems.with_boxes(graph, boxes).fields)
    # A boundary that supplied mass would spoil the given one.
    for field in masses if problems.total is None else range(len(fields)):
        fields[field] = fields[field]._replace(may_open=False)
    return problems._replace(fields=fields), shifts


def _masses(graphs: Graphs, pairs: dict[int, tuple[Floats, Floats]]) -> dict[int, list[float]]:
    """Return ``Σ m·values`` for two arrays of each field, in one reduction."""
    graph = graphs.nodes
    sums = [
        [exact_sum(graph.lib, graph.mass * values) for values in pair] for pair in pairs.values()
    ]
    return dict(zip(pairs, graph.exchange.reduce(np.array(sums)).tolist(), strict=True))


def _find_factors(
    graphs: Graphs,
    variations: dict[int, Floats],
    capacities: dict[int, Floats],
    needs: dict[int, float],
) -> tuple[dict[int, float], dict[int, float]]:
    """Return each field's factor, and the part of its need that finds no capacity.

    The mass placed is concave in the factor, so Newton's method rises to it from below.
    """
    wanted = np.array(list(needs.values()))
    rests = dict(needs)

    def evaluate(factors: Floats) -> tuple[Floats, Floats, Flags]:
        placed = {
            field: np.minimum(factor * variations[field], capacities[field])
            for field, factor in zip(needs, factors, strict=True)
        }
        terms = {
            field: (change, np.where(change < capacities[field], variations[field], 0.0))
            for field, change in placed.items()
        }
        done, slopes = np.array(list(_masses(graphs, terms).values())).T
        rests.update(zip(needs, wanted - done, strict=True))
        return done - wanted, slopes, (wanted - done > _NEGLIGIBLE_SHIFT * wanted) & (slopes > 0)

    factors = find_roots(evaluate, np.ones(len(needs)), graphs.transport.components)
    return dict(zip(needs, factors, strict=True)), rests


def _variation(graphs: Graphs, problem: FieldProblem) -> tuple[Floats, Floats]:
    """Return the values on the transport graph, and their variation at each node."""
    graph = graphs.transport
    means = graphs.mean(problem.box.target).copy()
    variation = np.empty(graph.size)
    graph.lib.variation(graph.struct, *pointers(graph.exchange.ghosted(means), variation), FLAT)
    variation = graphs.distribute(variation)
    variation[problem.fixed] = 0.0
    return means, variation


def _overflow(
    graphs: Graphs, fixed: np.ndarray, variation: Floats, capacity: Floats, rest: float
) -> Floats:
    """Return the changes that place the rest beyond the bounds.

    A flat component takes its part evenly.
    """
    components = graphs.transport.components
    exchange = graphs.nodes.exchange
    mass = graphs.nodes.mass
    movable = (mass > 0).astype(float)
    movable[fixed] = 0.0
    if not exchange.on_any_rank(movable.any()):
        movable = (mass > 0).astype(float)
    varying, volumes, capacities = (
        components.sum(graphs.sum_over_cells(mass * values))
        for values in (variation, movable, np.where(mass > 0, capacity, 0.0))
    )
    capacities = capacities.clip(0.0, rest)
    # Components that vary come first. If none has capacity, the corrector finds the mass
    # infeasible.
    for portions in (np.where(varying > 0, capacities, 0.0), capacities):
        if (total := exchange.global_sum(components.total(portions))[0]) >= rest:
            break
    if not total:
        portions = volumes
        total = exchange.global_sum(components.total(volumes))[0]
    if not total:
        raise ValueError("No mass can be given to a field whose weight is zero everywhere.")
    density = ratio(portions * (rest / total), np.where(varying > 0, varying, volumes))
    return graphs.at_nodes(density) * np.where(graphs.at_nodes(varying) > 0, variation, movable)
