"""Starts programs as a user would."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run(*command, cwd=None, status=0, **variables):
    # os.environ lacks what this process's MPI has set, which would confuse the child's.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path} | variables
    result = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result


def python(*arguments, **options):
    return run(sys.executable, *arguments, **options)


def on_ranks(count, *command, **options):
    # Open MPI refuses more ranks than cores unless told.
    is_open_mpi = re.search(r"(?i)open ?(mpi|rte)", run("mpiexec", "--version").stdout)
    return run(
        "mpiexec", *["--oversubscribe"] * bool(is_open_mpi), "-n", count, *command, **options
    )
