"""From the dofs of the fields to those that change, whatever the element."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpcontrol._arrays import Floats, Index
from fpcontrol._correction.base import Correction
from fpcontrol._correction.boundary.reservoir import Pinned
from fpcontrol._correction.pipeline import Job, Outcome, Pipeline
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.bounds.values import NodeValues
from fpcontrol._fem.dirichlet.conditions import Condition, in_force
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._graph.box import Box, forgiving, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import pointers
from fpcontrol._petsc.events import phase
from fpcontrol.errors import InfeasibleBoundsError


@dataclass
class Change:
    """The dofs of one field that change, their new values, and the correction of its nodes."""

    dofs: Index
    values: Floats
    correction: Correction


@dataclass
class Request:
    """What one call asks for.

    Attributes:
        dofs: The owned dofs of each field. They are left as they are.
        bounds: Those of each field.
        masses: By field, the mass to end with.
        policy: What gives way if the mass does not fit.
        everywhere: Whether the bounds must hold between the element's points too.
    """

    dofs: Sequence[Floats]
    bounds: Sequence[BoundsReader]
    masses: dict[int, float]
    policy: str
    everywhere: bool = True


class Limiter:
    """Bounds the nodes of the graph, and so the functions everywhere. All is collective.

    Args:
        discretization: The graphs.
        pipeline: Does the work at the nodes.
        conditions: Those that may concern each field.
        total: The bounds of the fields' sum, if it has any.
        previous: Reads each field before the time step, for a regularized objective.

    Attributes:
        fixed: The Dirichlet nodes of each field.
        job: That of the last call; None if it failed, or the weights have changed since.
        outcome: That of the job; None if it had nothing to do.
        version: Counts the changes of the weights.
    """

    def __init__(
        self,
        discretization: Discretization,
        pipeline: Pipeline,
        conditions: list[list[Condition]],
        total: BoundsReader | None,
        previous: Sequence[NodeValues],
    ) -> None:
        self._discretization, self._pipeline = discretization, pipeline
        self._conditions, self.total, self._previous = conditions, total, previous
        self._in_doubt = not all(c.certain for own in conditions for c in own)
        self.fixed = [FixedNodes(discretization, own) for own in conditions]
        self.job: Job | None = None
        self.outcome: Outcome | None = None
        self.version = 0

    def check(self, bounds: BoundsReader) -> None:
        """Refuse bounds that this limiter cannot hold."""

    def reweigh(self) -> None:
        """Follow the weight and the mesh."""
        self._follow(self._discretization.reweigh())
        self.version += 1

    def _follow(self, relinked: bool) -> None:
        self.job = None
        self._pipeline.corrector.reweigh(relinked)
        if relinked:
            self._pipeline.reservoir.forget_links()

    @contextlib.contextmanager
    def as_it_was(self, fixed: list[FixedNodes], graphs: Graphs, version: int) -> Iterator[None]:
        """Work with the conditions and the weights of an earlier call."""
        now, live = (
            (self.fixed, self._in_doubt, self.version),
            self._discretization.graphs.distinct(),
        )
        entries = [graph.entries() for graph in live] if version != self.version else []
        self.fixed, self._in_doubt, self.version = fixed, False, version
        if entries:
            earlier = (graph.entries() for graph in graphs.distinct())
            self._follow(any(list(map(FluxGraph.reweigh, live, earlier))))
        try:
            yield
        finally:
            self.fixed, self._in_doubt, self.version = now
            if entries:
                self._follow(any(list(map(FluxGraph.reweigh, live, entries))))

    def correct(self, request: Request) -> list[Change]:
        """The changes of each field's owned dofs."""
        discretization, self.job, self.outcome = self._discretization, None, None
        self._pipeline.corrector.forget()
        periodic = discretization.basis.seam is not None
        if periodic and discretization.mesh_has_moved():
            self.reweigh()
        joined = list(map(discretization.join_seam, request.dofs))
        try:
            with phase("FPCheckBounds"):
                job = self._read(request, joined)
            violations = job.total_violation or any(pinned.violation for pinned in job.fields)
            if violations or job.masses or self._previous:
                # Only a change of values needs the masses, so only then is the mesh looked at.
                if not periodic and discretization.mesh_has_moved():
                    self.reweigh()
                self._reconcile(job, joined)
                self.outcome = self._pipeline.run(job)
        except InfeasibleBoundsError as error:
            if hints := [hint for bounds in request.bounds if (hint := bounds.explain_jumps())]:
                raise InfeasibleBoundsError(f"{error}{hints[0]}") from None
            raise
        if job.total is not None and self.outcome is None:
            # The derivative needs them, and the user may overwrite the fields before asking for it.
            for pinned in job.fields:
                pinned.box = pinned.box.with_target(pinned.box.target.copy())
        self.job = job
        corrections = self.outcome.corrections if self.outcome else [Correction()] * len(joined)
        return list(map(self._change, request.dofs, joined, job.fields, corrections))

    def _read(self, request: Request, joined: list[Floats]) -> Job:
        if self._in_doubt:
            for k, own in enumerate(in_force(self._discretization, self._conditions, joined)):
                if own != self.fixed[k].conditions:
                    self.fixed[k] = FixedNodes(self._discretization, own)
        fields = [
            self._pinned(dofs, bounds, fixed, request.everywhere)
            for dofs, bounds, fixed in zip(joined, request.bounds, self.fixed, strict=True)
        ]
        boxes, total = [pinned.box for pinned in fields], None
        if self.total is not None:
            total, forgiven = self._sum(self.total, fields, joined)
            boxes.append(forgiven)
        violations = largest_violations(self._discretization.graph, boxes)
        for pinned, violation in zip(fields, violations, strict=False):
            pinned.violation = violation
        previous = [self._previous[k]() if self._previous else None for k in range(len(fields))]
        of_total = 0.0 if total is None else violations[-1]
        return Job(fields, total, of_total, request.masses, request.policy, previous)

    def _pinned(
        self, dofs: Floats, bounds: BoundsReader, fixed: FixedNodes, everywhere: bool
    ) -> Pinned:
        basis, graph = self._discretization.basis, self._discretization.graph
        inner, outer = bounds.read()
        free = Box(basis.to_nodes(np.ascontiguousarray(dofs)), *inner)
        if not everywhere:
            free = _nodal_box(self._discretization, free, dofs)
            outer = free.lower, free.upper
        box = fixed.pin(free, outer)
        if basis.bernstein:
            box = forgiving(graph, box, basis.round_off(dofs))
            box = fixed.pin(box, (box.lower, box.upper))
        return Pinned(box, free, outer, bounds.local, fixed.nodes, bool(fixed.conditions))

    def _sum(
        self, bounds: BoundsReader, fields: list[Pinned], joined: list[Floats]
    ) -> tuple[Box, Box]:
        """The sum with its bounds, and with bounds that forgive its round-off."""
        basis, graph = self._discretization.basis, self._discretization.graph
        sums, noise = np.zeros((2, graph.size))
        for pinned, dofs in zip(fields, joined, strict=True):
            graph.lib.add_field(graph.size, *pointers(pinned.box.target, sums, noise), len(fields))
            if basis.bernstein:
                noise += basis.round_off(dofs)
        total = Box(sums, *bounds.read()[0])
        return total, forgiving(graph, total, noise)

    def _reconcile(self, job: Job, joined: list[Floats]) -> None:
        """Deal with the boundary values that lie outside the bounds."""
        if not any(fixed.conditions for fixed in self.fixed):
            return
        graph, pairs = self._discretization.graph, list(zip(job.fields, self.fixed, strict=True))
        off = graph.exchange.max(*(fixed.is_off(pinned.box) for pinned, fixed in pairs))
        for (pinned, fixed), dofs, is_off in zip(pairs, joined, off, strict=True):
            if (
                is_off
                and (box := fixed.reconcile(pinned.box, pinned.outer, dofs)) is not pinned.box
            ):
                pinned.box, pinned.violation = box, largest_violations(graph, [box])[0]

    def _change(self, given: Floats, joined: Floats, pinned: Pinned, made: Correction) -> Change:
        dofs, values = self._discretization.basis.changed_dofs(pinned.box.target, made)
        if joined is given:
            return Change(dofs, values, made)
        result = joined.copy()
        result[dofs] = values
        return Change(slice(len(result)), result, made)


class NodalLimiter(Limiter):
    """Bounds only the values at the element's points, where the mass allows it."""

    def check(self, bounds: BoundsReader) -> None:
        if bounds.local:
            raise ValueError("LocalBounds are ranges of coefficients: use enforce='everywhere'.")

    def correct(self, request: Request) -> list[Change]:
        # The nodal box can be too tight for a mass that fits. The plain one then serves.
        with contextlib.suppress(InfeasibleBoundsError):
            return super().correct(replace(request, policy="raise", everywhere=False))
        return super().correct(request)


def limiter_type(discretization: Discretization, enforce: str) -> type[Limiter]:
    """The limiter that holds the bounds ``"everywhere"``, or at the element's ``"nodes"``."""
    element = discretization.subspace.element
    if enforce == "everywhere" or element.degree == 0:
        return Limiter
    if not element.interpolation_is_identity:
        raise ValueError("enforce='nodes' needs an element whose dofs are point values.")
    return NodalLimiter if discretization.basis.bernstein else Limiter


def _nodal_box(discretization: Discretization, box: Box, dofs: Floats) -> Box:
    """A box that holds the clipped field, and only fields whose point values are within bounds.

    Let ``w`` interpolate the clipped point values. Around each coefficient of ``w`` below the
    lower bound, the coefficients of ``w`` become the lower bound. Bernstein polynomials are not
    negative, so the result is then at least ``w`` in those cells, and at least the bound in the
    others. ``w`` is as accurate as the field, and so the order of convergence is kept.
    """
    basis = discretization.basis
    with np.errstate(invalid="ignore"):
        clipped = np.clip(dofs, basis.to_dofs(box.lower), basis.to_dofs(box.upper))
        reference = box.target + basis.to_nodes(clipped - dofs)
    # A crossed or NaN bound must still be reported.
    usable = box.lower <= box.upper
    below = discretization.graph.neighbour_range((reference < box.lower).astype(float))[1] > 0
    above = discretization.graph.neighbour_range((reference > box.upper).astype(float))[1] > 0
    lower = np.where(below & usable, reference, box.lower)
    upper = np.where(above & usable, reference, box.upper)
    return Box(box.target, lower, upper)
