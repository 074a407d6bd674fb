"""Identities that the intersection of two meshes must obey."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import CELLS, WORLD, p1, random_mesh, unit_mesh
from fpcontrol._fem.discretization.change_detector import load_kernels
from fpcontrol._petsc.owner import Owner
from fpcontrol._transfer.supermesh.supermesh import Supermesh

pytestmark = pytest.mark.kernels


def assert_pieces_fill_the_cells(old, new, tolerance=1e-12):
    spaces = p1(old), p1(new)
    supermesh = Supermesh(load_kernels(new), Owner(new.comm), *spaces)
    blocks = supermesh.integrate(None, None)
    covered = supermesh.cell_exchange.scatter_add(supermesh.old.covered)
    for domain, found in [(old, covered), (new, supermesh.new.covered)]:
        cells = fem.functionspace(domain, ("DG", 0))
        volumes = fem.assemble_vector(fem.form(ufl.TestFunction(cells) * ufl.dx)).array
        np.testing.assert_allclose(
            found, volumes[cells.dofmap.list[: len(found), 0]], rtol=tolerance
        )
    assert (blocks.values >= 0).all()
    assert blocks.values.sum() == pytest.approx(supermesh.new.covered.sum(), rel=tolerance)


@pytest.mark.parametrize("snapped", [False, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dim", [2, 3])
def test_random_meshes(dim, seed, snapped):
    old, new = (random_mesh(dim, 25 + 20 * k, 2 * seed + k, snapped) for k in range(2))
    assert_pieces_fill_the_cells(old, new, 1e-10)


@pytest.mark.parametrize(("n", "k"), [(3, 3), (2, 4), (6, 2), (3, 4)])
@pytest.mark.parametrize(
    ("one", "other"),
    [*zip(CELLS, CELLS, strict=True), ("triangle", "quadrilateral"), ("hexahedron", "tetrahedron")],
)
def test_shared_vertices_edges_and_faces(one, other, n, k):
    assert_pieces_fill_the_cells(unit_mesh(one, n), unit_mesh(other, k, ghosts=False))


@pytest.mark.parametrize("shift", [1e-15, 1e-12, 1e-7])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_slivers_between_nearly_equal_meshes(cell, shift):
    old = unit_mesh(cell, 4)
    new = unit_mesh(cell, 4)
    x = new.geometry.x
    x += shift * x * (1 - x) * np.sin(40 * np.roll(x, 1, axis=1) + 1)
    assert_pieces_fill_the_cells(old, new)


@pytest.mark.parametrize(("size", "offset"), [(1e-9, 0.0), (2.0**10, 2.0**23), (1e4, 0.0)])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_scales_and_far_off_coordinates(cell, size, offset):
    old = unit_mesh(cell, 3)
    new = unit_mesh(cell, 5)
    for domain in (old, new):
        x = domain.geometry.x[:, : domain.geometry.dim]
        x[:] = offset + size * x
    assert_pieces_fill_the_cells(old, new)


def test_graded_and_stretched_cells():
    old = unit_mesh("triangle", 14)
    new = unit_mesh("quadrilateral", 9)
    old.geometry.x[:, 1] **= 6
    new.geometry.x[:, :2] **= 4
    assert_pieces_fill_the_cells(old, new, 1e-11)


def test_no_rank_holds_the_whole_old_mesh():
    old = unit_mesh("triangle", 40)
    new = unit_mesh("quadrilateral", 33)
    supermesh = Supermesh(load_kernels(new), Owner(WORLD), p1(old), p1(new))
    assert len(supermesh.old.corners) <= 1.3 * 3200 / WORLD.size
