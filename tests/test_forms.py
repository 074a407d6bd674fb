"""The paper's discretizations, against dense algebra and analytic solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import reference
from cases import field, p1, serial_only, unit_mesh, warped_mesh
from fpcontrol import BoundPreservingStep, LocalBounds, forms
from reference import gather, gather_matrix, integral, mass_matrix
from support.shapes import four_droplets, two_squares

BOTH_DIMENSIONS = pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])


@BOTH_DIMENSIONS
def test_masses(cell):
    V = p1(warped_mesh(cell))
    r = ufl.SpatialCoordinate(V.mesh)[0]
    m = gather(forms.lumped_mass(V, r))
    assert m.sum() == pytest.approx(0.5)
    np.testing.assert_allclose(m, gather_matrix(forms.mass_form(V, r)).sum(axis=1), rtol=1e-12)


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@BOTH_DIMENSIONS
def test_advection_balances_inflow_and_outflow(cell, family):
    V = fem.functionspace(unit_mesh(cell), (family, 1))
    velocity = ufl.as_vector([2.0, 0.0, 0.0][: V.mesh.geometry.dim])
    u = field(V, lambda x: 1 + x[0] + x[1])
    rate = fem.Function(V)
    form = forms.advection_form(u, ufl.TestFunction(V), velocity, inflow=5.0)
    fem.assemble_vector(rate.x.array, fem.form(form))
    assert V.mesh.comm.allreduce(rate.x.array.sum()) == pytest.approx(2 * 5 - 2 * 2.5)


@BOTH_DIMENSIONS
def test_dissipation(cell):
    V = p1(warped_mesh(cell))
    u = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    dense = gather_matrix(ufl.dot(ufl.grad(u), ufl.grad(w)) * ufl.dx).toarray()
    for k in range(V.mesh.geometry.dim):
        C = gather_matrix(u.dx(k) * w * ufl.dx).toarray()
        dense -= C.T @ np.linalg.solve(mass_matrix(V).toarray(), C)
    dissipation = forms.HighOrderDissipation(V, 0.3)
    result = fem.Function(V)
    for f in (field(V), field(V, lambda x: x[0] - 2 * x[1])):
        dissipation.mult(f.x.petsc_vec, result.x.petsc_vec)
        np.testing.assert_allclose(gather(result), 0.3 * dense @ gather(f), rtol=0, atol=1e-13)
    assert np.abs(gather(result)).max() < 1e-13


def test_heun_is_second_order_on_a_periodic_interval():
    def wave(x):
        return np.sin(2 * np.pi * x[0] + 0.3)

    errors = []
    for n in (20, 40):
        V = p1(unit_mesh("interval", n))
        u = field(V, wave)
        heun = forms.Heun(
            V, ufl.as_vector([1.0]), 0.25 / n, nu=0.05 / n, boundary=None, periodic=lambda x: x % 1
        )
        for _ in range(n):
            heun.advance(u)
        errors.append(np.abs(gather(u) - wave(reference.coordinates(V) - 0.25)).max())
    assert errors[0] < 5e-3 and errors[0] / errors[1] > 3.7


def test_heun_with_an_inflow_and_a_correction():
    V = p1(unit_mesh("quadrilateral", 16))
    u = fem.Function(V)
    heun = forms.Heun(V, ufl.as_vector([1.0, 0.0]), 0.01, nu=0.003, inflow=1.0)
    step = BoundPreservingStep(V, (0, 1))
    for _ in range(20):
        heun.advance(u, step.apply)
    assert gather(u).min() >= 0 and gather(u).max() <= 1
    assert integral(u, V.mesh) == pytest.approx(0.2, rel=1e-4)

    u.x.array[:] = 0.0
    with pytest.raises(ValueError, match="an inflow, for which local bounds have no"):
        heun.advance(u, BoundPreservingStep(V, LocalBounds(heun.stage_start)).apply)
    assert not gather(u).any()


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("power", [0, 1, 2])
def test_cahn_hilliard_step(power, iterative):
    if not (iterative or PETSc.Sys.hasExternalPackage("mumps")):
        pytest.skip("the direct solver is MUMPS")
    V = p1(warped_mesh("triangle"))
    kappa = 0.01
    dt = 1e-3
    u = field(V)
    trial = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    stiffness = ufl.dot(ufl.grad(trial), ufl.grad(w))
    M = mass_matrix(V).toarray()
    eta = ufl.max_value(0.0, 1 - u**2) ** power
    A, B = (gather_matrix(c * stiffness * ufl.dx).toarray() for c in (1, eta))
    psi = gather_matrix((u**2 - 1) * trial * w * ufl.dx) @ gather(u)
    expected = np.linalg.solve(
        np.block([[M, dt * B], [-kappa * A, M]]), np.append(M @ gather(u), psi)
    )
    mobility = ["constant", "degenerate", "biquadratic"][power]
    scheme = forms.CahnHilliard(V, kappa, dt, mobility, iterative=iterative, rtol=1e-12)
    energy = V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(forms.free_energy_form(u, kappa))))
    scheme.advance(u)
    np.testing.assert_allclose(np.append(gather(u), gather(scheme.mu)), expected, rtol=0, atol=1e-9)
    scheme.advance(u)
    assert (
        V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(forms.free_energy_form(u, kappa))))
        < energy
    )


def test_3d_iterations_stay_bounded_and_leak_no_mass():
    for n in (6, 12, 24):
        V = p1(unit_mesh("hexahedron", n))
        u = field(V, four_droplets)
        m = gather(forms.lumped_mass(V))
        before = gather(u)
        assert forms.CahnHilliard(V, 2**-10, 1e-2, rtol=1e-5).advance(u) <= 12
        reference.assert_conserved(m, before, gather(u))


@serial_only
def test_the_papers_droplets():
    V = p1(unit_mesh("quadrilateral", 64))
    target, u = (forms.project(two_squares, V, lumped=True) for _ in range(2))
    scheme = forms.CahnHilliard(V, 2**-10, 1e-4)
    step = BoundPreservingStep(V, (-1, 1))
    for _ in range(1000):
        scheme.advance(target)
        scheme.advance(u)
        step.apply(u)
    found = [
        f(v) for v in (gather(target), gather(u), gather(u) - gather(target)) for f in (min, max)
    ]
    assert found == pytest.approx([-0.996, 1.024, -0.996, 1, -0.024, 0.012], abs=5e-4)
