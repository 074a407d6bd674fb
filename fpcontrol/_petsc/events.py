"""The phases of a call in ``-log_view``."""

import contextlib
import functools

from petsc4py import PETSc

_NOT_LOGGED = contextlib.nullcontext()
_event = functools.cache(PETSc.Log.Event)


def phase(name: str) -> contextlib.AbstractContextManager[object]:
    """A context that shows its block under this name, if PETSc is logging."""
    return _event(name) if PETSc.Log.isActive() else _NOT_LOGGED
