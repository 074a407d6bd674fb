"""How much mass each connected component can give up and take in."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Struct, ffi, new_table, new_totals, pointer


class ComponentSums:
    """The sums by component that one field needs in a call.

    The memory is made once, since on a small mesh NumPy's calls would be most of the cost.

    Attributes:
        capacity: The ``Capacity`` of each component, as ``changes.h`` describes it.
        leftover: The ``Leftover`` of each.
        has_room: The components in which a solver has a choice.
        changes, summary: Work space for the mass repair.
        to_solve: Those of them that have a violation.
    """

    def __init__(self, graph: FluxGraph) -> None:
        count = graph.components.count
        self.capacity, capacity = new_table("Capacity", count)
        self.leftover, leftover = new_table("Leftover", count)
        flags = np.zeros((2, count), np.uint8)
        self.to_solve, self.has_room = flags.view(bool)
        self._work = new_totals(count, self.capacity.itemsize // 8)
        arrays = pointer(self._work), capacity, leftover, *map(pointer, flags)
        self.changes, self.summary = ffi.new("Changes *"), ffi.new("Summary *")
        self.struct = ffi.new("ComponentSums *", [count, graph.components.first_counted, *arrays])


def measure_capacities(
    graph: FluxGraph, boxes: Sequence[Box], sums: Sequence[ComponentSums]
) -> Struct:
    """Fill the sums of each box, and return the ``Findings`` for each. Collective."""
    found, components = ffi.new("Findings[]", len(boxes)), graph.components
    for box, own in zip(boxes, sums, strict=True):
        graph.lib.measure_capacities(graph.struct, box.struct, own.struct)
    if components.shared:
        components.reduce_each([own.capacity for own in sums])
    for place, own in enumerate(sums):
        graph.lib.classify_components(own.struct, found + place)
    return found if components.all_shared else graph.exchange.combine(found, MPI.MAX)
