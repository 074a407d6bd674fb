"""Hard inputs, the paper's formulations, and the solvers as PETSc objects."""

import sys
from unittest import mock

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc

import reference
from cases import OPTIMIZERS, WORLD, field, gaussian, p1, serial_only, unit_mesh, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, DensityTarget, PotentialL2
from fpcontrol._graph.root_finding import project
from fpcontrol._solvers.linear import recycled
from reference import apply_and_check_optimum, gather, mass_matrix
from support.shapes import HARD_CASES

PRIMAL = OPTIMIZERS[1:]


@pytest.mark.parametrize("name", HARD_CASES)
@pytest.mark.kernels
def test_hard_cases_at_128(name):
    V = p1(unit_mesh("quadrilateral", 128))
    u = field(V, HARD_CASES[name])
    step = BoundPreservingStep(V, (0.0, 1.0))
    before = gather(u)
    assert step.apply(u).iterations <= 30
    reference.assert_stationary(mass_matrix(V), before, gather(u), gather(step.potential()), 0, 1)


def test_a_plateau_on_the_bound_takes_few_steps():
    V = p1(unit_mesh("quadrilateral", 64))
    u = field(V, lambda x: (x[0] > 0.9) - 0.5 * (gaussian(x, (0.2, 0.4), 0.01) > 0.5))
    before = gather(u)
    step = BoundPreservingStep(V, (0.0, None))
    assert step.apply(u).iterations <= 8
    potential = gather(step.potential())
    reference.assert_stationary(mass_matrix(V), before, gather(u), potential, 0, np.inf)


@pytest.mark.parametrize("cell, n", [("triangle", 48), ("hexahedron", 14)])
def test_small_islands_beside_a_thick_region(cell, n):
    V = p1(unit_mesh(cell, n))
    u = field(V, lambda x: np.where(x[0] < 0.55, -0.01 * (1 + x[1]), 0.9))
    # Pairs of neighbours, which coarsen to single nodes without an edge.
    i, j, k = np.rint(n * V.tabulate_dof_coordinates().T)
    u.x.array[(i == n - 2) & (j % 6 < 2) & (k % 5 == 0)] = -0.1
    before = gather(u)
    step = BoundPreservingStep(V, (0.0, None))
    step.apply(u)
    potential = gather(step.potential())
    reference.assert_stationary(mass_matrix(V), before, gather(u), potential, 0, np.inf)


def test_newton_starts_from_the_last_potential():
    V = p1(unit_mesh("quadrilateral", 48))
    step = BoundPreservingStep(V, (0.0, 1.0))
    cold, warm = (step.apply(field(V, HARD_CASES["dipole"])) for _ in range(2))
    assert cold.iterations > 4 and warm.iterations <= 1


@pytest.mark.parametrize("solver", PRIMAL)
def test_hessian_products_hardly_grow_with_the_mesh(solver):
    """A plume with ripples, on a background that rests on its bound."""
    for n in 24, 96:
        V = p1(unit_mesh("triangle", n))

        def plume(x, n=n):
            edges = n * (np.hypot(x[0] - 0.45, x[1] - 0.6) - 0.2)
            return (edges < 0) + 0.1 * np.exp(-abs(edges)) * np.sin(2.5 * edges + 9 * x[0])

        u = field(V, plume)
        before = gather(u)
        report = BoundPreservingStep(V, (0, 1), solver=solver).apply(u)
        assert 0 < report.hessian_products < 70 and report.linear_iterations < 450
        optimum = field(V, plume)
        BoundPreservingStep(V, (0, 1), rtol=1e-10).apply(optimum)
        assert np.abs(gather(u) - gather(optimum)).max() < 1e-6 * np.abs(gather(u) - before).max()


@pytest.mark.parametrize("options", [{"pc_type": "jacobi"}, {"face_pc_type": "jacobi"}], ids=str)
def test_tron_with_other_preconditioners(options):
    V = p1(warped_mesh("quadrilateral"))
    step = BoundPreservingStep(V, (0, 1), solver="tron", petsc_options=options)
    apply_and_check_optimum(step, field(V), 0, 1)


def test_a_long_run_earns_a_factor_and_keeps_its_optimum(monkeypatch):
    monkeypatch.setitem(recycled._DIRECT_LIMIT, 2, 100)
    V = p1(warped_mesh("triangle", 40))
    step = BoundPreservingStep(V, (0, None))
    for shift in 0.002 * np.arange(8):
        u = field(V, lambda x, shift=shift: np.where(x[0] < 0.7, -0.01 - shift * x[1], 9.0))
        before = gather(u)
        report = step.apply(u)
    assert WORLD.size > 1 or report.linear_iterations == report.iterations
    potential = gather(step.potential())
    reference.assert_stationary(mass_matrix(V), before, gather(u), potential, 0, np.inf)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_one_step_serves_unrelated_problems(solver):
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0.0, 1.0), solver=solver)
    for scale, sign, lower, upper in [(1e25, 1, 0, 1), (1e-18, -1, None, 0), (1, 1, 0.4, None)]:
        u = field(V, lambda x, factor=scale * sign: factor * wavy(x))
        before = gather(u)
        step.apply(u, [None if b is None else scale * b for b in (lower, upper)])
        box = -np.inf if lower is None else lower, np.inf if upper is None else upper
        reference.assert_optimal(mass_matrix(V), before, gather(u), *(scale * b for b in box))


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_every_iterate_is_feasible(solver):
    V = p1(warped_mesh("quadrilateral", 12))
    u = field(V)
    step = BoundPreservingStep(V, (0.2, 0.8), solver=solver)
    before = gather(u)
    m = mass_matrix(V).sum(axis=1)
    seen = []

    def watch(tao):
        unknowns = np.concatenate(V.mesh.comm.allgather(tao.getSolution().array_r.copy()))
        seen.append((gather(step.iterate()), unknowns))

    step.solver.setMonitor(watch)
    violation = step.apply(u).max_violation
    assert len(seen) > 1
    for values, unknowns in seen:
        assert values.min() >= 0.2 and values.max() <= 0.8
        reference.assert_conserved(m, before, values)
        if solver != "newton":
            np.testing.assert_allclose(before + violation * unknowns, values, rtol=0, atol=1e-13)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_a_monitor_can_stop_the_solver(solver):
    V = p1(warped_mesh("quadrilateral", 24))
    u = field(V)
    step = BoundPreservingStep(V, (0.3, 0.7), solver=solver)
    before = gather(u)

    def stop(tao):
        if tao.getIterationNumber() == 1:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    step.solver.setMonitor(stop)
    report = step.apply(u)
    assert (report.iterations, report.converged) == (1, False) and "stopped" in str(report)
    assert gather(u).min() >= 0.3 and gather(u).max() <= 0.7
    reference.assert_conserved(mass_matrix(V).sum(axis=1), before, gather(u))


@pytest.mark.parametrize(
    "options",
    [
        {"fstop": 1e-6, "gstop": 1e-6, "hstop": 0.1},
        {"scaled": 0},
        {"preconditioned": 0},
        {"scaled": 0, "preconditioned": 0},
    ],
    ids=str,
)
def test_lin_more_options_reach_the_same_optimum(options):
    V = p1(warped_mesh("quadrilateral"))
    options = {f"tao_lin_more_{name}": value for name, value in options.items()}
    step = BoundPreservingStep(V, (0, 1), solver="lin-more", petsc_options=options)
    apply_and_check_optimum(step, field(V), 0, 1)


@pytest.mark.parametrize("solver", PRIMAL)
@pytest.mark.parametrize("mu", [0.0, 0.01, 2.0])
def test_l2_norm_of_the_potential(mu, solver):
    V = p1(warped_mesh("quadrilateral", 6))
    u = field(V)
    old = field(V, lambda x: 0.3 + x[0] * x[1] / 2)
    M = mass_matrix(V)
    offset = mu / (1 + mu) * (gather(u) - gather(old))
    expected = reference.optimum(M, gather(u), 0.0, 1.0, norm=M, offset=offset)
    step = BoundPreservingStep(V, (0, 1), solver=solver, objective=PotentialL2(mu, old))
    report = step.apply(u)
    assert np.abs(gather(u) - expected).max() <= 1e-6 * report.max_correction


def test_regularization_needs_the_last_time_level():
    with pytest.raises(ValueError, match="previous"):
        PotentialL2(mu=0.01)


@pytest.mark.parametrize("solver", PRIMAL)
@pytest.mark.parametrize("lumped", [True, False])
def test_density_target(lumped, solver):
    V = p1(warped_mesh("quadrilateral"))
    u = field(V)
    M = mass_matrix(V)
    t = gather(u)
    m = M.sum(axis=1)
    norm = (np.diag(m) if lumped else M) / m.mean()
    expected = t + reference.solve_qp(norm, 0 * t, m[None] / m.mean(), -t, 1 - t)
    report = BoundPreservingStep(V, (0, 1), solver=solver, objective=DensityTarget(lumped)).apply(u)
    assert np.abs(gather(u) - expected).max() <= 1e-6 * report.max_correction


def test_the_projection_takes_one_reduction_a_trial(monkeypatch):
    V = p1(warped_mesh())
    graph = BoundPreservingStep(V, (0, 1))._pipeline.discretization.graph
    point = field(V).x.array[: graph.size]
    lower = np.full(graph.size, -0.3)
    upper = np.full(graph.size, 0.2)
    reduce, clip = (mock.Mock(wraps=function) for function in (graph.exchange.reduce, np.clip))
    with monkeypatch.context() as patch:
        patch.setattr(graph.exchange, "reduce", reduce)
        # Each trial clips once, and so does the result.
        patch.setattr(np, "clip", clip)
        x, _ = project(graph, point, lower, upper)
    assert 2 <= clip.call_count <= 9
    # On several ranks, the mean slope takes one more than the trials.
    assert reduce.call_count == clip.call_count * (WORLD.size > 1)
    t, x = (np.concatenate(V.mesh.comm.allgather(values)) for values in (point, x))
    m = mass_matrix(V).sum(axis=1) * len(t)
    expected = reference.solve_qp(np.diag(m), -m * t, m[None], 0 * t - 0.3, 0 * t + 0.2)
    np.testing.assert_allclose(x, expected, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{"pc_type": "gamg"}, {"ksp_type": "gmres"}, {"block_pc_type": "jacobi"}, {"pc_type": "none"}],
    ids=str,
)
def test_newton_with_other_linear_solvers(options):
    V = p1(warped_mesh("quadrilateral", 20))
    step = BoundPreservingStep(V, (0.3, 0.7), petsc_options=options)
    apply_and_check_optimum(step, field(V), 0.3, 0.7)
    assert step.solver.getKSP().getType() == options.get("ksp_type", "cg")
    assert step.solver.getKSP().getPC().getType() == options.get("pc_type", "python")


def test_options_stay_with_their_step():
    V = p1(warped_mesh())
    database = PETSc.Options().getAll()
    first = BoundPreservingStep(V, (0, 1), petsc_options={"tao_max_it": 77})
    first.apply(field(V))
    assert first.solver.getMaximumIterations() == 77
    assert BoundPreservingStep(V, (0, 1)).solver.getMaximumIterations() != 77
    assert PETSc.Options().getAll() == database


def test_command_line_options(monkeypatch):
    V = p1(warped_mesh())
    arguments = "-tao_max_it 31 -salt_tao_max_it 32 -ksp_type gmres -fpcontrol_tao_gatol 1e-3"
    monkeypatch.setattr(sys, "argv", ["program", *arguments.split()])
    bare = BoundPreservingStep(V, (0, 1), petsc_options={"tao_max_it": 5}).solver
    named = BoundPreservingStep(V, (0, 1), petsc_options_prefix="salt_").solver
    assert (bare.getMaximumIterations(), named.getMaximumIterations()) == (31, 32)
    assert (bare.getTolerances()[0], named.getTolerances()[0]) == (1e-3, 1e-6)
    assert bare.getKSP().getType() == "cg"


@serial_only
@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_monitor_and_view(solver, capfd):
    V = p1(warped_mesh())
    options = {"tao_monitor": None, "tao_view": None}
    step = BoundPreservingStep(V, (0, 1), solver=solver, petsc_options=options)
    step.apply(field(V))
    printed = capfd.readouterr().out
    assert "Function value" in printed and "Tao Object" in printed
    assert step.solver.getType() == (solver if solver in ("tron", "bqnls") else "python")


def test_log_events_name_the_phases():
    V = p1(warped_mesh())
    PETSc.Log.begin()
    BoundPreservingStep(V, (0, fem.Constant(V.mesh, 1.0))).apply(field(V))
    for name in ("FPBuildGraph", "FPCheckBounds", "FPSolve", "FPGaussSeidel", "FPRepairMass"):
        assert PETSc.Log.Event(name).getPerfInfo()["count"] > 0
