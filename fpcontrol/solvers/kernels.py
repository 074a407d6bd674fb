"""Compiles the C kernels on first use, with the compiler that DOLFINx needs for its forms."""

import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np
import numpy.typing as npt

from fpcontrol.errors import raise_together

Floats = npt.NDArray[np.float64]
Indices = npt.NDArray[np.int32]
Flags = npt.NDArray[np.bool_]

_HERE = Path(__file__).parent
_INCLUDES = "".join(f"#include <{name}.h>\n" for name in ("float", "math", "stdint", "string"))
_PARTS = ("graph", "dual", "cholesky", "aggregation")
_SOURCES = ("kernels.h", *(f"{part}_kernels.c" for part in _PARTS))
_FLAGS = ["-std=c99", "-O2", "-fPIC", "-shared"]

ffi = cffi.FFI()
ffi.cdef((_HERE / "kernels.h").read_text())
_ARRAY_TYPES = {
    np.dtype(dtype): ffi.typeof(f"{name}[]")
    for dtype, name in [
        (np.longdouble, "long double"),
        (np.int32, "int32_t"),
        (np.int8, "int8_t"),
        (np.uint8, "uint8_t"),
    ]
}


def pointer(array: npt.NDArray[Any]) -> Any:
    """A C view of a contiguous array. The view keeps the array alive; a struct does not."""
    return ffi.from_buffer(_ARRAY_TYPES.get(array.dtype, "double[]"), array)


def pointers(*arrays: npt.NDArray[Any]) -> list[Any]:
    """`pointer` for each array."""
    return [pointer(array) for array in arrays]


def load(comm: MPI.Comm) -> Any:
    """The compiled kernels. Collective: rank 0 goes first, so a shared cache compiles once."""
    for my_turn in (comm.rank == 0, comm.rank > 0):
        error = None
        try:
            if my_turn:
                _library()
        except (OSError, subprocess.CalledProcessError) as cause:
            error = RuntimeError(
                "fpcontrol could not compile its kernels. It needs a C compiler (set CC to choose "
                f"one) and a writable XDG_CACHE_HOME. {getattr(cause, 'stderr', None) or cause}"
            )
        raise_together(comm, error)
    return _library()


@functools.cache
def _library() -> Any:
    source = _INCLUDES + "".join((_HERE / name).read_text() for name in _SOURCES)
    key = hashlib.sha256(repr((source, _FLAGS, platform.machine())).encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fpcontrol"
    path = cache / f"kernels-{key}.so"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            Path(folder, "kernels.c").write_text(source)
            command = [*_compiler(), *_FLAGS, "kernels.c", "-o", "kernels.so"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
            # A rename is atomic, so jobs that share the cache need no lock.
            Path(folder, "kernels.so").replace(path)
    return ffi.dlopen(str(path))


def _compiler() -> list[str]:
    if chosen := os.environ.get("CC"):
        return shlex.split(chosen)
    pythons = shlex.split(sysconfig.get_config_var("CC") or "cc")
    return pythons if shutil.which(pythons[0]) else ["cc"]
