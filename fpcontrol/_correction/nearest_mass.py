"""Shifts a target to a given mass under an L² objective, so that the result is the nearest field.

On the fields of one mass, ``‖u − t − s‖² − ‖u − t‖²`` is a constant for any number ``s``. So the
target may be shifted evenly. In the lumped norm the nearest field is then ``clip(t + s)``, and
needs no solver.
"""

from collections.abc import Mapping

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats
from fpcontrol._correction.problems import Problems
from fpcontrol._graph.box import Box
from fpcontrol._graph.components import exact_sum
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.root_finding import find_roots
from fpcontrol._solvers.catalogue import DensityNorm


def shift_evenly(
    graph: FluxGraph, problems: Problems, masses: Mapping[int, float], norm: DensityNorm
) -> tuple[Problems, dict[int, float]]:
    """Shift those fields whose masses fit their bounds, and close their boundaries. Collective.

    Also returns, by shifted field, the ``Σ m|change|`` that clipping has already made.
    """
    components = graph.components
    boxes = problems.boxes()
    moved = {}
    for field, mass in masses.items():
        box = boxes[field]
        nearest = _clipped_shift(graph, box, mass / graph.unit)
        if nearest is None:
            continue
        # Each component keeps the mass that the projection gives it.
        shifted = box.target + components.mean(graph.mass * (nearest - box.target))
        clipping = graph.unit * graph.exchange.global_dot(graph.mass, np.abs(nearest - shifted))
        boxes[field] = box.with_target(nearest if norm == "lumped" else shifted)
        moved[field] = clipping if norm == "lumped" else 0.0
    fields = [
        problem._replace(may_open=False) if field in moved else problem
        for field, problem in enumerate(problems.with_boxes(graph, boxes).fields)
    ]
    return problems._replace(fields=fields), moved


def _clipped_shift(graph: FluxGraph, box: Box, mass: float) -> Floats | None:
    """Return ``clip(t + s)`` with this ``Σ m u`` over the whole mesh, or None if there is none."""
    has_mass = graph.mass > 0

    def sums(*rows: Floats) -> list[float]:
        weighted = (graph.mass * np.where(has_mass, row, 0.0) for row in rows)
        return graph.exchange.global_sum(*(exact_sum(graph.lib, terms) for terms in weighted))

    least, most, volume = sums(box.lower, box.upper, np.ones(graph.size))
    if not (least <= mass <= most and volume):
        return None

    def shifted(start: Floats, direction: Floats) -> Floats:
        def evaluate(shift: Floats) -> tuple[Floats, Floats, Flags]:
            values = np.clip(start + shift * direction, box.lower, box.upper)
            is_free = (box.lower < values) & (values < box.upper)
            total, slope, size = np.array(sums(values, is_free * direction, np.abs(values)))[
                :, None
            ]
            return total - mass, slope, np.abs(total - mass) > 4 * EPSILON * size

        shift = find_roots(evaluate, np.array([volume]), graph.components)
        return np.clip(start + shift * direction, box.lower, box.upper)

    values = shifted(box.target, has_mass.astype(float))
    # Far outside the bounds, the target's last digit is too coarse for an exact mass.
    is_free = has_mass & (box.lower < values) & (values < box.upper)
    return shifted(values, is_free.astype(float))
