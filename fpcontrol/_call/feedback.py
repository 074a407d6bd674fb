"""Notices when going on from the corrected field changes the answer of a run.

A source, a sink or a boundary responds to the field, and so to the corrections. Two figures tell
whether that matters. *Net* is half of ``Σ m |sum of all corrections|``: the mass that the step has
displaced for good. *Exchanged* is the sum of the changes of the field's mass between calls. In the
gallery, the error from feeding back grows with their ratio. Neither depends on the field's offset.
"""

import weakref
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fpcontrol._arrays import Floats
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.problems import MassTotals
from fpcontrol._fem.fields import Place
from fpcontrol._record import LOCAL, State

# These numbers decide a warning or an error, and no result.

# The calls between two checks, each of which needs two reductions.
_CALLS_PER_CHECK = 16
# The least exchange of an open field, relative to its size ``½ Σ m |u − mean|``.
_OPEN = 0.01
# The least exchange between two checks that counts, relative to the field's size. What the step
# displaces while nothing is exchanged, as in a slug on its way to the outlet, is no sign of harm.
_EXCHANGING = 1e-4
# The least exchange that counts, relative to the mass that the step has moved. Less is the wiggles
# of a closed transport that leak through its boundary.
_OF_MOVED = 0.04
# The ratio of net to exchanged above which the step warns.
_RATIO = 0.1
# The most functions whose masses are followed, and the most calls that are kept of each.
_MOST_KEPT = 64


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
        # For each call since the last check: the number of its function, and this rank's masses.
        self._calls: list[list[float]] = []
        self._functions: list[weakref.ref[fem.Function]] = []
        # By function, the masses in its calls before the last check.
        self._earlier: dict[int, Floats] = {}
        self._moved = [0.0] * fields
        self._sizes, self._net_at_last_check, self._net, self._exchanged = np.zeros((4, fields))

    def observe(
        self,
        places: Sequence[Place],
        totals: Sequence[MassTotals],
        corrections: Sequence[Correction],
    ) -> None:
        """Note a call whose result the scheme goes on from. Now and then it is collective."""
        masses = [field.mass for field in totals[: len(corrections)]]
        self._calls.append([self._number_of(places[0][0]), *masses])
        for field, correction in enumerate(corrections):
            self._moved[field] += correction.moved / 2
        if len(self._calls) >= _CALLS_PER_CHECK:
            if not self._pipeline.discretization.log.has_warned("feedback"):
                self._check(places)
            self._calls = []
            self._moved = [0.0] * len(corrections)

    def save(self) -> State:
        """Return the figures, with the masses of the latest calls over all ranks. Collective."""
        graph = self._pipeline.discretization.graph
        calls = np.array(self._calls)
        if len(calls) and graph.exchange.parallel:
            calls[:, 0] *= graph.comm.rank == 0
            graph.exchange.reduce(calls)
        return {
            "calls": calls,
            "earlier": list(self._earlier.items()),
            "moved": list(self._moved),
            "sizes": self._sizes,
            "net_at_last_check": self._net_at_last_check,
            "net": self._net.copy(),
            "exchanged": self._exchanged.copy(),
            LOCAL: list(self._functions),
        }

    def load(self, state: State, has_changes: bool) -> None:
        """Take up a state. Without ``has_changes``, the sum of all corrections starts anew."""
        is_first = self._pipeline.owner.comm.rank == 0
        self._calls = (is_first * np.array(state["calls"], float)).tolist()
        self._earlier = {int(number): np.array(rows, float) for number, rows in state["earlier"]}
        self._moved = list(map(float, state["moved"]))
        self._sizes = np.array(state["sizes"], float)
        self._net_at_last_check = has_changes * np.array(state["net_at_last_check"], float)
        self._net = np.array(state["net"], float)
        self._exchanged = np.array(state["exchanged"], float)
        self._functions = list(state.get(LOCAL, ()))

    def _number_of(self, function: fem.Function) -> int:
        """Tell the functions that share this step apart. A new one succeeds one that has gone."""
        if self._functions and self._functions[0]() is function:
            return 0
        living = [reference() for reference in self._functions]
        for wanted in function, None:
            for number, known in enumerate(living):
                if known is wanted:
                    self._functions[number] = weakref.ref(function)
                    return number
        self._functions[_MOST_KEPT - 1 :] = [weakref.ref(function)]
        return len(self._functions) - 1

    def _check(self, places: Sequence[Place]) -> None:
        graph = self._pipeline.discretization.graph
        calls = np.array(self._calls)
        # The ranks may free a function at different times, so rank 0 numbers them for all.
        calls[:, 0] *= graph.comm.rank == 0
        displaced = graph.unit / 2 * np.einsum("ij,j->i", np.abs(self._changes), graph.mass)
        sums = graph.exchange.reduce(np.vstack([[0.0, *displaced], calls]))
        net = sums[0, 1:]
        exchanged = self._exchanged_in(sums[1:, 0].astype(int), sums[1:, 1:])
        counts = exchanged > _OF_MOVED * np.array(self._moved)
        if (counts & (net > 0)).any():
            self._sizes = np.maximum(self._sizes, self._measure_sizes(places, sums[-1, 1:]))
        counts &= exchanged > _EXCHANGING * self._sizes
        self._net += counts * (net - self._net_at_last_check)
        self._exchanged += counts * exchanged
        self._net_at_last_check = net

        matters = (self._exchanged > _OPEN * self._sizes) & (self._net > _RATIO * self._exchanged)
        if matters.any():
            self._warn(places, int(np.argmax(matters)))

    def _exchanged_in(self, functions: np.ndarray, masses: Floats) -> Floats:
        """Return by field how much the masses of some calls differ from their predecessors.

        Several fields may pass through one function in turn. So a predecessor lies as many calls
        back as makes the differences least.
        """
        exchanged = np.zeros(masses.shape[1])
        for number in np.unique(functions).tolist():
            new = masses[functions == number]
            series = np.vstack([self._earlier.get(number, new[:0]), new])
            self._earlier[number] = series[-_MOST_KEPT:]
            if len(series) < 2:
                continue
            # By period and new call: the place of its predecessor, and the difference from it.
            periods = np.arange(1, len(series) // 2 + 1)
            places = np.arange(len(series) - len(new), len(series)) - periods[:, None]
            differences = np.abs(new - series[places.clip(min=0)]) * (places >= 0)[..., None]
            means = differences.sum(axis=1) / (places >= 0).sum(axis=1, keepdims=True)
            exchanged += min(len(new), len(series) - 1) * means.min(axis=0)
        return exchanged

    def _measure_sizes(self, places: Sequence[Place], masses: Floats) -> Floats:
        """Return ``½ Σ m |u − mean|`` for the fields as they are, which have about these masses."""
        discretization = self._pipeline.discretization
        graph = discretization.graph
        means = masses / (graph.unit * graph.global_size)
        deviations = [
            np.abs(discretization.basis.to_nodes(dofs) - mean)
            for dofs, mean in zip(self._pipeline.fields.owned_dofs(places), means, strict=True)
        ]
        return graph.exchange.reduce(graph.unit / 2 * np.einsum("ij,j->i", deviations, graph.mass))

    def _warn(self, places: Sequence[Place], field: int) -> None:
        self._pipeline.discretization.log.warn_once(
            "feedback",
            f"Going on from the corrected values of {self._pipeline.fields.labels(places)[field]} "
            "may be changing the answer. The step has displaced a mass of "
            f"{self._net[field]:.3g} while sources and boundaries exchanged "
            f"{self._exchanged[field]:.3g}, and those may respond to it. Try "
            "step.apply_to_averages(u) in place of apply, or if the scheme runs without bounds, "
            "correct a copy with apply(u, out=copy). If it conserves a nonlinear "
            "quantity, pass conserved=. Otherwise compare with a finer mesh. A source of fixed "
            "rate, such as a well, does not respond and is harmless: then silence this with "
            "logging.getLogger('fpcontrol.feedback').setLevel(logging.ERROR).",
        )
