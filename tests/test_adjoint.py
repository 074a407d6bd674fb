"""The step on dolfinx-adjoint's tape, against finite differences of the whole run."""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import WORLD, boundary_condition, field, p1, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, LocalBounds, NotDifferentiableError, Remap
from reference import gather

pytestmark = pytest.mark.skipif(sys.version_info < (3, 12), reason="dolfinx-adjoint needs 3.12")
EXACT = {"ksp_type": "gmres", "ksp_rtol": 1e-15, "pc_type": "bjacobi"}


@pytest.fixture
def tape():
    """Both packages, with a tape that runs for this test alone."""
    import dolfinx_adjoint
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    pyadjoint.continue_annotation()
    yield dolfinx_adjoint, pyadjoint
    pyadjoint.pause_annotation()
    pyadjoint.set_working_tape(pyadjoint.Tape())


def run(da, kind, control):
    """Three steps of advection, each corrected. The control is the start, or part of a bound."""
    V = control.function_space if kind != "constant" else p1(control.function_space.mesh)
    x, old, u = ufl.SpatialCoordinate(V.mesh), da.Function(V), da.Function(V)
    old.x.array[:] = field(V).x.array
    if kind not in ("function", "expression", "constant"):
        da.assign(control, old)
    density, ceiling = field(V, lambda x: 1 + x[0]), fem.Constant(V.mesh, 1.0)
    arguments = {
        "local": lambda: {"bounds": LocalBounds(old, within=(0, None))},
        "function": lambda: {"bounds": (0, control)},
        "expression": lambda: {"bounds": (0.1 * control**2, 0.8 + 0.1 * ufl.sin(control))},
        "constant": lambda: {"bounds": (0, control)},
        "changing": lambda: {"bounds": (0, ceiling), "weight": density},
        "boundary": lambda: {"bounds": (0, 1), "bcs": [boundary_condition(V, 0.5)]},
    }.get(kind, lambda: {"bounds": (0, 1)})()
    step = BoundPreservingStep(V, **arguments, rtol=1e-12)
    new, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = (new + 0.05 * new.dx(0)) * w * ufl.dx
    options = {
        "petsc_options": EXACT,
        "adjoint_petsc_options": EXACT,
        "bcs": arguments.get("bcs", []),
    }
    problem = da.LinearProblem(form, (1.05 * old - 0.02) * w * ufl.dx, u=u, **options)
    for _ in range(3):
        mass = da.assemble_scalar(old * ufl.dx) if kind == "mass" else None
        problem.solve()
        ceiling.value -= 0.05
        density.x.array[:] **= 1.5
        step.update_weight()
        assert step.apply(u, mass=mass).changed_nodes
        da.assign(u, old)
    return da.assemble_scalar((old - x[0]) ** 2 * ufl.dx), problem


def check_gradient(pyadjoint, forward, control):
    """At the recorded point, and after a replay at another."""
    change, start = control.copy(), control.x.array.copy()
    change.x.array[:] = np.random.default_rng(WORLD.rank).random(len(start))
    change.x.scatter_forward()

    def moved(distance):
        other = control._ad_new_like()
        other.x.array[:] = start + distance * change.x.array
        return other

    cost, *keep = forward(control)
    reduced = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(control))
    for distance in (0.0, 0.02):
        with pyadjoint.stop_annotating():
            costs = [float(forward(moved(distance + e))[0]) for e in (1e-6, -1e-6)]
        if distance:
            assert float(reduced(moved(distance))) == pytest.approx(np.mean(costs), rel=1e-9)
        slope = gather(reduced.derivative()) @ gather(change)
        assert slope == pytest.approx((costs[0] - costs[1]) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "element"),
    [
        (kind, ("Lagrange", 1))
        for kind in (
            "plain",
            "local",
            "function",
            "expression",
            "constant",
            "changing",
            "boundary",
            "mass",
        )
    ]
    + [("expression", ("Lagrange", 2)), ("local", ("DG", 1))],
)
def test_the_gradient_of_a_run(kind, element, tape):
    da, pyadjoint = tape
    V = fem.functionspace(warped_mesh(n=6), element)
    control = da.Constant(V.mesh, 0.9) if kind == "constant" else da.Function(V)
    if kind != "constant":
        formula = (lambda x: 0.9 + 0.1 * wavy(x[::-1] + x[0])) if kind == "function" else wavy
        # Equal values at a vertex would be a kink of local bounds.
        noise = np.random.default_rng([1, WORLD.rank]).random(len(control.x.array))
        control.x.array[:] = field(V, formula).x.array + 0.01 * noise
        control.x.scatter_forward()
    check_gradient(pyadjoint, lambda c: run(da, kind, c), control)


def test_fields_with_a_total_that_is_a_followed_number(tape):
    da, pyadjoint = tape
    W = fem.functionspace(warped_mesh(n=6), ("Lagrange", 1, (2,)))
    control, x = da.Function(W), ufl.SpatialCoordinate(W.mesh)
    control.x.array[:] = field(W, lambda x: [wavy(x), 0.5 * wavy(x[::-1] + x[0])]).x.array

    def forward(start):
        w = da.Function(W)
        da.assign(start, w)
        total = 1.3 * da.assemble_scalar((w[0] + w[1]) * ufl.dx)
        BoundPreservingStep(W, (0, None), total=(None, total), rtol=1e-12).apply(w)
        return [da.assemble_scalar((w[0] ** 2 + x[0] * w[1]) * ufl.dx)]

    check_gradient(pyadjoint, forward, control)


def test_what_cannot_be_recorded_is_refused_at_once(tape):
    da, pyadjoint = tape
    V = p1(warped_mesh())
    W = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
    u, followed, w = da.Function(V), da.Function(V), da.Function(W)
    u.x.array[:], followed.x.array[:] = field(V).x.array, 1.0
    da.assign(da.Function(W), w)
    count = len(pyadjoint.get_working_tape().get_blocks())
    for step, function, message in [
        (BoundPreservingStep(V, (0, 1), solver="sweep"), u, "sweep"),
        (BoundPreservingStep(V, (0, 1), weight=followed), u, "weight"),
        (BoundPreservingStep(V, LocalBounds(u, inflow=followed)), u, "inflow"),
        (BoundPreservingStep(V, (0, 0.2), on_infeasible="keep-mass"), u, "gave way"),
        (BoundPreservingStep(V, (0, followed)), field(V), "dolfinx_adjoint.Function"),
        (BoundPreservingStep(W.sub(0), (0, 1)), w.sub(0), "whole function"),
    ]:
        with pytest.raises(NotDifferentiableError, match=message):
            step.apply(function)
    with pytest.raises(NotDifferentiableError, match="Remap"):
        Remap(V, V).apply(u, followed)
    assert np.array_equal(gather(u), gather(field(V)))
    assert BoundPreservingStep(V, (0, 1), solver="sweep").apply(field(V)).changed_nodes
    assert len(pyadjoint.get_working_tape().get_blocks()) == count
