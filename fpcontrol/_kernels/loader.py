"""Compiles the C kernels on first use, with the compiler that DOLFINx needs for its forms."""

import functools
import hashlib
import os
import platform
import re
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

from fpcontrol._arrays import Floats
from fpcontrol.errors import raise_together

_PACKAGE = Path(__file__).parents[1]
_SOURCES = sorted(_PACKAGE.rglob("*.c"))
_HEADERS = [_PACKAGE / "_kernels/types.h", *(path.with_suffix(".h") for path in _SOURCES)]
_FLAGS = ["-std=c99", "-O2", "-fopenmp-simd", "-fno-trapping-math", "-fPIC", "-shared"]

ffi = cffi.FFI()
ffi.cdef(re.sub(r"(?m)^#.*", "", "".join(path.read_text() for path in _HEADERS)))
_TOTAL = np.dtype([("sum", np.float64), ("dropped", np.float64)])
_ARRAY_TYPES = {
    np.dtype(np.float64): ffi.typeof("double[]"),
    np.dtype(np.int32): ffi.typeof("int32_t[]"),
    np.dtype(np.int8): ffi.typeof("int8_t[]"),
    np.dtype(np.uint8): ffi.typeof("uint8_t[]"),
    _TOTAL: ffi.typeof("Total[]"),
}


def pointer(array: npt.NDArray[Any]) -> Any:
    """A C view of a contiguous array. The view keeps the array alive; a struct does not.

    It has the array's own type, so a kernel that expects another refuses it.
    """
    try:
        return ffi.from_buffer(_ARRAY_TYPES[array.dtype], array)
    except KeyError:
        raise TypeError(f"No kernel takes an array of {array.dtype}.") from None


def pointers(*arrays: npt.NDArray[Any]) -> list[Any]:
    """`pointer` for each array."""
    return [pointer(array) for array in arrays]


def new_totals(*shape: int) -> npt.NDArray[Any]:
    """Zeros to which a kernel adds without loss."""
    return np.zeros(shape, _TOTAL)


def rounded(totals: npt.NDArray[Any]) -> Floats:
    """The values of `new_totals`."""
    return totals["sum"] + totals["dropped"]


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
    command = [*_compiler(), *_FLAGS, *shlex.split(os.environ.get("FPCONTROL_CFLAGS", ""))]
    texts = [path.read_text() for path in [*_SOURCES, *sorted(_PACKAGE.rglob("*.h"))]]
    key = hashlib.sha256(repr((texts, command, platform.machine())).encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fpcontrol"
    path = cache / f"kernels-{key}.so"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            command += [f"-I{_PACKAGE}", *map(str, _SOURCES), "-o", "kernels.so", "-lm"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
            # A rename is atomic, so jobs that share the cache need no lock.
            Path(folder, "kernels.so").replace(path)
    return ffi.dlopen(str(path))


def _compiler() -> list[str]:
    if chosen := os.environ.get("CC"):
        return shlex.split(chosen)
    pythons = shlex.split(sysconfig.get_config_var("CC") or "cc")
    return pythons if shutil.which(pythons[0]) else ["cc"]
