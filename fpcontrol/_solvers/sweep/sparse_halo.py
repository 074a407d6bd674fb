"""The exchange of what the moves have changed, whose cost follows the band and not the overlap."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.overlap import Neighbours
from fpcontrol._kernels.loader import Struct, ffi, pointer, pointers
from fpcontrol._solvers.sweep.band import Band

_ITEM = ffi.sizeof("HaloItem")


class SparseHalo:
    """Holds the messages between neighbours, for so many fields. Unused space takes no memory."""

    def __init__(self, graph: FluxGraph, neighbours: Neighbours, fields: int) -> None:
        self._lib = graph.lib
        self._neighbours = neighbours
        self._tables: list[Struct] = []
        self._outgoing, self._out = self._buffers(
            neighbours.export_starts, neighbours.exported, fields
        )
        self._incoming, self._in = self._buffers(
            neighbours.import_starts, neighbours.imported, fields
        )
        self._counts = ffi.new("int32_t[]", len(neighbours.ranks))

    def _buffers(
        self, starts: np.ndarray, nodes: np.ndarray, fields: int
    ) -> tuple[list[np.ndarray], Struct]:
        messages = [
            np.empty(_ITEM * (1 + fields * slots), np.uint8) for slots in np.diff(starts).tolist()
        ]
        table = ffi.new(
            "HaloItem *[]", [ffi.cast("HaloItem *", pointer(message)) for message in messages]
        )
        self._tables.append(table)
        return messages, ffi.new("HaloBuffers *", [len(messages), *pointers(starts, nodes), table])

    def exchange(self, bands: Sequence[Band]) -> None:
        """Bring all layers of these fields up to date. Collective among the neighbours."""
        structs = [band.struct for band in bands]
        self._lib.pack_changes(self._out, len(structs), structs, self._counts)
        filled = zip(self._outgoing, self._counts, strict=True)
        self._neighbours.swap(
            [(message, _ITEM * count, MPI.UINT8_T) for message, count in filled], self._incoming
        )
        self._lib.unpack_changes(self._in, len(structs), structs)
