"""The errors of this package, and a way to raise one on all ranks."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from mpi4py import MPI

Finding = TypeVar("Finding")
NOT_FINITE = "The field holds NaN or infinite values: the solve before it failed."


class InfeasibleBoundsError(ValueError):
    """No field with the given mass and boundary values lies within the bounds."""


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance."""


class NotDifferentiableError(NotImplementedError):
    """A correction has no derivative that this package can give."""


def first_of_ranks(comm: MPI.Comm, finding: Finding | None) -> Finding | None:
    """Return, on every rank, the finding of the first rank that has one. Collective."""
    first = comm.allreduce(comm.size if finding is None else comm.rank, MPI.MIN)
    return comm.bcast(finding, root=first) if first < comm.size else None


def raise_together(comm: MPI.Comm, error: Exception | None) -> None:
    """Raise on every rank the error of the first rank that has one. Collective."""
    if (first := first_of_ranks(comm, error)) is not None:
        raise first


@contextlib.contextmanager
def raising_together(comm: MPI.Comm, rule: str = "") -> Iterator[None]:
    """Run a block without communication, and raise any rank's error on all. Collective.

    Around a user's function, the error becomes a ValueError that names the ``rule`` it broke.
    """
    error = None
    try:
        yield
    except Exception as cause:
        error = ValueError(f"{rule}: {cause}") if rule else cause
    raise_together(comm, error)


class about_field:
    """Marks an error that leaves this block as one about a field, for `naming_fields`."""

    def __init__(self, field: int | None) -> None:
        self._field = field

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, ValueError | TypeError | ConvergenceError):
            # An outer block knows better: an inner one may have seen only some of the fields.
            vars(error)["_field"] = self._field


class naming_fields:
    """Begins the message of an error with the field that it is about, if there are several.

    Args:
        labels: Returns what to call each field. It is only called after an error.
    """

    def __init__(self, labels: Callable[[], Sequence[str]]) -> None:
        self._labels = labels

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        field = None if error is None else vars(error).pop("_field", None)
        if error is not None and field is not None and len(labels := self._labels()) > 1:
            label = labels[field] if field < len(labels) else "total"
            error.args = (f"{label[0].upper()}{label[1:]}: {error}",)
