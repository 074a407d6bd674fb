"""From the values of a solver to corrections: the mass repair, and the figures."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats, magnitude, ratio
from fpcontrol._correction.base import NEGLIGIBLE_LEFTOVER, Correction
from fpcontrol._correction.capacity import ComponentSums
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Struct, ffi, pointer

# Whatever its cause, a larger defect is reported as mass that gave way.
_PROMISED_DEFECT = 2e-14


def _changes(correction: Correction, struct: Struct) -> Struct:
    """The correction in a ``Changes`` struct, which does not keep its arrays alive."""
    struct.nodes, struct.values = pointer(correction.nodes), pointer(correction.values)
    struct.count, struct.clips = len(correction.nodes), correction.clipped_to is not None
    return struct


def write_in_place(graph: FluxGraph, box: Box, correction: Correction) -> None:
    """Make a correction in the box's own target, which saves the copy of `applied_to`."""
    changes = _changes(correction, graph.scratch("Changes", 1) + 0)
    bounds = correction.clipped_to or box
    graph.lib.write_changes(graph.size, bounds.struct, changes, box.struct.target)


def with_values(correction: Correction, values: Floats) -> Correction:
    """The correction with these values at all nodes."""
    nodes = np.arange(len(values), dtype=np.int32)
    return correction._replace(nodes=nodes, values=values, clipped_to=None)


def measure(graph: FluxGraph, box: Box, correction: Correction) -> Correction:
    """A correction that lists all its changes, with this rank's share of their figures."""
    changes, summary = _changes(correction, ffi.new("Changes *")), ffi.new("Summary *")
    graph.lib.finish_changes(graph.struct, box.struct, changes, ffi.NULL, 0.0, summary)
    return _with_figures(correction, summary, graph.unit, correction.size)


def _with_figures(correction: Correction, summary: Struct, unit: float, size: float) -> Correction:
    return correction._replace(
        gained=unit * summary.gained,
        moved=unit * summary.moved,
        size=size,
        changed=int(summary.changed),
        largest=summary.largest,
    )


def repair_mass(
    graph: FluxGraph,
    boxes: Sequence[Box],
    corrections: Sequence[Correction],
    sums: Sequence[ComponentSums],
) -> list[Correction]:
    """Return the mass that an inexact solve lost or gained on each component. Collective.

    A free node ``i`` takes ``s · min(|u_i − t_i|, room_i)``, with one ``s`` for the component, so
    the leftover stays where mass moved anyway. Only if ``s`` would exceed one do the other listed
    nodes take part, and the rest of the component last of all. The values change in place, and the
    result has this rank's share of the figures.
    """
    lib, components, repaired = graph.lib, graph.components, []
    for k, own in enumerate(sums):
        lib.tally_leftover(
            graph.struct, boxes[k].struct, _changes(corrections[k], own.changes), own.struct
        )
    if components.shared:
        components.reduce_each([own.leftover for own in sums])
    for k, own in enumerate(sums):
        arguments = own.changes, own.struct, NEGLIGIBLE_LEFTOVER, own.summary
        lib.finish_changes(graph.struct, boxes[k].struct, *arguments)
        repaired.append(
            _with_figures(corrections[k], own.summary, graph.unit, graph.unit * own.summary.size)
        )
    for k, is_short in enumerate(components.on_any_rank([own.summary.fell_short for own in sums])):
        if is_short:
            values = _repair_widely(graph, boxes[k], repaired[k], sums[k].capacity["size"])
            repaired[k] = measure(graph, boxes[k], with_values(repaired[k], values))
    return repaired


def _repair_widely(graph: FluxGraph, box: Box, correction: Correction, size: Floats) -> Floats:
    """The values after the listed nodes, and then all, have taken what leftover they can."""
    components, values = graph.components, correction.applied_to(box.target)
    label, listed = components.label, values != box.target
    listed[correction.nodes] = True
    for taking_part in (listed, True, True):
        leftover = components.sum(graph.mass * (values - box.target))
        leftover[np.abs(leftover) <= NEGLIGIBLE_LEFTOVER * size] = 0.0
        if not graph.exchange.any(leftover.any()):
            break
        room = np.where(leftover[label] > 0, values - box.lower, box.upper - values)
        spare = np.minimum(ratio(np.abs(leftover[label]), graph.mass), room) * taking_part
        share = ratio(leftover, np.maximum(components.sum(graph.mass * spare), np.abs(leftover)))
        values = np.clip(values - share[label] * spare, box.lower, box.upper)
    return values


def sum_over_ranks(
    graph: FluxGraph, boxes: Sequence[Box], shares: Sequence[Correction]
) -> list[Correction]:
    """The corrections with the figures of all ranks, and with what gave way. Collective."""
    corrections = list(shares)
    if graph.exchange.parallel:
        sums = np.array([(c.gained, c.moved, c.size, c.flux, c.changed) for c in shares], float)
        rows, maxima = (
            graph.exchange.reduce(sums).tolist(),
            graph.exchange.max(*(c.largest for c in shares)),
        )
        for k, ((gained, moved, size, flux, changed), largest) in enumerate(
            zip(rows, maxima, strict=True)
        ):
            corrections[k] = shares[k]._replace(
                gained=gained,
                moved=moved,
                size=size,
                flux=flux,
                changed=int(changed),
                largest=largest,
            )
    for k, own in enumerate(corrections):
        kept_mass = abs(own.gained) <= _PROMISED_DEFECT * max(own.size, own.moved)
        if relaxed := own.relaxed or (None if kept_mass else "mass"):
            result = boxes[k].with_target(own.applied_to(boxes[k].target))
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
    counts = graph.exchange.sum(*map(len, changed))
    largest = graph.exchange.max(
        *(magnitude(results[k][nodes] - targets[k][nodes]) for k, nodes in enumerate(changed))
    )
    return [
        own._replace(
            nodes=changed[k],
            values=results[k][changed[k]],
            clipped_to=None,
            changed=int(counts[k]),
            largest=largest[k],
        )
        for k, own in enumerate(made)
    ]
