"""From the dofs of the fields, their bounds and their conditions to problems at the nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.problems import FieldProblem, MassTotals, Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._correction.total.block import box_of_sum
from fpcontrol._fem.bounds.point_values import PointBoxes, boxes_for_points
from fpcontrol._fem.bounds.reader import BoundsReader, Limits
from fpcontrol._fem.bounds.values import NodeValues
from fpcontrol._fem.dirichlet.conditions import Condition, in_force
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._graph.box import Box, largest_violation, scan, widened_by_round_off
from fpcontrol._petsc.options import phase
from fpcontrol.errors import about_field


class Reading(NamedTuple):
    """The input of one call.

    Attributes:
        dofs: Each field's owned dofs. Do not write to them.
        fixed: Each field's Dirichlet nodes.
        problems: The problems at the nodes.
        totals: This rank's masses of each field, and of their sum if that has bounds.
        points: Under ``enforce="nodes"``, the bounds at the element's points.
    """

    dofs: Sequence[Floats]
    fixed: Sequence[FixedNodes]
    problems: Problems
    totals: list[MassTotals]
    points: PointBoxes | None = None


class _FieldBoxes(NamedTuple):
    """One field before its violation is known.

    Attributes:
        pinned: Its box, with the Dirichlet nodes pinned.
        unpinned: The same before that.
        limits: The bounds as they were read.
        round_off: From degree 2 on, that of the target's coefficients.
    """

    pinned: Box
    unpinned: Box
    limits: Limits
    round_off: Floats | None


class ProblemReader:
    """Reads the input of each call. Every method is collective.

    Args:
        discretization: The graphs.
        conditions: The Dirichlet conditions that may concern each field.
        total: The bounds of the fields' sum, if it has any.
        previous: Reads each field before the time step, for a regularized objective.

    Attributes:
        fixed: The Dirichlet nodes of each field in the last call.
    """

    def __init__(
        self,
        discretization: Discretization,
        conditions: list[list[Condition]],
        total: BoundsReader | None,
        previous: Sequence[NodeValues],
    ) -> None:
        self.total = total
        self.fixed = [FixedNodes(discretization, of_field) for of_field in conditions]
        self._discretization = discretization
        self._conditions = conditions
        self._previous = previous
        self._has_conditions = any(conditions)
        self._are_all_certain = all(each.certain for of_field in conditions for each in of_field)
        self._last_boxes = [Box(*np.empty((3, 0)))] * len(conditions)

    def fixed_now(self, dofs: Sequence[Floats]) -> list[FixedNodes]:
        """Return each field's Dirichlet nodes, for these owned dofs."""
        if not self._are_all_certain:
            discretization = self._discretization
            self.fixed = [
                last if conditions == last.conditions else FixedNodes(discretization, conditions)
                for last, conditions in zip(
                    self.fixed, in_force(discretization, self._conditions, dofs), strict=True
                )
            ]
        return self.fixed

    def read(
        self, dofs: Sequence[Floats], limits: Sequence[Limits], fixed: Sequence[FixedNodes]
    ) -> Reading:
        """Return the problems of one call, from each field's owned dofs and its bounds."""
        to_nodes = self._discretization.basis.to_nodes_with_round_off
        targets, round_offs = zip(*map(to_nodes, dofs), strict=True)
        total = self.total.read() if self.total else None
        return self.read_nodes(dofs, targets, round_offs, limits, total, fixed)

    def read_nodes(
        self,
        dofs: Sequence[Floats],
        targets: Sequence[Floats],
        round_offs: Sequence[Floats | None],
        limits: Sequence[Limits],
        total: Limits | None,
        fixed: Sequence[FixedNodes],
    ) -> Reading:
        """Return the same for given values at the nodes, and given bounds of their sum."""
        fields = []
        for field, bounds in enumerate(limits):
            round_off = round_offs[field]
            unpinned = self._box(field, targets[field], bounds)
            pinned = unpinned
            if fixed[field].conditions:
                pinned = fixed[field].pin(unpinned, bounds.global_part())
            if round_off is not None:
                pinned = self._allow_for_round_off(pinned, round_off, fixed[field])
            fields.append(
                _FieldBoxes(pinned=pinned, unpinned=unpinned, limits=bounds, round_off=round_off)
            )
        problems, totals = self._scan(fields, total, fixed)
        if self._has_conditions and problems.needs_work():
            problems = self._reconcile(problems, fixed, dofs)
        return Reading(dofs=dofs, fixed=fixed, problems=problems, totals=totals)

    def read_at_points(
        self, dofs: Sequence[Floats], bounds: Sequence[BoundsReader], fixed: Sequence[FixedNodes]
    ) -> Reading:
        """Return the same for bounds that hold only at the element's points."""
        discretization = self._discretization
        targets, round_offs = zip(
            *map(discretization.basis.to_nodes_with_round_off, dofs), strict=True
        )
        points = boxes_for_points(
            discretization, dofs, targets, round_offs, bounds, self.total, fixed
        )
        fields = []
        for field, around_reference in enumerate(points.boxes):
            unpinned = around_reference.with_target(targets[field])
            pinned = fixed[field].pin_at(unpinned, around_reference.target)
            # Nothing may widen these boxes, but for the round-off of a sum.
            margin = 0.0
            if points.total is not None:
                margin = ROUND_OFF * discretization.graph.exchange.max_norm(around_reference.target)
            fields.append(
                _FieldBoxes(
                    pinned=self._allow_for_round_off(pinned, round_offs[field], fixed[field]),
                    unpinned=unpinned,
                    limits=Limits(lower=unpinned.lower - margin, upper=unpinned.upper + margin),
                    round_off=round_offs[field],
                )
            )
        problems, totals = self._scan(fields, points.total, fixed)
        return Reading(dofs=dofs, fixed=fixed, problems=problems, totals=totals, points=points)

    def _box(self, field: int, target: Floats, limits: Limits) -> Box:
        # In a time loop these are the same arrays in every call, and a new box takes microseconds.
        box = self._last_boxes[field]
        if not (box.target is target and box.lower is limits.lower and box.upper is limits.upper):
            box = Box(target, limits.lower, limits.upper, uniform=limits.uniform)
            self._last_boxes[field] = box
        return box

    def _allow_for_round_off(self, box: Box, round_off: Floats, fixed: FixedNodes) -> Box:
        box = widened_by_round_off(self._discretization.graph, box, round_off)
        return fixed.pin(box, (box.lower, box.upper))

    def _scan(
        self, fields: Sequence[_FieldBoxes], total: Limits | None, fixed: Sequence[FixedNodes]
    ) -> tuple[Problems, list[MassTotals]]:
        """Find the violations and the masses, in one pass for each field."""
        graph = self._discretization.graph
        boxes = [boxes.pinned for boxes in fields]
        of_sum = None
        if total is not None:
            round_offs = [boxes.round_off for boxes in fields]
            of_sum, widened = box_of_sum(graph, (total.lower, total.upper), boxes, round_offs)
            boxes.append(widened)
        with phase("FPCheckBounds"):
            violations, masses = scan(graph, boxes)

        unit = graph.unit
        totals = [
            MassTotals(mass=unit * row.mass, above=unit * row.above, below=unit * row.below)
            for row in masses
        ]
        problems = [
            FieldProblem(
                box=pinned,
                violation=violations[field],
                unpinned=unpinned,
                global_bounds=limits.global_part(),
                is_local=limits.outer is not None,
                fixed=fixed[field].nodes,
                may_open=bool(fixed[field].conditions),
                previous=self._previous[field]() if self._previous else None,
            )
            for field, (pinned, unpinned, limits, _) in enumerate(fields)
        ]
        total_violation = violations[-1] if total else 0.0
        return Problems(fields=problems, total=of_sum, total_violation=total_violation), totals

    def _reconcile(
        self, problems: Problems, fixed: Sequence[FixedNodes], dofs: Sequence[Floats]
    ) -> Problems:
        """Deal with the boundary values that lie outside the bounds."""
        graph = self._discretization.graph
        fields = list(problems.fields)
        is_outside = graph.exchange.global_max(*map(FixedNodes.is_off, fixed, problems.boxes()))
        for field in np.flatnonzero(is_outside).tolist():
            problem = fields[field]
            with about_field(field):
                box = fixed[field].reconcile(problem.box, problem.global_bounds, dofs[field])
            fields[field] = problem._replace(box=box, violation=largest_violation(graph, box))
        return problems._replace(fields=fields)
