"""Checks that a supported DOLFINx can be imported."""

import importlib
import re
import warnings

_OLDEST, _TESTED, _OLDEST_PETSC = (0, 10), (0, 11), (3, 19)
_ADVICE = (
    "fpcontrol needs DOLFINx 0.10 or later, with petsc4py 3.19 or later. Install it with conda, "
    "Spack or Docker, or, on Linux x86-64 with Python 3.12 or later, run `pip install '.[binary]'` "
    "in fpcontrol's source folder, in an environment that has no other DOLFINx or petsc4py."
)


def check() -> None:
    """Import DOLFINx, or raise an ImportError that says what to install."""
    try:
        # The binary wheel finds MPI only if mpi4py has loaded it.
        rank = importlib.import_module("mpi4py.MPI").COMM_WORLD.rank
        version = importlib.import_module("dolfinx").__version__
        if _release(version) < _OLDEST:
            raise ImportError(f"Found DOLFINx {version}")
        importlib.import_module("petsc4py.PETSc")
        if _release(petsc := importlib.import_module("petsc4py").__version__) < _OLDEST_PETSC:
            raise ImportError(f"Found petsc4py {petsc}")
    except ImportError as cause:
        raise ImportError(f"{cause}. {_ADVICE}") from cause
    if _release(version) != _TESTED and rank == 0:
        warnings.warn(
            f"fpcontrol has been run with DOLFINx 0.11, but not with {version}. It should work; "
            "check the mass of a first run with assemble_scalar.",
            stacklevel=2,
        )


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))
