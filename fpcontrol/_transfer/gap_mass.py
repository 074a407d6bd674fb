"""The room into which the mass of the gaps between two meshes goes.

The gap mass starts at the boundary, and a correction carries it to the nearest room. Each connected
component gets the narrowest of these boxes around the projected field that holds it with ease:

1. a small fraction of the way to the local range, and next to nothing in thin cells. Wall values thus
   stay as they are, and what one transfer adds, the transfer back takes from the same place;
2. the local range;
3. the old field's whole range;
4. that range, widened evenly by the least amount.
"""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Floats, Interval, ratio
from fpcontrol._correction.base import ROUND_OFF
from fpcontrol._correction.problems import Problems
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs

# The fraction of the way to the local range in the first box. With this and the next, wall values
# drift by under 1% in the round trips of `tests/transfer/test_gaps.py`.
_GENTLE = 0.03
# A box holds a gap mass with ease if it has so many times the room, so the gap mass stays local.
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
    """The bounds that hold the gap mass, and by how much they leave the whole range. Collective.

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
        graphs.component_masses(v) for v in (gap_mass, np.ones(len(values)), np.abs(values))
    )
    bounds, beyond = [], 0.0
    for place, side in enumerate((LOWER, UPPER)):
        need = (-side * net).clip(min=0.0)
        limit = np.inf if given is None else side * (values - given[place])
        nearby, anywhere = (
            np.minimum(side * (values - own[place]), limit).clip(min=0.0) for own in (local, whole)
        )
        room = _GENTLE * shape_quality * nearby
        for wider in (shape_quality * nearby, nearby, np.maximum(nearby, anywhere)):
            has, could = graphs.component_masses(room), graphs.component_masses(wider - room)
            room = room + ratio(_EASE * need - has, could).clip(0.0, 1.0)[label] * (wider - room)
        lack = need - graphs.component_masses(room)
        evenly = ratio(np.where(lack > ROUND_OFF / 4 * sizes, lack, 0.0), volumes)
        if given is None:
            bounds.append(values - side * (room + evenly[label]))
            beyond = max(beyond, evenly.max(initial=0.0))
            end = whole[place] - side * evenly[label]
            # Round-off must not carry a bound past the range.
            bounds[-1] = side * np.maximum(side * bounds[-1], np.minimum(side * end, side * values))
        else:
            # Widen evenly as far as the user's bounds allow, and beyond that leave it to them.
            room = np.minimum(room + _EASE * evenly[label], limit)
            short = (graphs.component_masses(room) < need)[label]
            bound = side * np.maximum(side * values - room, side * given[place])
            bounds.append(np.where(short, given[place], bound))
    return (bounds[0], bounds[1]), graphs.nodes.exchange.global_max(beyond)[0]


def bounds_for_sum(
    graphs: Graphs, given: Problems, wholes: Sequence[tuple[float, float]]
) -> tuple[Problems, Problems]:
    """Widen the total evenly by what the volumes make it lack. Collective.

    The fields may then need more room than each does alone. So the second result is a fallback: each
    one's whole old range, stretched as the sum is, which keeps a bound of zero.
    """
    total = given.total
    assert total is not None
    above, below, size = graphs.capacity(total)
    volumes = graphs.component_masses(np.ones(graphs.nodes.size))
    lacks = [np.where(-room > ROUND_OFF * size, -room, 0.0) for room in (above, below)]
    fall, rise = (graphs.at_nodes(ratio(lack, volumes)) for lack in lacks)
    if graphs.nodes.exchange.on_any_rank(fall.any() or rise.any()):
        given = given._replace(total=Box(total.target, total.lower - fall, total.upper + rise))
    stretch = graphs.at_nodes(ratio(_EASE * np.maximum(*lacks), size))
    factors = 1 / (1 + stretch), 1 + stretch
    boxes = [
        Box(
            own.box.target,
            np.minimum.reduce([own.box.lower, *(low * factor for factor in factors)]),
            np.maximum.reduce([own.box.upper, *(high * factor for factor in factors)]),
        )
        for own, (low, high) in zip(given.fields, wholes, strict=True)
    ]
    return given, given.with_boxes(graphs.nodes, boxes)
