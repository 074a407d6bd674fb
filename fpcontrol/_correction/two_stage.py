"""Correction of discontinuous fields: the cell means first, then each cell by itself."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import Correction, Corrector, Task
from fpcontrol._correction.changes import Draft, summarize
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import ffi, pointer, pointers
from fpcontrol._petsc.exchange import dot


class TwoStageCorrector(Corrector):
    """Moves mass between cells only if a mean is out of range, and the rest within cells.

    Args:
        graphs: Graphs with ``members``.
        across: The corrector on the graph of the cells.
        inside: The corrector on the graph of the nodes, in which each cell is a piece.
    """

    def __init__(self, graphs: Graphs, across: Corrector, inside: Corrector) -> None:
        assert graphs.members is not None
        self._graphs, self._across, self._inside = graphs, across, inside
        self._members = graphs.members
        self._cells = ffi.new("Cells *", [*self._members.shape, pointer(self._members)])

    @property
    def tao(self) -> PETSc.TAO:
        return self._across.tao

    def correct(self, tasks: Sequence[Task]) -> list[Correction]:
        of_means = self._tasks_for_means(tasks)
        firsts = self._across.correct(of_means)
        in_cells = self._tasks_in_cells(tasks, of_means, firsts)
        seconds = self._inside.correct(in_cells)
        drafts = list(map(self._both_stages, tasks, in_cells, firsts, seconds))
        return summarize(self._graphs.nodes, drafts)

    def _mean(self, values: Floats) -> Floats:
        graph, means = self._graphs.nodes, np.empty(len(self._members))
        graph.lib.cell_means(graph.struct, self._cells, *pointers(values, means))
        return means

    def _tasks_for_means(self, tasks: Sequence[Task]) -> list[Task]:
        boxes = [Box(*map(self._mean, (t.box.target, t.box.lower, t.box.upper))) for t in tasks]
        violations = largest_violations(self._graphs.across, boxes)
        return list(map(self._task_for_means, tasks, boxes, violations))

    def _task_for_means(self, task: Task, box: Box, violation: float) -> Task:
        fixed = task.fixed
        if len(fixed):
            is_fixed = np.zeros(self._graphs.nodes.size, bool)
            is_fixed[fixed] = True
            fixed = np.flatnonzero(is_fixed[self._members].all(axis=1))
        hard = task.hard and (self._mean(task.hard[0]), self._mean(task.hard[1]))
        return Task(box, violation, task.policy, fixed, hard)

    def _tasks_in_cells(
        self, tasks: Sequence[Task], of_means: Sequence[Task], firsts: Sequence[Correction]
    ) -> list[Task]:
        boxes = []
        for task, means, first in zip(tasks, of_means, firsts, strict=True):
            shift = np.zeros(len(self._members))
            shift[first.nodes] = first.values - means.box.target.take(first.nodes)
            boxes.append(task.box.with_target(task.box.target + self._graphs.distribute(shift)))
        violations = largest_violations(self._graphs.nodes, boxes)
        # Every mean now fits to round-off, unless the first stage let the bounds give way.
        policies = ["keep-mass" if f.report.remaining_violation else "keep-bounds" for f in firsts]
        return [
            replace(task, box=box, violation=violation, policy=policy)
            for task, box, violation, policy in zip(tasks, boxes, violations, policies, strict=True)
        ]

    def _both_stages(
        self, task: Task, in_cells: Task, first: Correction, second: Correction
    ) -> Draft:
        graph, shifted = self._graphs.nodes, in_cells.box.target
        known = vars(first.report) | {
            "max_violation": task.violation,
            "iterations": first.report.iterations + second.report.iterations,
            "linear_iterations": first.report.linear_iterations + second.report.linear_iterations,
        }
        values = second.applied_to(shifted)
        # Within a cell all nodes are neighbours, so mass crosses one edge.
        flux = dot(graph.mass, np.abs(values - shifted)) / 2
        flux += first.flux / graph.unit / graph.comm.size
        size = np.array([dot(graph.mass, np.abs(task.box.target))])
        return Draft(task.box, size, np.arange(graph.size, dtype=np.int32), values, flux, known)

    def forget(self) -> None:
        self._across.forget()
        self._inside.forget()

    def potential(self, field: int) -> Floats:
        return self._graphs.distribute(self._across.potential(field))

    def iterate(self, field: int) -> Floats:
        raise ValueError("iterate() works inside a monitor, and not for DG from degree 1 on.")

    def rebind(self, graphs: Graphs) -> None:
        self._graphs = graphs
        self._across.rebind(graphs)
        self._inside.rebind(graphs)

    def destroy(self) -> None:
        self._across.destroy()
        self._inside.destroy()
