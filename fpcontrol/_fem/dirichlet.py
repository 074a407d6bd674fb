"""Dirichlet conditions as nodes whose two bounds coincide."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import SOLVER_NOISE
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._graph.box import Box
from fpcontrol.errors import InfeasibleBoundsError, raise_together


class FixedNodes:
    """The nodes that those of ``bcs`` which concern the step's component constrain. Collective."""

    def __init__(self, discretization: Discretization, bcs: Any) -> None:
        bcs = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
        if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            raise TypeError("bcs must be a list of DOLFINx DirichletBC objects.")
        self._discretization = discretization
        given = discretization.component.given
        mine = given._cpp_object
        self._bcs = [
            bc for bc in bcs if bc.function_space.contains(mine) or mine.contains(bc.function_space)
        ]
        dofs = given.dofmap.index_map
        self._length = (dofs.size_local + dofs.num_ghosts) * given.dofmap.index_map_bs
        self.nodes = np.empty(0, np.intp)
        if self._bcs:
            in_parent = np.zeros(self._length)
            for bc in self._bcs:
                in_parent[bc.dof_indices()[0]] = 1.0
            marked = in_parent[discretization.component.index]
            self.nodes = discretization.basis.supporting_nodes(marked)

    def pin(self, box: Box, outer: tuple[Floats, Floats]) -> Box:
        """The box with these nodes held at their values, or at the global bound they exceed."""
        if not self._bcs:
            return box
        nodes, lower, upper = self.nodes, box.lower.copy(), box.upper.copy()
        # In this order, crossed bounds stay crossed and are reported.
        lower[nodes] = np.maximum(np.minimum(box.target[nodes], outer[1][nodes]), outer[0][nodes])
        upper[nodes] = np.minimum(lower[nodes], outer[1][nodes])
        return Box(box.target, lower, upper)

    def check(self, box: Box) -> None:
        """Refuse a value outside the bounds, unless a solver's noise alone put it there."""
        if not self._bcs:
            return
        discretization, nodes = self._discretization, self.nodes
        value, allowed = box.target[nodes], box.lower[nodes]
        exchange = discretization.graph.exchange
        if not exchange.any((value != allowed).any()):
            return
        index = discretization.component.index
        prescribed = np.zeros(self._length)
        for bc in self._bcs:
            bc.set(prescribed)
        prescribed = discretization.basis.to_nodes(prescribed[index])[nodes]
        size = exchange.largest(box.target)
        outwards = np.sign(value - allowed)
        wrong = np.abs(value - allowed) > SOLVER_NOISE * size
        wrong |= outwards * (prescribed - allowed) > 1e-14 * size
        error = None
        if wrong.any():
            k = np.argmax(wrong)
            hint = " (This is a Bernstein coefficient; enforce='nodes' is less strict.)"
            error = InfeasibleBoundsError(
                f"The Dirichlet boundary value {value[k]:.12g} lies outside the bounds, which end "
                f"at {allowed[k]:.12g} there. A step never changes boundary values: widen the "
                "bounds or change the condition." + (hint if discretization.basis.bernstein else "")
            )
        raise_together(exchange.comm, error)
