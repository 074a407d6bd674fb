"""Loads the C kernels, and hands them arrays."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from mpi4py import MPI

import _cffi_backend
import cffi
import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._kernels import cache
from fpcontrol._kernels.cache import Kernels
from fpcontrol.errors import raising_together

_PACKAGE = Path(__file__).parents[1]
# Named and not searched for: pip also installs the stale files in a clone's `build` folder.
_KERNELS = {
    "_correction": ["mass_repair", "given_mass", "discontinuous/cells", "total/block"],
    "_fem": ["discretization/entries"],
    "_graph": ["graph", "overlap", "sparse_map", "averaging"],
    "_kernels": ["arithmetic", "instruction_sets"],
    "_solvers": ["dual/state", "linear/aggregation", "linear/cholesky", "linear/smoother"],
    "_solvers/sweep": ["band", "sparse_halo", "coupled_bands", "noise", "plumes", "donors"],
    "_systems": ["constraints", "flow/local_flow", "states"],
    "_systems/mixing": ["base", "cells", "graph"],
    "_transfer": ["rows", "supermesh/boxes", "supermesh/integrals", "supermesh/measures"],
}
_SOURCES = [_PACKAGE / folder / f"{name}.c" for folder, names in _KERNELS.items() for name in names]
# In this order, each header comes after those that it includes.
_HEADERS = [_PACKAGE / "_kernels/types.h", *(path.with_suffix(".h") for path in _SOURCES)]
_LOADED: list[cache.Library] = []

#: A C struct, or a pointer to one or several. The headers name its members.
Struct: TypeAlias = Any
#: A C view of an array.
Pointer: TypeAlias = Any

ffi = cffi.FFI()
ffi.cdef(re.sub(r"(?m)^#.*", "", "".join(path.read_text() for path in _HEADERS)))
# The class that cffi's generated modules use. Its methods are C's, and so cost less than `ffi`'s.
_COMPILED_FFI = _cffi_backend.FFI()
#: Allocates as ``ffi.new`` does, from the result of ``ffi.typeof``.
new_struct: Callable[..., Struct] = _COMPILED_FFI.new
_TOTAL = np.dtype([("sum", np.float64), ("dropped", np.float64)])
_ARRAY_TYPES = {
    np.dtype(np.float64): ffi.typeof("double[]"),
    np.dtype(np.int32): ffi.typeof("int32_t[]"),
    np.dtype(np.int64): ffi.typeof("int64_t[]"),
    np.dtype(np.int8): ffi.typeof("int8_t[]"),
    np.dtype(np.uint8): ffi.typeof("uint8_t[]"),
    _TOTAL: ffi.typeof("CompensatedSum[]"),
}


def pointer(array: np.ndarray) -> Pointer:
    """Return a C view of a contiguous array. The view keeps the array alive; a struct does not.

    It has the array's own type, so a kernel that expects another refuses it.
    """
    try:
        return _COMPILED_FFI.from_buffer(_ARRAY_TYPES[array.dtype], array)
    except KeyError:
        raise TypeError(f"No kernel takes an array of {array.dtype}.") from None


def pointers(*arrays: np.ndarray) -> list[Pointer]:
    """Return a `pointer` to each array."""
    return list(map(pointer, arrays))


def record_type(struct: str) -> np.dtype:
    """Return the NumPy type with the layout of a C struct of doubles, flags and other structs."""
    return _numpy_type(ffi.typeof(struct))


def _numpy_type(kind: cffi.FFI.CType) -> np.dtype:
    if kind.kind == "array":
        return np.dtype((_numpy_type(kind.item), kind.length))
    if kind.kind != "struct":
        return np.dtype({"double": float, "_Bool": bool}[kind.cname])
    layout = {
        "names": [name for name, _ in kind.fields],
        "formats": [_numpy_type(member.type) for _, member in kind.fields],
        "offsets": [member.offset for _, member in kind.fields],
        "itemsize": ffi.sizeof(kind),
    }
    return np.dtype(layout)  # type: ignore[call-overload]


def new_totals(*shape: int) -> np.ndarray:
    """Return compensated sums of zero, to which a kernel adds without loss."""
    return np.zeros(shape, _TOTAL)


def rounded(totals: np.ndarray) -> Floats:
    """Return the values of `new_totals`."""
    return totals["sum"] + totals["dropped"]


def load(comm: MPI.Comm, spare_folders: Sequence[Path] = ()) -> Kernels:
    """Return the compiled kernels. Collective.

    One rank of each kind of machine finds or compiles the library, and sends it to the others.
    The first call decides where it is cached; ``spare_folders`` serve if the home is read-only.
    """
    if comm.allreduce(not _LOADED, MPI.LOR):
        with raising_together(comm):
            kind = int(cache.machine_kind()[:7], 16)
            folders = cache.cache_folders(spare_folders)
        alike = comm.Split(kind)
        try:
            with raising_together(comm):
                if alike.rank == 0 and not _LOADED:
                    _LOADED.append(cache.find_or_build(ffi, _PACKAGE, _SOURCES, folders))
            name, content = alike.bcast(_LOADED and (_LOADED[0].name, _LOADED[0].content))
            with raising_together(comm):
                if not _LOADED:
                    _LOADED.append(cache.install(ffi, folders, name, content))
        finally:
            alike.Free()
    return _LOADED[0].kernels
