"""Dirichlet boundaries that supply mass, inlet profiles, inflows, and conditions on twins."""

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem

from cases import (
    ALL_SOLVERS,
    WORLD,
    any_linear_problem,
    boundary_condition,
    field,
    p1,
    unit_mesh,
    warped_mesh,
    wavy,
)
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from reference import coordinates, gather, integral

ACCURATE = {"ksp_type": "gmres", "ksp_rtol": 1e-14, "pc_type": "bjacobi"}


def on_right(x):
    return np.isclose(x[0], 1)


def implicit_step(old, bcs, diffusion, drift=0.0):
    u = ufl.TrialFunction(old.function_space)
    w = ufl.TestFunction(old.function_space)
    form = u * w + diffusion * ufl.dot(ufl.grad(u), ufl.grad(w)) + drift * u.dx(0) * w
    return any_linear_problem(form * ufl.dx, old * w * ufl.dx, bcs=bcs, petsc_options=ACCURATE)


def run(step, problem, old, steps):
    """Time steps whose mass balance must close. Yields each report."""
    domain = old.function_space.mesh
    mass = fem.form(problem.u * ufl.dx)
    for _ in range(steps):
        u = problem.solve()
        before = WORLD.allreduce(fem.assemble_scalar(mass))
        size = integral(abs(u), domain)
        report = step.apply(u)
        gained = WORLD.allreduce(fem.assemble_scalar(mass)) - before
        assert abs(gained - report.boundary_mass) < 2e-14 * size
        assert abs(report.mass_defect) < 1e-14 and report.relaxed is None
        old.x.array[:] = u.x.array
        yield report


@pytest.mark.parametrize(
    ("cell", "degree", "solver", "local"),
    [("interval", 1, solver, False) for solver in ALL_SOLVERS]
    + [
        (*case, solver, local)
        for case in [("triangle", 1), ("quadrilateral", 2), ("tetrahedron", 1)]
        for solver, local in [("newton", False), ("sweep", False), ("sweep", True)]
    ],
)
def test_a_value_switched_on_over_a_clean_domain(cell, degree, solver, local):
    V = fem.functionspace(warped_mesh(cell), ("Lagrange", degree))
    old = fem.Function(V)
    bcs = [boundary_condition(V, 3e20)]
    value = 3e20
    bounds = LocalBounds(old) if local else (0, value)
    step = BoundPreservingStep(V, bounds, bcs=bcs, solver=solver)
    for number, report in enumerate(run(step, implicit_step(old, bcs, 1e-5), old, 3)):
        assert number or report.boundary_mass > 0
        assert gather(old).min() >= -1e-15 * value and gather(old).max() <= value * (1 + 1e-14)
        np.testing.assert_allclose(gather(old)[coordinates(V)[0] < 1e-9], value, rtol=1e-14)


def test_a_closed_boundary_still_refuses():
    V = p1(unit_mesh("interval", 50))
    bcs = [boundary_condition(V, 1.0)]
    u = implicit_step(fem.Function(V), bcs, 1e-5).solve()
    with pytest.raises(InfeasibleBoundsError):
        BoundPreservingStep(V, (0, 1), bcs=bcs, boundary="closed").apply(u)


@pytest.mark.parametrize(("solver", "share"), [("newton", 0.01), ("sweep", 1e-6)])
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_far_plume_does_not_pay(cell, solver, share):
    V = p1(unit_mesh(cell, 50))
    old = field(V, lambda x: 0.1 * np.maximum(0, 1 - abs(x[0] - 0.8) / 0.1))
    bcs = [boundary_condition(V, 1.0)]
    u = implicit_step(old, bcs, 1e-5).solve()
    far = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.5, u, 0)
    before = integral(far, V.mesh)
    BoundPreservingStep(V, (0, 1), bcs=bcs, solver=solver).apply(u)
    assert integral(far, V.mesh) == pytest.approx(before, rel=share)


@pytest.mark.parametrize("solver", ["newton", "sweep"])
def test_inventory_and_flux_follow_the_erfc_solution(solver):
    V = p1(unit_mesh("interval", 50))
    dt = 2e-5
    old = fem.Function(V)
    bcs = [boundary_condition(V, 1.0)]
    step = BoundPreservingStep(V, (0, 1), bcs=bcs, solver=solver)
    inventory = [integral(old, V.mesh) for _ in run(step, implicit_step(old, bcs, dt), old, 250)]
    t = 250 * dt
    assert inventory[-1] == pytest.approx(2 * np.sqrt(t / np.pi), rel=0.01)
    assert (inventory[-1] - inventory[-2]) / dt == pytest.approx(1 / np.sqrt(np.pi * t), rel=0.01)
    exact = scipy.special.erfc(coordinates(V)[0] / (2 * np.sqrt(t)))
    assert np.abs(gather(old) - exact).max() < 0.005


@pytest.mark.parametrize("solver", ["newton", "sweep"])
def test_an_outflow_boundary_layer(solver):
    V = p1(unit_mesh("triangle", 20))
    old = field(V, lambda x: 1.0 - on_right(x))
    bcs = [boundary_condition(V, 1.0), boundary_condition(V, 0.0, on_right)]
    step = BoundPreservingStep(V, (0, 1), bcs=bcs, solver=solver)
    for report in run(step, implicit_step(old, bcs, 1e-5, 0.01), old, 5):
        assert report.boundary_mass < 0
    # The layer is far thinner than a cell, so the exact nodal values are those at the start.
    np.testing.assert_allclose(gather(old), 1.0 - on_right(coordinates(V)), atol=1e-6)


@pytest.mark.parametrize("solver", ["newton", "sweep"])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_the_three_rules(element, solver):
    V = fem.functionspace(warped_mesh(n=14), element)
    results = {}
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    for boundary, value in [("auto", 0.5), ("closed", 0.5), ("open", 0.5), ("open", 0.0)]:
        u = field(V, lambda x: wavy(x) - 0.7 * np.exp(-20 * x[0]))
        bc = fem.dirichletbc(value, left, V)
        bc.set(u.x.array)
        before = integral(u, V.mesh)
        upper = 1 if value else None
        step = BoundPreservingStep(V, (0, upper), bcs=[bc], boundary=boundary, solver=solver)
        supplied = step.apply(u).boundary_mass
        assert integral(u, V.mesh) - before == pytest.approx(supplied, abs=1e-14)
        assert (u.x.array[left] == value).all() and gather(u).min() >= 0
        results[boundary, value] = supplied, gather(u)
    assert np.array_equal(results["auto", 0.5][1], results["closed", 0.5][1])
    assert results["closed", 0.5][0] == 0 != results["open", 0.5][0]
    # An absorbing wall never emits.
    assert results["open", 0.0][0] <= 0


def test_a_boundary_opens_if_the_mass_fits_no_other_way():
    V = p1(unit_mesh("interval", 50))
    u = field(V, lambda x: (x[0] < 1e-9) - 0.2 * np.isclose(x[0], 0.6))
    report = BoundPreservingStep(V, (0, 1), bcs=[boundary_condition(V, 1.0)]).apply(u)
    assert report.boundary_mass == pytest.approx(0.2 / 50) and gather(u).min() == 0


INLETS = {
    "slot": lambda y: 1.0 * (abs(y - 0.5) < 0.21),
    "parabola": lambda y: 4 * y * (1 - y),
    "gaussian": lambda y: np.exp(-((y - 0.48) ** 2) / 0.01),
}


@pytest.mark.parametrize("inlet", INLETS)
@pytest.mark.parametrize(
    ("cell", "degree", "solver"),
    [
        ("triangle", 2, "newton"),
        ("quadrilateral", 2, "sweep"),
        ("triangle", 3, "sweep"),
        ("hexahedron", 2, "newton"),
    ],
)
def test_an_inlet_whose_coefficients_leave_the_bounds(cell, degree, solver, inlet):
    V = fem.functionspace(unit_mesh(cell, 5 if cell == "hexahedron" else 9), ("Lagrange", degree))
    u = field(V, lambda x: INLETS[inlet](x[1]) * (1 - 0.5 * x[0]) + 0.3 * x[0] * (wavy(x) - 0.5))
    given = gather(u)
    before = integral(u, V.mesh)
    left = coordinates(V)[0] < 1e-9
    step = BoundPreservingStep(
        V, (0, 1), bcs=[boundary_condition(u.function_space, u.copy())], solver=solver
    )
    report = step.apply(u)
    assert np.array_equal(gather(u)[left], given[left])
    assert gather(u).min() >= -1e-14 and gather(u).max() <= 1 + 1e-14
    assert integral(u, V.mesh) - before == pytest.approx(report.boundary_mass, abs=1e-14)
    fine = fem.Function(fem.functionspace(V.mesh, ("DG", 5)))
    fine.interpolate(u)
    inner = gather(fine)[coordinates(fine.function_space)[0] > 0.21]
    assert inner.min() >= -1e-14 and inner.max() <= 1 + 1e-14


def test_a_p2_value_outside_the_bounds_is_still_refused():
    V = fem.functionspace(unit_mesh(), ("Lagrange", 2))
    u = field(V, lambda x: 1.2 * INLETS["slot"](x[1]) * (1 - x[0]))
    with pytest.raises(InfeasibleBoundsError, match="boundary value 1.2 lies outside"):
        BoundPreservingStep(V, (0, 1), bcs=[boundary_condition(V, u.copy())]).apply(u)


@pytest.mark.parametrize("solver", ["newton", "sweep"])
@pytest.mark.parametrize(
    ("cell", "element", "kind"),
    [
        ("interval", ("DG", 0), "number"),
        ("interval", ("Lagrange", 1), "normal"),
        ("quadrilateral", ("DG", 1), "function"),
        ("triangle", ("Lagrange", 2), "normal"),
    ],
)
def test_a_weak_inflow(cell, element, kind, solver, caplog):
    V = fem.functionspace(unit_mesh(cell, 40), element)
    old = field(V, lambda x: np.maximum(0, 1 - abs(x[0] - 0.7) / 0.15))
    inflow = {
        "number": 1.0,
        "function": field(p1(V.mesh), lambda x: 1 - x[0]),
        "normal": ufl.conditional(ufl.FacetNormal(V.mesh)[0] < -0.5, 1.0, old),
    }[kind]
    entered = field(V, lambda x: 0.4 * np.maximum(0, 1 - 40 * x[0]))
    if element[0] == "Lagrange":
        entered.interpolate(field(p1(V.mesh), lambda x: 0.4 * (x[0] < 1e-9)))
    u = old.copy()
    step = BoundPreservingStep(V, LocalBounds(old), solver=solver)
    u.x.array[:] += entered.x.array
    assert step.apply(u, LocalBounds(old, inflow=inflow)).max_correction < 1e-14
    assert not caplog.text
    for _ in range(2):
        u.x.array[:] = old.x.array + entered.x.array
        assert step.apply(u).distance > 15
    assert caplog.text.count("inflow or a source") == (WORLD.rank == 0)


def test_a_periodic_seam_has_no_inflow():
    V = p1(unit_mesh("triangle", 10))
    old = field(V, lambda x: 0.5 * np.sin(np.pi * x[0]) ** 2)
    step = BoundPreservingStep(
        V, LocalBounds(old, inflow=1.0), periodic=lambda x: np.vstack([x[:1] * ~on_right(x), x[1:]])
    )
    for y, violation in [(0.0, 0.0), (0.5, 0.3 - 0.5 * np.sin(0.1 * np.pi) ** 2)]:
        u = old.copy()
        bump = field(V, lambda x, y=y: 0.3 * np.isclose(x[1], y) * np.isclose(abs(x[0] - 0.5), 0.5))
        u.x.array[:] += bump.x.array
        before = gather(u)
        mass = integral(u, V.mesh)
        assert step.apply(u).max_violation == pytest.approx(violation)
        assert (before - gather(u)).max() == pytest.approx(violation)
        assert integral(u, V.mesh) == pytest.approx(mass, rel=1e-13)


def twins():
    """Pairs of the step's space, and another on which the condition is built."""
    domain = warped_mesh()
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    V = p1(domain)
    W = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    mixed = fem.functionspace(domain, basix.ufl.mixed_element([scalar] * 2))
    collapsed = mixed.sub(1).collapse()[0]
    return [(V.clone(), V), (p1(domain), V), (V, W.sub(0)), (collapsed, mixed.sub(1))]


@pytest.mark.parametrize("case", range(4))
def test_a_condition_on_a_twin(case, caplog):
    V, twin = twins()[case]
    bc = boundary_condition(twin, 0.5)
    condition = boundary_condition(V, 0.5)
    u = field(V)
    expected = field(V)
    for function in (u, expected):
        condition.set(function.x.array)
    step = BoundPreservingStep(V, (0, 1), bcs=[bc])
    step.apply(u)
    BoundPreservingStep(V, (0, 1), bcs=[condition]).apply(expected)
    assert np.array_equal(gather(u), gather(expected)) and not caplog.text
    for _ in range(2):
        step.apply(field(V))
    assert caplog.text.count("step's own space") == (WORLD.rank == 0)


def test_conditions_on_siblings_and_other_elements_are_silent(caplog):
    W = fem.functionspace(warped_mesh(), ("Lagrange", 1, (2,)))
    w = field(W, lambda x: [wavy(x)] * 2)
    V = W.sub(0).collapse()[0]
    other = fem.functionspace(W.mesh, ("Lagrange", 2))
    bcs = [boundary_condition(W.sub(1), 7.0, on_right), boundary_condition(other, 7.0)]
    BoundPreservingStep(W.sub(0), (0, 1), bcs=bcs).apply(w)
    u = field(V)
    boundary_condition(V, 0.5).set(u.x.array)
    BoundPreservingStep(V, (0, 1), bcs=[*bcs, boundary_condition(W.sub(0), 0.5)]).apply(u)
    assert not caplog.text


@pytest.mark.parametrize("boundary", ["auto", "open"])
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_dg_with_local_bounds_and_an_inlet_that_opens(degree, boundary):
    V = fem.functionspace(warped_mesh(), ("DG", degree))
    u = field(V, lambda x: -0.02 * (x[0] < 0.3))
    inlet = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.06)
    u.x.array[inlet] = 1.0
    before = integral(u, V.mesh)
    bcs = [fem.dirichletbc(1.0, inlet, V)]
    report = BoundPreservingStep(V, LocalBounds(fem.Function(V)), bcs=bcs, boundary=boundary).apply(
        u
    )
    assert gather(u).min() >= -1e-15 and gather(u).max() <= 1 + 1e-15
    assert (u.x.array[inlet] == 1).all() and report.boundary_mass > 0
    assert integral(u, V.mesh) == pytest.approx(before + report.boundary_mass, rel=1e-13)
