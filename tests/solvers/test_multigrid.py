"""The multigrid of the default solver."""

import numpy as np
import pytest

from cases import CELLS, field, p1, unit_mesh, warped_mesh
from fpcontrol import BoundPreservingStep
from fpcontrol._solvers.linear.multigrid import _DAMPING, interpolation
from reference import gather_rows, laplacian, mass_matrix

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("shifted", [False, True])
def test_the_interpolation_is_a_smoothed_partition(cell, shifted):
    V = p1(warped_mesh(cell))
    graph = BoundPreservingStep(V, (0, 1))._pipeline.discretization.graph
    rng = np.random.default_rng(3)
    chosen = rng.random(graph.global_size) < 0.7
    shift = shifted * rng.random(graph.global_size)
    owned = slice(graph.first, graph.first + graph.size)
    nodes = np.flatnonzero(chosen[owned]).astype(np.int32)
    result = gather_rows(
        interpolation(graph, nodes, shift[owned][nodes] if shifted else None)
    ).toarray()

    A = (laplacian(mass_matrix(V)) / graph.unit + np.diag(shift))[np.ix_(chosen, chosen)]
    partition = np.linalg.solve(np.eye(len(A)) - _DAMPING * A / np.diag(A)[:, None], result)
    member = partition > 0.5
    np.testing.assert_allclose(partition, member, atol=1e-9)
    linked = np.count_nonzero(A, axis=1) > 1
    assert (member.sum(axis=1)[linked] == 1).all() and member.any(axis=0).all()
    assert member.shape[1] < 0.5 * len(A)


@pytest.mark.parametrize("cell, sizes", [("triangle", (32, 128)), ("hexahedron", (12, 30))])
def test_linear_iterations_hardly_grow_with_the_mesh(cell, sizes):
    counts = []
    for n in sizes:
        V = p1(unit_mesh(cell, n))
        u = field(V, lambda x: np.where(x[0] < 0.7, -0.01 * (1 + x[1]), 9.0))
        # Any option of the multigrid turns the Cholesky factor off.
        step = BoundPreservingStep(V, (0, None), petsc_options={"block_pc_type": "gamg"})
        counts.append(step.apply(u).linear_iterations)
    assert counts[1] <= 2 * counts[0] <= 40
