"""A preconditioner that outlives the active set it was built for."""

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options, phase
from fpcontrol._solvers.linear.cholesky import UpdatedCholesky
from fpcontrol._solvers.linear.multigrid import BlockMultigrid

_SOR = PETSc.Mat.SORType
_FIRST_SWEEP = _SOR.LOCAL_FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS
# The largest block, by dimension, that one rank factorizes rather than coarsens.
_DIRECT_LIMIT = {1: np.inf, 2: 30_000, 3: 1_500}


class RecycledPreconditioner:
    """A Python PC: Gauss–Seidel on today's block around a solve set up for an earlier one.

    That factorization or coarse-grid correction carries mass over long distances, where the active
    set hardly changes. The sweeps smooth, and deal with the nodes that it does not cover.

    Attributes:
        inner: The earlier solve, if there is one.
        fresh: Whether it fits today's block.
    """

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self._graph = graph
        self._options = options
        self._has_users_options = options.any_under("block_")
        self.inner: UpdatedCholesky | BlockMultigrid | None = None
        self.fresh = False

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
        return not graph.exchange.parallel and size <= _DIRECT_LIMIT[graph.dimension]

    def follow(self, nodes: Indices) -> tuple[float, float]:
        """Precondition these nodes from now on. Returns how many there are, and are covered."""
        covered = self.inner.follow(nodes) if self.inner else 0
        size, all_covered = self._graph.exchange.global_sum(len(nodes), covered)
        self.fresh = self.direct and all_covered == size
        return size, all_covered

    def update_values(self) -> None:
        """Note that the weights have changed. A factor keeps its order, and multigrid all."""
        self.fresh = False
        if isinstance(self.inner, UpdatedCholesky):
            self.inner.outdate()

    def rebuild(self, nodes: Indices, size: float, matrix: PETSc.Mat, shift: Floats | None) -> None:
        """Set up the inner solve for the current block. Collective."""
        self.forget()
        self._graph.owner.clean_up()
        with phase("FPBlockSetUp"):
            if self.factorizes(size):
                self.inner = UpdatedCholesky(self._graph, nodes, shift)
            else:
                self.inner = BlockMultigrid(self._graph, self._options, nodes, matrix, shift)
        self.fresh = True

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply the preconditioner. PETSc calls this."""
        if self.inner and self.exact:
            result.array_w[:] = self.inner.solve(residual.array_r)
            return
        matrix = pc.getOperators()[0]
        matrix.SOR(residual, result, sortype=_FIRST_SWEEP)
        if self.inner:
            rest = residual.duplicate()
            matrix.mult(result, rest)
            rest.aypx(-1.0, residual)
            result.array_w[:] += self.inner.solve(rest.array_r)
            rest.destroy()
        matrix.SOR(residual, result, sortype=_SOR.LOCAL_BACKWARD_SWEEP)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the inner solve. PETSc calls this."""
        if self.inner:
            self.inner.view(viewer)

    def forget(self) -> None:
        """Drop the inner solve."""
        self.inner = None
        self.fresh = False
