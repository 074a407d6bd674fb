"""Quadrature points as the target of `Remap`."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import reference
from cases import WORLD, p1, unit_mesh, warped_mesh
from fpcontrol import Remap


def at_points(domain, degree, formula=None, shape=()):
    element = basix.ufl.quadrature_element(domain.basix_cell(), value_shape=shape, degree=degree)
    u = fem.Function(fem.functionspace(domain, element))
    if formula:
        u.interpolate(formula)
    return u


def integral(expression, degree):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(degree=degree))))


def band(x):
    return np.maximum(0.3 - abs(x[0] - 0.8 * x[1]), 0)


@pytest.mark.ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_a_strain_keeps_its_range_and_its_weighted_integral(cell, degree):
    old = at_points(unit_mesh(cell), 2, band)
    new = at_points(warped_mesh(cell, 5), degree)
    weights = [1 + ufl.SpatialCoordinate(u.function_space.mesh)[0] ** 2 for u in (old, new)]
    Remap(old.function_space, new.function_space, weight=tuple(weights)).apply(old, new)
    values = reference.gather(new)
    assert 0 <= values.min() < 0.1 < values.max() <= reference.gather(old).max()
    assert integral(weights[1] * new, degree) == pytest.approx(integral(weights[0] * old, 2), 1e-12)
    reference.assert_ghosts_updated(new)


def test_linear_components_arrive_exactly():
    def formula(x):
        return np.array([1 + x[0] - 2 * x[1], 3 * x[1]])

    old = fem.Function(fem.functionspace(unit_mesh(), ("Lagrange", 1, (2,))))
    old.interpolate(formula)
    new = at_points(warped_mesh(n=5), 2, shape=(2,))
    transfer = Remap(old.function_space, new.function_space)
    transfer.apply(old, new)
    exact = at_points(new.function_space.mesh, 2, formula, (2,))
    assert np.allclose(reference.gather(new), reference.gather(exact), rtol=0, atol=1e-10)
    with pytest.raises(ValueError, match="u_new is not a function on the new space"):
        transfer.apply(old, fem.Function(p1(new.function_space.mesh)))
