"""Multigrid for graph Laplacians."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Floats, Indices
from fpcontrol.solvers.options import Options

# PETSc's pivot tolerance is absolute, and would reject the light nodes of a graded mesh.
TINY_PIVOT = 1e-300


def gamg_options(prefix: str) -> dict[str, Any]:
    """Smoothed aggregation with a symmetric Gauss–Seidel sweep on the way down, and one up."""
    options = {
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": 200,
        # The Jacobi-scaled Laplacian has its spectrum in [0, 2], so nothing need be estimated.
        "pc_gamg_eigenvalues": "0.1,1.5",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_coarse_sub_pc_factor_zeropivot": TINY_PIVOT,
    }
    return {prefix + name: value for name, value in options.items()}


class BlockMultigrid:
    """A cycle on one block of ``L``, applied to later blocks where they overlap it. Collective."""

    def __init__(
        self, graph: FluxGraph, options: Options, nodes: Indices, matrix: PETSc.Mat
    ) -> None:
        self._position = np.full(graph.size, -1, np.int32)
        self._position[nodes] = np.arange(len(nodes), dtype=np.int32)
        self._here: Any = slice(None)
        self._there: Any = slice(None)
        self._vectors = matrix.createVecs()
        self._pc = pc = PETSc.PC().create(graph.comm)
        pc.setOptionsPrefix(options.prefix + "block_")
        pc.setOperators(matrix)
        with options.applied(gamg_options("block_")):
            pc.setFromOptions()
            pc.setUp()
            pc.setUpOnBlocks()

    def follow(self, nodes: Indices) -> int:
        """Solve on these nodes from now on. Returns how many of them here are covered."""
        position = self._position.take(nodes)
        # Both lists of nodes are sorted, so two masks pair them up.
        self._here, self._there = position >= 0, np.zeros(self._vectors[0].local_size, bool)
        self._there[position[self._here]] = True
        return int(np.count_nonzero(self._here))

    def solve(self, rhs: Floats) -> Floats:
        """An approximate solution on the covered nodes, and zero on the others."""
        (source, correction), solution = self._vectors, np.zeros(len(rhs))
        source.zeroEntries()
        source.array_w[self._there] = rhs[self._here]
        self._pc.apply(source, correction)
        solution[self._here] = correction.array_r[self._there]
        return solution

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the hierarchy."""
        self._pc.view(viewer)

    def release(self) -> None:
        """Free the PETSc objects."""
        for item in (self._pc, *self._vectors):
            item.destroy()
