"""The updated factor against SciPy's solve, while nodes join and leave."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cases import CELLS, p1, warped_mesh
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.subspace import Subspace
from fpcontrol._solvers.linear.cholesky import UpdatedCholesky
from reference import laplacian, mass_matrix

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("cell", CELLS)
def test_solves_stay_exact_through_changes_of_side(cell):
    V = p1(warped_mesh(cell, comm=MPI.COMM_SELF))
    graph = Discretization(Subspace(V), None, None).graph
    rng = np.random.default_rng(3)
    L = sparse.csr_array(laplacian(mass_matrix(V)) / graph.unit)
    active = rng.random(graph.size) < 0.8
    factor = UpdatedCholesky(graph, np.flatnonzero(active).astype(np.int32), None)
    for changes in [1, 2, 3] * 40 + [graph.size // 2, 1]:
        active[rng.choice(graph.size, changes, replace=False)] ^= True
        nodes = np.flatnonzero(active).astype(np.int32)
        assert factor.follow(nodes) == len(nodes)
        rhs = rng.normal(size=len(nodes))
        expected = spsolve(L[nodes][:, nodes], rhs)
        assert np.abs(factor.solve(rhs) - expected).max() < 1e-11 * np.abs(expected).max()


def test_nodes_outside_the_envelope_get_zero():
    V = p1(warped_mesh("quadrilateral", 40, MPI.COMM_SELF))
    graph = Discretization(Subspace(V), None, None).graph
    x = V.tabulate_dof_coordinates()
    corner = x[:, :2].max(axis=1) < 0.1
    opposite = x[:, :2].min(axis=1) > 0.9
    factor = UpdatedCholesky(graph, np.flatnonzero(corner).astype(np.int32), None)
    nodes = np.flatnonzero(corner | opposite).astype(np.int32)
    assert factor.follow(nodes) == corner.sum()
    assert np.array_equal(factor.solve(np.ones(len(nodes))) > 0, corner[nodes])
