"""The capacity into which the mass of the gaps between two meshes goes.

The gap mass starts at the boundary, and a correction carries it to the nearest capacity. Each
connected component gets the narrowest of these boxes around the projected field that holds it with
ease:

1. a small fraction of the way to the local range, and next to nothing in thin cells. Wall values
   thus stay as they are, and what one transfer adds, the transfer back takes from the same place;
2. the local range;
3. the old field's whole range;
4. that range, widened evenly by the least amount.
"""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Floats, Interval, ratio
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs

# These numbers decide the result.

# The fraction of the way to the local range in the first box. Wall values then drift by under 1% in
# the round trips of `tests/transfer/test_gaps.py`.
_GENTLE = 0.03
# The capacity, relative to a gap's mass, with which a box holds that mass near the gap.
_EASE = 2.0


def bounds_for_gap_mass(
    graphs: Graphs,
    values: Floats,
    gap_mass: Floats,
    local: Interval,
    whole: tuple[float, float],
    shape_quality: Floats,
    given: Interval | None,
) -> tuple[Interval, float]:
    """Return the bounds that hold the gap mass. Collective.

    Also return by how much they leave the whole range.

    Args:
        graphs: The new graphs.
        values: The projected field at the nodes.
        gap_mass: The change of each value that would place the gap mass where it starts.
        local: The old field's range around each node.
        whole: Its range over the mesh.
        shape_quality: One at nodes whose cells are not thin, and less at the others.
        given: The user's own bounds, which hold in any case.
    """
    label = graphs.at_nodes(np.arange(graphs.transport.components.count))
    net, volumes, sizes = (
        graphs.component_masses(density)
        for density in (gap_mass, np.ones(len(values)), np.abs(values))
    )
    bounds = []
    widening = 0.0
    for place, side in enumerate((LOWER, UPPER)):
        need = (-side * net).clip(min=0.0)
        limit = np.inf if given is None else side * (values - given[place])
        nearby, anywhere = (
            np.minimum(side * (values - limits[place]), limit).clip(min=0.0)
            for limits in (local, whole)
        )
        capacity = _GENTLE * shape_quality * nearby
        for wider in (shape_quality * nearby, nearby, np.maximum(nearby, anywhere)):
            present = graphs.component_masses(capacity)
            additional = graphs.component_masses(wider - capacity)
            capacity = capacity + ratio(_EASE * need - present, additional).clip(0.0, 1.0)[
                label
            ] * (wider - capacity)
        defect = need - graphs.component_masses(capacity)
        evenly = ratio(np.where(defect > ROUND_OFF / 4 * sizes, defect, 0.0), volumes)
        if given is None:
            bounds.append(values - side * (capacity + evenly[label]))
            widening = max(widening, evenly.max(initial=0.0))
            end = whole[place] - side * evenly[label]
            # Round-off must not carry a bound past the range.
            bounds[-1] = side * np.maximum(side * bounds[-1], np.minimum(side * end, side * values))
        else:
            # Widen evenly as far as the user's bounds allow, and beyond that leave it to them.
            capacity = np.minimum(capacity + _EASE * evenly[label], limit)
            short = (graphs.component_masses(capacity) < need)[label]
            bound = side * np.maximum(side * values - capacity, side * given[place])
            bounds.append(np.where(short, given[place], bound))
    return (bounds[0], bounds[1]), graphs.nodes.exchange.global_max(widening)[0]


def bounds_for_sum(
    graphs: Graphs, given: Problems, wholes: Sequence[tuple[float, float]]
) -> tuple[Problems, Problems]:
    """Widen the total evenly by what the volumes make it lack. Collective.

    The fields may then need more capacity than each does alone. So the second result is a fallback:
    each one's whole old range, stretched as the sum is, which keeps a bound of zero.
    """
    total = given.total
    assert total is not None
    above, below, size = graphs.capacity(total)
    volumes = graphs.component_masses(np.ones(graphs.nodes.size))
    defects = [
        np.where(-capacity > ROUND_OFF * size, -capacity, 0.0) for capacity in (above, below)
    ]
    fall, rise = (graphs.at_nodes(ratio(defect, volumes)) for defect in defects)
    if graphs.nodes.exchange.on_any_rank(fall.any() or rise.any()):
        given = given._replace(total=Box(total.target, total.lower - fall, total.upper + rise))
    stretch = graphs.at_nodes(ratio(_EASE * np.maximum(*defects), size))
    factors = 1 / (1 + stretch), 1 + stretch
    boxes = [
        Box(
            problem.box.target,
            np.minimum.reduce([problem.box.lower, *(low * factor for factor in factors)]),
            np.maximum.reduce([problem.box.upper, *(high * factor for factor in factors)]),
        )
        for problem, (low, high) in zip(given.fields, wholes, strict=True)
    ]
    return given, given.with_boxes(graphs.nodes, boxes)
