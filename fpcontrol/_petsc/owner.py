"""The ownership of PETSc's objects, which must be freed on all ranks together.

In parallel, petsc4py frees a dropped object only in a collective clean-up on that object's
communicator. So all objects live on a communicator that outlasts the meshes, and whoever builds a
large one cleans up first. An object that is dropped during the clean-up would never be freed, so
PETSc calls Python through weak references.
"""

import itertools
import weakref
from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from petsc4py import PETSc

Kept = TypeVar("Kept")
Holder = TypeVar("Holder", bound="HasOwner")
_COMMUNICATORS: list[MPI.Intracomm] = []


def lasting(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return a communicator of the same ranks, made once for all meshes on them. Collective."""
    for kept in _COMMUNICATORS:
        if kept.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return kept
    _COMMUNICATORS.append(comm.Dup())
    return _COMMUNICATORS[-1]


class Owner:
    """Knows the PETSc objects of one public object, and keeps none alive. All is collective.

    Attributes:
        comm: The communicator for those objects.
        destroyed: Whether their use has ended.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = lasting(comm)
        self.destroyed = False
        self._kept: weakref.WeakValueDictionary[int, PETSc.Object] = weakref.WeakValueDictionary()
        self._numbers = itertools.count()
        self._is_freed = False
        self.clean_up()

    def keep(self, item: Kept) -> Kept:
        """Note an object that outlives the function which made it."""
        self._kept[next(self._numbers)] = item
        return item

    def clean_up(self) -> None:
        """Free what all ranks have dropped, whoever owned it."""
        PETSc.garbage_cleanup(self.comm)

    def check_alive(self, name: str = "step") -> None:
        """Refuse the use of a public object after its end."""
        if self.destroyed:
            raise ValueError(f"This {name} has been destroyed.")

    def abandon(self) -> None:
        """End the use of the objects, and leave them to a later clean-up. Not collective."""
        self.destroyed = True

    def destroy(self) -> None:
        """Free all objects now."""
        if not self._is_freed:
            self.destroyed = True
            self._is_freed = True
            for item in reversed(list(self._kept.values())):
                item.destroy()
            self.clean_up()


class HasOwner:
    """Gives a public class ``destroy`` and ``with``."""

    _owner: Owner

    def destroy(self) -> None:
        """Free the PETSc objects now, as the end of a ``with`` block does. Dropping frees later."""
        self._owner.destroy()

    def __enter__(self: Holder) -> Holder:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None or self._owner.comm.size == 1:
            self.destroy()
        else:
            # The error may be this rank's alone, and it would wait here for the others for good.
            self._owner.abandon()


def weakly(method: Callable[..., object]) -> Callable[..., object]:
    """Return a function that calls a bound method for as long as its object lives."""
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
