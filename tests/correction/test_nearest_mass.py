"""`mass=` under `DensityTarget` gives the nearest field of that mass."""

import numpy as np
import piqp
import pytest
from dolfinx import fem

from cases import boundary_condition, field, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, DensityTarget, InfeasibleBoundsError
from reference import gather, integral, mass_matrix

pytestmark = pytest.mark.ranks


def nearest(norm, masses, target, lower, upper, mass):
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-13
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-14
    norm = np.asfortranarray(norm / masses.mean())
    constraint = np.asfortranarray(masses[None] / masses.mean())
    solver.setup(norm, -norm @ target, constraint, [mass / masses.mean()], x_l=lower, x_u=upper)
    solver.solve()
    return solver.result.x


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1)], ids=str)
@pytest.mark.parametrize("lumped", [True, False])
@pytest.mark.parametrize("mass", [0.2, 0.75])
@pytest.mark.parametrize("is_held", [False, True])
@pytest.mark.parametrize("solver", ["lin-more", "tron"])
def test_against_the_outside_solver(element, lumped, mass, is_held, solver):
    V = fem.functionspace(warped_mesh(), element)
    u = field(V)
    lower = field(V, lambda x: 0 * x[0])
    upper = field(V, lambda x: 1 + 0 * x[0])
    bcs = [boundary_condition(V, 0.3)] if is_held and element[1] else []
    for bc in bcs:
        for function in u, lower, upper:
            bc.set(function.x.array)
    M = mass_matrix(V).toarray()
    masses = M.sum(axis=1)
    # The graph of DG0 has links of its own, which its consistent norm includes.
    lumped = lumped or not element[1]
    best = nearest(np.diag(masses) if lumped else M, masses, *map(gather, (u, lower, upper)), mass)
    before = integral(u, V.mesh)
    step = BoundPreservingStep(V, (0, 1), bcs=bcs, objective=DensityTarget(lumped), solver=solver)
    report = step.apply(u, mass=mass)
    np.testing.assert_allclose(gather(u), best, atol=1e-5)
    assert integral(u, V.mesh) == pytest.approx(mass, rel=2e-14)
    assert report.mass_change == pytest.approx(mass - before) and report.relaxed is None
    assert not lumped or (report.iterations, report.projections) == (0, 1)


def test_a_long_gradient_step_and_a_mass_that_does_not_fit():
    V = fem.functionspace(warped_mesh(), ("DG", 0))
    step = BoundPreservingStep(V, (0, 1), objective=DensityTarget(), solver="lin-more")
    u = field(V, lambda x: 1e7 + 30 * wavy(x))
    assert step.apply(u, mass=0.4).relaxed is None
    assert integral(u, V.mesh) == pytest.approx(0.4, rel=2e-14)
    with pytest.raises(InfeasibleBoundsError):
        step.apply(u, mass=1.2)
