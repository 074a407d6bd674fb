"""The phases of a call in ``-log_view``."""

import contextlib
import functools

from petsc4py import PETSc

_NOT_LOGGED = contextlib.nullcontext()
_event, _is_logging = functools.cache(PETSc.Log.Event), PETSc.Log.isActive


def phase(name: str) -> contextlib.AbstractContextManager[object]:
    """A context that shows its block under this name, if PETSc is logging."""
    return _event(name) if _is_logging() else _NOT_LOGGED
