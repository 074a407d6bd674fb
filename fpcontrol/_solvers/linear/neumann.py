"""The pseudo-inverse of the graph Laplacian, which the paper calls S̃."""

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options, phase
from fpcontrol._petsc.sparse import as_vectors
from fpcontrol._solvers.linear.multigrid import gamg_options, set_up
from fpcontrol.errors import ConvergenceError

#: The tightest relative tolerance that a solve reaches reliably.
ACCURATE = 1e-12
#: The relative tolerance that suffices for a figure in the report.
ROUGH = 1e-4
# The iterations after which multigrid has failed. It needs a few tens.
_MAX_ITERATIONS = 500


class NeumannSolver:
    """Solves with ``L`` by CG and GAMG, with the heaviest node of each component pinned to zero.

    It is set up by its first solve.

    Attributes:
        cycles: The V-cycles spent so far.
    """

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self._graph = graph
        self._options = options
        self._ksp: PETSc.KSP | None = None
        self._nodes = np.empty(0, np.intp)
        self._empty = False
        self.cycles = 0
        graph.on_update(self._follow_graph)

    def _follow_graph(self, pattern_changed: bool) -> None:
        self._ksp = None

    def _set_up(self) -> PETSc.KSP:
        graph = self._graph
        graph.owner.clean_up()
        unpinned = np.ones(graph.size, bool)
        unpinned[graph.components.argmin(-graph.mass, np.arange(graph.size))] = False
        self._nodes = np.flatnonzero(unpinned)
        matrix = graph.block(self._nodes.astype(np.int32)).matrix
        ksp = graph.owner.keep(PETSc.KSP().create(graph.comm))
        ksp.setOptionsPrefix(self._options.prefix + "neumann_")
        ksp.setOperators(matrix)
        self._empty = not matrix.getSize()[0]
        if not self._empty:
            defaults = gamg_options("neumann_", safe_across_ranks=graph.exchange.parallel)
            set_up(ksp, self._options, {"neumann_ksp_type": "cg", **defaults})
        self._ksp = ksp
        return ksp

    def solve_scaled(self, source: Floats, rtol: float) -> Floats:
        """Do as `solve` for a source of any size. Collective."""
        size = self._graph.exchange.max_norm(source)
        return size * self.solve(source / size, rtol) if size else np.zeros(len(source))

    def solve(self, source: Floats, rtol: float, atol: float = 0.0) -> Floats:
        """Return the ``p`` of zero mean with ``L p = source``. Collective.

        The source's own mean is taken off first. The tolerances apply to the 2-norm of the
        preconditioned residual, which is close to the error of ``p``.
        """
        graph = self._graph
        potential = np.zeros(self._graph.size)
        ksp = self._ksp or self._set_up()
        if self._empty:
            return potential
        rhs = (source - graph.mass * graph.components.mean(source))[self._nodes]
        solution = np.zeros(len(rhs))
        ksp.setTolerances(rtol, atol, max_it=_MAX_ITERATIONS)
        with phase("FPNeumannSolve"), as_vectors(graph.comm, rhs, solution) as vectors:
            ksp.solve(*vectors)
        # CG applies the preconditioner once more than it iterates.
        self.cycles += ksp.getIterationNumber() + 1
        if (reason := ksp.getConvergedReason()) < 0:
            raise ConvergenceError(f"The solve with M_L − M_C failed with KSP reason {reason}.")
        potential[self._nodes] = solution
        return potential - graph.components.mean(graph.mass * potential)
