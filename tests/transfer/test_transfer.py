"""Remap between meshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import reference
from cases import WORLD, field, mesh_of, p1, random_mesh, unit_mesh, warped_mesh, wavy
from fpcontrol import ConvergenceError, InfeasibleBoundsError, Remap, remap
from reference import coordinates, gather, integral

P1 = ("Lagrange", 1)
P2 = ("Lagrange", 2)
DG0 = ("DG", 0)
DG1 = ("DG", 1)


def mass(u, weight=1):
    return integral(weight * u, u.function_space.mesh)


def spot(x):
    return 1.0 * (np.hypot(x[0] - 0.43, x[1] - 0.4) < 0.45 - 0.2 * x[2])


def transferred(u, V, **options):
    result = fem.Function(V)
    with Remap(u.function_space, V, **options) as transfer:
        report = transfer.apply(u, result)
    assert report.relaxed is None
    reference.assert_ghosts_updated(result)
    return result


def assert_same_mass(old, new, weights=(1, 1)):
    assert mass(new, weights[1]) == pytest.approx(mass(old, weights[0]), rel=1e-14, abs=0)


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("old_cell", "old_element", "new_cell", "new_element"),
    [
        ("interval", ("Lagrange", 4), "interval", ("DG", 3)),
        ("triangle", P1, "triangle", P1),
        ("triangle", ("Lagrange", 3), "quadrilateral", ("Lagrange", 4)),
        ("quadrilateral", ("DG", 2), "triangle", P2),
        ("quadrilateral", P1, "quadrilateral", DG1),
        ("tetrahedron", DG1, "tetrahedron", P1),
        ("tetrahedron", P2, "tetrahedron", ("Lagrange", 3)),
        ("hexahedron", P1, "tetrahedron", P1),
        ("hexahedron", P2, "hexahedron", P2),
    ],
)
def test_polynomials_are_reproduced(old_cell, old_element, new_cell, new_element):
    """The quadrilaterals are no parallelograms."""
    make = unit_mesh if "hexahedron" in old_cell else warped_mesh
    old = make(old_cell, 2)
    new = make(new_cell, 3)
    degree = min(old_element[1], new_element[1])

    def polynomial(x):
        return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree - 0.2 * x[0]

    u = field(fem.functionspace(old, old_element), polynomial)
    V = fem.functionspace(new, new_element)
    np.testing.assert_allclose(gather(transferred(u, V)), gather(field(V, polynomial)), atol=2e-13)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_projection_is_orthogonal_on_random_meshes(dim):
    """So it keeps the moments of every linear function."""
    u = field(p1(random_mesh(dim, 30, 1)))
    V = p1(random_mesh(dim, 40, 2))
    new = transferred(u, V, bounds=(None, None))
    for axis in range(dim):
        x_old, x_new = (ufl.SpatialCoordinate(f.function_space.mesh)[axis] for f in (u, new))
        assert mass(new, x_new) == pytest.approx(mass(u, x_old), rel=1e-12)


@pytest.mark.parametrize("element", [P1, P2, ("Lagrange", 3), DG0, DG1, ("DG", 2)])
def test_refining_and_coarsening_is_the_identity(element):
    coarse = warped_mesh(n=5)
    coarse.topology.create_entities(1)
    V, fine = (fem.functionspace(m, element) for m in (coarse, mesh.refine(coarse)[0]))
    u = field(V, lambda x: spot(x) * wavy(x))
    for there in (fine, V):
        np.testing.assert_allclose(gather(remap(remap(u, there), V)), gather(u), rtol=0, atol=1e-12)


@pytest.mark.parametrize("solver", ["newton", "sweep"])
@pytest.mark.parametrize(
    ("cell", "old", "new"),
    [
        ("interval", DG0, P1),
        ("triangle", P1, P2),
        ("quadrilateral", DG0, DG1),
        ("tetrahedron", P1, P1),
        ("hexahedron", DG0, P1),
    ],
)
def test_range_and_mass_are_kept_on_any_ranks(cell, old, new, solver):
    results = []
    for comm in (WORLD, MPI.COMM_SELF):
        u = field(fem.functionspace(unit_mesh(cell, None, comm), old), lambda x: 3e20 * spot(x))
        V = fem.functionspace(warped_mesh(cell, 3 if "hedron" in cell else 7, comm), new)
        result = transferred(u, V, solver=solver, rtol=1e-10)
        assert_same_mass(u, result)
        assert gather(result).min() >= -1e-15 * 3e20 and gather(result).max() <= 3e20 * (1 + 1e-15)
        results.append(np.sort(gather(result)))
    np.testing.assert_allclose(*results, rtol=0, atol=1e-8 * 3e20)


def test_a_cell_field_becomes_its_averages():
    u = field(fem.functionspace(unit_mesh("quadrilateral", 12), DG0), spot)
    V = fem.functionspace(unit_mesh("quadrilateral", 4), DG0)
    fine = reference.sorted_by_position(u).reshape(4, 3, 4, 3)
    averages = reference.sorted_by_position(remap(u, V))
    np.testing.assert_allclose(averages, fine.mean(axis=(1, 3)).ravel(), rtol=0, atol=1e-14)


def ball(cell, n, comm=WORLD):
    domain = unit_mesh(cell, n, comm)
    x = domain.geometry.x[:, : domain.geometry.dim]
    x[:] = 2 * x - 1
    squares = x**2
    others = squares.sum(axis=1, keepdims=True) - squares
    product = np.roll(squares, 1, axis=1) * np.roll(squares, 2, axis=1) * (x.shape[1] == 3)
    x *= np.sqrt(1 - others / 2 + product / 3)
    return domain


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("cell", "n", "k", "element"),
    [
        ("quadrilateral", 60, 6, P1),
        ("quadrilateral", 6, 60, DG0),
        ("quadrilateral", 14, 9, P2),
        ("tetrahedron", 8, 5, DG0),
    ],
)
def test_a_constant_gives_way_evenly_between_two_balls(cell, n, k, element):
    u = field(fem.functionspace(ball(cell, n, WORLD), element), lambda x: 2 + 0 * x[0])
    result = fem.Function(V := fem.functionspace(ball(cell, k, WORLD), element))
    report = Remap(u.function_space, V).apply(u, result)
    level = mass(u) / integral(1, V.mesh)
    np.testing.assert_allclose(gather(result), level, rtol=1e-12)
    assert report.relaxed == "bounds" and report.remaining_violation == pytest.approx(
        abs(level - 2)
    )


@pytest.mark.parametrize("stretch", [1e-14, 1e-12, 1e-8, -1e-4])
@pytest.mark.parametrize("formula", [spot, lambda x: 1 + 0 * x[0]])
def test_volumes_that_differ_slightly(formula, stretch):
    u = field(p1(unit_mesh()), formula)
    V = p1(unit_mesh("quadrilateral", 7))
    V.mesh.geometry.x[:, 0] *= 1 + stretch
    assert_same_mass(u, remap(u, V))


def test_surfaces_and_curved_cells():
    spheres = []
    for n in (6, 5):
        solid = ball("tetrahedron", n)
        facets = mesh.locate_entities_boundary(solid, 2, lambda x: x[0] < 9)
        spheres.append(p1(mesh.create_submesh(solid, 2, facets)[0]))
    curved = []
    for n in (6, 4):
        flat = unit_mesh("triangle", n, MPI.COMM_SELF)
        nodes = fem.functionspace(flat, P2)
        x = nodes.tabulate_dof_coordinates()[:, :2]
        x = (1 + x[:, :1]) * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])
        element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
        cells = nodes.dofmap.list.astype(np.int64)
        curved.append(p1(mesh_of(element, cells, x)))
    for old, new in (spheres, curved):
        u = field(old, lambda x: 3 + x[0])
        result = transferred(u, new)
        assert_same_mass(u, result)
        assert np.abs(gather(result) - 3 - coordinates(new)[0]).max() < 0.15
    np.testing.assert_allclose(gather(remap(u, curved[0])), gather(u), rtol=1e-13)


def test_different_regions():
    whole = p1(unit_mesh())
    part = p1(mesh.create_rectangle(WORLD, [[0, 0], [0.9, 1]], [6, 7]))
    for old, new, message in [
        (whole, part, "10.00% of the old"),
        (part, whole, "10.00% of the new"),
    ]:
        with pytest.raises(ValueError, match=message):
            Remap(old, new)
        result = transferred(field(old, lambda x: x[0] + 2 * x[1]), new, overlap_only=True)
        assert (
            mass(result) == pytest.approx(0.405 + 0.9, rel=1e-14) and gather(result).min() >= -1e-15
        )
    apart = p1(mesh.create_rectangle(WORLD, [[2, 0], [3, 1]], [3, 3]))
    assert not gather(transferred(field(whole), apart, overlap_only=True)).any()


def test_a_hole_is_no_sliver():
    parent = unit_mesh("quadrilateral", 40)
    cells = mesh.locate_entities(parent, 2, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.049)
    with pytest.raises(ValueError, match=r"1\.00% of the new"):
        Remap(p1(mesh.create_submesh(parent, 2, cells)[0]), p1(unit_mesh("triangle", 37)))


@pytest.mark.parametrize("element", [P1, DG1])
@pytest.mark.parametrize("kind", ["radius", "pair", "kink"])
def test_weights(kind, element):
    u = field(fem.functionspace(unit_mesh(), element), spot)
    V = fem.functionspace(warped_mesh("quadrilateral", 7), element)
    r_old, r_new = (ufl.SpatialCoordinate(f.mesh)[0] for f in (u.function_space, V))
    weights = {
        "radius": (r_old, r_new),
        "pair": (field(p1(u.function_space.mesh), lambda x: 1 + x[1]), 2 + r_new**2),
        "kink": (ufl.max_value(0.8 - r_old, 0), ufl.max_value(0.8 - r_new, 0)),
    }[kind]
    result = transferred(u, V, weight=weights if kind == "pair" else weights[1])
    assert_same_mass(u, result, weights)
    assert gather(result).min() >= 0 and gather(result).max() <= (
        1.2 if kind == "kink" else 1 + 1e-13
    )


def test_a_uniform_ratio_stays_uniform_with_its_density():
    old = p1(unit_mesh())
    new = p1(warped_mesh(n=6))
    density = field(old, lambda x: 2 + wavy(x))
    weights = density, transferred(density, new, bounds=(0, None))
    ratio = transferred(field(old, lambda x: 0.3 + 0 * x[0]), new, weight=weights)
    np.testing.assert_allclose(gather(ratio), 0.3, rtol=1e-13)


def test_it_follows_a_mesh_and_a_constant_that_change():
    u = field(p1(unit_mesh()), spot)
    result = fem.Function(p1(unit_mesh("triangle", 6)))
    old = u.function_space.mesh
    new = result.function_space.mesh
    slope = fem.Constant(new, 1.0)
    transfer = Remap(
        u.function_space, result.function_space, weight=1 + slope * ufl.SpatialCoordinate(new)[0]
    )
    for domain, slope.value in [(old, 1.0), (new, 1.0), (None, 4.0)]:
        if domain:
            domain.geometry.x[:, 0] **= 1.3
        transfer.apply(u, result)
        factors = [
            fem.Constant(m, float(slope.value)) * ufl.SpatialCoordinate(m)[0] for m in (old, new)
        ]
        assert_same_mass(u, result, [1 + factor for factor in factors])


@pytest.mark.parametrize("solver", ["newton", "sweep"])
@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_fractions_keep_their_total(bounds, solver):
    old, new = (fem.functionspace(m, (*P1, (3,))) for m in (unit_mesh(n=12), warped_mesh(n=9)))
    u = field(old, lambda x: [spot(x) * (x[0] < 0.45), spot(x) * (x[0] >= 0.45), 1 - spot(x)])
    result = transferred(u, new, bounds=bounds, total=1, solver=solver)
    values = gather(result).reshape(-1, 3)
    assert values.min() >= -1e-15 and np.abs(values.sum(axis=1) - 1).max() < 2e-15
    for k in range(3):
        assert integral(result[k], new.mesh) == pytest.approx(integral(u[k], old.mesh), rel=1e-14)


@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 1), ("triangle", 2), ("quadrilateral", 3), ("tetrahedron", 3)]
)
def test_data_at_quadrature_points(cell, degree):
    domain = warped_mesh(cell)
    V = p1(unit_mesh(cell, 5))
    points = fem.functionspace(domain, basix.ufl.quadrature_element(cell, degree=degree))
    np.testing.assert_allclose(
        gather(remap(field(points, lambda x: 1 + 0 * x[0]), V)), 1, rtol=1e-13
    )
    data = field(points, spot)
    result = remap(data, V)
    assert_same_mass(data, result)
    assert gather(result).min() >= 0 and gather(result).max() <= 1 + 1e-14
    smooth = gather(remap(field(points, lambda x: x[0] + x[1]), V))
    assert np.abs(smooth - coordinates(V)[:2].sum(axis=0)).mean() < 0.03


def test_periodic_and_component_targets():
    u = field(p1(unit_mesh(n=11)), lambda x: spot(x) + 0.2 * x[0])
    W = fem.functionspace(unit_mesh(n=6), (*P2, (2,)))
    result = remap(u, W.sub(1), periodic=lambda x: np.where(np.isclose(x, 1), 0.0, x))
    assert_same_mass(u, result)
    sides = reference.sorted_by_position(result).reshape(13, 13)
    np.testing.assert_allclose(sides[:, 0], sides[:, -1], rtol=0, atol=1e-14)


def test_what_is_refused_leaves_the_new_function():
    V = p1(unit_mesh())
    other = p1(unit_mesh(n=5))
    for new, options, message in [
        (p1(unit_mesh("interval")), {}, "dimension"),
        ([other, other], {}, "1 fields, and the new one 2"),
        (other, {"weight": field(V)}, r"pair \(old, new\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            Remap(V, new, **options)
    result = field(other)
    transfer = Remap(V, other, (0, 0.1))
    for u, error, message in [
        (field(V), InfeasibleBoundsError, "does not fit"),
        (field(V, lambda x: np.nan * x[0]), ValueError, "NaN"),
        (result, ValueError, "not a function on"),
    ]:
        with pytest.raises(error, match=message):
            transfer.apply(u, result)
        assert np.array_equal(gather(result), gather(field(other)))


def test_a_vector_at_quadrature_points():
    old = unit_mesh()
    new = unit_mesh("quadrilateral", 5)
    data = fem.Function(
        fem.functionspace(old, basix.ufl.quadrature_element("triangle", (3,), degree=2))
    )
    data.x.array.reshape(-1, 3)[:] = [1, 2, 5]
    result = gather(remap(data, fem.functionspace(new, (*P1, (3,))))).reshape(-1, 3)
    np.testing.assert_allclose(result, np.broadcast_to([1, 2, 5], result.shape), rtol=1e-13)


def test_geometry_in_tensor_product_order():
    ordered = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType.quadrilateral, 1, basix.LagrangeVariant.gll_warped
    )
    points = np.array([(i / 4, j / 3) for j in range(4) for i in range(5)])
    cells = np.array([[k, k + 5, k + 1, k + 6] for k in range(14) if k % 5 < 4])
    element = basix.ufl.blocked_element(basix.ufl.wrap_element(ordered), (2,))
    old = mesh_of(ufl.Mesh(element), cells, points)
    u = remap(field(p1(old), lambda x: x[0] + 2 * x[1]), V := p1(warped_mesh()))
    np.testing.assert_allclose(gather(u), coordinates(V).T @ [1, 2, 0], atol=1e-12)


def test_a_mass_solve_that_fails_raises(monkeypatch):
    monkeypatch.setattr("fpcontrol._transfer.node_mass._MAX_ITERATIONS", 2)
    with pytest.raises(ConvergenceError, match="mass matrix"):
        remap(field(p1(warped_mesh())), p1(unit_mesh(n=7)))
