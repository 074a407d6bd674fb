"""How much mass each connected component can give up and take in."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, new_table, new_totals, pointer


class ComponentSums:
    """The sums by component that one field needs in a call.

    The memory is made once, since on a small mesh NumPy's calls would be most of the cost.

    Attributes:
        capacity: The ``Capacity`` of each component, as ``changes.h`` describes it.
        leftover: The ``Leftover`` of each.
        has_room: The components in which a solver has a choice.
        to_solve: Those of them that have a violation.
        found: The ``Findings`` about the components of all ranks.
        summary: The ``Summary`` of the last mass repair.
    """

    def __init__(self, graph: FluxGraph) -> None:
        count = graph.components.count
        self.capacity, capacity = new_table("Capacity", count)
        self.leftover, leftover = new_table("Leftover", count)
        flags = np.zeros((2, count), np.uint8)
        self.to_solve, self.has_room = flags.view(bool)
        self._work = new_totals(count, self.capacity.itemsize // 8)
        arrays = pointer(self._work), capacity, leftover, *map(pointer, flags)
        self.found, self.summary = ffi.new("Findings *"), ffi.new("Summary *")
        self.struct = ffi.new("ComponentSums *", [count, graph.components.first_counted, *arrays])


def measure_capacities(
    graph: FluxGraph, boxes: Sequence[Box], sums: Sequence[ComponentSums]
) -> None:
    """Fill the sums of each box. Collective."""
    components = graph.components
    for k, box in enumerate(boxes):
        graph.lib.measure_capacities(graph.struct, box.struct, sums[k].struct)
    if components.shared:
        components.reduce_each([own.capacity for own in sums])
    for own in sums:
        graph.lib.classify_components(own.struct, own.found)
    if not components.known_to_all:
        graph.exchange.reduce_each([np.frombuffer(ffi.buffer(own.found)) for own in sums], MPI.MAX)
