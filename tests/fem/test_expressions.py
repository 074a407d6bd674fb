"""The expressions that a bound or a weight may be."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import VERSION, field, p1, warped_mesh
from fpcontrol import BoundPreservingStep
from fpcontrol._fem.bounds import pointwise
from fpcontrol._fem.graphs.mass_form import is_polynomial
from fpcontrol._fem.subspace import Subspace
from reference import gather


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("kind", ["Lagrange", "DG", "quadrature", "real"])
def test_a_bound_reads_a_component_of_any_vector(kind, size):
    V = p1(warped_mesh("interval"))
    if kind == "quadrature":
        # An expression can read quadrature values only at their own points.
        points = V.ufl_element().basix_element.points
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
