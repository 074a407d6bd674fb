"""A target with its bounds, and how far it leaves them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, pointers
from fpcontrol.errors import raise_together


@dataclass
class Box:
    """A target and its bounds at the owned nodes, as contiguous arrays."""

    target: Floats
    lower: Floats
    upper: Floats

    def __post_init__(self) -> None:
        self.struct = ffi.new("Box *", pointers(self.target, self.lower, self.upper))

    def with_target(self, target: Floats) -> "Box":
        """The same bounds for another target."""
        return Box(target, self.lower, self.upper)


def largest_violations(graph: FluxGraph, boxes: Sequence[Box]) -> list[float]:
    """How far each target lies outside its bounds: one pass each, and one reduction."""
    found = ffi.new("double[]", 2 * len(boxes))
    for place, box in enumerate(boxes):
        graph.lib.scan(graph.size, box.struct, found + 2 * place)
    both = graph.exchange.max(*found)
    violations, unusable = both[::2], both[1::2]
    if any(unusable):
        raise_together(graph.comm, _unusable(boxes[unusable.index(1.0)]))
    return violations


def largest_violation(graph: FluxGraph, box: Box) -> float:
    """`largest_violations` for one box."""
    return largest_violations(graph, [box])[0]


def _unusable(box: Box) -> ValueError | None:
    if not np.isfinite(box.target).all():
        return ValueError("The field holds NaN or infinite values: the solve before it failed.")
    if not ((box.lower < np.inf) & (box.upper > -np.inf)).all():
        return ValueError("A bound is NaN, or infinite on the wrong side.")
    if (crossed := np.flatnonzero(box.lower > box.upper)).size:
        lower, upper = box.lower[crossed[0]], box.upper[crossed[0]]
        return ValueError(f"The bounds cross: at one node lower is {lower} and upper is {upper}.")
    return None


def forgiving(graph: FluxGraph, box: Box, noise: Floats) -> Box:
    """The box, widened where its target leaves it by no more than ``noise``."""
    lower, upper = np.empty((2, graph.size))
    graph.lib.forgive_noise(graph.size, box.struct, *pointers(noise, lower, upper))
    return Box(box.target, lower, upper)
