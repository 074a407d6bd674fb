"""The new values of a field, and the statistics of the change."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fpcontrol._arrays import NO_NODES, Floats, Indices, magnitude
from fpcontrol._correction.round_off import PROMISED_DEFECT
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Struct, ffi, new_struct, pointer
from fpcontrol._solvers.base import Progress

#: The guarantee that was given up because both could not hold, if any.
Relaxed = Literal["bounds", "mass"] | None

_CHANGES = ffi.typeof("Changes *")


class Changes:
    """New values for a list of nodes of a field.

    Attributes:
        nodes: The listed nodes, which are those that a solver has visited.
        values: Their new values.
        clipped_to: If all other nodes are clipped, the box with their bounds.
        struct: The same for the kernels.
    """

    def __init__(self, nodes: Indices, values: Floats, clipped_to: Box | None = None) -> None:
        self.nodes = nodes
        self.values = values
        self.clipped_to = clipped_to
        members = pointer(nodes), pointer(values), len(nodes), clipped_to is not None
        self.struct: Struct = new_struct(_CHANGES, members)

    @staticmethod
    def everywhere(values: Floats) -> "Changes":
        """Return changes that list all nodes."""
        changes = Changes(np.arange(len(values), dtype=np.int32), values)
        changes.struct.is_everywhere = True
        return changes

    def applied_to(self, target: Floats) -> Floats:
        """Return a corrected copy of the target."""
        result = target.copy()
        if self.clipped_to is not None:
            np.maximum(result, self.clipped_to.lower, out=result)
            np.minimum(result, self.clipped_to.upper, out=result)
        result[self.nodes] = self.values
        return result

    def as_shifts(self, graph: FluxGraph, box: Box) -> Floats:
        """Return how far each value of the box's target changes."""
        bounds = self.clipped_to or box
        shifts = np.empty(graph.size)
        graph.lib.find_shifts(
            graph.size, bounds.struct, self.struct, box.struct.target, pointer(shifts)
        )
        return shifts

    def write_into(self, graph: FluxGraph, box: Box) -> None:
        """Change the box's target in place, which saves the copy of `applied_to`."""
        bounds = self.clipped_to or box
        graph.lib.write_changes(graph.size, bounds.struct, self.struct, box.struct.target)


#: What a correction holds that lists no values.
NO_CHANGES = Changes(NO_NODES, np.empty(0))
_NO_WORK = Progress(criticality=0.0)


class RankShare(NamedTuple):
    """One rank's share of a `Correction`, whose members of these names are sums over the ranks."""

    changes: Changes = NO_CHANGES
    gained: float = 0.0
    moved: float = 0.0
    changed: int = 0
    largest: float = 0.0
    size: float = 0.0
    flux: float = 0.0

    @staticmethod
    def from_summary(
        graph: FluxGraph, changes: Changes, summary: Struct, size: float, flux: float
    ) -> "RankShare":
        """Convert a kernel's ``Summary``, a size and a flux from the graph's unit of mass."""
        unit = graph.unit
        return RankShare(
            changes=changes,
            gained=unit * summary.gained,
            moved=unit * summary.moved,
            changed=summary.changed,
            largest=summary.largest,
            size=unit * size,
            flux=unit * flux,
        )


class Correction(NamedTuple):
    """The new values of one field, with statistics over all ranks, in the user's units.

    Attributes:
        changes: The new values on this rank.
        gained: The change of mass, without that from the boundary.
        moved: ``Σ m|change|``.
        changed: The number of values that changed.
        largest: The largest change of a value.
        size: ``Σ m|u|`` before the change.
        flux: ``Σ |flux|`` over the edges.
        progress: What the solvers did.
        requested: The change of mass that ``mass=`` has made, which is not in ``gained``.

    The remaining attributes are those of `Report`.
    """

    changes: Changes = NO_CHANGES
    gained: float = 0.0
    moved: float = 0.0
    changed: int = 0
    largest: float = 0.0
    size: float = 0.0
    flux: float = 0.0
    progress: Progress = _NO_WORK
    requested: float = 0.0
    relaxed: Relaxed = None
    remaining_violation: float = 0.0
    total_misfit: float = 0.0
    boundary_mass: float = 0.0
    tightened: float = 0.0
    disproportionate: bool = False

    def then(self, later: "Correction") -> "Correction":
        """Return the correction of this stage followed by a later one.

        The work of both adds up: the fluxes, the solvers' counts, and the mass from the boundary.
        All else describes the result, so ``later`` must state it from the original target.
        """
        return later._replace(
            flux=self.flux + later.flux,
            progress=self.progress + later.progress,
            boundary_mass=self.boundary_mass + later.boundary_mass,
            tightened=max(self.tightened, later.tightened),
            disproportionate=self.disproportionate or later.disproportionate,
        )


#: The correction of a field that needs none.
NO_CORRECTION = Correction()


def tally_changes(
    graph: FluxGraph, box: Box, changes: Changes, size: float, flux: float
) -> RankShare:
    """Return this rank's statistics of changes that clip no unlisted node.

    ``size`` and ``flux`` are this rank's, in the graph's unit of mass.
    """
    summary = ffi.new("Summary *")
    graph.lib.finish_changes(graph.struct, box.struct, changes.struct, ffi.NULL, 0.0, summary)
    return RankShare.from_summary(graph, changes, summary, size, flux)


def sum_over_ranks(
    graph: FluxGraph, shares: Sequence[RankShare], progress: Sequence[Progress | None]
) -> list[Correction]:
    """Return each field's correction, from the ranks' shares and its solver's counts."""
    sums = [[share.gained, share.moved, share.size, share.flux, share.changed] for share in shares]
    largest = [share.largest for share in shares]
    if graph.exchange.parallel:
        sums = graph.exchange.reduce(np.array(sums, float)).tolist()
        largest = graph.exchange.global_max(*largest)
    return [
        Correction(
            changes=shares[field].changes,
            gained=gained,
            moved=moved,
            changed=int(changed),
            largest=largest[field],
            size=size,
            flux=flux,
            progress=progress[field] or _NO_WORK,
        )
        for field, (gained, moved, size, flux, changed) in enumerate(sums)
    ]


def with_relaxation(
    graph: FluxGraph, box: Box, correction: Correction, relaxed: Relaxed, violation: float = 0.0
) -> Correction:
    """Record what was relaxed, and how far the result lies outside the box. Collective.

    Args:
        graph: The graph.
        box: The target and the bounds that the user asked for.
        correction: Its correction.
        relaxed: What the corrector relaxed on purpose. A change of mass is found here in any case.
        violation: A violation of other bounds, such as those of the fields' sum.
    """
    if relaxed is None:
        if abs(correction.gained) <= PROMISED_DEFECT * max(correction.size, correction.moved):
            return correction
        relaxed = "mass"
    result = box.with_target(correction.changes.applied_to(box.target))
    remaining = max(largest_violation(graph, result), violation)
    return correction._replace(relaxed=relaxed, remaining_violation=remaining)


def restate_from_targets(
    graph: FluxGraph,
    targets: Sequence[Floats],
    results: Sequence[Floats],
    corrections: Sequence[Correction],
) -> list[Correction]:
    """Return corrections that take the user's targets to the results. Collective.

    The given ones started from shifted targets, or moved Dirichlet nodes that have their values
    back. Their masses and fluxes still hold, but their changes are counted anew.
    """
    changes = []
    largest = []
    for target, result in zip(targets, results, strict=True):
        nodes = np.flatnonzero(result != target).astype(np.int32)
        changes.append(Changes(nodes, result[nodes]))
        largest.append(magnitude(result[nodes] - target[nodes]))
    counts = graph.exchange.global_sum(*(len(change.nodes) for change in changes))
    largest = graph.exchange.global_max(*largest)
    return [
        correction._replace(
            changes=changes[field], changed=int(counts[field]), largest=largest[field]
        )
        for field, correction in enumerate(corrections)
    ]
