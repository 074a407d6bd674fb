"""Smoothed aggregation on the flux graph, at a fraction of the cost of GAMG's first level.

GAMG would square the graph. Its other way to coarsen as fast, a distance-2 independent set, loops
forever on several ranks if the block has small islands (PETSc 3.25).
"""

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.rows import as_matrix
from fpcontrol._kernels.loader import pointer, pointers

# 4 / 3 over the largest eigenvalue of the Jacobi-scaled Laplacian, which is about 1.5.
_DAMPING = 0.89


def interpolation(graph: FluxGraph, nodes: Indices, shift: Floats | None) -> PETSc.Mat:
    """From groups of neighbours to the ``nodes``, for ``L`` plus a diagonal shift. Collective."""
    group = np.full(graph.ghosted_size, -1, np.int32)
    groups = graph.lib.aggregate(graph.struct, pointer(nodes), len(nodes), pointer(group))
    of_ghosts = graph.numbers_of_ghosts(group, groups)
    grouped = of_ghosts >= 0
    far_groups, position = np.unique(of_ghosts[grouped], return_inverse=True)
    group[graph.size :][grouped] = groups + position

    diagonal = graph.degree.take(nodes) + (0.0 if shift is None else shift)
    near, far = graph.empty_rows(nodes)
    arguments = pointer(nodes), len(nodes), *pointers(diagonal, group), groups, _DAMPING
    graph.lib.smooth_groups(graph.struct, *arguments, near.struct, far.struct)
    return as_matrix(graph.comm, (len(nodes), groups), near, far, far_groups)
