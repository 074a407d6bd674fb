"""Dirichlet conditions as nodes whose two bounds coincide."""

import copy
from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import SOLVER_NOISE
from fpcontrol._fem.dirichlet.conditions import Condition
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._graph.box import Box
from fpcontrol.errors import InfeasibleBoundsError, raise_together

# A prescribed value may exceed a bound by this share of the field's size.
_EVALUATION_ERROR = 1e-14

Pair = tuple[Floats, Floats]


class FixedNodes:
    """The nodes that some conditions hold. Collective."""

    def __init__(self, discretization: Discretization, conditions: Sequence[Condition]) -> None:
        self._discretization, self.conditions = discretization, conditions
        self._kept: list[Floats] = []
        self._dofs = self.nodes = np.empty(0, np.intp)
        if conditions:
            marked = np.zeros(discretization.subspace.size)
            for condition in conditions:
                marked[condition.dofs] = 1.0
            self._dofs = np.flatnonzero(marked)
            self.nodes = discretization.basis.supporting_nodes(marked)

    def _prescribed(self) -> Floats:
        prescribed = np.zeros(self._discretization.subspace.size)
        values = self._kept or [condition.values() for condition in self.conditions]
        for condition, own in zip(self.conditions, values, strict=True):
            prescribed[condition.dofs] = own
        return prescribed

    def as_now(self) -> "FixedNodes":
        """The same nodes, with the values that the conditions have now."""
        kept = copy.copy(self)
        kept._kept = [condition.values() for condition in self.conditions]
        return kept

    def pin(self, box: Box, outer: Pair) -> Box:
        """The box with these nodes held at their values, or at the global bound they exceed."""
        if not self.conditions:
            return box
        nodes, lower, upper = self.nodes, box.lower.copy(), box.upper.copy()
        # In this order, crossed bounds stay crossed and are reported.
        lower[nodes] = np.maximum(np.minimum(box.target[nodes], outer[1][nodes]), outer[0][nodes])
        upper[nodes] = np.minimum(lower[nodes], outer[1][nodes])
        return Box(box.target, lower, upper)

    def is_off(self, box: Box) -> bool:
        """Whether `pin` has moved a value on this rank."""
        return bool((box.target[self.nodes] != box.lower[self.nodes]).any())

    def reconcile(self, box: Box, outer: Pair, dofs: Floats) -> Box:
        """Refuse a value outside the bounds, unless a solver's noise alone put it there.

        Values within the bounds are kept even where their Bernstein coefficients are not.
        """
        discretization, nodes = self._discretization, self.nodes
        basis, size = discretization.basis, discretization.graph.exchange.largest(box.target)
        prescribed = self._prescribed()
        coefficients = basis.to_nodes(prescribed)[nodes]
        if not (basis.bernstein and discretization.subspace.element.interpolation_is_identity):
            self._refuse(box.target[nodes], box.lower[nodes], coefficients, size)
            return box

        held, clipping = self._dofs, np.zeros(len(dofs))
        lower, upper = (basis.to_dofs(bound)[held] for bound in outer)
        # The change of basis may turn an infinite bound into NaN, and blurs a finite one.
        slack = _EVALUATION_ERROR * size
        allowed = np.fmax(np.fmin(dofs[held], upper), lower)
        allowed = np.where(np.abs(allowed - dofs[held]) > slack, allowed, dofs[held])
        self._refuse(dofs[held], allowed, prescribed[held], size)
        clipping[held] = allowed - dofs[held]
        own = (box.target + basis.to_nodes(clipping))[nodes]
        beyond = np.maximum(outer[0][nodes] - coefficients, coefficients - outer[1][nodes])
        clipped = np.abs(own - box.lower[nodes])
        kept = (beyond > slack) | (clipped > SOLVER_NOISE * size) | (clipped <= slack)
        return self._holding(box, outer, np.where(kept, own, box.lower[nodes]))

    def _holding(self, box: Box, outer: Pair, values: Floats) -> Box:
        """Pin the coefficients, and leave room for their excess in the other values of a cell."""
        basis, nodes = self._discretization.basis, self.nodes
        rooms = []
        for excess in (outer[0][nodes] - values, values - outer[1][nodes]):
            at_nodes = np.zeros(len(box.target))
            at_nodes[nodes] = np.maximum(excess, 0.0)
            rooms.append(basis.own_share(basis.to_dofs(at_nodes)))
        lower = np.where(rooms[0] > 0, np.maximum(box.lower, outer[0] + rooms[0]), box.lower)
        upper = np.where(rooms[1] > 0, np.minimum(box.upper, outer[1] - rooms[1]), box.upper)
        lower, upper = np.minimum(lower, box.upper), np.maximum(upper, box.lower)
        lower = np.minimum(lower, upper)
        lower[nodes] = upper[nodes] = values
        return Box(box.target, lower, upper)

    def _refuse(self, value: Floats, allowed: Floats, prescribed: Floats, size: float) -> None:
        wrong = np.abs(value - allowed) > SOLVER_NOISE * size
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
