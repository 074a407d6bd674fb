"""The change between a space's dofs and the nodes of its flux graph."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol._arrays import EPSILON, Floats, Index
from fpcontrol._correction.base import Correction
from fpcontrol._fem.graphs import bernstein, periodic
from fpcontrol._graph.box import Box, forgiving
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.exchange import Exchange
from fpcontrol._petsc.linalg import multiply

# The round-off of a coefficient, relative to the sizes of its terms.
_NOISE = 8 * EPSILON


class Basis:
    """``dofs = T nodes`` and ``nodes = R dofs``. For P1 and Q1 both are the identity.

    Attributes:
        bernstein: Whether the nodes are Bernstein coefficients that differ from the dofs.
    """

    def __init__(self, space: fem.FunctionSpace, wrap: periodic.Wrap | None) -> None:
        self._seam = None if wrap is None else periodic.identify(space, wrap)
        polynomial = bernstein.change_of_basis(space)
        self.bernstein = polynomial is not None
        self._matrices = polynomial or self._seam
        self._owned = [*(polynomial or ()), *(self._seam or ())]
        if polynomial and self._seam:
            self._matrices = (
                polynomial[0].matMult(self._seam[0]),
                self._seam[1].matMult(polynomial[1]),
            )
            self._owned += self._matrices
        if self._matrices:
            self._magnitudes = [_absolute(matrix) for matrix in self._matrices]
            self._owned += self._magnitudes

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

    def restrict_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """``Tᵀ matrix T``, in place of the matrix."""
        if not self._matrices:
            return matrix
        restricted = matrix.ptap(self._matrices[0])
        matrix.destroy()
        return restricted

    def supporting_nodes(self, marked: Floats) -> np.ndarray:
        """The nodes on which the marked dofs depend."""
        if self._matrices:
            marked = multiply(self._magnitudes[0], marked, transpose=True)
        return np.flatnonzero(marked)

    def join_seam(self, dofs: Floats, exchange: Exchange) -> Floats:
        """The dofs with equal values across a periodic seam, if they differ by round-off alone."""
        if not self._seam:
            return dofs
        joined = multiply(self._seam[0], multiply(self._seam[1], dofs))
        with np.errstate(invalid="ignore"):
            jump = exchange.largest(np.where(np.isfinite(dofs), joined - dofs, np.inf))
        if not np.isfinite(jump):
            raise ValueError("The field holds NaN or infinite values: the solve before it failed.")
        if jump and jump > 1e-13 * exchange.largest(dofs):
            raise ValueError(f"u is not periodic: it jumps by {jump:.3g} across the seam.")
        return joined

    def forgive_round_off(self, graph: FluxGraph, box: Box, dofs: Floats) -> Box:
        """Widen the bounds where only the change of basis can have put a coefficient outside."""
        if not self.bernstein:
            return box
        return forgiving(graph, box, multiply(self._magnitudes[1], _NOISE * np.abs(dofs)))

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
