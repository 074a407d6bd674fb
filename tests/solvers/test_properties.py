"""Seeded random problems: mesh, field, bounds and scale."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import reference
from cases import CELLS, OPTIMIZERS, field, p1, warped_mesh
from fpcontrol import BoundPreservingStep
from fpcontrol._fem.discretization.mass_form import users_measure
from random_cases import SEEDS, correct, random_problem, scatter
from reference import gather, mass_matrix
from sampling import seeds


# With seed 325, three ranks hold one active node each, and only l1-Jacobi smooths their groups.
@pytest.mark.parametrize("seed", seeds(SEEDS, once_failed=[325]))
@pytest.mark.kernels
def test_properties(seed):
    V, M, target, lower, upper, rng = random_problem(seed)
    u, step = correct(V, target, lower, upper)
    result = gather(u)
    reference.assert_stationary(M, target, result, gather(step.potential()), lower, upper)
    assert step.apply(u).changed_nodes == 0 and np.array_equal(gather(u), result)

    scale = 10 ** rng.uniform(-20, 25)
    shift = rng.uniform(-100, 100)
    moved, _ = correct(V, *(scale * (values + shift) for values in (target, lower, upper)))
    error = np.abs(gather(moved) / scale - shift - result).max()
    assert error <= 2e-6 * np.abs(result - target).max()


@pytest.mark.parametrize("solver", OPTIMIZERS)
# With seed 20, the first node that BQNLS pins meets a bound. With 200 and 605, a round is undone
# where a loose gradient would pass the stopping test.
@pytest.mark.parametrize("seed", seeds(SEEDS[: len(SEEDS) // 4], once_failed=[20, 200, 605]))
def test_agreement_with_an_outside_solver(seed, solver):
    V, M, target, lower, upper, _ = random_problem(1000 + seed)
    reference.assert_optimal(
        M, target, gather(correct(V, target, lower, upper, solver)[0]), lower, upper
    )


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 3])
def test_one_step_through_unrelated_problems(seed):
    V, M, target, lower, upper, rng = random_problem(2000 + seed)
    m = M.sum(axis=1)
    step = BoundPreservingStep(V, (scatter(V, lower), scatter(V, upper)))
    for size in (0.01, 0.01, 3, 0.01, 0.1):
        kick = size * rng.normal(size=len(m))
        target = target + kick - m @ kick / m.sum()
        step.apply(u := scatter(V, target))
        reference.assert_stationary(M, target, gather(u), gather(step.potential()), lower, upper)


# Seed 2 jams an interior point that is not centred. In 1054 and 1147, a very light node is held at
# the wrong bound.
@pytest.mark.parametrize("seed", seeds([], once_failed=[2, 1054, 1147]))
def test_weights_of_high_contrast(seed):
    rng = np.random.default_rng(seed)
    cell = CELLS[seed % 5]
    n = int(rng.integers(2, 60 if cell == "quadrilateral" else 13))
    # One rank solves exactly, so that the fluxes balance even at the lightest nodes.
    V = p1(warped_mesh(cell, n, MPI.COMM_SELF, ghosts=rng.random() < 0.5))
    waves = rng.normal(size=(4, 3)) * rng.choice([3, 10, 40])
    phases = 6 * rng.random((4, 1))
    exponent = fem.Constant(V.mesh, float(rng.choice([0, 4, 10])))
    weight = ufl.exp(exponent * ufl.sin(7 * ufl.SpatialCoordinate(V.mesh)[0]))
    M = mass_matrix(V, weight, users_measure(V, weight))
    users = fem.assemble_vector(fem.form(weight * ufl.TestFunction(V) * ufl.dx)).array
    np.testing.assert_allclose(M.sum(axis=1), users, rtol=1e-13)
    step = BoundPreservingStep(V, (0, 1), weight=weight)
    for time in (0, 0.1, 0.2):
        u = field(V, lambda x, t=time: np.sin(waves @ x + phases + t).sum(axis=0))
        u.x.array[:] *= rng.choice([0.3, 1, 5])
        u.x.array[:] += rng.choice([0.02, 0.5, 0.9]) - np.average(gather(u), weights=M.sum(axis=1))
        target = gather(u)
        step.apply(u)
        reference.assert_stationary(M, target, gather(u), gather(step.potential()), 0, 1)


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 3])
@pytest.mark.kernels
def test_cells_that_are_full_to_round_off(seed):
    """Narrow bounds far from zero, in which the mean of each cell leaves almost no choice."""
    rng = np.random.default_rng(seed)
    V = fem.functionspace(warped_mesh(CELLS[1 + seed % 2], 12), ("DG", 1))
    shape = V.dofmap.index_map.size_global // V.element.space_dimension, V.element.space_dimension
    m = mass_matrix(V).sum(axis=1).reshape(shape)
    step = BoundPreservingStep(V, (None, None))
    for _ in range(6):
        size = 10 ** rng.uniform(-8, 0, (shape[0], 1))
        width = size * 10 ** rng.uniform(-3, 0, size.shape)
        kick = size * rng.normal(size=shape)
        kick -= (m * kick).sum(axis=1, keepdims=True) / m.sum(axis=1, keepdims=True)
        target = 1 + kick + width * rng.choice([0, 1e-9, 0.5, 1], size.shape)
        bounds = scatter(V, np.ones(m.size)), scatter(V, (1 + width + 0 * m).ravel())
        step.apply(u := scatter(V, target.ravel()), bounds)
        result = gather(u).reshape(shape)
        assert (result >= 1).all() and (result <= 1 + width).all()
        assert np.abs((m * (result - target)).sum(axis=1) / m.sum(axis=1)).max() < 1e-13
