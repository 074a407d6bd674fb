"""Linear solves with the Laplacian of the active nodes."""

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options
from fpcontrol._petsc.owner import Context
from fpcontrol._petsc.sparse import as_vectors, multiply
from fpcontrol._solvers.linear.recycled import RecycledPreconditioner
from fpcontrol._solvers.linear.smoother import Smoother

# Costs in Krylov iterations. Counts, unlike times, are the same on every rank and in every run.
# These numbers decide only the speed: `benchmarks/peers.py` and `scaling.py` show a change.

# The iterations for each digit of accuracy, with a fresh Cholesky factor.
_PER_DIGIT_WITH_FACTOR = 0.2
# The iterations for each digit of accuracy, with a fresh multigrid hierarchy.
_PER_DIGIT_WITH_MULTIGRID = 1.3
# The cost of setting up a hierarchy.
_MULTIGRID_SET_UP = 12.0
# The cost of factorizing n nodes, divided by √n.
_FACTORIZATION = 0.25
# The largest cost that is assumed for a factorization.
_LARGEST_FACTORIZATION = 40.0
# The iterations that an old preconditioner gets before it is rebuilt.
_PATIENCE = 20
# The iterations that a fresh preconditioner gets.
_MAX_ITERATIONS = 500
# The fraction of nodes that touch no free node, above which Gauss-Seidel alone is slow.
_THICK = 0.25


class BlockSolver:
    """Solves ``L_AA x = r`` with a TAO's KSP, and decides when a new preconditioner pays.

    It rebuilds once the iterations lost to the old one would have bought a new one.
    """

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self._graph = graph
        self._options = options
        self.preconditioner = RecycledPreconditioner(graph, options)
        self._matrix: PETSc.Mat | None = None
        self._nodes: Indices = np.empty(0, np.int32)
        self._shift: Floats | None = None
        self._size = self._covered = self._lost_iterations = 0.0
        self._has_default_ksp = not options.any_under("ksp_", "pc_")
        self._is_current = True
        self.iterations = 0
        graph.on_update(self._follow_graph)

    def _follow_graph(self, pattern_changed: bool) -> None:
        """Follow a change of the weights. The preconditioner stays for as long as it pays."""
        self._is_current = False
        if pattern_changed:
            self.preconditioner.forget()
        else:
            self.preconditioner.update_values()

    def attach(self, ksp: PETSc.KSP) -> None:
        """Give a KSP the recycled preconditioner, unless the user has chosen another."""
        pc = ksp.getPC()
        if pc.getType() == "python":
            recycled = self.preconditioner
            pc.setPythonContext(Context(apply=recycled.apply, view=recycled.view))

    def select(self, ksp: PETSc.KSP, nodes: Indices, shift: Floats | None = None) -> None:
        """Make ``L`` on these nodes, plus a diagonal ``shift``, the operator. Collective."""
        if shift is not None or self._shift is not None:
            self.preconditioner.forget()
        elif self._is_current and not self._graph.exchange.on_any_rank(
            not np.array_equal(nodes, self._nodes)
        ):
            return
        self._is_current = True
        ksp.reset()
        if self._matrix is not None:
            self._matrix.destroy()
        self._nodes = nodes
        self._shift = shift
        self._matrix = None
        self.preconditioner.smoother = None
        self._size, self._covered = self.preconditioner.follow(nodes)

    def _operator(self) -> PETSc.Mat:
        """Return the block as a matrix, which a direct solve does without."""
        if self._matrix is None:
            graph = self._graph
            block = graph.block(self._nodes)
            self._matrix = graph.owner.keep(block.matrix)
            if self._shift is not None:
                with as_vectors(graph.comm, self._shift) as (diagonal,):
                    self._matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            self.preconditioner.smoother = Smoother(graph, self._nodes, block)
            (enclosed,) = graph.exchange.global_sum(block.enclosed)
            thick = enclosed - self._covered > _THICK * self._size
            if thick or self._shift is not None:
                self._lost_iterations = np.inf
        return self._matrix

    def solve(
        self, ksp: PETSc.KSP, rhs: Floats, rtol: float, atol: float, direct: bool = False
    ) -> tuple[Floats, float]:
        """Return the solution, and an estimate of its error in the energy norm. Collective.

        With ``direct``, an exact factor may stand in for the KSP. The estimate is then infinite.
        """
        preconditioner = self.preconditioner
        recycling = ksp.getPC().getType() == "python"
        if recycling and preconditioner.has_earned_factor(self._size) and not preconditioner.direct:
            self._rebuild()
        elif recycling and not preconditioner.fresh:
            self._operator()
            if self._lost_iterations > self._cost_of_set_up():
                self._rebuild()
        exact = recycling and preconditioner.exact
        if direct and exact and self._has_default_ksp and preconditioner.inner:
            self.iterations += 1
            return preconditioner.inner.solve(rhs), np.inf
        return self._iterate(ksp, rhs, rtol, atol, recycling)

    def _cost_of_set_up(self) -> float:
        if self.preconditioner.factorizes(self._size):
            return min(_FACTORIZATION * self._size**0.5, _LARGEST_FACTORIZATION)
        return _MULTIGRID_SET_UP

    def _iterate(
        self, ksp: PETSc.KSP, rhs: Floats, rtol: float, atol: float, recycling: bool
    ) -> tuple[Floats, float]:
        preconditioner = self.preconditioner
        solution = np.zeros(len(rhs))
        ksp.setOperators(self._operator())
        with as_vectors(self._graph.comm, rhs, solution) as vectors:
            for is_last_attempt in (not recycling or preconditioner.fresh, True):
                ksp.setTolerances(
                    rtol, atol, max_it=_MAX_ITERATIONS if is_last_attempt else _PATIENCE
                )
                ksp.setConvergenceHistory(2, reset=True)
                ksp.solve(*vectors)
                reason = ksp.getConvergedReason()
                iterations = ksp.getIterationNumber()
                self.iterations += iterations
                if reason > 0 or is_last_attempt:
                    break
                self._rebuild()
        error = ksp.getResidualNorm()
        if not preconditioner.fresh and iterations and error > 0:
            digits = np.log10(ksp.getConvergenceHistory()[0] / error)
            rate = _PER_DIGIT_WITH_FACTOR if preconditioner.direct else _PER_DIGIT_WITH_MULTIGRID
            self._lost_iterations += max(0.0, iterations - rate * digits)
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            return np.zeros(len(rhs)), np.inf
        return solution, error

    def multiply(self, values: Floats) -> Floats:
        """Return the product with the current operator. Collective."""
        return multiply(self._operator(), values)

    def _rebuild(self) -> None:
        self.preconditioner.rebuild(self._nodes, self._size, self._operator(), self._shift)
        self._covered = self._size
        self._lost_iterations = 0.0
