"""The last small change that makes ``∫ θ(u) dx`` exact on each connected component."""

from collections.abc import Callable

import numpy as np

from fpcontrol._arrays import Flags, Floats, Indices, ratio
from fpcontrol._correction.problems import FieldProblem
from fpcontrol._correction.round_off import AIMED_NONLINEAR_DEFECT, PROMISED_NONLINEAR_DEFECT
from fpcontrol._fem.conserved.quantity import ConservedQuantity
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._graph.box import Box
from fpcontrol._graph.root_finding import find_roots

# These numbers decide the result.

# The slope of a node that counts as massless, relative to the steepest.
_FLAT = 1e-10
# The farthest move where all nodes must take part, relative to the largest change.
_LARGEST_SHIFT = 1e3


class Exactness:
    """A line search along a fixed direction, for each component. Every method is collective.

    Attributes:
        components: Those of the mesh. The solvers' own change with the flat parts of θ.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._discretization = discretization
        self._exchange = discretization.graph.exchange
        self.components = discretization.graphs.joined().components

    def total(self, by_component: Floats) -> float:
        """Return the sum over the components of all ranks."""
        return self._exchange.global_sum(self.components.total(by_component))[0]

    def without_flat_parts(self, secants: Floats) -> Floats:
        """Return the secants, with zero where θ is flat to round-off."""
        volumes = self._discretization.space_graphs.masses()
        steepest = self._exchange.max_norm(ratio(secants, volumes))
        return np.where(secants > _FLAT * steepest * volumes, secants, 0.0)

    def matters(self, change: Floats, secants: Floats, size: float) -> Flags:
        """Return the nodes whose change counts. All others together change it by round-off."""
        change = np.abs(change)
        is_large = change > _FLAT * self._exchange.max_norm(change)
        negligible = AIMED_NONLINEAR_DEFECT / 4 * size / self._discretization.graph.global_size
        return is_large | (change * secants > negligible)

    def make_exact(
        self,
        quantity: ConservedQuantity,
        problem: FieldProblem,
        values: Floats,
        weights: Floats,
        secants: Floats,
        sizes: Floats,
    ) -> tuple[Floats, Floats]:
        """Return values with which each component gains what the linear problem gave it.

        That gain is zero, unless a boundary, a given mass or a defect had a part. The free nodes
        move first, by at most as much again as they have changed. Only if that fails do all.
        The second result is the defect that is left on each component.
        """
        box = problem.box
        change = values - box.target
        gains = self.components.sum(weights * change)
        may_move = self.without_flat_parts(secants) > 0
        may_move[problem.fixed] = False
        has_changed = self.matters(change, secants, self.total(sizes))
        is_free = has_changed & may_move & (box.lower < values) & (values < box.upper)

        def search(
            cells: Indices | None, direction: Floats, farthest: float
        ) -> tuple[Floats, Floats]:
            of_target = quantity.integrals(box.target, cells)

            def defects_of(trial: Floats) -> Floats:
                return self.components.sum(quantity.integrals(trial, cells) - of_target) - gains

            start = box.with_target(values)
            return self._search(defects_of, start, direction, secants, sizes, farthest)

        nearby = np.where(is_free, np.abs(change), 0.0)
        values, defects = search(quantity.cells_around(has_changed), nearby, farthest=1.0)
        if self._exchange.on_any_rank(
            (np.abs(defects) > PROMISED_NONLINEAR_DEFECT / 10 * sizes).any()
        ):
            everywhere = np.where(may_move, self._exchange.max_norm(change), 0.0)
            values, defects = search(None, everywhere, farthest=_LARGEST_SHIFT)
        return values, defects

    def _search(
        self,
        defects_of: Callable[[Floats], Floats],
        start: Box,
        direction: Floats,
        secants: Floats,
        sizes: Floats,
        farthest: float,
    ) -> tuple[Floats, Floats]:
        """Return the ``clip(start + s · direction)`` without a defect, and what is left of it."""
        components = self.components
        origin = start.target
        values = origin
        defects = defects_of(origin)
        last_lengths = np.zeros(components.count)
        must_fall = defects[components.label] > 0
        has_capacity = np.where(must_fall, origin > start.lower, origin < start.upper)
        slopes = components.sum(secants * direction * has_capacity)

        def evaluate(lengths: Floats) -> tuple[Floats, Floats, Flags]:
            nonlocal values, defects, last_lengths, slopes
            if components.on_any_rank([lengths.any()])[0]:
                moved = origin + lengths[components.label] * direction
                values = np.where(direction > 0, np.clip(moved, start.lower, start.upper), origin)
                last_defects = defects
                defects = defects_of(values)
                step = lengths - last_lengths
                slopes = ratio((defects - last_defects) * np.sign(step), np.abs(step))
                last_lengths = lengths
            return defects, slopes, np.abs(defects) > AIMED_NONLINEAR_DEFECT * sizes

        find_roots(evaluate, slopes, components, farthest)
        return values, defects
