"""Faint violations that cover the mesh: the sweep clips them, and spreads their mass."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cases import WORLD, field
from fpcontrol import BoundPreservingStep
from fpcontrol._solvers.sweep.noise import FAINT
from reference import gather, integral, laplacian, mass_matrix

pytestmark = [pytest.mark.ranks, pytest.mark.kernels]

NOISES = {
    "white": lambda x: np.sin(1e4 * (x[0] + 1.7 * x[1] + 0.1) ** 2),
    "smooth": lambda x: np.sin(9 * x[0] + 1) * np.cos(7 * x[1]) - 0.2,
}


def space(element=("Lagrange", 1), comm=WORLD):
    return fem.functionspace(mesh.create_unit_square(comm, 128, 128), element)


def plume(x, centre, width=0.012):
    """A disc with a rippled rim."""
    distance = (np.hypot(x[0] - centre[0], x[1] - centre[1]) - 0.1) / width
    smooth = 0.5 - 0.5 * np.sin(np.pi / 2 * distance.clip(-1, 1))
    return smooth + 0.05 * np.sin(4 * distance) * (np.abs(distance) < 2.3)


def corrected(V, formula, **options):
    u = field(V, formula)
    before = u.copy()
    report = BoundPreservingStep(V, (0, 1), solver="sweep", **options).apply(u)
    assert not report.handed_over and report.relaxed is None
    assert u.x.array.min(initial=0) >= 0 and u.x.array.max(initial=1) <= 1
    assert integral(u, V.mesh) == pytest.approx(integral(before, V.mesh), rel=1e-13)
    return before, u, report


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("size", [1e-12, 1e-9, 1e-6])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)], ids=str)
@pytest.mark.parametrize("is_sharp", [False, True])
def test_noise_is_not_gathered_into_a_spike(noise, size, element, is_sharp):
    def formula(x):
        radius = np.hypot(x[0] - 0.4, x[1] - 0.6)
        disc = radius < 0.25 if is_sharp else (3 - 10 * radius).clip(0, 1)
        return disc + size * NOISES[noise](x)

    _, _, report = corrected(space(element), formula)
    assert report.max_correction < 10 * report.max_violation
    assert report.iterations <= 4


@pytest.mark.parametrize("noise", NOISES)
def test_a_weak_plume_keeps_its_mass_and_a_far_field_its_bits(noise):
    def formula(x):
        plumes = plume(x, (0.2, 0.25)) + 1e-4 * plume(x, (0.25, 0.75))
        far = 0.3 * np.maximum(0, 1 - 100 * (x[0] - 0.9) ** 2)
        return plumes + far + 1e-9 * NOISES[noise](x) * (x[0] < 0.7)

    before, u, _ = corrected(V := space(), formula)
    is_weak = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[1] > 0.5, 1, 0)
    is_weak *= ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.5, 1, 0)
    assert integral(is_weak * u, V.mesh) == pytest.approx(integral(is_weak * before, V.mesh), 5e-4)
    is_far = V.tabulate_dof_coordinates()[:, 0] > 0.78
    assert np.array_equal(u.x.array[is_far], before.x.array[is_far])


def test_the_mass_of_noise_stays_behind_a_wall():
    V = space(("DG", 0))
    wall = mesh.locate_entities(V.mesh, 1, lambda x: np.isclose(x[0], 0.5))

    def formula(x):
        return plume(x, (0.25, 0.5)) + plume(x, (0.75, 0.4)) - 1e-6 * (x[0] < 0.5)

    before, u, _ = corrected(V, formula, walls=wall)
    left = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.5, 1, 0)
    assert integral(left * u, V.mesh) == pytest.approx(integral(left * before, V.mesh), rel=1e-13)


def test_far_capacity_is_found_alike_on_any_ranks():
    def formula(x):
        return (1 - 8 * np.hypot(x[0] - 0.9, x[1] - 0.2)).clip(0) - 1e-7 * (x[0] < 0.4)

    moments = []
    for comm in WORLD, MPI.COMM_SELF:
        before, u, _ = corrected(V := space(comm=comm), formula)
        x = ufl.SpatialCoordinate(V.mesh)
        moments.append([integral((u - before) * x[k], V.mesh) for k in range(2)])
    np.testing.assert_allclose(*moments, rtol=1e-8)


def test_ripples_that_fill_a_volume_are_no_noise():
    """Each has room beside it, so none is simply clipped, however many there are."""
    V = space()
    x, y, _ = V.tabulate_dof_coordinates().T
    size = 10.0 ** (-1 - 7 * x)
    u = fem.Function(V)
    u.x.array[:] = size * (0.3 + np.sin(130 * x + 170 * y))
    before = u.copy()
    BoundPreservingStep(V, (0, 1), solver="sweep").apply(u)
    faint = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.6, 1, 0)
    assert integral(faint * u, V.mesh) == pytest.approx(integral(faint * before, V.mesh), rel=0.1)


@pytest.mark.parametrize("gap", [3, 20])
def test_the_donors_are_those_within_the_first_reach_that_has_any(gap):
    """Edges of squares join the corners too, so a distance is a count of columns."""
    domain = mesh.create_unit_square(WORLD, 128, 128, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))

    def formula(x):
        column = np.rint(128 * x[0])
        return -1e-9 * (column <= 50) + (0.3 + 0.2 * x[1]) * (column >= 50 + gap)

    before, u, _ = corrected(V, formula)
    column = np.rint(128 * V.tabulate_dof_coordinates()[:, 0])
    pays = (column >= 50 + gap) & (column <= 50 + (8 if gap <= 8 else 32))
    assert np.array_equal(u.x.array < before.x.array, pays)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("size", [1e-10, 1e-6])
@pytest.mark.parametrize("total", [1.0, (None, 1.0)], ids=str)
@pytest.mark.parametrize("has_ripples", [False, True])
def test_noise_in_fields_with_a_total(noise, size, total, has_ripples):
    def drop(x, centre):
        radius = np.hypot(x[0] - centre[0], x[1] - centre[1])
        return plume(x, centre) if has_ripples else (3 - 20 * radius).clip(0, 1)

    def first(x):
        far = 0.3 * np.maximum(0, 1 - 100 * (x[0] - 0.9) ** 2)
        return drop(x, (0.25, 0.25)) + far + size * NOISES[noise](x) * (x[0] < 0.7)

    def second(x):
        return drop(x, (0.4, 0.7)) + size * NOISES[noise](x[::-1][1:]) * (x[0] < 0.7)

    V = space()
    formulas = [first, second] + [lambda x: 1 - first(x) - second(x)] * (total == 1.0)
    fields = [field(V, formula) for formula in formulas]
    start = [u.copy() for u in fields]
    report = BoundPreservingStep([V] * len(fields), (0, 1), total=total, solver="sweep").apply(
        fields
    )

    assert not report.handed_over and report.relaxed is None
    assert report.iterations <= 4
    assert report.max_correction < 30 * report.max_violation
    sums = sum(u.x.array for u in fields)
    assert sums.max() <= 1 + 1e-15 and (total != 1.0 or sums.min() >= 1 - 1e-15)
    is_far = V.tabulate_dof_coordinates()[:, 0] > 0.78
    for u, before in zip(fields, start, strict=True):
        assert u.x.array.min() >= 0
        assert integral(u, V.mesh) == pytest.approx(integral(before, V.mesh), rel=1e-13)
        assert np.array_equal(u.x.array[is_far], before.x.array[is_far])


def radius_of(x):
    return np.hypot(x[0] - 0.3, x[1] - 0.5)


def change_on_the_left(V, formula, side=1, offset=0.0):
    """The net change left of a far spike, as a share of the whole change there, and the change."""
    u = field(V, lambda x: offset + side * formula(x))
    change = u.copy()
    bounds = (offset, None) if side == 1 else (None, offset)
    BoundPreservingStep(V, bounds, solver="sweep").apply(u)
    change.x.array[:] = side * (u.x.array - change.x.array)
    change.x.array[V.tabulate_dof_coordinates()[:, 0] > 0.7] = 0.0
    return abs(integral(change, V.mesh)) / integral(abs(change), V.mesh), gather(change)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)], ids=str)
@pytest.mark.parametrize("spike", [1e2, 1e3, 1e5])
@pytest.mark.parametrize("ripple", [0.0, 0.05])
@pytest.mark.parametrize("side, offset", [(1, 0.0), (-1, 300.0)])
def test_a_weak_plume_pays_for_its_undershoot_beside_any_spike(
    element, spike, ripple, side, offset
):
    def formula(x):
        near = np.where(radius_of(x) < 0.15, 1.0, -0.02 * (radius_of(x) < 0.32))
        return near + spike * np.where(x[0] > 0.9, 1.0, -ripple * (x[0] > 0.87))

    assert change_on_the_left(space(element), formula, side, offset)[0] < 0.01


@pytest.mark.parametrize("spike", [1e3, 1e5])
def test_noise_around_a_weak_plume_pays_for_itself(spike):
    def formula(x):
        near = np.where(radius_of(x) < 0.1, 1.0, 0.01 * NOISES["white"](x) * (radius_of(x) < 0.39))
        return near + spike * (x[0] > 0.9)

    assert change_on_the_left(space(), formula)[0] < 0.01


def test_the_result_does_not_jump_where_violations_cease_to_be_faint():
    V = space()

    def change(depth):
        return change_on_the_left(V, lambda x: np.where(radius_of(x) < 0.1, 1.0, -depth))[1]

    assert np.abs(change(FAINT * (1 + 2e-4)) - change(FAINT)).max() < FAINT


@pytest.mark.parametrize("is_copy", [False, True])
def test_the_potential_after_noise_reads_nothing_of_the_field(is_copy):
    u = field(V := space(), lambda x: plume(x, (0.4, 0.6)) + 1e-6 * NOISES["white"](x))
    before = gather(u)
    out = u.copy() if is_copy else None
    step = BoundPreservingStep(V, (0, 1), solver="sweep")
    step.apply(u, out=out)
    M = mass_matrix(V)
    received = M.sum(axis=1) * (gather(out if is_copy else u) - before)
    u.x.array[:] = np.nan
    missed = laplacian(M) @ gather(step.potential()) - received
    assert np.abs(missed).sum() < 1e-6 * np.abs(received).sum()


@pytest.mark.parametrize("noise", NOISES)
def test_a_hand_over_leaves_the_noise_out(noise):
    V = space()
    results = []
    for size in 0.0, 1e-8:

        def formula(x, size=size):
            radius = np.hypot(x[0] - 0.45, x[1] - 0.55)
            hole = 0.02 * (abs(radius - 0.33) < 0.03)
            return (1 - 4 * radius).clip(0) - hole + size * NOISES[noise](x)

        u = field(V, formula)
        before = u.copy()
        step = BoundPreservingStep(V, (0, 1), solver="sweep", petsc_options={"tao_max_it": 1})
        report = step.apply(u)
        assert report.handed_over and gather(u).min() >= 0
        assert integral(u, V.mesh) == pytest.approx(integral(before, V.mesh), rel=1e-13)
        results.append((gather(u), report.iterations))
    (clean, clean_steps), (noisy, noisy_steps) = results
    assert noisy_steps <= clean_steps + 1
    assert np.abs(noisy - clean).max() < 1e-5
