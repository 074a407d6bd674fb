"""Faint violations that cover the mesh, as an iterative solver's error leaves them.

A path for each would cost more than the time step, and would gather their mass on the rim of the
nearest plume. So they are clipped, and `donors` returns the mass that this makes.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointer
from fpcontrol._solvers.base import SolverProblem

#: A violation is faint if it lies below this fraction of its component's range of values.
FAINT = 1.03e-4
# The ripples of fronts fill layers, and noise fills a volume. By dimension, ripples have at most so
# many violations for each node of a cross-section of the mesh.
_RIPPLES_PER_SECTION = {1: 0, 2: 30, 3: 6}
# So many violations are never taken for noise.
_FEWEST_NOISY = 3000
# Noise has more than that count within so many octaves.
_OCTAVES_OF_PEAK = 4


class Noise:
    """Finds the level of noise. Every method is collective.

    Attributes:
        is_possible: Whether the mesh has enough nodes for noise.
    """

    def __init__(self, graph: FluxGraph) -> None:
        self._graph = graph
        section = graph.global_size ** (1 - 1 / graph.dimension)
        self._most_ripples = max(_RIPPLES_PER_SECTION[graph.dimension] * section, _FEWEST_NOISY)
        self.is_possible = graph.global_size > self._most_ripples

    def raise_floors(
        self,
        problems: Mapping[int, SolverProblem],
        floors: list[Floats],
        negligible: float,
        is_shared: bool,
    ) -> dict[int, Floats]:
        """Raise the floors of each field to the level of its noise, as far as that is faint.

        Args:
            problems: The problem of each field.
            floors: In their order, the violation that is not worth a path, by component.
            negligible: The fraction of a field's violation below which none is counted.
            is_shared: Whether one field's noise is in the others too, as with a fixed sum.

        Returns:
            By noisy field, the range of its values in each component.
        """
        is_widespread = self._is_widespread(
            [problem.box for problem in problems.values()],
            [negligible * problem.violation for problem in problems.values()],
        )
        ranges = {}
        levels = dict.fromkeys(problems, 0.0)
        for field, problem in itertools.compress(problems.items(), is_widespread):
            ranges[field] = self.ranges(problem.box)
            levels[field] = self._level(problem.box, problem.violation, ranges[field])
        if is_shared:
            levels = dict.fromkeys(problems, max(levels.values()))
        noisy = {}
        for place, (field, problem) in enumerate(problems.items()):
            if levels[field]:
                noisy[field] = ranges[field] if field in ranges else self.ranges(problem.box)
                raised = np.append(np.minimum(levels[field], FAINT * noisy[field]), 0.0)
                # With one component, a rank without nodes has only the spare entry.
                floors[place] = np.maximum(floors[place], raised[: len(floors[place])])
        return noisy

    def is_faint(
        self, box: Box, ranges: Floats, violation: float, read_values: Callable[[], Floats]
    ) -> bool:
        """Return whether some values leave the box only faintly, in each component.

        They are read only if their largest ``violation`` does not decide that.
        """
        exchange = self._graph.exchange
        (widest,) = exchange.global_max(ranges.max(initial=0.0))
        if violation > FAINT * widest:
            return False
        values = read_values()
        violations = np.abs(values - np.clip(values, box.lower, box.upper))
        is_large = violations > FAINT * ranges[self._graph.components.label]
        return not exchange.on_any_rank(is_large.any())

    def _is_widespread(self, boxes: Sequence[Box], floors: Sequence[float]) -> list[bool]:
        """Return for each field whether its violations above a floor are too many for ripples."""
        graph = self._graph
        counts = [
            graph.lib.count_above(graph.struct, box.struct, floor)
            for box, floor in zip(boxes, floors, strict=True)
        ]
        return [count > self._most_ripples for count in graph.exchange.global_sum(*counts)]

    def _level(self, box: Box, largest_violation: float, ranges: Floats) -> float:
        """Return the size of a field's noise, or 0 if it has none.

        Ripples die away, and so have about as many violations in each octave. Noise has a peak,
        and only a faint one counts.
        """
        graph = self._graph
        counts = np.zeros(graph.lib.OCTAVES)
        graph.lib.count_violations(graph.struct, box.struct, largest_violation, pointer(counts))
        (widest,) = graph.exchange.global_max(ranges.max(initial=0.0))
        counts[largest_violation * 0.5 ** np.arange(len(counts)) > FAINT * widest] = 0.0
        in_windows = np.convolve(graph.exchange.reduce(counts), np.ones(_OCTAVES_OF_PEAK), "valid")
        peaks = np.flatnonzero(in_windows > self._most_ripples)
        return math.ldexp(largest_violation, 2 - int(peaks[0])) if len(peaks) else 0.0

    def ranges(self, box: Box) -> Floats:
        """Return the range of the target in each component."""
        graph = self._graph
        extremes = np.full((graph.components.count, 2), -np.inf)
        graph.lib.extremes_by_component(graph.struct, box.struct, pointer(extremes))
        return graph.components.reduce(extremes, MPI.MAX).sum(axis=1).clip(min=0.0)
