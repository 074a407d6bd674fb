"""Periodic problems from dolfinx_mpc and scifem. A test is skipped without its package."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import gaussian, p1, unit_mesh
from fpcontrol import BoundPreservingStep
from reference import coordinates, gather, integral


def on_right(x):
    return np.isclose(x[0], 1)


def right_to_left(x):
    return np.array([np.where(on_right(x), 0.0, x[0]), x[1], x[2]])


def block_at_the_seam(x):
    return 1.0 * ((x[0] > 0.8) | (x[0] < 0.05)) * (abs(x[1] - 0.4) < 0.2)


@pytest.mark.parametrize("solver", ["newton", "sweep"])
def test_a_time_loop_with_dolfinx_mpc(solver):
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
    domain = unit_mesh("triangle", 16)
    V = p1(domain)
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(V, on_right, right_to_left, [])
    mpc.finalize()
    u = fem.Function(mpc.function_space)
    old = fem.Function(mpc.function_space)
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    a = (new + 0.01 * new.dx(0)) * w * ufl.dx
    L = old * w * ufl.dx
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "pc_type": "jacobi"}
    problem = dolfinx_mpc.LinearProblem(a, L, mpc, u=u, petsc_options=options)
    step = BoundPreservingStep(mpc.function_space, (0, 1), periodic=right_to_left, solver=solver)
    u.interpolate(block_at_the_seam)
    u.x.scatter_forward()
    for _ in range(3):
        old.x.array[:] = u.x.array
        problem.solve()
        before = integral(u, domain)
        assert step.apply(u).changed_nodes > 0
        assert integral(u, domain) == pytest.approx(before, rel=1e-13)
    values = gather(u)
    (x, y, _) = coordinates(mpc.function_space)
    left, right = (values[side][np.argsort(y[side])] for side in (np.isclose(x, 0), on_right([x])))
    assert values.min() >= 0 and values.max() <= 1 and np.array_equal(left, right)


@pytest.mark.parametrize("solver", ["newton", "sweep"])
def test_mass_crosses_the_seam_of_a_periodic_mesh_from_scifem(solver):
    periodic = pytest.importorskip("scifem.periodic")
    domain = periodic.create_periodic_mesh(unit_mesh("triangle", 16), on_right, right_to_left)[0]
    u = fem.Function(p1(domain))
    # A hole just left of the seam, and the only mass just right of it.
    u.interpolate(
        lambda x: (
            (abs(x[0] - 0.125) < 0.07) * gaussian(x, (0.125, 0.4), 0.3)
            - 0.1 * np.isclose(x[0], 0.875)
        )
    )
    u.x.scatter_forward()
    before = integral(u, domain)
    report = BoundPreservingStep(u.function_space, (0, None), solver=solver).apply(u)
    assert gather(u).min() >= 0 and integral(u, domain) == pytest.approx(before, rel=1e-13)
    assert report.distance < 8  # the way through the middle has at least 11 edges
