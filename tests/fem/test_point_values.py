"""`enforce="nodes"`: a small violation makes a small change, and what gives way is reported."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import boundary_condition, field, gaussian, unit_mesh, warnings_of, warped_mesh
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from reference import gather, integral


def peak(x):
    return gaussian(x, (0.5, 0.5), 0.04**2)


@pytest.mark.parametrize("solver", ["sweep", "newton"])
@pytest.mark.parametrize("kind", ["lower", "upper", "local", "total", "range", "dirichlet"])
@pytest.mark.parametrize("element", [("Lagrange", 2), ("Lagrange", 3), ("DG", 2)])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_noise_does_not_cut_a_peak(cell, element, kind, solver):
    V = fem.functionspace(unit_mesh(cell, 10), element)
    noise = 1e-12
    u = field(V, lambda x: peak(x) - noise)
    rest = field(V, lambda x: 1 - peak(x) + noise)
    bc = boundary_condition(V, 0.0)
    fields, bounds, options = {
        "lower": ([u], (0, None), {}),
        "upper": ([rest], (None, 1), {}),
        "local": ([u], LocalBounds(field(V, peak), within=(0, None)), {}),
        "total": ([u, rest], (0, 1), {"total": 1.0}),
        "range": ([rest, field(V, lambda x: 0 * x[0])], (0, None), {"total": (None, 1.0)}),
        "dirichlet": ([u], (0, None), {"bcs": [bc]}),
    }[kind]
    if kind == "dirichlet":
        bc.set(u.x.array)
    before = np.array([gather(f) for f in fields])
    step = BoundPreservingStep([V] * len(fields), bounds, enforce="nodes", solver=solver, **options)
    step.apply(fields)
    after = np.array([gather(f) for f in fields])
    assert after.min() >= -1e-14 and after.sum(axis=0).max() <= 1 + 1e-14
    assert np.abs(after - before).max() < 1e5 * noise


def test_a_box_that_must_tighten_says_so(caplog):
    V = fem.functionspace(warped_mesh(), ("Lagrange", 2))
    u = field(V, lambda x: np.cos(40 * x[0] + 31 * x[1] ** 2))
    u.x.array[:] += 0.002 - integral(u, V.mesh)
    report = BoundPreservingStep(V, (0, None), enforce="nodes").apply(u)
    assert 0.1 < report.tightened <= 1 and report.relaxed is None and "everywhere" in str(report)
    assert gather(u).min() > -1e-14 and integral(u, V.mesh) == pytest.approx(0.002, rel=1e-12)
    assert len(warnings_of(caplog, "Report.tightened")) == 1


def test_wrong_input_is_named_as_under_everywhere():
    V = fem.functionspace(warped_mesh(), ("Lagrange", 2))
    u = field(V)
    bc = boundary_condition(V, 1.5)
    bc.set(u.x.array)
    with pytest.raises(InfeasibleBoundsError, match="boundary value 1.5"):
        BoundPreservingStep(V, (0, 1), bcs=[bc], enforce="nodes").apply(u)
    with pytest.raises(ValueError, match="bounds cross"):
        BoundPreservingStep(V, (ufl.SpatialCoordinate(V.mesh)[0], 0.5), enforce="nodes").apply(u)


def ripples(V, mean, height=1.0):
    """A field that changes sign from dof to dof, whose mass does not fit the box of its points."""
    u = field(V, lambda x: height * np.cos(40 * x[0] + 31 * x[1] ** 2))
    u.x.array[:] += mean - integral(u, V.mesh)
    return u


@pytest.mark.parametrize("solver", ["sweep", "newton"])
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_bounds_hold_in_cells_without_weight_when_a_box_tightens(cell, degree, solver):
    V = fem.functionspace(unit_mesh(cell, 9), ("Lagrange", degree))
    weight = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: abs(x[0] - 0.5) > 0.05)
    left = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.5, weight, 0)
    u = field(V, lambda x: np.cos(40 * x[0] + 31 * x[1] ** 2) + (x[0] > 0.5))
    u.x.array[:] += (0.001 - integral(left * u, V.mesh)) / integral(left, V.mesh)
    before = integral(weight * u, V.mesh)
    report = BoundPreservingStep(V, (0, None), weight=weight, enforce="nodes", solver=solver).apply(
        u
    )
    assert report.tightened > 0
    assert report.relaxed is None
    assert gather(u).min() > -1e-14
    assert integral(weight * u, V.mesh) == pytest.approx(before, rel=1e-13)


@pytest.mark.parametrize("solver", ["sweep", "newton"])
def test_mass_that_fits_is_kept_however_far_the_bounds_are_from_zero(solver):
    V = fem.functionspace(warped_mesh(), ("Lagrange", 2))
    full = ripples(V, 3e4 + 0.499)
    rest = field(V, lambda x: 0 * x[0] + 3e4 + 0.5)
    step = BoundPreservingStep(
        [V, V], (3e4, None), total=(None, 6e4 + 1), enforce="nodes", solver=solver
    )
    assert step.apply([full, rest]).relaxed is None
    assert integral(full, V.mesh) == pytest.approx(3e4 + 0.499, rel=1e-13)
    assert (gather(full) + gather(rest)).max() < 6e4 + 1 + 1e-9


@pytest.mark.parametrize("solver", ["sweep", "newton"])
def test_the_noise_of_an_absent_field_keeps_its_mass_and_the_peaks_of_the_others(solver):
    V = fem.functionspace(unit_mesh("triangle", 10), ("Lagrange", 2))
    u = field(V, lambda x: 0.01 + 0.9 * peak(x))
    u.x.array[:] -= 0.01 * (u.x.array < 0.0101)
    absent = ripples(V, 1e-11, height=1e-8)
    before = gather(u)
    step = BoundPreservingStep([V, V], (0, None), total=(None, 1), enforce="nodes", solver=solver)
    assert step.apply([u, absent]).relaxed is None
    assert integral(absent, V.mesh) == pytest.approx(1e-11, rel=1e-9)
    assert np.abs(gather(u) - before).max() < 1e-6


@pytest.mark.parametrize("solver", ["sweep", "newton"])
def test_a_box_that_tightens_for_one_field_leaves_each_node_an_admissible_sum(solver):
    V = fem.functionspace(warped_mesh("quadrilateral"), ("Lagrange", 3))
    absent = ripples(V, 1e-9, height=1e-6)
    rest = field(V, lambda x: 1 + 0 * x[0])
    rest.x.array[:] -= absent.x.array
    floor = 1 - 3e-7
    step = BoundPreservingStep(
        [V, V], [(0, None), (floor, None)], total=1, enforce="nodes", solver=solver
    )
    assert step.apply([absent, rest]).relaxed is None
    assert gather(absent).min() > -1e-15 and gather(rest).min() > floor - 1e-14
    assert np.abs(gather(absent) + gather(rest) - 1).max() < 1e-14
    assert integral(absent, V.mesh) == pytest.approx(1e-9, rel=1e-6)


def test_the_policy_acts_if_only_the_coefficients_of_the_bounds_miss_the_total():
    V = fem.functionspace(warped_mesh(), ("Lagrange", 2))
    # At most 0.99 at the points, and above one between some of them.
    floor = field(V, lambda x: 0.99 * (np.cos(40 * x[0] + 31 * x[1] ** 2) > 0))
    too_little = field(V, lambda x: 0.1 + 0 * x[0])
    rest = field(V, lambda x: 0.9 + 0 * x[0])
    step = BoundPreservingStep(
        [V, V], [(floor, None), (0, None)], total=1, enforce="nodes", on_infeasible="keep-bounds"
    )
    assert step.apply([too_little, rest]).relaxed == "mass"
    assert (gather(too_little) - gather(floor)).min() > -1e-14 and gather(rest).min() > -1e-14
    assert np.abs(gather(too_little) + gather(rest) - 1).max() < 1e-14


@pytest.mark.parametrize("solver", ["sweep", "newton"])
def test_a_sum_that_touches_both_of_its_bounds_within_a_cell(solver):
    V = fem.functionspace(unit_mesh("triangle", 8), ("Lagrange", 2))
    first = field(V, lambda x: 0.3 + 0.4 * np.sin(9 * x[0] + 4 * x[1]))
    # The sum is 0.7 at the vertices and 1.1 between them, to round-off.
    second = field(V, lambda x: np.where(np.sin(8 * np.pi * x[0]) ** 2 > 0.5, 1.1, 0.7) - 1e-16)
    second.x.array[:] -= first.x.array
    before = integral(first, V.mesh)
    step = BoundPreservingStep([V, V], (0, None), total=(0.7, 1.1), enforce="nodes", solver=solver)
    assert step.apply([first, second]).relaxed is None
    sums = gather(first) + gather(second)
    assert gather(first).min() > -1e-14 and np.abs(sums - 0.9).max() < 0.2 + 1e-14
    assert integral(first, V.mesh) == pytest.approx(before, rel=1e-13)


@pytest.mark.parametrize("solver", ["sweep", "newton"])
@pytest.mark.parametrize("cause", ["given masses", "fields that cancel"])
def test_a_box_tightens_for_masses_that_fit_the_total_in_the_end(cause, solver):
    V = fem.functionspace(warped_mesh(), ("Lagrange", 2))
    absent = ripples(V, 1e-9, height=1e-6)
    rest = fem.Function(V)
    rest.x.array[:] = -absent.x.array
    if cause == "given masses":
        floor = 0.0
        total = 1.0
        mass = [1e-9, 1 - 1e-9]
        rest.x.array[:] += 1 + 1e-10
    else:
        floor = -0.3
        total = 0.0
        mass = None
        absent.x.array[:] += floor
        rest.x.array[:] += np.nextafter(0.3, 1)
    bounds = [(floor, None), (None, None)]
    step = BoundPreservingStep([V, V], bounds, total=total, enforce="nodes", solver=solver)
    assert step.apply([absent, rest], mass=mass).relaxed is None
    assert integral(absent, V.mesh) - floor == pytest.approx(1e-9, rel=1e-5)
