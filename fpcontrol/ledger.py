"""What a step has done to a whole run."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from fpcontrol._arrays import Floats
from fpcontrol._correction.correction import Correction
from fpcontrol._fem.feedback import FeedbackMonitor
from fpcontrol._fem.pipeline import Pipeline
from fpcontrol._fem.settings import format_settings
from fpcontrol._graph.box import Box
from fpcontrol._kernels.loader import pointers
from fpcontrol._version import VERSION
from fpcontrol.report import Report

_ROWS = {
    "corrected_calls": "calls that corrected",
    "max_violation": "largest violation",
    "moved_mass": "mass moved",
    "boundary_mass": "mass from boundaries",
    "mass_change": "other change of mass",
}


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


class Ledger:
    """The sum of a step's calls. One that fails, or that pyadjoint's tape replays, is left out.

    Each mass is the sum of the reports' figures. It is in the terms that the step kept in each
    call: with that call's weight, or the quantity of ``conserved``. A call with ``out=`` counts
    with what it did to the copy. For several fields, a figure is that of the field where it is
    largest. Only `change` and `activity` are collective, so one rank may print the ledger.

    Attributes:
        calls: The number of calls.
        corrected_calls: Those that changed a value.
        copy_calls: Those with ``out=``.
        seconds: The time that this rank spent in them.
        fields: The figures of each field.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        step_name: str,
        settings: Mapping[str, object],
        field_names: Sequence[str],
    ) -> None:
        self._pipeline = pipeline
        self._step_name = step_name
        self._settings = settings
        self._field_names = field_names
        # By field and node: the sum of the corrections, and that of their sizes.
        self._sums = np.zeros((len(field_names), 2, pipeline.discretization.graph.size))
        self._pointers = [pointers(*rows) for rows in self._sums]
        self.reset()

    def reset(self) -> None:
        """Start anew, as after a spin-up. Call it on all ranks."""
        self.calls = 0
        self.corrected_calls = 0
        self.copy_calls = 0
        self.seconds = 0.0
        self.fields = tuple(map(FieldLedger, self._field_names))
        self._sums[:] = 0.0
        self._feedback = FeedbackMonitor(self._pipeline, self._sums[:, 0])

    def _largest(self, name: str) -> float:
        return max((getattr(field, name) for field in self.fields), key=abs)

    @property
    def max_violation(self) -> float:
        """How far a field that was passed in lay outside its bounds, at most."""
        return self._largest("max_violation")

    @property
    def moved_mass(self) -> float:
        """The mass that went from one node to another. What moves twice counts twice."""
        return self._largest("moved_mass")

    @property
    def boundary_mass(self) -> float:
        """The mass that Dirichlet boundaries supplied; negative if they took it."""
        return self._largest("boundary_mass")

    @property
    def mass_change(self) -> float:
        """Any other change of mass: what gave way to the bounds, or ``mass=`` asked for."""
        return self._largest("mass_change")

    def change(self, field: int = 0) -> fem.Function:
        """Return the sum of all corrections, as a new Function.

        Its integral over any part of the domain is what the step has added to that part.
        """
        return self._function(self._sums[self._pipeline.fields.number(field), 0], "change")

    def activity(self, field: int = 0) -> fem.Function:
        """Return the sum of the corrections' sizes, which shows where the step works.

        From degree 2 on, it sums the sizes of their Bernstein coefficients.
        """
        sizes = self._sums[self._pipeline.fields.number(field), 1]
        return self._function(sizes.clip(min=0.0), "activity")

    def _function(self, nodes: Floats, name: str) -> fem.Function:
        space = self._pipeline.discretization
        if space.basis.bernstein or space.basis.seam is not None:
            space.owner.check_alive()
        return space.subspace.function(space.basis.to_dofs(nodes), name)

    def as_dict(self) -> dict[str, Any]:
        """Return the figures, the version and the step's options, in types that JSON takes."""
        return {
            "version": VERSION,
            "step": self._step_name,
            "options": dict(self._settings),
            "calls": self.calls,
            "copy_calls": self.copy_calls,
            "seconds": self.seconds,
            **{name: getattr(self, name) for name in _ROWS},
            "fields": list(map(asdict, self.fields)),
        }

    def __str__(self) -> str:
        copies = f", {self.copy_calls} of them on a copy (out=)" if self.copy_calls else ""
        lines = [
            f"fpcontrol {VERSION}: {self._step_name}({format_settings(self._settings)})",
            f"{self.calls} calls in {self.seconds:.3g} s{copies}",
        ]
        width = max(12, *(len(field.name) + 2 for field in self.fields))
        if len(self.fields) > 1:
            lines.append(" " * 20 + "".join(field.name.rjust(width) for field in self.fields))
        for name, label in _ROWS.items():
            style = "d" if name == "corrected_calls" else ".3e"
            figures = (format(getattr(field, name), style) for field in self.fields)
            lines.append(f"{label:20}" + "".join(figure.rjust(width) for figure in figures))
        return "\n".join(lines)

    def _add_changes(self, boxes: Sequence[Box], corrections: Sequence[Correction]) -> None:
        """Add the corrections of a call that has succeeded, before they overwrite their targets."""
        graph = self._pipeline.discretization.graph
        for box, correction, sums in zip(boxes, corrections, self._pointers, strict=False):
            if correction.changed:
                changes = correction.changes
                bounds = changes.clipped_to or box
                target = box.struct.target
                graph.lib.add_changes(graph.size, bounds.struct, changes.struct, target, *sums)

    def _add_report(self, report: Report, seconds: float, is_copy: bool) -> None:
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
