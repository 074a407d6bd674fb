"""From the values of a solver to corrections: the mass repair, and the figures."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats, magnitude, ratio
from fpcontrol._correction.base import NEGLIGIBLE_RESIDUAL, Changes, Correction
from fpcontrol._correction.feasibility import ComponentSums
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Struct, ffi

# Whatever its cause, a larger defect is reported as mass that gave way.
_PROMISED_DEFECT = 2e-14


def figures_of(graph: FluxGraph, summary: Struct) -> tuple[float, float, int, float]:
    """This rank's ``gained``, ``moved``, ``changed`` and ``largest``, from a kernel's summary."""
    return graph.unit * summary.gained, graph.unit * summary.moved, summary.changed, summary.largest


def measure(graph: FluxGraph, box: Box, changes: Changes, correction: Correction) -> Correction:
    """The correction with these changes, which clip nothing, and this rank's figures of them."""
    summary = ffi.new("Summary *")
    graph.lib.finish_changes(graph.struct, box.struct, changes.struct, ffi.NULL, 0.0, summary)
    gained, moved, changed, largest = figures_of(graph, summary)
    return Correction(changes, gained, moved, changed, largest, *correction[5:])


def repair_mass(
    graph: FluxGraph,
    boxes: Sequence[Box],
    changes: Sequence[Changes],
    sums: Sequence[ComponentSums],
) -> list[Changes]:
    """Return the mass that an inexact solve lost or gained on each component. Collective.

    A free node ``i`` takes ``s · min(|u_i − t_i|, room_i)``, with one ``s`` for the component, so
    the residual stays where mass moved anyway. Only if ``s`` would exceed one do the other listed
    nodes take part, and the rest of the component last of all. The values change in place, and the
    ``summary`` of each field's sums gets this rank's share of the figures.
    """
    lib, components, repaired, short = graph.lib, graph.components, list(changes), []
    for k, own in enumerate(sums):
        lib.sum_mass_residual(graph.struct, boxes[k].struct, changes[k].struct, own.struct)
    if components.shared:
        components.reduce_each([own.residual for own in sums])
    for k, own in enumerate(sums):
        given = graph.struct, boxes[k].struct, changes[k].struct
        lib.finish_changes(*given, own.struct, NEGLIGIBLE_RESIDUAL, own.summary)
        short.append(own.summary.fell_short)
    for k, is_short in enumerate(components.on_any_rank(short)):
        if is_short:
            box, summary = boxes[k], sums[k].summary
            repaired[k] = _repair_widely(graph, box, changes[k], sums[k].capacity["size"])
            lib.finish_changes(graph.struct, box.struct, repaired[k].struct, ffi.NULL, 0.0, summary)
    return repaired


def _repair_widely(graph: FluxGraph, box: Box, changes: Changes, size: Floats) -> Changes:
    """The values after the listed nodes, and then all, have taken what residual they can."""
    components, values = graph.components, changes.applied_to(box.target)
    label, listed = components.label, values != box.target
    listed[changes.nodes] = True
    for taking_part in (listed, True, True):
        residual = components.sum(graph.mass * (values - box.target))
        residual[np.abs(residual) <= NEGLIGIBLE_RESIDUAL * size] = 0.0
        if not graph.exchange.on_any_rank(residual.any()):
            break
        room = np.where(residual[label] > 0, values - box.lower, box.upper - values)
        spare = np.minimum(ratio(np.abs(residual[label]), graph.mass), room) * taking_part
        share = ratio(residual, np.maximum(components.sum(graph.mass * spare), np.abs(residual)))
        values = np.clip(values - share[label] * spare, box.lower, box.upper)
    return Changes.everywhere(values)


def sum_over_ranks(
    graph: FluxGraph, boxes: Sequence[Box], shares: Sequence[Correction]
) -> list[Correction]:
    """The corrections with the figures of all ranks, and with what gave way. Collective."""
    corrections = list(shares)
    if graph.exchange.parallel:
        sums = np.array([(c.gained, c.moved, c.size, c.flux, c.changed) for c in shares], float)
        rows = graph.exchange.reduce(sums).tolist()
        largest = graph.exchange.global_max(*(c.largest for c in shares))
        for k, (gained, moved, size, flux, changed) in enumerate(rows):
            masses = {"gained": gained, "moved": moved, "size": size, "flux": flux}
            corrections[k] = shares[k]._replace(**masses, changed=int(changed), largest=largest[k])
    for k, own in enumerate(corrections):
        kept_mass = abs(own.gained) <= _PROMISED_DEFECT * max(own.size, own.moved)
        if relaxed := own.relaxed or (None if kept_mass else "mass"):
            result = boxes[k].with_target(own.changes.applied_to(boxes[k].target))
            remaining = max(largest_violation(graph, result), own.remaining_violation)
            corrections[k] = own._replace(relaxed=relaxed, remaining_violation=remaining)
    return corrections


def restate(
    graph: FluxGraph,
    targets: Sequence[Floats],
    results: Sequence[Floats],
    made: Sequence[Correction],
) -> list[Correction]:
    """Corrections that take the user's targets to the results. Collective.

    The corrections that were ``made`` started from shifted targets, or moved Dirichlet nodes that
    have their values back. Their masses and fluxes still hold, but their changes are counted anew.
    """
    changed = [
        np.flatnonzero(a != b).astype(np.int32) for a, b in zip(results, targets, strict=True)
    ]
    counts = graph.exchange.global_sum(*map(len, changed))
    largest = graph.exchange.global_max(
        *(magnitude(results[k][nodes] - targets[k][nodes]) for k, nodes in enumerate(changed))
    )
    return [
        own._replace(
            changes=Changes(changed[k], results[k][changed[k]]),
            changed=int(counts[k]),
            largest=largest[k],
        )
        for k, own in enumerate(made)
    ]
