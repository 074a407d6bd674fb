"""A preconditioner that outlives the active set it was built for."""

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options, phase
from fpcontrol._solvers.linear.cholesky import UpdatedCholesky
from fpcontrol._solvers.linear.multigrid import BlockMultigrid
from fpcontrol._solvers.linear.smoother import Smoother

# These numbers decide only the speed.
# The largest block, by dimension, that one rank factorizes at once rather than coarsens.
_DIRECT_LIMIT = {1: np.inf, 2: 30_000, 3: 1_500}
# The largest block in 2D that may earn a factor in a long run. A factor takes 600 bytes a node.
_EARNED_LIMIT = 150_000
# The cost of such a factor in iterations of multigrid, divided by the root of its size.
_PRICE_OF_FACTOR = 0.4
# The effort of one update, in estimated factorizations, above which multigrid is faster.
_BREAK_EVEN = 0.5


class RecycledPreconditioner:
    """A Python PC: Gauss–Seidel on today's block around a solve set up for an earlier one.

    That factorization or coarse-grid correction carries mass over long distances, where the active
    set hardly changes. The sweeps smooth, and deal with the nodes that it does not cover.

    A factor of middle size is twice as fast as multigrid if the active set moves slowly, but dear
    to set up. So it is made once multigrid has cost as much with the same weights. If the set then
    moves too fast, the factor is dropped and its price doubles.

    Attributes:
        inner: The earlier solve, if there is one.
        smoother: The sweeps on today's block, once its matrix has been made.
        fresh: Whether it fits today's block.
    """

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self._graph = graph
        self._options = options
        self._has_users_options = options.any_under("block_")
        self.inner: UpdatedCholesky | BlockMultigrid | None = None
        self.smoother: Smoother | None = None
        self.fresh = False
        self._cycles = 0
        self._price = _PRICE_OF_FACTOR
        self._is_earned = False

    @property
    def direct(self) -> bool:
        """Whether the inner solve is a factorization."""
        return isinstance(self.inner, UpdatedCholesky)

    @property
    def exact(self) -> bool:
        """Whether the inner solve inverts today's block, and so needs no sweeps."""
        return self.fresh and self.direct

    def factorizes(self, size: float) -> bool:
        """Return whether a block of this global size is factorized rather than coarsened."""
        graph = self._graph
        if self._has_users_options or graph.dimension == 0:
            return not self._has_users_options
        if graph.exchange.parallel:
            return False
        return size <= _DIRECT_LIMIT[graph.dimension] or self.has_earned_factor(size)

    def has_earned_factor(self, size: float) -> bool:
        """Return whether multigrid has cost as much as a factor of a block of middle size."""
        graph = self._graph
        if graph.dimension != 2 or graph.exchange.parallel or self._has_users_options:
            return False
        return size <= _EARNED_LIMIT and self._cycles > self._price * size**0.5

    def follow(self, nodes: Indices) -> tuple[float, float]:
        """Precondition these nodes from now on. Returns how many there are, and are covered."""
        covered: int | None = 0
        if isinstance(self.inner, UpdatedCholesky):
            covered = self.inner.follow(nodes, _BREAK_EVEN if self._is_earned else np.inf)
        elif self.inner:
            covered = self.inner.follow(nodes)
        if covered is None:
            self.forget()
            self._cycles = covered = 0
            self._price *= 2
        size, all_covered = self._graph.exchange.global_sum(len(nodes), covered)
        self.fresh = self.direct and all_covered == size
        return size, all_covered

    def update_values(self) -> None:
        """Note that the weights have changed. A factor keeps its order, and multigrid all."""
        self.fresh = False
        self._cycles = 0
        if self._is_earned:
            self.forget()
        if isinstance(self.inner, UpdatedCholesky):
            self.inner.outdate()

    def rebuild(self, nodes: Indices, size: float, matrix: PETSc.Mat, shift: Floats | None) -> None:
        """Set up the inner solve for the current block. Collective."""
        self.forget()
        self._graph.owner.clean_up()
        with phase("FPBlockSetUp"):
            if shift is not None:
                # The diagonal of the interior-point phase changes in each step.
                self._cycles = 0
            if self.factorizes(size):
                self.inner = UpdatedCholesky(self._graph, nodes, shift)
                self._is_earned = self.has_earned_factor(size) and size > _DIRECT_LIMIT[2]
            else:
                self.inner = BlockMultigrid(self._graph, self._options, nodes, matrix, shift)
        self.fresh = True

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply the preconditioner. PETSc calls this."""
        if self.inner and self.exact:
            result.array_w[:] = self.inner.solve(residual.array_r)
            return
        self._cycles += isinstance(self.inner, BlockMultigrid)
        assert self.smoother is not None
        correct = self.inner.solve if self.inner else None
        self.smoother.apply(residual.array_r, result.array_w, correct)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the inner solve. PETSc calls this."""
        if self.inner:
            self.inner.view(viewer)

    def forget(self) -> None:
        """Drop the inner solve."""
        self.inner = None
        self.fresh = False
        self._is_earned = False
