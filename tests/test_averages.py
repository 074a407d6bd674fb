"""`apply_to_averages`, judged by averages that are assembled here."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import factorial

import reference
from cases import (
    ALL_SOLVERS,
    CELLS,
    FAST_SOLVERS,
    WORLD,
    boundary_condition,
    field,
    linear_problem,
    p1,
    tiled,
    unit_mesh,
    warped_mesh,
    wavy,
    wrap,
)
from element_cases import FAMILIES, samples, space
from fpcontrol import (
    BoundPreservingStep,
    InfeasibleBoundsError,
    LocalBounds,
    NotDifferentiableError,
    PotentialL2,
    forms,
)

SHARE = 0.1 * (1 + 1e-3)


def bernstein_to_dofs(V):
    """Each column has the values of the Bernstein polynomial that peaks nearest to that dof."""
    element = V.ufl_element().basix_element
    points = element.points
    degree = element.degree
    groups = [np.column_stack([x, 1 - x]) for x in points.T]
    if element.cell_type.name in ("triangle", "tetrahedron"):
        groups = [np.column_stack([points, 1 - points.sum(axis=1)])]
    local = np.ones((len(points), len(points)))
    for coordinates in groups:
        powers = np.rint(degree * coordinates)
        factors = factorial(degree) / factorial(powers).prod(axis=1)
        local *= factors * (coordinates[:, None] ** powers).prod(axis=2)
    index_map = V.dofmap.index_map
    cells = index_map.local_to_global(V.dofmap.list.ravel()).reshape(-1, len(points))
    matrix = np.zeros((index_map.size_global,) * 2)
    for dofs in np.concatenate(WORLD.allgather(cells)):
        matrix[np.ix_(dofs, dofs)] = local
    return matrix


def averages(u, weight=1):
    """``∫ weight u B_i / ∫ weight B_i`` at all dofs, or for DG the cell means."""
    V = u.function_space
    if V.ufl_element().discontinuous:
        test = ufl.TestFunction(fem.functionspace(V.mesh, ("DG", 0)))
        moments = reference.gather_matrix(weight * ufl.TrialFunction(V) * test * ufl.dx)
    else:
        moments = reference.mass_matrix(V, weight)
        if V.ufl_element().degree > 1:
            moments = bernstein_to_dofs(V).T @ moments
    return moments @ reference.gather(u) / (moments @ np.ones(moments.shape[1]))


def violation(values, lower=0.0, upper=1.0):
    return max(np.max(lower - values), np.max(values - upper), 0.0)


def mass(u, weight=1):
    return reference.integral(weight * u, u.function_space.mesh)


def apply_and_check(step, u, weight=1):
    before = violation(averages(u, weight))
    old_mass = mass(u, weight)
    report = step.apply_to_averages(u)
    after = violation(averages(u, weight))
    assert before > 0.01
    assert after <= SHARE * before
    assert report.max_violation == pytest.approx(before, rel=1e-6)
    assert report.remaining_violation == pytest.approx(after, abs=1e-4 * before)
    assert report.relaxed is None
    assert mass(u, weight) == pytest.approx(old_mass, rel=1e-13)
    reference.assert_ghosts_updated(u)


@pytest.mark.kernels
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
def test_the_averages_end_within_bounds_on_each_cell(cell, element):
    V = space(warped_mesh(cell), *element)
    u = field(V, lambda x: 0.45 + 0.9 * np.sin(4 * x[0] + x[1] - 0.7 * x[2]))
    apply_and_check(BoundPreservingStep(V, (0, 1), solver="sweep"), u)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", FAST_SOLVERS)
@pytest.mark.parametrize("element", FAMILIES)
def test_each_element_with_a_weight(element, solver):
    V = space(warped_mesh(), *element)
    weight = 1 + 3 * ufl.SpatialCoordinate(V.mesh)[0]
    apply_and_check(BoundPreservingStep(V, (0, 1), solver=solver, weight=weight), field(V), weight)


@pytest.mark.parametrize("solver", ALL_SOLVERS)
@pytest.mark.parametrize("scale", [1e-20, 1e25])
def test_each_solver_in_any_units(solver, scale):
    V = p1(warped_mesh())
    u = field(V)
    scaled = field(V, lambda x: scale * wavy(x))
    apply_and_check(BoundPreservingStep(V, (0, 1), solver=solver), u)
    BoundPreservingStep(V, (0, scale), solver=solver).apply_to_averages(scaled)
    assert np.allclose(scaled.x.array / scale, u.x.array, rtol=0, atol=1e-4)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 2)])
def test_wiggles_whose_averages_are_within_bounds_keep_their_bits(element):
    V = space(warped_mesh(), *element)
    u = forms.project(lambda x: 0.02 + 0.96 * (x[0] + 0.3 * x[1] < 0.6), V)
    before = u.x.array.copy()
    assert violation(samples(u)) > 0.05
    report = BoundPreservingStep(V, (0, 1), solver="sweep").apply_to_averages(u)
    assert np.array_equal(u.x.array, before)
    assert report.changed_nodes == 0


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
def test_a_far_field_and_one_that_rests_on_its_bound_keep_their_bits(element):
    V = space(warped_mesh(n=32), *element)
    floor = field(V, lambda x: 0.3 * np.sin(9 * x[0] + 5 * x[1]))
    u = floor.copy()
    step = BoundPreservingStep(V, (floor, None), solver="sweep")
    assert step.apply_to_averages(u).changed_nodes == 0
    x = V.tabulate_dof_coordinates()
    radius = np.hypot(x[:, 0] - 0.15, x[:, 1] - 0.2)
    u.x.array[:] += np.where(radius < 0.1, 1.0, -0.05 * (radius < 0.17))
    before = violation(averages(u), averages(floor), np.inf)
    step.apply_to_averages(u)
    assert violation(averages(u), averages(floor), np.inf) <= SHARE * before
    assert np.array_equal(u.x.array[radius > 0.7], floor.x.array[radius > 0.7])


@pytest.mark.ranks
@pytest.mark.parametrize("boundary", ["auto", "open", "closed"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_dirichlet_nodes_keep_their_values_and_their_supply_is_booked(boundary, degree):
    V = space(warped_mesh(), "Lagrange", degree)
    bc = boundary_condition(V, 0.6)
    u = field(V, lambda x: 0.6 - 1.1 * np.sin(7 * x[0]) * (1 - 0.5 * x[1]))
    bc.set(u.x.array)
    is_free = reference.coordinates(V)[0] > 1e-9
    before = violation(averages(u)[is_free])
    old_mass = mass(u)
    step = BoundPreservingStep(V, (0, 1), bcs=[bc], boundary=boundary, solver="sweep")
    report = step.apply_to_averages(u)
    assert (reference.gather(u)[~is_free] == 0.6).all()
    assert violation(averages(u)[is_free]) <= SHARE * before
    assert mass(u) - old_mass == pytest.approx(report.boundary_mass, abs=1e-14)
    assert mass(step.ledger.change()) == pytest.approx(step.ledger.boundary_mass, abs=1e-14)
    assert {"closed": report.boundary_mass == 0, "open": report.boundary_mass > 0}.get(boundary, 1)


@pytest.mark.parametrize("enforce", ["everywhere", "nodes"])
def test_the_copy_is_what_apply_gives_afterwards_and_is_not_booked(enforce):
    V = space(warped_mesh(), "Lagrange", 2)
    u = field(V)
    twin = field(V)
    shown = fem.Function(V)
    wanted = fem.Function(V)
    step, other = (BoundPreservingStep(V, (0, 1), solver="sweep", enforce=enforce) for _ in "ab")
    report = step.apply_to_averages(u, out=shown)
    assert other.apply_to_averages(twin) == report
    other.apply(twin, out=wanted)
    assert np.array_equal(u.x.array, twin.x.array)
    assert np.array_equal(shown.x.array, wanted.x.array)
    assert np.allclose(step.ledger.change().x.array, u.x.array - field(V).x.array, atol=1e-13)
    assert (step.ledger.calls, step.ledger.copy_calls) == (1, 0)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
def test_fields_keep_their_total(element):
    V = space(warped_mesh(), *element)
    first = field(V, lambda x: 0.6 * wavy(x))
    second = field(V, lambda x: 0.2 + 0.4 * np.sin(5 * x[1]))
    third = fem.Function(V)
    third.x.array[:] = 1 - first.x.array - second.x.array
    fields = [first, second, third]
    masses = list(map(mass, fields))
    before = max(violation(averages(u)) for u in fields)
    BoundPreservingStep([V] * 3, (0, 1), total=1, solver="sweep").apply_to_averages(fields)
    assert max(violation(averages(u)) for u in fields) <= SHARE * before
    assert list(map(mass, fields)) == pytest.approx(masses, rel=1e-13)
    assert np.allclose(sum(u.x.array for u in fields), 1, rtol=0, atol=1e-12)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
def test_a_nonlinear_integral_is_kept(element):
    V = space(warped_mesh(), *element)
    u = field(V)

    def stored(h):
        return (h + h**3) * ufl.dx(degree=8)

    form = fem.form(stored(u))
    before = violation(averages(u))
    old = WORLD.allreduce(fem.assemble_scalar(form))
    BoundPreservingStep(V, (0, 1), conserved=stored, solver="sweep").apply_to_averages(u)
    assert violation(averages(u)) <= SHARE * before
    assert WORLD.allreduce(fem.assemble_scalar(form)) == pytest.approx(old, rel=1e-11)


def test_local_bounds_are_the_range_of_the_old_averages():
    V = p1(warped_mesh(n=16))
    old = field(V, lambda x: 0.3 + 0.4 * (x[0] + 0.2 * x[1] > 0.5))
    u = field(V, lambda x: 0.3 + 0.4 * (x[0] + 0.2 * x[1] > 0.5) + 0.05 * np.sin(25 * x[0]))
    u.x.array[:] += mass(old) - mass(u)
    lower, upper = reference.local_range(reference.mass_matrix(V), averages(old))
    before = violation(averages(u), lower, upper)
    BoundPreservingStep(V, LocalBounds(old), solver="sweep").apply_to_averages(u)
    assert violation(averages(u), lower, upper) <= SHARE * before


def test_a_periodic_component_stays_periodic_and_the_other_keeps_its_bits():
    W = fem.functionspace(unit_mesh(n=12), ("Lagrange", 1, (2,)))
    w = field(W, lambda x: (wavy(x), tiled(x)))
    other = w.x.array[::2].copy()
    old_mass = mass(w.sub(1))
    report = BoundPreservingStep(W.sub(1), (0, 1), periodic=wrap).apply_to_averages(w)
    assert report.remaining_violation <= SHARE * report.max_violation > 0
    assert np.array_equal(w.x.array[::2], other)
    assert mass(w.sub(1)) == pytest.approx(old_mass, rel=1e-13)
    u = w.sub(1).collapse()
    x = reference.coordinates(u.function_space).T
    values = reference.gather(u)
    left, right = (np.flatnonzero(np.isclose(x[:, 0], side)) for side in (0, 1))
    assert np.array_equal(*(values[side[np.argsort(x[side, 1])]] for side in (left, right)))


def test_what_does_not_combine_is_refused_and_an_error_changes_nothing():
    V = p1(unit_mesh())
    u = field(V, lambda x: wavy(x) - 2)
    shown = field(V)
    before = u.x.array.copy(), shown.x.array.copy()
    step = BoundPreservingStep(V, (0, 1))
    with pytest.raises(InfeasibleBoundsError):
        step.apply_to_averages(u, out=shown)
    regularized = PotentialL2(mu=1.0, previous=shown)
    with pytest.raises(ValueError, match="apply_to_averages does not combine"):
        BoundPreservingStep(V, (0, 1), solver="tron", objective=regularized).apply_to_averages(u)
    assert all(map(np.array_equal, before, (u.x.array, shown.x.array)))
    assert step.ledger.calls == 0
    step.apply_to_averages(shown)
    with pytest.raises(NotDifferentiableError, match="apply_to_averages"):
        step.linearization()
    with pytest.raises(ValueError, match="apply_to_averages"):
        step.potential()


@pytest.mark.parametrize(("degree", "error"), [(1, 0.055), (2, 0.003)])
def test_a_quench_removes_about_the_exact_heat(degree, error, caplog):
    V = space(unit_mesh("interval", 12), "Lagrange", degree)
    T = field(V, lambda x: 800 + 0 * x[0])
    old = fem.Function(V)
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    bc = boundary_condition(V, 400.0)
    problem = linear_problem(((new - old) * w + 2e-5 * new.dx(0) * w.dx(0)) * ufl.dx, T, [bc])
    step = BoundPreservingStep(V, (400, 800), bcs=[bc], solver="sweep")
    with caplog.at_level(logging.WARNING, "fpcontrol"):
        for _ in range(200):
            old.x.array[:] = T.x.array
            problem.solve()
            step.apply_to_averages(T)
    assert 800 - mass(T) == pytest.approx(800 * np.sqrt(4e-3 / np.pi), rel=error)
    assert not caplog.messages
