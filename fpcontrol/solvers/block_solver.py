"""Linear solves with the Laplacian of the active nodes."""

import numpy as np
from petsc4py import PETSc

from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Floats, Indices
from fpcontrol.solvers.linalg import multiply
from fpcontrol.solvers.options import Options
from fpcontrol.solvers.recycled import RecycledPreconditioner

# Costs in Krylov iterations. Counts, unlike times, are the same on every rank and in every run.
_ITERATIONS_PER_DIGIT = {True: 0.7, False: 1.3}
_PATIENCE = 20
_MAX_ITERATIONS = 500


class BlockSolver:
    """Solves ``L_AA x = r`` with a TAO's KSP, and decides when a new preconditioner pays.

    It rebuilds once the iterations lost to the old one would have bought a new one.
    """

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self._graph, self._options = graph, options
        self.preconditioner = RecycledPreconditioner(graph, options)
        self._matrix: PETSc.Mat | None = None
        self._nodes: Indices = np.empty(0, np.int32)
        self._size = self._lost = self._rebuild_cost = 0.0
        self._shifted = False
        self.iterations = 0

    def select(self, ksp: PETSc.KSP, nodes: Indices, shift: Floats | None = None) -> None:
        """Make ``L`` on these nodes, plus a diagonal ``shift``, the operator. Collective."""
        exchange, shifted = self._graph.exchange, shift is not None
        reusable = self._matrix is not None and not (shifted or self._shifted)
        if reusable and not exchange.any(not np.array_equal(nodes, self._nodes)):
            return
        self._forget_matrix(ksp)
        if shifted or self._shifted:
            self.preconditioner.release()
        self._nodes, self._shifted = nodes, shifted
        self._matrix, enclosed = self._graph.block(nodes)
        if shift is not None:
            diagonal = PETSc.Vec().createWithArray(shift, comm=self._graph.comm)
            self._matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            diagonal.destroy()
        ksp.setOperators(self._matrix)
        covered = self.preconditioner.follow(self._matrix, nodes)
        size, uncovered = exchange.sum(len(nodes), enclosed - covered)
        direct = self.preconditioner.factorizes(size)
        self._rebuild_cost = min(40.0, 5 + size**0.5 / 4) if direct else 25.0
        self._size = size
        # Gauss-Seidel alone is slow on a thick region.
        if shifted or uncovered > 0.25 * size:
            self._lost = np.inf

    def solve(self, ksp: PETSc.KSP, rhs: Floats, rtol: float, atol: float) -> tuple[Floats, float]:
        """The solution, and an estimate of its error in the energy norm. Collective."""
        comm, preconditioner = self._graph.comm, self.preconditioner
        solution = np.zeros(len(rhs))
        vectors = [PETSc.Vec().createWithArray(array, comm=comm) for array in (rhs, solution)]
        recycling = ksp.getPC().getType() == "python"
        if recycling and self._lost > self._rebuild_cost:
            self._rebuild()
        for patient in (not recycling or preconditioner.fresh, True):
            ksp.setTolerances(rtol, atol, max_it=_MAX_ITERATIONS if patient else _PATIENCE)
            ksp.setConvergenceHistory(2, reset=True)
            ksp.solve(*vectors)
            reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
            self.iterations += iterations
            if reason > 0 or patient:
                break
            self._rebuild()
        for vector in vectors:
            vector.destroy()
        error = ksp.getResidualNorm()
        if not preconditioner.fresh and iterations and error > 0:
            digits = np.log10(ksp.getConvergenceHistory()[0] / error)
            self._lost += max(
                0.0, iterations - digits * _ITERATIONS_PER_DIGIT[preconditioner.direct]
            )
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            return np.zeros(len(rhs)), np.inf
        return solution, error

    def multiply(self, values: Floats) -> Floats:
        """The product with the current operator. Collective."""
        assert self._matrix is not None
        return multiply(self._matrix, values)

    def _rebuild(self) -> None:
        self.preconditioner.rebuild(self._nodes, self._size)
        self._lost = 0.0

    def _forget_matrix(self, ksp: PETSc.KSP | None) -> None:
        if ksp is not None:
            ksp.reset()
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = None

    def release(self) -> None:
        """Free the PETSc objects. Collective."""
        self.preconditioner.release()
        self._forget_matrix(None)
