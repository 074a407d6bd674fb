"""`out=`: the copy gets what the field would, and the field keeps every bit."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import WORLD, boundary_condition, field, p1, tiled, unit_mesh, warped_mesh, wavy, wrap
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from reference import gather


def layout(name):
    """A step's space and options, a function, and how `apply` takes such a function."""
    element = ("DG", 1) if name == "dg" else ("Lagrange", 2)
    domain = unit_mesh() if name == "periodic" else warped_mesh()
    V = fem.functionspace(domain, element)
    if name in ("component", "view", "whole", "parts"):
        W = fem.functionspace(domain, basix.ufl.mixed_element([V.ufl_element()] * 3))
        w = fem.Function(W)
        for k in range(3):
            w.sub(k).interpolate(lambda x, k=k: wavy(x + k))
        w.x.scatter_forward()
        spaces = {"whole": W, "parts": [W.sub(0), W.sub(2)]}.get(name, W.sub(1))
        return spaces, {}, w, (lambda f: f.sub(1)) if name == "view" else (lambda f: f)
    u = field(V, tiled if name == "periodic" else wavy)
    bc = boundary_condition(V, 0.9)
    options = {
        "periodic": {"periodic": wrap},
        "dirichlet": {"bcs": [bc], "boundary": "open"},
        "nodes": {"enforce": "nodes"},
        "conserved": {"conserved": lambda h: (h + h**3) * ufl.dx},
    }.get(name, {})
    if name == "dirichlet":
        bc.set(u.x.array)
    return V, options, u, lambda f: f


def figures(report):
    """The report's numbers in one list, and after them those of its fields."""
    numbers = [value for name, value in vars(report).items() if name not in ("relaxed", "fields")]
    return numbers + [value for part in report.fields for value in figures(part)]


@pytest.mark.parametrize("solver", ["sweep", "newton"])
@pytest.mark.parametrize(
    "name",
    ["component", "view", "whole", "parts", "dg", "periodic", "dirichlet", "nodes", "conserved"],
)
def test_out_gets_what_u_would(name, solver):
    V, options, u, given = layout(name)
    before = u.x.array.copy()
    shown = fem.Function(u.function_space)
    if name == "view":
        shown.x.array[:] = np.where(np.isin(range(len(before)), V.dofmap.list), 7.0, before)
    copying, in_place = (BoundPreservingStep(V, (0, 1), solver=solver, **options) for _ in range(2))
    report = copying.apply(given(u), out=given(shown))
    assert np.array_equal(u.x.array, before)
    expected = in_place.apply(given(u))
    assert report.changed_nodes > 0
    if WORLD.size < 3 or (solver == "sweep" and name != "periodic"):
        assert report == expected and np.array_equal(shown.x.array, u.x.array)
    else:
        # Newton and the seam use PETSc, which adds what other ranks send in the order of arrival.
        assert np.allclose(shown.x.array, u.x.array, rtol=0, atol=1e-12)
        assert np.allclose(figures(report), figures(expected), rtol=1e-12, atol=1e-12)
        assert report.relaxed == expected.relaxed


def test_a_field_within_bounds_is_copied_and_out_may_be_a_bound():
    V = p1(warped_mesh())
    u = field(V)
    old = field(V, lambda x: wavy(x + 0.01).clip(0, 1))
    step = BoundPreservingStep(V, LocalBounds(old))
    shown = fem.Function(V)
    step.apply(u, (-9, 9), out=shown)
    assert np.array_equal(shown.x.array, u.x.array)
    BoundPreservingStep(V, LocalBounds(old)).apply(shown)
    step.apply(u, out=old)
    assert np.array_equal(old.x.array, shown.x.array)


def test_an_error_leaves_out_as_it_was():
    V = p1(warped_mesh())
    fields = [field(V), field(V, lambda x: 2 + x[0])]
    shown = [field(V, tiled), field(V, tiled)]
    step = BoundPreservingStep([V, V], (0, 1))
    before = gather(shown[0])
    with pytest.raises(InfeasibleBoundsError):
        step.apply(fields, out=shown)
    with pytest.raises(ValueError, match="out shares its values"):
        step.apply(fields, out=[shown[0], fields[0]])
    for wrong in ([shown[0]], [shown[0], field(p1(warped_mesh()))], [shown[0], 3.0]):
        with pytest.raises((TypeError, ValueError), match="out must be"):
            step.apply(fields, out=wrong)
    assert all(np.array_equal(gather(u), before) for u in shown)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["blocked", "mixed"])
@pytest.mark.parametrize("is_copy_collapsed", [False, True])
def test_a_twin_space_with_another_numbering_gets_the_other_components(kind, is_copy_collapsed):
    domain = warped_mesh()
    scalar = basix.ufl.element("Lagrange", "triangle", 2)
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    pair = basix.ufl.blocked_element(scalar, shape=(2,))
    if kind == "mixed":
        pair = basix.ufl.mixed_element([scalar, linear])
    W = fem.functionspace(domain, basix.ufl.mixed_element([linear, pair]))
    spaces = [W.sub(1).collapse()[0], fem.functionspace(domain, pair)]
    u, shown = map(fem.Function, spaces[::-1] if is_copy_collapsed else spaces)
    u.sub(0).interpolate(wavy)
    u.sub(1).interpolate(lambda x: x[0] + 3 * x[1] ** 2)
    u.x.scatter_forward()
    step = BoundPreservingStep(u.function_space.sub(0), (0, 1), solver="sweep")
    step.apply(u, out=shown)
    step.apply(u)
    distance = fem.assemble_scalar(fem.form(ufl.inner(shown - u, shown - u) * ufl.dx))
    assert WORLD.allreduce(distance) < 1e-28
