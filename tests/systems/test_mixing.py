"""What exchanging whole states promises, and the options that come with it."""

import itertools
import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import reference
from cases import WORLD, boundary_condition, field, p1, unit_mesh, warped_mesh, wrap
from element_cases import samples, space
from fpcontrol import InfeasibleBoundsError
from fpcontrol.systems import ConvexStep, GasStep, ShallowWaterStep
from system_cases import (
    ELEMENTS,
    assert_unchanged,
    cone,
    integrals,
    multiples,
    rough_state,
    values,
    wave,
)

pytestmark = [pytest.mark.ranks, pytest.mark.kernels]


@pytest.mark.parametrize("element", ELEMENTS, ids=str)
@pytest.mark.parametrize("limits", [{}, {"max_speed": 2.0, "min_density": 0.1}], ids=str)
def test_a_contact_keeps_its_velocity_pressure_and_tracer(element, limits):
    V = space(warped_mesh(), *element)
    fields = multiples(rough_state(V, GasStep)[0], 1.0, 1.0, -0.5, 0.625, 0.3)
    fields[3].x.array[:] += 2.5
    assert GasStep([V] * 5, tracers=[(0, 1)], **limits).apply(fields).changed_nodes
    density, *rest = values(fields)
    assert samples(fields[0], 5).min() > 0
    expected = density, -0.5 * density, 2.5 + 0.625 * density, 0.3 * density
    np.testing.assert_allclose(rest, expected, atol=1e-13)


@pytest.mark.parametrize("element", ELEMENTS[:3], ids=str)
def test_a_gas_is_corrected_alike_in_a_moving_frame(element):
    V = space(warped_mesh(), *element)
    at_rest = rough_state(V, GasStep)
    moving = rough_state(V, GasStep)

    def boost(fields, speed):
        fields[3].x.array[:] += speed * fields[1].x.array + speed**2 / 2 * fields[0].x.array
        fields[1].x.array[:] += speed * fields[0].x.array

    boost(moving, 3.0)
    for fields in at_rest, moving:
        GasStep([V] * 4).apply(fields)
    boost(moving, -3.0)
    np.testing.assert_allclose(values(moving), values(at_rest), atol=1e-6)


def test_a_cold_spot_leaves_far_gas_alone():
    V = p1(unit_mesh(n=24))
    near = lambda x: np.hypot(x[0] - 0.2, x[1] - 0.3) < 0.1  # noqa: E731
    fields = [field(V, lambda x: 1 + 0 * x[0]), field(V, lambda x: 3.0 * near(x))]
    fields += [field(V, lambda x: 0 * x[0]), field(V, lambda x: 1.5 + 2.5 * near(x))]
    before = values(fields)
    assert GasStep([V] * 4).apply(fields).changed_nodes
    is_far = V.tabulate_dof_coordinates()[:, 0] > 0.7
    assert np.array_equal(np.array(values(fields))[:, is_far], np.array(before)[:, is_far])


@pytest.mark.parametrize(
    "element, kind, max_speed, weighted, held, copied",
    list(
        itertools.product(
            ELEMENTS[:3], ["gas", "water", "dropped"], [None, 2.0], *[[False, True]] * 3
        )
    )[::5],
    ids=str,
)
def test_options_combine_with_swirl_and_species(element, kind, max_speed, weighted, held, copied):
    V = space(warped_mesh(), *element)
    fields = rough_state(V, GasStep if kind == "gas" else ShallowWaterStep)
    fields.insert(3, field(V, lambda x: 0.2 * wave(7)(x)))
    first = field(V, lambda x: 0.2 + 0.4 * wave(8)(x))
    second = fields[0].copy()
    second.x.array[:] -= first.x.array
    fields += [first, second]
    weight = 0.1 + ufl.SpatialCoordinate(V.mesh)[0] if weighted else None
    options = {"max_speed": max_speed, "tracers": [(0, 1)] * 2, "weight": weight}
    if held and element[0] != "DG":
        wall = boundary_condition(V, 0.0)
        wall.set(fields[1].x.array)
        options["bcs"] = [[wall] * (number == 1) for number in range(len(fields))]
    if kind == "gas":
        step = GasStep([V] * len(fields), **options)
    else:
        keeps = kind == "water"
        step = ShallowWaterStep([V] * len(fields), gravity=1.0, keep_momentum=keeps, **options)
    before = integrals(fields, 1 if weight is None else weight)
    results = [u.copy() for u in fields] if copied else fields
    report = step.apply(fields, out=results if copied else None)

    gains = integrals(results, 1 if weight is None else weight) - before
    reported = [each.mass_change + each.boundary_mass for each in report.fields]
    np.testing.assert_allclose(gains, reported, atol=1e-13)
    assert np.abs(gains[[0, -2, -1]] if kind == "dropped" else gains).max() < 1e-13
    assert min(samples(results[number], 5).min() for number in (0, -2, -1)) > -1e-13
    carrier, *_, first, second = values(results)
    np.testing.assert_allclose(first + second, carrier, atol=1e-12)


def test_discharge_on_dry_ground_is_named_or_dropped(caplog):
    V = p1(unit_mesh("interval", 40))
    for keep_momentum in True, False:
        caplog.clear()
        depth = field(V, lambda x: np.maximum(0, 0.3 - x[0]))
        discharge = field(V, lambda x: 0 * x[0])
        step = ShallowWaterStep([V, V], gravity=9.81, keep_momentum=keep_momentum)
        with caplog.at_level(logging.WARNING, "fpcontrol"):
            for _ in range(5):
                discharge.x.array[:] += 1e-3
                report = step.apply([depth, discharge])
        warnings = V.mesh.comm.allreduce(caplog.text.count("keep_momentum=False"), MPI.MAX)
        assert warnings == keep_momentum
        assert (report.fields[1].mass_change < -1e-4) != keep_momentum


@pytest.mark.parametrize("element", ELEMENTS, ids=str)
def test_a_users_cone_holds_with_all_integrals(element):
    fields = rough_state(V := space(warped_mesh(), *element), ShallowWaterStep)
    before = integrals(fields)
    step = ConvexStep([V] * 3, [cone])
    assert step.apply(fields).changed_nodes
    assert cone(np.array([samples(u, 5) for u in fields])).min() > -1e-14
    np.testing.assert_allclose(integrals(fields), before, atol=1e-14)
    reference.assert_ghosts_updated(fields[1])
    assert not step.apply(fields).changed_nodes


@pytest.mark.parametrize(
    "constraint, error, message",
    [
        (lambda u: np.sqrt(u[0]) - 0.1, ValueError, "is nan"),
        (lambda u: u, ValueError, "shape"),
        (lambda u: (u[0] - 0.5) ** 2 - 0.04, ValueError, "not concave"),
        (lambda u: u[0] - 5, InfeasibleBoundsError, "mean violates constraint 0"),
    ],
)
def test_a_bad_constraint_is_named_and_changes_nothing(constraint, error, message):
    fields = rough_state(V := p1(warped_mesh()), ShallowWaterStep)
    before = values(fields)
    with pytest.raises(error, match=message):
        ConvexStep([V] * 3, [constraint]).apply(fields)
    assert_unchanged(fields, before)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("option", ["one held", "all held", "dry", "periodic"])
def test_a_users_constraints_meet_the_options(degree, option):
    V = space(unit_mesh(n=8), "Lagrange", degree)
    fields = rough_state(V, ShallowWaterStep)
    weight = 1
    options = {"periodic": wrap}
    if option == "dry":
        weight = field(space(V.mesh, "DG", 0), lambda x: 1.0 * (x[0] > 0.25))
        options = {"weight": weight}
    elif "held" in option:
        given = [0.4, 0.1, -0.2] if option == "all held" else [None, 0.1, None]
        options = {"bcs": [[] if v is None else [boundary_condition(V, v)] for v in given]}
        for u, conditions in zip(fields, options["bcs"], strict=True):
            for condition in conditions:
                condition.set(u.x.array)
    before = integrals(fields, weight)
    start = values(fields)
    ConvexStep([V] * 3, [lambda u: u[0] - 0.01, cone], **options).apply(fields)
    assert cone(np.array([samples(u, 5) for u in fields])).min() > -1e-13
    np.testing.assert_allclose(integrals(fields, weight), before, atol=1e-14)
    for condition in options.get("bcs", [[], []])[1]:
        dofs = condition.dof_indices()[0]
        assert np.array_equal(fields[1].x.array[dofs], start[1][dofs])


def test_a_cell_whose_margins_are_subnormal_keeps_its_uniform_field():
    """The tails of a DG scheme fall that low, and the weights there must still add up to one."""
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 12), ("DG", 1))
    x = V.tabulate_dof_coordinates()[:, 0]
    tail = fem.Function(V)
    uniform = fem.Function(V)
    is_left_end = np.zeros(len(x), bool)
    is_left_end[V.dofmap.list[:, 0]] = True
    tail.x.array[:] = np.where(is_left_end, 5.0, -1.0) * 1e-312
    tail.x.array[x < 0.01] = 1.0
    uniform.x.array[:] = 2.0
    step = ConvexStep([V] * 2, [lambda u: np.minimum(u[0], u[1] - 1)])
    step.apply([tail, uniform])
    assert tail.x.array.min(initial=0) >= 0
    np.testing.assert_allclose(uniform.x.array, 2.0, rtol=1e-14)
