"""Ways for PETSc to call Python that do not keep the Python objects alive.

In parallel, petsc4py frees dropped objects in a later, collective clean-up. Objects that are
dropped during that clean-up, because a callback owned them, are never freed.
"""

import weakref
from collections.abc import Callable


def weakly(method: Callable[..., object]) -> Callable[..., object]:
    """A function that calls a bound method for as long as its object lives."""
    reference = weakref.WeakMethod(method)

    def call(*arguments: object) -> object:
        alive = reference()
        return None if alive is None else alive(*arguments)

    return call


class Context:
    """The context of a PETSc object of type ``python``, with these methods."""

    def __init__(self, **methods: Callable[..., object]) -> None:
        for name, method in methods.items():
            setattr(self, name, weakly(method))
