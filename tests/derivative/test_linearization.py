"""The derivative of a call, against finite differences."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import (
    OPTIMIZERS,
    WORLD,
    boundary_condition,
    field,
    fractions,
    p1,
    tiled,
    unit_mesh,
    warped_mesh,
    wavy,
    wrap,
)
from fpcontrol import BoundPreservingStep, DensityTarget, LocalBounds, NotDifferentiableError
from reference import assert_ghosts_updated, coordinates, gather, integral

ELEMENTS = [("Lagrange", 1), ("Lagrange", 2), ("DG", 0), ("DG", 1), ("DG", 2)]


def directions(us, seed):
    rng = np.random.default_rng([seed, WORLD.rank])
    results = [u.copy() for u in us]
    for result in results:
        result.x.array[:] = rng.normal(size=len(result.x.array))
        result.x.scatter_forward()
    return results


def flat(us):
    return np.concatenate([gather(u) for u in us])


def check(step, us, size=1e-7, tolerance=2e-5, unchanged=slice(0), **options):
    """The product is a central difference, and the transpose is its transpose.

    The direction leaves the dofs `unchanged` as they are.
    """

    def given(functions):
        return functions if len(us) > 1 else functions[0]

    step.apply(given([u.copy() for u in us]), **options)
    linear = step.linearization()
    changes = directions(us, 1)
    results = []
    for change in changes:
        change.x.array[unchanged] = 0.0
    for sign in (1, -1):
        moved = [u.copy() for u in us]
        for u, change in zip(moved, changes, strict=True):
            u.x.array[:] += sign * size * change.x.array
        step.apply(given(moved), **options)
        results.append(flat(moved))
    before = flat(changes)
    gradients = directions(us, 2)
    weights = flat(gradients)
    linear.mult(given(changes))
    linear.mult_transpose(given(gradients))
    assert np.abs(flat(changes) - before).max() > 0.1
    np.testing.assert_allclose(flat(changes), np.subtract(*results) / (2 * size), atol=tolerance)
    assert flat(gradients) @ before == pytest.approx(weights @ flat(changes), rel=1e-9)
    assert_ghosts_updated(gradients[0])


@pytest.mark.parametrize("element", ELEMENTS)
@pytest.mark.parametrize("kind", ["plain", "weight", "mass"])
def test_elements(element, kind):
    V = fem.functionspace(warped_mesh(n=6), element)
    weight = 1 + 3 * ufl.SpatialCoordinate(V.mesh)[0] if kind != "plain" else None
    options = {"mass": 1.05 * integral(weight * field(V), V.mesh)} if kind == "mass" else {}
    check(BoundPreservingStep(V, (0, 1), weight=weight, rtol=1e-12), [field(V)], **options)


@pytest.mark.parametrize("solver", OPTIMIZERS[1:])
def test_the_primal_solvers_have_the_same_derivative(solver):
    V = p1(warped_mesh())
    products = []
    for name in ("newton", solver):
        step = BoundPreservingStep(V, (0, 1), solver=name, rtol=1e-8)
        step.apply(field(V))
        step.linearization().mult(change := directions([field(V)], 1)[0])
        products.append(gather(change))
    np.testing.assert_allclose(*products, atol=1e-9)


@pytest.mark.parametrize("boundary", ["closed", "open"])
@pytest.mark.parametrize("degree", [1, 2])
def test_dirichlet_conditions(degree, boundary):
    V = fem.functionspace(warped_mesh(n=6), ("Lagrange", degree))
    u = field(V)
    bc = boundary_condition(V, 0.9)
    bc.set(u.x.array)
    check(BoundPreservingStep(V, (0, 1), bcs=[bc], boundary=boundary, rtol=1e-12), [u])


def test_a_periodic_mesh_a_component_and_a_dry_band():
    V = fem.functionspace(unit_mesh(n=6), ("Lagrange", 2))
    check(BoundPreservingStep(V, (0, 1), periodic=wrap, rtol=1e-12), [field(V, tiled)])
    W = fem.functionspace(warped_mesh(), ("Lagrange", 1, (2,)))
    w = field(W, lambda x: [x[0], wavy(x)])
    check(
        BoundPreservingStep(
            W.sub(1), LocalBounds(field(p1(W.mesh), lambda x: 0.8 * wavy(x) + 0.1)), rtol=1e-12
        ),
        [w],
    )
    V = p1(unit_mesh("triangle", 10))
    depth = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: abs(x[1] - 0.45) > 0.15)
    check(BoundPreservingStep(V, (0, 1), weight=depth, rtol=1e-12), [field(V)])


@pytest.mark.parametrize("total", [1.0, (None, 1.02)])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 0), ("DG", 1)])
def test_a_total(element, total):
    V = fem.functionspace(warped_mesh(n=5), element)
    us = fractions(V)
    if total != 1.0:
        us[0].x.array[:] += field(V, lambda x: 0.2 * np.sin(11 * x[0] + 7 * x[1]) - 0.02).x.array
    step = BoundPreservingStep([V] * 3, (0, None), total=total, rtol=1e-12)
    check(step, us, size=1e-6, tolerance=1e-4)


@pytest.mark.parametrize("least", [0.25, -0.25])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_a_total_binds_even_if_nothing_changed(element, least):
    V = fem.functionspace(warped_mesh(n=5), element)
    us = [field(V, lambda x: least + 0.5 * x[0]), field(V, lambda x: 1 - least - 0.5 * x[0])]
    check(BoundPreservingStep([V, V], (-1, 2), total=1, rtol=1e-12), us)


def test_it_outlives_later_calls_and_weights():
    V = p1(warped_mesh(n=12))
    density = field(V, lambda x: 1 + x[0])
    step = BoundPreservingStep(V, (0, 1), weight=density)
    step.apply(field(V))
    linear = step.linearization()
    (first, second) = (directions([field(V)], 1)[0] for _ in range(2))
    linear.mult(first)
    density.x.array[:] **= 3
    step.update_weight()
    with pytest.raises(ValueError, match="no call to linearize"):
        step.linearization()
    step.apply(field(V, lambda x: wavy(x[::-1] + x[0])))
    step.linearization().mult(field(V))
    linear.mult(second)
    np.testing.assert_allclose(gather(first), gather(second), atol=1e-10)
    step.destroy()
    with pytest.raises(ValueError, match="destroyed"):
        linear.mult(first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "sweep"}, "sweep has no derivative"),
        ({"enforce": "nodes"}, "enforce='nodes'"),
        ({"solver": "lin-more", "objective": DensityTarget()}, "default objective"),
        ({"bounds": (0, 0.2), "on_infeasible": "keep-mass"}, "gave way"),
    ],
)
def test_what_has_no_derivative(options, message):
    V = fem.functionspace(warped_mesh(n=4), ("Lagrange", 2))
    step = BoundPreservingStep(V, **{"bounds": (0, 1), **options})
    step.apply(field(V))
    with pytest.raises(NotDifferentiableError, match=message):
        step.linearization()


def test_inputs_that_change_after_the_call_do_not_matter():
    V = p1(warped_mesh())
    ceiling = field(V, lambda x: 0.9 + 0.1 * x[1])
    bcs = [boundary_condition(V, 0.5)]
    step = BoundPreservingStep(V, (0, ceiling), bcs=bcs, boundary="open")
    products = []
    bcs[0].set((u := field(V)).x.array)
    step.apply(u)
    for _ in range(2):
        step.linearization().mult(change := field(V, lambda x: x[0] - x[1] ** 2))
        products.append(gather(change))
        ceiling.x.array[:] = 0.3
        u.x.array[:] = np.nan
    np.testing.assert_allclose(*products, rtol=0, atol=1e-11)


def test_a_part_that_lies_on_its_bound_has_the_derivative_from_inside():
    V = fem.functionspace(unit_mesh("interval", 9), ("Lagrange", 3))
    weight = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: abs(x[0] - 0.5) > 0.05)
    step = BoundPreservingStep(V, (0, 1), weight=weight, rtol=1e-11)
    direction = field(V, lambda x: 1 + x[0] ** 2)
    length = 1e-6

    def result(change):
        u = field(V, lambda x: (x[0] > 0.6) * 1.1 * np.sin(8 * (x[0] - 0.6)) ** 2)
        u.x.array[:] += change * direction.x.array
        step.apply(u)
        return gather(u)

    differences = (result(length) - result(0.0)) / length
    step.linearization().mult(direction)
    on_the_bound = coordinates(V)[0] < 0.45
    np.testing.assert_allclose(
        gather(direction)[on_the_bound], differences[on_the_bound], rtol=1e-6
    )


def one_sided(step, start, direction, length=1e-7, **options):
    """The product with a direction, and the difference quotient in that direction alone."""
    results = []
    for distance in (length, 0.0):
        u = start.copy()
        u.x.array[:] += distance * direction.x.array
        step.apply(u, **options)
        results.append(gather(u))
    step.linearization().mult(product := direction.copy())
    return gather(product), np.subtract(*results) / length


@pytest.mark.parametrize(("factor", "end", "inwards"), [(0.98, 0.25, 1), (1.02, 0.75, -1)])
def test_a_given_mass_holds_the_end_of_a_front_on_its_bound(factor, end, inwards):
    V = p1(unit_mesh("interval", 16))
    start = field(V, lambda x: np.clip(2 * x[0] - 0.5, 0, 1) ** 1.3)
    direction = field(V, lambda x: inwards * np.isclose(x[0], end))
    step = BoundPreservingStep(V, (0, 1), rtol=1e-12)
    product, differences = one_sided(step, start, direction, mass=factor * integral(start, V.mesh))
    assert np.abs(differences).max() > 0.001
    np.testing.assert_allclose(product, differences, atol=1e-6)


def test_a_given_mass_that_the_field_has_already_is_differentiated_from_one_side():
    V = p1(warped_mesh())
    start = field(V)
    step = BoundPreservingStep(V, (0, 1), rtol=1e-12)
    mass = integral(start, V.mesh)
    misses = []
    for sign in (1, -1):
        direction = field(V, lambda x, sign=sign: sign * (1 + x[0]))
        product, differences = one_sided(step, start, direction, mass=mass)
        misses.append(np.abs(product - differences).max())
    assert min(misses) < 1e-5


def inlet_dofs(V):
    """Those at x = 0, or for DG0 the cells beside it."""
    reach = 0.2 if V.ufl_element().degree == 0 else 0.01
    return np.flatnonzero(V.tabulate_dof_coordinates()[:, 0] < reach).astype(np.int32)


def mixture_with_inlet(V, total, calm_until=0.0):
    """Three fields of this sum. They overshoot, but not at the inlet or up to `calm_until`."""
    us = fractions(V, total=total)
    is_calm = V.tabulate_dof_coordinates()[:, 0] < calm_until
    is_calm[inlet_dofs(V)] = True
    for u, share in zip(us, (0.45, 0.35, 0.2), strict=True):
        u.x.array[is_calm] = share * total
    return us


def inlet_conditions(us, count):
    """For the first so many fields."""
    dofs = inlet_dofs(us[0].function_space)
    return [[fem.dirichletbc(u, dofs)] if k < count else [] for k, u in enumerate(us)]


@pytest.mark.parametrize("conditions", [1, 2])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 0)])
def test_fields_without_a_condition_where_another_is_open(element, conditions):
    V = fem.functionspace(warped_mesh(n=6), element)
    us = mixture_with_inlet(V, total=0.9)
    bcs = inlet_conditions(us, conditions)
    step = BoundPreservingStep(
        [V] * 3, (0, None), total=(None, 1), bcs=bcs, boundary="open", rtol=1e-12
    )
    check(step, us, size=1e-6, tolerance=1e-4)


@pytest.mark.parametrize("calm_until", [0.6, 2.0], ids=["far", "idle"])
@pytest.mark.parametrize("conditions", [1, 3])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 0)])
def test_a_fixed_total_spares_dirichlet_nodes_that_no_flux_reaches(element, conditions, calm_until):
    V = fem.functionspace(warped_mesh(n=10), element)
    us = mixture_with_inlet(V, total=1.0, calm_until=calm_until)
    bcs = inlet_conditions(us, conditions)
    step = BoundPreservingStep([V] * 3, (0, None), total=1, bcs=bcs, rtol=1e-12)
    # Boundary values for all fields must have the total.
    unchanged = inlet_dofs(V) if conditions == 3 else slice(0)
    check(step, us, size=1e-6, tolerance=1e-5, unchanged=unchanged)


@pytest.mark.parametrize("amplitude", [0.2, 1.0], ids=["idle", "corrected"])
@pytest.mark.parametrize("dirichlet", [False, True])
@pytest.mark.parametrize("element", ELEMENTS)
def test_bounds_that_coincide_hold_nodes_that_no_flux_reaches(element, dirichlet, amplitude):
    V = fem.functionspace(unit_mesh(n=8), element)
    # The field has one admissible value in a solid at the left, and overshoots only at the right.
    porosity = field(p1(V.mesh), lambda x: np.clip(8 * x[0] - 2, 0, 1))
    lower, upper = (field(V, given) for given in (porosity, porosity))
    lower.x.array[:] = 0.5 - 0.5 * lower.x.array
    upper.x.array[:] = 0.5 + 0.5 * upper.x.array
    u = field(V, lambda x: 0.5 + amplitude * (wavy(x) - 0.5) * (x[0] > 0.7))
    dofs = np.flatnonzero(abs(V.tabulate_dof_coordinates()[:, 0] - 0.375) < 0.05).astype(np.int32)
    bcs = [fem.dirichletbc(u, dofs)] if dirichlet else []
    step = BoundPreservingStep(V, (lower, upper), bcs=bcs, boundary="closed", rtol=1e-12)
    # Dirichlet nodes beside a solid do not cut it off: fluxes pass through them.
    check(step, [u])


def test_a_plateau_of_local_bounds_holds_its_nodes():
    V = fem.functionspace(warped_mesh("interval", 12), ("Lagrange", 2))
    old = field(V, lambda x: 0.3 + np.maximum(x[0] - 0.6, 0))
    direction = field(V, lambda x: (x[0] < 0.3) * (1 + x[0]))
    step = BoundPreservingStep(V, LocalBounds(old), rtol=1e-12)
    product, differences = one_sided(step, old, direction)
    on_plateau = coordinates(V)[0] < 0.3
    assert np.abs(differences[on_plateau]).max() < 1e-6
    np.testing.assert_allclose(product[on_plateau], 0.0, atol=1e-9)


def test_a_total_that_is_fixed_only_in_places():
    V = p1(warped_mesh(n=8))
    us = mixture_with_inlet(V, total=0.9, calm_until=0.7)
    slack = field(V, lambda x: 0.1 * (x[0] > 0.3))
    step = BoundPreservingStep([V] * 3, (0, None), total=(0.9 - slack, 0.9 + slack), rtol=1e-12)
    check(step, us, size=1e-6, tolerance=1e-5)


@pytest.mark.parametrize("offset", [0.0, 300.0])
@pytest.mark.parametrize(("excess", "is_refused"), [(1e-3, True), (1e-9, False)])
def test_an_inflow_that_widens_local_bounds_is_refused_at_any_offset(excess, is_refused, offset):
    V = p1(warped_mesh("interval", 12))
    old = field(V, lambda x: offset + 0.5 * np.cos(3 * x[0]))
    u = old.copy()
    u.x.array[V.tabulate_dof_coordinates()[:, 0] < 0.15] = offset + 0.51
    bc = boundary_condition(V, offset + 0.5 + excess)
    bc.set(u.x.array)
    step = BoundPreservingStep(V, LocalBounds(old), bcs=[bc], boundary="open", rtol=1e-12)
    step.apply(u)
    assert np.sort(gather(u))[-2] == offset + 0.5 + excess
    if is_refused:
        with pytest.raises(NotDifferentiableError, match="Dirichlet values have changed"):
            step.linearization()
    else:
        step.linearization()


@pytest.mark.parametrize("degree", [1, 2])
def test_an_open_boundary_is_open_in_the_derivative_of_an_idle_call(degree):
    V = fem.functionspace(warped_mesh(n=6), ("Lagrange", degree))
    us = mixture_with_inlet(V, total=1.0, calm_until=2.0)
    options = {"total": 1, "boundary": "open", "rtol": 1e-12}
    step = BoundPreservingStep([V] * 3, (0, None), bcs=inlet_conditions(us, 3), **options)
    assert not step.apply(us).changed_nodes
    check(step, us, size=1e-6, tolerance=1e-5, unchanged=inlet_dofs(V))

    step = BoundPreservingStep([V] * 3, (0, None), bcs=inlet_conditions(us, 1), **options)
    step.apply(us)
    with pytest.raises(NotDifferentiableError, match="a condition for each field"):
        step.linearization()


def test_a_closed_boundary_gives_a_derivative_where_a_field_without_a_condition_must_change():
    V = p1(warped_mesh(n=6))
    us = mixture_with_inlet(V, total=0.9)
    us[1].x.array[inlet_dofs(V)] = -0.01
    options = {"total": (None, 1), "bcs": inlet_conditions(us, 1), "rtol": 1e-12}
    step = BoundPreservingStep([V] * 3, (0, None), boundary="open", **options)
    step.apply([u.copy() for u in us])
    with pytest.raises(NotDifferentiableError, match="boundary='closed'"):
        step.linearization()

    step = BoundPreservingStep([V] * 3, (0, None), boundary="closed", **options)
    check(step, us, size=1e-6, tolerance=1e-4)


def test_an_open_inlet_on_a_plateau_of_local_bounds_keeps_a_change_of_its_value():
    V = p1(warped_mesh("interval", 12))
    old = field(V, lambda x: 1 - np.maximum(x[0] - 0.5, 0))
    bcs = [boundary_condition(V, 1.0)]
    step = BoundPreservingStep(V, LocalBounds(old), bcs=bcs, boundary="open", rtol=1e-12)
    direction = field(V, lambda x: np.isclose(x[0], 0))
    product, differences = one_sided(step, old, direction)
    np.testing.assert_allclose(product, differences, atol=1e-6)


@pytest.mark.parametrize("cells", [10, 11, 18, 32])
def test_a_singular_active_set_gives_no_product_of_round_off(cells):
    V = fem.functionspace(unit_mesh("interval", cells), ("DG", 0))
    first = field(V, lambda x: np.clip(4 - 6 * x[0], 0, 1))
    second = field(V, lambda x: 1 - np.clip(4 - 6 * x[0], 0, 1))
    ripple = field(V, lambda x: 1e-3 * np.sin(40 * x[0]) * (x[0] > 0.4))
    away = field(V, lambda x: x[0] > 0.4)
    mean = integral(ripple, V.mesh) / integral(away, V.mesh)
    second.x.array[:] += ripple.x.array - mean * away.x.array
    inlet = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1 / cells)
    bcs = [[fem.dirichletbc(1.0, inlet, V)], []]
    step = BoundPreservingStep([V, V], (0, 1), total=(0.5, 1), bcs=bcs, boundary="open", rtol=1e-10)
    step.apply([first, second])

    # The sum is full, so this mass has no place. Round-off decides if the active set shows that.
    changes = [fem.Function(V), field(V, lambda x: np.cos(x[0]) * (x[0] > 0.2))]
    gradients = directions(changes, 2)
    before = flat(changes)
    weights = flat(gradients)
    try:
        step.linearization().mult(changes)
    except NotDifferentiableError as error:
        assert "kink" in str(error)
    else:
        step.linearization().mult_transpose(gradients)
        assert weights @ flat(changes) == pytest.approx(flat(gradients) @ before, rel=1e-8)


@pytest.mark.parametrize("element", ELEMENTS)
def test_a_uniform_state_under_local_bounds_keeps_the_mass_of_a_change(element):
    V = fem.functionspace(warped_mesh(n=5), element)
    old = field(V, lambda x: 0.3 + 0 * x[0])
    change = field(V)
    step = BoundPreservingStep(V, LocalBounds(old))
    step.apply(old.copy())
    step.linearization().mult(change)
    assert integral(change, V.mesh) == pytest.approx(integral(field(V), V.mesh), rel=1e-12)
