"""Runs one function of the current script on several ranks."""

import ctypes
import functools
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from measure import OUTPUT, WORLD
from mpi4py import MPI

import numpy as np


def _crowded() -> dict[str, str]:
    """With more ranks than cores, an MPICH rank that waits must sleep. Version 5 does it better."""
    if MPI.get_vendor()[1] < (5,):
        return {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    return {
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
    }


def on_ranks(count: int, job: Callable[..., Any], *arguments: Any, clocked: bool = False) -> Any:
    """What the job returns on rank 0. The script must call `serve`; `spent` needs the clock."""
    request = "--job", job.__name__, json.dumps(arguments)
    # Open MPI refuses more ranks than cores unless told.
    flags = ["--oversubscribe"] if MPI.get_vendor()[0] == "Open MPI" else []
    command = [
        "mpiexec",
        *flags,
        "-n",
        str(count),
        *(_with_clock() if clocked else ()),
        sys.executable,
        sys.argv[0],
        *request,
    ]
    environment = os.environ | (_crowded() if count > (os.cpu_count() or 1) else {})
    return json.loads(subprocess.check_output(command, env=environment))


@functools.cache
def _with_clock() -> list[str]:
    clock = (OUTPUT / "mpi_clock.so").absolute()
    source = Path(__file__).with_name("mpi_clock.c")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", clock], check=True)
    library = re.findall(r"/\S*/libmpi(?:ch)?[-.]\S*", Path("/proc/self/maps").read_text())[0]
    return ["env", f"LD_PRELOAD={clock}", f"MPI_LIBRARY={library}"]


def spent(action: Callable[[], Any]) -> np.ndarray:
    """This rank's processor seconds outside MPI, its collective calls and its waits."""
    read, before, after = ctypes.CDLL(None).read_clock, *((ctypes.c_double * 3)() for _ in range(2))
    read(before)
    action()
    read(after)
    return np.subtract(after, before)


def serve(jobs: Mapping[str, Any]) -> bool:
    """If `on_ranks` has started this process, run its job and return True."""
    if sys.argv[1:2] != ["--job"]:
        return False
    result = jobs[sys.argv[2]](*json.loads(sys.argv[3]))
    if WORLD.rank == 0:
        print(json.dumps(result))
    return True
