"""The conservative projection, and the paper's values for it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cases import OPTIMIZERS, WORLD, field, p1, unit_mesh, warped_mesh
from fpcontrol import forms, remap
from reference import gather, integral
from support.shapes import three_bodies


def extremes(values):
    return pytest.approx([values.min(), values.max()], abs=5.1e-4)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_the_papers_remap(solver):
    V = p1(unit_mesh("quadrilateral", 64))
    u = remap(three_bodies, V, solver=solver)
    target = forms.project(three_bodies, V)
    assert extremes(gather(target)) == [-0.334, 1.352]
    assert extremes(gather(field(V, three_bodies)) - gather(u)) == [-0.178, 0.478]
    assert gather(u).min() == 0 and gather(u).max() <= 1 + 1e-15
    assert integral(u, V.mesh) == pytest.approx(integral(target, V.mesh), rel=1e-14, abs=0)


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_callable_and_expression_agree(cell):
    V = p1(warped_mesh(cell))
    x = ufl.SpatialCoordinate(V.mesh)
    u = remap(lambda x: x[0] + 2 * x[1] < 1.1, V)
    expected = remap(ufl.conditional(x[0] + 2 * x[1] < 1.1, 1.0, 0.0), V)
    np.testing.assert_allclose(gather(u), gather(expected), rtol=0, atol=1e-9)
    assert gather(u).min() >= 0 and gather(u).max() <= 1 + 1e-15


def test_weighted_mass_of_a_polynomial():
    V = p1(warped_mesh())
    r = ufl.SpatialCoordinate(V.mesh)[0]
    u = remap(lambda x: x[0] ** 6, V, (0, 0.5), weight=r, quadrature_degree=8)
    assert gather(u).max() == 0.5
    assert integral(r * u, V.mesh) == pytest.approx(1 / 8, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("cell", "element"), [("triangle", ("P", 3)), ("quadrilateral", ("DG", 2))]
)
def test_a_weight_that_ends_inside_cells(cell, element):
    V = fem.functionspace(warped_mesh(cell, 10), element)
    x = ufl.SpatialCoordinate(V.mesh)
    weight = ufl.conditional(x[1] > 0.52, 1.0, 0.0)
    linear = 1 + x[0] + 2 * x[1]
    for project in (forms.project, remap):
        u = project(linear, V, weight=weight)
        assert integral(weight * abs(u - linear), V.mesh) < 5e-3
    assert gather(u).max() <= 4


def test_a_weight_that_leaves_the_mass_matrix_singular():
    V = fem.functionspace(unit_mesh("triangle", 9), ("P", 4))
    V.mesh.geometry.x[:, 0] **= 2
    x = ufl.SpatialCoordinate(V.mesh)
    weight = ufl.conditional(x[1] + 0.3 * x[0] > 0.55, 1.0, 1e-8)
    exact = 1 + x[0] * x[1]
    u = forms.project(exact, V, weight=weight)
    assert integral(weight * abs(u - exact), V.mesh) < 1e-4


def test_a_weight_that_varies_by_twelve_orders_between_cells():
    V = fem.functionspace(warped_mesh("triangle", 10), ("P", 3))
    cells = fem.functionspace(V.mesh, ("DG", 0))
    weight = field(cells, lambda x: 10 ** (6 * np.sin(9 * x[0] + 14 * x[1])))
    u = forms.project(lambda x: 1 + x[0] * x[1], V, weight=weight)
    np.testing.assert_allclose(gather(u), gather(field(V, lambda x: 1 + x[0] * x[1])), rtol=1e-7)


@pytest.mark.parametrize("value", [0.0, 3e20])
def test_a_constant(value):
    np.testing.assert_allclose(gather(remap(value, p1(warped_mesh()))), value, rtol=1e-14)


@pytest.mark.parametrize("n", [24, 17, 7])
def test_a_function_on_another_mesh(n):
    source = field(p1(unit_mesh("quadrilateral", 12)), three_bodies)
    u = remap(source, p1(unit_mesh("quadrilateral", n)))
    assert gather(u).min() >= -1e-15 and gather(u).max() <= 1 + 1e-15
    mass = integral(source, source.function_space.mesh)
    assert integral(u, u.function_space.mesh) == pytest.approx(mass, rel=1e-14, abs=0)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_function_of_an_unsupported_element_is_sampled(degree):
    source = field(fem.functionspace(warped_mesh(n=9), ("CR", 1)), three_bodies)
    V = fem.functionspace(unit_mesh("quadrilateral", 11), ("Lagrange", degree))
    mass = integral(source, source.function_space.mesh)
    for u in remap(source, V), forms.project(source, V), forms.project(source, V, lumped=True):
        assert integral(u, V.mesh) == pytest.approx(mass, rel=1e-13, abs=0)
    plane = field(source.function_space, lambda x: x[0] + 2 * x[1])
    exact = field(V, lambda x: x[0] + 2 * x[1])
    np.testing.assert_allclose(gather(forms.project(plane, V)), gather(exact), atol=1e-12)


def test_a_part_of_another_mesh():
    source = field(p1(unit_mesh()), lambda x: x[0] + 2 * x[1])
    u = remap(source, p1(mesh.create_rectangle(WORLD, [[0, 0], [0.5, 1]], [5, 7])))
    assert integral(u, u.function_space.mesh) == pytest.approx(0.625, rel=1e-13)


def test_bad_sources():
    V = p1(unit_mesh())
    half = field(p1(mesh.create_rectangle(WORLD, [[0, 0], [0.5, 1]], [4, 4])))
    for source, message in [
        (half, "does not cover"),
        (lambda x: x, "n values"),
        (lambda x: np.nan, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            remap(source, V)
