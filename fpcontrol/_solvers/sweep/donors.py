"""Returns the mass that clipping noise has made.

It is taken in proportion to capacity from the nodes around the changed ones, in each connected
component by itself. A node's capacity is its distance to the nearer bound, less what is faint. So a
weak plume pays no larger a fraction than a strong one, and a background that rests on a bound pays
nothing. Where noise pays for itself, no capacity counts for more than the noise's own size.

Noise changes most of the mesh, and few nodes have capacity. So a breadth-first search first goes
from those donors to the changed nodes, and a second one measures the distances on its way back.
"""

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Floats, Indices, ratio
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, pointer, pointers
from fpcontrol._solvers.sweep.band import Band
from fpcontrol._solvers.sweep.noise import FAINT, NoiseLevel

# These numbers decide the result.

# The edges across which the search for capacity first goes.
_FIRST_REACH = 8
# The factor by which the reach grows while the search has not found enough.
_GROWTH = 4
# The largest share of their capacity that donors give within the first reach.
_AMPLE = 2e-5
# The largest share of their capacity that donors give beyond the first reach.
_ENOUGH = 1e-3
# The capacity on both sides, relative to the mass, below which that on one side is used.
_TWO_SIDED_MARGIN = 8.0
# The relative difference between two sums of the same capacities.
_SUM_ERROR = 1e-9
# A reach beyond any path on a mesh, which the kernels' integers still hold.
_FARTHEST = 2**29


class Donors:
    """Finds the nodes that pay for one field's noise. Every method is collective."""

    def __init__(self, graph: FluxGraph) -> None:
        self._graph = graph
        self._distance = np.zeros(graph.ghosted_size, np.int32)
        lists = "donors", "nearby", "sources", "queue"
        self._arrays: dict[str, np.ndarray] = {
            "border": graph.border,
            "capacities": np.empty(graph.size + 1),
            "distance": self._distance,
            "queued": np.zeros(graph.size, np.uint8),
            **{name: np.empty(graph.size + 1, np.int32) for name in lists},
        }
        members = {name: pointer(array) for name, array in self._arrays.items()}
        self._struct = ffi.new("Donors *", members)
        self._struct.graph = graph.struct
        self._struct.border_size = len(graph.border)

    def return_mass(self, band: Band, box: Box, noise: NoiseLevel) -> None:
        """Take the mass that clipping the band's present values makes from the nodes around."""
        band.receive(self._struct, *self._search(band, box, noise))

    def choose(self, band: Band, box: Box, noise: NoiseLevel) -> Indices:
        """Return the nodes from which `return_mass` would take it."""
        reaches, _ = self._search(band, box, noise)
        nodes = self._arrays["donors"][: self._struct.donor_count]
        return nodes[self._distance[nodes] <= reaches[self._graph.components.label[nodes]]]

    def _search(self, band: Band, box: Box, noise: NoiseLevel) -> tuple[Indices, Floats]:
        """Return each component's reach, and the fraction of its capacity that a donor gains."""
        graph = self._graph
        count = graph.components.count
        made, capacity = self._list(band, box, noise, sides=np.zeros(count, np.int32))
        needed = np.abs(made)
        # A field that jumps from one bound to the other has capacity on one side only.
        is_one_sided = capacity < np.where(noise.pays_for_itself, 1.0, _TWO_SIDED_MARGIN) * needed
        if graph.components.on_any_rank([is_one_sided.any()])[0]:
            sides = np.where(made > 0, LOWER, UPPER) * is_one_sided
            _, capacity = self._list(band, box, noise, sides.astype(np.int32))
        most_of_it = np.minimum(np.maximum(capacity / 2, _TWO_SIDED_MARGIN / 2 * needed), capacity)

        reach = _FIRST_REACH
        reaches = np.zeros(count, np.int32)
        goes_on = np.ones(count, bool)
        while True:
            reaches[goes_on] = reach
            within_reach = self._capacity_within(reach, reaches)
            fraction = _AMPLE if reach == _FIRST_REACH else _ENOUGH
            ample = np.where(noise.pays_for_itself, needed, needed / fraction)
            wanted = np.minimum(ample, (1 - _SUM_ERROR) * most_of_it)
            goes_on &= within_reach < wanted
            is_last = reach >= min(graph.global_size, _FARTHEST)
            if is_last or not graph.components.on_any_rank([goes_on.any()])[0]:
                break
            reach *= _GROWTH
        return reaches, ratio(-made, within_reach).clip(-1.0, 1.0)

    def _list(self, band: Band, box: Box, noise: NoiseLevel, sides: Indices) -> Floats:
        """List the donors. Return by component the mass that clipping makes, and the capacity."""
        graph = self._graph
        sums = np.zeros((graph.components.count, 2))
        heights = np.where(noise.pays_for_itself, noise.limits(), noise.heights)
        inputs = pointers(band.received, heights)
        outputs = pointers(sums, band.clipped)
        graph.lib.list_donors(self._struct, box.struct, *inputs, FAINT, pointer(sides), *outputs)
        return graph.components.reduce(sums).T

    def _capacity_within(self, reach: int, reaches: Indices) -> Floats:
        """Return each component's capacity within its reach, of which the largest is given.

        Each rank searches as far as it can by itself. So there is one exchange for each rank that
        a path crosses, and not one for each edge.
        """
        graph = self._graph
        graph.lib.search_from_donors(self._struct, reach)
        graph.lib.spread_from_sources(self._struct, reach)
        is_lowered = graph.exchange.parallel
        while is_lowered:
            graph.exchange.scatter_forward(self._distance)
            on_rank = graph.lib.spread_from_ghosts(self._struct, reach)
            is_lowered = graph.exchange.on_any_rank(on_rank)
        sums = np.zeros(graph.components.count)
        graph.lib.sum_within_reach(self._struct, *pointers(reaches, sums))
        return graph.components.reduce(sums)
