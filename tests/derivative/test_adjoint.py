"""The step on dolfinx-adjoint's tape, against finite differences of the whole run."""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import VERSION, WORLD, boundary_condition, field, p1, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, LocalBounds, NotDifferentiableError, Remap, remap
from fpcontrol.systems import ShallowWaterStep
from reference import gather, integral

pytestmark = pytest.mark.skipif(
    sys.version_info < (3, 12) or VERSION < (0, 11),
    reason="dolfinx-adjoint 0.4 needs Python 3.12 and DOLFINx 0.11",
)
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


def test_a_system_refuses_to_drop_off_the_tape(tape):
    V = p1(warped_mesh("interval"))
    fields = [tape[0].Function(V) for _ in range(2)]
    with pytest.raises(NotDifferentiableError, match="systems"):
        ShallowWaterStep([V] * 2, 1.0).apply(fields)


def test_a_replay_leaves_no_entry_in_the_ledger(tape):
    da, pyadjoint = tape
    V = p1(warped_mesh())
    control = da.Function(V)
    u = da.Function(V)
    control.x.array[:] = field(V).x.array
    da.assign(control, u)
    step = BoundPreservingStep(V, (0, 1))
    step.apply(u)
    before = step.ledger.as_dict()
    reduced = pyadjoint.ReducedFunctional(
        da.assemble_scalar(u**2 * ufl.dx), pyadjoint.Control(control)
    )
    reduced(control)
    reduced.derivative()
    assert before["calls"] == 1 and step.ledger.as_dict() == before


def run(da, kind, control):
    """Three steps of advection, each corrected. The control is the start, or part of a bound."""
    V = control.function_space if kind != "constant" else p1(control.function_space.mesh)
    x = ufl.SpatialCoordinate(V.mesh)
    old = da.Function(V)
    u = da.Function(V)
    old.x.array[:] = field(V).x.array
    if kind not in ("function", "expression", "constant"):
        da.assign(control, old)
    density = field(V, lambda x: 1 + x[0])
    ceiling = fem.Constant(V.mesh, 1.0)
    arguments = {
        "local": lambda: {"bounds": LocalBounds(old, within=(0, None))},
        "function": lambda: {"bounds": (0, control)},
        "expression": lambda: {"bounds": (0.1 * control**2, 0.8 + 0.1 * ufl.sin(control))},
        "constant": lambda: {"bounds": (0, control)},
        "changing": lambda: {"bounds": (0, ceiling), "weight": density},
        "boundary": lambda: {"bounds": (0, 1), "bcs": [boundary_condition(V, 0.5)]},
    }.get(kind, lambda: {"bounds": (0, 1)})()
    step = BoundPreservingStep(V, **arguments, rtol=1e-12)
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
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
    change = control.copy()
    start = control.x.array.copy()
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
    control = da.Function(W)
    x = ufl.SpatialCoordinate(W.mesh)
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
    u = da.Function(V)
    followed = da.Function(V)
    w = da.Function(W)
    u.x.array[:] = field(V).x.array
    followed.x.array[:] = 1.0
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
    for source, options in [
        (u, {}),
        (2 * u, {}),
        (w.sub(0), {}),
        (field(V), {"bounds": (0, followed)}),
    ]:
        with pytest.raises(NotDifferentiableError):
            remap(source, V, **options)
    assert np.array_equal(gather(u), gather(field(V)))
    assert BoundPreservingStep(V, (0, 1), solver="sweep").apply(field(V)).changed_nodes
    assert len(pyadjoint.get_working_tape().get_blocks()) == count


def advected(da, start, step, u, old, steps, bcs=()):
    """The cost after some corrected steps, each of which is a time step of the tape."""
    V = u.function_space
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    options = {"petsc_options": EXACT, "adjoint_petsc_options": EXACT, "bcs": list(bcs)}
    problem = da.LinearProblem(
        (new + 0.05 * new.dx(0)) * w * ufl.dx, old * w * ufl.dx, u=u, **options
    )
    da.assign(start, old)
    for n in steps:
        problem.solve()
        step.apply(u)
        da.assign(u, old)
        if n == 3:
            cost = da.assemble_scalar(x[0] * u**2 * ufl.dx)
    return cost, problem


@pytest.mark.parametrize("kind", ["local", "expression"])
def test_checkpointing_changes_no_gradient(kind, tape):
    from checkpoint_schedules import Revolve

    da, pyadjoint = tape
    V = p1(warped_mesh(n=6))
    gradients = []
    for checkpointed in (False, True):
        pyadjoint.set_working_tape(own_tape := pyadjoint.Tape())
        if checkpointed:
            own_tape.enable_checkpointing(Revolve(4, 2))
        start, u, old = (da.Function(V) for _ in range(3))
        start.x.array[:] = field(V).x.array
        bounds = LocalBounds(old) if kind == "local" else (None, 0.9 + old**2 / 8)
        step = BoundPreservingStep(V, bounds, rtol=1e-12)
        cost, _ = advected(da, start, step, u, old, own_tape.timestepper(iter(range(4))))
        gradients.append(
            gather(pyadjoint.ReducedFunctional(cost, pyadjoint.Control(start)).derivative())
        )
    np.testing.assert_allclose(*gradients, rtol=0, atol=1e-10 * np.abs(gradients[0]).max())


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("boundary", ["closed", "open"])
def test_a_dirichlet_value_as_the_control(boundary, degree, tape):
    pytest.importorskip("scifem", reason="dolfinx-adjoint needs it for such a control")
    da, pyadjoint = tape
    V = fem.functionspace(warped_mesh(n=6), ("Lagrange", degree))
    control = da.Function(V)
    dofs = boundary_condition(V, 0.0).dof_indices()[0]
    control.x.array[:] = field(V, lambda x: 0.5 + 0.2 * x[1]).x.array

    def forward(value):
        start, u, old = (da.Function(V) for _ in range(3))
        start.x.array[:] = field(V).x.array
        bcs = [da.dirichletbc(value, dofs, V)]
        step = BoundPreservingStep(V, (0, 1), bcs=bcs, boundary=boundary, rtol=1e-12)
        return advected(da, start, step, u, old, range(4), bcs)

    check_gradient(pyadjoint, forward, control)


def test_a_constant_as_the_given_mass(tape):
    da, pyadjoint = tape
    V = p1(warped_mesh(n=6))

    def forward(mass):
        u = da.Function(V)
        u.x.array[:] = field(V).x.array
        BoundPreservingStep(V, (0, 1), rtol=1e-12).apply(u, mass=mass)
        assert integral(u, V.mesh) == pytest.approx(gather(mass)[0], rel=1e-14)
        return [da.assemble_scalar(u**2 * ufl.dx)]

    check_gradient(pyadjoint, forward, da.Constant(V.mesh, 0.48))


@pytest.mark.parametrize("derived", [False, True])
def test_an_adjfloat_within_an_expression_gives_no_gradient_of_zero(derived, tape):
    da, pyadjoint = tape
    V = p1(warped_mesh(n=6))
    level = pyadjoint.AdjFloat(0.83)
    start = da.Function(V)
    u = da.Function(V)
    start.x.array[:] = field(V).x.array
    da.assign(start, u)
    upper = (level * 1.1 if derived else level) + ufl.SpatialCoordinate(V.mesh)[0] / 10
    BoundPreservingStep(V, (0, upper)).apply(u)
    cost = da.assemble_scalar(u**2 * ufl.dx)
    assert gather(pyadjoint.ReducedFunctional(cost, pyadjoint.Control(start)).derivative()).any()
    reduced = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(level))
    for ask in (reduced.derivative, lambda: reduced(pyadjoint.AdjFloat(0.9))):
        with pytest.raises(NotDifferentiableError, match="AdjFloat"):
            ask()


def test_out_is_refused_on_the_tape_and_works_off_it(tape):
    da, pyadjoint = tape
    V = p1(warped_mesh(n=6))
    step = BoundPreservingStep(V, (0, 1))
    followed = da.Function(V)
    plain = fem.Function(V)
    for u, out in [(followed, plain), (field(V), followed)]:
        with pytest.raises(NotDifferentiableError, match="out="):
            step.apply(u, out=out)
    assert not gather(plain).any() and not gather(followed).any()
    assert step.apply(field(V), out=plain).changed_nodes
    with pyadjoint.stop_annotating():
        assert step.apply(field(V), out=followed).changed_nodes


def test_a_control_can_leave_a_plateau_of_its_own_local_bounds(tape):
    da, pyadjoint = tape
    V = p1(warped_mesh(n=6))
    x = ufl.SpatialCoordinate(V.mesh)

    def forward(start):
        old = da.Function(V)
        u = da.Function(V)
        da.assign(start, old)
        da.assign(start, u)
        BoundPreservingStep(V, LocalBounds(old), rtol=1e-12).apply(u)
        return da.assemble_scalar((1 + x[0]) * u * ufl.dx)

    control = da.Function(V)
    direction = da.Function(V)
    direction.x.array[:] = field(V).x.array
    reduced = pyadjoint.ReducedFunctional(forward(control), pyadjoint.Control(control))
    slope = gather(reduced.derivative()) @ gather(direction)
    assert slope == pytest.approx(integral((1 + x[0]) * field(V), V.mesh), rel=1e-12)
