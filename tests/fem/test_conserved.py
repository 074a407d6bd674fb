"""Steps that keep the integral of a nonlinear function of the field."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import reference
from cases import (
    FAST_SOLVERS,
    WORLD,
    boundary_condition,
    field,
    gaussian,
    linear_problem,
    p1,
    unit_mesh,
    warped_mesh,
    wavy,
)
from fpcontrol import (
    BoundPreservingStep,
    ConvergenceError,
    DensityTarget,
    InfeasibleBoundsError,
    LocalBounds,
    NotDifferentiableError,
)
from fpcontrol._correction.core import Core
from reference import assert_ghosts_updated, coordinates, gather, sorted_by_position

DX = ufl.dx(degree=3)


def enthalpy(u):
    return (u + 2 * ufl.tanh((u - 0.3) / 0.2)) * DX


def saturating(u):
    return ufl.min_value(ufl.exp(3 * u), ufl.exp(2.1)) * DX


def amount(conserved, u):
    form = conserved(u)
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def apply_and_check_integral(step, conserved, u, bounds=(0, 1), slack=0.0, **options):
    wanted = options.get("mass") or amount(conserved, u)
    report = step.apply(u, **options)
    assert report.relaxed is None and report.changed_nodes and abs(report.mass_defect) < 1e-12
    assert gather(u).min() >= bounds[0] - slack and gather(u).max() <= bounds[1] + slack
    assert amount(conserved, u) == pytest.approx(wanted + report.boundary_mass, rel=1e-12, abs=0)
    assert_ghosts_updated(u)
    return report


@pytest.mark.kernels
@pytest.mark.parametrize("solver", FAST_SOLVERS)
@pytest.mark.parametrize("conserved", [enthalpy, saturating])
@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("interval", ("Lagrange", 3)),
        ("triangle", ("Lagrange", 1)),
        ("triangle", ("Lagrange", 2)),
        ("quadrilateral", ("DG", 0)),
        ("triangle", ("DG", 1)),
        ("hexahedron", ("Lagrange", 1)),
    ],
)
def test_elements(cell, element, conserved, solver):
    V = fem.functionspace(warped_mesh(cell), element)
    step = BoundPreservingStep(V, (0, 1), conserved=conserved, solver=solver)
    apply_and_check_integral(step, conserved, u := field(V), slack=1e-15 * (element[1] > 1))
    assert step.apply(u).max_correction < 1e-14
    apply_and_check_integral(
        step, conserved, field(V), slack=1e-15, mass=0.9 * amount(conserved, u)
    )


@pytest.mark.parametrize("rule", ["estimated", "vertex", "subdomains", "wall"])
def test_the_users_own_rule(rule):
    V = p1(domain := warped_mesh("quadrilateral"))
    porosity = field(V, lambda x: 1 + x[1])
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.6)
    marked = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1), degree=2)

    def conserved(u):
        return {
            "estimated": porosity * ufl.exp(2 * u) * ufl.dx + u**3 * ufl.dx,
            "vertex": ufl.exp(2 * u) * ufl.dx(scheme="vertex", degree=1),
            "subdomains": ufl.exp(2 * u) * marked(1) + u * marked,
            "wall": u * ufl.dx + ufl.exp(2 * u) * ufl.ds,
        }[rule]

    step = BoundPreservingStep(V, (0, 1), conserved=conserved)
    for _ in range(2):
        apply_and_check_integral(step, conserved, field(V))
        porosity.x.array[:] **= 2
        domain.geometry.x[:, 0] **= 1.1


@pytest.mark.parametrize("solver", FAST_SOLVERS)
def test_a_linear_quantity_gives_the_plain_step(solver):
    V = p1(warped_mesh())
    u = field(V)
    plain = field(V)
    BoundPreservingStep(V, (0, 1), conserved=lambda h: 3e20 * h * ufl.dx, solver=solver).apply(u)
    BoundPreservingStep(V, (0, 1), solver=solver).apply(plain)
    np.testing.assert_allclose(gather(u), gather(plain), atol=1e-6)


def test_the_sweep_stays_local_whatever_the_ranks():
    def plumes(x):
        ringing = gaussian(x, (0.25, 0.5), 0.004) - 0.2 * gaussian(x, (0.25, 0.5), 0.01)
        return ringing * (x[0] < 0.5) + 0.1 * gaussian(x, (0.8, 0.5), 0.003) * (x[0] > 0.6)

    results = []
    for comm in (WORLD, MPI.COMM_SELF):
        V = p1(warped_mesh(n=40, comm=comm))
        u = field(V, plumes)
        far = coordinates(V)[0] > 0.6
        before = gather(u)
        step = BoundPreservingStep(V, (0, 1), conserved=enthalpy, solver="sweep")
        apply_and_check_integral(step, enthalpy, u)
        assert np.array_equal(gather(u)[far], before[far])
        results.append(sorted_by_position(u))
    np.testing.assert_allclose(*results, atol=1e-7)


@pytest.mark.parametrize("solver", FAST_SOLVERS)
@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("boundary", ["auto", "open"])
def test_a_wall_that_is_switched_on(boundary, local, solver):
    V = p1(unit_mesh(n=12))
    u = field(V, lambda x: (-0.4) ** np.round(12 * x[0]))
    bounds = LocalBounds(fem.Function(V)) if local else (0, 1)
    bcs = [boundary_condition(V, 1.0)]
    step = BoundPreservingStep(
        V, bounds, conserved=saturating, bcs=bcs, boundary=boundary, solver=solver
    )
    apply_and_check_integral(step, saturating, u)
    assert (gather(u)[coordinates(V)[0] < 1e-9] == 1).all()


def test_components_and_independent_fields():
    domain = warped_mesh()
    element = basix.ufl.element("Lagrange", "triangle", 1)
    w = fem.Function(W := fem.functionspace(domain, basix.ufl.mixed_element([element] * 3)))
    for k in range(3):
        w.sub(k).interpolate(lambda x, k=k: wavy(x + 0.2 * k))
    each = [enthalpy, lambda u: u * ufl.dx, lambda u: (2 + w[0]) * ufl.exp(u) * DX]
    before = [amount(quantity, w[k]) for k, quantity in enumerate(each[:2])]
    BoundPreservingStep([W.sub(0), W.sub(1)], (0, 1), conserved=[enthalpy, None]).apply(w)
    before.append(amount(each[2], w[2]))
    BoundPreservingStep(W.sub(2), (0, 1), conserved=each[2]).apply(w)
    assert gather(w).min() == 0 and gather(w).max() == 1
    np.testing.assert_allclose(
        [amount(quantity, w[k]) for k, quantity in enumerate(each)], before, rtol=1e-12
    )


def test_rain_on_dry_soil_stays_in_it():
    V = p1(mesh.create_interval(WORLD, 15, [0, 0.6]))
    (h, old) = (field(V, lambda x: -10 + 0 * x[0]) for _ in range(2))
    w = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    dx = ufl.dx(degree=4)

    def saturation(head):
        return (1 + (3.35 * head) ** 2) ** -0.5

    s = saturation(h)
    flux = 9e-5 * s**0.5 * (1 - (1 - s**2) ** 0.5) ** 2 * (h.dx(0) - 1)
    form = (0.27 * (s - saturation(old)) * w + 20 * flux * w.dx(0)) * dx
    form -= 4e-5 * ufl.conditional(x < 1e-9, 1, 0) * w * ufl.ds
    update = fem.Function(V)
    newton = linear_problem(
        ufl.algorithms.expand_derivatives(ufl.derivative(form, h)) + form, update
    )
    step = BoundPreservingStep(V, (-10.05, None), conserved=lambda u: saturation(u) * dx)
    start = amount(lambda u: 0.27 * saturation(u) * dx, h)
    changed = 0
    for _ in range(40):
        for _ in range(12):
            newton.solve()
            h.x.array[:] += update.x.array
        changed += step.apply(h).changed_nodes
        old.x.array[:] = h.x.array
    assert changed and gather(h).min() >= -10.05
    assert amount(lambda u: 0.27 * saturation(u) * dx, h) - start == pytest.approx(
        40 * 4e-5, rel=1e-8
    )


def test_an_amount_that_does_not_fit():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1), conserved=enthalpy)
    step.apply(field(V, lambda x: 0.5 + 0 * x[0]))
    with pytest.raises(InfeasibleBoundsError, match="conserved quantity .* too large"):
        step.apply(field(V, lambda x: 0.9 + x[0]))
    assert step.apply(u := field(V, lambda x: 1e-4 * (x[0] - 0.7))).relaxed == "mass"
    assert np.abs(gather(u)).max() < 1e-12
    lenient = BoundPreservingStep(V, (0, 1), conserved=enthalpy, on_infeasible="keep-bounds")
    before = amount(enthalpy, u := field(V, lambda x: 0.9 + x[0]))
    report = lenient.apply(u)
    assert (
        report.mass_defect == pytest.approx(amount(enthalpy, u) / before - 1)
        and gather(u).min() > 1 - 1e-12
    )


@pytest.mark.parametrize(
    ("conserved", "options", "error", "message"),
    [
        (lambda u: u**2 * DX, {}, ValueError, r"falls .* near x = \(.*values from -0"),
        (lambda u: ufl.sqrt(u) * DX, {}, ValueError, "is NaN or infinite near"),
        (lambda u: ufl.conditional(u > 0.5, 1, 0) * DX, {}, ConvergenceError, "jumps"),
        (lambda u: u, {}, TypeError, "returns a form"),
        (lambda u: u.dx(0) * DX, {}, ValueError, "derivatives"),
        (enthalpy, {"weight": 2.0}, ValueError, "weight="),
        (enthalpy, {"total": 1.0}, ValueError, "total="),
        (enthalpy, {"periodic": lambda x: x}, ValueError, "periodic="),
        (enthalpy, {"on_infeasible": "keep-mass"}, ValueError, "keep-mass"),
        (enthalpy, {"objective": DensityTarget(), "solver": "tron"}, ValueError, "objective="),
    ],
)
def test_what_is_refused(conserved, options, error, message):
    u = field(V := p1(warped_mesh()))
    with pytest.raises(error, match=message):
        BoundPreservingStep(V, (0, 1), conserved=conserved, **options).apply(u)
    assert np.array_equal(gather(u), gather(field(V)))


def test_it_has_no_derivative_and_must_not_read_the_field_itself():
    u = field(V := p1(warped_mesh()))
    with pytest.raises(ValueError, match="reads a function that this step changes"):
        BoundPreservingStep(V, (0, 1), conserved=lambda h: (2 + u) * h * DX).apply(u)
    (step := BoundPreservingStep(V, (0, 1), conserved=enthalpy)).apply(u)
    with pytest.raises(NotDifferentiableError, match="conserved="):
        step.linearization()


@pytest.mark.parametrize("solver", FAST_SOLVERS)
def test_the_report_counts_all_rounds(solver, monkeypatch):
    solve = Core.solve
    rounds = []

    def counting(core, plan):
        corrections, record = solve(core, plan)
        rounds.append(corrections[0].progress.iterations)
        return corrections, record

    monkeypatch.setattr(Core, "solve", counting)
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1), conserved=enthalpy, solver=solver)
    report = step.apply(field(V))
    assert len(rounds) > 1 and report.iterations == sum(rounds) and report.converged

    monkeypatch.setattr("fpcontrol._call.conserved._MAX_ROUNDS", 1)
    u = field(V)
    before = amount(enthalpy, u)
    assert not step.apply(u).converged
    assert amount(enthalpy, u) == pytest.approx(before, rel=1e-12)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_fracture_on_interior_facets_stores_its_part(degree):
    domain = unit_mesh(n=10)
    V = fem.functionspace(domain, ("Lagrange", degree))
    tags = mesh.meshtags(
        domain, 1, mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], 0.5)), 1
    )
    fracture = ufl.dS(1, domain=domain, subdomain_data=tags, degree=6)

    def solute(c):
        return 0.02 * c * ufl.dx + 2e-3 * ufl.avg(c + c**3) * fracture

    c = field(V, lambda x: np.where(abs(x[1] - 0.5) < 0.04, 1.0, -0.02) * (abs(x[0] - 0.4) < 0.25))
    form = fem.form(solute(c))
    before = domain.comm.allreduce(fem.assemble_scalar(form))
    BoundPreservingStep(V, (0, None), conserved=solute, solver="sweep").apply(c)
    assert reference.gather(c).min() >= -1e-15
    assert domain.comm.allreduce(fem.assemble_scalar(form)) == pytest.approx(before, rel=1e-11)
    with pytest.raises(ValueError, match="dS only for a continuous field"):
        BoundPreservingStep(fem.functionspace(domain, ("DG", 1)), (0, None), conserved=solute)
