"""From the dofs of the fields, their bounds and their conditions to problems at the nodes."""

from collections.abc import Callable, Sequence

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import ROUND_OFF, MassTotals, Problems
from fpcontrol._correction.total.block import box_of_sum
from fpcontrol._fem.bounds.point_values import PointBoxes, boxes_for_points
from fpcontrol._fem.bounds.reader import BoundsReader, Limits, read_each
from fpcontrol._fem.bounds.values import NodeValues
from fpcontrol._fem.dirichlet.conditions import Condition, in_force
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._graph.box import Box, largest_violation, scan, widened_by_round_off
from fpcontrol._petsc.options import phase
from fpcontrol._solvers.base import NO_PROBLEM, FieldProblem
from fpcontrol.errors import about_field

_NO_ROOMS = -np.inf, -np.inf


class ProblemReader:
    """Reads the input of each call. Every method is collective.

    Args:
        discretization: The graphs.
        conditions: The Dirichlet conditions that may concern each field.
        total: The bounds of the fields' sum, if it has any.
        previous: Reads each field before the time step, for a regularized objective.

    Attributes:
        fixed: The Dirichlet nodes of each field in the last call.
        replayed: During the replay of a recorded call, its Dirichlet nodes.
    """

    def __init__(
        self,
        discretization: Discretization,
        conditions: list[list[Condition]],
        total: BoundsReader | None,
        previous: Sequence[NodeValues],
    ) -> None:
        self._discretization, self._conditions = discretization, conditions
        self.total, self._previous = total, previous
        self._in_doubt = not all(condition.certain for own in conditions for condition in own)
        self._has_conditions, self._last_boxes = any(conditions), [NO_PROBLEM.box] * len(conditions)
        self.fixed = [FixedNodes(discretization, own) for own in conditions]
        self.replayed: Sequence[FixedNodes] | None = None

    def read(
        self, dofs: Sequence[Floats], limits: Sequence[Limits], remarks: Callable[[], str] = str
    ) -> Problems:
        """The problems of one call, from each field's owned dofs and its bounds."""
        graph, fixed = self._discretization.graph, self.replayed or self.fixed_now(dofs)
        basis, round_offs, boxes, frees = self._discretization.basis, [], [], []
        for k, own in enumerate(limits):
            (target, round_off), box = basis.to_nodes_with_round_off(dofs[k]), self._last_boxes[k]
            # In a time loop these are the same arrays in every call.
            if not (box.target is target and box.lower is own.lower and box.upper is own.upper):
                box = self._last_boxes[k] = Box(target, own.lower, own.upper, own.uniform)
            frees.append(box)
            if fixed[k].conditions:
                box = fixed[k].pin(box, own.outer or (own.lower, own.upper))
            if round_off is not None:
                box = widened_by_round_off(graph, box, round_off)
                box = fixed[k].pin(box, (box.lower, box.upper))
            round_offs.append(round_off)
            boxes.append(box)
        total = self.total.read() if self.total else None
        problems = self._scanned(boxes, frees, limits, total, round_offs, fixed, remarks)
        if self._has_conditions and problems.needs_work():
            return problems._replace(fields=self._reconciled(problems.fields, fixed, dofs))
        return problems

    def read_at_points(
        self, dofs: Sequence[Floats], bounds: Sequence[BoundsReader], remarks: Callable[[], str]
    ) -> tuple[Problems, PointBoxes]:
        """The same for bounds that hold only at the element's points, with `read` as fallback."""
        space, fixed = self._discretization, self.replayed or self.fixed_now(dofs)
        graph, replayed = space.graph, self.replayed is not None
        targets, round_offs = zip(*map(space.basis.to_nodes_with_round_off, dofs), strict=True)
        points = boxes_for_points(
            space, dofs, targets, round_offs, bounds, self.total, fixed, replayed
        )
        frees, boxes, widest = [], [], []
        total = points.total
        for k, box in enumerate(points.boxes):
            in_every_call = points.limits[k].in_every_call
            frees.append(free := box.with_target(targets[k]))
            pinned = widened_by_round_off(graph, fixed[k].pin_at(free, box.target), round_offs[k])
            boxes.append(fixed[k].pin(pinned, (pinned.lower, pinned.upper)))
            # Nothing may widen these boxes, but for the round-off of a sum.
            slack = 0.0 if total is None else ROUND_OFF * graph.exchange.max_norm(box.target)
            widest.append(Limits(box.lower - slack, box.upper + slack, in_every_call=in_every_call))
        problems = self._scanned(boxes, frees, widest, total, round_offs, fixed, remarks)
        return problems._replace(fallback=lambda: self.read(dofs, read_each(bounds))), points

    def _scanned(
        self,
        boxes: Sequence[Box],
        frees: Sequence[Box],
        limits: Sequence[Limits],
        total: Limits | None,
        round_offs: Sequence[Floats | None],
        fixed: Sequence[FixedNodes],
        remarks: Callable[[], str],
    ) -> Problems:
        """The problems in these boxes, which are ``frees`` with the Dirichlet nodes held."""
        graph, of_sum = self._discretization.graph, None
        if total is not None:
            of_sum, forgiven = box_of_sum(graph, (total.lower, total.upper), boxes, round_offs)
            boxes, limits = [*boxes, forgiven], [*limits, total]
        with phase("FPCheckBounds"):
            violations, found = scan(graph, boxes)
        totals, fields, unit = [], [], graph.unit
        for k, own in enumerate(limits):
            held = found[k]
            rooms = (unit * held.above, unit * held.below) if own.in_every_call else _NO_ROOMS
            totals.append(MassTotals(unit * held.mass, *rooms))
        for k, free in enumerate(frees):
            own, previous = limits[k], self._previous[k]() if self._previous else None
            outer = own.outer or (own.lower, own.upper), own.outer is not None
            conditions = fixed[k].nodes, bool(fixed[k].conditions)
            fields.append(
                FieldProblem(boxes[k], violations[k], free, *outer, *conditions, previous)
            )
        return Problems(fields, of_sum, violations[-1] if total else 0.0, totals, None, remarks)

    def fixed_now(self, dofs: Sequence[Floats]) -> list[FixedNodes]:
        """Each field's Dirichlet nodes, for these owned dofs."""
        if self._in_doubt:
            pairs = zip(
                self.fixed, in_force(self._discretization, self._conditions, dofs), strict=True
            )
            self.fixed = [
                last if own == last.conditions else FixedNodes(self._discretization, own)
                for last, own in pairs
            ]
        return self.fixed

    def _reconciled(
        self, fields: Sequence[FieldProblem], fixed: Sequence[FixedNodes], dofs: Sequence[Floats]
    ) -> list[FieldProblem]:
        """Deal with the boundary values that lie outside the bounds."""
        graph, fields, replayed = self._discretization.graph, list(fields), bool(self.replayed)
        off = graph.exchange.global_max(
            *(own.is_off(p.box) for own, p in zip(fixed, fields, strict=True))
        )
        for k in np.flatnonzero(off).tolist():
            with about_field(k):
                box = fixed[k].reconcile(fields[k].box, fields[k].global_bounds, dofs[k], replayed)
            fields[k] = fields[k]._replace(box=box, violation=largest_violation(graph, box))
        return fields
