"""The promises of `fpcontrol.systems`, checked by assembly and at dense points in each cell."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import reference
from cases import (
    CELLS,
    WORLD,
    boundary_condition,
    field,
    mesh_from,
    p1,
    unit_mesh,
    warped_mesh,
    wrap,
)
from element_cases import shuffled_mesh, space
from fpcontrol import InfeasibleBoundsError
from fpcontrol.systems import GasStep, ShallowWaterStep
from system_cases import (
    ELEMENTS,
    SPEED,
    STEPS,
    apply_and_check_state,
    assert_admissible,
    assert_unchanged,
    integrals,
    rough_state,
    values,
    wave,
)


@pytest.mark.kernels
@pytest.mark.parametrize("kind", STEPS)
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("element", ELEMENTS[:5], ids=str)
def test_every_element_ends_admissible_with_its_integrals(element, cell, kind):
    fields = rough_state(V := space(shuffled_mesh(cell), *element), kind)
    report = apply_and_check_state(kind([V] * len(fields), SPEED), fields)
    assert len(report.fields) == len(report.names) == len(fields)


@pytest.mark.parametrize("element", ELEMENTS, ids=str)
@pytest.mark.parametrize("density, speed, length", [(1e-20, 1e7, 1e3), (1e25, 1e-6, 1e-9)])
def test_units_do_not_matter(density, speed, length, element):
    results = []
    for own_density, own_speed, own_length in (1, 1, 1), (density, speed, length):
        V = space(warped_mesh(), *element)
        fields = rough_state(V, GasStep, own_density, own_speed)
        V.mesh.geometry.x[:] *= own_length
        GasStep([V] * 4, SPEED * own_speed).apply(fields)
        assert_admissible(GasStep, fields, SPEED * own_speed)
        units = own_density * own_speed ** np.array([0, 1, 1, 2])
        results.append([u.x.array / unit for u, unit in zip(fields, units, strict=True)])
    np.testing.assert_allclose(*results, atol=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("element", ELEMENTS[:3], ids=str)
def test_the_ranks_do_not_matter(element):
    results = []
    for comm in WORLD, MPI.COMM_SELF:
        fields = rough_state(V := space(warped_mesh(comm=comm), *element), GasStep)
        report = GasStep([V] * 4, SPEED).apply(fields)
        squares = [reference.integral(u**2, V.mesh) for u in fields]
        results.append([*squares, report.share_at_max_speed])
    np.testing.assert_allclose(*results, rtol=1e-8)


@pytest.mark.parametrize("element", ELEMENTS, ids=str)
def test_air_whose_sound_is_faster_than_the_limit_keeps_its_bits(element):
    V = space(warped_mesh(), *element)
    means = [1.2, 5, -3, 2.5e5]
    sizes = [0.3, 3, 2, 1e5]
    fields = [field(V, lambda x, k=k: means[k] + sizes[k] * wave(k)(x)) for k in range(4)]
    before = values(fields)
    report = GasStep([V] * 4, 20.0).apply(fields)
    assert report.changed_nodes == report.nodes_at_max_speed == 0
    assert_unchanged(fields, before)


@pytest.mark.parametrize("min_density", [None, 0.5])
def test_a_small_violation_makes_a_small_and_local_change(min_density):
    V = p1(unit_mesh(n=16))
    floor = min_density or 0.0
    spot = field(V, lambda x: np.hypot(x[0] - 0.25, x[1] - 0.5) < 0.01).x.array
    fields = [field(V, lambda x, each=each: each + 0 * x[0]) for each in (1.0, 0.0, 0.0, 2.5e5)]
    fields[0].x.array[spot > 0] = floor - 1e-6
    fields[3].x.array[spot > 0] = 2.5e5 * floor
    before = values(fields)
    GasStep([V] * 4, 20.0, min_density=min_density).apply(fields)
    far = np.linalg.norm(V.tabulate_dof_coordinates() - [0.25, 0.5, 0], axis=1) > 0.1
    assert (fields[0].x.array >= floor).all()
    for u, old, size in zip(fields, before, (1, 1, 1, 2.5e5), strict=True):
        assert np.array_equal(u.x.array[far], old[far])
        assert (np.abs(u.x.array - old) <= 2e-6 * size).all()


def cold_gas(V, heat):
    """Opposed jets in a stream. Their kinetic energy exceeds the total; that of the mean not."""
    fields = rough_state(V, GasStep)
    fields[1].x.array[:] += 0.4
    volume = reference.integral(1, V.mesh)
    (mass, *momenta, _) = integrals(fields)
    fields[-1].x.array[:] = (1 + heat) * sum(np.square(momenta)) / (2 * mass) / volume
    return fields


@pytest.mark.ranks
@pytest.mark.parametrize("element", ELEMENTS, ids=str)
@pytest.mark.parametrize("heat", [0.5, 1e-3, 1e-8])
def test_a_cold_fast_gas_succeeds_if_its_mean_is_admissible(heat, element):
    V = space(warped_mesh(), *element)
    apply_and_check_state(GasStep([V] * 4, SPEED), cold_gas(V, heat))


@pytest.mark.kernels
@pytest.mark.parametrize("seed", range(12))
def test_noise_with_an_admissible_mean(seed):
    rng = np.random.default_rng(seed)
    V = space(warped_mesh(CELLS[seed % 3]), *ELEMENTS[rng.integers(6)])
    dim = V.mesh.topology.dim
    volume = reference.integral(1, V.mesh)
    velocity = rng.uniform(-1, 1, dim) * SPEED
    means = [1.0, *velocity, velocity @ velocity / 2 * (1 + 10 ** rng.uniform(-6, 3))]
    fields = []
    for mean in means:
        size = 10 ** rng.uniform(-0.5, 1.5)
        phase = rng.random()
        u = field(V, lambda x, a=size, b=phase: a * np.sin(1e3 * (x[0] + b * x[1]) ** 2 + b))
        u.x.array[:] += mean - integrals([u])[0] / volume
        fields.append(u)
    before = integrals(fields)
    GasStep([V] * len(fields), SPEED).apply(fields)
    assert_admissible(GasStep, fields)
    np.testing.assert_allclose(integrals(fields), before, atol=1e-12, rtol=1e-13)


@pytest.mark.parametrize(
    "kind, place, shift, message",
    [
        (ShallowWaterStep, 0, -1.0, "depth.*mean is negative"),
        (ShallowWaterStep, 2, 3.0, "y discharge.*max_speed=2"),
        (GasStep, 0, -1.0, "density.*not positive"),
        (GasStep, 1, -3.0, "x momentum.*max_speed=2"),
        (GasStep, 3, -2.0, "energy.*internal energy"),
    ],
)
@pytest.mark.parametrize("element", ELEMENTS[:2], ids=str)
def test_a_mean_that_is_not_admissible_is_named(element, kind, place, shift, message):
    fields = rough_state(V := space(warped_mesh(), *element), kind)
    fields[place].x.array[:] += shift
    before = values(fields)
    with pytest.raises(InfeasibleBoundsError, match=message):
        kind([V] * len(fields), SPEED).apply(fields)
    assert_unchanged(fields, before)


@pytest.mark.ranks
def test_each_component_counts_by_itself():
    points = np.r_[np.linspace(0, 1, 6), np.linspace(2, 3, 6)][:, None]
    V = p1(mesh_from("interval", np.array([[k, k + 1] for k in range(11) if k != 5]), points))
    fields = rough_state(V, GasStep)
    left = ufl.SpatialCoordinate(V.mesh)[0] < 1.5
    step = GasStep([V] * 3, SPEED)
    apply_and_check_state(step, fields, weight=ufl.conditional(left, 1.0, 0.0))
    fields[0].x.array[:] += np.where(V.tabulate_dof_coordinates()[:, 0] < 1.5, -1.0, 5.0)
    with pytest.raises(InfeasibleBoundsError, match="density"):
        step.apply(fields)


@pytest.mark.parametrize("kind", STEPS)
@pytest.mark.parametrize("element", ELEMENTS[:3], ids=str)
@pytest.mark.parametrize("option", ["weight", "periodic"])
def test_options(option, element, kind):
    fields = rough_state(V := space(unit_mesh(), *element), kind)
    weight = ufl.SpatialCoordinate(V.mesh)[0] if option == "weight" else 1
    options = {"weight": weight} if option == "weight" else {"periodic": wrap}
    if option == "periodic" and element[0] == "DG":
        with pytest.raises(ValueError, match="periodic needs a continuous"):
            kind([V] * len(fields), SPEED, **options)
        return
    apply_and_check_state(kind([V] * len(fields), SPEED, **options), fields, weight=weight)


@pytest.mark.kernels
@pytest.mark.parametrize("kind", STEPS)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("held", [(1,), (0,), (-1,), (1, 2), (0, 1, 2, -1)], ids=str)
def test_dirichlet_nodes_keep_their_values(held, degree, kind):
    fields = rough_state(V := space(warped_mesh(), "Lagrange", degree), kind)
    given = [0.4, 0.3, -0.1, 0.15]
    conditions = [[] for _ in fields]
    for k in {k % len(fields) for k in held}:
        conditions[k] = [boundary_condition(V, given[k])]
        conditions[k][0].set(fields[k].x.array)
    before = values(fields)
    apply_and_check_state(kind([V] * len(fields), SPEED, bcs=conditions), fields)
    for u, old, of_field in zip(fields, before, conditions, strict=True):
        for condition in of_field:
            dofs = condition.dof_indices()[0]
            assert np.array_equal(u.x.array[dofs], old[dofs])


def test_a_dirichlet_value_that_is_too_fast_is_named():
    fields = rough_state(V := p1(warped_mesh()), ShallowWaterStep)
    conditions = [[boundary_condition(V, 0.1)], [boundary_condition(V, 0.5)], []]
    for u, (condition,) in zip(fields, conditions[:2], strict=False):
        condition.set(u.x.array)
    with pytest.raises(InfeasibleBoundsError, match=r"x discharge.*Dirichlet"):
        ShallowWaterStep([V] * 3, SPEED, bcs=conditions).apply(fields)


@pytest.mark.parametrize("layout", ["blocked", "mixed", "nested", "list with a vector"])
def test_layouts_and_copies_agree(layout):
    fields = rough_state(V := space(warped_mesh(), "DG", 1), GasStep)
    scalar, vector = (basix.ufl.element("DG", "triangle", 1, shape=s) for s in ((), (2,)))
    elements = {
        "blocked": [basix.ufl.element("DG", "triangle", 1, shape=(4,))],
        "mixed": [basix.ufl.mixed_element([scalar] * 4)],
        "nested": [basix.ufl.mixed_element([scalar, vector, scalar])],
        "list with a vector": [scalar, vector, scalar],
    }[layout]
    spaces = [fem.functionspace(V.mesh, element) for element in elements]
    state, shown = ([fem.Function(W) for W in spaces] for _ in range(2))

    def scalars(functions):
        for u in functions:
            count = u.function_space.ufl_element().num_sub_elements
            yield from scalars(map(u.sub, range(count))) if count else [u]

    for part, u in zip(scalars(state), fields, strict=True):
        part.interpolate(u)
    before = values(state)
    alone = len(spaces) == 1
    GasStep(spaces[0] if alone else spaces, SPEED).apply(
        state[0] if alone else state, out=shown[0] if alone else shown
    )
    assert_unchanged(state, before)
    GasStep([V] * 4, SPEED).apply(fields)
    for part, u in zip(scalars(shown), fields, strict=True):
        (copy := fem.Function(V)).interpolate(part)
        np.testing.assert_allclose(copy.x.array, u.x.array, atol=1e-10)


def test_the_report_shows_a_limit_that_is_too_low():
    V = p1(mesh.create_unit_interval(WORLD, 10))
    fields = [field(V, lambda x: 1 + 0 * x[0]), field(V, lambda x: 3.0 * (x[0] < 0.05))]
    step = ShallowWaterStep([V] * 2, speed := fem.Constant(V.mesh, 4.0))
    assert step.apply(fields).nodes_at_max_speed == 0
    speed.value = 2.0
    report = step.apply(fields)
    assert report.nodes_at_max_speed == 1 and report.share_at_max_speed == pytest.approx(0.05)
    assert report.fields[0].changed_nodes == 0 and "x discharge" in str(report)


def test_bad_input_is_named():
    fields = rough_state(V := p1(unit_mesh()), GasStep)
    with pytest.raises(ValueError, match="takes 4 fields"):
        GasStep([V] * 2, SPEED)
    for speed in 0.0, -1.0, np.inf, np.nan:
        with pytest.raises(ValueError, match="max_speed must be positive"):
            GasStep([V] * 4, speed)
    with pytest.raises(TypeError, match="max_speed must be a number"):
        GasStep([V] * 4, fields[0])
    with pytest.raises(TypeError, match="solver"):
        GasStep([V] * 4, SPEED, solver="newton")
    if WORLD.rank == 0:
        fields[2].x.array[0] = np.nan
    before = values(fields)
    with pytest.raises(ValueError, match="y momentum holds NaN"):
        GasStep([V] * 4, SPEED).apply(fields)
    assert_unchanged(fields, before)


def test_the_report_has_all_mass_that_the_boundary_supplied():
    V = p1(mesh.create_unit_interval(WORLD, 10))
    state = [fem.Function(V) for _ in range(3)]
    for u, value in zip(state, (1.0, 2.05, 5.0), strict=True):
        u.x.array[:] = value
    wall = boundary_condition(V, 0.0)
    outlet = boundary_condition(V, 1.8, lambda x: np.isclose(x[0], 1))
    dense = boundary_condition(V, 1.0)
    wall.set(state[1].x.array)
    outlet.set(state[2].x.array)
    before = np.array([reference.integral(u, V.mesh) for u in state])
    report = GasStep([V] * 3, 2.0, bcs=[[dense], [wall], [outlet]]).apply(state)
    gains = [reference.integral(u, V.mesh) for u in state] - before
    assert abs(gains[1]) > 0.01
    assert gains == pytest.approx([each.boundary_mass for each in report.fields], abs=1e-13)
