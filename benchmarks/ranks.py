"""Runs one function of the current script on several ranks."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from typing import Any

from measure import WORLD
from mpi4py import MPI

# With more ranks than cores, an MPICH rank that waits must sleep.
_CROWDED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
}


def on_ranks(count: int, job: Callable[..., Any], *arguments: Any) -> Any:
    """What the job returns on rank 0. The script must call `serve`."""
    request = "--job", job.__name__, json.dumps(arguments)
    # Open MPI refuses more ranks than cores unless told.
    flags = ["--oversubscribe"] if MPI.get_vendor()[0] == "Open MPI" else []
    command = ["mpiexec", *flags, "-n", str(count), sys.executable, sys.argv[0], *request]
    environment = os.environ | (_CROWDED if count > (os.cpu_count() or 1) else {})
    return json.loads(subprocess.check_output(command, env=environment))


def serve(jobs: Mapping[str, Any]) -> bool:
    """If `on_ranks` has started this process, run its job and return True."""
    if sys.argv[1:2] != ["--job"]:
        return False
    result = jobs[sys.argv[2]](*json.loads(sys.argv[3]))
    if WORLD.rank == 0:
        print(json.dumps(result))
    return True
