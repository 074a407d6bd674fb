"""The change between a space's dofs and the nodes of its flux graph."""

import basix
import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import EPSILON, Floats, magnitude, ratio
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._fem.discretization import bernstein, periodic
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.sparse_map import SparseMap
from fpcontrol._petsc.owner import Owner
from fpcontrol.errors import NOT_FINITE

# These numbers decide the result.

# The round-off of a coefficient, relative to the sizes of its terms.
_COEFFICIENT_ROUND_OFF = 8 * EPSILON
# The largest change of a field over the least spacing of nodes, relative to its size.
_STEEPEST = 2.0


class Basis:
    """The maps ``dofs = T nodes`` and ``nodes = R dofs``. For P1 and Q1 both are the identity.

    From degree 2 on the nodes are Bernstein coefficients, and on a periodic mesh one node stands
    for all its copies. Every method is collective.

    Attributes:
        bernstein: Whether the nodes are Bernstein coefficients that differ from the dofs.
        seam: The periodic seam, if there is one.
    """

    def __init__(self, owner: Owner, space: fem.FunctionSpace, wrap: periodic.Wrap | None) -> None:
        self._space = space
        self.seam = seam = None if wrap is None else periodic.identify(owner, space, wrap)
        polynomial = bernstein.change_of_basis(space)
        self.bernstein = polynomial is not None
        self._to_dofs = self._to_nodes = self._to_coefficients = self._copy = self._pick = None
        if seam is not None:
            self._copy = self._to_dofs = SparseMap(owner, seam.copy)
            self._pick = self._to_nodes = SparseMap(owner, seam.pick)
        if polynomial is not None:
            to_dofs, to_nodes = polynomial
            self._diagonal = to_dofs.getDiagonal().array_r.copy()
            self._to_nodes = self._to_coefficients = SparseMap(owner, to_nodes)
            if seam is not None:
                to_dofs = to_dofs.matMult(seam.copy)
                to_nodes = seam.pick.matMult(to_nodes)
                self._to_nodes = SparseMap(owner, to_nodes)
            self._to_dofs = SparseMap(owner, to_dofs)

    def argument(self, number: int) -> ufl.core.expr.Expr:
        """Return a test function (0) or a trial function (1) for the nodes.

        No seam has joined those nodes yet.
        """
        if self.bernstein:
            return bernstein.bernstein_argument(self._space, number)
        return ufl.Argument(self._space, number)

    def to_nodes(self, dofs: Floats) -> Floats:
        """Return ``R dofs``."""
        return self._to_nodes(dofs) if self._to_nodes else np.ascontiguousarray(dofs)

    def to_nodes_with_round_off(self, dofs: Floats) -> tuple[Floats, Floats | None]:
        """Return ``R dofs``, and the round-off of each node from a change of basis."""
        if not (self.bernstein and self._to_nodes):
            return self.to_nodes(dofs), None
        nodes, round_off = self._to_nodes.with_sizes(dofs)
        round_off *= _COEFFICIENT_ROUND_OFF
        return nodes, round_off

    def to_dofs(self, nodes: Floats) -> Floats:
        """Return ``T nodes``."""
        return self._to_dofs(nodes) if self._to_dofs else nodes

    def updated_dofs(self, dofs: Floats, before: Floats, after: Floats) -> Floats:
        """Return the dofs after a change of the nodes.

        Those that it does not reach keep their bits.
        """
        return self._to_dofs.update(dofs, before, after) if self._to_dofs else after

    def restrict(self, load: Floats) -> Floats:
        """Return ``Tᵀ load``: integrals against the nodes' basis functions."""
        return self._to_dofs.transposed(load) if self._to_dofs else load

    def extend(self, load: Floats) -> Floats:
        """Return ``Rᵀ load``: a load on the dofs that `restrict` turns into this one."""
        return self._to_nodes.transposed(load) if self._to_nodes else load

    def copy_across_seam(self, at_nodes: Floats) -> Floats:
        """Return, for each dof, the entry of the node that lies at its place."""
        return self._copy(at_nodes) if self._copy else at_nodes

    def pick_at_seam(self, at_dofs: Floats) -> Floats:
        """Return, for each node, the entry of one dof that lies at its place."""
        return self._pick(at_dofs) if self._pick else at_dofs

    def sum_across_seam(self, at_dofs: Floats) -> Floats:
        """Return, for each node, the sum over the dofs that lie at its place."""
        return self._copy.transposed(at_dofs) if self._copy else at_dofs

    def by_diagonal(self, at_dofs: Floats) -> Floats:
        """Return the change of each coefficient that alone gives its dof this change."""
        return self.pick_at_seam(ratio(at_dofs, self._diagonal))

    def average(self, values: Floats, shares: Floats | None, transpose: bool = False) -> Floats:
        """Return the derivative of `join_seam` followed by `to_nodes`.

        The two sides of the seam have these shares.
        """
        change = self._to_coefficients
        if shares is None:
            return self.extend(values) if transpose else self.to_nodes(values)
        if transpose:
            values = shares * self.copy_across_seam(values)
            return change.transposed(values) if change else values
        return self.sum_across_seam(shares * (change(values) if change else values))

    def mass_diagonal(self, masses: Floats) -> Floats:
        """Estimate the diagonal of the dofs' mass matrix from the nodes' masses.

        The result holds up to a factor. On an affine cell all Bernstein polynomials have the same
        integral. So entry ``i`` is ``m_i ∫ φ_i²``, with the dof's basis function ``φ_i`` on the
        reference cell.
        """
        masses = self.copy_across_seam(masses)
        dofmap = self._space.dofmap
        if not self.bernstein:
            return masses
        element = self._space.ufl_element().basix_element
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        squares = np.empty(len(masses) + dofmap.index_map.num_ghosts)
        squares[dofmap.list] = weights @ element.tabulate(0, points)[0, :, :, 0] ** 2
        return masses * squares[: len(masses)]

    def largest_at_dofs(self, at_dofs: Floats) -> Floats:
        """Return, for each node, the largest entry among the dofs that depend on it."""
        return self._to_dofs.largest_in_columns(at_dofs) if self._to_dofs else at_dofs

    def join_seam(self, dofs: Floats, graph: FluxGraph, unjoined: Floats) -> Floats:
        """Return the dofs with one value across a periodic seam, and the same mass.

        ``unjoined`` are the masses that the nodes would have without the seam.
        """
        if self.seam is None:
            return dofs
        picked = self.copy_across_seam(self.pick_at_seam(dofs))
        with np.errstate(invalid="ignore"):
            jumps = np.where(np.isfinite(dofs), dofs - picked, np.inf)
        jump, size = graph.exchange.global_max(magnitude(jumps), magnitude(dofs))
        if not np.isfinite(jump):
            raise ValueError(NOT_FINITE)
        if jump > (SOLVER_ERROR + _STEEPEST * self.seam.mismatch) * size:
            raise ValueError(
                f"u is not periodic: it jumps by {jump:.3g} across the seam, more than a linear "
                "solver or the mismatch of the nodes explains."
            )
        if jump <= _COEFFICIENT_ROUND_OFF * size:
            return picked
        lost = unjoined * (self._to_coefficients(jumps) if self._to_coefficients else jumps)
        shift = ratio(self.sum_across_seam(lost), graph.unit * graph.mass)
        return self.copy_across_seam(self.pick_at_seam(picked + self.to_dofs(shift)))
