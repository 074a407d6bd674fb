"""Dirichlet conditions as nodes whose two bounds coincide."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats, Interval
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._fem.dirichlet.conditions import Condition
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._graph.box import Box
from fpcontrol.errors import InfeasibleBoundsError, raise_together

# The round-off by which a prescribed value may exceed a bound, relative to the field's size. This
# decides the result.
_EVALUATION_ERROR = 1e-14


class FixedNodes:
    """The nodes that some conditions hold. Collective."""

    def __init__(self, discretization: Discretization, conditions: Sequence[Condition]) -> None:
        self._discretization = discretization
        self.conditions = conditions
        self.dofs = self.nodes = np.empty(0, np.intp)
        if conditions:
            marked = np.zeros(discretization.subspace.size)
            for condition in conditions:
                marked[condition.dofs] = 1.0
            self.dofs = np.flatnonzero(marked)
            self.nodes = np.flatnonzero(discretization.basis.largest_at_dofs(marked) > 0)

    def _prescribed(self, dofs: Floats) -> Floats:
        """Return the conditions' values at their dofs, and zero at the others."""
        prescribed = np.zeros(len(dofs))
        for condition in self.conditions:
            prescribed[condition.dofs] = condition.values()
        return prescribed

    def pin(self, box: Box, outer: Interval) -> Box:
        """Return the box with these nodes held at their values.

        A value beyond a global bound is held at that bound.
        """
        if not self.conditions:
            return box
        floor, ceiling = outer
        nodes = self.nodes
        lower = box.lower.copy()
        upper = box.upper.copy()
        # In this order, crossed bounds stay crossed and are reported.
        lower[nodes] = np.maximum(np.minimum(box.target[nodes], ceiling[nodes]), floor[nodes])
        upper[nodes] = np.minimum(lower[nodes], ceiling[nodes])
        return Box(box.target, lower, upper)

    def pin_at(self, box: Box, values: Floats) -> Box:
        """Return the box with these nodes held at their entries of ``values``."""
        if not self.conditions:
            return box
        lower = box.lower.copy()
        upper = box.upper.copy()
        lower[self.nodes] = upper[self.nodes] = values[self.nodes]
        return Box(box.target, lower, upper)

    def refuse_outside(self, dofs: Floats, clipped: Floats) -> None:
        """Refuse a point value that is farther outside its bounds than a solver's error."""
        held = self.dofs
        exchange = self._discretization.graph.exchange
        if self.conditions and exchange.on_any_rank((dofs[held] != clipped[held]).any()):
            meant = self._prescribed(dofs)
            self._refuse(dofs[held], clipped[held], meant[held], exchange.max_norm(dofs))

    def is_off(self, box: Box) -> bool:
        """Return whether `pin` has moved a value on this rank."""
        return bool((box.target[self.nodes] != box.lower[self.nodes]).any())

    def reconcile(self, box: Box, outer: Interval, dofs: Floats) -> Box:
        """Refuse a value outside the bounds, unless a linear solver's error alone put it there.

        Values within the bounds are kept even where their Bernstein coefficients are not. Every dof
        ends within the bounds, and a prescribed one changes by no more than that needs. Let ``c``
        be a boundary coefficient of the prescribed values, ``c'`` that of the clipped dofs, and
        ``b`` the coefficient as `pin` has clipped it. It is pinned

        - at ``b``, if ``c`` is within its bounds and ``|c' − b|`` is a solver's error;
        - at ``c'`` otherwise, as for an inlet profile whose coefficients overshoot.
        """
        discretization = self._discretization
        nodes = self.nodes
        basis = discretization.basis
        size = discretization.graph.exchange.max_norm(box.target)
        prescribed = self._prescribed(dofs)
        coefficients = basis.to_nodes(prescribed)[nodes]
        if not (basis.bernstein and discretization.subspace.element.interpolation_is_identity):
            self._refuse(box.target[nodes], box.lower[nodes], coefficients, size)
            return box

        held = self.dofs
        clipping = np.zeros(len(dofs))
        floor, ceiling = outer
        lower, upper = (basis.to_dofs(bound)[held] for bound in outer)
        # The change of basis may turn an infinite bound into NaN, and blurs a finite one.
        tolerance = _EVALUATION_ERROR * size
        allowed = np.fmax(np.fmin(dofs[held], upper), lower)
        allowed = np.where(np.abs(allowed - dofs[held]) > tolerance, allowed, dofs[held])
        self._refuse(dofs[held], allowed, prescribed[held], size)
        clipping[held] = allowed - dofs[held]
        of_clipped_dofs = (box.target + basis.to_nodes(clipping))[nodes]
        beyond = np.maximum(floor[nodes] - coefficients, coefficients - ceiling[nodes])
        clipped = np.abs(of_clipped_dofs - box.lower[nodes])
        kept = (beyond > tolerance) | (clipped > SOLVER_ERROR * size) | (clipped <= tolerance)
        return self._pinned_with_margins(
            box, outer, np.where(kept, of_clipped_dofs, box.lower[nodes])
        )

    def _pinned_with_margins(self, box: Box, outer: Interval, values: Floats) -> Box:
        """Pin the coefficients at these values, and make up for their excess within each cell.

        An excess ``e`` of the pinned coefficients changes the other dofs by ``T e``. The bounds of
        those dofs' own coefficients move inwards by ``(T e)_i / T_ii``, which cancels that.
        """
        basis = self._discretization.basis
        nodes = self.nodes
        floor, ceiling = outer

        def margin(excess: Floats) -> Floats:
            at_nodes = np.zeros(len(box.target))
            at_nodes[nodes] = np.maximum(excess, 0.0)
            return basis.by_diagonal(basis.to_dofs(at_nodes))

        rise = margin(floor[nodes] - values)
        fall = margin(values - ceiling[nodes])
        lower = np.where(rise > 0, np.maximum(box.lower, floor + rise), box.lower)
        upper = np.where(fall > 0, np.minimum(box.upper, ceiling - fall), box.upper)
        lower = np.minimum(lower, box.upper)
        upper = np.maximum(upper, box.lower)
        lower = np.minimum(lower, upper)
        lower[nodes] = upper[nodes] = values
        return Box(box.target, lower, upper)

    def _refuse(self, value: Floats, allowed: Floats, prescribed: Floats, size: float) -> None:
        wrong = np.abs(value - allowed) > SOLVER_ERROR * size
        wrong |= np.sign(value - allowed) * (prescribed - allowed) > _EVALUATION_ERROR * size
        error = None
        if wrong.any():
            k = np.argmax(wrong)
            error = InfeasibleBoundsError(
                f"The Dirichlet boundary value {value[k]:.12g} lies outside the bounds, which end "
                f"at {allowed[k]:.12g} there. A step never changes boundary values: widen the "
                "bounds or change the condition."
            )
        raise_together(self._discretization.graph.comm, error)


class RecordedNodes(FixedNodes):
    """The fixed nodes of a call that is replayed. Their conditions may have changed since."""

    def __init__(self, original: FixedNodes) -> None:
        vars(self).update(vars(original))

    def _prescribed(self, dofs: Floats) -> Floats:
        prescribed = np.zeros(len(dofs))
        prescribed[self.dofs] = dofs[self.dofs]
        return prescribed

    def _refuse(self, value: Floats, allowed: Floats, prescribed: Floats, size: float) -> None:
        # The field's own values stand for the prescribed ones, and may carry a solver's error.
        super()._refuse(value, allowed, allowed, size)
