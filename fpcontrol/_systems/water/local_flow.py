"""The range of velocities that the water around a node allows it.

Let ``⟨·⟩`` be a mean over two layers of the mesh. The velocity lies within ``5c`` of ``⟨h q⟩ /
⟨h²⟩``, where ``c² = g √⟨h²⟩``. Water that runs onto a dry bed is ``2c`` faster than that behind it,
so this limit touches only the noise of nearly dry nodes.

The mean velocity of a film may be noise too. So it counts only within the range of the deeper
water's, or up to a Froude number that no real sheet of water exceeds.
"""

import math

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import ffi, pointer, pointers

# These numbers decide the result.

# The largest difference of a velocity from the local mean, in speeds of a wave.
_WAVE_SPEEDS = 5.0
# The layers of the mesh over which the local mean is taken.
_LAYERS = 2
# The largest depth of a film, relative to the largest depth of all.
_FILM = 1e-6
# The largest Froude number of a film's mean velocity that counts. Such a film is still slower than
# the waves of the deepest water, so it does not set the time step.
_FROUDE = 300.0
# The least unit of depth that has a reciprocal.
_LEAST_UNIT = 1e-300


class LocalFlow:
    """The flow around each node of the transport graph. The constructor is collective.

    Args:
        graphs: The graphs.
        states: The depth and the discharges, at the nodes.
        gravity: The acceleration.
        largest_depth: The unit of depth, in which squares neither overflow nor underflow.
    """

    def __init__(
        self, graphs: Graphs, states: Floats, gravity: float, largest_depth: float
    ) -> None:
        self._graph = graph = graphs.transport
        self._momenta = momenta = len(states) - 1
        lib = graph.lib
        cell_nodes = graphs.cell_nodes
        cells = (1, ffi.NULL) if cell_nodes is None else (cell_nodes.shape[1], pointer(cell_nodes))
        flow = np.empty((graph.ghosted_size, 1 + momenta))
        smoothed = np.empty(flow.shape)
        scale = 1 / max(largest_depth, _LEAST_UNIT)
        lib.weigh_flow(graphs.nodes.struct, *cells, momenta, scale, pointer(states), pointer(flow))
        for _ in range(_LAYERS):
            graph.exchange.scatter_forward(flow)
            lib.smooth_flow(graph.struct, momenta, pointer(flow), pointer(smoothed))
            flow, smoothed = smoothed, flow

        extremes = np.empty((momenta, 2))
        self._velocities, self._extremes, self._spreads, self._credible = pointers(
            np.empty((momenta, graph.size)), extremes, *np.empty((2, graph.size))
        )
        means = pointer(flow)
        lib.find_velocities(graph.size, momenta, means, _FILM, self._velocities, self._extremes)
        graph.exchange.reduce(extremes, MPI.MAX)
        factor = _WAVE_SPEEDS * math.sqrt(gravity * largest_depth)
        lib.find_spreads(
            graph.size,
            momenta,
            means,
            _FILM,
            factor,
            _FROUDE / _WAVE_SPEEDS,
            self._spreads,
            self._credible,
        )

    def velocity_bounds(self, widening: float, max_speed: float) -> Floats:
        """Return the bounds of each velocity, by axis, bound and node, for a widened range."""
        size = self._graph.size
        bounds = np.empty((self._momenta, 2, size))
        flow = self._velocities, self._extremes, self._spreads, self._credible
        self._graph.lib.bound_velocities(
            size, self._momenta, *flow, widening, max_speed, pointer(bounds)
        )
        return bounds
