"""Finds weak plumes, beside which a violation is not faint, though it is beside a strong one.

Let a node's margin be its distance to the nearer bound, and ``ν`` the size of the faint violations.
The nodes whose margins are larger than ``ν`` in size form islands in the noise. An island is a weak
plume if it holds no margin beside which ``ν`` is faint. The tails and the ripples of a strong plume
are part of its island, so they do not count.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Flags, Floats
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, pointer, pointers

# These numbers decide the result.

# The least height of a plume over ν. Anything lower may be a peak of the noise itself.
_ABOVE_NOISE = 2.13
# The least mass of two-sided noise within the bounds, relative to its mass beyond them.
_TWO_SIDED = 0.51


class WeakPlumes(NamedTuple):
    """What the search has found in each component.

    Attributes:
        heights: That of the highest weak plume; 0 if there is none, or if the weak plumes together
            cannot pay for the faint violations.
        is_noise_two_sided: Whether faint values lie within the bounds as they lie beyond them.
    """

    heights: Floats
    is_noise_two_sided: Flags

    def has_undershoot(self) -> Flags:
        """Return whether the faint violations belong to a weak plume, and so are no noise."""
        return (self.heights > 0) & ~self.is_noise_two_sided


class Plumes:
    """The search on one graph. Every method is collective."""

    def __init__(self, graph: FluxGraph) -> None:
        self._graph = graph
        self._state = np.zeros(graph.ghosted_size, np.int8)
        self._lists = np.empty((2, graph.size + 1), np.int32)
        self._struct = ffi.new("Plumes *", {"graph": graph.struct, "state": pointer(self._state)})
        self._struct.raised, self._struct.stack = pointers(*self._lists)

    def find_weak(self, box: Box, noise: Floats, strong: Floats) -> WeakPlumes:
        """Search one field.

        Args:
            box: The field.
            noise: By component, the size ``ν`` of the faint violations.
            strong: By component, the margin from which an island is no weak plume.
        """
        graph = self._graph
        lib = graph.lib
        heights, capacities, beyond, within = np.zeros((4, graph.components.count))
        lib.mark_plumes(self._struct, box.struct, *pointers(noise, strong, beyond, within))
        goes_on = True
        while goes_on:
            graph.exchange.scatter_forward(self._state)
            has_joined = lib.join_plumes(self._struct)
            goes_on = graph.exchange.parallel and graph.exchange.on_any_rank(has_joined)
        lib.measure_weak_plumes(self._struct, box.struct, *pointers(heights, capacities))
        graph.components.reduce(heights, MPI.MAX)
        graph.components.reduce_each([capacities, beyond, within])
        are_plumes = (capacities + within > beyond) & (heights > _ABOVE_NOISE * noise)
        return WeakPlumes(
            heights=np.where(are_plumes, heights, 0.0),
            is_noise_two_sided=within > _TWO_SIDED * beyond,
        )
