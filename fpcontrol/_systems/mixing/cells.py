"""Mixes the states within each cell of a DG field, where ``K`` is one between all nodes.

A cell gets one pass before it moves towards its mean. More passes gain no accuracy.
"""

import numpy as np

from fpcontrol._arrays import Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, pointer
from fpcontrol._systems.mixing.base import Mixer


class CellMixer(Mixer):
    """Its band holds the cells that have a violation, each with all of its nodes."""

    def __init__(self, graph: FluxGraph, fields: int, cell_nodes: Indices) -> None:
        super().__init__(graph, fields)
        self._cell_nodes = pointer(cell_nodes)
        self._violators = pointer(np.empty(graph.size + 1, np.int32))
        members = {
            "mixing": self._mixing,
            "nodes_per_cell": cell_nodes.shape[1],
            "cell_nodes": self._cell_nodes,
            "violators": self._violators,
        }
        self._struct = ffi.new("CellMixing *", members)

    def _take_passes(self) -> tuple[int, bool]:
        lib = self._lib
        exchange = self._graph.exchange
        if self._constraint.formula:
            has_scaled = lib.mix_cells(self._struct)
            has_scaled, is_left = exchange.global_max(
                has_scaled, has_scaled and self._mixing.violators
            )
            return 2 if has_scaled else 1, not is_left

        lib.select_cells(self._struct, self._cell_nodes, self._graph.size)
        for passes, move in (1, lib.exchange_in_cells), (2, lib.scale_cells):
            to_means = passes == 2
            lib.find_cell_references(self._struct, to_means)
            self._find_fractions(self._violators)
            move(self._struct)
            self._update_margins()
            lib.select_cells(self._struct, self._mixing.band, self._mixing.band_size)
            if not exchange.on_any_rank(self._mixing.violators):
                return passes, True
        return passes, False
