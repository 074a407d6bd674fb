"""From the values of a solver to corrections: mass repair, and the report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats, Indices, ratio
from fpcontrol._correction.base import Correction
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, new_totals, pointer, pointers, rounded
from fpcontrol.report import Report

# A leftover below this share of Σ m|u| is not worth a change of other nodes.
_NEGLIGIBLE_LEFTOVER = 1e-15


@dataclass
class Draft:
    """New values for some nodes of a field. The functions here change both arrays in place.

    Attributes:
        box: The target and its bounds.
        size: ``Σ m|u|`` of each piece.
        flux: This rank's ``Σ |flux|`` over the edges, in the graph's unit.
        known: The entries of the report that the values do not tell.
    """

    box: Box
    size: Floats
    nodes: Indices
    values: Floats
    flux: float = 0.0
    known: dict[str, Any] = field(default_factory=dict)

    def arguments(self, graph: FluxGraph) -> tuple[Any, ...]:
        """What the kernels take first."""
        changes = ffi.new("Changes *", pointers(self.nodes, self.values))
        return graph.struct, self.box.struct, changes, len(self.nodes)

    def cover(self, background: Floats) -> None:
        """List all nodes, with these values at the others."""
        values = background.copy()
        values[self.nodes] = self.values
        self.nodes, self.values = np.arange(len(values), dtype=np.int32), values


def repair_mass(graph: FluxGraph, drafts: Sequence[Draft]) -> None:
    """Return the mass that an inexact solve lost or gained on each piece, within the bounds.

    The leftover goes to the free nodes in proportion to their own correction, so it stays where
    mass moved anyway. Only if they cannot hold it do the other listed nodes take part, and the
    rest of the piece last of all. Collective.
    """
    arguments, tallies, short = [draft.arguments(graph) for draft in drafts], [], []
    for those in arguments:
        totals = new_totals(graph.pieces.count, 3)
        graph.lib.tally_leftover(*those, pointer(totals))
        tallies.append(rounded(totals))
    graph.pieces.reduce_each(tallies)
    for draft, those, tally in zip(drafts, arguments, tallies, strict=True):
        leftover, give, take = tally.T
        held, amount = np.where(leftover > 0, give, take), np.abs(leftover)
        graph.lib.return_leftover(*those, pointer(ratio(leftover, np.maximum(held, amount))))
        short.append(amount - held > _NEGLIGIBLE_LEFTOVER * draft.size)
    for draft, is_short in zip(drafts, graph.pieces.any_each(short), strict=True):
        if is_short:
            _repair_widely(graph, draft)


def _repair_widely(graph: FluxGraph, draft: Draft) -> None:
    pieces, box = graph.pieces, draft.box
    for reach in ("listed", "all", "all"):
        if reach == "all":
            draft.cover(box.target)
        index, values = draft.nodes.astype(np.intp), draft.values
        lower, upper = box.lower[index], box.upper[index]
        mass, label = graph.mass[index], pieces.label[index]
        leftover = pieces.sum(mass * (values - box.target[index]), label)
        leftover[np.abs(leftover) <= _NEGLIGIBLE_LEFTOVER * draft.size] = 0.0
        if not graph.exchange.any(leftover.any()):
            return
        room = np.where(leftover[label] > 0, values - lower, upper - values)
        capacity = np.minimum(ratio(np.abs(leftover[label]), mass), room)
        share = ratio(leftover, np.maximum(pieces.sum(mass * capacity, label), np.abs(leftover)))
        values[:] = np.clip(values - share[label] * capacity, lower, upper)


def summarize(graph: FluxGraph, drafts: Sequence[Draft]) -> list[Correction]:
    """Keep the nodes that change, and complete the reports. Collective."""
    found, sums, maxima = np.empty(3), [], []
    for draft in drafts:
        count = graph.lib.keep_changes(*draft.arguments(graph), pointer(found))
        draft.nodes, draft.values = draft.nodes[:count], draft.values[:count]
        gained, moved, largest = found.tolist()
        sums.append((gained, moved, count, draft.flux, graph.pieces.total(draft.size)))
        maxima.append(largest)
    sums = graph.exchange.reduce(np.array(sums)).tolist()
    maxima = graph.exchange.reduce(np.array(maxima), MPI.MAX).tolist()

    corrections = []
    for draft, (gained, moved, count, flux, size), most in zip(drafts, sums, maxima, strict=True):
        correction = Correction(draft.nodes, draft.values, flux=flux * graph.unit)
        measured = {
            "max_correction": most,
            "mass_defect": gained / (size or abs(gained) or 1.0),
            "changed_nodes": int(count),
            "distance": 2 * flux / moved if moved else 0.0,
        }
        if draft.known.get("relaxed") is not None:
            result = draft.box.with_target(correction.applied_to(draft.box.target))
            measured["remaining_violation"] = largest_violation(graph, result)
        correction.report = Report(**draft.known | measured)
        corrections.append(correction)
    return corrections
