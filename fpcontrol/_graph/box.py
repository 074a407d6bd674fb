"""A target with its bounds, and how far it leaves them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import FLAT, LOWER, Flags, Floats
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Struct, ffi, new_struct, pointer, pointers
from fpcontrol.errors import NOT_FINITE, about_field, raise_together

_BOX = ffi.typeof("Box *")


@dataclass(frozen=True)
class Box:
    """A target together with its lower and upper bounds, as contiguous arrays of the owned nodes.

    Attributes:
        uniform: Whether each bound has one value throughout, which lets the kernels read less.
        struct: The same for the kernels.
    """

    target: Floats
    lower: Floats
    upper: Floats
    uniform: bool = False
    struct: Struct = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        members = pointer(self.target), pointer(self.lower), pointer(self.upper), self.uniform
        object.__setattr__(self, "struct", new_struct(_BOX, members))

    def with_target(self, target: Floats) -> "Box":
        """Return the same bounds for another target."""
        return Box(target, self.lower, self.upper, self.uniform)

    def bound(self, side: int) -> Floats:
        """Return the `LOWER` or the `UPPER` bound."""
        return self.lower if side == LOWER else self.upper


def scan(graph: FluxGraph, boxes: Sequence[Box]) -> tuple[list[float], Struct]:
    """Return how far each target lies outside its bounds, and this rank's ``MassTotals`` for each.

    It takes one pass for each box and one reduction, and refuses NaN and crossed bounds. The next
    scan overwrites the totals.
    """
    results = graph.scratch("Scan", len(boxes))
    mass_totals = graph.scratch("MassTotals", len(boxes))
    for place, box in enumerate(boxes):
        graph.lib.scan(graph.struct, box.struct, results + place, mass_totals + place)
    violations = []
    for place, result in enumerate(graph.exchange.reduce_structs(results, MPI.MAX)):
        if result.unusable:
            with about_field(place):
                raise_together(graph.comm, _unusable(boxes[place]))
        violations.append(result.violation)
    return violations, mass_totals


def largest_violations(graph: FluxGraph, boxes: Sequence[Box]) -> list[float]:
    """Return how far each target lies outside its bounds. Collective."""
    return scan(graph, boxes)[0]


def largest_violation(graph: FluxGraph, box: Box) -> float:
    """Return how far one target lies outside its bounds. Collective."""
    return largest_violations(graph, [box])[0]


def sizes_within_bounds(graph: FluxGraph, boxes: Sequence[Box]) -> list[float]:
    """Return the size of each field in a way that no offset changes. Collective.

    It is the largest distance from the nearer bound. A field that jumps from one bound to the
    other, or has none, gets its range instead.
    """
    rows = graph.exchange.global_max_rows(
        [
            (
                graph.lib.largest_margin(graph.struct, box.struct),
                box.target.max(initial=-np.inf),
                -box.target.min(initial=np.inf),
            )
            for box in boxes
        ]
    )
    return [
        max(margin if margin < np.inf else 0.0, most + minus_least)
        for margin, most, minus_least in rows
    ]


def refuse_not_finite(graph: FluxGraph, fields: Sequence[Floats], name: str) -> None:
    """Raise a ValueError about the first field that holds NaN or infinite values. Collective."""
    for field, is_bad in enumerate(
        graph.exchange.global_max(*(not np.isfinite(f).all() for f in fields))
    ):
        if is_bad:
            with about_field(field):
                raise ValueError(f"The {name} holds NaN or infinite values.")


def _unusable(box: Box) -> ValueError | None:
    if not np.isfinite(box.target).all():
        return ValueError(NOT_FINITE)
    if not ((box.lower < np.inf) & (box.upper > -np.inf)).all():
        return ValueError("A bound is NaN, or infinite on the wrong side.")
    if (crossed := np.flatnonzero(box.lower > box.upper)).size:
        lower = box.lower[crossed[0]]
        upper = box.upper[crossed[0]]
        return ValueError(f"The bounds cross: at one node lower is {lower} and upper is {upper}.")
    return None


def widened_by_round_off(graph: FluxGraph, box: Box, round_off: Floats) -> Box:
    """Return the box, widened where its target leaves it by no more than ``round_off``."""
    lower, upper = np.empty((2, graph.size))
    graph.lib.widen_by_round_off(graph.size, box.struct, *pointers(round_off, lower, upper))
    return Box(box.target, lower, upper)


def coinciding_bounds(graph: FluxGraph, box: Box) -> Flags | None:
    """Return the nodes whose bounds are equal to round-off, or None if this rank has none."""
    if box.uniform and not (box.lower[:1] == box.upper[:1]).any():
        return None
    marks = np.empty(graph.size, np.uint8)
    count = graph.lib.mark_coinciding(graph.size, box.struct, FLAT, pointer(marks))
    return marks.view(bool) if count else None
