"""The errors of this package, and a way to raise one on all ranks."""

import contextlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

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
    """Raise on every rank the error of the first rank that has one. Collective.

    That rank raises the object itself. So does any other with an error of its class, unless it
    can have a true copy of the first.
    """
    sent = first_of_ranks(comm, None if error is None else _SentError.of(error))
    if sent is None:
        return
    if error is not None and sent.describes(error):
        raise error
    if (copy := sent.copy()) is not None:
        raise copy
    if error is not None and sent.has_class_of(error):
        raise error
    raise sent.stand_in()


class _SentError(NamedTuple):
    """An error on its way to the other ranks. A user's exception need not survive pickling.

    Attributes:
        classes: The full names of its class and of the bases, the most special first.
        text: Its message.
        pickled: The error itself, or nothing if it cannot be pickled.
    """

    classes: list[str]
    text: str
    pickled: bytes

    @staticmethod
    def of(error: Exception) -> "_SentError":
        pickled = b""
        with contextlib.suppress(Exception):
            pickled = pickle.dumps(error)
        classes = list(map(_full_name, type(error).__mro__))
        return _SentError(classes=classes, text=_text(error), pickled=pickled)

    def has_class_of(self, error: Exception) -> bool:
        return _full_name(type(error)) == self.classes[0]

    def describes(self, error: Exception) -> bool:
        return self.has_class_of(error) and _text(error) == self.text

    def copy(self) -> Exception | None:
        """Return the unpickled error, if that has kept its class and its text."""
        with contextlib.suppress(Exception):
            if self.describes(copy := pickle.loads(self.pickled)):
                return copy
        return None

    def stand_in(self) -> Exception:
        """Return an error with the same text, which the same ``except`` clause catches."""
        known = {_full_name(kind): kind for kind in _subclasses(Exception)}
        members = {"__init__": BaseException.__init__, "__str__": BaseException.__str__}
        for name in filter(known.__contains__, self.classes):
            with contextlib.suppress(Exception):
                return type(known[name].__name__, (known[name],), members)(self.text)
        return Exception(self.text)


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _text(error: Exception) -> str:
    with contextlib.suppress(Exception):
        return str(error)
    return type(error).__name__


def _subclasses(kind: type) -> Iterator[type]:
    """Yield all subclasses. Of two with one name, the later definition comes last."""
    children: list[type] = type.__subclasses__(kind)
    for child in children:
        yield child
        yield from _subclasses(child)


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
