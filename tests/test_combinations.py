"""Options drawn at random and used together. Each call must keep every promise."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import WORLD, boundary_condition, warped_mesh
from fpcontrol import BoundPreservingStep, LocalBounds
from random_cases import SEEDS
from reference import assert_ghosts_updated, gather

CHOICES = {
    "cell": ["interval", "triangle", "quadrilateral"],
    "element": [("Lagrange", 1), ("Lagrange", 2), ("DG", 0), ("DG", 1)],
    "solver": ["newton", "sweep"],
    "scale": [1e-20, 1.0, 1e25],
    "on_infeasible": ["raise", "keep-bounds", "keep-mass"],
    "weighted": [False, True],
    "total": [False, True],
    "local": [False, True],
    "dirichlet": [False, True],
    "given_mass": [False, True],
    "enforce": ["everywhere", "nodes"],
    "copy": [False, True],
    "quadrature_degree": [None, 5],
    "conserved": [False, False, True],
}


def mixture(V, scale, phase):
    """Three fields that sum to `scale` and leave [0, scale], in waves of a random phase."""
    fields = [fem.Function(V) for _ in range(3)]
    fields[0].interpolate(lambda x: 0.3 + 0.42 * np.sin(7 * x[0] + 2 * x[1] + phase))
    fields[1].interpolate(lambda x: 0.35 + 0.168 * np.cos(5 * x[0] - 3 * x[1]))
    fields[2].x.array[:] = 1 - fields[0].x.array - fields[1].x.array
    for u in fields:
        u.x.array[:] *= scale
    return fields


@pytest.mark.parametrize(
    "seed", [3 * seed + i for seed in SEEDS for i in range(3)] + list(range(900, 930))
)
def test_bounds_masses_and_total_hold(seed):
    random = np.random.default_rng(seed)
    drawn = {name: values[random.integers(len(values))] for name, values in CHOICES.items()}
    domain = warped_mesh(drawn["cell"])
    scale = drawn["scale"]
    phase = random.uniform(0, 6)
    V = fem.functionspace(domain, drawn["element"])
    fields = mixture(V, scale, phase)
    x = ufl.SpatialCoordinate(domain)
    degree = drawn["quadrature_degree"]
    weight = 1 + 2 * (abs(x[0] - 0.37) if degree else x[0]) if drawn["weighted"] else None
    dx = ufl.dx(domain, degree=degree) if degree else ufl.dx(domain)
    conserved = drawn["conserved"] and not drawn["total"] and drawn["on_infeasible"] != "keep-mass"

    def amount(u):
        density = u * (1 + 0.3 * (u / fem.Constant(domain, scale)) ** 2) if conserved else u
        return (density if weight is None else weight * density) * dx

    bounds = [(0, scale)] * 3
    if drawn["local"]:
        bounds[1] = LocalBounds(fields[1].copy(), within=(0, scale))
    bcs = [[], [], []]
    if drawn["dirichlet"] and drawn["element"][0] == "Lagrange" and not drawn["local"]:
        for of_field, u, share in zip(bcs, fields, (0.2, 0.5, 0.3), strict=True):
            of_field.append(boundary_condition(V, share * scale))
            of_field[0].set(u.x.array)

    def masses():
        return np.array([WORLD.allreduce(fem.assemble_scalar(fem.form(amount(u)))) for u in fields])

    # A given mass moves a little from the last field to the first, which keeps their sum.
    expected = masses() + drawn["given_mass"] * 0.01 * masses()[0] * np.array([1, 0, -1])
    step = BoundPreservingStep(
        [V] * 3,
        bounds,
        total=scale if drawn["total"] else None,
        bcs=bcs,
        weight=None if conserved else weight,
        conserved=amount if conserved else None,
        quadrature_degree=degree,
        enforce=drawn["enforce"],
        solver=drawn["solver"],
        on_infeasible=drawn["on_infeasible"],
    )
    mass = list(expected) if drawn["given_mass"] else None
    before = list(map(gather, fields))
    if drawn["copy"]:
        report = step.apply(fields, mass=mass, out=(shown := [fem.Function(V) for _ in fields]))
        assert np.array_equal(before, list(map(gather, fields)))
        fields = shown
    else:
        report = step.apply(fields, mass=mass)

    values = np.array([gather(u) for u in fields]) / scale
    supplied = np.array([each.boundary_mass for each in report.fields])
    assert report.changed_nodes > 0 and report.relaxed is None
    assert values.min() >= -1e-14 and values.max() <= 1 + 1e-14
    assert masses() - supplied == pytest.approx(expected, rel=1e-12, abs=0)
    if drawn["total"]:
        assert np.abs(values.sum(axis=0) - 1).max() < 1e-13
    for u in fields:
        assert_ghosts_updated(u)
