"""Bounds that the mass fills exactly, or does not fit."""

import logging

import numpy as np
import pytest

import reference
from cases import ALL_SOLVERS, WORLD, boundary_condition, field, p1, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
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
    u, M = field(V, lambda x: sign * (0.75 + x[0])), mass_matrix(V)
    before, step = gather(u), BoundPreservingStep(V, (-1, 1), on_infeasible="keep-mass")
    report = step.apply(u)
    np.testing.assert_allclose(gather(u), sign * 1.25, rtol=1e-14)
    assert report.relaxed == "bounds" and report.remaining_violation == pytest.approx(0.25)
    assert "bounds relaxed by 2.50e-01" in str(report)
    fluxes = reference.laplacian(M) @ gather(step.potential()) / M.sum(axis=1)
    np.testing.assert_allclose(fluxes, gather(u) - before, atol=1e-9)


def test_keep_mass_leaves_boundary_values():
    V = p1(warped_mesh())
    u, bc = field(V, lambda x: 3 * x[0]), boundary_condition(V, 0.0)
    bc.set(u.x.array)
    before = gather(u)
    BoundPreservingStep(V, (0, 1), bcs=[bc], on_infeasible="keep-mass").apply(u)
    reference.assert_conserved(mass_matrix(V).sum(axis=1), before, gather(u))
    assert not gather(u)[before == 0].any() and np.ptp(gather(u)[before > 0]) < 1e-14


@pytest.mark.parametrize("solver", ALL_SOLVERS)
@pytest.mark.parametrize("room", [-4e-16, 0.0, 1e-13, 1e-6])
def test_saturated_to_round_off(room, solver):
    V = p1(warped_mesh())
    u, m = field(V), mass_matrix(V).sum(axis=1)
    u.x.array[:] += 1 - room - m @ gather(u) / m.sum()
    before = gather(u)
    assert BoundPreservingStep(V, (0, 1), solver=solver).apply(u).relaxed is None
    assert 1 - 1e3 * abs(room) - 1e-12 <= gather(u).min() and gather(u).max() <= 1
    reference.assert_conserved(m, before, gather(u))


@pytest.mark.parametrize("level", [1e-18, 300.0])
@pytest.mark.parametrize("noise", [1e-15, 1e-10, 1e-6])
def test_a_constant_with_solver_noise_keeps_running(noise, level):
    V, rng = p1(warped_mesh()), np.random.default_rng(WORLD.rank)
    u, old = (field(V, lambda x: level + 0 * x[0]) for _ in range(2))
    step, m, relaxed = BoundPreservingStep(V, LocalBounds(old)), mass_matrix(V).sum(axis=1), []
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
    u, old = field(V, lambda x: 1 + 1e-9 * wavy(x)), field(V, lambda x: 1 + 0 * x[0])
    report = BoundPreservingStep(V, LocalBounds(old, within=(0, 1))).apply(u)
    assert (gather(u) == 1).all() and report.relaxed == "mass" and -1e-9 < report.mass_defect < 0
    assert [record.levelname for record in caplog.records] == ["WARNING"] * (WORLD.rank == 0)


def test_a_source_under_local_bounds_is_no_noise():
    V = p1(warped_mesh())
    u, old = field(V, lambda x: 1 + 1e-3 * wavy(x)), field(V, lambda x: 1 + 0 * x[0])
    with pytest.raises(InfeasibleBoundsError):
        BoundPreservingStep(V, LocalBounds(old)).apply(u)


def test_the_report_is_logged_as_one_line(caplog, capfd):
    V = p1(warped_mesh())
    with caplog.at_level(logging.INFO, "fpcontrol"):
        report = BoundPreservingStep(V, (0, 1)).apply(field(V))
    assert "\n" not in str(report) and f"changed {report.changed_nodes} nodes" in str(report)
    assert caplog.messages == [f"f: {report}"] * (WORLD.rank == 0)
    assert capfd.readouterr().out == ""
