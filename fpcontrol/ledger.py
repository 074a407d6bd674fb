"""What a step has done to a whole run."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from dolfinx import fem

from fpcontrol._arrays import Floats
from fpcontrol._call.accounts import Accounts, FieldLedger
from fpcontrol._fem.settings import format_settings
from fpcontrol._version import VERSION

_ROWS = {
    "corrected_calls": "calls that corrected",
    "max_violation": "largest violation",
    "moved_mass": "mass moved",
    "moved_share": "  share of the field",
    "boundary_mass": "mass from boundaries",
    "mass_change": "other change of mass",
}


class Ledger:
    """The sum of a step's calls. One that fails, or that pyadjoint's tape replays, is left out.

    Each mass is the sum of the reports' figures. It is in the terms that the step kept in each
    call: with that call's weight, or the quantity of ``conserved``. A call with ``out=`` counts
    with what it did to the copy. For several fields, a figure is that of the field where it is
    largest. Only `change` and `activity` are collective, so one rank may print the ledger.
    """

    def __init__(self, accounts: Accounts, step_name: str, settings: Mapping[str, object]) -> None:
        self._accounts = accounts
        self._pipeline = accounts.pipeline
        self._step_name = step_name
        self._settings = settings

    def reset(self) -> None:
        """Start anew, as after a spin-up.

        One rank may do that alone. Its own figures then start anew, and so do `change` and
        `activity` on all ranks.
        """
        self._accounts.reset()

    @property
    def calls(self) -> int:
        """The number of calls."""
        return self._accounts.calls

    @property
    def corrected_calls(self) -> int:
        """The number of those that changed a value."""
        return self._accounts.corrected_calls

    @property
    def copy_calls(self) -> int:
        """The number of those with ``out=``."""
        return self._accounts.copy_calls

    @property
    def seconds(self) -> float:
        """The time that this rank spent in them."""
        return self._accounts.seconds

    @property
    def fields(self) -> tuple[FieldLedger, ...]:
        """The name and the figures of each field."""
        return self._accounts.fields

    def _largest(self, name: str) -> float:
        return max((getattr(field, name) for field in self.fields), key=abs)

    @property
    def max_violation(self) -> float:
        """How far a field that was passed in lay outside its bounds, at most."""
        return max((self._largest("max_violation"), *self.violations))

    @property
    def violations(self) -> tuple[float, ...]:
        """The same for each constraint of a ``ConvexStep`` or a ``TensorStep``."""
        return self._accounts.violations

    @property
    def moved_mass(self) -> float:
        """The mass that went from one node to another. What moves twice counts twice."""
        return self._largest("moved_mass")

    @property
    def moved_share(self) -> float:
        """The sum of each call's moved mass over the field's size ``Σ m|u|`` in that call."""
        return self._largest("moved_share")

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
        field = self._pipeline.fields.number(field)
        self._pipeline.deliver_notice()
        return self._function(self._accounts.changes[field], "change", field)

    def activity(self, field: int = 0) -> fem.Function:
        """Return the sum of the corrections' sizes, which shows where the step works.

        From degree 2 on, it sums the sizes of their Bernstein coefficients.
        """
        field = self._pipeline.fields.number(field)
        self._pipeline.deliver_notice()
        return self._function(self._accounts.activities[field].clip(min=0.0), "activity", field)

    def _function(self, nodes: Floats, name: str, field: int) -> fem.Function:
        discretization = self._pipeline.discretization
        if discretization.basis.bernstein or discretization.basis.seam is not None:
            discretization.owner.check_alive()
        return self._pipeline.function(nodes, name, field)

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
            "violations": list(self.violations),
            "fields": list(map(asdict, self.fields)),
        }

    def __repr__(self) -> str:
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
        for number, violation in enumerate(self.violations):
            lines.append(f"constraint {number}: largest violation {violation:.3e}")
        return "\n".join(lines)
