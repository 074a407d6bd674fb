"""Fields whose pointwise sum has bounds."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.spatial.distance import cdist

import reference
from cases import (
    WORLD,
    boundary_condition,
    field,
    fractions,
    p1,
    unit_mesh,
    warnings_of,
    warped_mesh,
    wavy,
)
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from random_cases import SEEDS, scatter
from reference import gather, integral, mass_matrix
from sampling import seeds

OPTIMIZERS = ["newton", "sweep"]


def rows(functions):
    return np.array([gather(u) for u in functions])


def masses(functions, weight=1):
    return np.array([integral(weight * u, u.function_space.mesh) for u in functions])


def assert_valid(functions, before, lower=0.0, upper=1.0, total=(1.0, 1.0), slack=0.0, weight=1):
    after = rows(functions)
    assert (after >= lower - slack).all() and (after <= upper + slack).all()
    sums = after.sum(axis=0)
    assert (sums >= total[0] - 2e-15 - slack).all() and (sums <= total[1] + 2e-15 + slack).all()
    np.testing.assert_allclose(masses(functions, weight), before, rtol=1e-14, atol=0)
    for u in functions:
        reference.assert_ghosts_updated(u)


@pytest.mark.kernels
@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize(
    ("cell", "count", "upper", "total"),
    [
        ("interval", 3, 1.0, (1.0, 1.0)),
        ("triangle", 2, 1.0, (1.0, 1.0)),
        ("triangle", 3, 1.0, (1.0, 1.0)),
        ("quadrilateral", 4, 0.45, (1.0, 1.0)),
        ("tetrahedron", 3, np.inf, (1.0, 1.0)),
        ("triangle", 3, np.inf, (-np.inf, 1.05)),
        ("triangle", 2, 0.9, (0.9, 1.1)),
    ],
)
def test_against_the_outside_solver(cell, count, upper, total, solver):
    V = p1(warped_mesh(cell, 3 if cell == "tetrahedron" else None))
    exact = total[0] == total[1]
    us = fractions(V, count)
    if not exact:
        us[0].x.array[:] += field(V, lambda x: 0.3 * np.sin(11 * x[0] + 7 * x[1])).x.array
    targets = rows(us)
    before = masses(us)
    given = total[0] if exact else total
    step = BoundPreservingStep([V] * count, (0, upper), total=given, solver=solver)
    report = step.apply(us)
    assert_valid(us, before, 0, upper, total)
    assert report.relaxed is None and report.converged and len(report.fields) == count
    best = reference.coupled_optimum(mass_matrix(V), targets, [0] * count, [upper] * count, total)
    tolerance = 1e-6 if solver == "newton" else 0.8
    assert np.abs(rows(us) - best).max() <= tolerance * np.abs(best - targets).max()
    assert step.apply(us).changed_nodes == 0


# In the five further seeds, a joint step meets a singular system.
@pytest.mark.parametrize("seed", seeds(SEEDS, once_failed=[69, 172, 243, 244, 448]))
def test_narrow_bounds_that_vary_give_the_optimum(seed):
    V = p1(warped_mesh("interval", 3))
    M = mass_matrix(V)
    rng = np.random.default_rng(seed)
    m = M.sum(axis=1)
    shape = (2 + seed % 2, 4)

    def width(shape):
        return rng.random(shape) * rng.choice([0, 0.02, 0.3], shape)

    inside = rng.random(shape)
    lower = inside - width(shape)
    upper = inside + width(shape)
    total = inside.sum(axis=0) - width(4), inside.sum(axis=0) + width(4)
    kicks = 0.3 * rng.normal(size=shape)
    targets = inside + kicks - (kicks @ m / m.sum())[:, None]
    us = [scatter(V, target) for target in targets]
    bounds = [(scatter(V, a), scatter(V, b)) for a, b in zip(lower, upper, strict=True)]
    of_sum = tuple(scatter(V, end) for end in total)
    assert BoundPreservingStep([V] * len(us), bounds, total=of_sum, rtol=1e-9).apply(us).converged
    best = reference.coupled_optimum(M, targets, lower, upper, total)
    np.testing.assert_allclose(rows(us), best, rtol=0, atol=1e-6)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_a_sum_that_is_off_where_the_masses_fit(solver):
    V = p1(warped_mesh())
    us = fractions(V)
    m = mass_matrix(V).sum(axis=1)
    bump = field(V, lambda x: 0.2 * np.cos(7 * x[0] + 3 * x[1]))
    us[1].x.array[:] += bump.x.array - m @ gather(bump) / m.sum()
    targets = rows(us)
    before = masses(us)
    BoundPreservingStep([V] * 3, (0, 1), total=1, solver=solver).apply(us)
    assert_valid(us, before)
    if solver == "newton":
        best = reference.coupled_optimum(mass_matrix(V), targets, [0] * 3, [1] * 3, (1, 1))
        assert np.abs(rows(us) - best).max() <= 1e-6 * np.abs(best - targets).max()


@pytest.mark.kernels
@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("total", [(1.0, 1.0), (-np.inf, 1.02)])
@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 0), ("DG", 1), ("DG", 2)])
def test_elements(element, total, solver):
    V = fem.functionspace(warped_mesh(n=5), element)
    us = fractions(V)
    weight = 1 + ufl.SpatialCoordinate(V.mesh)[0]
    before = masses(us, weight)
    step = BoundPreservingStep([V] * 3, (0, 1), total=total, solver=solver, weight=weight)
    assert step.apply(us).relaxed is None
    assert_valid(us, before, total=total, slack=5e-15, weight=weight)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_local_bounds_and_a_total_that_varies(element, solver):
    V = fem.functionspace(warped_mesh(), element)
    total = field(V, lambda x: 1 + 0.3 * x[0] * x[1])
    old = [
        field(V, lambda x, c=c: 0.4 * (np.hypot(x[0] - c, x[1] - 0.5) < 0.3)) for c in (0.3, 0.6)
    ]
    old.append(total.copy())
    old[2].x.array[:] -= old[0].x.array + old[1].x.array
    us = [u.copy() for u in old]
    m = mass_matrix(V).sum(axis=1)
    for k in range(2):
        wiggle = field(V, lambda x, k=k: 0.05 * np.sin(17 * x[k] + 5 * x[1 - k]))
        wiggle.x.array[:] -= m @ gather(wiggle) / m.sum()
        us[k].x.array[:] += wiggle.x.array
        us[2].x.array[:] -= wiggle.x.array
    before = masses(us)
    bounds = [LocalBounds(u) for u in old]
    report = BoundPreservingStep([V] * 3, bounds, total=total, solver=solver).apply(us)
    assert report.relaxed is None
    assert_valid(us, before, 0, np.array([[0.4], [0.4], [1.3]]), (gather(total),) * 2, 1e-15)
    around = mass_matrix(V)
    if element[0] == "DG":
        # The nodes of all cells that share a vertex with a node's own.
        points = reference.coordinates(V).T
        around = around @ sparse.csr_array(cdist(points, points) < 1e-9) @ around
    for u, last in zip(us, old, strict=True):
        lower, upper = reference.local_range(around, gather(last))
        assert (lower - gather(u)).max() < 1e-15 and (gather(u) - upper).max() < 1e-15


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("trace", [0.0, 1e-20, 1e-8])
def test_a_phase_that_is_absent_or_a_trace(trace, solver):
    V = p1(warped_mesh())
    us = [*fractions(V, 2), field(V, lambda x: trace * wavy(x[::-1] + x[0]))]
    us[0].x.array[:] -= us[2].x.array
    before = masses(us)
    BoundPreservingStep([V] * 3, (0, 1), total=1, solver=solver).apply(us)
    assert_valid(us, before)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_solver_noise_is_shared_and_reported(solver, caplog):
    V = p1(warped_mesh())
    step = BoundPreservingStep([V] * 3, (0, 1), total=1, solver=solver)
    for _ in range(2):
        us = fractions(V)
        us[0].x.array[:] += 3e-8 * np.random.default_rng(WORLD.rank).random(len(us[0].x.array))
        us[0].x.scatter_forward()
        before = masses(us)
        report = step.apply(us)
    lost = before - masses(us)
    assert rows(us).min() >= 0 and np.abs(rows(us).sum(axis=0) - 1).max() < 1e-15
    assert lost.sum() == pytest.approx(before.sum() - 1, rel=1e-6) and lost.min() > lost.max() / 3
    assert report.relaxed == "mass" and report.total_misfit == pytest.approx(lost.sum(), rel=0.2)
    assert caplog.text.count("missed the total") == (WORLD.rank == 0)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_a_real_misfit_follows_the_policy(element, solver):
    V = fem.functionspace(warped_mesh(n=6), element)
    us = fractions(V, total=1.1)
    targets = rows(us)
    before = masses(us)
    steps = {
        policy: BoundPreservingStep([V] * 3, (0, 1), total=1, solver=solver, on_infeasible=policy)
        for policy in ("raise", "keep-mass", "keep-bounds")
    }
    with pytest.raises(InfeasibleBoundsError, match=rf"masses {before[0]:.9g}, .* sum is 1\.1,"):
        steps["raise"].apply(us)
    assert np.array_equal(rows(us), targets)
    report = steps["keep-mass"].apply(us)
    assert report.relaxed == "bounds" and report.remaining_violation == pytest.approx(0.1)
    assert_valid(us, before, total=(1.1, 1.1), slack=1e-14)
    assert steps["keep-bounds"].apply(us).relaxed == "mass"
    assert_valid(us, before / 1.1)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("total", [(1.0, 1.0), (-np.inf, 1.0)])
def test_a_boundary_that_switches_to_another_phase(total, solver):
    V = p1(unit_mesh("triangle", 12))
    a = field(V, lambda x: (-0.4) ** np.round(12 * x[0]))
    us = [a, field(V, lambda x: 0 * x[0]), a.copy()]
    us[2].x.array[:] = (1 - a.x.array) * (1.0 if total[0] == 1 else 0.5)
    bcs = [[boundary_condition(V, 1.0)], [boundary_condition(V, 0.0)], []]
    before = masses(us)
    report = BoundPreservingStep([V] * 3, (0, 1), total=total, bcs=bcs, solver=solver).apply(us)
    assert report.fields[0].boundary_mass > 0
    assert_valid(us, before + [one.boundary_mass for one in report.fields], total=total)
    assert (gather(a)[reference.coordinates(V)[0] < 1e-9] == 1).all()


def test_the_sweep_does_not_depend_on_the_ranks():
    from mpi4py import MPI

    results = []
    for comm in (WORLD, MPI.COMM_SELF):
        V = p1(warped_mesh("triangle", 40, comm))
        us = fractions(V)
        BoundPreservingStep([V] * 3, (0, 1), total=1, solver="sweep").apply(us)
        results.append([reference.sorted_by_position(u) for u in us])
    np.testing.assert_allclose(*results, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"total": 4.0}, InfeasibleBoundsError, "cannot meet the total.* from 0 to 3"),
        ({"total": (1, 0.5)}, ValueError, "bounds cross"),
        ({"total": np.nan}, ValueError, "NaN"),
        ({"total": (0, 1, 2)}, TypeError, "value or a pair"),
        ({"total": "1"}, TypeError, "total must be a number"),
        ({"total": 1, "solver": "tron"}, ValueError, "'newton' or 'sweep'"),
    ],
)
def test_a_total_that_is_refused(arguments, error, message):
    V = p1(unit_mesh())
    us = fractions(V)
    targets = rows(us)
    with pytest.raises(error, match=message):
        BoundPreservingStep([V] * 3, (0, 1), **arguments).apply(us)
    assert np.array_equal(rows(us), targets)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("power", [1.2, 1.00002])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_given_masses_that_fit_the_total(element, power, solver):
    V = fem.functionspace(warped_mesh(), element)
    us = fractions(V)
    step = BoundPreservingStep([V] * 3, (0, 1), total=1, solver=solver)
    step.apply(us)
    wanted = masses(us)
    for u in us:
        u.x.array[:] **= power
    assert step.apply(us, mass=list(wanted)).relaxed is None
    assert_valid(us, wanted)


@pytest.mark.parametrize("total", [(1.0, 1.0), (0.0, 1.0)])
def test_local_bounds_hold_for_fields_that_make_way_at_a_boundary(total):
    V = p1(warped_mesh(n=6))
    rng = np.random.default_rng(WORLD.rank)
    M = mass_matrix(V)
    wall = field(V, lambda x: np.isclose(x[0], 0)).x.array > 0
    m = M.sum(axis=1)
    (us, old) = ([fem.Function(V) for _ in range(3)] for _ in range(2))
    bcs = [[boundary_condition(V, old[0])], [], []]
    step = BoundPreservingStep([V] * 3, LocalBounds(old), total=total, bcs=bcs, boundary="open")
    for _ in range(5):
        shares = rng.dirichlet(np.ones(3), len(wall)).T
        for u, last, share, conditions in zip(us, old, shares, bcs, strict=True):
            free = field(
                V, lambda x, conditions=conditions: ~(np.isclose(x[0], 0) & bool(conditions))
            )
            u.x.array[:] = rng.uniform(-0.3, 0.3, len(wall)) * free.x.array
            u.x.array[:] += share - free.x.array * (m @ gather(u)) / (m @ gather(free))
            last.x.array[:] = share
            last.x.scatter_forward()
        assert step.apply(us).relaxed is None
        for u, last in zip(us, old, strict=True):
            lower, upper = reference.local_range(M, gather(last))
            assert (lower <= gather(u)).all() and (gather(u) <= upper).all()
        assert rows(us).sum(axis=0).max() < 1 + 2e-15


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_keep_mass_where_only_the_total_makes_a_capacity_too_small(solver):
    V = p1(warped_mesh())
    us = [field(V, lambda x: 0.25 + 0.8 * x[0]), field(V, lambda x: 0.75 - 0.8 * x[0])]
    bounds = [(0, field(V, lambda x: 0.2 + 0.8 * x[0])), (0, 1)]
    before = masses(us)
    step = BoundPreservingStep([V, V], bounds, total=1, on_infeasible="keep-mass", solver=solver)
    report = step.apply(us)
    assert report.relaxed == "bounds" and 0.05 <= report.remaining_violation < 0.06
    assert_valid(us, before, -report.remaining_violation, 1.06)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_dg_fields_that_fit_the_mesh_but_not_each_cell(solver):
    V = fem.functionspace(warped_mesh(n=4), ("DG", 1))
    rng = np.random.default_rng(WORLD.rank)
    us, capacities = ([fem.Function(V) for _ in range(3)] for _ in range(2))
    m = mass_matrix(V).sum(axis=1)
    size = len(us[0].x.array)
    for u, capacity, share in zip(
        us, capacities, 0.98 * rng.dirichlet(np.ones(3), size).T, strict=True
    ):
        u.x.array[:] = rng.uniform(-0.3, 0.3, size)
        u.x.array[:] += share - m @ gather(u) / m.sum()
        capacity.x.array[:] = share + 0.3 * (1 - share) * rng.random(size)
    before = masses(us)
    bounds = [(0, capacity) for capacity in capacities]
    assert (
        BoundPreservingStep([V] * 3, bounds, total=(None, 1), solver=solver).apply(us).relaxed
        is None
    )
    assert_valid(us, before, 0, rows(capacities), (0, 1))


def test_a_group_of_fields_that_does_not_fit_is_named():
    V = p1(unit_mesh())
    left = field(V, lambda x: x[0] < 0.3)
    anywhere = (0, 1)
    us = [field(V, lambda x, c=c: c + 0 * x[0]) for c in (0.2, 0.2, 0.3, 0.3)]
    step = BoundPreservingStep([V] * 4, [(0, left), (0, left), anywhere, anywhere], total=1)
    with pytest.raises(InfeasibleBoundsError, match=r"field 0 \+ 1 is 0\.4"):
        step.apply(us)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_a_total_follows_a_weight_that_dries_a_region(solver):
    V = p1(warped_mesh())
    depth = field(V, lambda x: 1 + x[0])
    step = BoundPreservingStep([V] * 3, (0, 1), total=1.0, weight=depth, solver=solver)
    for formula in (lambda x: 1 + x[0], lambda x: 2 - x[1], lambda x: np.maximum(x[0] - 0.2, 0)):
        depth.interpolate(formula)
        step.update_weight()
        before = masses(fields := fractions(V), depth)
        assert step.apply(fields).changed_nodes
        assert_valid(fields, before, weight=depth)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_local_bounds_that_miss_the_total_by_noise_give_way(solver):
    V = p1(warped_mesh())
    old = [
        field(V, lambda x, a=a, b=b: np.where(x[0] < 0.5, a, b))
        for a, b in [(0.2, 0.7), (0.8, 0.3)]
    ]
    fields = [u.copy() for u in old]
    old[0].x.array[:] += 1e-9
    fields[0].x.array[:] += (wiggle := 0.1 * (field(V).x.array - integral(field(V), V.mesh)) * 1e-7)
    fields[1].x.array[:] -= wiggle
    before = masses(fields)
    bounds = [LocalBounds(u, within=(0, 1)) for u in old]
    BoundPreservingStep([V, V], bounds, total=1.0, solver=solver).apply(fields)
    assert_valid(fields, before, lower=0.2, upper=0.8, slack=2e-9)
    assert np.abs(rows(fields).sum(axis=0) - 1).max() < 2e-15


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_point_values_with_a_total_that_the_masses_miss_by_noise(solver):
    V = fem.functionspace(warped_mesh(), ("Lagrange", 2))
    before = masses(fields := fractions(V, total=1 + 1e-8))
    step = BoundPreservingStep([V] * 3, (0, 1), total=1.0, enforce="nodes", solver=solver)
    assert step.apply(fields).relaxed == "mass"
    assert rows(fields).min() > -1e-14 and np.abs(rows(fields).sum(axis=0) - 1).max() < 1e-14
    np.testing.assert_allclose(masses(fields), before / (1 + 1e-8), rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"tao_max_it": 400, "field_tao_max_it": 240}], ids=str)
def test_one_fields_stall_between_narrow_local_bounds_ends_no_run(options):
    V = p1(unit_mesh("interval", 30))
    left = field(V, lambda x: x[0] < 0.45)
    shares = [lambda x: 0.6, lambda x: 0.4 * (1 - x[0]), lambda x: 0.4 * x[0] - 1]
    us = []
    bounds = []
    for k, share in enumerate(shares):
        u = field(V, lambda x, k=k, s=share: (k == 2) + s(x) * np.clip(6 * (0.4 - x[0]), 0, 1))
        # Beyond the front, the old fields differ from constants only by a solver's noise.
        old = field(V, lambda x, k=k: 1e-6 * np.sin((1287 + 31 * k) * x[0] ** 2 + k))
        old.x.array[:] += u.x.array
        ripple = field(V, lambda x, k=k: 0.2 * np.sin((361 + 13 * k) * x[0]) * (x[0] < 0.45))
        mean = integral(ripple, V.mesh) / integral(left, V.mesh)
        u.x.array[:] += ripple.x.array - mean * left.x.array
        us.append(u)
        bounds.append(LocalBounds(old))
    before = masses(us)
    report = BoundPreservingStep([V] * 3, bounds, total=1, rtol=1e-10, petsc_options=options).apply(
        us
    )
    assert report.criticality < 1e-4
    assert_valid(us, before, lower=-1e-6, upper=1 + 1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("cell, n", [("interval", 40), ("triangle", 12)])
@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize("offset", [0.0, 5.0])
def test_a_trace_changes_in_proportion_or_the_step_says_so(cell, n, place, offset, solver, caplog):
    def first(x):
        return 0.35 + 0.45 * np.sin(9 * x[0] + 2 * x[1])

    def trace(x):
        return 1e-6 * (1.5 + np.cos(5 * x[0]))

    V = p1(unit_mesh(cell, n))
    formulas = [first, lambda x: 0.2 + 0 * x[0], lambda x: 0.8 - first(x) - trace(x)]
    formulas.insert(place, trace)
    us = [field(V, lambda x, formula=formula: offset + formula(x)) for formula in formulas]
    before = gather(us[place])
    bounds = offset, offset + 1
    report = BoundPreservingStep([V] * 4, bounds, total=1 + 4 * offset, solver=solver).apply(us)
    is_stirred = np.abs(gather(us[place]) - before).max() > 0.5 * 2.5e-6
    assert is_stirred == report.fields[place].disproportionate == (solver == "newton")
    assert len(warnings_of(caplog, "the trace")) == report.disproportionate == is_stirred


@pytest.mark.ranks
def test_round_off_does_not_choose_between_fields_that_rest_on_a_bound():
    V = p1(unit_mesh("triangle", 10))
    step = BoundPreservingStep([V] * 3, [(0, 1), (0, 0.55), (0, 0.6)], total=1, solver="sweep")

    def result(gaps):
        def level(x):
            return (2 * wavy(x)).clip(0, 1)

        us = [field(V, lambda x: 1 - 1.15 * level(x))]
        us.append(field(V, lambda x: 0.55 * level(x) - gaps[0]))
        us.append(field(V, lambda x: 0.6 * level(x) - gaps[1]))
        step.apply(us)
        return rows(us)

    assert np.abs(result([1e-15, 0]) - result([0, 1e-15])).max() < 1e-10
