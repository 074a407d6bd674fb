"""The two stages for discontinuous fields whose sum has bounds."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import ROUND_OFF, ActiveSet, Correction, Corrector, Task
from fpcontrol._correction.changes import Draft
from fpcontrol._correction.discontinuous.two_stage import TwoStageCorrector
from fpcontrol._correction.total.corrector import TotalCorrector
from fpcontrol._correction.total.stack import with_implied_bounds
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.options import Options
from fpcontrol.errors import InfeasibleBoundsError, NotDifferentiableError


class CoupledTwoStageCorrector(TwoStageCorrector):
    """The two stages, followed by trades between the fields if a cell could not hold its means.

    The first stage fits each field's mean by itself, and their sum. A group of fields may still not
    fit within a cell. That cell then keeps its bounds, and its component of the mesh returns the mass.
    """

    def __init__(
        self,
        graphs: Graphs,
        across: Corrector,
        inside: Callable[[FluxGraph], Corrector],
        options: Options,
    ) -> None:
        super().__init__(graphs, across, inside, level=False)
        self._options, self._cells_fit, self._traded = options, True, False

    def correct(self, tasks: Sequence[Task]) -> list[Correction]:
        policy, corrections = tasks[0].policy, None
        try:
            strict = "raise" if policy == "keep-mass" else policy
            corrections = super().correct([replace(task, policy=strict) for task in tasks])
        except InfeasibleBoundsError:
            if policy != "keep-mass":
                raise
        self._traded = corrections is None or not self._cells_fit
        if corrections is None or not self._cells_fit:
            return self._with_trades(tasks, corrections)
        return corrections

    def _with_trades(
        self, tasks: Sequence[Task], made: list[Correction] | None
    ) -> list[Correction]:
        """Apply the policy to the bounds at the nodes, and make the masses exact."""
        firsts: list[Correction] = []

        def approximate(widened: list[Box] | None) -> list[Floats]:
            boxes = widened or [task.box for task in tasks]
            lenient = [
                replace(t, box=b, policy="keep-bounds") for t, b in zip(tasks, boxes, strict=True)
            ]
            firsts[:] = made if made and not widened else TwoStageCorrector.correct(self, lenient)
            return [first.applied_to(box.target) for first, box in zip(firsts, boxes, strict=False)]

        whole = TotalCorrector(self._graphs.joined(), len(tasks) - 1, None, self._options)
        corrections = whole.repair(tasks, approximate)
        for correction, first in zip(corrections, firsts, strict=True):
            names = "iterations", "linear_iterations", "handed_over", "distance"
            work = {name: getattr(first.report, name) for name in names}
            correction.report = replace(correction.report, **work)
        return corrections

    def _node_ranges(self, boxes: list[Box]) -> list[Box]:
        return with_implied_bounds(self._graphs.nodes, boxes)

    def _optimize_cells(
        self, tasks: Sequence[Task], shifts: Sequence[Floats], firsts: Sequence[Correction]
    ) -> list[Draft]:
        self._cells_fit = True
        return super()._optimize_cells(
            tasks, [*shifts, np.sum(shifts, axis=0)], [*firsts, firsts[0]]
        )

    def _draft(self, task: Task, shifted: Box, second: Correction) -> Draft:
        self._cells_fit &= abs(second.report.mass_defect) <= ROUND_OFF
        return super()._draft(task, shifted, second)

    def active_sets(self) -> list[ActiveSet]:
        if self._traded:
            raise NotDifferentiableError(
                "The fields did not fit the total together within some cell, so this call has no "
                "derivative."
            )
        return [stage.active_sets()[0] for stage in self._stages()]
