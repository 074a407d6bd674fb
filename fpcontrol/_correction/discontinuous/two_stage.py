"""Correction of discontinuous fields: the cell means first, then each cell by itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import ActiveSet, Correction, Corrector, Task
from fpcontrol._correction.changes import Draft, summarize
from fpcontrol._correction.discontinuous.cells import CellNodes
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.exchange import dot


class TwoStageCorrector(Corrector):
    """Moves mass between cells only if a mean is out of range, and the rest within cells.

    Args:
        graphs: Graphs with ``members``.
        across: The corrector on the graph of the cells.
        inside: Makes the corrector on the graph of the nodes, in which each cell is a component.
        level: Whether to level each cell instead, which costs less, where that suffices.
    """

    def __init__(
        self,
        graphs: Graphs,
        across: Corrector,
        inside: Callable[[FluxGraph], Corrector],
        level: bool,
    ) -> None:
        self._graphs, self._cells, self._across = graphs, CellNodes(graphs), across
        self._create_inside, self._level = inside, level
        self._inside = None if level else inside(graphs.nodes)

    @property
    def tao(self) -> PETSc.TAO:
        return self._across.tao

    def correct(self, tasks: Sequence[Task]) -> list[Correction]:
        of_means = self._tasks_for_means(tasks)
        firsts = self._across.correct(of_means)
        shifts = [
            first.applied_to(means.box.target) - means.box.target
            for means, first in zip(of_means, firsts, strict=False)
        ]
        if not self._level or any(first.report.remaining_violation for first in firsts):
            drafts = self._optimize_cells(tasks, shifts, firsts)
        else:
            drafts = list(map(self._cells.level, (task.box for task in tasks), shifts))
        graph = self._graphs.nodes
        for task, first, draft in zip(tasks, firsts, drafts, strict=False):
            counts = {name: n + getattr(first.report, name) for name, n in draft.known.items()}
            draft.known = vars(first.report) | counts | {"max_violation": task.violation}
            draft.flux += first.flux / graph.unit / graph.comm.size
        return summarize(graph, drafts)

    def _tasks_for_means(self, tasks: Sequence[Task]) -> list[Task]:
        boxes = self._node_ranges([task.box for task in tasks])
        boxes = [Box(*map(self._cells.mean, (b.target, b.lower, b.upper))) for b in boxes]
        violations = largest_violations(self._graphs.across, boxes)
        return list(map(self._task_for_means, tasks, boxes, violations))

    def _node_ranges(self, boxes: list[Box]) -> list[Box]:
        """The boxes whose cell means bound the first stage."""
        return boxes

    def _task_for_means(self, task: Task, box: Box, violation: float) -> Task:
        fixed = task.fixed
        if len(fixed):
            is_fixed = np.zeros(self._graphs.nodes.size, bool)
            is_fixed[fixed] = True
            fixed = np.flatnonzero(is_fixed[self._cells.members].all(axis=1))
        hard = task.hard and (self._cells.mean(task.hard[0]), self._cells.mean(task.hard[1]))
        return Task(box, violation, task.policy, fixed, hard, local=task.local)

    def _optimize_cells(
        self, tasks: Sequence[Task], shifts: Sequence[Floats], firsts: Sequence[Correction]
    ) -> list[Draft]:
        self._inside = self._inside or self._create_inside(self._graphs.nodes)
        boxes = [
            task.box.with_target(task.box.target + self._graphs.distribute(shift))
            for task, shift in zip(tasks, shifts, strict=True)
        ]
        violations = largest_violations(self._graphs.nodes, boxes)
        # Every mean now fits to round-off, unless the first stage let the bounds give way.
        policies = ["keep-mass" if f.report.remaining_violation else "keep-bounds" for f in firsts]
        in_cells = [
            replace(task, box=box, violation=violation, policy=policy)
            for task, box, violation, policy in zip(tasks, boxes, violations, policies, strict=True)
        ]
        return list(map(self._draft, tasks, boxes, self._inside.correct(in_cells)))

    def _draft(self, task: Task, shifted: Box, second: Correction) -> Draft:
        graph, values = self._graphs.nodes, second.applied_to(shifted.target)
        counts = {n: getattr(second.report, n) for n in ("iterations", "linear_iterations")}
        draft = Draft(task.box, dot(graph.mass, np.abs(task.box.target)), counts)
        draft.set(np.arange(graph.size, dtype=np.int32), values)
        # Within a cell all nodes are neighbours, so mass crosses one edge.
        draft.flux = dot(graph.mass, np.abs(values - shifted.target)) / 2
        return draft

    def _stages(self) -> list[Corrector]:
        return [stage for stage in (self._across, self._inside) if stage is not None]

    def forget(self) -> None:
        for stage in self._stages():
            stage.forget()

    def potential(self, field: int) -> Floats:
        return self._graphs.distribute(self._across.potential(field))

    def iterate(self, field: int) -> Floats:
        raise ValueError("iterate() works inside a monitor, and not for DG from degree 1 on.")

    def active_sets(self) -> list[ActiveSet]:
        first, second = (stage.active_sets()[0] for stage in self._stages())
        # A cell whose mean is held lies on that bound throughout, even if it never left it.
        for field, of_means in enumerate(first.sides + first.held):
            forced = self._graphs.distribute(of_means)
            second.held[field] = np.where(forced, forced, second.held[field])
            second.sides[field, forced != 0] = 0
        return [first, second]

    def reweigh(self, relinked: bool) -> None:
        for stage in self._stages():
            stage.reweigh(relinked)

    def destroy(self) -> None:
        for stage in self._stages():
            stage.destroy()
