"""The three laws of a correction: proportion, locality and bystanders. Seeds draw the cases."""

import numpy as np
import pytest

from cases import field, warped_mesh
from element_cases import space
from fpcontrol.systems import ConvexStep, GasStep, ShallowWaterStep
from reference import largest
from system_cases import ELEMENTS, cone, integrals, values, wave

pytestmark = pytest.mark.ranks

FLOOR = 1e-3


def ramp(x):
    """Zero on the left half. It and its kink lie in every space, whose mesh has a line there."""
    return np.maximum(x[0] - 0.5, 0)


def gas_on_its_floor(V):
    def density(x):
        return FLOOR + ramp(x)

    formulas = [density, lambda x: FLOOR * (2 * x[1] - 1), lambda x: 0 * x[0], lambda x: 2 + x[1]]
    return GasStep([V] * 4, 50.0, min_density=FLOOR), formulas


def water_on_its_floor(V):
    formulas = [lambda x: FLOOR + ramp(x), lambda x: FLOOR * (2 * x[1] - 1), lambda x: 0 * x[0]]
    return ShallowWaterStep([V] * 3, 50.0, min_depth=FLOOR), formulas


def beam(V):
    """All of it lies on the cone, so the set has no interior where the field is."""

    def energy(x):
        return 0.2 + x[0] + 2 * x[1]

    formulas = [energy, lambda x: 0.6 * energy(x), lambda x: 0.8 * energy(x)]
    return ConvexStep([V] * 3, [cone]), formulas


def absent_fuel(V):
    formulas = [lambda x: 1 + 4 * x[1], lambda x: 10 - x[0], lambda x: 0.5 * ramp(x)]
    constraints = [lambda u: u[0] - 1e-8, lambda u: u[2], lambda u: u[0] - u[2]]
    return ConvexStep([V] * 3, constraints), formulas


def lined_mesh(rng):
    domain = warped_mesh(str(rng.choice(["triangle", "quadrilateral"])), 12)
    x = domain.geometry.x
    # Only y is left warped.
    x[:, 0] = np.round(12 * unit_x(x)) / 12
    return domain


def unit_x(x):
    """Undo the warp of the first coordinate, by fixed-point iteration."""
    plain = x[:, :2].copy()
    for _ in range(60):
        plain = x[:, :2] - 0.2 * plain * (1 - plain) * (1 + plain[:, ::-1])
    return plain[:, 0]


def noise(V, rng):
    """Rough, of size one, and the same on any ranks."""
    a, b, phase = 300 + 500 * rng.random(3)
    return field(V, lambda x: np.sin(a * x[0] + b * x[1] ** 2 + phase)).x.array


@pytest.mark.parametrize("scene", [gas_on_its_floor, water_on_its_floor, beam, absent_fuel])
@pytest.mark.parametrize("seed", range(8))
def test_a_small_violation_makes_a_small_change(scene, seed):
    rng = np.random.default_rng(seed)
    V = space(lined_mesh(rng), *ELEMENTS[seed % 3])
    step, formulas = scene(V)
    fields = [field(V, formula) for formula in formulas]
    error = 10 ** rng.uniform(-15, -8)
    for u in fields:
        u.x.array[:] += error * noise(V, rng) * np.maximum(np.abs(u.x.array), FLOOR)
    given = values(fields)
    report = step.apply(fields)
    assert report.max_violation > 0 or error < 1e-13
    assert not report.disproportionate
    for u, old in zip(fields, given, strict=True):
        assert largest(V, u.x.array - old) <= 1e4 * error + 1e-13


@pytest.mark.parametrize("kind", [GasStep, ShallowWaterStep])
@pytest.mark.parametrize("seed", range(6))
def test_a_thin_region_pays_for_its_own_hole(kind, seed):
    rng = np.random.default_rng(seed)
    V = space(lined_mesh(rng), *ELEMENTS[seed % 2])
    # In water, holes below 1.3e-7 of the largest count as the tails of dry ground.
    thin = 10 ** rng.uniform(-12 if kind is GasStep else -6, -4)
    centre = 0.1, rng.uniform(0.3, 0.7)

    def corrected(dense):
        def density(x):
            is_hole = np.hypot(x[0] - centre[0], x[1] - centre[1]) < 0.07
            return np.where(x[0] > 0.8, dense, thin * np.where(is_hole, -0.1, 1.0))

        def velocity(x):
            return np.where(x[0] > 0.8, 5.0, 0.1 * x[1])

        formulas = [density, lambda x: density(x) * velocity(x), lambda x: 0 * x[0]]
        if kind is GasStep:
            formulas.append(lambda x: np.abs(density(x)) * (1 + velocity(x) ** 2))
        fields = [field(V, formula) for formula in formulas]
        if dense == 1:
            # A hole in the dense part sets the largest violation of the mesh.
            is_corner = (V.tabulate_dof_coordinates()[:, :2] > 0.999).all(axis=1)
            fields[0].x.array[is_corner] = -0.1
        assert kind([V] * len(fields), 100.0).apply(fields).changed_nodes
        return np.array(values(fields))[:, V.tabulate_dof_coordinates()[:, 0] < 0.5]

    assert largest(V, corrected(1.0) - corrected(thin)) < 0.02 * thin


@pytest.mark.parametrize("element", ELEMENTS[:3], ids=str)
@pytest.mark.parametrize("unit, offset", [(1e-20, 0.0), (1e12, 0.0), (1.0, 300.0)])
def test_a_field_that_no_constraint_reads_keeps_its_bits(element, unit, offset):
    V = space(warped_mesh(), *element)
    results = []
    for count in 3, 4:
        fields = [field(V, lambda x, k=k: (k == 0) + 0.8 * wave(k)(x)) for k in range(3)]
        fields.append(field(V, lambda x: offset + unit * wave(4)(x)))
        bystander = fields[3].x.array.copy()
        before = integrals(fields[:3])
        assert ConvexStep([V] * count, [cone]).apply(fields[:count]).changed_nodes
        assert np.array_equal(fields[3].x.array, bystander)
        np.testing.assert_allclose(integrals(fields[:3]), before, atol=1e-14)
        results.append(values(fields[:3]))
    np.testing.assert_allclose(*results, atol=1e-7)


def test_a_deep_sea_does_not_brake_a_far_sheet_of_water():
    V = space(warped_mesh("interval", 150), "Lagrange", 1)
    depth = field(V, lambda x: 3000.0 * (x[0] < 0.3) + 1e-3 * (x[0] > 0.6))
    discharge = field(V, lambda x: 1.2e-3 * (x[0] > 0.6))
    assert not ShallowWaterStep([V, V], gravity=9.81).apply([depth, discharge]).changed_nodes


def test_a_call_that_flattens_a_part_says_so(caplog):
    V = space(warped_mesh("interval", 40), "Lagrange", 1)
    momentum = field(V, lambda x: np.sin(9 * x[0]))
    mean = integrals([momentum])[0]
    # Nearly all of the kinetic energy about the mean velocity must turn into heat.
    energy = field(V, lambda x: mean**2 / 2 + 1e-9 + 0 * x[0])
    fields = [field(V, lambda x: 1 + 0 * x[0]), momentum, energy]
    report = GasStep([V] * 3, 50.0).apply(fields)
    assert report.disproportionate
    assert V.mesh.comm.bcast("far more than their violation" in caplog.text)
