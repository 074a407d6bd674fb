"""Higher-order and discontinuous elements."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import spsolve

import reference
from cases import (
    CELLS,
    OPTIMIZERS,
    WORLD,
    boundary_condition,
    field,
    p1,
    unit_mesh,
    warped_mesh,
    wavy,
)
from element_cases import (
    FAMILIES,
    Variant,
    assert_bounded_and_conservative,
    samples,
    shuffled_mesh,
    space,
)
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds, remap
from reference import gather, integral


@pytest.mark.parametrize(("family", "degree"), FAMILIES)
@pytest.mark.parametrize("cell", CELLS)
def test_family(cell, family, degree):
    results = []
    for comm in [WORLD, MPI.COMM_SELF][: WORLD.size]:
        u = field(space(shuffled_mesh(cell, comm), family, degree), lambda x: 1.4 * wavy(x) - 0.2)
        step = BoundPreservingStep(u.function_space, (0, 1), rtol=1e-10)
        assert_bounded_and_conservative(step, u)
        results.append(samples(u))
        assert step.apply(u).changed_nodes == 0 and np.array_equal(samples(u), results[-1])
    np.testing.assert_allclose(results[0], results[-1], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("cell", "family", "variant"),
    [
        ("triangle", "Lagrange", Variant.equispaced),
        ("triangle", "Lagrange", Variant.bernstein),
        ("tetrahedron", "Lagrange", Variant.bernstein),
        ("triangle", "DG", Variant.legendre),
        ("quadrilateral", "DG", Variant.gl_centroid),
    ],
)
def test_variants_give_the_same_function(cell, family, variant):
    domain = shuffled_mesh(cell)
    results = []
    start = field(space(domain, family, 3))
    for u in (field(space(domain, family, 3, variant), start), start):
        assert_bounded_and_conservative(
            BoundPreservingStep(u.function_space, (0, 1), rtol=1e-10), u
        )
        results.append(samples(u))
    np.testing.assert_allclose(*results, rtol=0, atol=1e-8)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_p3_against_the_optimum_in_basix_bernstein_basis(solver):
    domain = shuffled_mesh("triangle")
    u = field(space(domain, "Lagrange", 3))
    B = space(domain, "Lagrange", 3, Variant.bernstein)
    expected = reference.optimum(reference.mass_matrix(B), gather(field(B, u)), 0.0, 1.0)
    BoundPreservingStep(u.function_space, (0, 1), solver=solver).apply(u)
    np.testing.assert_allclose(gather(field(B, u)), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("ghosts", [True, False])
def test_dg0_against_an_outside_solver(ghosts):
    V, with_ghosts = (space(warped_mesh(ghosts=flag), "DG", 0) for flag in (ghosts, True))
    M = reference.facet_matrix(with_ghosts)
    order = np.lexsort(np.round(reference.coordinates(with_ghosts), 9))
    u = field(V)
    before = reference.sorted_by_position(u)
    BoundPreservingStep(V, (0, 1)).apply(u)
    reference.assert_optimal(M[order][:, order], before, reference.sorted_by_position(u), 0, 1)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_both_stages_of_dg_against_an_outside_solver(cell, degree):
    domain = warped_mesh(cell, 12 if cell == "interval" else 7)
    V = space(domain, "DG", degree)
    means = space(domain, "DG", 0)
    u = field(V, lambda x: 1.4 * wavy(x) - 0.2)
    cell_of = reference.cell_of_each_dof(V, means)
    T = reference.bernstein_to_dofs(V)
    target = spsolve(T, gather(u))
    M = T.T @ reference.mass_matrix(V) @ T
    m = M.sum(axis=1)
    before = np.bincount(cell_of, m * target) / np.bincount(cell_of, m)
    shift = reference.dense_optimum(reference.facet_matrix(means), before, 0.0, 1.0) - before
    assert np.abs(shift).max() > 0.01
    expected = target + shift[cell_of]
    for index, mean in enumerate(before + shift):
        in_cell = cell_of == index
        full = not 1e-9 < mean < 1 - 1e-9
        expected[in_cell] = (
            mean
            if full
            else reference.dense_optimum(M[in_cell][:, in_cell], expected[in_cell], 0, 1)
        )
    BoundPreservingStep(u.function_space, (0, 1), rtol=1e-9).apply(u)
    np.testing.assert_allclose(gather(u), T @ expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("height", [0.95, 1.6])
def test_cell_means_change_only_when_they_must(height, solver):
    V = space(unit_mesh("interval", 20, ghosts=False), "DG", 1)
    level = field(
        space(V.mesh, "DG", 0), lambda x: np.where(np.abs(x[0] - 0.425) < 0.01, height, 0.5)
    )
    u = field(V, level)
    u.x.array[V.dofmap.list] += [-0.2, 0.2]
    expected = samples(u).mean(axis=1)
    expected[7:10] += max(height - 1, 0) * np.array([0.5, -1, 0.5])
    assert_bounded_and_conservative(BoundPreservingStep(V, (0, 1), solver=solver), u)
    np.testing.assert_allclose(
        samples(u).mean(axis=1), expected, rtol=0, atol=1e-14 if height < 1 else 1e-6
    )


@pytest.mark.parametrize(("family", "degree"), [("Lagrange", 3), ("DG", 0), ("DG", 2)])
def test_weight_and_its_update(family, degree):
    V = space(shuffled_mesh("triangle"), family, degree)
    depth = field(p1(V.mesh), lambda x: x[0])
    step = BoundPreservingStep(V, (0, 1), weight=depth)
    assert_bounded_and_conservative(step, field(V), depth)
    depth.interpolate(lambda x: np.maximum(x[1] - 0.5, 0))
    step.update_weight()
    assert_bounded_and_conservative(step, field(V), depth)


@pytest.mark.parametrize(("family", "degree"), [("Lagrange", 3), ("DG", 2)])
def test_component(family, degree):
    domain = shuffled_mesh("triangle")
    alone = field(space(domain, family, degree))
    elements = [p1(domain).ufl_element(), alone.ufl_element()]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(elements)))
    w.x.array[:] = -7.0
    w.sub(1).interpolate(wavy)
    BoundPreservingStep(w.function_space.sub(1), (0, 1), rtol=1e-10).apply(w)
    BoundPreservingStep(alone.function_space, (0, 1), rtol=1e-10).apply(alone)
    np.testing.assert_allclose(samples(w.sub(1).collapse()), samples(alone), rtol=0, atol=1e-8)
    assert (gather(w.sub(0).collapse()) == -7).all()


@pytest.mark.parametrize("value", [0.3, 1.0])
def test_dirichlet_values_keep_their_bits(value):
    V = space(shuffled_mesh("triangle"), "Lagrange", 3)
    u = field(V)
    bc = boundary_condition(V, value)
    bc.set(u.x.array)
    assert_bounded_and_conservative(BoundPreservingStep(V, (0, 1), bcs=[bc]), u)
    assert (gather(u)[np.isclose(reference.coordinates(V)[0], 0)] == value).all()


@pytest.mark.parametrize(("family", "degree"), [("Lagrange", 2), ("DG", 0), ("DG", 1), ("DG", 3)])
def test_local_bounds_remove_a_wiggle_within_the_global_range(family, degree):
    V = space(unit_mesh("triangle", 8, ghosts=False), family, degree)
    old = field(V, lambda x: x[0])
    u = field(V, lambda x: x[0] + 0.4 * np.sin(4 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    mass = integral(u, V.mesh)
    assert BoundPreservingStep(V, LocalBounds(old)).apply(u).changed_nodes > 0
    assert np.abs(samples(u) - samples(old)).max() <= 2 / 8 + 1e-13
    assert integral(u, V.mesh) == pytest.approx(mass, rel=1e-14, abs=0)


@pytest.mark.parametrize(("family", "degree"), [("Lagrange", 3), ("DG", 1)])
def test_remap(family, degree):
    V = space(shuffled_mesh("triangle"), family, degree)
    jump = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.47, 1.0, 0.0)
    u = remap(jump, V, quadrature_degree=8)
    exact = WORLD.allreduce(fem.assemble_scalar(fem.form(jump * ufl.dx(degree=8))))
    assert samples(u).min() >= -1e-13 and samples(u).max() <= 1 + 1e-13
    assert integral(u, V.mesh) == pytest.approx(exact, rel=1e-14, abs=0)


def test_dg_policies():
    V = space(shuffled_mesh("triangle"), "DG", 2)
    u = field(V, lambda x: 0.75 + x[0])
    with pytest.raises(InfeasibleBoundsError, match=r"mass 1\.25 "):
        BoundPreservingStep(V, (0, 1)).apply(u)
    report = BoundPreservingStep(V, (0, 1), on_infeasible="keep-mass").apply(u)
    np.testing.assert_allclose(samples(u), 1.25, rtol=1e-13)
    assert report.remaining_violation == pytest.approx(0.25)


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_bounds_at_nodes(family):
    V = space(warped_mesh("triangle", 10), family, 3)
    touching = field(V, lambda x: np.sin(3 * x[0] + 2 * x[1] - 2) ** 2)
    step = BoundPreservingStep(V, (0, None), enforce="nodes")
    assert step.apply(touching).changed_nodes == 0
    assert BoundPreservingStep(V, (0, None)).apply(touching).changed_nodes > 0

    u = field(V)
    mass = integral(u, V.mesh)
    step.apply(u, (0, 1))
    assert gather(u).min() >= -1e-14 and gather(u).max() <= 1 + 1e-14
    assert integral(u, V.mesh) == pytest.approx(mass, rel=1e-14, abs=0)


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_bounds_at_nodes_take_a_field_that_clipping_would_overfill(family):
    V = space(unit_mesh("triangle", 3), family, 3)
    u = field(V, lambda x: np.sin(40 * x[0] + 23 * x[1] ** 2))
    u.x.array[:] += 0.01 - integral(u, V.mesh)
    BoundPreservingStep(V, (0, None), enforce="nodes").apply(u)
    assert gather(u).min() >= -1e-14
    assert integral(u, V.mesh) == pytest.approx(0.01, rel=1e-12)


@pytest.mark.parametrize("solver", ["newton", "sweep"])
@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("interval", ("Lagrange", 4)),
        ("triangle", ("Lagrange", 2)),
        ("quadrilateral", ("Lagrange", 3)),
        ("tetrahedron", ("Lagrange", 2)),
        ("triangle", ("DG", 2)),
    ],
)
def test_local_bounds_on_point_values(cell, element, held, solver):
    V = fem.functionspace(warped_mesh(cell), element)
    old = field(V, lambda x: 1.0 * (np.hypot(x[0] - 0.43, x[1] / 2) < 0.3))
    u = field(V, lambda x: 0.2 * np.sin(40 * x[0] + 17 * x[1]) * (abs(x[0] - 0.43) < 0.35))
    u.x.array[:] += old.x.array - reference.integral(u, V.mesh)
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1) & held)
    u.x.array[wall] = 0.0
    before = reference.integral(u, V.mesh)
    bcs = [fem.dirichletbc(0.0, wall, V)] * held
    step = BoundPreservingStep(V, LocalBounds(old), enforce="nodes", solver=solver, bcs=bcs)
    report = step.apply(u)
    after = reference.gather(u)
    assert report.relaxed is None and after.min() > -1e-14 and after.max() < 1 + 1e-14
    assert np.abs(after[reference.coordinates(V)[0] > 0.999]).max() < 1e-14
    assert reference.integral(u, V.mesh) == pytest.approx(before + report.boundary_mass, rel=1e-13)
    assert step.apply(old).changed_nodes == 0 and step.apply(u).max_correction < 1e-14
