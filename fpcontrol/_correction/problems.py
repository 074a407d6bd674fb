"""What one call must correct: a target and its bounds for each field."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import NO_NODES, Floats, Interval
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph


class FieldProblem(NamedTuple):
    """One field that is to be brought within its bounds.

    A stage of the call hands on a copy in which it has replaced what it changes.

    Attributes:
        box: The target and its bounds, which coincide at closed Dirichlet nodes.
        violation: The target's largest violation of them, over all ranks.
        unpinned: The box as it was before the Dirichlet nodes were pinned.
        global_bounds: The part of the bounds that holds even against a linear solver's error.
        is_local: Whether the rest of them are local bounds.
        fixed: This rank's Dirichlet nodes.
        may_open: Whether some rank has Dirichlet nodes that may supply or take mass.
        previous: The field before the time step, for a regularized objective.
        opened: The Dirichlet nodes that supply or take mass in this call.
        opened_values: The values that they get back afterwards.
        held_for_others: With a total, the nodes without a condition at which this field is pinned,
            because another is open there.
    """

    box: Box
    violation: float
    unpinned: Box
    global_bounds: Interval
    is_local: bool = False
    fixed: np.ndarray = NO_NODES
    may_open: bool = False
    previous: Floats | None = None
    opened: np.ndarray = NO_NODES
    opened_values: Floats = np.empty(0)
    held_for_others: np.ndarray = NO_NODES

    @staticmethod
    def plain(box: Box, violation: float = 0.0) -> "FieldProblem":
        """Return a problem with global bounds and no Dirichlet conditions."""
        return FieldProblem(
            box=box, violation=violation, unpinned=box, global_bounds=(box.lower, box.upper)
        )


class Problems(NamedTuple):
    """The problems of all fields of one call.

    Attributes:
        fields: The problem of each field.
        total: The fields' sum with its bounds, if it has any.
        total_violation: How far the sum lies outside them.
    """

    fields: Sequence[FieldProblem]
    total: Box | None = None
    total_violation: float = 0.0

    def boxes(self) -> list[Box]:
        """Return the box of each field."""
        return [problem.box for problem in self.fields]

    def with_boxes(self, graph: FluxGraph, boxes: Sequence[Box]) -> "Problems":
        """Return the fields in other boxes, with their violations of those. Collective."""
        violations = largest_violations(graph, boxes)
        fields = [
            problem._replace(box=box, violation=violation)
            for problem, box, violation in zip(self.fields, boxes, violations, strict=True)
        ]
        return self._replace(fields=fields)

    def of_field(self, field: int) -> "Problems":
        """Return the problem of one independent field, as a call of its own."""
        return Problems(fields=[self.fields[field]])

    def needs_work(self) -> bool:
        """Return whether a bound is violated, or the objective changes even an admissible field."""
        for problem in self.fields:
            if problem.violation or problem.previous is not None:
                return True
        return self.total_violation > 0


class MassTotals(NamedTuple):
    """One rank's share of a field's masses, as the field was passed in.

    Attributes:
        mass: ``Σ m u``.
        above: ``Σ m max(u − lower, 0)``, or −∞ if that bound is new in each call.
        below: ``Σ m max(upper − u, 0)``, likewise.
    """

    mass: float
    above: float = -np.inf
    below: float = -np.inf
