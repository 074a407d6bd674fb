"""From the values of a solver to corrections: mass repair, and the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fpcontrol._arrays import NO_NODES, Floats, Indices, ratio
from fpcontrol._correction.base import Correction
from fpcontrol._correction.component_sums import ComponentSums
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, pointer
from fpcontrol._solvers.base import Progress
from fpcontrol.report import Report

# A leftover below this share of Σ m|u| is not worth a change of other nodes.
_NEGLIGIBLE_LEFTOVER = 1e-15
# Whatever its cause, a larger defect is reported as mass that gave way.
_PROMISED_DEFECT = 2e-14
_NO_CHANGES = NO_NODES, np.empty(0), ffi.new("Changes *")

_BLANK_REPORT = vars(Report())


class Draft:
    """New values for some nodes of a field. The functions here change both arrays in place.

    Attributes:
        box: The target and its bounds.
        size: This rank's share of ``Σ m|u|``.
        flux: This rank's ``Σ |flux|`` over the edges, in the graph's unit.
        known: The entries of the report that the values do not tell.
        rest: If nodes that are not listed were clipped: all values, and what `clip_rest` found.
    """

    def __init__(self, box: Box, size: float, known: dict[str, Any]) -> None:
        self.box, self.size, self.known, self.flux = box, size, known, 0.0
        self.nodes, self.values, self.struct = _NO_CHANGES
        self.rest: tuple[Floats, list[float]] | None = None

    def set(self, nodes: Indices, values: Floats) -> None:
        """List these nodes, and no others."""
        self.nodes, self.values, self.rest = nodes, values, None
        self.struct = ffi.new("Changes *", (pointer(nodes), pointer(values)))

    def arguments(self, graph: FluxGraph) -> tuple[Any, ...]:
        """What the kernels take first."""
        return graph.struct, self.box.struct, self.struct, len(self.nodes)

    def take_over(self, progress: Progress, flux: float, rtol: float) -> None:
        """Note what a solver did."""
        self.flux, self.known["handed_over"] = flux, progress.handed_over
        criticality = progress.criticality
        self.known.update(progress.counts, criticality=criticality, converged=criticality <= rtol)

    def cover(self) -> None:
        """List all nodes."""
        values = self.rest[0] if self.rest else self.box.target.copy()
        values[self.nodes] = self.values
        self.set(np.arange(len(values), dtype=np.int32), values)


def repair_mass(
    graph: FluxGraph, drafts: dict[Draft, ComponentSums], clip_rest: bool = False
) -> None:
    """Return the mass that an inexact solve lost or gained on each component, within the bounds.

    The leftover goes to the free nodes in proportion to their own correction, so it stays where
    mass moved anyway. Only if they cannot hold it do the other listed nodes take part, and the
    rest of the component last of all. With ``clip_rest``, other nodes may violate too. Collective.
    """
    lib, found = graph.lib, ffi.new("double[3]")
    for draft, ledger in drafts.items():
        values = np.empty(graph.size) if clip_rest and graph.size else None
        everywhere = ffi.NULL if values is None else pointer(values)
        lib.tally_leftover(*draft.arguments(graph), ledger.struct, everywhere, found)
        draft.rest = (values, list(found)) if values is not None and found[2] else None
    graph.components.reduce_each([ledger.tally for ledger in drafts.values()])
    short = [
        lib.return_leftover(*draft.arguments(graph), ledger.struct, _NEGLIGIBLE_LEFTOVER)
        for draft, ledger in drafts.items()
    ]
    for draft, is_short in zip(drafts, graph.components.on_any_rank(short), strict=True):
        if is_short:
            _repair_widely(graph, draft, drafts[draft].size)


def _repair_widely(graph: FluxGraph, draft: Draft, size: Floats) -> None:
    components, box = graph.components, draft.box
    if draft.rest:
        listed = np.zeros(graph.size, bool)
        listed[draft.nodes] = True
        draft.cover()
        nodes = np.flatnonzero(listed | (draft.values != box.target)).astype(np.int32)
        draft.set(nodes, draft.values[nodes])
    for reach in ("listed", "all", "all"):
        if reach == "all":
            draft.cover()
        index, values = draft.nodes.astype(np.intp), draft.values
        lower, upper = box.lower[index], box.upper[index]
        mass, label = graph.mass[index], components.label[index]
        leftover = components.sum(mass * (values - box.target[index]), label)
        leftover[np.abs(leftover) <= _NEGLIGIBLE_LEFTOVER * size] = 0.0
        if not graph.exchange.any(leftover.any()):
            return
        room = np.where(leftover[label] > 0, values - lower, upper - values)
        capacity = np.minimum(ratio(np.abs(leftover[label]), mass), room)
        share = ratio(
            leftover, np.maximum(components.sum(mass * capacity, label), np.abs(leftover))
        )
        values[:] = np.clip(values - share[label] * capacity, lower, upper)


def summarize(graph: FluxGraph, drafts: Sequence[Draft]) -> list[Correction]:
    """Keep the nodes that change, and complete the reports. Collective."""
    found, corrections, maxima = ffi.new("double[3]"), [], []
    sums: list[float] = []
    for draft in drafts:
        if draft.rest:
            graph.lib.place_changes(draft.struct, len(draft.nodes), pointer(draft.rest[0]))
        count = graph.lib.keep_changes(*draft.arguments(graph), found)
        gained, moved, largest = found
        correction = Correction(draft.nodes[:count], draft.values[:count])
        if draft.rest:
            values, rest = draft.rest
            correction = Correction(slice(graph.size), values)
            gained, moved, count = gained + rest[0], moved + rest[1], count + rest[2]
        corrections.append(correction)
        sums += gained, moved, count, draft.flux, draft.size
        maxima.append(largest)
    sums, maxima = graph.exchange.sum(*sums), graph.exchange.max(*maxima)

    for place, (draft, correction) in enumerate(zip(drafts, corrections, strict=True)):
        gained, moved, count, flux, size = sums[5 * place : 5 * place + 5]
        correction.flux, correction.moved = flux * graph.unit, moved / (size or moved or 1.0)
        measured: dict[str, Any] = {
            "max_correction": maxima[place],
            "mass_defect": gained / (size or moved or 1.0),
            "changed_nodes": int(count),
            "distance": 2 * flux / moved if moved else 0.0,
        }
        if draft.known.get("relaxed") is None and abs(gained) > _PROMISED_DEFECT * max(size, moved):
            measured["relaxed"] = "mass"
        if draft.known.get("relaxed") is not None:
            result = draft.box.with_target(correction.applied_to(draft.box.target))
            of_sum = draft.known.get("remaining_violation", 0.0)
            measured["remaining_violation"] = max(largest_violation(graph, result), of_sum)
        correction.report = _report(draft.known | measured)
    return corrections


def _report(entries: dict[str, Any]) -> Report:
    """``Report(**entries)``, without the cost of setting frozen fields one by one."""
    report = object.__new__(Report)
    vars(report).update(_BLANK_REPORT | entries)
    return report


def restate(
    graph: FluxGraph, boxes: Sequence[Box], results: Sequence[Floats], firsts: Sequence[Correction]
) -> list[Correction]:
    """The corrections that take the targets to ``results``, after some work around ``firsts``.

    That work has its own account of mass, so the defects and fluxes stay as they are. Collective.
    """
    drafts = []
    for box, result in zip(boxes, results, strict=True):
        nodes = np.flatnonzero(result != box.target).astype(np.int32)
        drafts.append(Draft(box, 0.0, {}))
        drafts[-1].set(nodes, result[nodes])
    corrections = summarize(graph, drafts)
    for correction, first in zip(corrections, firsts, strict=True):
        counted = {n: getattr(correction.report, n) for n in ("max_correction", "changed_nodes")}
        correction.report = _report(vars(first.report) | counted)
        correction.flux, correction.moved = first.flux, first.moved
    return corrections
