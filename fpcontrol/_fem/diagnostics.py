"""What a step logs: each call's report, and the signs of a set-up that misleads."""

from collections.abc import Sequence

from dolfinx import fem

from fpcontrol._correction.base import SOLVER_NOISE, Correction
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.expressions import skeleton_and_numbers
from fpcontrol._log import Log
from fpcontrol._solvers.catalogue import DEFAULT_RTOL, SolverConfig
from fpcontrol.report import Report

# Under local bounds, the wiggles of a scheme move mass across about two edges on average.
_FAR = 8.0


class Diagnostics:
    """Decides what is worth a warning. Nothing here communicates."""

    def __init__(self, log: Log, policy: str) -> None:
        self._log, self._policy = log, policy
        self._compiled: dict[tuple[int, str], tuple[tuple[type, ...], list[float]]] = {}

    def of_choice(self, choice: SolverConfig) -> None:
        """Warn if a bare option, perhaps meant for the user's own TAO, overrides their rtol."""
        names = sorted(choice.options.bare & {"tao_gatol", "tao_grtol", "tao_gttol"})
        if names and choice.rtol is not DEFAULT_RTOL:
            self._log.warn_once(
                "rtol",
                f"The option -{names[0]} {choice.options.get(names[0])} overrides the step's "
                f"rtol={choice.rtol}. If it is meant for another TAO, give the step a "
                "petsc_options_prefix, and it ignores bare options.",
            )

    def of_report(self, name: str, report: Report) -> None:
        """One line for each call. It is a warning if mass, or on request a bound, gave way."""
        warning = report.relaxed == "mass" or (report.relaxed and self._policy != "raise")
        if report.relaxed == "mass" and 0 < abs(report.total_misfit) <= SOLVER_NOISE:
            # An iterative solver leaves such a misfit in every time step.
            self._log.warn_once(
                "misfit",
                f"The masses missed the total by {report.total_misfit:.1e} of their size, as a "
                "linear solver's noise does. The fields share such a misfit, so their masses "
                "change by it; Report.total_misfit shows it. A tighter solve makes it smaller.",
            )
            warning = False
        self._log.write(name, report, bool(warning))

    def of_correction(self, u: fem.Function, correction: Correction, bounds: BoundsReader) -> None:
        """Warn once if local bounds have sent mass far."""
        distance = correction.report.distance
        if bounds.local and distance > _FAR and correction.moved > SOLVER_NOISE:
            self._log.warn_once(
                "far",
                f"Local bounds sent mass of {u.name} across {distance:.0f} edges on average. They "
                "have no room for new extrema, such as an inflow or a source makes. For an inflow "
                "pass LocalBounds(..., inflow=); for a source use global bounds.",
            )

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
