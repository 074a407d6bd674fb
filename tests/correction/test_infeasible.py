"""Bounds that the mass fills exactly, or does not fit."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem

import reference
from cases import (
    ALL_SOLVERS,
    WORLD,
    boundary_condition,
    field,
    linear_problem,
    p1,
    unit_mesh,
    warped_mesh,
    wavy,
)
from fpcontrol import BoundPreservingStep, ConvergenceError, InfeasibleBoundsError, LocalBounds
from fpcontrol._correction.correction import Changes
from fpcontrol._kernels.loader import ffi
from reference import gather, mass_matrix


def test_the_error_gives_mass_range_and_causes():
    V = p1(warped_mesh())
    message = r"mass 1\.5 does not fit .* between 0\.25 and 1 .*source or an inflow.*bug upstream"
    with pytest.raises(InfeasibleBoundsError, match=message):
        BoundPreservingStep(V, (0.25, 1)).apply(field(V, lambda x: 1 + x[0]))


@pytest.mark.parametrize("sign", [1, -1])
def test_keep_bounds(sign, caplog):
    V = p1(warped_mesh())
    u = field(V, lambda x: sign * (0.75 + x[0]))
    report = BoundPreservingStep(V, (-1, 1), on_infeasible="keep-bounds").apply(u)
    assert (gather(u) == sign).all()
    assert (report.relaxed, report.remaining_violation) == ("mass", 0)
    assert report.mass_defect == pytest.approx(-sign * 0.25 / 1.25)
    assert ("mass changed to keep the bounds" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_keep_mass(sign):
    V = p1(warped_mesh())
    u = field(V, lambda x: sign * (0.75 + x[0]))
    M = mass_matrix(V)
    before = gather(u)
    step = BoundPreservingStep(V, (-1, 1), on_infeasible="keep-mass")
    report = step.apply(u)
    np.testing.assert_allclose(gather(u), sign * 1.25, rtol=1e-14)
    assert report.relaxed == "bounds" and report.remaining_violation == pytest.approx(0.25)
    assert "bounds relaxed by 2.50e-01" in str(report)
    fluxes = reference.laplacian(M) @ gather(step.potential()) / M.sum(axis=1)
    np.testing.assert_allclose(fluxes, gather(u) - before, atol=1e-9)


def test_keep_mass_leaves_boundary_values():
    V = p1(warped_mesh())
    u = field(V, lambda x: 3 * x[0])
    bc = boundary_condition(V, 0.0)
    bc.set(u.x.array)
    before = gather(u)
    BoundPreservingStep(V, (0, 1), bcs=[bc], on_infeasible="keep-mass").apply(u)
    reference.assert_conserved(mass_matrix(V).sum(axis=1), before, gather(u))
    assert not gather(u)[before == 0].any() and np.ptp(gather(u)[before > 0]) < 1e-14


@pytest.mark.parametrize("solver", ALL_SOLVERS)
@pytest.mark.parametrize("room", [-4e-16, 0.0, 1e-13, 1e-6])
def test_saturated_to_round_off(room, solver):
    V = p1(warped_mesh())
    u = field(V)
    m = mass_matrix(V).sum(axis=1)
    u.x.array[:] += 1 - room - m @ gather(u) / m.sum()
    before = gather(u)
    assert BoundPreservingStep(V, (0, 1), solver=solver).apply(u).relaxed is None
    assert 1 - 1e3 * abs(room) - 1e-12 <= gather(u).min() and gather(u).max() <= 1
    reference.assert_conserved(m, before, gather(u))


@pytest.mark.parametrize("level", [1e-18, 300.0])
@pytest.mark.parametrize("noise", [1e-15, 1e-10, 1e-6])
def test_a_constant_with_solver_noise_keeps_running(noise, level):
    V = p1(warped_mesh())
    rng = np.random.default_rng(WORLD.rank)
    u, old = (field(V, lambda x: level + 0 * x[0]) for _ in range(2))
    step = BoundPreservingStep(V, LocalBounds(old))
    m = mass_matrix(V).sum(axis=1)
    relaxed = []
    for _ in range(5):
        old.x.array[:] = u.x.array
        u.x.array[:] *= 1 + noise * rng.normal(size=len(u.x.array))
        before = gather(u)
        report = step.apply(u)
        reference.assert_conserved(m, before, gather(u))
        assert report.remaining_violation <= noise * level
        relaxed.append(report.relaxed)
    assert set(relaxed) == ({"bounds"} if noise > 1e-14 else {None})


def test_noise_never_breaks_the_outer_bounds(caplog):
    V = p1(warped_mesh())
    u = field(V, lambda x: 1 + 1e-9 * wavy(x))
    old = field(V, lambda x: 1 + 0 * x[0])
    report = BoundPreservingStep(V, LocalBounds(old, within=(0, 1))).apply(u)
    assert (gather(u) == 1).all() and report.relaxed == "mass" and -1e-9 < report.mass_defect < 0
    assert [record.levelname for record in caplog.records] == ["WARNING"] * (WORLD.rank == 0)


def test_a_source_under_local_bounds_is_no_noise():
    V = p1(warped_mesh())
    u = field(V, lambda x: 1 + 1e-3 * wavy(x))
    old = field(V, lambda x: 1 + 0 * x[0])
    with pytest.raises(InfeasibleBoundsError):
        BoundPreservingStep(V, LocalBounds(old)).apply(u)


def test_the_report_is_logged_as_one_line(caplog, capfd):
    V = p1(warped_mesh())
    with caplog.at_level(logging.INFO, "fpcontrol"):
        report = BoundPreservingStep(V, (0, 1)).apply(field(V))
    assert "\n" not in str(report) and f"changed {report.changed_nodes} nodes" in str(report)
    assert caplog.messages == [f"the P1 field: {report}"] * (WORLD.rank == 0)
    assert capfd.readouterr().out == ""


def flushed(V, step, level, sign=1):
    """A field whose mean lies so far beyond the bound of 0, or for a sign of -1 that of 1."""
    u = field(V, lambda x: 0.01 * wavy(x))
    m = mass_matrix(V).sum(axis=1)
    u.x.array[:] -= level + m @ gather(u) / m.sum()
    u.x.array[:] = u.x.array if sign > 0 else 1 - u.x.array
    return u, step.apply(u)


@pytest.mark.parametrize("solver", ["newton", "sweep"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_remnants_are_forgiven_until_they_add_up(element, sign, solver, caplog):
    V = fem.functionspace(warped_mesh(), element)
    step = BoundPreservingStep(V, (0, None) if sign > 0 else (None, 1), solver=solver)
    with pytest.raises(InfeasibleBoundsError, match="restarted"):
        flushed(V, step, 4e-4, sign)
    step.apply(field(V, lambda x: 0.5 + 0 * x[0]))
    with pytest.raises(InfeasibleBoundsError):
        flushed(V, step, 6e-4, sign)
    for _ in range(12):
        u, report = flushed(V, step, 4e-4, sign)
        assert 0 <= gather(u).min() <= gather(u).max() <= 1
        assert np.abs(gather(u) - (sign < 0)).max() < 1e-14
        assert report.relaxed == "mass" and sign * report.mass_defect > 0
    with pytest.raises(InfeasibleBoundsError, match="added up"):
        flushed(V, step, 4e-4, sign)
    assert [record.levelname for record in caplog.records] == ["WARNING"] * (WORLD.rank == 0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
def test_two_bounds_need_no_history_and_still_catch_a_source(element, sign):
    V = fem.functionspace(warped_mesh(), element)
    step = BoundPreservingStep(V, (0, 1), solver="sweep")

    def beyond(level):
        return step.apply(field(V, lambda x: (sign < 0) - sign * 2 * level * x[0]))

    with pytest.raises(InfeasibleBoundsError):
        beyond(1.1e-3)
    assert [beyond(9e-4).relaxed for _ in range(11)] == ["mass"] * 11
    with pytest.raises(InfeasibleBoundsError, match="added up"):
        beyond(9e-4)


@pytest.mark.parametrize("upper", [1e30, 1e300, np.inf])
def test_a_bound_that_stands_for_none_forgives_nothing(upper):
    V = p1(warped_mesh())
    with pytest.raises(InfeasibleBoundsError, match="restarted"):
        flushed(V, BoundPreservingStep(V, (0, upper)), 1e-3)


@pytest.mark.parametrize("scale", [1e-20, 1e25])
@pytest.mark.parametrize("two_bounds", [True, False])
def test_a_restart_ends_as_the_unbroken_run(two_bounds, scale):
    V = p1(unit_mesh("interval", 40))
    u = fem.Function(V)
    old = fem.Function(V)
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    middle = (new + old) / 2
    bcs = [boundary_condition(V, 0.0)]
    F = ((20 * (new - old) + middle.dx(0)) * w + 2e-3 * middle.dx(0) * w.dx(0)) * ufl.dx
    problem = linear_problem(F, u, bcs)
    initial = field(V, lambda x: scale + 0 * x[0])
    bcs[0].set(initial.x.array)

    def run(start, steps):
        step = BoundPreservingStep(V, (0, scale if two_bounds else None), bcs=bcs, solver="sweep")
        if not two_bounds:
            step.apply(initial, out=u)
        u.x.array[:] = start
        states = []
        relaxed = set()
        for _ in range(steps):
            old.x.array[:] = u.x.array
            problem.solve()
            relaxed.add(step.apply(u).relaxed)
            states.append(u.x.array.copy())
        return states, relaxed

    whole, relaxed = run(initial.x.array, 40)
    assert "mass" in relaxed
    for done in range(12, 32, 2):
        assert np.array_equal(run(whole[done - 1], 40 - done)[0][-1], whole[-1])


def test_a_copy_is_judged_by_the_limit_for_the_sum():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1))
    shown = fem.Function(V)
    for _ in range(5):
        assert step.apply(field(V, lambda x: -0.018 * x[0]), out=shown).relaxed == "mass"
    with pytest.raises(InfeasibleBoundsError):
        step.apply(field(V, lambda x: -0.022 * x[0]), out=shown)


def test_bounds_of_one_call_leave_no_history():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, None))
    step.apply(field(V, lambda x: 0 * x[0]), bounds=(-1e6, 1e6))
    with pytest.raises(InfeasibleBoundsError):
        flushed(V, step, 1e-3)


@pytest.mark.parametrize("kind", ["global", "local", "total"])
def test_a_channel_is_flushed_to_the_end(kind):
    V = p1(unit_mesh("interval", 32))
    (u, rest), (old, older) = (
        [field(V, lambda x: 1 + 0 * x[0]) for _ in range(2)] for _ in range(2)
    )
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    bcs = [boundary_condition(V, 0.0)]
    a = ((1.5 * new + 0.01 * new.dx(0)) * w + 2e-5 * new.dx(0) * w.dx(0)) * ufl.dx
    problem = linear_problem(a - (2 * old - older / 2) * w * ufl.dx, u, bcs)
    if kind == "total":
        step = BoundPreservingStep([V, V], (0, 1), total=1, bcs=[bcs, []], solver="sweep")
    else:
        step = BoundPreservingStep(V, LocalBounds(old) if kind == "local" else (0, 1), bcs=bcs)
    relaxed = set()
    for _ in range(200):
        problem.solve()
        rest.x.array[:] = 1 - u.x.array
        relaxed.add(step.apply([u, rest] if kind == "total" else u).relaxed)
        older.x.array[:] = old.x.array
        old.x.array[:] = u.x.array
    assert "mass" in relaxed and gather(u).min() >= 0 and gather(u).max() < 1e-12


def test_noise_on_a_global_bound_is_forgiven_and_more_is_told_apart():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (300, None))
    for _ in range(30):
        u = field(V, lambda x: 300 - 1e-3 * wavy(x))
        assert step.apply(u).relaxed == "mass" and (gather(u) == 300).all()
    with pytest.raises(InfeasibleBoundsError, match=r"mass 299\.99 .* at least 300 .*: a sink"):
        step.apply(field(V, lambda x: 299.99 + 0 * x[0]))
    with pytest.raises(InfeasibleBoundsError, match=r"hold at least 0 \("):
        BoundPreservingStep(V, (0, None)).apply(field(V, lambda x: -1e-7 * (0.1 + x[0])))


def test_mass_that_is_lost_for_no_known_reason_raises(monkeypatch):
    def clipped(graph, boxes, changes, sums):
        # The clipped target, with its true figures and without the repair.
        (box,) = boxes
        only_clipped = Changes.everywhere(np.clip(boxes[0].target, 0, 1))
        summaries = ffi.new("Summary[]", [{"size": graph.mass @ np.abs(box.target)}])
        graph.lib.finish_changes(
            graph.struct, box.struct, only_clipped.struct, ffi.NULL, 0, summaries
        )
        return [only_clipped], summaries

    monkeypatch.setattr("fpcontrol._correction.corrector.repair_mass", clipped)
    u = field(V := p1(warped_mesh()), lambda x: wavy(x) - 0.2)
    before = gather(u)
    with pytest.raises(ConvergenceError, match="would have changed the mass"):
        BoundPreservingStep(V, (0, 1)).apply(u)
    assert np.array_equal(gather(u), before)
