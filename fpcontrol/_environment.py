"""Checks that a supported DOLFINx can be imported."""

import importlib

_ADVICE = (
    "fpcontrol needs DOLFINx 0.11 with petsc4py. Install it with conda, Spack or Docker, or, on "
    "Linux x86-64 with Python 3.12 or later, run `pip install '.[binary]'` in fpcontrol's source "
    "folder, in an environment that has no other DOLFINx or petsc4py."
)


def check() -> None:
    """Import DOLFINx, or raise an ImportError that says what to install."""
    try:
        # The binary wheel finds MPI only if mpi4py has loaded it.
        importlib.import_module("mpi4py.MPI")
        version = importlib.import_module("dolfinx").__version__
        if version.split(".")[:2] != ["0", "11"]:
            raise ImportError(f"Found DOLFINx {version}")
        importlib.import_module("petsc4py.PETSc")
    except ImportError as cause:
        raise ImportError(f"{cause}. {_ADVICE}") from cause
