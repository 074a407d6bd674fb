"""Several fields in one step, and a given mass."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import reference
from cases import ALL_SOLVERS, WORLD, boundary_condition, field, p1, unit_mesh, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from reference import coordinates, gather, integral, sorted_by_position

P1, P2 = (basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2))
FORMULAS = [wavy, lambda x: 2 * wavy(x[::-1] + x[0]), lambda x: 1 - wavy(x + 0.3)]


def arrange(layout, domain):
    """What the step is made for, what it is applied to, and a view of each field."""
    if layout == "list":
        spaces = [p1(domain) for _ in range(3)]
        views = list(map(fem.Function, spaces))
        return spaces, views, views
    element = {
        "blocked": basix.ufl.blocked_element(P1, (3,)),
        "nested": basix.ufl.mixed_element([P1, basix.ufl.blocked_element(P1, (2,))]),
        "components": basix.ufl.mixed_element([P1, P2, P1, P1]),
    }[layout]
    W = fem.functionspace(domain, element)
    w = fem.Function(W)
    if layout == "components":
        return [W.sub(i) for i in (3, 0, 2)], w, [w.sub(i) for i in (3, 0, 2)]
    nested = layout == "nested"
    return W, w, [w.sub(0), w.sub(1).sub(0), w.sub(1).sub(1)] if nested else list(w.split())


def values(view):
    return sorted_by_position(view.collapse() if view.function_space.component() else view)


@pytest.mark.parametrize("solver", ["newton", "sweep", "lin-more"])
@pytest.mark.parametrize("layout", ["list", "blocked", "nested", "components"])
def test_each_field_is_corrected_as_by_its_own_step(layout, solver):
    domain = warped_mesh()
    spaces, given, views = arrange(layout, domain)
    V = p1(domain)
    bounds = [(0, 1), LocalBounds(field(V, lambda x: 0.2 + 0.8 * FORMULAS[1](x))), (0.1, None)]
    bcs = [boundary_condition(views[2].function_space, 0.5)]
    for view, formula in zip(views, FORMULAS, strict=True):
        view.interpolate(formula)
    bcs[0].set(views[2].x.array)
    report = BoundPreservingStep(spaces, bounds, bcs=bcs, solver=solver).apply(given)
    for k, view in enumerate(views):
        u = field(V, FORMULAS[k])
        conditions = [boundary_condition(V, 0.5)] * (k == 2)
        for bc in conditions:
            bc.set(u.x.array)
        alone = BoundPreservingStep(V, bounds[k], bcs=conditions, solver=solver).apply(u)
        np.testing.assert_allclose(values(view), values(u), rtol=0, atol=2e-6)
        assert report.fields[k].max_violation == pytest.approx(alone.max_violation)
        reference.assert_ghosts_updated(view)
    assert report.max_correction == max(one.max_correction for one in report.fields)


@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 1)])
def test_local_bounds_from_the_whole_function(element):
    W = fem.functionspace(warped_mesh(n=6), (*element, (3,)))
    w, expected = (field(W, lambda x: [f(x) for f in FORMULAS]) for _ in range(2))
    old = field(W, lambda x: [0.1 + 0.8 * f(x) for f in FORMULAS])
    BoundPreservingStep(W, LocalBounds(old), solver="sweep").apply(w)
    for k in range(3):
        BoundPreservingStep(W.sub(k), LocalBounds(old), solver="sweep").apply(expected)
    np.testing.assert_allclose(gather(w), gather(expected), rtol=0, atol=1e-8)


@pytest.mark.parametrize("nested", [True, False])
def test_conditions_on_a_space_that_fields_share(nested, caplog):
    V = p1(warped_mesh())
    us = [field(V), field(V)]
    bcs = [boundary_condition(V, value) for value in (0.3, 0.6)]
    for u, bc in zip(us, bcs, strict=True):
        bc.set(u.x.array)
    BoundPreservingStep([V, V], (0, 1), bcs=[[bc] for bc in bcs] if nested else bcs).apply(us)
    left = coordinates(V)[0] < 1e-9
    assert [set(gather(u)[left]) for u in us] == [{0.3}, {0.6}] and not caplog.text


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
def test_a_shape_of_one(element):
    domain = warped_mesh(n=5)
    W = fem.functionspace(domain, (*element, (1,)))
    V = fem.functionspace(domain, element)
    w = field(W)
    u = field(V)
    old = field(W, lambda x: 0.1 + 0.8 * wavy(x))
    bc = boundary_condition(W, w.copy(), lambda x: np.isclose(x[0], 2))
    BoundPreservingStep(W, LocalBounds(old, (0 * old, 1)), bcs=[bc], weight=1 + old[0]).apply(w)
    BoundPreservingStep(V, LocalBounds(old, (0, 1)), weight=1 + old[0]).apply(u)
    np.testing.assert_allclose(gather(w), gather(u), rtol=0, atol=1e-12)


def test_twenty_fields_take_the_reductions_of_one(messages):
    domain = warped_mesh(n=24)
    counts = []
    for count in (1, 20):
        V = p1(domain)
        us = [field(V, lambda x, k=k: (1 + k) * wavy(x) - 0.1 * k) for k in range(count)]
        step = BoundPreservingStep([V] * count, (0, None), solver="sweep")
        messages.clear()
        assert step.apply(us).changed_nodes
        counts.append(messages["reductions"])
    assert counts[1] <= 1.5 * counts[0] and (counts[0] > 0) == (WORLD.size > 1)


def test_what_is_refused_leaves_every_field():
    domain = unit_mesh()
    V = p1(domain)
    for spaces, message in [
        ([V, fem.functionspace(domain, P2)], "unequal elements"),
        (fem.functionspace(domain, basix.ufl.mixed_element([P2, P1])), r"W\.sub\(0\)"),
        ([V, p1(unit_mesh())], "different meshes"),
        ([], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            BoundPreservingStep(spaces, (0, 1))
    step = BoundPreservingStep([V, V], (0, 1))
    a = field(V)
    b = field(V)
    for arguments, options, message in [
        ([[a]], {}, "2 fields, but got 1 functions"),
        ([a], {}, "same values"),
        ([[a, a]], {}, "same values"),
        ([[a, b], [(0, 1)] * 3], {}, "2 fields, but got bounds for 3"),
        ([[a, b], [(0, 1), (0, 0.1)]], {}, "does not fit"),
        ([[a, b]], {"mass": 0.5}, "got masses for 1"),
        ([[a, b]], {"mass": [0.5, np.nan]}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            step.apply(*arguments, **options)
        assert np.array_equal(gather(a), gather(b)) and gather(a).min() < 0


def drop(x):
    """Plateaus at 0.2 and 0.9, and a ramp between them."""
    return 0.2 + 0.7 * np.clip((0.35 - np.hypot(x[0] - 0.45, x[1] - 0.52)) / 0.1, 0, 1)


@pytest.mark.kernels
@pytest.mark.parametrize("factor", [0.97, 1.02])
@pytest.mark.parametrize(
    ("element", "solver"),
    [(("Lagrange", 1), solver) for solver in ALL_SOLVERS]
    + [(element, "sweep") for element in [("Lagrange", 2), ("DG", 0), ("DG", 1)]],
)
def test_a_given_mass_goes_where_the_field_varies(element, solver, factor):
    V = fem.functionspace(warped_mesh(n=24), element)
    u = field(V, drop)
    weight = 1 + ufl.SpatialCoordinate(V.mesh)[0]
    before = gather(u)
    wanted = factor * integral(weight * u, V.mesh)
    report = BoundPreservingStep(V, (0, 1), weight=weight, solver=solver).apply(u, mass=wanted)
    assert integral(weight * u, V.mesh) == pytest.approx(wanted, rel=1e-14, abs=0)
    x = coordinates(V)
    flat = abs(np.hypot(x[0] - 0.45, x[1] - 0.52) - 0.3) > 0.21
    assert flat.sum() > 20 and np.array_equal(gather(u)[flat], before[flat])
    assert report.max_correction > 0 and abs(report.mass_defect) < 1e-14
    assert gather(u).max() <= 1 + 1e-15


@pytest.mark.parametrize("solver", ["newton", "sweep"])
@pytest.mark.parametrize("factor", [0.3, 1.0, 1.01, 2.0])
def test_a_sharp_front_moves_to_make_room(factor, solver):
    V = p1(unit_mesh("interval", 60))
    u = field(V, lambda x: x[0] < 0.31)
    bcs = [boundary_condition(V, 1.0)]
    wanted = factor * integral(u, V.mesh)
    report = BoundPreservingStep(V, (0, 1), solver=solver, bcs=bcs).apply(u, mass=wanted)
    assert integral(u, V.mesh) == pytest.approx(wanted, rel=1e-14, abs=0)
    ordered = sorted_by_position(u)
    assert ordered[0] == 1 and not ordered[45:].any() and report.boundary_mass == 0
    assert (np.diff(ordered) <= 1e-12).all()


def test_a_given_mass_on_several_pieces_and_a_flat_field():
    parent = unit_mesh("interval", 30)
    cells = mesh.locate_entities(parent, 1, lambda x: abs(x[0] - 0.5) > 0.05)
    V = p1(mesh.create_submesh(parent, 1, cells)[0])
    step = BoundPreservingStep(V, (0, 1))
    left = coordinates(V)[0] < 0.5
    u = field(V, lambda x: np.where(x[0] < 0.5, x[0], 0.5))
    for wanted, flat in [(0.35, True), (0.8, False)]:
        step.apply(u, mass=wanted)
        assert integral(u, V.mesh) == pytest.approx(wanted, rel=1e-14, abs=0)
        assert (gather(u)[~left] == 0.5).all() == flat and np.ptp(gather(u)[~left]) < 1e-14


def test_a_given_mass_that_cannot_fit():
    V = p1(warped_mesh())
    u = field(V)
    with pytest.raises(InfeasibleBoundsError, match=r"mass 1\.5 does not fit"):
        BoundPreservingStep(V, (0, 1)).apply(u, mass=1.5)
    assert np.array_equal(gather(u), gather(field(V)))
    for policy, value in [("keep-bounds", 1.0), ("keep-mass", 1.5)]:
        assert BoundPreservingStep(V, (0, 1), on_infeasible=policy).apply(u, mass=1.5).relaxed
        np.testing.assert_allclose(gather(u), value, rtol=1e-14)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="differs between the ranks"):
            BoundPreservingStep(V, (0, 1)).apply(u, mass=0.1 * WORLD.rank)


@pytest.mark.parametrize("solver", ["newton", "sweep"])
def test_given_masses_with_a_total(solver):
    V = p1(warped_mesh(n=12))
    us = [
        field(V, drop),
        field(V, lambda x: 0.1 * x[0]),
        field(V, lambda x: 1 - drop(x) - 0.1 * x[0]),
    ]
    wanted = [
        integral(u, V.mesh) + change for u, change in zip(us, [0.02, -0.005, -0.015], strict=True)
    ]
    BoundPreservingStep([V] * 3, (0, 1), total=1, solver=solver).apply(us, mass=wanted)
    np.testing.assert_allclose([integral(u, V.mesh) for u in us], wanted, rtol=1e-14)
    np.testing.assert_allclose(sum(map(gather, us)), 1, rtol=2e-15)
