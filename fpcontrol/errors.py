"""The errors of this package, and a way to raise one on all ranks."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

NOT_FINITE = "The field holds NaN or infinite values: the solve before it failed."


class InfeasibleBoundsError(ValueError):
    """No field with the given mass and boundary values lies within the bounds."""


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance."""


class NotDifferentiableError(NotImplementedError):
    """A correction has no derivative that this package can give."""


def raise_together(comm: MPI.Comm, error: Exception | None) -> None:
    """Raise on every rank the error of the first rank that has one. Collective."""
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        raise comm.bcast(error, root=first)


@contextlib.contextmanager
def raising_together(comm: MPI.Comm) -> Iterator[None]:
    """A block without communication, whose error on any rank is raised on all. Collective."""
    error = None
    try:
        yield
    except Exception as cause:
        error = cause
    raise_together(comm, error)
