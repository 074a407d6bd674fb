"""Faint violations that cover the mesh, as an iterative solver's error leaves them.

A path for each would cost more than the time step, and would gather their mass on the rim of the
nearest plume. So they are clipped, and the mass that this makes is taken in proportion to capacity
from the nodes around the changed ones, in each connected component by itself. A node's capacity
is its distance to the nearer bound, less what is faint. So a weak plume pays no larger a fraction
than a strong one, and a background that rests on a bound pays nothing.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Floats, ratio
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointer, pointers
from fpcontrol._solvers.sweep.band import Band

#: A violation is faint if it lies below this fraction of its component's range of values.
FAINT = 1.03e-4
# The ripples of fronts fill layers, and noise fills a volume. By dimension, ripples have at most so
# many violations for each node of a cross-section of the mesh.
_RIPPLES_PER_SECTION = {1: 0, 2: 30, 3: 6}
# So many violations are never taken for noise.
_FEWEST_NOISY = 3000
# Noise has more than that count within so many octaves.
_OCTAVES_OF_PEAK = 4
# So many layers around the changed nodes hold much of the mesh.
_DENSE_LAYERS = 2
# The search for capacity first goes across so many edges.
_FIRST_REACH = 8
# It goes this many times farther while it has not found enough.
_GROWTH = 4
# Capacity is ample if the nodes give at most this fraction of it.
_AMPLE = 2e-5
# Beyond the first two reaches, this fraction will do.
_ENOUGH = 1e-3
# Capacity on both sides is used only if there is this many times the mass.
_TWO_SIDED_MARGIN = 8.0


class Noise:
    """Finds the level of noise, and returns the mass of what is clipped. All is collective."""

    def __init__(self, graph: FluxGraph) -> None:
        self._graph = graph
        section = graph.global_size ** (1 - 1 / graph.dimension)
        self._most_ripples = max(_RIPPLES_PER_SECTION[graph.dimension] * section, _FEWEST_NOISY)
        self._values = np.empty(graph.size)
        self._weights = np.empty(graph.size)
        self._distance = np.empty(graph.ghosted_size, np.int32)
        self._queue = np.empty(graph.size + 1, np.int32)
        self._queued = np.empty(graph.size, np.uint8)

    def is_widespread(self, boxes: Sequence[Box], floors: Sequence[float]) -> list[bool]:
        """Return for each field whether its violations above a floor are too many for ripples."""
        graph = self._graph
        if graph.global_size <= self._most_ripples:
            return [False] * len(boxes)
        counts = [
            graph.lib.count_above(graph.struct, box.struct, floor)
            for box, floor in zip(boxes, floors, strict=True)
        ]
        return [count > self._most_ripples for count in graph.exchange.global_sum(*counts)]

    def level(self, box: Box, largest_violation: float, ranges: Floats) -> float:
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

    def return_mass(self, band: Band, box: Box, ranges: Floats) -> None:
        """Take the mass that clipping the band's present values makes from the nodes around."""
        graph = self._graph
        components = graph.components
        sums = np.zeros((components.count, 2))
        results = pointers(self._values, self._distance, sums)
        graph.lib.clip_leftovers(
            graph.struct, box.struct, *pointers(band.received, ranges), FAINT, *results
        )
        made, two_sided = components.reduce(sums).T
        needed = np.abs(made)
        # A field that jumps from one bound to the other has capacity on one side only.
        sides = np.where(made > 0, LOWER, UPPER) * (two_sided < _TWO_SIDED_MARGIN * needed)

        reaches = np.zeros(components.count, np.int32)
        goes_on = np.ones(components.count, bool)
        for reach in range(1, _DENSE_LAYERS + 1):
            graph.exchange.scatter_forward(self._distance)
            graph.lib.find_layer(graph.struct, reach, pointer(self._distance))
        while True:
            farther = max(_FIRST_REACH, _GROWTH * reach)
            self._extend_distances(reach, farther)
            reach = farther
            reaches[goes_on] = reach
            within_reach, everywhere = self._weigh(box, ranges, sides.astype(np.int32), reaches)
            fraction = _AMPLE if reach == _FIRST_REACH else _ENOUGH
            most_of_it = np.maximum(everywhere / 2, _TWO_SIDED_MARGIN / 2 * needed)
            wanted = np.minimum(np.minimum(needed / fraction, most_of_it), everywhere)
            goes_on &= within_reach < wanted
            if reach >= graph.global_size or not graph.exchange.on_any_rank(goes_on.any()):
                break
        band.receive(self._weights, ratio(-made, within_reach).clip(-1.0, 1.0))

    def _extend_distances(self, known: int, reach: int) -> None:
        """Find the distances from the changed nodes, which are final up to ``known``.

        Each rank searches as far as it can by itself. So there is one exchange for each rank that
        a path crosses, and not one for each edge.
        """
        graph = self._graph
        border = pointer(graph.border), len(graph.border)
        arrays = pointers(self._distance, self._queue, self._queued)
        graph.exchange.scatter_forward(self._distance)
        graph.lib.spread_distances(graph.struct, known, reach, *border, *arrays)
        is_lowered = graph.exchange.parallel
        while is_lowered:
            graph.exchange.scatter_forward(self._distance)
            on_rank = graph.lib.spread_distances(graph.struct, -1, reach, *border, *arrays)
            is_lowered = graph.exchange.on_any_rank(on_rank)

    def _weigh(self, box: Box, ranges: Floats, sides: np.ndarray, reaches: np.ndarray) -> Floats:
        """Return each component's capacity within its reach, and all of its capacity."""
        graph = self._graph
        sums = np.zeros((graph.components.count, 2))
        arrays = pointers(sides, self._distance, reaches, self._weights, sums)
        graph.lib.weigh_capacities(
            graph.struct, box.struct, *pointers(self._values, ranges), FAINT, *arrays
        )
        return graph.components.reduce(sums).T
