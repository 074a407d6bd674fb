"""Solves with the consistent mass matrix of a graph's nodes."""

import numpy as np
import ufl

from fpcontrol._arrays import EPSILON, Floats, magnitude, ratio
from fpcontrol._fem.discretization.basis import Basis
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.discretization.mass_form import users_measure
from fpcontrol._fem.discretization.mass_matrix import MassMatrix
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._solvers.linear.conjugate_gradients import flexible_cg
from fpcontrol.bounds import Bound
from fpcontrol.errors import ConvergenceError

# These numbers decide the result.

# The most iterations of the mass solve. A weight that ends inside cells takes a few hundred.
_MAX_ITERATIONS = 1000
# The largest error that is accepted where round-off stops the solve, relative to the field's size.
_USABLE = 1e-9
# The factor on the links that makes the matrix definite, and keeps the masses.
_DAMPING = 0.999


class NodeMass:
    """``M_C = diag(m) − L`` in the graph's unit, for every projection. Collective.

    Args:
        graph: The masses ``m``, and the pattern of ``L``.
        basis: The basis of its nodes.
        links: The entries of ``M_C`` off the diagonal, if they are not the graph's own, or if a
            weight may leave the matrix singular. Only these are damped after a failed solve.
    """

    def __init__(self, graph: FluxGraph, basis: Basis, links: Floats | None = None) -> None:
        self._graph = graph
        self._basis = basis
        self._links = links
        self._diagonal = basis.mass_diagonal(graph.mass)
        self._damped = False

    def multiply(self, values: Floats) -> Floats:
        """Return ``M_C values``."""
        return self._graph.mass * values - self._graph.apply_laplacian(values, self._links)

    def _precondition(self, load: Floats) -> Floats:
        """Apply a diagonal in the basis of the dofs.

        That basis is far better conditioned than Bernstein's. The damped matrix takes the lumped
        one, which bounds its condition by ``1 / (1 − damping)``.
        """
        if self._damped:
            return ratio(load, self._graph.mass)
        has_mass = self._graph.mass > 0
        return has_mass * self._basis.to_nodes(ratio(self._basis.extend(load), self._diagonal))

    def solve(self, load: Floats, lumped: Floats) -> Floats:
        """Return the solution to round-off, from that of the lumped matrix."""
        graph = self._graph
        residual = load - self.multiply(lumped)
        rest, size = graph.exchange.global_max(
            magnitude(ratio(residual, graph.mass)), magnitude(lumped)
        )
        if rest <= EPSILON * size:
            return lumped
        operators = self.multiply, self._precondition
        rtol = EPSILON / 8 * size / rest
        change, _, error = flexible_cg(graph.exchange, *operators, residual, rtol, _MAX_ITERATIONS)
        if not error * rest <= _USABLE * size:
            if self._links is not None and not self._damped:
                # Where a weight all but vanishes on a cell, quadrature leaves the matrix singular.
                self._links = _DAMPING * self._links
                self._damped = True
                return self.solve(load, lumped)
            raise ConvergenceError(
                f"The solve with the mass matrix stopped at a relative error of {error:.1e}. Look "
                "for degenerate cells in the new mesh, and for a weight that jumps by many orders."
            )
        return lumped + change


def node_mass_of(discretization: Discretization, weight: Bound) -> NodeMass:
    """Return the mass matrix whose row sums are the masses that a step conserves. Collective."""
    graph = discretization.graph
    space = discretization.subspace.space
    basis = discretization.basis
    if discretization.subspace.element.degree == 0:
        # These links are fluxes across facets, and no part of the matrix.
        return NodeMass(graph, basis, np.zeros(len(graph.weights)))
    if not users_measure(space, weight).metadata():
        return NodeMass(graph, basis)
    # The user's rule may be too coarse for a product of two basis functions. This keeps the masses
    # of that rule, and the finer rule's matrix positive.
    entries = MassMatrix(space, weight, basis, ufl.dx(space.mesh)).rows().values.clip(min=0.0)
    scales = graph.exchange.ghosted(ratio(graph.mass, np.add.reduceat(entries, graph.indptr[:-1])))
    return NodeMass(graph, basis, entries * np.minimum(scales[graph.rows()], scales[graph.columns]))
