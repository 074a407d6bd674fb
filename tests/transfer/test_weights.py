"""Remap with one weight that the two meshes integrate differently."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import field, p1, unit_mesh
from fpcontrol import Remap
from reference import gather, integral

WEIGHTS = {
    "jump": lambda x: ufl.conditional(x[1] + 0.3 * x[0] > 0.55, 1.0, 1e-8),
    "shore": lambda x: ufl.conditional(x[1] + 0.3 * x[0] > 0.55, 1.0, 0.0),
    "power": lambda x: x[1] ** 8,
}


def weight_on(domain, name):
    return WEIGHTS[name](ufl.SpatialCoordinate(domain))


def mass(u, name):
    domain = u.function_space.mesh
    return integral(weight_on(domain, name) * u, domain)


@pytest.mark.parametrize("name", WEIGHTS)
@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 1)])
def test_the_range_holds(element, name):
    old, new = (fem.functionspace(unit_mesh("triangle", n), element) for n in (11, 14))
    u = field(old, lambda x: 1 + x[0] + x[1] / 2)
    result = fem.Function(new)
    weight = weight_on(new.mesh, name)
    assert Remap(old, new, weight=weight).apply(u, result).relaxed is None
    assert gather(result).min() >= 1 - 1e-14 and gather(result).max() <= 2.5 + 1e-14
    assert mass(result, name) == pytest.approx(mass(u, name), rel=1e-13)
    error = abs(result - field(new, lambda x: 1 + x[0] + x[1] / 2))
    assert integral(weight * error, new.mesh) < 0.01 * mass(u, name)


def test_a_constant_and_a_total_give_way_evenly():
    old = p1(unit_mesh("triangle", 11))
    new = p1(unit_mesh("triangle", 14))
    one = field(old, lambda x: 1 + 0 * x[0])
    weight = weight_on(new.mesh, "jump")
    expected = mass(one, "jump") / integral(weight, new.mesh)
    results = [fem.Function(new), fem.Function(new)]
    assert Remap(old, new, weight=weight).apply(one, results[0]).relaxed == "bounds"
    np.testing.assert_allclose(gather(results[0]), expected, rtol=1e-6)

    fractions = [field(old, lambda x: x[0] ** 2), field(old, lambda x: 1 - x[0] ** 2)]
    Remap([old, old], [new, new], weight=weight, total=1.0).apply(fractions, results)
    assert np.abs(sum(map(gather, results)) - 1).max() <= 2 * abs(expected - 1)
    for u, result in zip(fractions, results, strict=True):
        assert mass(result, "jump") == pytest.approx(mass(u, "jump"), rel=1e-13)
