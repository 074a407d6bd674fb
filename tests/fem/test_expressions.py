"""The expressions that a bound or a weight may be."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cases import VERSION, field, p1, unit_mesh, warped_mesh
from fpcontrol import BoundPreservingStep, Remap, remap
from fpcontrol._fem.bounds import pointwise
from fpcontrol._fem.discretization.mass_form import is_polynomial
from fpcontrol._fem.subspace import Subspace
from reference import gather, integral


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("kind", ["Lagrange", "DG", "quadrature", "real"])
def test_a_bound_reads_a_component_of_any_vector(kind, size):
    V = p1(warped_mesh("interval"))
    if kind == "quadrature":
        # An expression can read quadrature values only at their own points.
        points = V.ufl_element().basix_element.points.copy()  # DOLFINx 0.9 wants them writable
        rule = {"points": points, "weights": np.full(2, 0.5), "scheme": "custom"}
        element = basix.ufl.quadrature_element("interval", (size,), **rule)
    elif kind == "real":
        if VERSION < (0, 11):
            pytest.skip("DOLFINx has real spaces from 0.11 on")
        element = basix.ufl.real_element("interval", (size,))
    else:
        element = basix.ufl.element(kind, "interval", 1, shape=(size,))
    vector = fem.Function(fem.functionspace(V.mesh, element))
    vector.x.array[size - 1 :: size] = -0.375
    u = field(V)
    BoundPreservingStep(V, (0, 2 * abs(vector[size - 1]))).apply(u)
    assert gather(u).max() == pytest.approx(0.75, abs=1e-15)


def test_a_term_that_is_used_twice_is_computed_once(monkeypatch):
    divisions = []

    def divide(numerator, denominator):
        divisions.append(1)
        return numerator / denominator

    monkeypatch.setitem(pointwise._OPERATORS, ufl.classes.Division, divide)
    V = p1(warped_mesh())
    root = square = polynomial = field(V, lambda x: 0.4 + 0.3 * x[0])
    for _ in range(40):
        root = 0.5 * (root + square / root)
        polynomial = polynomial * (2 - polynomial)
    values = pointwise.formula_on_dofs(root, Subspace(V))()
    np.testing.assert_allclose(values**2, square.x.array[: len(values)], rtol=1e-15)
    assert len(divisions) == 40
    assert is_polynomial(polynomial)
    assert not is_polynomial(root)


@pytest.mark.parametrize("with_coordinates", [False, True])
def test_a_constant_of_the_parent_mesh_serves_on_a_submesh(with_coordinates):
    parent = unit_mesh()
    cells = mesh.locate_entities(parent, 2, lambda x: x[0] < 0.7)
    V = p1(mesh.create_submesh(parent, 2, cells)[0])
    x = ufl.SpatialCoordinate(V.mesh)
    level = fem.Constant(parent, 5.0)
    weight = level + x[0] if with_coordinates else level
    upper = level + 0.1 * x[1] if with_coordinates else level
    step = BoundPreservingStep(V, (0, upper), weight=weight)
    level.value = 0.8
    step.update_weight()
    u = field(V)
    before = integral((0.8 + with_coordinates * x[0]) * u, V.mesh)
    step.apply(u)
    assert integral((0.8 + with_coordinates * x[0]) * u, V.mesh) == pytest.approx(before, 1e-14)
    assert 0.8 <= gather(u).max() <= 0.8 + 0.1 * with_coordinates
    np.testing.assert_allclose(gather(remap(0.3, V, weight=weight)), 0.3, rtol=1e-12)


def test_no_call_compiles_a_form(monkeypatch):
    """A short run must fill the cache, even if it has nothing to correct."""
    old, new = (fem.functionspace(warped_mesh(n=n), ("Lagrange", 2)) for n in (8, 4))
    step = BoundPreservingStep(new, (0, 1), conserved=lambda h: ufl.exp(h) * ufl.dx)
    transfer = Remap(old, new)
    monkeypatch.setattr("dolfinx.jit.ffcx_jit", None)
    assert step.apply(field(new)).changed_nodes
    transfer.apply(field(old, lambda x: (x[0] - 0.43) ** 2), fem.Function(new))
