"""One component of a larger space, and Dirichlet conditions."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh

import reference
from cases import OPTIMIZERS, WORLD, boundary_condition, field, p1, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from reference import assert_optimal, gather, mass_matrix

P1, P2 = (basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2))
VECTOR = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
mixed = basix.ufl.mixed_element
LAYOUTS = {
    "mixed": (mixed([P1, P1]), [1]),
    "beside P2": (mixed([P2, P1]), [1]),
    "one member": (mixed([P1]), [0]),
    "blocked": (VECTOR, [2]),
    "nested": (mixed([P2, mixed([P1, P1])]), [1, 0]),
    "blocked in mixed": (mixed([P1, VECTOR]), [1, 1]),
}


def descend(item, path):
    for i in path:
        item = item.sub(i)
    return item


def setup(layout, formula=wavy):
    """A function of noise but for one component, that component's space, and its dofs."""
    element, path = LAYOUTS[layout]
    w = fem.Function(fem.functionspace(warped_mesh(), element))
    w.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(w.x.array))
    V, dofs = descend(w.function_space, path).collapse()
    dofs = np.ravel(dofs).astype(int)
    w.x.array[dofs] = field(V, formula).x.array
    w.x.scatter_forward()
    return w, path, V, dofs


def extract(w, V, dofs):
    u = fem.Function(V)
    u.x.array[:] = w.x.array[dofs]
    return gather(u)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_component(layout, whole):
    w, path, V, dofs = setup(layout)
    before = extract(w, V, dofs)
    others = np.delete(w.x.array, dofs)
    step = BoundPreservingStep(descend(w.function_space, path), (0.0, 1.0))
    step.apply(w if whole else descend(w, path))
    assert_optimal(mass_matrix(V), before, extract(w, V, dofs), 0, 1)
    assert np.array_equal(np.delete(w.x.array, dofs), others)
    reference.assert_ghosts_updated(w)


@pytest.mark.parametrize("source", ["parent", "sub", "collapsed", "separate"])
@pytest.mark.parametrize("layout", ["beside P2", "blocked"])
def test_bounds_from_any_space_of_the_component(layout, source):
    def smooth(x):
        return 0.3 + 0.4 * x[0] ** 2 + 0.1 * x[1]

    old, path, V, dofs = setup(layout, smooth)
    given = {
        "parent": old,
        "sub": descend(old, path),
        "collapsed": field(V, smooth),
        "separate": field(p1(V.mesh), smooth),
    }[source]
    M = mass_matrix(V)
    values = extract(old, V, dofs)
    for bounds, box in [
        (LocalBounds(given), reference.local_range(M, values)),
        ((given, None), (values, np.inf)),
    ]:
        w = old.copy()
        w.x.array[dofs] += field(V, lambda x: 0.2 * (wavy(x) - 0.45)).x.array
        before = extract(w, V, dofs)
        BoundPreservingStep(descend(w.function_space, path), bounds).apply(w)
        lower, upper = box
        assert_optimal(M, before, extract(w, V, dofs), lower - 1e-15, upper + 1e-15)


def test_species_side_by_side():
    W = fem.functionspace(warped_mesh(), VECTOR)
    w = field(W, lambda x: np.array([wavy(x), 2 * wavy(x[::-1]), 1 - wavy(x)]))
    steps = [BoundPreservingStep(W.sub(i), (0, 1 + i % 2), solver=OPTIMIZERS[i]) for i in range(3)]
    before = [gather(w.sub(i).collapse()) for i in range(3)]
    for step in steps:
        step.apply(w)
    for i in range(3):
        u = w.sub(i).collapse()
        assert_optimal(mass_matrix(u.function_space), before[i], gather(u), 0, 1 + i % 2)
    with pytest.raises(ValueError, match=r"u is component \[1\]"):
        steps[0].apply(w.sub(1))


def pinned(V, values, lower, upper):
    left = np.isclose(reference.coordinates(V)[0], 0)
    return np.where(left, values, lower), np.where(left, values, upper)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_dirichlet_values_that_change_in_time(solver):
    V = p1(warped_mesh())
    value = fem.Constant(V.mesh, 0.0)
    bc = boundary_condition(V, value)
    step = BoundPreservingStep(V, (0.0, 1.0), bcs=[bc], solver=solver)
    for value.value in (0.0, 0.6, 1.0):
        u = field(V)
        bc.set(u.x.array)
        reference.apply_and_check_optimum(step, u, *pinned(V, float(value.value), 0, 1))


@pytest.mark.parametrize("layout", ["mixed", "blocked"])
def test_conditions_on_other_components_are_ignored(layout):
    w, path, V, dofs = setup(layout)
    W = w.function_space
    bcs = [
        boundary_condition(descend(W, path), 0.5),
        boundary_condition(W.sub(0), 7.0, lambda x: np.isclose(x[0], 1)),
        boundary_condition(p1(V.mesh), 7.0, lambda x: np.isclose(x[1], 1)),
    ]
    for bc in bcs[:2]:
        bc.set(w.x.array)
    before = extract(w, V, dofs)
    BoundPreservingStep(descend(W, path), (0, 1), bcs=bcs).apply(w)
    assert_optimal(mass_matrix(V), before, extract(w, V, dofs), *pinned(V, 0.5, 0, 1))


def test_a_condition_on_the_whole_vector():
    w, path, V, dofs = setup("blocked")
    bc = boundary_condition(w.function_space, np.array([5.0, -5.0, 0.25]))
    bc.set(w.x.array)
    before = extract(w, V, dofs)
    BoundPreservingStep(w.function_space.sub(2), (0, 1), bcs=[bc]).apply(w)
    assert_optimal(mass_matrix(V), before, extract(w, V, dofs), *pinned(V, 0.25, 0, 1))


@pytest.mark.parametrize("value", [1.5, 1 + 1e-9])
def test_a_boundary_value_outside_global_bounds(value):
    V = p1(warped_mesh())
    u = field(V)
    bc = boundary_condition(V, value)
    bc.set(u.x.array)
    before = u.x.array.copy()
    for bounds in [(0, 1), LocalBounds(field(V), within=(0, 1))]:
        with pytest.raises(InfeasibleBoundsError, match="Dirichlet boundary value"):
            BoundPreservingStep(V, bounds, bcs=[bc]).apply(u)
    assert np.array_equal(u.x.array, before)


def test_solver_noise_on_a_boundary_value_at_the_bound():
    V = p1(warped_mesh())
    u = field(V)
    bc = boundary_condition(V, 0.0)
    u.x.array[bc.dof_indices()[0]] = -1e-11
    reference.apply_and_check_optimum(
        BoundPreservingStep(V, (0, 1), bcs=[bc]), u, *pinned(V, 0.0, 0, 1)
    )


def test_an_inflow_outside_local_bounds_is_kept():
    V = p1(warped_mesh())
    old = field(V, lambda x: x[0] + x[1])
    u = field(V, lambda x: x[0] + x[1] + 0.4 * (wavy(x) - 0.5))
    bc = boundary_condition(V, 3.0)
    bc.set(u.x.array)
    box = pinned(V, 3.0, *reference.local_range(mass_matrix(V), gather(old)))
    reference.apply_and_check_optimum(BoundPreservingStep(V, LocalBounds(old), bcs=[bc]), u, *box)


def test_fluxes_pass_through_a_fixed_line():
    V = p1(mesh.create_unit_interval(WORLD, 10))
    middle = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0.5))
    u = field(V, lambda x: np.where(x[0] < 0.45, 1.2, 0.25))
    fixed = np.isclose(reference.coordinates(V)[0], 0.5)
    step = BoundPreservingStep(V, (0, 1), bcs=[fem.dirichletbc(0.25, middle, V)])
    reference.apply_and_check_optimum(step, u, np.where(fixed, 0.25, 0), np.where(fixed, 0.25, 1))
