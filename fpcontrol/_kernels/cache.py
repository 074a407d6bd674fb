"""Compiles the C files on first use, with the compiler that DOLFINx needs for its forms.

A library's name is ``kernels-<sources>-<compiler>-<its own bytes>.so``, each part a digest. The
last one exposes a truncated file, which could crash the loader.
"""

import contextlib
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cffi

_FLAGS = ["-std=c99", "-O2", "-fopenmp-simd", "-fno-trapping-math", "-fPIC", "-shared"]


def open_library(ffi: cffi.FFI, package: Path, spare_folders: Sequence[Path]) -> Any:
    """The kernels from a cache, or built anew if none there loads. Raises RuntimeError."""
    flags = [*_FLAGS, *shlex.split(os.environ.get("FPCONTROL_CFLAGS", ""))]
    texts = [path.read_text() for path in sorted(package.rglob("*.[ch]"))]
    compiler = _compiler()
    program = shutil.which(compiler[0])
    stem = f"kernels-{_digest(texts, flags, platform.machine())}-"
    if program:
        stem += _digest(compiler, os.path.realpath(program), os.path.getsize(program))
    # A compute node without a compiler takes what any compiler has built.
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folders = [folder / "fpcontrol" for folder in (home, *spare_folders)]
    for folder in folders:
        if (library := _open_cached(ffi, folder, stem)) is not None:
            return library

    with tempfile.TemporaryDirectory() as scratch:
        built = _compile([*compiler, *flags], package, Path(scratch))
        for folder in folders:
            with contextlib.suppress(OSError):
                return ffi.dlopen(str(_store(built, folder, stem)))
        try:
            return ffi.dlopen(str(built))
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
    pythons = shlex.split(sysconfig.get_config_var("CC") or "cc")
    return pythons if shutil.which(pythons[0]) else ["cc"]


def _open_cached(ffi: cffi.FFI, folder: Path, stem: str) -> Any:
    with contextlib.suppress(OSError):
        for path in sorted(folder.glob(f"{stem}*.so")):
            with contextlib.suppress(OSError):
                if path.stem.endswith(_digest(path.read_bytes())):
                    return ffi.dlopen(str(path))
    return None


def _compile(command: list[str], package: Path, folder: Path) -> Path:
    sources = map(str, sorted(package.rglob("*.c")))
    command = [*command, f"-I{package}", *sources, "-o", "kernels.so", "-lm"]
    try:
        subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as cause:
        raise RuntimeError(
            "fpcontrol could not compile its kernels. It needs a C compiler (set CC to choose "
            f"one). {getattr(cause, 'stderr', None) or cause}"
        ) from cause
    return folder / "kernels.so"


def _store(built: Path, folder: Path, stem: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{stem}-{_digest(built.read_bytes())}.so"
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        # A rename is atomic, so jobs that share the cache need no lock.
        Path(shutil.copy(built, scratch)).replace(path)
    return path
