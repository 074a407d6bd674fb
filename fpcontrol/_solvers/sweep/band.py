"""The state of one field in a sweep."""

from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.overlap import Overlap
from fpcontrol._kernels.loader import Struct, ffi, pointer, pointers


class Saved(NamedTuple):
    """The masses that a field's owned nodes had received, and the flux until then."""

    received: Floats
    flux: float


class Band:
    """Holds the narrow band: the nodes that violate or have received mass.

    The memory of the other nodes is mostly never touched.

    Attributes:
        received: The mass that each node has gained.
        clipped: If the field is noisy, the mass that clipping has given each owned node.
        struct: The state for the kernels.
    """

    def __init__(self, graph: FluxGraph, overlap: Overlap) -> None:
        self._graph = graph
        size = overlap.size
        self.received = np.zeros(size)
        self.clipped = np.empty(graph.size)
        self._arrays: dict[str, np.ndarray] = {
            "received": self.received,
            "potential": np.zeros(size),
            "in_band": np.zeros(size + 8, np.uint8),
            "changed": np.zeros(size, np.uint8),
            "ends": overlap.ends,
            "level": np.zeros(size, np.int32),
        }
        lists = {
            name: np.empty(size + 1, np.int32) for name in ("nodes", "region", "queue", "order")
        }
        self._arrays |= lists | {"steps": np.empty(size + 1)}
        self.struct = ffi.new("Band *", {"graph": overlap.struct, "owned": graph.size})
        self.struct.layers = len(overlap.ends) - 1
        for name, array in self._arrays.items():
            setattr(self.struct, name, pointer(array))
        self._box = Box(*np.empty((3, size if graph.exchange.parallel else 0)))
        self._floor = np.empty(0)

    def take_up(self, box: Box, floor: Floats) -> list[Floats]:
        """Take a problem, and return the arrays whose overlap the caller must fill."""
        if floor is not self._floor:
            self.struct.floor = pointer(floor)
            self._floor = floor
        if not self._graph.exchange.parallel:
            self._box = box
            self.struct.box = box.struct[0]
            return []
        copy = self._box
        size = self._graph.size
        self.struct.box = copy.struct[0]
        self.struct.box.uniform = box.uniform
        copy.target[:size] = box.target
        if not box.uniform:
            copy.lower[:size] = box.lower
            copy.upper[:size] = box.upper
            return [copy.target, copy.lower, copy.upper]
        if size:
            copy.lower[: self._graph.lib.UNIFORM_ENTRIES] = box.lower[0]
            copy.upper[: self._graph.lib.UNIFORM_ENTRIES] = box.upper[0]
        return [copy.target]

    def save(self) -> Saved:
        """Return the state of the owned nodes."""
        return Saved(received=self.received[: self._graph.size].copy(), flux=self.struct.flux)

    def go_towards(self, state: Saved, fraction: float) -> None:
        """Take the owned nodes this fraction of the way to a saved state."""
        received = self.received[: self._graph.size]
        differs = np.flatnonzero(received != state.received)
        received[differs] = (1 - fraction) * received[differs] + fraction * state.received[differs]
        self._arrays["changed"][differs] = 1
        self.struct.flux = (1 - fraction) * self.struct.flux + fraction * state.flux

    def receive(self, donors: Struct, reaches: Indices, fractions: Floats) -> None:
        """Give the ``Donors`` within reach a fraction of their capacity, as the last move."""
        lib = self._graph.lib
        lib.share_out(donors, *pointers(reaches, fractions, self.received, self._arrays["in_band"]))
        lib.list_band(self.struct)

    def add(self, nodes: Indices, masses: Floats) -> None:
        """Give masses to owned nodes, after the last move."""
        self.received[nodes] += masses
        self._arrays["in_band"][nodes] = 1
        self._graph.lib.list_band(self.struct)

    def clear(self) -> None:
        """Undo all moves."""
        self.received[:] = 0.0
        self.struct.flux = 0.0

    def reset(self) -> None:
        """Return to the state of a new band, whatever move was cut short."""
        for name in "received", "potential", "in_band", "changed", "level":
            self._arrays[name][:] = 0
        for name in "size", "is_unlisted", "region_size", "region_is_new", "least_sent":
            setattr(self.struct, name, 0)
        self._floor = np.empty(0)

    def values(self) -> tuple[Indices, Floats]:
        """Return the band's owned nodes and their values within bounds, until the next move."""
        count = self._graph.lib.band_values(self.struct)
        return self._arrays["nodes"][:count], self._arrays["steps"][:count]
