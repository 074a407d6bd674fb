"""Compiles the C files on first use, with the compiler that DOLFINx needs for its forms.

A library's name is ``kernels-<sources>-<machine>-<compiler>-<its own bytes>.so``, each part a
digest. The last one exposes a truncated file, which could crash the loader.
"""

import contextlib
import hashlib
import math
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import cffi

#: The compiled functions. Their signatures stand in the C headers, where no type checker looks.
Kernels: TypeAlias = Any

# The key of the line that tells processors apart: on x86, ARM, IBM Z, POWER and RISC-V.
_FEATURE_KEYS = "flags", "Features", "features", "cpu", "isa"
# Where Linux lists the processor's instruction sets.
_PROCESSORS = "/proc/cpuinfo"
# The user's flags follow these.
_FLAGS = ["-std=c99", "-O2", "-fopenmp-simd", "-fPIC", "-shared"]
# These follow the user's flags, and so override them and the compiler's own defaults.
_IEEE_FLAGS = ["-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-trapping-math"]


class Library(NamedTuple):
    """The loaded kernels, with the name and the bytes of their file for other ranks."""

    kernels: Kernels
    name: str
    content: bytes


def machine_kind() -> str:
    """Return a digest of the architecture, the C library and, on Linux, the processor's features.

    A compiler's wrapper may target the processor without any flag that shows it.
    """
    return _digest(platform.machine(), platform.libc_ver(), _processor_features())


def _processor_features() -> list[str]:
    with contextlib.suppress(OSError), open(_PROCESSORS) as lines:
        described = (line for line in lines if line.partition(":")[0].strip() in _FEATURE_KEYS)
        return next(described, "").split()
    return []


def _runs_here(path: Path) -> bool:
    """Return whether this processor has every instruction set that a library was compiled for."""
    if machine_kind() in path.name:
        return True
    needs = re.search(rb"fpcontrol needs:([\w ]*);", path.read_bytes())
    return needs is not None and set(needs[1].decode().split()) <= set(_processor_features())


def cache_folders(spare_folders: Sequence[Path]) -> list[Path]:
    """Return the folders that may hold a library, in the order of preference."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return [folder / "fpcontrol" for folder in (home, *spare_folders)]


def find_or_build(
    ffi: cffi.FFI, package: Path, sources: Sequence[Path], folders: Sequence[Path]
) -> Library:
    """Return this compiler's cached library, or a new one, or what another compiler has cached.

    The last serves a compute node whose compiler is missing or lacks its headers. It may come
    from another kind of processor, such as a login node's.
    """
    texts = [path.read_text() for path in (*sources, *sorted(package.rglob("*.h")))]
    compiler = _compiler()
    program = shutil.which(compiler[0])
    identity = program and (os.path.realpath(program), os.path.getsize(program))
    of_sources = f"kernels-{_digest(texts, _flags(), platform.machine())}-"
    of_compiler = f"{of_sources}{machine_kind()}-{_digest(compiler, identity)}"
    if library := _open_cached(ffi, folders, f"{of_compiler}*.so"):
        return library
    try:
        content = _compile([*compiler, *_flags(), f"-I{package}", *map(str, sources)])
        return install(ffi, folders, f"{of_compiler}-{_digest(content)}.so", content)
    except RuntimeError:
        if library := _open_cached(ffi, folders, f"{of_sources}*.so"):
            return library
        raise


def install(ffi: cffi.FFI, folders: Sequence[Path], name: str, content: bytes) -> Library:
    """Load a library from a cache, after storing it there if need be. Raises RuntimeError."""
    if library := _open_cached(ffi, folders, name):
        return library
    for folder in folders:
        with contextlib.suppress(OSError):
            return _open(ffi, _store(folder, name, content))
    try:
        with tempfile.TemporaryDirectory() as scratch:
            return _open(ffi, _store(Path(scratch), name, content))
    except OSError as cause:
        raise RuntimeError(
            "fpcontrol compiled its kernels but cannot load them. Set XDG_CACHE_HOME to a "
            f"writable folder from which programs may run. {cause}"
        ) from cause


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _compiler() -> list[str]:
    if chosen := shlex.split(os.environ.get("CC", "")):
        return chosen
    of_python = shlex.split(sysconfig.get_config_var("CC") or "cc")
    return of_python if shutil.which(of_python[0]) else ["cc"]


def _flags() -> list[str]:
    # No later flag stops -Ofast from linking code that changes the whole process's arithmetic.
    of_user = os.environ.get("FPCONTROL_CFLAGS", "").replace("-Ofast", "-O3")
    return [*_FLAGS, *shlex.split(of_user), *_IEEE_FLAGS]


def _open(ffi: cffi.FFI, path: Path) -> Library:
    kernels: Kernels = ffi.dlopen(str(path))
    if not kernels.follows_ieee(math.inf, math.nan, 1e20):
        raise RuntimeError(
            "fpcontrol's kernels were compiled without IEEE arithmetic, and would give wrong "
            "results. Set CC to another compiler, or pass this one's flag for precise "
            "floating point in FPCONTROL_CFLAGS, such as -fp-model=precise."
        )
    return Library(kernels, path.name, path.read_bytes())


def _open_cached(ffi: cffi.FFI, folders: Sequence[Path], pattern: str) -> Library | None:
    for folder in folders:
        with contextlib.suppress(OSError):
            for path in sorted(folder.glob(pattern)):
                with contextlib.suppress(OSError, RuntimeError):
                    if _is_whole(path) and _runs_here(path):
                        return _open(ffi, path)
    return None


def _compile(command: list[str]) -> bytes:
    command = [*command, "-o", "kernels.so", "-lm"]
    try:
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run(command, cwd=scratch, check=True, capture_output=True, text=True)
            return Path(scratch, "kernels.so").read_bytes()
    except (OSError, subprocess.CalledProcessError) as cause:
        raise RuntimeError(
            "fpcontrol could not compile its kernels. It needs a C compiler (set CC to choose "
            f"one). {getattr(cause, 'stderr', None) or cause}"
        ) from cause


def _store(folder: Path, name: str, content: bytes) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        new = Path(scratch, name)
        path = folder / name
        new.write_bytes(content)
        # The first writer wins: on NFS, replacing a library crashes the jobs that have mapped it.
        try:
            os.link(new, path)
        except OSError:
            # The name is taken, or this file system has no links.
            if not _is_whole(path):
                new.replace(path)
    return path


def _is_whole(path: Path) -> bool:
    try:
        return path.stem.endswith(_digest(path.read_bytes()))
    except FileNotFoundError:
        return False
