"""What a step logs: each call's report, and the signs of a set-up that misleads."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._correction.base import SOLVER_ERROR, Policy
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.problems import Problems
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.expressions import skeleton_and_numbers
from fpcontrol._fem.fields import Fields, Place
from fpcontrol._log import Log
from fpcontrol._solvers.catalogue import DefaultTolerance, SolverConfig
from fpcontrol.report import Report

# These numbers decide a warning or an error, and no result.

# The mean distance, in edges, that is too far for local bounds. A scheme's wiggles need about two.
_LONG_WAY = 8.0
# The least tightening that counts. Less changes a peak by a few percent at most.
_TIGHT = 0.1


class Diagnostics:
    """Decides what is worth a warning. Nothing here communicates."""

    def __init__(self, log: Log, fields: Fields, policy: Policy, solver: SolverConfig) -> None:
        self._log = log
        self._policy = policy
        self._density_norm = solver.density_norm
        self._fields = fields
        self._compiled: dict[tuple[int, str], tuple[tuple[type, ...], list[float]]] = {}
        # A bare option may be meant for the user's own TAO.
        names = sorted(solver.options.bare & {"tao_gatol", "tao_grtol", "tao_gttol"})
        if names and not isinstance(solver.rtol, DefaultTolerance):
            self._log.warn_once(
                "rtol",
                f"The option -{names[0]} {solver.options.get(names[0])} overrides the step's "
                f"rtol={solver.rtol}. If it is meant for another TAO, give the step a "
                "petsc_options_prefix, and it ignores bare options.",
            )

    def of_call(
        self,
        places: Sequence[Place],
        given: Problems,
        corrections: Sequence[Correction],
        report: Report,
    ) -> None:
        """Log one line. It is a warning if ``on_infeasible`` has acted."""
        for field, correction in enumerate(corrections):
            if given.total is not None and not correction.progress.converged:
                self._log.warn_once(
                    "stalled",
                    "With total=, the solver stopped short of rtol. Bounds and masses hold, "
                    "but the fields are not the nearest. Report.converged shows each such call.",
                )
            if correction.disproportionate and given.total is not None:
                self._log.warn_once(
                    "trace",
                    f"To keep total=, the trace in {self._fields.labels(places)[field]} was "
                    f"changed by up to {correction.largest:.3g}, which is over half of its size, "
                    "though the violations were those of other fields. Leave it out of total= and "
                    "give it a step of its own, or use solver='sweep', which changes a field in "
                    "proportion to its size. Report.disproportionate shows each such call.",
                )
            matters = correction.moved > SOLVER_ERROR * correction.size
            distance = 2 * correction.flux / correction.moved if matters else 0.0
            if given.fields[field].is_local and distance > _LONG_WAY:
                label = self._fields.labels(places)[field]
                self._log.warn_once(
                    "far",
                    f"Local bounds sent mass of {label} across {distance:.0f} "
                    "edges on average. They have no room for new extrema, such as an inflow or a "
                    "source makes. For an inflow pass LocalBounds(..., inflow=); for a source use "
                    "global bounds.",
                )
        if report.tightened > _TIGHT and report.relaxed is None:
            label = self._fields.labels(places)[
                np.argmax([correction.tightened for correction in corrections])
            ]
            self._log.warn_once(
                "tightened",
                f"The mass of {label} did not fit the bounds of enforce='nodes', so "
                f"they went {report.tightened:.0%} of the way to those of 'everywhere', which "
                "lowers peaks. Report.tightened shows each such call.",
            )
        acted = report.relaxed is not None and self._policy != "raise"
        if report.relaxed == "mass" and 0 < abs(report.total_misfit) <= SOLVER_ERROR:
            # An iterative solver leaves that defect in every time step.
            acted = False
            self._log.warn_once(
                "total",
                f"The masses missed the total by {report.total_misfit:.1e} of their size, as a "
                "linear solver's error does. The fields share that defect, so their masses "
                "change by it; Report.total_misfit shows it. A tighter solve makes it smaller.",
            )
        elif report.relaxed == "mass" and not acted:
            field = int(
                np.argmax(
                    [
                        abs(correction.gained) * (correction.relaxed == "mass")
                        for correction in corrections
                    ]
                )
            )
            label = self._fields.labels(places)[field]
            self._warn_of_tolerated(
                field, label, corrections[field], ", which mass_tolerance= sets"
            )
        self.log_lines(places, report, is_warning=acted)

    def _warn_of_tolerated(self, field: int, label: str, correction: Correction, hint: str) -> None:
        gained = correction.gained
        size = correction.size
        relative = (
            f"{100 * abs(gained) / size:.3g}% of the field's" if size else "the field had none"
        )
        self._log.warn_once(
            f"tolerated {field}",
            f"The mass of {label} missed its bounds, so a mass of {abs(gained):.3g} ({relative}) "
            f"was {'added' if gained > 0 else 'removed'} to keep them. That is within the "
            f"tolerance{hint}. Report.mass_change shows each such call.",
        )

    def of_system(
        self, names: Sequence[str], corrections: Sequence[Correction], may_lose_mass: range
    ) -> None:
        """Warn once of each guarantee that a system has given up, unless the user asked for it."""
        for field, correction in enumerate(corrections):
            if correction.relaxed == "mass" and field not in may_lose_mass:
                self._warn_of_tolerated(field, f"the {names[field]}", correction, "")
            if correction.disproportionate:
                self._log.warn_once(
                    "disproportionate",
                    f"To make the {names[field]} admissible, states were changed by far more than "
                    "their violation, or a whole part of the mesh went towards its mean state. "
                    "The set leaves next to no room there: look for an unstable time step or a "
                    "limit that is too tight. Report.disproportionate shows each such call.",
                )

    def of_averages(self, share: float) -> None:
        """Warn once that the averages of a field keep this share of their violation."""
        self._log.warn_once(
            "averages",
            f"The local averages keep {share:.0%} of their violation, more than the tenth that "
            "apply_to_averages aims for. Report.remaining_violation shows each such call. To bound "
            "the field itself, call apply.",
        )

    def of_masses_of_pieces(self) -> None:
        """Note that an L² objective has shared a given mass among several connected pieces."""
        if self._density_norm == "consistent":
            self._log.warn_once(
                "pieces",
                "The pieces of this mesh share mass= as under DensityTarget(lumped=True). The "
                "result is the nearest field with those masses, and may not be the nearest of all.",
            )

    def log_lines(self, places: Sequence[Place], report: Report, is_warning: bool) -> None:
        """Log each field's report. With ``is_warning``, those that relax something are warnings."""
        if is_warning or self._log.is_verbose():
            labels = self._fields.labels(places)
            for label, line in zip(labels, report.fields or [report], strict=True):
                self._log.write(label, line, is_warning and line.relaxed is not None)

    def of_bounds_for_one_call(self, readers: Sequence[BoundsReader]) -> None:
        """Warn once if an expression differs from the last call's only in its numbers."""
        for field, reader in enumerate(readers):
            for name, expression in reader.compiled().items():
                now = skeleton_and_numbers(expression)
                before = self._compiled.get((field, name), now)
                self._compiled[field, name] = now
                if before[0] == now[0] and before[1] != now[1]:
                    self._log.warn_once(
                        "compiled",
                        f"The expression for {name} holds a Python number that changes from call "
                        "to call, so it is compiled again each time, which takes about a second. "
                        "Put the number into a dolfinx.fem.Constant, and change its value.",
                    )
