"""The guarantees of one call, for every cell, kind of bounds and solver."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import reference
from cases import (
    ALL_SOLVERS,
    CELLS,
    OPTIMIZERS,
    WORLD,
    field,
    gaussian,
    p1,
    unit_mesh,
    warped_mesh,
    wavy,
)
from fpcontrol import BoundPreservingStep, LocalBounds, Report
from reference import apply_and_check_optimum, gather, mass_matrix


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("cell", CELLS)
def test_global_bounds(cell, solver):
    V = p1(warped_mesh(cell, ghosts=CELLS.index(cell) % 2 == OPTIMIZERS.index(solver) % 2))
    u = field(V)
    before = gather(u)
    report = apply_and_check_optimum(BoundPreservingStep(V, (0.0, 1.0), solver=solver), u, 0, 1)
    assert report.converged and abs(report.mass_defect) <= 1e-14
    assert report.max_violation == max(before.max() - 1, -before.min())
    assert report.max_correction == np.abs(gather(u) - before).max()
    assert report.changed_nodes == np.count_nonzero(gather(u) != before)
    assert WORLD.allgather(report) == [report] * WORLD.size


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize(
    "bounds", [(0.1, None), (None, 0.9), (-np.inf, 0.9), (ufl.as_ufl(0.1), None)]
)
def test_one_sided_bounds(bounds, solver):
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, bounds, solver=solver)
    apply_and_check_optimum(step, field(V), float(bounds[0] or -np.inf), bounds[1] or np.inf)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("ghosts", [True, False])
def test_local_bounds(ghosts, solver):
    V = p1(warped_mesh("quadrilateral", ghosts=ghosts))
    old = field(V, lambda x: np.clip(wavy(x), 0.2, 1.1))
    u = field(V, lambda x: np.clip(wavy(x), 0.2, 1.0) + 0.3 * np.sin(50 * x[0] + 31 * x[1]))
    lower, upper = reference.local_range(mass_matrix(V), gather(old))
    step = BoundPreservingStep(V, LocalBounds(old, within=(None, 1.0)), solver=solver)
    apply_and_check_optimum(step, u, np.minimum(lower, 1), np.minimum(upper, 1))


def test_bounds_are_read_at_every_call():
    V = p1(warped_mesh())
    lower = fem.Constant(V.mesh, 0.0)
    upper = field(V, lambda x: 0.9 + 0.1 * x[0])
    step = BoundPreservingStep(V, (lower, upper))
    apply_and_check_optimum(step, field(V), 0.0, gather(upper))
    lower.value = 0.15
    upper.x.array[:] -= 0.1
    apply_and_check_optimum(step, field(V), 0.15, gather(upper))


def test_expression_as_bound():
    V = p1(warped_mesh())
    slope = fem.Constant(V.mesh, 0.0)
    step = BoundPreservingStep(V, (slope * ufl.SpatialCoordinate(V.mesh)[0], None))
    slope.value = 0.25
    u = field(V)
    lower = 0.25 * reference.coordinates(V)[0]
    before = gather(u)
    step.apply(u)
    expected = reference.optimum(mass_matrix(V), before, lower, np.inf)
    np.testing.assert_allclose(gather(u), expected, atol=1e-6)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1), ("Lagrange", 3)], ids=str)
def test_arithmetic_on_other_fields_is_the_bound_that_dolfinx_interpolates(element):
    V = fem.functionspace(warped_mesh(), element)
    pair = field(fem.functionspace(V.mesh, (*element, (2,))), lambda x: 1 + x[:2] * x[[1, 1]])
    other = field(V, lambda x: x[0] - 0.4)
    scale = fem.Constant(V.mesh, 1.0)
    bound = field(V)
    upper = scale * ufl.sqrt(pair[1]) / pair[0] + ufl.max_value(abs(other) ** 1.5, 0.1)
    upper -= ufl.min_value(ufl.ln(pair[0]), ufl.exp(other)) / 9
    step = BoundPreservingStep(V, (None, upper))
    scale.value = 0.7
    bound.interpolate(fem.Expression(upper, V.ufl_element().basix_element.points))
    assert step.apply(u := field(V)).changed_nodes
    BoundPreservingStep(V, (None, bound)).apply(expected := field(V))
    np.testing.assert_allclose(u.x.array, expected.x.array, atol=1e-9)
    with pytest.raises(ValueError, match="NaN"):
        BoundPreservingStep(V, (ufl.sqrt(other), None)).apply(u)


def test_the_tighter_cell_wins_where_a_bound_jumps():
    V = p1(unit_mesh("interval", 10, ghosts=False))
    upper = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: np.where(x[0] < 0.5, 0.7, 2.0))
    u = field(V, lambda x: np.where(np.isclose(x[0], 0.5), 1.0, 0.0))
    expected = np.where(reference.coordinates(V)[0] < 0.51, 0.7, 2.0)
    apply_and_check_optimum(BoundPreservingStep(V, (None, upper)), u, -np.inf, expected)


def test_bounds_for_one_call():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0.0, 1.0))
    u = field(V)
    step.apply(u, bounds=(0.2, 0.8))
    assert (gather(u).min(), gather(u).max()) == (0.2, 0.8)
    apply_and_check_optimum(step, field(V), 0, 1)


@pytest.mark.parametrize("solver", ALL_SOLVERS)
def test_field_within_bounds_costs_one_reduction(messages, solver):
    V = p1(warped_mesh())
    u = field(V)
    step = BoundPreservingStep(V, (-1.0, 2.0), solver=solver)
    messages.clear()
    before = u.x.array.tobytes()
    report = step.apply(u)
    assert u.x.array.tobytes() == before and report == Report()
    assert (messages["reductions"], messages["halos"]) == (WORLD.size > 1, 0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.iterations = 1


@pytest.mark.parametrize("solver", ALL_SOLVERS)
def test_bounds_and_mass_hold_at_any_tolerance(solver):
    V = p1(warped_mesh("quadrilateral", 20))
    u = field(V)
    before = gather(u)
    BoundPreservingStep(V, (0.1, 0.8), solver=solver, rtol=0.5).apply(u)
    assert gather(u).min() >= 0.1 and gather(u).max() <= 0.8
    reference.assert_conserved(mass_matrix(V).sum(axis=1), before, gather(u))


@pytest.mark.parametrize("background", [0.0, 1e-30, 0.3])
def test_far_nodes_keep_their_bits_after_the_correction_moves(background):
    V = p1(unit_mesh("quadrilateral", 40))
    step = BoundPreservingStep(V, (0.0, 1.0))
    x = reference.coordinates(V)
    for centre in [(0.25, 0.3), (0.7, 0.72)]:
        u = field(V, lambda x, centre=centre: background + 2 * gaussian(x, centre, 0.004))
        before = gather(u)
        assert step.apply(u).changed_nodes > 0
        far = np.hypot(x[0] - centre[0], x[1] - centre[1]) > 0.2
        assert np.array_equal(gather(u)[far], before[far])


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_serial_and_parallel_agree(solver):
    results = []
    for comm in (MPI.COMM_SELF, WORLD):
        u = field(p1(warped_mesh("quadrilateral", 16, comm)))
        BoundPreservingStep(u.function_space, (0, 1), solver=solver, rtol=1e-9).apply(u)
        results.append(reference.sorted_by_position(u))
    np.testing.assert_allclose(*results, rtol=0, atol=1e-9)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_the_potential_accounts_for_every_change(solver):
    V = p1(warped_mesh())
    u = field(V)
    step = BoundPreservingStep(V, (0.0, 1.0), solver=solver)
    before = gather(u)
    step.apply(u)
    reference.assert_stationary(mass_matrix(V), before, gather(u), gather(step.potential()), 0, 1)
    step.apply(u)
    assert not gather(step.potential()).any()


def test_a_potential_that_would_be_false_is_refused():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1), on_infeasible="keep-bounds")
    events = {
        "before update_weight": step.update_weight,
        "changed this field's mass": lambda: step.apply(field(V), mass=0.45),
        "to keep the bounds": lambda: step.apply(field(V, lambda x: 1 + x[0])),
        "successful apply": lambda: pytest.raises(ValueError, step.apply, field(V), (1, 0)),
    }
    for message, event in events.items():
        step.apply(field(V))
        assert gather(step.potential()).any()
        event()
        with pytest.raises(ValueError, match=message):
            step.potential()
    quadratic = fem.functionspace(V.mesh, ("Lagrange", 2))
    with pytest.raises(ValueError, match="degree 1"):
        BoundPreservingStep(quadratic, (0, 1)).potential()
