"""The sums by component that one field needs in a call."""

import numpy as np

from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, new_totals, pointer


class ComponentSums:
    """Memory for the kernels, made once: on a small mesh, NumPy's calls would be most of the cost.

    Attributes:
        room: For each component: mass above the lower bound, room below the upper one, ``Σ m|u|``,
            and the violating mass.
        size: Its third column.
        tally: For each component: the mass gained, and what the free nodes could give and take.
        to_solve: The violated components that have room.
        has_room: The components in which a solver has a choice.
    """

    def __init__(self, graph: FluxGraph) -> None:
        count = graph.components.count
        self.room, self.tally = np.zeros((count, 4)), np.zeros((count, 3))
        self.size = self.room[:, 2]
        flags = np.zeros((2, count), np.uint8)
        self.to_solve, self.has_room = flags.view(bool)
        self._totals = new_totals(count, 4)
        arrays = self._totals, self.room, self.tally, *flags
        self.struct = ffi.new("ComponentSums *", [count, *map(pointer, arrays)])
