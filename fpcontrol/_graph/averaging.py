"""The local averages of a field, and the change of the field that gives them a wanted change.

The averages of a continuous field ``c`` are ``A c = c − L c / m``, so ``A = M_L⁻¹ M_C``. To change
them by ``d``, the field takes ``δ ≈ A⁻¹ d``, from a few steps of Jacobi's iteration

    δ ← δ + ω_k (d − A δ).

The error is ``Π (1 − ω_k A) d``. With ``1 / ω_k`` at the roots of a Chebyshev polynomial it is
small on all of the spectrum. The last root is 1, which makes ``δ = d + L p / m`` for some ``p``, so
``δ`` has exactly the mass of ``d``. Each step reaches one edge farther, and none needs a reduction.

The averages of a DG field are its cell means, and ``δ = d``.
"""

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import ffi, pointer, pointers

# These numbers decide the result.

# The share of ``d`` that the steps may miss.
_ERROR = 0.1
# The least eigenvalue of ``A`` that the steps invert. A rougher part of ``d`` would need a change
# out of proportion to it.
_LEAST_INVERTED = 1 / 16
# The largest entry of ``d``, relative to the scale, that goes to the value as it is. Most such
# entries are a solver's noise, and each misses by no more than its own size.
_FAINT = 1.03e-6
# The largest change, relative to the scale, that is dropped where ``d`` is zero.
_TAIL = 3.1e-3


class Averaging:
    """The map ``A``, and its approximate inverse. Every method is collective.

    Args:
        graphs: The graphs.
        least_eigenvalue: That of ``A`` on the reference cell; 1 if each value is its own average.
        held: This rank's nodes that have a Dirichlet condition, or None if no rank has any. Each
            is its own average, and the inverse sends no mass through it.

    Attributes:
        is_projection: Whether ``A A = A``, as for cell means.
    """

    def __init__(self, graphs: Graphs, least_eigenvalue: float, held: np.ndarray | None) -> None:
        self._graphs = graphs
        self._graph = graph = graphs.nodes
        self._is_identity = least_eigenvalue == 1 and graphs.cell_nodes is None
        self.is_projection = least_eigenvalue == 1
        self._roots = _chebyshev_roots(max(least_eigenvalue, _LEAST_INVERTED))
        self._held = np.empty(0, np.intp) if held is None else held
        self._is_held = np.zeros(graph.size, np.uint8)
        self._is_held[self._held] = 1
        self._band: _Band | None = None
        self._free_mass = graph.mass
        self._free_weights = graph.weights
        if held is not None:
            self._free_mass = graph.mass.copy()
            self._free_mass[held] = 0.0
            is_free = graph.exchange.ghosted(self._free_mass) > 0
            self._free_weights = graph.weights * (is_free[graph.rows()] & is_free[graph.columns])

    def __call__(self, values: Floats) -> Floats:
        """Return the averages of finite values, as a new array."""
        graphs = self._graphs
        graph = self._graph
        if self._is_identity:
            return values.copy()
        if graphs.cell_nodes is None:
            averages = np.empty(graph.size)
            ghosted = graph.exchange.ghosted(values)
            graph.lib.local_averages(graph.struct, *pointers(ghosted, averages))
        else:
            averages = graphs.distribute(graphs.cell_means([values], self._free_mass)[0])
            averages[graph.massless] = values[graph.massless]
        averages[self._held] = values[self._held]
        return averages

    def of_bound(self, bound: Floats) -> Floats:
        """Return the averages of a bound, which are infinite wherever they read an infinite one."""
        is_finite = np.isfinite(bound)
        if not self._graph.exchange.on_any_rank(not is_finite.all()):
            return self(bound)
        averages = self(np.where(is_finite, bound, 0.0))
        for infinity in -np.inf, np.inf:
            averages[self((bound == infinity).astype(float)) > 0] = infinity
        return np.where(is_finite, averages, bound)

    def change(
        self, values: Floats, averages: Floats, wanted: Floats, scale: float
    ) -> tuple[Floats, Floats]:
        """Return new values and their averages, which differ by about ``wanted``, with its mass.

        What is small beside ``scale`` gets less care, so that the steps stay in a narrow band. With
        a scale of 0 the map is linear. The arguments ``averages`` and ``wanted`` are overwritten.
        """
        averages += wanted
        if self.is_projection:
            return values + wanted, averages
        graph = self._graph
        lib = graph.lib
        # If this call is interrupted, the next one gets new work space.
        band = self._band or _Band(graph)
        self._band = None
        first, *later = self._roots
        border = pointer(graph.border), len(graph.border)
        lib.find_inverse_band(
            graph.struct,
            pointer(wanted),
            _FAINT * scale,
            *border,
            len(self._roots),
            first,
            band.struct,
        )
        for root in later:
            graph.exchange.scatter_forward(band.change)
            # The last step keeps the mass, whatever the others have dropped.
            tail = _TAIL * scale if root < 1 else 0.0
            lib.inverse_step(graph.struct, pointer(self._free_weights), root, tail, band.struct)
        is_held = pointer(self._is_held)
        if len(self._held):
            lib.hold_nodes(is_held, band.struct)
        graph.exchange.scatter_forward(band.change)
        results = np.add(values, wanted, out=wanted)
        lib.finish_inverse(graph.struct, is_held, band.struct, *pointers(results, averages))
        self._band = band
        return results, averages


class _Band:
    """The memory of an ``InverseBand``."""

    def __init__(self, graph: FluxGraph) -> None:
        self.change = np.zeros(graph.ghosted_size)
        self._arrays: dict[str, np.ndarray] = {
            "nodes": np.empty(graph.size, np.int32),
            "wanted": np.empty(graph.size),
            "steps": np.empty(graph.size),
            "change": self.change,
            "marks": np.zeros(graph.size, np.uint8),
        }
        members = {name: pointer(array) for name, array in self._arrays.items()}
        self.struct = ffi.new("InverseBand *", members)


def _chebyshev_roots(least: float) -> list[float]:
    """Return the fewest roots, the last of them 1, that keep `_ERROR` from ``least`` to 1."""
    spectrum = np.linspace(least, 1.0, 200)
    roots = np.ones(1)
    while np.abs(np.prod(1 - spectrum[:, None] / roots, axis=1)).max() > _ERROR:
        count = len(roots) + 1
        places = 1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)
        roots = least + (1 - least) * places / places[-1]
    return [*roots[:-1].tolist(), 1.0]
