"""The sums over a step's calls, which its `Ledger` shows."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._call.feedback import FeedbackMonitor
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.correction import Correction
from fpcontrol._fem.fields import Functions
from fpcontrol._graph.box import Box, refuse_not_finite
from fpcontrol._kernels.loader import pointers
from fpcontrol._record import LOCAL, State
from fpcontrol.report import Report

_FIGURES = "calls", "corrected_calls", "copy_calls", "seconds", "violations"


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
    """Adds up the calls, which needs no communication.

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

    def add_changes(
        self, boxes: Sequence[Box], corrections: Sequence[Correction], weight: float
    ) -> None:
        """Add the corrections of a call that has succeeded, before they overwrite their targets."""
        graph = self.pipeline.discretization.graph
        for box, correction, sums in zip(boxes, corrections, self._pointers, strict=False):
            if correction.changed:
                changes = correction.changes
                bounds = changes.clipped_to or box
                target = box.struct.target
                graph.lib.add_changes(
                    graph.size, bounds.struct, changes.struct, target, weight, *sums
                )

    def add_differences(self, before: Floats, after: Floats, weight: float) -> None:
        """Add the corrections of a call from all values, with a row for each field."""
        self.pipeline.discretization.graph.lib.add_differences(
            before.size, *pointers(before, after), weight, *pointers(self.changes, self.activities)
        )

    def add_violations(self, violations: Sequence[float]) -> None:
        """Add those of a call's constraints that belong to no field."""
        self.violations = tuple(map(max, violations, self.violations or violations))

    def add_report(self, report: Report, seconds: float, is_copy: bool, weight: float) -> None:
        """Add the figures of a call, of whose masses the run keeps the share ``weight``."""
        self.calls += 1
        self.corrected_calls += report.changed_nodes > 0
        self.copy_calls += is_copy
        self.seconds += seconds
        for field, line in zip(self.fields, report.fields or (report,), strict=True):
            field.calls += 1
            field.corrected_calls += line.changed_nodes > 0
            field.max_violation = max(field.max_violation, line.max_violation)
            field.moved_mass += abs(weight) * line.moved_mass
            field.boundary_mass += weight * line.boundary_mass
            field.mass_change += weight * line.mass_change
            if line.size:
                field.moved_share += abs(weight) * line.moved_mass / line.size

    def save(self) -> State:
        """Return the figures of rank 0, with this rank's own and its sums. Collective."""
        own = {name: getattr(self, name) for name in _FIGURES}
        own["fields"] = [dict(vars(field)) for field in self.fields]
        comm = self.pipeline.owner.comm
        shared = comm.bcast(own) if comm.size > 1 else own
        local = own | {"sums": (self.changes.copy(), self.activities.copy())}
        return {**shared, "feedback": self.feedback.save(), LOCAL: local}

    def load(self, state: State) -> None:
        """Take up a state. That of a record needs ``sums`` too, from `read_sums`."""
        own = state.get(LOCAL, state)
        self.calls = int(own["calls"])
        self.corrected_calls = int(own["corrected_calls"])
        self.copy_calls = int(own["copy_calls"])
        self.seconds = float(own["seconds"])
        self.violations = tuple(map(float, own["violations"]))
        self.fields = tuple(map(_field_from, self._field_names, own["fields"]))
        changes, activities = own["sums"]
        self.changes[:] = 0.0 if changes is None else changes
        self.activities[:] = 0.0 if activities is None else activities
        self.feedback.load(state["feedback"], has_changes=changes is not None)
        self.pipeline.reset_notice.is_posted = False

    def read_sums(self, functions: Functions | None, name: str) -> list[Floats] | None:
        """Return the nodes of a user's copy of ``change()`` or ``activity()``. Collective."""
        if functions is None:
            return None
        fields = self.pipeline.fields
        discretization = self.pipeline.discretization
        if isinstance(functions, list | tuple) and len(functions) == 1 and not fields.several:
            (functions,) = functions
        try:
            places = fields.locate(functions)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name} must have a Function for each field. {error}") from None
        dofs = fields.owned_dofs(places)
        refuse_not_finite(discretization.graph, dofs, name)
        return list(map(discretization.basis.to_nodes, dofs))


def _field_from(name: str, figures: State) -> FieldLedger:
    field = FieldLedger(name)
    for figure, zero in vars(field).items():
        if figure != "name":
            setattr(field, figure, type(zero)(figures[figure]))
    return field


def checked_stage_weight(weight: object) -> float:
    """Return a user's ``stage_weight`` as a float, or refuse it."""
    if isinstance(weight, bool) or not isinstance(weight, (float, numbers.Real)):
        raise TypeError(f"stage_weight must be a number, not {weight!r}.")
    if not math.isfinite(weight):
        raise ValueError(f"stage_weight must be finite, not {weight}.")
    return float(weight)
