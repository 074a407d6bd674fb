"""Seeded problems on random graphs."""

import os

import numpy as np
from dolfinx import fem

from cases import CELLS, p1, warped_mesh
from fpcontrol import BoundPreservingStep
from reference import mass_matrix

SEEDS = range(int(os.environ.get("FPCONTROL_TEST_SEEDS", "24")))


def scatter(V, values):
    u = fem.Function(V)
    (first, last) = V.dofmap.index_map.local_range
    u.x.array[: last - first] = values[first:last]
    u.x.scatter_forward()
    return u


def random_problem(seed):
    """A target that is a feasible field plus a perturbation of zero mass."""
    rng = np.random.default_rng(seed)
    cell = CELLS[seed % 5]
    n = rng.integers(2, {"interval": 80, "triangle": 12, "quadrilateral": 12}.get(cell, 5))
    V = p1(warped_mesh(cell, int(n), ghosts=rng.random() < 0.5))
    V.mesh.geometry.x[:] *= 10 ** rng.uniform(-9, 3)
    M = mass_matrix(V)
    m = M.sum(axis=1)
    size = M.shape[0]
    inside = rng.random(size) ** rng.choice([0.2, 1, 5])
    lower = np.zeros(size)
    upper = np.ones(size)
    kind = rng.choice(["global", "one-sided", "narrow"])
    if kind == "one-sided":
        upper += np.inf
    elif kind == "narrow":
        width = rng.random(size) * rng.choice([0, 1e-3, 1], size)
        width[0] = 1
        lower = inside - width * rng.random(size)
        upper = inside + width * rng.random(size)
    kick = (
        rng.normal(size=size) * (rng.random(size) < rng.uniform(0.1, 1)) * 10 ** rng.uniform(-1, 1)
    )
    kick[:2] = -5, 5
    return V, M, inside + kick - m @ kick / m.sum(), lower, upper, rng


def correct(V, target, lower, upper, solver="newton"):
    u = scatter(V, target)
    step = BoundPreservingStep(V, (scatter(V, lower), scatter(V, upper)), solver=solver)
    step.apply(u)
    return u, step
