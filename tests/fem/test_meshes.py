"""Weights, extreme scales and unusual meshes."""

import importlib

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import reference
from cases import OPTIMIZERS, VERSION, WORLD, field, mesh_from, p1, unit_mesh, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from reference import apply_and_check_optimum, gather, mass_matrix


def by_cell(domain, formula):
    return field(fem.functionspace(domain, ("DG", 0)), formula)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("kind", ["r", "r2", "porosity"])
def test_weights(kind, solver):
    V = p1(warped_mesh())
    r = ufl.SpatialCoordinate(V.mesh)[0]
    porosity = by_cell(V.mesh, lambda x: np.where(x[0] + x[1] < 0.8, 0.01, 0.4))
    weight = {"r": r, "r2": r**2, "porosity": porosity}[kind]
    u = field(V)
    mass = reference.integral(weight * u, V.mesh)
    apply_and_check_optimum(
        BoundPreservingStep(V, (0, 1), weight=weight, solver=solver), u, 0, 1, weight
    )
    assert reference.integral(weight * u, V.mesh) == pytest.approx(mass, rel=1e-14, abs=0)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_a_depth_that_changes(solver):
    V = p1(warped_mesh())
    depth = field(V, lambda x: 1 + x[0])
    step = BoundPreservingStep(V, (0, 1), weight=depth, solver=solver)
    apply_and_check_optimum(step, field(V), 0, 1, depth)
    depth.interpolate(lambda x: 5 - 4 * x[1])
    step.update_weight()
    apply_and_check_optimum(step, field(V), 0, 1, depth)

    depth.x.array[:] *= -1
    with pytest.raises(ValueError, match="weight is negative"):
        step.update_weight()
    depth.x.array[:] *= -1
    apply_and_check_optimum(step, field(V), 0, 1, depth)


def test_weights_that_are_refused():
    V = p1(warped_mesh())
    for weight in (
        -1.0,
        by_cell(V.mesh, lambda x: x[0] - 0.1),
        by_cell(V.mesh, lambda x: np.nan * x[0]),
    ):
        with pytest.raises(ValueError, match="weight is negative"):
            BoundPreservingStep(V, (0, 1), weight=weight)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_a_dry_band_is_clipped_and_blocks_the_fluxes(solver):
    V = p1(unit_mesh("triangle", 10))
    depth = by_cell(V.mesh, lambda x: 1.0 * (np.abs(x[1] - 0.45) > 0.15))
    u = field(V)
    M = mass_matrix(V, depth)
    before = gather(u)
    y = reference.coordinates(V)[1]
    BoundPreservingStep(V, (0, 1), weight=depth, solver=solver).apply(u)
    dry = M.sum(axis=1) == 0
    assert dry.any() and np.array_equal(gather(u)[dry], np.clip(before[dry], 0, 1))
    for side in (y < 0.31, y > 0.59):
        reference.assert_optimal(M[side][:, side], before[side], gather(u)[side], 0, 1)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize(
    ("value", "length", "offset"), [(1e25, 1e-9, 0), (1e-18, 1e4, 0), (1, 50, 6e6)]
)
def test_scales(value, length, offset, solver):
    V = p1(warped_mesh())
    u = field(V, lambda x: value * wavy(x))
    V.mesh.geometry.x[:, :2] = offset + length * V.mesh.geometry.x[:, :2]
    apply_and_check_optimum(BoundPreservingStep(V, (0, value), solver=solver), u, 0, value)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_graded_meshes(cell, solver):
    V = p1(unit_mesh(cell, 60 if cell == "interval" else 12))
    u = field(V, lambda x: 1e22 * wavy(x))
    x = V.mesh.geometry.x
    if cell == "interval":
        x[:, 0] = np.interp(
            x[:, 0], np.linspace(0, 1, 61), np.cumsum([0, *np.geomspace(5e-11, 5e-6, 60)])
        )
    else:
        x[:, :2] = 150 ** x[:, :2]
    apply_and_check_optimum(BoundPreservingStep(V, (0, None), solver=solver), u, 0, np.inf)


def test_unstructured_gmsh_mesh():
    gmsh = pytest.importorskip("gmsh")
    reader = importlib.import_module("dolfinx.io.gmsh" if VERSION > (0, 9) else "dolfinx.io.gmshio")

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    (surface,), _ = occ.cut(
        [(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.4, 0.3, 0, 0.1, 0.1))]
    )
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [surface[1]])
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.002 + 0.2 * np.hypot(x, y))
    gmsh.model.mesh.generate(2)
    V = p1(reader.model_to_mesh(gmsh.model, WORLD, 0, gdim=2)[0])
    gmsh.finalize()
    apply_and_check_optimum(BoundPreservingStep(V, (0, 0.8)), field(V), 0, 0.8)


@pytest.mark.parametrize("kind", ["part", "surface"])
def test_submeshes(kind):
    parent = warped_mesh("triangle" if kind == "part" else "tetrahedron")
    locate = mesh.locate_entities if kind == "part" else mesh.locate_entities_boundary
    V = p1(mesh.create_submesh(parent, 2, locate(parent, 2, lambda x: x[1] < 0.8))[0])
    apply_and_check_optimum(BoundPreservingStep(V, (0, 1)), field(V), 0, 1)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_each_piece_keeps_its_own_mass(solver):
    parent = unit_mesh("triangle", 14)
    strips = mesh.locate_entities(parent, 2, lambda x: x[1] > -1)
    gaps = mesh.locate_entities(parent, 2, lambda x: np.isin(np.round(14 * x[1]), [4, 5, 9, 10]))
    V = p1(mesh.create_submesh(parent, 2, np.setdiff1d(strips, gaps))[0])
    u = field(V)
    M = mass_matrix(V)
    strip = np.round(14 * reference.coordinates(V)[1]) // 5
    before = gather(u)
    step = BoundPreservingStep(V, (0.1, 0.9), solver=solver)
    step.apply(u)
    for piece in (strip == k for k in range(3)):
        reference.assert_optimal(M[piece][:, piece], before[piece], gather(u)[piece], 0.1, 0.9)
    with pytest.raises(InfeasibleBoundsError, match="one connected piece"):
        step.apply(field(V, lambda x: 0.3 + 0.7 * (x[1] > 0.7)))


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_ranks_that_own_nothing(solver):
    V = p1(mesh_from("triangle", [[0, 1, 2]], np.array([[0.0, 0], [1, 0], [0.2, 1]])))
    u = field(V, lambda x: 0.1 + 1.3 * x[0] + 0.05 * x[1])
    step = BoundPreservingStep(V, (0, 1), solver=solver)
    apply_and_check_optimum(step, u, 0, 1)
    assert step.apply(u, LocalBounds(u, within=(u - 1, None))).changed_nodes == 0
