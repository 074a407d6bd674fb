"""Faint violations that cover the mesh, as an iterative solver's error leaves them.

A path for each would cost more than the time step, and would gather their mass on the rim of the
nearest plume. So they are clipped, and `donors` returns the mass that this makes.

A violation is faint beside a height if it is below `FAINT` times that height. The height is that of
the field, unless `plumes` finds a weak plume in the noise. There are then two cases:

- The faint values lie on both sides of the bound. They are noise still, but pay for themselves, so
  that no strong plume feeds the weak one.
- They lie beyond the bound. They are the weak plume's undershoot, and its height counts.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Flags, Floats
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointer
from fpcontrol._solvers.base import SolverProblem
from fpcontrol._solvers.sweep.plumes import Plumes, WeakPlumes

# These numbers decide the result.

#: The largest violation that can be noise, relative to a height. This and the other factors are not
#: round, so that no tidy data lie on a threshold, where round-off would decide.
FAINT = 1.03e-4
# By dimension, the most violations of ripples for each node of a cross-section of the mesh. The
# ripples of fronts fill layers, and noise fills a volume.
_RIPPLES_PER_SECTION = {1: 0, 2: 30, 3: 6}
# The count of violations that is never taken for noise.
_FEWEST_NOISY = 3000
# The octaves of size within which noise has more violations than ripples can have.
_OCTAVES_OF_PEAK = 4
# The largest height of a weak plume, relative to the height that it replaces.
_WEAK = 0.243
# The factor by which the passes may gather violations of the size of the noise.
_GATHERING = 1.03e3
# The largest violation that the passes gather from a plume's undershoot, relative to its height.
_MOST_OWED = 16.3


class NoiseLevel(NamedTuple):
    """The noise of one field. The arrays have an entry for each component.

    Attributes:
        level: A size above that of the noise.
        heights: The heights beside which it is faint.
        pays_for_itself: Whether its mass must come from the nodes beside it, and not from plumes.
        is_borderline: Whether many of its violations are nearly too large to be faint.
    """

    level: float
    heights: Floats
    pays_for_itself: Flags
    is_borderline: bool = False

    @staticmethod
    def plain(level: float, heights: Floats) -> "NoiseLevel":
        """Return noise for which the plumes pay."""
        return NoiseLevel(level, heights, pays_for_itself=np.zeros(len(heights), bool))

    def limits(self) -> Floats:
        """Return the largest violation that is clipped as a whole."""
        return np.minimum(self.level, FAINT * self.heights)

    def raised(self, floors: Floats) -> Floats:
        """Return the violations that are not worth a path, given those without noise."""
        limits = self.limits() / (_GATHERING if self.is_borderline else 1.0)
        # With one component, a rank without nodes has only the spare entry.
        return np.maximum(floors, np.append(limits, 0.0)[: len(floors)])

    def leftover(self) -> Floats:
        """Return the largest violation that may be clipped after the passes."""
        return np.minimum(_GATHERING * self.level, FAINT * self.heights)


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

    @functools.cached_property
    def _plumes(self) -> Plumes:
        return Plumes(self._graph)

    def find(
        self, problems: Mapping[int, SolverProblem], negligible: float, is_shared: bool
    ) -> dict[int, NoiseLevel]:
        """Return the noise of each field that has any.

        Args:
            problems: The problem of each field.
            negligible: The fraction of a field's violation below which none is counted.
            is_shared: Whether one field's noise is in the others too, as with a fixed sum.
        """
        graph = self._graph
        counts = [
            graph.lib.count_above(graph.struct, problem.box.struct, negligible * problem.violation)
            for problem in problems.values()
        ]
        is_widespread = [count > self._most_ripples for count in graph.exchange.global_sum(*counts)]
        noisy = {
            field: noise
            for field, problem in itertools.compress(problems.items(), is_widespread)
            if (noise := self._of_field(problem, negligible * problem.violation))
        }
        if not (is_shared and noisy):
            return noisy
        level = max(noise.level for noise in noisy.values())
        return {
            field: noisy[field]._replace(level=level)
            if field in noisy
            else NoiseLevel.plain(level, self.ranges(problem.box))
            for field, problem in problems.items()
        }

    def _of_field(self, problem: SolverProblem, floor: float) -> NoiseLevel | None:
        """Find the largest noise that is faint, and try again beside each weak plume in it."""
        graph = self._graph
        box = problem.box
        counts, starts = self._octaves(box, problem.violation)
        heights = self.ranges(box)
        while True:
            (faint,) = graph.exchange.global_max(FAINT * heights.max(initial=0.0))
            level, size = self._peak(np.where(starts > 2 * faint, 0.0, counts), starts)
            if size <= 4 * floor:
                return NoiseLevel.plain(level, heights) if level else None
            weak = self._weak_plumes(box, size, heights)
            if not graph.components.on_any_rank([weak.has_undershoot().any()])[0]:
                return NoiseLevel(
                    level=level,
                    heights=heights,
                    pays_for_itself=weak.heights > 0,
                    is_borderline=2 * size > faint,
                )
            heights = np.where(weak.has_undershoot(), weak.heights, heights)

    def _octaves(self, box: Box, largest: float) -> tuple[Floats, Floats]:
        """Count the violations between each of some starts and twice that."""
        graph = self._graph
        counts = np.zeros(graph.lib.OCTAVES)
        graph.lib.count_violations(graph.struct, box.struct, largest, pointer(counts))
        return graph.exchange.reduce(counts), largest * 0.5 ** np.arange(len(counts))

    def _weak_plumes(self, box: Box, size: float, heights: Floats) -> WeakPlumes:
        noise = np.minimum(size, 2 * FAINT * heights)
        return self._plumes.find_weak(box, noise, np.minimum(noise / FAINT, _WEAK * heights))

    def of_leftover(
        self,
        problem: SolverProblem,
        violation: float,
        read_values: Callable[[], Floats],
        is_last: bool,
    ) -> NoiseLevel | None:
        """Return what the passes have left as noise, if it is faint and no weak plume's undershoot.

        Args:
            problem: The field as it was.
            violation: The largest that is left.
            read_values: Returns the present values.
            is_last: Whether the passes have run out. Newton's method would then draw the mass from
                afar too, so weak plumes do not count.
        """
        graph = self._graph
        box = problem.box
        ranges = self.ranges(box)
        if not self.is_below(box, FAINT * ranges, violation, read_values):
            return None
        if is_last:
            return NoiseLevel.plain(violation, ranges)
        # The passes have gathered the mass, so the size of the noise is that of the first values.
        counts, starts = self._octaves(box, problem.violation)
        is_in_question = (starts <= violation) & (starts > violation / _GATHERING)
        most_common = np.argmax(counts * is_in_question)
        size = 2 * starts[most_common] if (counts * is_in_question).any() else violation
        weak = self._weak_plumes(box, size, ranges)
        owns_leftover = weak.has_undershoot() & (_MOST_OWED * weak.heights > violation)
        if graph.components.on_any_rank([owns_leftover.any()])[0]:
            return None
        return NoiseLevel(level=violation, heights=ranges, pays_for_itself=weak.heights > 0)

    def _peak(self, counts: Floats, starts: Floats) -> tuple[float, float]:
        """Return a level above the first peak of some counts, and the peak's largest violation.

        Ripples die away, and so have about as many violations in each octave. Noise has a peak.
        """
        in_windows = np.convolve(counts, np.ones(_OCTAVES_OF_PEAK), "valid")
        peaks = np.flatnonzero(in_windows > self._most_ripples)
        if not len(peaks):
            return 0.0, 0.0
        window = slice(peaks[0], peaks[0] + _OCTAVES_OF_PEAK)
        is_filled = counts[window] > self._most_ripples / _OCTAVES_OF_PEAK
        return 4 * starts[peaks[0]], 2 * starts[window][np.argmax(is_filled)]

    def without_borderline(self, box: Box, noise: NoiseLevel) -> Box:
        """Return the box for the passes, which leaves the faint part of a violation to clipping.

        Of a violation ``v``, that part is ``min(v, max(2 ν − v, 0))``, where ``ν`` is the noise's
        limit. So no result jumps as the violations grow beyond ``ν``.
        """
        if not noise.is_borderline:
            return box
        twice_the_limit = 2 * noise.limits()[self._graph.components.label]
        below, above = (
            np.minimum(violation, twice_the_limit - violation).clip(min=0.0)
            for violation in ((box.lower - box.target).clip(0), (box.target - box.upper).clip(0))
        )
        return Box(box.target, box.lower - below, box.upper + above)

    def without_noise(self, box: Box, noise: NoiseLevel) -> Box | None:
        """Return the box in which each value within the noise of a bound lies on it.

        A solver then meets neither the noise's violations nor its capacity, each grain of which
        would cost it a change of sides. Returns None if the mass would not fit that box.
        """
        graph = self._graph
        limits = noise.limits()[graph.components.label]
        lower = np.where(np.abs(box.target - box.lower) <= limits, box.target, box.lower)
        upper = np.where(np.abs(box.target - box.upper) <= limits, box.target, box.upper)
        quiet = Box(box.target, np.minimum(lower, upper), np.maximum(lower, upper))
        above = graph.components.sum(graph.mass * (box.target - quiet.lower))
        below = graph.components.sum(graph.mass * (quiet.upper - box.target))
        violates = (lower > box.target) | (upper < box.target)
        is_violated = graph.components.sum(violates.astype(float)) > 0
        is_tight = is_violated & (np.minimum(above, below) <= 0)
        return None if graph.components.on_any_rank([is_tight.any()])[0] else quiet

    def is_below(
        self, box: Box, limits: Floats, violation: float, read_values: Callable[[], Floats]
    ) -> bool:
        """Return whether some values leave the box by no more than each component's limit.

        They are read only if their largest ``violation`` does not decide that.
        """
        exchange = self._graph.exchange
        if violation > exchange.global_max(limits.max(initial=0.0))[0]:
            return False
        values = read_values()
        violations = np.abs(values - np.clip(values, box.lower, box.upper))
        return not exchange.on_any_rank((violations > limits[self._graph.components.label]).any())

    def ranges(self, box: Box) -> Floats:
        """Return the range of the target in each component."""
        graph = self._graph
        extremes = np.full((graph.components.count, 2), -np.inf)
        graph.lib.extremes_by_component(graph.struct, box.struct, pointer(extremes))
        return graph.components.reduce(extremes, MPI.MAX).sum(axis=1).clip(min=0.0)
