"""Fluxes and local bounds across a periodic seam."""

import numpy as np
import pytest
import scipy.sparse as sparse
from dolfinx import fem

import reference
from cases import OPTIMIZERS, field, p1, tiled, unit_mesh, warped_mesh, wrap
from fpcontrol import BoundPreservingStep, LocalBounds
from reference import gather


def torus(V):
    """The mass matrix of the identified nodes, and one dof of each."""
    keys = np.round(wrap(reference.coordinates(V)), 9) + 0.0
    _, first, node = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    P = sparse.csr_array((np.ones(len(node)), (np.arange(len(node)), node)))
    return (P.T @ reference.mass_matrix(V) @ P).tocsr(), first, node


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize(
    ("cell", "solver"),
    list(zip(["quadrilateral", "triangle", "interval", "hexahedron"], OPTIMIZERS, strict=True)),
)
def test_optimum_on_a_torus(cell, solver, local):
    V = p1(unit_mesh(cell, ghosts=local))
    M, first, node = torus(V)
    u = field(V, tiled)
    old = field(V, lambda x: 0.8 * tiled(x) + 0.1)
    before = gather(u)[first]
    box = tuple(reference.local_range(M, gather(old)[first])) if local else (0.0, 1.0)
    BoundPreservingStep(V, LocalBounds(old) if local else box, periodic=wrap, solver=solver).apply(
        u
    )
    reference.assert_optimal(M, before, gather(u)[first], box[0] - 1e-15, box[1] + 1e-15)
    assert np.array_equal(gather(u), gather(u)[first][node])


def test_higher_order():
    V = fem.functionspace(unit_mesh("triangle", 5), ("Lagrange", 3))
    _, first, node = torus(V)
    u = field(V, tiled)
    mass = reference.integral(u, V.mesh)
    BoundPreservingStep(V, (0, 1), periodic=wrap).apply(u)
    np.testing.assert_allclose(gather(u), gather(u)[first][node], rtol=0, atol=1e-14)
    assert gather(u).min() >= -1e-14 and gather(u).max() <= 1 + 1e-14
    assert reference.integral(u, V.mesh) == pytest.approx(mass, rel=1e-14, abs=0)


def test_what_is_not_periodic():
    V = p1(unit_mesh())
    with pytest.raises(ValueError, match="jumps by"):
        BoundPreservingStep(V, (0, 1), periodic=wrap).apply(field(V))
    for space, relation, message in [
        (p1(warped_mesh()), wrap, "must match"),
        (V, lambda x: x, "moves no node"),
        (V, lambda x: x[0], r"shape \(3, n\)"),
        (fem.functionspace(V.mesh, ("DG", 1)), wrap, "continuous element"),
    ]:
        with pytest.raises(ValueError, match=message):
            BoundPreservingStep(space, (0, 1), periodic=relation)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("gap", "noise"), [(1e-11, 0.0), (2e-5, 0.0), (0.0, 1e-7)])
def test_a_jump_with_a_harmless_cause_is_joined(gap, noise, degree):
    V = fem.functionspace(unit_mesh(), ("Lagrange", degree))
    _, first, node = torus(V)
    x = V.mesh.geometry.x
    x[:, 1] += gap * np.isclose(x[:, 0], 1) * np.sin(np.pi * x[:, 1])
    step = BoundPreservingStep(V, (0, 1), periodic=wrap)
    for amplitude in (1.0, 0.1):
        u = field(V, lambda x, a=amplitude: 0.5 + a * (tiled(x) - 0.5) + noise * x[0])
        mass = reference.integral(u, V.mesh)
        step.apply(u)
        assert reference.integral(u, V.mesh) == pytest.approx(mass, rel=1e-14, abs=0)
        np.testing.assert_allclose(gather(u), gather(u)[first][node], rtol=0, atol=1e-15)
