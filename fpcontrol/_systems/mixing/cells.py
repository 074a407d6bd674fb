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

    #: Whether C takes all passes for a built-in constraint. No cell needs another rank.
    chains_kernels = True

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
        if self._constraint.formula and self.chains_kernels:
            return self._take_passes_by_formula()
        self._lib.select_cells(self._struct, self._cell_nodes, self._graph.size)
        if self._move(to_means=False) or self._constraint.is_soft:
            return 1, True
        return 2, self._move(to_means=True)

    def _take_passes_by_formula(self) -> tuple[int, bool]:
        """Do the same in one kernel, which may since no cell needs another rank."""
        has_scaled = self._lib.mix_cells(self._struct)
        is_left = has_scaled and self._mixing.violators
        has_scaled, is_left = self._graph.exchange.global_max(has_scaled, is_left)
        return 2 if has_scaled else 1, not is_left

    def _move(self, to_means: bool) -> bool:
        """Exchange with the donors, or move towards the means. Return whether all then holds."""
        lib = self._lib
        mixing = self._mixing
        lib.find_cell_references(self._struct, to_means)
        self._find_fractions(self._violators)
        if to_means:
            lib.scale_cells(self._struct)
        else:
            lib.exchange_in_cells(self._struct)
        self._update_margins()
        lib.select_cells(self._struct, mixing.band, mixing.band_size)
        return not self._graph.exchange.on_any_rank(mixing.violators)
