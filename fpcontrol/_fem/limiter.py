"""From the dofs of a field to those that change, whatever the element."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fpcontrol._arrays import Floats, Index
from fpcontrol._correction.base import Correction, Corrector, Task
from fpcontrol._fem.bounds_reader import BoundsReader
from fpcontrol._fem.dirichlet import FixedNodes
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._fem.readers import Reader
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._petsc.events import phase
from fpcontrol.errors import InfeasibleBoundsError
from fpcontrol.report import Report


@dataclass
class Change:
    """The dofs of one field that change, their new values, and the report."""

    dofs: Index
    values: Floats
    report: Report


@dataclass
class Limiter:
    """Bounds the nodes of the graph, and so the function everywhere. All is collective.

    Attributes:
        fixed: The Dirichlet nodes of each field.
        policy: What gives way if the mass does not fit.
        previous: Reads the field before the time step, for a regularized objective.
    """

    discretization: Discretization
    corrector: Corrector
    fixed: Sequence[FixedNodes]
    policy: str
    previous: Reader | None

    def reader(self, bounds: Any) -> BoundsReader:
        """A reader for the bounds of one field."""
        return BoundsReader(self.discretization, bounds)

    def correct(self, given: Sequence[Floats], bounds: Sequence[BoundsReader]) -> list[Change]:
        """The changes of each field's owned dofs. The arrays are left as they are."""
        basis, graph = self.discretization.basis, self.discretization.graph
        self.corrector.forget()
        joined = [basis.join_seam(dofs, graph.exchange) for dofs in given]
        with phase("FPCheckBounds"):
            tasks = list(map(self._task, joined, bounds, self.fixed))
            violations = largest_violations(graph, [task.box for task in tasks])
        if any(violations) or self.previous:
            for task, violation, fixed in zip(tasks, violations, self.fixed, strict=True):
                task.violation = violation
                fixed.check(task.box)
            corrections = self.corrector.correct(tasks)
        else:
            corrections = [Correction()] * len(tasks)
        return list(map(self._change, given, joined, tasks, corrections))

    def _task(self, dofs: Floats, bounds: BoundsReader, fixed: FixedNodes) -> Task:
        box, outer = self._box(dofs, bounds)
        basis, graph = self.discretization.basis, self.discretization.graph
        box = basis.forgive_round_off(graph, fixed.pin(box, outer), dofs)
        box = fixed.pin(box, (box.lower, box.upper))
        hard = outer if bounds.local and self.policy == "raise" else None
        previous = self.previous() if self.previous else None
        return Task(box, 0.0, self.policy, fixed.nodes, hard, previous)

    def _box(self, dofs: Floats, bounds: BoundsReader) -> tuple[Box, tuple[Floats, Floats]]:
        """The target and its bounds at the nodes, and the global part of those bounds."""
        inner, outer = bounds.read()
        return Box(self.discretization.basis.to_nodes(np.ascontiguousarray(dofs)), *inner), outer

    def _change(self, given: Floats, joined: Floats, task: Task, correction: Correction) -> Change:
        dofs, values = self.discretization.basis.changed_dofs(task.box.target, correction)
        if joined is given:
            return Change(dofs, values, correction.report)
        result = joined.copy()
        result[dofs] = values
        return Change(slice(len(result)), result, correction.report)


class NodalLimiter(Limiter):
    """Bounds only the values at the element's points, where the mass allows it."""

    def reader(self, bounds: Any) -> BoundsReader:
        reader = super().reader(bounds)
        if reader.local:
            raise ValueError("LocalBounds are ranges of coefficients: use enforce='everywhere'.")
        return reader

    def correct(self, given: Sequence[Floats], bounds: Sequence[BoundsReader]) -> list[Change]:
        # The nodal box can be too tight for a mass that fits. The plain one then serves.
        with contextlib.suppress(InfeasibleBoundsError):
            return Limiter.correct(replace(self, policy="raise"), given, bounds)
        return Limiter(**vars(self)).correct(given, bounds)

    def _box(self, dofs: Floats, bounds: BoundsReader) -> tuple[Box, tuple[Floats, Floats]]:
        box = _nodal_box(self.discretization, super()._box(dofs, bounds)[0], dofs)
        return box, (box.lower, box.upper)


def limiter_type(discretization: Discretization, enforce: str) -> type[Limiter]:
    """The limiter that holds the bounds ``"everywhere"``, or at the element's ``"nodes"``."""
    element = discretization.component.element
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
