"""Inverses of a primal Hessian on a face of the box: on the free nodes, with the others fixed."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Flags, Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options, phase
from fpcontrol._petsc.sparse import multiply
from fpcontrol._solvers.linear.block_solver import BlockSolver

# The relative error of a harmonic extension in the energy norm. This decides only the speed.
_EXTENSION_RTOL = 0.02


class FaceInverse(ABC):
    """An approximate inverse of the Hessian on the free nodes. Every method is collective.

    Attributes:
        cycles: The multigrid cycles, sweeps and direct solves that it has spent so far.
    """

    cycles = 0

    def __init__(self, size: int) -> None:
        self._free: Flags = np.ones(size, bool)

    def select(self, free: Flags) -> None:
        """Take up the face with these free nodes."""
        self._free = free

    @abstractmethod
    def apply(self, gradient: Floats) -> Floats:
        """Return the product with a gradient. Both vanish off the free nodes."""


class SparseInverse(FaceInverse):
    """The rows and columns of the free nodes in a sparse inverse of the whole Hessian."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        super().__init__(matrix.getLocalSize()[0])
        self._matrix = matrix

    def apply(self, gradient: Floats) -> Floats:
        return np.where(self._free, multiply(self._matrix, gradient * self._free), 0.0)


class SchurComplement(FaceInverse):
    """The inverse of the flux energy's Hessian ``M_L L⁺ M_L`` on a face.

    With the free nodes ``F`` and the others ``A``, it is ``M_L⁻¹ S M_L⁻¹`` with

        S = L_FF − L_FA L_AA⁻¹ L_AF.

    So it extends a potential harmonically into ``A``, and takes its Laplacian. ``L_FF`` alone would
    extend by zero, and the iterations would grow with the thickness of ``A``.
    """

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        super().__init__(graph.size)
        self._graph = graph
        self._options = options.nested("face_")
        self._block = BlockSolver(graph, self._options)
        self._is_selected = False
        self._active: Indices = np.empty(0, np.int32)
        self._ksp = ksp = graph.owner.keep(PETSc.KSP().create(graph.comm))
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        defaults = {"ksp_type": "cg", "ksp_norm_type": "natural"}
        with self._options.applied({} if "ksp_type" in self._options else defaults):
            ksp.setFromOptions()

    def select(self, free: Flags) -> None:
        if self._is_selected and not self._graph.exchange.on_any_rank((free != self._free).any()):
            return
        self._is_selected = True
        super().select(free)
        components = self._graph.components
        # Without a free node, a component's block is singular, and has no effect.
        has_free_node = components.sum(free.astype(float)) > 0
        self._active = np.flatnonzero(~free & has_free_node[components.label]).astype(np.int32)
        self._block.attach(self._ksp)
        self._block.select(self._ksp, self._active)

    def apply(self, gradient: Floats) -> Floats:
        graph = self._graph
        inverse_mass = np.divide(
            self._free, graph.mass, out=np.zeros(graph.size), where=graph.mass > 0
        )
        potential = gradient * inverse_mass
        pull = -graph.apply_laplacian(potential)[self._active]
        if size := graph.exchange.max_norm(pull):
            before = self._block.iterations
            with phase("FPBlockSolve"), self._options.applied():
                extension, _ = self._block.solve(
                    self._ksp, pull / size, _EXTENSION_RTOL, 0.0, direct=True
                )
            potential[self._active] = size * extension
            self.cycles += self._block.iterations - before + (not self._block.preconditioner.exact)
        return graph.apply_laplacian(potential) * inverse_mass
