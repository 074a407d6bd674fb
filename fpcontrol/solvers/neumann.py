"""The paper's S̃: the potential that a zero-sum source produces."""

import numpy as np
from petsc4py import PETSc

from fpcontrol.errors import ConvergenceError
from fpcontrol.solvers.base import phase
from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Floats
from fpcontrol.solvers.linalg import as_vectors
from fpcontrol.solvers.multigrid import gamg_options
from fpcontrol.solvers.options import Options


class NeumannSolver:
    """CG and GAMG on ``L``, with the heaviest node of each piece pinned to zero."""

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self._graph = graph
        self.cycles = 0
        unpinned = np.ones(graph.size, bool)
        unpinned[graph.pieces.argmin(-graph.mass, np.arange(graph.size))] = False
        self._nodes = np.flatnonzero(unpinned)
        self._matrix = graph.block(self._nodes.astype(np.int32))[0]
        self._ksp = ksp = PETSc.KSP().create(graph.comm)
        ksp.setOptionsPrefix(options.prefix + "neumann_")
        ksp.setOperators(self._matrix)
        if self._matrix.getSize()[0]:
            defaults = gamg_options("neumann_", safe_across_ranks=graph.exchange.parallel)
            with options.applied({"neumann_ksp_type": "cg", **defaults}):
                ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()

    def solve(self, source: Floats, rtol: float, atol: float = 0.0) -> Floats:
        """The ``p`` of zero mean with ``L p = source``, less the source's own mean. Collective.

        The tolerances apply to the 2-norm of the preconditioned residual, which is close to
        the error of ``p``.
        """
        graph, potential = self._graph, np.zeros(self._graph.size)
        if not self._matrix.getSize()[0]:
            return potential
        rhs = (source - graph.mass * self._mean(source))[self._nodes]
        solution = np.zeros(len(rhs))
        self._ksp.setTolerances(rtol, atol, max_it=500)
        with phase("FPNeumannSolve"), as_vectors(graph.comm, rhs, solution) as vectors:
            self._ksp.solve(*vectors)
        # CG applies the preconditioner once more than it iterates.
        self.cycles += self._ksp.getIterationNumber() + 1
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise ConvergenceError(f"The solve with M_L − M_C failed with KSP reason {reason}.")
        potential[self._nodes] = solution
        return potential - self._mean(graph.mass * potential)

    def _mean(self, weighted: Floats) -> Floats:
        pieces = self._graph.pieces
        means = pieces.sum(weighted) / np.where(pieces.masses > 0, pieces.masses, 1.0)
        return means[pieces.label]

    def release(self) -> None:
        """Free the PETSc objects. Collective."""
        self._ksp.destroy()
        self._matrix.destroy()
