"""A step's PETSc options, which leave no trace in the global database, and its logged phases."""

import contextlib
import functools
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager

from petsc4py import PETSc

DEFAULT_PREFIX = "fpcontrol_"
_OPTION_NAME = re.compile(r"-([A-Za-z]\w*)")


_NOT_LOGGED = contextlib.nullcontext()
# PETSc would search its list of events at each use of a name.
_event = functools.cache(PETSc.Log.Event)
_is_logging = PETSc.Log.isActive


def phase(name: str) -> contextlib.AbstractContextManager[object]:
    """Return a context that shows its block under this name, if PETSc is logging."""
    return _event(name) if _is_logging() else _NOT_LOGGED


class Options:
    """A step's options: the command line's first, then ``values``, then a solver's defaults.

    Without a prefix of its own, a step also takes bare ``-tao_*`` options. A bare ``-tao_type``,
    and bare ``-ksp_*`` and ``-pc_*`` options, are left to the user's own solvers.

    Attributes:
        bare: The names of the bare options that take effect.
    """

    def __init__(self, values: Mapping[str, object] | None, prefix: str | None) -> None:
        self.prefix = DEFAULT_PREFIX if prefix is None else prefix
        self._values = {name.lstrip("-"): value for name, value in (values or {}).items()}
        # petsc4py reads sys.argv only if the program asks it to.
        given = _command_line() | PETSc.Options().getAll()
        bare = {
            key: value
            for key, value in given.items()
            if key.startswith("tao_") and key != "tao_type"
        }
        bare = bare if prefix is None else {}
        prefixed = {
            key.removeprefix(self.prefix): value
            for key, value in given.items()
            if key.startswith(self.prefix)
        }
        self._values |= bare | prefixed
        self.bare = bare.keys() - prefixed.keys()
        # Reading them tells -options_left that they were used.
        for name in bare:
            PETSc.Options().getString(name, "")

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def any_under(self, *prefixes: str) -> bool:
        """Return whether some option's name starts with one of these."""
        return any(name.startswith(prefixes) for name in self._values)

    def get(self, name: str) -> object:
        """Return the value of an option, or None."""
        return self._values.get(name)

    def nested(self, prefix: str) -> "Options":
        """Return the options of an inner solver, which carry a further prefix."""
        values = {
            key.removeprefix(prefix): value
            for key, value in self._values.items()
            if key.startswith(prefix)
        }
        return Options(values, self.prefix + prefix)

    def number(self, name: str) -> float | None:
        """Return the value of a numerical option of this package, if it is set."""
        if name not in self:
            return None
        PETSc.Options(self.prefix).getString(name, "")
        try:
            return float(str(self._values[name]))
        except (TypeError, ValueError):
            raise ValueError(f"Option {name} needs a number, not {self._values[name]!r}.") from None

    def applied(self, defaults: Mapping[str, object] | None = None) -> AbstractContextManager[None]:
        """Hold the options in the database: multigrid reads its own as late as its first solve."""
        values = {**(defaults or {}), **self._values}
        return self._held(values) if values else contextlib.nullcontext()

    @contextlib.contextmanager
    def _held(self, values: Mapping[str, object]) -> Iterator[None]:
        database = PETSc.Options(self.prefix)
        added = [name for name in values if not database.hasName(name)]
        for name in added:
            database[name] = values[name]
        try:
            yield
        finally:
            for name in added:
                database.delValue(name)


def _command_line() -> dict[str, str | None]:
    words = sys.argv[1:]
    return {
        name[1]: None if following is None or _OPTION_NAME.fullmatch(following) else following
        for word, following in zip(words, [*words[1:], None], strict=False)
        if (name := _OPTION_NAME.fullmatch(word))
    }
