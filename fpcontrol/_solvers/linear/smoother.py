"""Symmetric Gauss–Seidel on a block of the Laplacian, around any correction."""

from collections.abc import Callable

import numpy as np

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import Block, FluxGraph
from fpcontrol._kernels.loader import ffi, pointer, pointers

# These numbers decide only the speed.
# The layers of the rim.
_RIM_LAYERS = 3
# The most sweeps of the rim on each side of a correction.
_RIM_SWEEPS = 3
# The most rows that those sweeps visit, relative to all.
_RIM_SHARE = 0.25


class Smoother:
    """Sweeps within each rank, and as Jacobi's method does between ranks.

    A correction that was set up for an earlier block is wrong where the active set has moved, which
    is at its rim. So the rim gets further sweeps, which PETSc's ``MatSOR`` cannot give it.

    Args:
        graph: The graph.
        nodes: Those of the block, sorted.
        block: The Laplacian on them, with its final diagonal.
    """

    def __init__(self, graph: FluxGraph, nodes: Indices, block: Block) -> None:
        self._graph = graph
        self._block = block
        size = len(nodes)
        self._ghosted = np.zeros(graph.ghosted_size if graph.exchange.parallel else 0)
        places = np.searchsorted(nodes, graph.border)
        is_in_block = places < size
        is_in_block[is_in_block] = nodes[places[is_in_block]] == graph.border[is_in_block]
        self._border_places = places[is_in_block]
        self._border_nodes = graph.border[is_in_block]
        self._residual = np.empty(size)
        self._arrays: dict[str, np.ndarray] = {
            "diagonal_at": np.empty(size, np.int32),
            "inverse_diagonal": np.empty(size),
            "ghosts": self._ghosted[graph.size :],
            "rim": np.empty(size, np.int32),
        }
        members = {name: pointer(array) for name, array in self._arrays.items()}
        members |= {"size": size, "near": block.near.struct, "far": block.far.struct}
        self._struct = ffi.new("Smoother *", members)
        graph.lib.find_diagonal(self._struct)
        seen = pointer(np.zeros(size, np.uint8))
        graph.lib.find_rim(self._struct, graph.struct, pointer(nodes), _RIM_LAYERS, seen)
        affordable = int(_RIM_SHARE * size / max(self._struct.rim_size, 1))
        self._rim_sweeps = min(affordable, _RIM_SWEEPS)

    def apply(self, rhs: Floats, x: Floats, correct: Callable[[Floats], Floats] | None) -> None:
        """Write to ``x`` a forward sweep, the correction of its residual, and a backward sweep."""
        lib = self._graph.lib
        arrays = pointers(rhs, x)
        lib.smooth_forward(self._struct, *arrays)
        if correct:
            self._update_ghosts(x)
            x_and_residual = pointers(x, self._residual)
            lib.residual_after_forward(self._struct, *x_and_residual)
            lib.smooth_rim_forward(self._struct, self._rim_sweeps, *x_and_residual)
            x += correct(self._residual)
            lib.smooth_rim_backward(self._struct, self._rim_sweeps, *arrays)
        self._update_ghosts(x)
        lib.smooth_backward(self._struct, *arrays)

    def _update_ghosts(self, x: Floats) -> None:
        if self._graph.exchange.parallel:
            self._ghosted[self._border_nodes] = x[self._border_places]
            self._graph.exchange.scatter_forward(self._ghosted)
