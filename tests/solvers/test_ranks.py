"""The result does not depend on the ranks: not on empty ones, nor on how components span them."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from cases import WORLD, field, fractions, gaussian, p1, unit_mesh, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, LocalBounds, Remap
from reference import integral, sorted_by_position

pytestmark = [pytest.mark.ranks, pytest.mark.kernels]


def front(x):
    """A ball with a tail of wiggles, whose excess travels many edges."""
    radius = np.sqrt((x[0] - 0.45) ** 2 + 1.3 * (x[1] - 0.55) ** 2 + x[2] ** 2 / 2)
    return 0.9 * (radius < 0.27) + 0.2 * np.exp(-25 * abs(radius - 0.27)) * np.sin(90 * radius)


def strips(comm):
    """Two long pieces. On five ranks, one spans at least three."""
    whole = mesh.create_rectangle(comm, [[0, 0], [1, 0.2]], [60, 5])
    cells = mesh.locate_entities(whole, 2, lambda x: abs(x[0] - 0.7) > 0.01)
    return mesh.create_submesh(whole, 2, cells)[0]


MESHES = {
    "square": (lambda comm: warped_mesh("triangle", 30, comm), front),
    "cube": (lambda comm: warped_mesh("tetrahedron", 9, comm), front),
    "strips": (strips, lambda x: wavy(2 * x)),
    "fewer cells than ranks": (
        lambda comm: unit_mesh("triangle", 1, comm),
        lambda x: 1.3 * x[0] - 0.2,
    ),
}


@pytest.mark.parametrize("kind", ["global", "local", "P2", "DG1", "total", "newton", "thin band"])
@pytest.mark.parametrize("name", MESHES)
def test_any_ranks_give_the_result_of_one(name, kind):
    make, formula = MESHES[name]

    def corrected(comm):
        element = {"P2": ("Lagrange", 2), "DG1": ("DG", 1)}.get(kind, ("Lagrange", 1))
        V = fem.functionspace(make(comm), element)
        fields = fractions(V) if kind == "total" else [field(V, formula)]
        old = field(V, lambda x: formula(x + 0.01).clip(0, 1))
        options = {
            "total": {"total": 1.0},
            "newton": {"solver": "newton", "rtol": 1e-10},
            "thin band": {"rtol": 1e-3},
        }.get(kind, {})
        bounds = LocalBounds(old) if kind == "local" else (0, 1)
        step = BoundPreservingStep([V] * len(fields), bounds, **{"solver": "sweep"} | options)
        mass = integral(fields[0], V.mesh)
        step.apply(fields)
        assert integral(fields[0], V.mesh) == pytest.approx(mass, rel=1e-13)
        if kind == "DG1":
            fields[0] = field(fem.functionspace(V.mesh, ("DG", 0)), fields[0])
        return sorted_by_position(fields[0])

    np.testing.assert_allclose(corrected(WORLD), corrected(MPI.COMM_SELF), rtol=0, atol=1e-8)


def test_a_looser_rtol_thins_the_band_and_keeps_bounds_and_mass():
    V = p1(warped_mesh("triangle", 60))
    results = {}
    for rtol in (1e-10, 1e-6, 1e-3):
        mass = integral(u := field(V, front), V.mesh)
        report = BoundPreservingStep(V, (0, 1), solver="sweep", rtol=rtol).apply(u)
        values = sorted_by_position(u)
        assert not report.handed_over
        assert values.min() >= 0 and integral(u, V.mesh) == pytest.approx(mass, rel=1e-13)
        results[rtol] = values, report
    assert np.array_equal(results[1e-10][0], results[1e-6][0])
    assert results[1e-3][1].distance < results[1e-6][1].distance
    assert 0 < np.abs(results[1e-3][0] - results[1e-6][0]).max() < 0.02 * report.max_correction


def test_mass_beyond_the_new_mesh_finds_the_same_nodes():
    def carried(comm):
        old = p1(mesh.create_rectangle(comm, [[0, 0], [1.008, 1]], [400, 6]))
        u = fem.Function(V := p1(warped_mesh("quadrilateral", 9, comm)))
        source = field(old, lambda x: 0.1 + gaussian(x, (1, 0.4), 0.1))
        Remap(old, V, solver="sweep").apply(source, u)
        assert integral(u, V.mesh) == pytest.approx(integral(source, old.mesh), rel=1e-13)
        return sorted_by_position(u)

    np.testing.assert_allclose(carried(WORLD), carried(MPI.COMM_SELF), rtol=0, atol=1e-8)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_an_inflow_on_ranks_without_a_boundary(cell):
    V = p1(unit_mesh(cell, 30 if cell == "interval" else 1))
    u = field(V, lambda x: 0.4 * (x[0] < 0.01) - 0.001)
    old = fem.Function(V)
    BoundPreservingStep(V, LocalBounds(old, inflow=1.0), solver="sweep").apply(u)
    assert sorted_by_position(u).min() >= 0
