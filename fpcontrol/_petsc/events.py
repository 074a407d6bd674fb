"""The phases of a call in ``-log_view``."""

import functools

from petsc4py import PETSc


class _Phase:
    def __init__(self, name: str) -> None:
        self._event = PETSc.Log.Event(name)

    def __enter__(self) -> None:
        self._event.begin()

    def __exit__(self, *exception: object) -> None:
        self._event.end()


@functools.cache
def phase(name: str) -> _Phase:
    """A context that shows its block under this name."""
    return _Phase(name)
