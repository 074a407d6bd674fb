"""The local solver keeps every guarantee but optimality."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.sparse.linalg import splu

import reference
from cases import (
    CELLS,
    WORLD,
    boundary_condition,
    field,
    gaussian,
    linear_problem,
    mesh_from,
    p1,
    serial_only,
    tiled,
    unit_mesh,
    warped_mesh,
    wavy,
    wrap,
)
from element_cases import FAMILIES, assert_bounded_and_conservative, samples, shuffled_mesh, space
from fpcontrol import (
    BoundPreservingStep,
    ConvergenceError,
    DensityTarget,
    InfeasibleBoundsError,
    LocalBounds,
    forms,
)
from fpcontrol._compat import geometry_dofmap
from fpcontrol._solvers.sweep.moves import Moves
from fpcontrol._solvers.sweep.solver import Sweep
from random_cases import SEEDS, correct, random_problem
from reference import gather, integral, mass_matrix
from support.shapes import HARD_CASES, three_bodies


def sweep(V, bounds=(0, 1), **options):
    return BoundPreservingStep(V, bounds, solver="sweep", **options)


def disc(x):
    return np.linalg.norm(x - np.array([[0.42], [0.55], [0.5]]) * (x != 0), axis=0) < 0.23


@pytest.mark.kernels
@pytest.mark.parametrize(("family", "degree"), [("Lagrange", 1), *FAMILIES])
@pytest.mark.parametrize("cell", CELLS)
def test_every_element_on_any_ranks(cell, family, degree):
    results = []
    for comm in [WORLD, MPI.COMM_SELF][: WORLD.size]:
        u = field(space(shuffled_mesh(cell, comm), family, degree), lambda x: 1.6 * wavy(x) - 0.3)
        step = sweep(u.function_space)
        assert_bounded_and_conservative(step, u)
        results.append(samples(u))
        assert step.apply(u).changed_nodes == 0 and np.array_equal(samples(u), results[-1])
    np.testing.assert_allclose(results[0], results[-1], rtol=0, atol=1e-8)


@pytest.mark.kernels
@pytest.mark.parametrize("seed", SEEDS)
def test_random_problems(seed):
    V, M, target, lower, upper, rng = random_problem(seed)
    result = gather(correct(V, target, lower, upper, "sweep")[0])
    assert (lower <= result).all() and (result <= upper).all()
    reference.assert_conserved(M.sum(axis=1), target, result)
    scale = 10 ** rng.uniform(-20, 25)
    scaled, _ = correct(V, scale * target, scale * lower, scale * upper, "sweep")
    assert np.abs(gather(scaled) / scale - result).max() <= 1e-8 * np.abs(result - target).max()


def far_from_room(x):
    """The deficit lies in a flat region, and room only at the far end."""
    return np.maximum(x[0] - 0.8, 0) * 4 - 0.03 * gaussian(x, (0.1, 0.3), 0.002)


@pytest.mark.kernels
@pytest.mark.parametrize("name", ["projection", "local", "far", "tidy", *HARD_CASES])
@pytest.mark.parametrize(("cell", "n"), [("triangle", 48), ("interval", 300), ("tetrahedron", 12)])
def test_the_ranks_and_the_numbering_do_not_matter(cell, n, name):
    formulas = HARD_CASES | {"far": far_from_room, "tidy": lambda x: 1.25 * (x[0] < 0.26)}
    results = []
    reports = []
    for comm, ghosts in [(WORLD, False), (MPI.COMM_SELF, True)]:
        V = p1(unit_mesh(cell, n, comm, ghosts) if comm is WORLD else renumbered(cell, n))
        u = field(V, formulas[name]) if name in formulas else forms.project(disc, V)
        bounds = LocalBounds(forms.project(disc, V, lumped=True)) if name == "local" else (0, 1)
        before = gather(u)
        reports.append(sweep(V, bounds).apply(u))
        reference.assert_conserved(mass_matrix(V).sum(axis=1), before, gather(u))
        results.append(reference.sorted_by_position(u))
    np.testing.assert_allclose(*results, rtol=0, atol=1e-8)
    assert reports[0].distance == pytest.approx(reports[1].distance, rel=1e-6)


def renumbered(cell, n):
    plain = unit_mesh(cell, n, MPI.COMM_SELF)
    cells = np.random.default_rng(5).permutation(geometry_dofmap(plain))
    return mesh_from(cell, cells, plain.geometry.x[:, : plain.geometry.dim], MPI.COMM_SELF)


def test_a_spike_is_handed_over_to_newton():
    V = p1(unit_mesh("quadrilateral", 64))
    u = field(V, HARD_CASES["nearly full"])
    step = sweep(V)
    before = gather(u)
    M = mass_matrix(V)
    report = step.apply(u)
    assert report.handed_over and report.converged and "Newton" in str(report)
    assert gather(u).min() >= 0 and gather(u).max() == 1
    reference.assert_conserved(M.sum(axis=1), before, gather(u))
    fluxes = reference.laplacian(M) @ gather(step.potential()) / M.sum(axis=1)
    np.testing.assert_allclose(fluxes, gather(u) - before, atol=1e-6)
    assert not step.apply(forms.project(disc, V)).handed_over


@pytest.mark.parametrize("solver", ["sweep", "newton", "lin-more", "tron"])
@pytest.mark.parametrize("gap", [1, 4, 17])
def test_distance_counts_the_edges_to_the_nearest_room(gap, solver):
    V = p1(unit_mesh("interval", 30))
    u = field(V, lambda x: np.where(x[0] < 1e-9, -0.2, x[0] > (gap - 0.5) / 30))
    report = BoundPreservingStep(V, (0, None), solver=solver).apply(u)
    assert report.distance == pytest.approx(gap, rel=1e-3)


def test_the_potential_makes_the_same_change():
    V = p1(warped_mesh(n=20))
    u = forms.project(disc, V)
    step = sweep(V)
    M = mass_matrix(V)
    before = gather(u)
    step.apply(u)
    fluxes = reference.laplacian(M) @ gather(step.potential()) / M.sum(axis=1)
    np.testing.assert_allclose(fluxes, gather(u) - before, atol=1e-8)
    with pytest.raises(ValueError, match="minimizes no objective"):
        sweep(V, objective=DensityTarget())


def test_weights_dry_bands_and_pieces_of_any_scale():
    V = p1(unit_mesh("triangle", 20))
    depth = field(space(V.mesh, "DG", 0), lambda x: (1 + x[0]) * (np.abs(x[1] - 0.45) > 0.1))
    u = field(V, lambda x: wavy(x) * np.where(x[1] > 0.45, 1e-18, 1))
    before = gather(u)
    y = reference.coordinates(V)[1]
    step = sweep(V, (0, None), weight=depth)
    for _ in range(2):
        u.x.array[:] = field(V, lambda x: wavy(x) * np.where(x[1] > 0.45, 1e-18, 1)).x.array
        assert step.apply(u).distance < 4 and gather(u).min() == 0
        m = mass_matrix(V, depth).sum(axis=1)
        for side in (y < 0.45, y > 0.45):
            reference.assert_conserved(m[side], before[side], gather(u)[side])
            assert (gather(u) == before)[side].any()
        depth.x.array[:] **= 2
        step.update_weight()


def test_dirichlet_values_and_a_periodic_seam():
    V = p1(unit_mesh("quadrilateral", 16))
    u = field(V, tiled)
    bc = boundary_condition(V, 0.4, lambda x: np.isclose(x[1], 0))
    bc.set(u.x.array)
    step = sweep(V, bcs=[bc], periodic=lambda x: np.vstack([wrap(x)[0], x[1:]]))
    assert_bounded_and_conservative(step, u)
    grid = reference.sorted_by_position(u).reshape(17, 17)
    assert (grid[0] == 0.4).all() and np.array_equal(grid[:, 0], grid[:, -1])


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_each_policy(element):
    V = fem.functionspace(warped_mesh(), element)
    with pytest.raises(InfeasibleBoundsError):
        sweep(V).apply(field(V, lambda x: 0.75 + x[0]))
    for policy, value in [("keep-bounds", 1), ("keep-mass", 1.25)]:
        sweep(V, on_infeasible=policy).apply(u := field(V, lambda x: 0.75 + x[0]))
        np.testing.assert_allclose(gather(u), value, rtol=1e-13)


def test_a_monitor_sees_feasible_iterates_and_may_stop():
    V = p1(unit_mesh("quadrilateral", 32))
    u = field(V, HARD_CASES["spike"])
    step = sweep(V)
    seen = []
    before = gather(u)

    def monitor(tao):
        seen.append(gather(step.iterate()))
        if len(seen) == 2:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    step.solver.setMonitor(monitor)
    report = step.apply(u)
    assert (report.iterations, report.converged, report.handed_over) == (2, False, False)
    for values in (*seen, gather(u)):
        assert values.min() >= 0 and values.max() <= 1
        reference.assert_conserved(mass_matrix(V).sum(axis=1), before, values)


def test_a_call_takes_few_messages(messages):
    V = p1(unit_mesh("quadrilateral", 64))
    old = forms.project(three_bodies, V, lumped=True)
    step = sweep(V, LocalBounds(old))
    u = forms.project(three_bodies, V)
    messages.clear()
    assert not step.apply(u).handed_over
    assert messages["reductions"] <= 20 and messages["halos"] < 30


def turn(V, start, solver, local, steps=400):
    """One rotation by Crank–Nicolson."""
    x = ufl.SpatialCoordinate(V.mesh)
    trial = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    advection = forms.advection_form(trial, w, ufl.as_vector((0.5 - x[1], x[0] - 0.5)))
    M = mass_matrix(V)
    K = np.pi / steps * reference.gather_matrix(ufl.lhs(advection))
    factor = splu((M - K).tocsc(), "MMD_AT_PLUS_A")
    explicit = M + K
    u = start.copy()
    old = start.copy()
    step = BoundPreservingStep(V, LocalBounds(old) if local else (0, 1), solver=solver)
    for _ in range(steps):
        old.x.array[:] = u.x.array
        u.x.array[:] = factor.solve(explicit @ u.x.array)
        step.apply(u)
    return u


@serial_only
@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize(("element", "n"), [(("P", 1), 32), (("P", 2), 16), (("DG", 1), 16)])
def test_a_rotation_is_as_accurate_as_with_the_optimum(element, n, local):
    V = fem.functionspace(unit_mesh("triangle", n), element)
    start = forms.project(three_bodies, V, lumped=True)
    swept, best = (
        integral(abs(turn(V, start, s, local) - start), V.mesh) for s in ("sweep", "newton")
    )
    assert swept <= 1.01 * best


@serial_only
@pytest.mark.parametrize("strength", [1e-2, 1e-4])
def test_a_weak_plume_keeps_its_mass_and_the_far_field_stays_clean(strength):
    def plumes(x):
        strong, weak = (np.hypot(x[0] - 0.5, x[1] - y) < 0.12 for y in (0.78, 0.22))
        return strong + strength * weak

    V = p1(mesh.create_unit_square(WORLD, 64, 64, mesh.CellType.quadrilateral))
    start = forms.project(plumes, V, lumped=True)
    y = ufl.SpatialCoordinate(V.mesh)[1]
    u = turn(V, start, "sweep", local=False, steps=800)
    before, after = (integral(ufl.conditional(y < 0.5, f, 0), V.mesh) for f in (start, u))
    assert after == pytest.approx(before, rel=5e-3)
    assert gather(u)[np.hypot(*(reference.coordinates(V)[:2] - 0.5)) > 0.6].max() < 1e-9


def graded_advection(power, dt, radius):
    """Yields a field and its last time level, after each long Crank–Nicolson step."""
    domain = unit_mesh("triangle", 64)
    centred = 2 * domain.geometry.x[:, :2] - 1
    domain.geometry.x[:, :2] = 0.5 + 0.5 * np.sign(centred) * np.abs(centred) ** power
    V = p1(domain)
    velocity = ufl.as_vector([1, 0.2])
    u = fem.Function(V)
    old = field(V, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < radius)
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    speed = ufl.dot(velocity, ufl.FacetNormal(domain))
    form = ((new - old) * w - dt * (new + old) / 2 * ufl.dot(velocity, ufl.grad(w))) * ufl.dx
    form += dt * (speed + abs(speed)) * (new + old) / 4 * w * ufl.ds
    problem = linear_problem(form, u)
    for _ in range(4):
        problem.solve()
        yield u, old
        old.x.array[:] = u.x.array


@pytest.mark.parametrize("case", [(3, 0.05, 0.05), (3, 0.07, 0.1), (4, 0.07, 0.02), (4, 0.1, 0.05)])
def test_hand_overs_on_a_graded_mesh(case):
    step = None
    handed_over = []
    for u, old in graded_advection(*case):
        V = u.function_space
        step = step or BoundPreservingStep(V, LocalBounds(old), solver="sweep")
        M = mass_matrix(V)
        before = gather(u)
        (lower, upper) = reference.local_range(M, gather(old))
        handed_over.append(step.apply(u).handed_over)
        assert (lower <= gather(u)).all() and (gather(u) <= upper).all()
        reference.assert_conserved(M.sum(axis=1), before, gather(u))
    assert any(handed_over)


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize("total", [None, 1.0])
def test_a_hand_over_after_one_pass_and_one_that_fails(total, fails, monkeypatch):
    def stall(*arguments):
        raise ConvergenceError

    if fails:
        monkeypatch.setattr(Sweep, "_finish", stall)
    V = p1(warped_mesh("triangle", 64))
    spike = field(V, lambda x: 40 * gaussian(x, (0.4, 0.55), 0.002))
    us = [spike, spike.copy()]
    m = mass_matrix(V).sum(axis=1)
    us[1].x.array[:] = 1 - spike.x.array
    start = [u.x.array.copy() for u in us]
    options = {"tao_max_it": 1}
    step = BoundPreservingStep([V, V], (0, 1), total=total, solver="sweep", petsc_options=options)
    for _ in range(2):
        for u, values in zip(us, start, strict=True):
            u.x.array[:] = values
        before = [gather(u) for u in us]
        assert step.apply(us).handed_over
        for u, given in zip(us, before, strict=True):
            assert gather(u).min() >= 0 and gather(u).max() <= 1
            reference.assert_conserved(m, given, gather(u))


@pytest.mark.parametrize(("element", "total"), [(("DG", 1), None), (("Lagrange", 1), 1.0)])
def test_local_bounds_get_their_sweeps_in_every_corrector(element, total, monkeypatch):
    counts = []
    first_pass = Moves.first_pass

    def counting(self, bands, boxes, floors, sweeps, tops):
        counts.extend(sweeps)
        return first_pass(self, bands, boxes, floors, sweeps, tops)

    monkeypatch.setattr(Moves, "first_pass", counting)
    V = fem.functionspace(warped_mesh(), element)
    old = [field(V, lambda x: wavy(x).clip(0, 1)), field(V, lambda x: 1 - wavy(x).clip(0, 1))]
    us = [field(V), field(V, lambda x: 1 - wavy(x))]
    BoundPreservingStep([V, V], LocalBounds(old), total=total, solver="sweep").apply(us)
    assert set(counts) == {5}


def test_the_tao_shows_the_last_call_whenever_it_is_asked_for():
    V = p1(warped_mesh(n=20))
    step = sweep(V)
    report = step.apply(field(V))
    assert step.solver.getIterationNumber() == report.iterations
    assert step.solver.getConvergedReason() > 0
    assert step.apply(field(V)) == report


def test_an_earlier_call_changes_no_bit_of_the_field_or_the_report():
    for n in range(12, 32):
        V = p1(warped_mesh(n=n))
        step = sweep(V)
        first, second = field(V), field(V)
        assert step.apply(first) == step.apply(second)
        assert np.array_equal(first.x.array, second.x.array)


@pytest.mark.ranks
@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)], ids=str)
def test_a_field_and_its_negative_are_treated_alike(element):
    V = fem.functionspace(warped_mesh(n=16), element)
    limit = field(V, lambda x: 0.3 * np.exp(-8 * (x[0] - 0.5) ** 2 - 12 * (x[1] - 0.4) ** 2))
    results = []
    for sign in (1, -1):
        u = field(V, lambda x, sign=sign: sign * 0.2 * np.sin(11 * x[0]) * np.cos(7 * x[1]))
        report = sweep(V, (-limit - 1e-3, limit + 1e-3)).apply(u)
        results.append(sign * gather(u))
    assert report.iterations > 1
    np.testing.assert_allclose(*results, atol=1e-9)
