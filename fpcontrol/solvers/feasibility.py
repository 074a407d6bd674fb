"""Pieces whose mass leaves no choice: those that are full, and those in which it cannot fit."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fpcontrol.errors import InfeasibleBoundsError, raise_together
from fpcontrol.solvers.base import Box
from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Flags, Floats, pointer
from fpcontrol.solvers.projection import project

POLICIES = ("raise", "keep-bounds", "keep-mass")
# Relative to Σ m|u|: a misfit that is round-off, and one that a linear solver may have left.
ROUND_OFF = 8e-15
SOLVER_NOISE = 1e-5


@dataclass
class Limits:
    """How far bounds may give way.

    Attributes:
        policy: One of `POLICIES`.
        fixed: The nodes that never move.
        hard: For local bounds, the outer bounds that hold even against solver noise.
    """

    policy: str
    fixed: np.ndarray
    hard: tuple[Floats, Floats] | None = None


class Room:
    """The mass that each piece can give up and take in. Collective.

    Attributes:
        size: ``Σ m|u|`` of each piece.
        tight: The violated pieces that have no room to spare.
        open: The other violated pieces, which need a solver.
    """

    def __init__(self, graph: FluxGraph, box: Box) -> None:
        self._graph, self._box = graph, box
        sums = np.zeros((graph.pieces.count, 4), np.longdouble)
        graph.lib.piece_room(graph.struct, box.struct, pointer(sums))
        self._above, self._below, self.size, violating = graph.pieces.reduce(sums.astype(float)).T
        self._spare = np.minimum(self._above, self._below)
        self.roomy = self._spare > 8 * np.finfo(float).eps * violating
        self.tight: Flags = (violating > 0) & ~self.roomy
        self.open: Flags = (violating > 0) & self.roomy

    def settle(self, limits: Limits) -> tuple[Floats, Literal["bounds", "mass"] | None]:
        """The target with tight pieces at their final values and dry nodes clipped.

        Also returns the guarantee that gave way. Collective.
        """
        graph, box, label = self._graph, self._box, self._graph.pieces.label
        overfull = (self._below < self._above)[label]
        values = np.where(self.tight[label], np.where(overfull, box.upper, box.lower), box.target)
        values[graph.dry] = np.clip(values[graph.dry], box.lower[graph.dry], box.upper[graph.dry])
        misfit = self.tight & (-self._spare > ROUND_OFF * self.size)
        if not graph.exchange.any(misfit.any()):
            return values, None
        if limits.policy == "keep-bounds":
            return values, "mass"

        outer = limits.hard or (-np.inf, np.inf)
        if limits.policy == "raise":
            tolerance = 0.0 if limits.hard is None else SOLVER_NOISE
            self._refuse(misfit & (-self._spare > tolerance * self.size))
        # Widen the bounds by the least amount, the same at every node that may move.
        lower = np.where(overfull, values, outer[0])
        upper = np.where(overfull, outer[1], values)
        lower[limits.fixed] = upper[limits.fixed] = values[limits.fixed]
        widened = Room(graph, Box(box.target, lower, upper))
        fits = (misfit & widened.roomy)[label]
        lower, upper = (np.where(fits, bound - box.target, 0.0) for bound in (lower, upper))
        change = project(graph, (values - box.target) * fits, lower, upper)[0]
        movable = fits & (lower < upper)
        values[movable] = np.clip(box.target + change, *outer)[movable]
        stuck = graph.exchange.any((misfit & ~widened.roomy).any())
        return values, "mass" if stuck else "bounds"

    def _refuse(self, infeasible: Flags) -> None:
        graph, box, error = self._graph, self._box, None
        pieces = graph.pieces
        masses = pieces.sum(graph.mass * box.target)
        several = graph.exchange.sum(pieces.total(pieces.masses > 0))[0] > 1
        if infeasible.any():
            piece = int(np.argmax(infeasible))
            mass = masses[piece] * graph.unit
            least = mass - self._above[piece] * graph.unit
            most = mass + self._below[piece] * graph.unit
            error = InfeasibleBoundsError(
                f"The mass {mass:.9g}{' of one connected piece of the mesh' if several else ''} "
                f"does not fit the bounds, which hold between {least:.9g} and {most:.9g} (off by "
                f"{-self._spare[piece] * graph.unit:.3g}). Likely causes: a source or an inflow "
                "under local bounds, bounds that are too tight, or a bug upstream. To go on "
                "anyway, pass on_infeasible='keep-bounds' or 'keep-mass'."
            )
        raise_together(graph.comm, error)
