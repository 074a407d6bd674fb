"""The sums over a step's calls, which its `Ledger` shows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._call.feedback import FeedbackMonitor
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.correction import Correction
from fpcontrol._graph.box import Box
from fpcontrol._kernels.loader import pointers
from fpcontrol.report import Report


@dataclass
class FieldLedger:
    """The figures of one field, which `Ledger` describes."""

    name: str
    calls: int = 0
    corrected_calls: int = 0
    max_violation: float = 0.0
    moved_mass: float = 0.0
    boundary_mass: float = 0.0
    mass_change: float = 0.0
    moved_share: float = 0.0


class Accounts:
    """Adds up the calls. Nothing here communicates.

    Attributes:
        pipeline: That of the step.
        changes: By field and node, the sum of the corrections.
        activities: The sum of their sizes.
        feedback: Watches those sums.

    The remaining attributes are those of `Ledger`.
    """

    def __init__(self, pipeline: Pipeline, field_names: Sequence[str]) -> None:
        self.pipeline = pipeline
        self._field_names = field_names
        shape = len(field_names), pipeline.discretization.graph.size
        self.changes = np.zeros(shape)
        self.activities = np.zeros(shape)
        self._pointers = list(map(pointers, self.changes, self.activities))
        self._start_figures()
        self._start_sums()
        pipeline.reset_notice.on_arrival(self._start_sums)

    def reset(self) -> None:
        """Set this rank's figures to zero, and the sums at the nodes once the ranks next meet."""
        self._start_figures()
        self.pipeline.reset_notice.post()

    def _start_figures(self) -> None:
        self.calls = 0
        self.corrected_calls = 0
        self.copy_calls = 0
        self.seconds = 0.0
        self.violations: tuple[float, ...] = ()
        self.fields = tuple(map(FieldLedger, self._field_names))

    def _start_sums(self) -> None:
        self.changes[:] = 0.0
        self.activities[:] = 0.0
        self.feedback = FeedbackMonitor(self.pipeline, self.changes)

    def add_changes(self, boxes: Sequence[Box], corrections: Sequence[Correction]) -> None:
        """Add the corrections of a call that has succeeded, before they overwrite their targets."""
        graph = self.pipeline.discretization.graph
        for box, correction, sums in zip(boxes, corrections, self._pointers, strict=False):
            if correction.changed:
                changes = correction.changes
                bounds = changes.clipped_to or box
                target = box.struct.target
                graph.lib.add_changes(graph.size, bounds.struct, changes.struct, target, *sums)

    def add_differences(self, before: Floats, after: Floats) -> None:
        """Add the corrections of a call from all values, with a row for each field."""
        arrays = pointers(before, after, self.changes, self.activities)
        self.pipeline.discretization.graph.lib.add_differences(before.size, *arrays)

    def add_violations(self, violations: Sequence[float]) -> None:
        """Add those of a call's constraints that belong to no field."""
        self.violations = tuple(map(max, violations, self.violations or violations))

    def add_report(self, report: Report, seconds: float, is_copy: bool) -> None:
        """Add the figures of a call."""
        self.calls += 1
        self.corrected_calls += report.changed_nodes > 0
        self.copy_calls += is_copy
        self.seconds += seconds
        for field, line in zip(self.fields, report.fields or (report,), strict=True):
            field.calls += 1
            field.corrected_calls += line.changed_nodes > 0
            field.max_violation = max(field.max_violation, line.max_violation)
            field.moved_mass += line.moved_mass
            field.boundary_mass += line.boundary_mass
            field.mass_change += line.mass_change
            if line.size:
                field.moved_share += line.moved_mass / line.size
