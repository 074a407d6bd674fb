"""The record of a checkpoint, which users store. Every release must read every earlier format.

Format 1 is a JSON object with these members:

    format     1
    version    the release that wrote it
    step       the kind of step, which a step must share to read it
    state      by name, the state of each part of the step
    checksum   the CRC-32 of ``step`` and ``state``, as `_checksum` spells them

A number that is not finite is the string ``"inf"``, ``"-inf"`` or ``"nan"``.
"""

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from fpcontrol._version import VERSION

FORMAT = 1
#: The member of a state that belongs to one rank of one process, and stays out of the record.
LOCAL = "local"
#: What one part of a step remembers. All members but `LOCAL` are the same on all ranks.
State: TypeAlias = Mapping[str, Any]


def write_record(kind: Mapping[str, object], states: Mapping[str, State]) -> dict[str, Any]:
    """Return the record of these states."""
    content = _plain({"step": kind, "state": states})
    return {"format": FORMAT, "version": VERSION, **content, "checksum": _checksum(content)}


def read_record(record: object, kind: Mapping[str, object]) -> Mapping[str, State]:
    """Return the states in a record, or refuse it."""
    if not isinstance(record, Mapping):
        raise TypeError(
            "restore takes a checkpoint, or the record from its as_dict(), not "
            f"{type(record).__name__}. Read a JSON text with json.loads first."
        )
    number = record.get("format")
    if isinstance(number, bool) or not isinstance(number, int | float) or not number >= 1:
        raise ValueError(
            "The record is damaged, or is not from checkpoint().as_dict(): it has no format number."
        )
    if number > FORMAT:
        raise ValueError(
            f"The record has format {number}, and fpcontrol {VERSION} reads up to format {FORMAT}. "
            "Upgrade fpcontrol."
        )
    if missing := [name for name in ("step", "state", "checksum") if name not in record]:
        raise ValueError(f"The record is damaged: it lacks {missing[0]!r}.")
    if record["checksum"] != _checksum({name: record[name] for name in ("step", "state")}):
        raise ValueError("The record is damaged: its content does not match its checksum.")
    if record["step"] != kind:
        raise ValueError(
            f"The record belongs to another kind of step: {_describe(record['step'])}. This one is "
            f"{_describe(kind)}."
        )
    return record["state"]


def _describe(kind: Mapping[str, object]) -> str:
    traits = ", ".join(f"{name}={value}" for name, value in kind.items() if name != "class")
    return f"a {kind['class']} with {traits}"


def _plain(value: Any) -> Any:  # noqa: ANN401
    """Return a copy in JSON's types, without the local members."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items() if name != LOCAL}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def _checksum(content: Mapping[str, object]) -> int:
    """Spell each number as a float, since a JSON library may write 1.0 as 1, and −0.0 as 0."""

    def spelled(value: object) -> object:
        if isinstance(value, Mapping):
            return {str(name): spelled(entry) for name, entry in value.items()}
        if isinstance(value, list | tuple):
            return list(map(spelled, value))
        return value + 0.0 if type(value) in (int, float) else value  # type: ignore[operator]

    return zlib.crc32(json.dumps(spelled(content), sort_keys=True, default=repr).encode())
