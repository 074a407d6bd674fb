"""Meshes that move, weights that change, and weights that no rule integrates exactly."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cases import ALL_SOLVERS, WORLD, field, p1, unit_mesh, warped_mesh
from fpcontrol import BoundPreservingStep
from reference import gather, integral

ELEMENTS = [("Lagrange", 1), ("Lagrange", 2), ("DG", 0), ("DG", 1)]


def assert_keeps(step, u, weight=1):
    domain = u.function_space.mesh
    before = integral(weight * u, domain)
    assert step.apply(u).changed_nodes
    assert integral(weight * u, domain) == pytest.approx(before, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("element", "solver"),
    [(ELEMENTS[0], solver) for solver in ALL_SOLVERS]
    + [(element, solver) for element in ELEMENTS[1:] for solver in ("newton", "sweep")],
)
def test_the_step_follows_a_moving_mesh(element, solver, caplog):
    V = fem.functionspace(warped_mesh(n=7), element)
    step = BoundPreservingStep(V, (0, 1), solver=solver)
    x = V.mesh.geometry.x
    step.apply(field(V))
    # The second move concerns one corner, and so not every rank.
    for move in (0.3 * x[:, 0] ** 2, 0.03 * (x[:, 0] + x[:, 1] > 1.9)):
        x[:, 0] += move
        u = field(V)
        expected = field(V)
        assert_keeps(step, u)
        BoundPreservingStep(V, (0, 1), solver=solver).apply(expected)
        np.testing.assert_allclose(gather(u), gather(expected), rtol=0, atol=1e-6)
    assert not caplog.text


@pytest.mark.kernels
@pytest.mark.parametrize("solver", ["newton", "sweep"])
@pytest.mark.parametrize("element", ELEMENTS)
def test_a_band_that_dries_and_floods(element, solver):
    V = fem.functionspace(unit_mesh("triangle", 10), element)
    depth = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + x[0])
    step = BoundPreservingStep(V, (0, 1), weight=depth, solver=solver)
    for width in (0.0, 0.15, 0.05, 0.0):
        depth.interpolate(lambda x, w=width: 1e9 * (1 + w + x[0]) * (abs(x[1] - 0.45) > w))
        step.update_weight()
        u = field(V)
        expected = field(V)
        assert_keeps(step, u, depth)
        BoundPreservingStep(V, (0, 1), weight=depth, solver=solver).apply(expected)
        np.testing.assert_allclose(gather(u), gather(expected), rtol=0, atol=1e-6)


def test_an_update_keeps_what_newton_has_learned():
    V = p1(warped_mesh("quadrilateral", 40))
    density = field(V, lambda x: 1 + x[0])
    step = BoundPreservingStep(V, (0.2, 0.8), weight=density)
    first = step.apply(field(V))
    preconditioner = step._pipeline.core.corrector.solvers[0]._linear.preconditioner
    inner = preconditioner.inner
    density.x.array[:] **= 1.001
    step.update_weight()
    assert inner is not None and preconditioner.inner is inner
    assert step.apply(field(V)).iterations < first.iterations


@pytest.mark.parametrize("kind", ["function", "constant"])
def test_a_weight_that_changed_unannounced_warns_once(kind, caplog):
    W = fem.functionspace(warped_mesh(), ("Lagrange", 1, (2,)))
    V = p1(W.mesh)
    w = field(W, lambda x: 1 + x[:2])
    slope = fem.Constant(W.mesh, 1.0)
    step = BoundPreservingStep(V, (0, 1), weight=1 + slope * w[0])
    step.apply(expected := field(V))
    w.x.array[1::2] *= 2
    step.apply(field(V))
    assert not caplog.text
    (slope.value if kind == "constant" else w.x.array)[...] *= 3
    for _ in range(2):
        step.apply(u := field(V))
    np.testing.assert_allclose(gather(u), gather(expected), rtol=0, atol=1e-6)
    assert caplog.text.count("update_weight()") == (WORLD.rank == 0)


@pytest.mark.parametrize(
    ("cell", "element", "kind"),
    [("triangle", element, "kink") for element in ELEMENTS]
    + [
        ("quadrilateral", ELEMENTS[0], "root"),
        ("tetrahedron", ELEMENTS[1], "kink"),
        ("hexahedron", ELEMENTS[0], "step"),
    ],
)
def test_the_mass_is_that_of_the_users_form(cell, element, kind):
    V = fem.functionspace(warped_mesh(cell), element)
    bed = field(p1(V.mesh), lambda x: x[1] + 0.15 * np.sin(9 * x[0]))
    weight = {
        "kink": ufl.max_value(0.63 - bed, 0),
        "root": ufl.sqrt(abs(bed - 0.4)),
        "step": ufl.conditional(bed < 0.5, 1.0, 0.1),
    }[kind]
    assert_keeps(BoundPreservingStep(V, (0, 1), weight=weight), field(V), weight)


def test_a_curved_surface():
    parent = unit_mesh("hexahedron", 5)
    top = mesh.locate_entities_boundary(parent, 2, lambda x: np.isclose(x[2], 1))
    V = p1(mesh.create_submesh(parent, 2, top)[0])
    x = V.mesh.geometry.x
    x[:, 2] += np.sin(5 * x[:, 0] * x[:, 1])
    assert_keeps(BoundPreservingStep(V, (0.2, 0.8)), field(V))


def test_a_number_that_changes_in_a_bound_is_pointed_out(caplog):
    V = p1(unit_mesh())
    step = BoundPreservingStep(V, (0, 1))
    x = ufl.SpatialCoordinate(V.mesh)
    level = fem.Constant(V.mesh, 1.0)
    for level.value in (1.0, 1.1):
        step.apply(field(V), (0, level + x[0]))
    assert not caplog.text
    for number in (1.0, 1.1, 1.0):
        step.apply(field(V), (0, number + x[0]))
    assert caplog.text.count("Constant") == (WORLD.rank == 0)
