"""Steps neither leak nor free what the user still holds."""

import contextlib
import gc
import weakref
from pathlib import Path

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

from cases import ALL_SOLVERS, WORLD, field, p1, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, Remap, forms, remap
from fpcontrol.systems import GasStep

needs_proc = pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads /proc")


@pytest.fixture
def forms_load_once():
    """Switched off: loading a form again must not leak either."""


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def growth(action, warm_up, repeats):
    for index in range(warm_up):
        action(index)
    before = resident_megabytes()
    for index in range(repeats):
        action(index)
    return max(WORLD.allgather(resident_megabytes() - before))


@needs_proc
def test_memory_is_flat_over_10000_calls():
    V = p1(warped_mesh("triangle", 6))
    u = field(V)
    step = BoundPreservingStep(V, (0, 1))
    target = u.x.array.copy()

    def call(index):
        # One call in ten has work to do, each time with another active set.
        if index % 10 == 0:
            u.x.array[:] = target + 0.002 * (index % 70)
        step.apply(u)

    assert growth(call, 500, 10_000) < 1


@needs_proc
def test_memory_is_flat_with_an_expression_as_each_calls_bound():
    V = p1(warped_mesh("triangle", 6))
    u = field(V)
    step = BoundPreservingStep(V, (0, 1))
    upper = 5 + ufl.SpatialCoordinate(V.mesh)[0]
    assert growth(lambda _: step.apply(u, (None, upper)), 50, 400) < 0.5


@needs_proc
def test_memory_is_flat_over_projections():
    V = p1(warped_mesh("quadrilateral", 48))

    def project(_):
        forms.project(lambda x: x[0], V)
        # UFL and DOLFINx leave cycles, and these tests have turned the collector off.
        gc.collect()

    assert growth(project, 10, 80) < 3


@needs_proc
def test_memory_is_flat_over_200_dropped_steps():
    V = p1(warped_mesh("quadrilateral", 24))
    u = field(V)
    target = u.x.array.copy()

    def create_and_drop(index):
        u.x.array[:] = target
        BoundPreservingStep(V, (0, 1)).apply(u)
        if index % 10 == 0:
            gc.collect()

    assert growth(create_and_drop, 30, 200) < 3


def on_a_new_mesh(use):
    return lambda: lambda: use(p1(warped_mesh("quadrilateral", 40)))


def after_a_change(change):
    """A derivative, a potential and a transfer after each change of a weight or of the mesh."""

    def prepare():
        V = p1(warped_mesh("quadrilateral", 40))
        other = field(p1(warped_mesh(n=5)))
        weight = field(V, lambda x: 1 + x[0])
        step = BoundPreservingStep(V, (0, 1), weight=weight)
        transfer = Remap(V, other.function_space)

        def act():
            change(V.mesh.geometry.x, weight.x.array, step)
            step.apply(u := field(V))
            step.linearization().mult_transpose(u)
            transfer.apply(field(V), other)

        return act

    return prepare


def reweigh(_, weight, step):
    weight *= 1.001
    step.update_weight()


def move(x, *_):
    x += 1e-3 * x * (1 - x)


def heun(V):
    scheme = forms.Heun(V, ufl.as_vector([1.0, 0.0]), dt=0.001, nu=0.01)
    scheme.advance(field(V), BoundPreservingStep(V, (0, 1), solver="sweep").apply)


def cold_gas(V):
    # Four equal fields would have no heat, and round-off would decide whether they are refused.
    energy = field(V, lambda x: wavy(x) + 1e-6)
    GasStep([V] * 4, 2.0).apply([field(V), field(V), field(V), energy])


LOOPS = {
    "weight": after_a_change(reweigh),
    "moving mesh": after_a_change(move),
    "heun": on_a_new_mesh(heun),
    "gas": on_a_new_mesh(cold_gas),
    "mass solver": on_a_new_mesh(forms.MassSolver),
    "cahn-hilliard": on_a_new_mesh(
        lambda V: forms.CahnHilliard(V, 1e-3, 1e-4, "degenerate", iterative=True).advance(field(V))
    ),
    "tron": on_a_new_mesh(
        lambda V: BoundPreservingStep(V, (-0.2, 1.2), solver="tron", rtol=0.1).apply(field(V))
    ),
    "remap": on_a_new_mesh(lambda V: remap(field(p1(warped_mesh())), V)),
}


def assert_flat(act):
    def collected(_):
        act()
        gc.collect()

    assert growth(collected, 10, 25) < 2.5


@needs_proc
@pytest.mark.skipif(WORLD.size != 2, reason="only parallel objects wait for a clean-up")
@pytest.mark.parametrize("name", LOOPS)
def test_memory_is_flat_in_a_loop_that_makes_and_drops(name):
    assert_flat(LOOPS[name]())


@needs_proc
@pytest.mark.skipif(WORLD.size != 2, reason="only parallel objects wait for a clean-up")
def test_memory_is_flat_when_a_tape_is_recorded_again():
    da = pytest.importorskip("dolfinx_adjoint", reason="dolfinx-adjoint 0.4 needs DOLFINx 0.11")
    import pyadjoint

    V = p1(warped_mesh("quadrilateral", 40))
    weight = field(V, lambda x: 1 + x[0])
    step = BoundPreservingStep(V, (0, 1), weight=weight)
    start = da.Function(V)
    u = da.Function(V)
    start.x.array[:] = field(V).x.array

    def record():
        reweigh(None, weight.x.array, step)
        with pyadjoint.set_working_tape():
            da.assign(start, u)
            step.apply(u)
            cost = da.assemble_scalar(u**2 * ufl.dx)
            pyadjoint.ReducedFunctional(cost, pyadjoint.Control(start)).derivative()

    pyadjoint.continue_annotation()
    try:
        assert_flat(record)
    finally:
        pyadjoint.pause_annotation()


@pytest.mark.parametrize("solver", ALL_SOLVERS)
def test_a_dropped_step_frees_its_algorithm(solver):
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1), solver=solver)
    step.apply(field(V))
    algorithm = weakref.ref(step._pipeline.core.corrector.solvers[0])
    tao = step.solver
    del step
    assert algorithm() is None
    assert tao.getConvergedReason() > 0


def reachable_petsc_objects(root):
    """Those that the package's own objects hold."""
    seen = set()
    stack = [root]
    found = []
    while stack:
        if id(item := stack.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, PETSc.Object):
            found.append(item)
        elif isinstance(item, list | tuple | dict):
            stack += item.values() if isinstance(item, dict) else item
        elif type(item).__module__.startswith("fpcontrol"):
            stack += vars(item).values()
    return found


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
@pytest.mark.parametrize("solver", ALL_SOLVERS)
def test_with_and_destroy(solver, element):
    V = fem.functionspace(warped_mesh(n=5), element)
    with BoundPreservingStep(V, (0, 1), solver=solver) as step:
        assert step.apply(field(V)).converged
        if element != ("Lagrange", 2):
            step.potential()
        held = reachable_petsc_objects(step)
        assert sum(bool(item.handle) for item in held) >= 4
    assert [item for item in held if item.handle] == []
    step.destroy()
    with pytest.raises(ValueError, match="destroyed"):
        step.apply(field(V))


def free_communicators():
    gc.collect()
    held = []
    with contextlib.suppress(MPI.Exception):
        while len(held) < 5000:
            held.append(MPI.COMM_SELF.Dup())
    for comm in held:
        comm.Free()
    return len(held)


@pytest.mark.skipif(WORLD.size == 1, reason="only parallel objects wait for a clean-up")
@pytest.mark.parametrize("user", ["step", "remap"])
def test_what_is_dropped_with_its_mesh_frees_its_communicators(user):
    def lost(use):
        before = free_communicators()
        for _ in range(4):
            use(fem.functionspace(warped_mesh(n=4), ("Lagrange", 2)), field(p1(warped_mesh(n=5))))
        return before - free_communicators()

    def use(V, other):
        if user == "step":
            BoundPreservingStep(V, (0, 1)).apply(field(V))
        else:
            remap(wavy, V, (0, 1))
            remap(other, V)

    # In some builds, the partitioner loses a communicator with each mesh.
    by_meshes = [lost(lambda *_: None) for _ in range(2)][-1]
    lost(use)
    assert lost(use) == by_meshes
