"""The change between a space's dofs and the nodes of its flux graph."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol._arrays import EPSILON, Floats, Index, magnitude, ratio
from fpcontrol._correction.base import SOLVER_NOISE, Correction
from fpcontrol._fem.graphs import bernstein, periodic
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.linalg import multiply

# The round-off of a coefficient, relative to the sizes of its terms.
_NOISE = 8 * EPSILON
# Over the least spacing of nodes, a field changes by no more than this many times its size.
_STEEPEST = 2.0


class Basis:
    """``dofs = T nodes`` and ``nodes = R dofs``. For P1 and Q1 both are the identity.

    Attributes:
        bernstein: Whether the nodes are Bernstein coefficients that differ from the dofs.
        seam: The periodic seam, if there is one.
    """

    def __init__(self, space: fem.FunctionSpace, wrap: periodic.Wrap | None) -> None:
        self._space = space
        self.seam = None if wrap is None else periodic.identify(space, wrap)
        self._polynomial = polynomial = bernstein.change_of_basis(space)
        self.bernstein = polynomial is not None
        seam = self.seam and self.seam[:2]
        self._matrices = polynomial or seam
        self._owned = [*(polynomial or ()), *(seam or ())]
        if polynomial and seam:
            self._matrices = polynomial[0].matMult(seam[0]), seam[1].matMult(polynomial[1])
            self._owned += self._matrices
        if self._matrices:
            self._magnitudes = [_absolute(matrix) for matrix in self._matrices]
            self._owned += self._magnitudes

    def argument(self, number: int) -> ufl.core.expr.Expr:
        """A test function (0) or a trial function (1) for the nodes, before any seam joins them."""
        if self.bernstein:
            return bernstein.bernstein_argument(self._space, number)
        return ufl.Argument(self._space, number)

    def to_nodes(self, dofs: Floats) -> Floats:
        """``R dofs``."""
        return multiply(self._matrices[1], dofs) if self._matrices else dofs

    def to_dofs(self, nodes: Floats) -> Floats:
        """``T nodes``."""
        return multiply(self._matrices[0], nodes) if self._matrices else nodes

    def restrict(self, load: Floats) -> Floats:
        """``Tᵀ load``: integrals against the nodes' basis functions."""
        return multiply(self._matrices[0], load, transpose=True) if self._matrices else load

    def extend(self, load: Floats) -> Floats:
        """``Rᵀ load``: a load on the dofs that `restrict` turns into this one."""
        return multiply(self._matrices[1], load, transpose=True) if self._matrices else load

    def own_share(self, at_dofs: Floats) -> Floats:
        """The change of each Bernstein coefficient that by itself changes its dof by so much."""
        assert self._polynomial is not None
        diagonal = self._polynomial[0].getDiagonal()
        change = ratio(at_dofs, diagonal.array_r)
        diagonal.destroy()
        return change if self.seam is None else multiply(self.seam.pick, change)

    def average(self, values: Floats, shares: Floats | None, transpose: bool = False) -> Floats:
        """The derivative of `join_seam` followed by `to_nodes`, with these shares at the seam."""
        if self.seam is None or shares is None:
            return self.extend(values) if transpose else self.to_nodes(values)
        if transpose:
            values = shares * multiply(self.seam.copy, values)
        if self._polynomial:
            values = multiply(self._polynomial[1], values, transpose)
        return values if transpose else multiply(self.seam.copy, shares * values, transpose=True)

    def sizes_at_dofs(self, nodes: Floats) -> Floats:
        """``|T| nodes``."""
        return multiply(self._magnitudes[0], nodes) if self._matrices else nodes

    def supporting_nodes(self, marked: Floats) -> np.ndarray:
        """The nodes on which the marked dofs depend."""
        if self._matrices:
            marked = multiply(self._magnitudes[0], marked, transpose=True)
        return np.flatnonzero(marked)

    def join_seam(self, dofs: Floats, graph: FluxGraph, unjoined: Floats) -> Floats:
        """The dofs with one value across a periodic seam, and the same mass.

        ``unjoined`` are the masses that the nodes would have without the seam.
        """
        if self.seam is None:
            return dofs
        copy, pick, mismatch = self.seam
        picked = multiply(copy, multiply(pick, dofs))
        with np.errstate(invalid="ignore"):
            jumps = np.where(np.isfinite(dofs), dofs - picked, np.inf)
        jump, size = graph.exchange.max(magnitude(jumps), magnitude(dofs))
        if not np.isfinite(jump):
            raise ValueError("The field holds NaN or infinite values: the solve before it failed.")
        if jump > (SOLVER_NOISE + _STEEPEST * mismatch) * size:
            raise ValueError(
                f"u is not periodic: it jumps by {jump:.3g} across the seam, more than a linear "
                "solver or the mismatch of the nodes explains."
            )
        if jump <= _NOISE * size:
            return picked
        lost = unjoined * (multiply(self._polynomial[1], jumps) if self._polynomial else jumps)
        shift = ratio(multiply(copy, lost, transpose=True), graph.unit * graph.mass)
        return multiply(copy, multiply(pick, picked + self.to_dofs(shift)))

    def round_off(self, dofs: Floats) -> Floats:
        """How far the change to the Bernstein basis may have moved each coefficient."""
        return multiply(self._magnitudes[1], _NOISE * np.abs(dofs))

    def changed_dofs(self, target: Floats, correction: Correction) -> tuple[Index, Floats]:
        """The dofs that a correction of the nodes changes, and their new values."""
        if not (self._matrices and correction.report.changed_nodes):
            return correction.nodes, correction.values
        result = correction.applied_to(target)
        dofs = np.flatnonzero(multiply(self._magnitudes[0], result != target) > 0)
        return dofs, self.to_dofs(result)[dofs]

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        for matrix in self._owned:
            matrix.destroy()


def _absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    indptr, columns, values = matrix.getValuesCSR()
    csr = indptr, columns, np.abs(values)
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
