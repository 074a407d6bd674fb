"""The arguments of one call of a `BoundPreservingStep`, and its result before it is written."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fpcontrol._arrays import Flags
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.history import HistoryEntry
from fpcontrol._correction.record import CallRecord
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.fields import Place


class Request(NamedTuple):
    """The arguments of one call of a step.

    Attributes:
        places: Where each field's dofs are.
        bounds: The reader of each field's bounds.
        masses: By field, the mass that the user asks for.
        out: Where the result goes, if not to ``places``.
        has_own_bounds: Whether the bounds were passed for this call alone.
        stage_weight: The share of the correction that the ledger books.
    """

    places: Sequence[Place]
    bounds: Sequence[BoundsReader]
    masses: Mapping[int, float]
    out: Sequence[Place] = ()
    has_own_bounds: bool = False
    stage_weight: float = 1.0


class Solved(NamedTuple):
    """A call whose result is known, and not yet written.

    Attributes:
        corrections: The correction of each field.
        record: The record for the derivative.
        entries: What the histories must remember.
        massless: By field whose bounds were tightened, the nodes that had no mass in its solve.
    """

    corrections: list[Correction]
    record: CallRecord
    entries: Sequence[HistoryEntry]
    massless: Mapping[int, Flags]
