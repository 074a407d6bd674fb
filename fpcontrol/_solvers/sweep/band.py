"""The state of one field in a sweep."""

import numpy as np

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.overlap import Overlap
from fpcontrol._kernels.loader import ffi, pointer


class Band:
    """The nodes that violate or have received mass. Memory beyond them is mostly never touched.

    Attributes:
        received: The mass that each node has gained.
        shared: The arrays that an exchange must bring up to date.
        struct: The state for the kernels.
    """

    def __init__(self, graph: FluxGraph, overlap: Overlap) -> None:
        self._graph, size = graph, overlap.size
        self.received = np.zeros(size)
        self._arrays: dict[str, np.ndarray] = {
            "received": self.received,
            "potential": np.zeros(size),
            "in_band": np.zeros(size + 8, np.uint8),
            "level": np.zeros(size, np.int32),
        }
        self.shared = list(self._arrays.values())
        lists = {
            name: np.empty(size + 1, np.int32) for name in ("band", "region", "queue", "order")
        }
        self._arrays |= lists | {"steps": np.empty(size + 1)}
        self.struct = ffi.new("Band *", {"graph": overlap.struct, "owned": graph.size})
        for name, array in self._arrays.items():
            setattr(self.struct, name, pointer(array))
        self._box = Box(*np.empty((3, size if graph.exchange.parallel else 0)))
        self._floor = np.empty(0)

    def take_up(self, box: Box, floor: Floats) -> list[Floats]:
        """Take a problem, and return the arrays whose overlap the caller must fill."""
        if self._graph.exchange.parallel:
            for name in ("target", "lower", "upper"):
                getattr(self._box, name)[: self._graph.size] = getattr(box, name)
        else:
            self._box = box
        if floor is not self._floor:
            self._floor, self.struct.floor = floor, pointer(floor)
        self.struct.box = self._box.struct[0]
        return [self._box.target, self._box.lower, self._box.upper]

    def clear(self) -> None:
        """Undo all moves."""
        self.received[:], self.struct.flux = 0.0, 0.0

    def values(self) -> tuple[Indices, Floats]:
        """The owned nodes of the band, and their values within bounds, until the next move."""
        count = self._graph.lib.band_values(self.struct)
        return self._arrays["band"][:count], self._arrays["steps"][:count]
