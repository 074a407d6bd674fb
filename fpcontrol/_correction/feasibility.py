"""Components whose mass leaves no choice: those that are full, and those in which it cannot fit."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from fpcontrol._arrays import Flags, Floats, Sides
from fpcontrol._correction.base import ROUND_OFF, SOLVER_NOISE, Task
from fpcontrol._correction.component_sums import ComponentSums
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi
from fpcontrol._solvers.primal.dai_fletcher import project
from fpcontrol.errors import InfeasibleBoundsError, raise_together


def measure_rooms(
    graph: FluxGraph, boxes: Sequence[Box], ledgers: Sequence[ComponentSums]
) -> list[float]:
    """Enter the room of each box into its ledger. Collective.

    Returns two findings for each: whether some violated component has room, and whether one has none.
    """
    found = ffi.new("double[]", 2 * len(boxes))
    for box, ledger in zip(boxes, ledgers, strict=True):
        graph.lib.enter_room(graph.struct, box.struct, ledger.struct)
    graph.components.reduce_each([ledger.room for ledger in ledgers])
    for place, ledger in enumerate(ledgers):
        graph.lib.classify_components(ledger.struct, found + 2 * place)
    return graph.components.on_any_rank(list(found))


def describe_misfit(mass: float, above: float, below: float, size: float) -> str:
    """A mass and the limit that it misses, with digits enough to tell them apart and no noise.

    Args:
        mass: The mass.
        above: How far it lies above the least that fits.
        below: How far it lies below the most.
        size: ``Σ m|u|``, which sets the round-off of these figures.
    """
    miss, limit = (-above, mass - above) if above < below else (-below, mass + below)
    mass, limit = (value if abs(value) > 100 * ROUND_OFF * size else 0.0 for value in (mass, limit))
    digits = 9
    while digits < 17 and f"{mass:.{digits}g}" == f"{limit:.{digits}g}":
        digits += 2
    relation = "below the least" if above < below else "above the most"
    return f"{mass:.{digits}g}, which is {miss:.3g} {relation} that fits, {limit:.{digits}g}"


class Room:
    """The mass that each component can give up and take in. Collective, unless a ledger has it.

    Attributes:
        above: The mass above the lower bound.
        below: The room below the upper bound.
        size: ``Σ m|u|``.
        has_room: Whether both are positive, so that a solver has a choice.
        full: Whether the target violates its bounds, and has no room.
    """

    def __init__(self, graph: FluxGraph, box: Box, ledger: ComponentSums | None = None) -> None:
        self._graph, self._box = graph, box
        if ledger is None:
            measure_rooms(graph, [box], [ledger := ComponentSums(graph)])
        self.above, self.below, self.size, violating = ledger.room.T
        self._spare = np.minimum(self.above, self.below)
        self.has_room: Flags = ledger.has_room
        self.full: Flags = (violating > 0) & ~self.has_room

    def sides(self) -> Sides:
        """The bound at which `settle` puts each node."""
        graph, box, dry = self._graph, self._box, self._graph.dry
        sides = np.where(self.full, np.where(self.below < self.above, -1, 1), 0)[
            graph.components.label
        ]
        sides[dry] = np.sign(
            np.clip(box.target[dry], box.lower[dry], box.upper[dry]) - box.target[dry]
        )
        return sides.astype(np.int8)

    def settle(self, task: Task) -> tuple[Floats, Literal["bounds", "mass"] | None]:
        """The target with full components at their bounds.

        Dry nodes are clipped. Also returns the guarantee that gave way. Collective.
        """
        graph, box, label = self._graph, self._box, self._graph.components.label
        full = self.full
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
        widened = Room(graph, Box(box.target, lower, upper))
        fits = (misfit & widened.has_room)[label]
        lower, upper = (np.where(fits, bound - box.target, 0.0) for bound in (lower, upper))
        change = project(graph, np.where(fits, values - box.target, 0.0), lower, upper)[0]
        movable = fits & (lower < upper)
        values[movable] = np.clip(box.target + change, *outer)[movable]
        stuck = graph.exchange.any((misfit & ~widened.has_room).any())
        return values, "mass" if stuck else "bounds"

    def _refuse(self, infeasible: Flags) -> None:
        graph, box, error = self._graph, self._box, None
        components = graph.components
        masses = components.sum(graph.mass * box.target)
        several = graph.exchange.sum(components.total(components.masses > 0))[0] > 1
        if infeasible.any():
            component = int(np.argmax(infeasible))
            mass = masses[component] * graph.unit
            least = mass - self.above[component] * graph.unit
            most = mass + self.below[component] * graph.unit
            error = InfeasibleBoundsError(
                f"The mass {mass:.9g}{' of one connected piece of the mesh' if several else ''} "
                f"does not fit the bounds, which hold between {least:.9g} and {most:.9g} (off by "
                f"{-self._spare[component] * graph.unit:.3g}). Likely causes: a source or an inflow "
                "under local bounds, bounds that are too tight, or a bug upstream. To go on "
                "anyway, pass on_infeasible='keep-bounds' or 'keep-mass'."
            )
        raise_together(graph.comm, error)
