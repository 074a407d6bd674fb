"""From the dofs of the fields, their bounds and their conditions to problems at the nodes."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats, Interval
from fpcontrol._correction.base import Holding, Policy, Problems
from fpcontrol._fem.bounds.point_values import box_for_point_ranges, box_for_points
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.bounds.values import NodeValues
from fpcontrol._fem.dirichlet.conditions import Condition, in_force
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._graph.box import Box, forgiving, largest_violation, scan
from fpcontrol._kernels.loader import pointers
from fpcontrol._petsc.events import phase
from fpcontrol._solvers.base import NO_PROBLEM, FieldProblem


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
        self._discretization, self._conditions = discretization, conditions
        self.total, self._previous = total, previous
        self._in_doubt = not all(condition.certain for own in conditions for condition in own)
        self._has_conditions, self._last_boxes = any(conditions), [NO_PROBLEM.box] * len(conditions)
        self.fixed = [FixedNodes(discretization, own) for own in conditions]

    def read(
        self,
        dofs: Sequence[Floats],
        bounds: Sequence[BoundsReader],
        policy: Policy,
        replayed: Sequence[FixedNodes] | None,
        at_points: bool = False,
    ) -> Problems:
        """The problems of one call.

        Args:
            dofs: Each field's owned dofs.
            bounds: The reader of each field's bounds.
            policy: What gives way if the mass does not fit.
            replayed: In the replay of a recorded call, its Dirichlet nodes.
            at_points: Whether the bounds need hold only at the element's points.
        """
        graph, fixed = self._discretization.graph, replayed or self._fixed_now(dofs)
        basis, noises, boxes, parts = self._discretization.basis, [], [], []
        for k, own in enumerate(dofs):
            target, noise = basis.to_nodes_with_noise(own)
            if at_points:
                free = self._box_for_points(target, own, bounds[k], fixed[k])
                outer, is_local = (free.lower, free.upper), False
            else:
                (free, outer), is_local = self._free_box(k, target, bounds[k]), bounds[k].local
            box = fixed[k].pin(free, outer) if fixed[k].conditions else free
            if noise is not None:
                box = forgiving(graph, box, noise)
                box = fixed[k].pin(box, (box.lower, box.upper))
            noises.append(noise)
            boxes.append(box)
            parts.append((free, outer, is_local, fixed[k].nodes, bool(fixed[k].conditions)))
        readers, total = bounds, None
        if self.total is not None:
            total, forgiven = self._sum(self.total, boxes, noises)
            boxes, readers = [*boxes, forgiven], [*readers, self.total]

        with phase("FPCheckBounds"):
            violations, found = scan(graph, boxes)
        holdings, fields, unit = [], [], graph.unit
        for k, reader in enumerate(readers):
            own, scale = found[k], unit if reader.has_history else np.nan
            holdings.append(Holding(unit * own.mass, scale * own.above, scale * own.below))
        for k, part in enumerate(parts):
            previous = self._previous[k]() if self._previous else None
            fields.append(FieldProblem(boxes[k], violations[k], *part, previous))
        if self._has_conditions and any(violations):
            fields = self._reconciled(fields, fixed, dofs, replayed is not None)
        return Problems(
            fields, policy, total, violations[-1] if total else 0.0, holdings, at_points
        )

    def _fixed_now(self, dofs: Sequence[Floats]) -> list[FixedNodes]:
        if self._in_doubt:
            pairs = zip(
                self.fixed, in_force(self._discretization, self._conditions, dofs), strict=True
            )
            self.fixed = [
                last if own == last.conditions else FixedNodes(self._discretization, own)
                for last, own in pairs
            ]
        return self.fixed

    def _free_box(self, k: int, target: Floats, bounds: BoundsReader) -> tuple[Box, Interval]:
        """One field's box without its conditions, and the global part of its bounds."""
        (lower, upper), outer = bounds.read()
        box = self._last_boxes[k]
        # In a time loop these are the same arrays in every call.
        if not (box.target is target and box.lower is lower and box.upper is upper):
            box = self._last_boxes[k] = Box(target, lower, upper, bounds.uniform)
        return box, outer

    def _box_for_points(
        self, target: Floats, dofs: Floats, bounds: BoundsReader, fixed: FixedNodes
    ) -> Box:
        """A box that bounds the point values. It is final: nothing may widen it."""
        space = self._discretization
        if not bounds.local:
            return box_for_points(space, Box(target, *bounds.read()[0]), dofs)
        entering = np.full(len(dofs), np.nan)
        entering[fixed.dofs] = dofs[fixed.dofs]
        ranges = bounds.read_at_points(space.basis.pick_at_seam(entering))
        return box_for_point_ranges(space, target, dofs, ranges)

    def _sum(
        self, bounds: BoundsReader, boxes: Sequence[Box], noises: Sequence[Floats | None]
    ) -> tuple[Box, Box]:
        """The sum with its bounds, and with bounds that forgive its round-off."""
        graph = self._discretization.graph
        sums, noise = np.zeros((2, graph.size))
        for box, own in zip(boxes, noises, strict=True):
            graph.lib.add_field(graph.size, *pointers(box.target, sums, noise), len(boxes))
            if own is not None:
                noise += own
        total = Box(sums, *bounds.read()[0])
        return total, forgiving(graph, total, noise)

    def _reconciled(
        self,
        fields: list[FieldProblem],
        fixed: Sequence[FixedNodes],
        dofs: Sequence[Floats],
        replayed: bool,
    ) -> list[FieldProblem]:
        """Deal with the boundary values that lie outside the bounds."""
        graph, fields = self._discretization.graph, list(fields)
        off = graph.exchange.max(*(own.is_off(p.box) for own, p in zip(fixed, fields, strict=True)))
        for k in np.flatnonzero(off).tolist():
            box = fixed[k].reconcile(fields[k].box, fields[k].global_bounds, dofs[k], replayed)
            fields[k] = fields[k]._replace(box=box, violation=largest_violation(graph, box))
        return fields
