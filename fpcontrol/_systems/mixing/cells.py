"""Mixes the states within each cell of a DG field, where ``K`` is one between all nodes.

A cell gets one pass before it moves towards its mean. More passes gain no accuracy.
"""

import numpy as np

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, pointer
from fpcontrol._systems.mixing.base import Mixer


class CellMixer(Mixer):
    """Its band holds the cells that have a violation, each with all of its nodes."""

    def __init__(self, graph: FluxGraph, cell_nodes: Indices) -> None:
        super().__init__(graph)
        self._cell_nodes = pointer(cell_nodes)
        self._violators = pointer(np.empty(graph.size + 1, np.int32))
        members = {
            "mixing": self._mixing,
            "nodes_per_cell": cell_nodes.shape[1],
            "violators": self._violators,
        }
        self._struct = ffi.new("CellMixing *", members)

    def _take_passes(self) -> tuple[int, bool]:
        lib = self._lib
        lib.select_cells(self._struct, self._cell_nodes, self._graph.size)
        lib.exchange_in_cells(self._struct, pointer(self._fractions_in_cells(to_means=False)))
        if self._constraint.is_soft or not self._is_violation_left():
            return 1, True
        lib.scale_cells(self._struct, pointer(self._fractions_in_cells(to_means=True)))
        return 2, not self._is_violation_left()

    def _fractions_in_cells(self, to_means: bool) -> Floats:
        """Return each violator's ``θ``, towards its cell's donors or towards its cell's mean."""
        references = np.empty((self._mixing.fields, self._mixing.violators))
        self._lib.find_cell_references(self._struct, to_means, pointer(references))
        return self._fractions(self._violators, references)

    def _is_violation_left(self) -> bool:
        """Narrow the band to the cells that still have one."""
        mixing = self._mixing
        self._update_margins()
        self._lib.select_cells(self._struct, mixing.band, mixing.band_size)
        return self._graph.exchange.on_any_rank(mixing.violators)
