"""Multigrid for graph Laplacians."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from fpcontrol import _compat
from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.rows import as_matrix
from fpcontrol._kernels.loader import pointer, pointers
from fpcontrol._petsc.options import Options

# PETSc's pivot tolerance is absolute, and would reject the light nodes of a graded mesh.
TINY_PIVOT = 1e-300
# The rows of the coarsest level in 2D, whose factor costs less than the messages of two more
# levels. This decides only the speed.
_COARSEST_IF_PLANAR = 1500


def gamg_options(prefix: str, safe_across_ranks: bool = False) -> dict[str, object]:
    """Return the options for smoothed aggregation, with symmetric Gauss–Seidel as the smoother.

    Between ranks that sweep is Jacobi's, which can diverge on a coarse level and so break CG.
    ``safe_across_ranks`` takes l1-Jacobi instead, which converges for any scale below 2.
    """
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
    if safe_across_ranks and not _compat.HAS_L1_JACOBI:
        options |= {
            # Chebyshev's method diverges beyond its interval, so it must not take the guess above.
            "pc_gamg_use_sa_esteig": False,
            "mg_levels_ksp_type": "chebyshev",
            "mg_levels_ksp_max_it": 2,
            "mg_levels_pc_type": "jacobi",
        }
    elif safe_across_ranks:
        options |= {
            "mg_levels_ksp_max_it": 2,
            "mg_levels_ksp_richardson_scale": 1.7,
            "mg_levels_pc_type": "jacobi",
            "mg_levels_pc_jacobi_type": "rowl1",
        }
    return {prefix + name: value for name, value in options.items()}


def set_up(item: PETSc.PC | PETSc.KSP, options: Options, defaults: Mapping[str, object]) -> None:
    """Set up a preconditioner, or a KSP with its own, while their options are in place."""
    with options.applied(defaults):
        item.setFromOptions()
        item.setUp()
        item.setUpOnBlocks()


# 4 / 3 over the largest eigenvalue of the Jacobi-scaled Laplacian, which is about 1.5. This decides
# only the speed.
_DAMPING = 0.89


def interpolation(graph: FluxGraph, nodes: Indices, shift: Floats | None) -> PETSc.Mat:
    """Return the prolongation from aggregates to the ``nodes``. Collective.

    The operator is ``L`` plus a diagonal shift. This smoothed aggregation costs a fraction of
    GAMG's first level, which would square the graph. GAMG's other way to coarsen as fast, a
    distance-2 independent set, loops forever on several ranks if the block has small islands (PETSc
    3.25).
    """
    group = np.full(graph.ghosted_size, -1, np.int32)
    groups = graph.lib.aggregate(graph.struct, pointer(nodes), len(nodes), pointer(group))
    of_ghosts = graph.numbers_of_ghosts(group, groups)
    grouped = of_ghosts >= 0
    ghost_groups, position = np.unique(of_ghosts[grouped], return_inverse=True)
    group[graph.size :][grouped] = groups + position

    diagonal = graph.degree.take(nodes) + (0.0 if shift is None else shift)
    owned_columns, ghost_columns = graph.empty_rows(nodes)
    arguments = pointer(nodes), len(nodes), *pointers(diagonal, group), groups, _DAMPING
    graph.lib.smooth_groups(graph.struct, *arguments, owned_columns.struct, ghost_columns.struct)
    return as_matrix(graph.comm, (len(nodes), groups), owned_columns, ghost_columns, ghost_groups)


class BlockMultigrid:
    """The coarse-grid correction for one block of ``L``, and for later ones where they overlap it.

    The caller smooths. Every method is collective.
    """

    def __init__(
        self,
        graph: FluxGraph,
        options: Options,
        nodes: Indices,
        matrix: PETSc.Mat,
        shift: Floats | None,
    ) -> None:
        self._position = np.full(graph.size, -1, np.int32)
        self._position[nodes] = np.arange(len(nodes), dtype=np.int32)
        self._lib = graph.lib
        # Where each of today's nodes stands in the block of the set-up, or -1.
        self._places = self._position.take(nodes)
        self._interpolation = graph.owner.keep(interpolation(graph, nodes, shift))
        product = matrix.ptap(self._interpolation)
        # A product holds on to its factors and its work space.
        coarse = product.copy()
        product.destroy()
        coarse.setOption(PETSc.Mat.Option.SPD, True)
        vectors = self._interpolation.createVecLeft(), *coarse.createVecs()
        self._vectors = list(map(graph.owner.keep, vectors))
        self._pc = pc = graph.owner.keep(PETSc.PC().create(graph.comm))
        pc.setOptionsPrefix(options.prefix + "block_")
        pc.setOperators(coarse)
        defaults = gamg_options("block_", safe_across_ranks=graph.exchange.parallel)
        if graph.exchange.parallel and graph.dimension < 3:
            defaults["block_pc_gamg_coarse_eq_limit"] = _COARSEST_IF_PLANAR
        set_up(pc, options, defaults | {"block_pc_gamg_aggressive_coarsening": 0})

    def follow(self, nodes: Indices) -> int:
        """Solve on these nodes from now on. Returns how many of them here are covered."""
        self._places = self._position.take(nodes)
        return int(np.count_nonzero(self._places >= 0))

    def solve(self, rhs: Floats) -> Floats:
        """Return an approximate solution on the covered nodes, and zero on the others."""
        fine, source, correction = self._vectors
        places = len(rhs), pointer(self._places)
        fine.zeroEntries()
        self._lib.spread_to_places(*places, *pointers(rhs, fine.array_w))
        self._interpolation.multTranspose(fine, source)
        self._pc.apply(source, correction)
        self._interpolation.mult(correction, fine)
        solution = np.empty(len(rhs))
        self._lib.take_from_places(*places, *pointers(fine.array_r, solution))
        return solution

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the hierarchy."""
        self._pc.view(viewer)
