"""Makes the mass exact after an inexact solve, by clipping and redistributing.

The solver's values are clipped to their bounds, and the mass that this adds or removes is returned
by the nodes that have capacity. This is ClipAndAssuredSum of Bradley et al., *Communication-
efficient property preservation in tracer transport* (CEDR, 2019), with weights that keep the
residual where mass has moved anyway.
"""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats, ratio
from fpcontrol._correction.correction import Changes
from fpcontrol._correction.feasibility import ComponentSums
from fpcontrol._correction.round_off import NEGLIGIBLE_RESIDUAL
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Struct, ffi


def repair_mass(
    graph: FluxGraph,
    boxes: Sequence[Box],
    changes: Sequence[Changes],
    sums: Sequence[ComponentSums],
) -> tuple[list[Changes], Struct]:
    """Return the mass that a solve lost or gained on each component. Collective.

    A free node ``i`` takes ``s · min(|u_i − t_i|, capacity_i)``, with one ``s`` for the component.
    Only if ``s`` would exceed one do other nodes take part. The values change in place.

    Returns:
        The repaired changes, and this rank's ``Summary`` of each, until the next call.
    """
    lib = graph.lib
    fields = list(zip(boxes, changes, sums, strict=True))
    for box, change, field_sums in fields:
        lib.sum_mass_residual(graph.struct, box.struct, change.struct, field_sums.struct)
    if graph.components.shared:
        graph.components.reduce_each([field_sums.as_rows("residual") for field_sums in sums])

    summaries = graph.scratch("Summary", len(fields))
    for field, (box, change, field_sums) in enumerate(fields):
        summary = summaries + field
        lib.finish_changes(
            graph.struct, box.struct, change.struct, field_sums.struct, NEGLIGIBLE_RESIDUAL, summary
        )

    repaired = list(changes)
    fell_short = graph.components.on_any_rank([summary.fell_short for summary in summaries])
    for field, (box, change, field_sums) in enumerate(fields):
        if fell_short[field]:
            change = _repair_with_more_nodes(graph, box, change, field_sums.capacity["size"])
            summary = summaries + field
            lib.finish_changes(graph.struct, box.struct, change.struct, ffi.NULL, 0.0, summary)
            repaired[field] = change
    return repaired, summaries


def _repair_with_more_nodes(graph: FluxGraph, box: Box, changes: Changes, sizes: Floats) -> Changes:
    """Let all nodes that the solver visited take the residual, and then the whole component."""
    components = graph.components
    values = changes.applied_to(box.target)
    visited = values != box.target
    visited[changes.nodes] = True
    everywhere = np.ones(graph.size, bool)
    # The last round returns the round-off of the one before, which may have moved much mass.
    for takes_part in (visited, everywhere, everywhere):
        residuals = components.sum(graph.mass * (values - box.target))
        residuals[np.abs(residuals) <= NEGLIGIBLE_RESIDUAL * sizes] = 0.0
        if not graph.exchange.on_any_rank(residuals.any()):
            break
        at_nodes = residuals[components.label]
        capacity = np.where(at_nodes > 0, values - box.lower, box.upper - values)
        # No node offers more than the whole residual, which keeps an infinite capacity out.
        offers = np.minimum(ratio(np.abs(at_nodes), graph.mass), capacity) * takes_part
        offered = components.sum(graph.mass * offers)
        fractions = ratio(residuals, np.maximum(offered, np.abs(residuals)))
        values = np.clip(values - fractions[components.label] * offers, box.lower, box.upper)
    return Changes.everywhere(values)
