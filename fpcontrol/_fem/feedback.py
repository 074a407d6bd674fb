"""Notices when going on from the corrected field changes the answer of a run.

A source, a sink or a boundary responds to the field, and so to the corrections. Two figures tell
whether that matters. *Net* is half of ``Σ m |sum of all corrections|``: the mass that the step has
displaced for good. *Exchanged* is the sum of the changes of the field's mass between calls. In the
gallery, the error from feeding back grows with their ratio.
"""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.problems import MassTotals
from fpcontrol._fem.fields import Place
from fpcontrol._fem.pipeline import Pipeline

# The figures need a reduction, which is made once in so many calls.
_CALLS_PER_CHECK = 16
# A field is closed unless it has exchanged this fraction of its size.
_OPEN = 0.01
# Calls between two checks count only if they have exchanged this fraction of it. What the step
# displaces while nothing is exchanged, as in a slug on its way to the outlet, is no sign of harm.
_EXCHANGING = 1e-4
# They must also have exchanged this fraction of what the step has moved. Less than that is the
# wiggles of a closed transport that leak through its boundary.
_OF_MOVED = 0.04
# The warning comes when net is above this fraction of exchanged.
_RATIO = 0.1


class FeedbackMonitor:
    """Warns once for each step.

    Args:
        pipeline: That of the step.
        changes: By field and node, the sum of all corrections, which the ledger keeps up to date.
    """

    def __init__(self, pipeline: Pipeline, changes: Floats) -> None:
        self._pipeline = pipeline
        self._changes = changes
        fields = len(changes)
        # This rank's mass of each field in the calls since the last check, and in the one before.
        self._masses: list[list[float]] = []
        self._sizes = [0.0] * fields
        self._moved = [0.0] * fields
        self._net_at_last_check = np.zeros(fields)
        self._net = np.zeros(fields)
        self._exchanged = np.zeros(fields)

    def observe(
        self,
        places: Sequence[Place],
        totals: Sequence[MassTotals],
        corrections: Sequence[Correction],
    ) -> None:
        """Note a call whose result the scheme goes on from. Now and then it is collective."""
        self._masses.append([field.mass for field in totals[: len(corrections)]])
        for field, correction in enumerate(corrections):
            self._sizes[field] = max(self._sizes[field], correction.size)
            self._moved[field] += correction.moved / 2
        if len(self._masses) > _CALLS_PER_CHECK:
            if any(self._sizes) and not self._pipeline.discretization.log.has_warned("feedback"):
                self._check(places)
            del self._masses[:-1]
            self._moved = [0.0] * len(corrections)

    def _check(self, places: Sequence[Place]) -> None:
        space = self._pipeline.discretization
        graph = space.graph
        on_rank = graph.unit / 2 * np.einsum("ij,j->i", np.abs(self._changes), graph.mass)
        sums = graph.exchange.reduce(np.vstack([on_rank, np.diff(self._masses, axis=0)]))
        net = sums[0]
        exchanged = np.abs(sums[1:]).sum(axis=0)
        sizes = np.array(self._sizes)
        counts = exchanged > np.maximum(_EXCHANGING * sizes, _OF_MOVED * np.array(self._moved))
        self._net += counts * (net - self._net_at_last_check)
        self._exchanged += counts * exchanged
        self._net_at_last_check = net

        matters = (self._exchanged > _OPEN * sizes) & (self._net > _RATIO * self._exchanged)
        if matters.any():
            field = int(np.argmax(matters))
            space.log.warn_once(
                "feedback",
                "Going on from the corrected values of "
                f"{self._pipeline.fields.labels(places)[field]} "
                "may be changing the answer. The step has displaced a mass of "
                f"{self._net[field]:.3g} while sources and boundaries exchanged "
                f"{self._exchanged[field]:.3g}, and those respond to it. If the scheme "
                "runs without "
                "bounds, correct a copy with apply(u, out=copy). If it conserves a nonlinear "
                "quantity, pass conserved=. Otherwise compare with a finer mesh.",
            )
