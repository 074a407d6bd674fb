"""Whether pyadjoint is recording. This never imports it."""

import sys


def is_recording() -> bool:
    """Whether the user has imported pyadjoint, and its tape is running."""
    return (pyadjoint := sys.modules.get("pyadjoint")) is not None and pyadjoint.annotate_tape()


def is_overloaded(value: object) -> bool:
    """Whether pyadjoint follows this object."""
    pyadjoint = sys.modules.get("pyadjoint")
    return pyadjoint is not None and isinstance(value, pyadjoint.OverloadedType)
