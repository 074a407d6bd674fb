"""The passes over the cells of a discontinuous field."""

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.changes import Draft
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import ffi, pointer, pointers


class CellNodes:
    """The cells of graphs that have ``members``. Nothing here communicates."""

    def __init__(self, graphs: Graphs) -> None:
        assert graphs.members is not None
        self.graph, self.members = graphs.nodes, graphs.members
        self._struct = ffi.new("CellNodes *", [*self.members.shape, pointer(self.members)])

    def mean(self, values: Floats) -> Floats:
        """The mean over each cell."""
        means = np.empty(len(self.members))
        self.graph.lib.cell_means(self.graph.struct, self._struct, *pointers(values, means))
        return means

    def level(self, box: Box, shifts: Floats) -> Draft:
        """Shift each cell, and bring it within the bounds, which its new mean must fit."""
        graph, found = self.graph, np.empty(2)
        nodes, values = np.empty(graph.size, np.int32), np.empty(graph.size)
        arrays = pointers(shifts, nodes, values, found)
        count = graph.lib.level_cells(graph.struct, self._struct, box.struct, *arrays)
        draft = Draft(box, found[0], {})
        draft.set(nodes[:count], values[:count])
        draft.flux = found[1] / 2
        return draft
