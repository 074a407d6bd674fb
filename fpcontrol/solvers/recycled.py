"""A preconditioner that outlives the active set it was built for."""

import numpy as np
from petsc4py import PETSc

from fpcontrol.solvers.base import phase
from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Indices
from fpcontrol.solvers.multigrid import TINY_PIVOT, gamg_options
from fpcontrol.solvers.options import Options

_SOR = PETSc.Mat.SORType
# The largest block, by dimension, that one rank factorizes rather than coarsens.
_DIRECT_LIMIT = {1: np.inf, 2: 30_000, 3: 1_500}
_DIRECT = {
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "nd",
    "pc_factor_zeropivot": TINY_PIVOT,
}


class RecycledPreconditioner:
    """A Python PC: Gauss–Seidel on today's block around a solve on an earlier one.

    The earlier block's factorization or multigrid hierarchy carries mass over long distances,
    where the active set hardly changes. The sweeps deal with the nodes that changed sides.
    """

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self._graph, self._options = graph, options
        self._inner: PETSc.PC | None = None
        self._vectors: tuple[PETSc.Vec, ...] = ()
        self._position = np.full(graph.size, -1, np.int32)
        self._nodes: Indices = np.empty(0, np.int32)
        self.fresh = False
        self.direct = False

    def follow(self, matrix: PETSc.Mat, nodes: Indices) -> int:
        """Precondition this block from now on. Returns how many nodes here are covered."""
        self._matrix, self.fresh = matrix, False
        position = self._position.take(nodes)
        self._here = np.flatnonzero(position >= 0)
        self._there = position.take(self._here).astype(np.intp)
        return len(self._here)

    def factorizes(self, size: float) -> bool:
        """Whether a block of this global size is factorized rather than coarsened."""
        graph = self._graph
        if graph.dimension == 0:
            return True
        return not graph.exchange.parallel and size <= _DIRECT_LIMIT[graph.dimension]

    def rebuild(self, nodes: Indices, size: float) -> None:
        """Set up the inner solve for the current block. Collective."""
        self.release()
        graph, matrix = self._graph, self._matrix
        self._nodes, self.fresh = nodes, True
        self._position[nodes] = np.arange(len(nodes), dtype=np.int32)
        self.direct = self.factorizes(size)
        if not self.direct:
            defaults = gamg_options("block_")
        elif graph.exchange.parallel:
            defaults = {"block_pc_type": "bjacobi"}
            defaults |= {f"block_sub_{name}": str(value) for name, value in _DIRECT.items()}
        else:
            defaults = {f"block_{name}": value for name, value in _DIRECT.items()}
        self._inner = inner = PETSc.PC().create(graph.comm)
        inner.setOptionsPrefix(self._options.prefix + "block_")
        inner.setOperators(matrix)
        self._vectors = matrix.createVecs()
        with phase("FPBlockSetUp"), self._options.applied(defaults):
            inner.setFromOptions()
            inner.setUp()
            inner.setUpOnBlocks()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Called by PETSc."""
        matrix = self._matrix
        if self._inner is None:
            matrix.SOR(
                residual, result, sortype=_SOR.LOCAL_SYMMETRIC_SWEEP | _SOR.ZERO_INITIAL_GUESS
            )
        elif self.fresh:
            self._inner.apply(residual, result)
        else:
            matrix.SOR(residual, result, sortype=_SOR.LOCAL_FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)
            rest = residual.duplicate()
            matrix.mult(result, rest)
            rest.aypx(-1.0, residual)
            source, correction = self._vectors
            source.zeroEntries()
            source.array_w[self._there] = rest.array_r.take(self._here)
            rest.destroy()
            self._inner.apply(source, correction)
            result.array_w[self._here] += correction.array_r.take(self._there)
            matrix.SOR(residual, result, sortype=_SOR.LOCAL_BACKWARD_SWEEP)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Called by PETSc."""
        if self._inner is not None:
            self._inner.view(viewer)

    def release(self) -> None:
        """Forget the inner solve. Collective."""
        if self._inner is not None:
            for item in (self._inner, *self._vectors):
                item.destroy()
        self._inner, self.fresh = None, False
        self._position[self._nodes] = -1
