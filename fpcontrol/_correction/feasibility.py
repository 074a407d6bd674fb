"""Pieces whose mass leaves no choice: those that are full, and those in which it cannot fit."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats
from fpcontrol._correction.base import ROUND_OFF, SOLVER_NOISE, Task
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import new_totals, pointer, rounded
from fpcontrol._solvers.primal.dai_fletcher import project
from fpcontrol.errors import InfeasibleBoundsError, raise_together

# Room below this share of the violating mass is lost in the round-off of its own sum.
_LEAST_ROOM = 8 * EPSILON


def measure_rooms(graph: FluxGraph, boxes: Sequence[Box]) -> list["Room"]:
    """The room in each box, in one reduction."""
    sums = []
    for box in boxes:
        totals = new_totals(graph.pieces.count, 4)
        graph.lib.piece_room(graph.struct, box.struct, pointer(totals))
        sums.append(rounded(totals))
    graph.pieces.reduce_each(sums)
    return [Room(graph, box, by_piece) for box, by_piece in zip(boxes, sums, strict=True)]


class Room:
    """The mass that each piece can give up and take in.

    Attributes:
        above: The mass above the lower bound.
        below: The room below the upper bound.
        size: ``Σ m|u|``.
        violated: Whether the target leaves the bounds.
        has_room: Whether both are positive, so that a solver has a choice.
    """

    def __init__(self, graph: FluxGraph, box: Box, sums: Floats) -> None:
        self._graph, self._box = graph, box
        self.above, self.below, self.size, violating = sums.T
        self._spare = np.minimum(self.above, self.below)
        self.violated: Flags = violating > 0
        self.has_room: Flags = self._spare > _LEAST_ROOM * violating

    def settle(self, task: Task) -> tuple[Floats, Literal["bounds", "mass"] | None]:
        """The target with the violated pieces that have no room at their bounds.

        Dry nodes are clipped. Also returns the guarantee that gave way. Collective.
        """
        graph, box, label = self._graph, self._box, self._graph.pieces.label
        full = self.violated & ~self.has_room
        overfull = (self.below < self.above)[label]
        values = np.where(full[label], np.where(overfull, box.upper, box.lower), box.target)
        values[graph.dry] = np.clip(values[graph.dry], box.lower[graph.dry], box.upper[graph.dry])
        misfit = full & (-self._spare > ROUND_OFF * self.size)
        if not graph.exchange.any(misfit.any()):
            return values, None
        if task.policy == "keep-bounds":
            return values, "mass"

        outer = task.hard or (-np.inf, np.inf)
        if task.policy == "raise":
            tolerance = 0.0 if task.hard is None else SOLVER_NOISE
            self._refuse(misfit & (-self._spare > tolerance * self.size))
        # Widen the bounds by the least amount, the same at every node that may move.
        lower = np.where(overfull, values, outer[0])
        upper = np.where(overfull, outer[1], values)
        lower[task.fixed] = upper[task.fixed] = values[task.fixed]
        (widened,) = measure_rooms(graph, [Box(box.target, lower, upper)])
        fits = (misfit & widened.has_room)[label]
        lower, upper = (np.where(fits, bound - box.target, 0.0) for bound in (lower, upper))
        change = project(graph, np.where(fits, values - box.target, 0.0), lower, upper)[0]
        movable = fits & (lower < upper)
        values[movable] = np.clip(box.target + change, *outer)[movable]
        stuck = graph.exchange.any((misfit & ~widened.has_room).any())
        return values, "mass" if stuck else "bounds"

    def _refuse(self, infeasible: Flags) -> None:
        graph, box, error = self._graph, self._box, None
        pieces = graph.pieces
        masses = pieces.sum(graph.mass * box.target)
        several = graph.exchange.sum(pieces.total(pieces.masses > 0))[0] > 1
        if infeasible.any():
            piece = int(np.argmax(infeasible))
            mass = masses[piece] * graph.unit
            least = mass - self.above[piece] * graph.unit
            most = mass + self.below[piece] * graph.unit
            error = InfeasibleBoundsError(
                f"The mass {mass:.9g}{' of one connected piece of the mesh' if several else ''} "
                f"does not fit the bounds, which hold between {least:.9g} and {most:.9g} (off by "
                f"{-self._spare[piece] * graph.unit:.3g}). Likely causes: a source or an inflow "
                "under local bounds, bounds that are too tight, or a bug upstream. To go on "
                "anyway, pass on_infeasible='keep-bounds' or 'keep-mass'."
            )
        raise_together(graph.comm, error)
