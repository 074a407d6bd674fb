"""The limits that a flow gets by default, the tolerance for its masses, and dry ground."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from cases import WORLD, boundary_condition, field, p1, unit_mesh, warnings_of, warped_mesh
from element_cases import samples, space
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError
from fpcontrol.systems import ConvexStep, GasStep, ShallowWaterStep
from reference import largest, sorted_by_position
from system_cases import (
    ELEMENTS,
    STEPS,
    assert_admissible,
    assert_unchanged,
    integrals,
    rough_state,
    values,
    wave,
)

pytestmark = pytest.mark.ranks


def uniform(V, *levels):
    return [field(V, lambda x, level=level: level + 0 * x[0]) for level in levels]


def default_step(kind, V, count, gravity=1.0):
    return kind([V] * count) if kind is GasStep else kind([V] * count, gravity=gravity)


@pytest.mark.parametrize("kind", STEPS)
@pytest.mark.parametrize("element", ELEMENTS[:3], ids=str)
def test_default_limits_do_not_depend_on_units(kind, element):
    results = []
    for density, speed in (1, 1), (1e-18, 1e5), (1e20, 1e-4):
        V = space(warped_mesh(), *element)
        fields = rough_state(V, kind, density, speed)
        default_step(kind, V, len(fields), gravity=speed**2 / density).apply(fields)
        units = density * speed ** np.array([0.0, 1, 1, 2])[: len(fields), None]
        results.append(np.array(values(fields)) / units)
    np.testing.assert_allclose(results[1], results[0], atol=1e-6)
    np.testing.assert_allclose(results[2], results[0], atol=1e-6)


@pytest.mark.parametrize("kind", STEPS)
def test_default_limits_do_not_depend_on_the_ranks(kind):
    def corrected(comm):
        fields = rough_state(V := p1(warped_mesh(comm=comm)), kind)
        default_step(kind, V, len(fields)).apply(fields)
        return [sorted_by_position(u) for u in fields]

    np.testing.assert_allclose(corrected(WORLD), corrected(MPI.COMM_SELF), atol=1e-7)


def test_gravity_limits_a_nearly_dry_node_to_five_wave_speeds():
    V = p1(unit_mesh("interval", 40))
    depth = field(V, lambda x: np.where(np.isclose(x[0], 0.5), 1e-6, 0.04))
    (discharge,) = uniform(V, 0.004)
    before = integrals([depth, discharge])
    ShallowWaterStep([V, V], gravity=9.0).apply([depth, discharge])
    assert 1.0 < largest(V, discharge.x.array / depth.x.array) < 0.2 + 5 * (9.0 * 0.04) ** 0.5
    np.testing.assert_allclose(integrals([depth, discharge]), before, rtol=1e-13)


@pytest.mark.parametrize("element", ELEMENTS[:5], ids=str)
def test_min_depth_holds_everywhere_with_all_integrals(element):
    fields = rough_state(V := space(warped_mesh(), *element), ShallowWaterStep)
    before = integrals(fields)
    ShallowWaterStep([V] * 3, gravity=9.81, min_depth=0.05).apply(fields)
    assert samples(fields[0], 5).min() > 0.05 * (1 - 1e-11)
    np.testing.assert_allclose(integrals(fields), before, atol=1e-14)
    with pytest.raises(InfeasibleBoundsError, match="min_depth=2"):
        ShallowWaterStep([V] * 3, gravity=9.81, min_depth=2.0).apply(fields)


@pytest.mark.parametrize("level, is_copy", [(-1e-4, True), (-1e-4, False), (-0.1, False)])
def test_a_tracer_is_forgiven_what_the_scalar_step_forgives(level, is_copy):
    V = p1(unit_mesh("interval", 20))
    fields = uniform(V, 1.0, 0.0, 0.5)
    copies = uniform(V, 0.0, 0.0, 0.0)

    def calls_until_error(step, u, out):
        for calls, value in enumerate([0.5] + [level] * 120):
            fields[2].x.array[:] = value
            try:
                step.apply(u, out=out if is_copy else None)
            except InfeasibleBoundsError:
                return calls
        return None

    scalar = BoundPreservingStep(V, (0, 1), solver="sweep")
    system = ShallowWaterStep([V] * 3, gravity=9.81, tracers=[(0, 1)])
    expected = calls_until_error(scalar, fields[2], copies[2])
    assert (expected is None) == is_copy
    assert calls_until_error(system, fields, copies) == expected


def test_a_basin_that_dries_is_forgiven_its_water_and_keeps_its_salt(caplog):
    V = p1(unit_mesh("interval", 20))
    for salt in 0.0, 30.0:
        step = ShallowWaterStep([V] * 3, gravity=9.81, tracers=[(0, None)])
        step.apply(uniform(V, 1.0, 0.0, salt))
        fields = uniform(V, -1e-6, 0.0, salt)
        report = step.apply(fields)
        assert report.fields[0].mass_change == pytest.approx(1e-6)
        assert integrals(fields)[2] == pytest.approx(salt)
    assert len(warnings_of(caplog, "missed")) == 2


def test_a_lake_does_not_excuse_a_pond_behind_a_wall():
    V = space(unit_mesh("interval", 20), "DG", 0)
    wall = mesh.locate_entities(V.mesh, 0, lambda x: np.isclose(x[0], 0.8))
    step = ShallowWaterStep([V, V], gravity=9.81, walls=wall)

    def state(pond):
        return [field(V, lambda x: np.where(x[0] > 0.8, pond, 500.0)), *uniform(V, 0.0)]

    step.apply(state(0.01))
    with pytest.raises(InfeasibleBoundsError, match="depth"):
        step.apply(state(-0.1))


@pytest.mark.parametrize("degree", [1, 2])
def test_a_river_into_a_dry_bed_leaves_a_far_lake_alone(degree, caplog):
    V = space(unit_mesh("interval", 40), "Lagrange", degree)
    depth = field(V, lambda x: np.maximum(x[0] - 0.75, 0))
    (discharge,) = uniform(V, 0.0)
    inlet = boundary_condition(V, 0.3)
    inlet.set(discharge.x.array)
    lake = depth.x.array.copy()
    report = ShallowWaterStep([V, V], 4.0, bcs=[[], [inlet]]).apply([depth, discharge])
    np.testing.assert_allclose(depth.x.array, lake, atol=1e-14)
    assert report.relaxed == "bounds" and report.remaining_violation == pytest.approx(0.3)
    assert warnings_of(caplog, "river")


def test_an_inlet_on_wet_ground_gets_water_that_only_the_boundary_holds():
    V = p1(unit_mesh("triangle", 4))
    depth = field(V, lambda x: np.where((x[0] < 1e-9) & (x[1] > 0.6), 5.0, 0.01))
    discharge = field(V, lambda x: 1.0 * (np.hypot(x[0], x[1] - 0.25) < 1e-9))
    wall = boundary_condition(V, discharge.copy())
    before = integrals([depth, discharge])
    report = ShallowWaterStep([V, V], 1.0, bcs=[[], [wall]]).apply([depth, discharge])
    assert report.relaxed is None
    assert (np.abs(discharge.x.array) <= depth.x.array).all()
    np.testing.assert_allclose(integrals([depth, discharge]), before, rtol=1e-13)


@pytest.mark.parametrize("size", [1e16, 1e200])
def test_a_discharge_that_has_blown_up_is_named(size):
    V = p1(unit_mesh("interval", 30))
    fields = [field(V, lambda x: 1.0 * (x[0] < 0.3)), field(V, lambda x: size * (x[0] > 0.6))]
    before = values(fields)
    with pytest.raises(ValueError, match=r"discharge.*blown up"):
        ShallowWaterStep([V, V], gravity=9.81).apply(fields)
    assert_unchanged(fields, before)


@pytest.mark.parametrize("count", [2, 5, 12])
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_species_keep_their_sum_and_take_in_no_other_tracer(count, unit):
    V = p1(warped_mesh())
    density = field(V, lambda x: np.where(x[0] < 0.2, 1.0, 1e-7))
    shares = [field(V, lambda x, k=k: 1 + 1.2 * wave(k)(x)).x.array for k in range(count - 1)]
    fractions = [share / count for share in shares]
    fractions.append(1 - sum(fractions))
    other = unit * field(V, lambda x: 1 + x[1]).x.array
    fields = uniform(V, *[0.0] * (count + 5))
    for u, ratio in zip(fields, [1, 0, 0, 1, *fractions, other], strict=True):
        u.x.array[:] = ratio * density.x.array
    given = fields[-1].x.array.copy()
    step = GasStep([V] * len(fields), 9.0, tracers=[(0, 1)] * count + [(0, None)])
    assert step.apply(fields).changed_nodes
    species = np.array(values(fields[4:-1]))
    assert species.min(initial=0) >= 0
    np.testing.assert_allclose(species.sum(axis=0), density.x.array, rtol=1e-9)
    assert np.array_equal(fields[-1].x.array, given)


def test_a_constraint_is_called_only_where_the_earlier_ones_hold():
    V = p1(warped_mesh())
    weight = field(space(V.mesh, "DG", 0), lambda x: 1.0 * (x[0] > 0.3))
    fields = [field(V, lambda x: x[0] - 0.4), field(V, lambda x: 0.6 * wave(1)(x))]

    def root(u):
        assert (u[0] >= 1e-3 * (1 - 1e-9)).all()
        return np.sqrt(u[0]) - abs(u[1])

    report = ConvexStep([V, V], [lambda u: u[0] - 1e-3, root], weight=weight).apply(fields)
    assert min(report.violations) > 0
    assert root(np.array(values(fields))).min(initial=0) > -1e-13


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("element", ELEMENTS[:2], ids=str)
def test_wild_noise_beside_held_momenta_ends_admissible(element, seed):
    """Mending the speed and the heat can undo each other there, for several rounds."""
    V = space(warped_mesh(), *element)
    a, b = 200 + 700 * np.random.default_rng(seed).random(2)
    is_inside = field(V, lambda x: x[0] > 1e-9).x.array
    fields = uniform(V, 1.0, 0.1, -0.1, 0.5)
    for k, u in enumerate(fields):
        rough = field(V, lambda x, k=k: np.sin(a * x[0] + b * x[1] ** 2 + 2 * k))
        is_free = is_inside if k in (1, 2) else 1
        u.x.array[:] += 4 * rough.x.array * is_free
        u.x.array[:] += ([1.0, 0.1, -0.1, 0.5][k] - integrals([u])[0]) * is_free
    dofs = np.flatnonzero(is_inside == 0).astype(np.int32)
    walls = [[fem.dirichletbc(value, dofs, V)] for value in (0.1, -0.1)]
    GasStep([V] * 4, 0.3, bcs=[[], *walls, []]).apply(fields)
    assert_admissible(GasStep, fields, 0.3)
