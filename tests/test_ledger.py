"""The ledger's balance against assembly, and its warning about feeding back."""

import json
import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cases import WORLD, any_linear_problem, boundary_condition, field, p1, warnings_of, warped_mesh
from element_cases import space
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, __version__
from fpcontrol.systems import GasStep
from reference import integral
from system_cases import ELEMENTS, rough_state

pytestmark = pytest.mark.ranks


def wavy(V, height):
    return field(V, lambda x: 0.5 + height * np.sin(5 * x[0] + 3 * x[1] + height))


def in_part(u):
    domain = u.function_space.mesh
    x = ufl.SpatialCoordinate(domain)
    form = fem.form(ufl.conditional(x[0] + x[1] ** 2 < 0.6, u, 0) * ufl.dx(degree=6))
    return domain.comm.allreduce(fem.assemble_scalar(form))


@pytest.mark.parametrize("element", ELEMENTS, ids=str)
@pytest.mark.parametrize("solver", ["sweep", "newton"])
@pytest.mark.parametrize("option", ["plain", "out", "mass", "nodes", "keep-bounds"])
def test_the_balance_of_a_part_closes(element, solver, option):
    V = space(warped_mesh(), *element)
    options = {"nodes": {"enforce": "nodes"}, "keep-bounds": {"on_infeasible": option}}
    upper = 0.4 if option == "keep-bounds" else 1.0
    step = BoundPreservingStep(V, (0, upper), solver=solver, **options.get(option, {}))
    change = fem.Function(V)
    reports = []
    for height in 0.7, 0.2, 0.8:
        u = wavy(V, height)
        copy = fem.Function(V)
        change.x.array[:] -= u.x.array
        mass = 0.9 * integral(u, V.mesh) if option == "mass" else None
        reports.append(step.apply(u, mass=mass, out=copy if option == "out" else None))
        change.x.array[:] += (copy if option == "out" else u).x.array

    ledger = step.ledger
    assert (ledger.calls, ledger.copy_calls) == (3, 3 * (option == "out"))
    assert ledger.corrected_calls == sum(report.changed_nodes > 0 for report in reports)
    assert ledger.moved_mass == pytest.approx(sum(report.moved_mass for report in reports))
    np.testing.assert_allclose(ledger.change().x.array, change.x.array, atol=1e-13)
    assert in_part(ledger.change()) == pytest.approx(in_part(change), abs=1e-14)
    assert ledger.mass_change == pytest.approx(integral(change, V.mesh), abs=1e-14)
    assert (ledger.activity().x.array >= np.abs(change.x.array) - 1e-13).all()
    if option == "plain":
        assert ledger.moved_mass == pytest.approx(integral(ledger.activity(), V.mesh) / 2)


def test_the_boundary_and_a_changing_weight_count_as_each_call_had_them():
    V = p1(warped_mesh())
    weight = fem.Constant(V.mesh, 1.0)
    wall = boundary_condition(V, 0.0)
    step = BoundPreservingStep(V, (0, 1), bcs=[wall], boundary="open", weight=weight)
    supplied = 0.0
    for weight.value in 1.0, 3.0:
        step.update_weight()
        u = wavy(V, 0.8)
        wall.set(u.x.array)
        supplied -= integral(weight * u, V.mesh)
        step.apply(u)
        supplied += integral(weight * u, V.mesh)
    assert abs(supplied) > 1e-4
    assert step.ledger.boundary_mass == pytest.approx(supplied, abs=1e-14)


def test_under_conserved_the_masses_are_those_of_the_quantity():
    u = wavy(V := p1(warped_mesh()), 0.7)
    step = BoundPreservingStep(V, (0, 1), conserved=lambda h: (h + h**3) * ufl.dx)
    start = u.copy()
    step.apply(u, mass=integral(u + u**3, V.mesh) - 0.1)
    assert step.ledger.mass_change == pytest.approx(-0.1, abs=1e-13)
    np.testing.assert_allclose(step.ledger.change().x.array, u.x.array - start.x.array, atol=1e-15)


def test_a_failed_call_leaves_no_entry_and_reset_starts_anew():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1), solver="sweep")
    report = step.apply(wavy(V, 0.7))
    before = step.ledger.as_dict()
    with pytest.raises(InfeasibleBoundsError):
        step.apply(wavy(V, 0.7), (0, 0.1))
    assert json.loads(json.dumps(step.ledger.as_dict())) == before
    assert json.loads(json.dumps(report.as_dict())) == report.as_dict()
    assert __version__ in str(step.ledger) and "solver='sweep'" in str(step.ledger)
    step.ledger.reset()
    assert step.ledger.calls == step.ledger.moved_mass == 0
    assert not step.ledger.activity().x.array.any()


@pytest.mark.parametrize("element", ELEMENTS[:3], ids=str)
def test_a_system_has_a_ledger_for_each_field(element):
    V = space(warped_mesh(), *element)
    fields = rough_state(V, GasStep)
    start = rough_state(V, GasStep)
    step = GasStep([V] * 4)
    json.dumps([step.apply(fields).as_dict(), step.ledger.as_dict()])
    for number, (u, old) in enumerate(zip(fields, start, strict=True)):
        change = step.ledger.change(number).x.array
        np.testing.assert_allclose(change, u.x.array - old.x.array, atol=1e-13)
        assert step.ledger.fields[number].moved_mass > 0
    assert "x momentum" in str(step.ledger)


def pipe(case, zero=0.0):
    """A field, its condition, and a function that advances it by one time step."""
    is_quench = case.startswith("quench")
    V = p1(mesh.create_unit_interval(WORLD, 12 if is_quench else 50))
    u = field(V, lambda x: zero + 1.0 * (case == "slug") * (abs(x[0] - 0.3) < 0.1))
    inlet = boundary_condition(V, zero + float(case != "slug"), lambda x: np.isclose(x[0], 0))
    inlet.set(u.x.array)
    old = u.copy()
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    rate = 2e-3 * new.dx(0) * w.dx(0) if is_quench else (new + old).dx(0) / 2 * w
    F = ((new - old) / 0.005 * w + rate) * ufl.dx
    options = {"petsc_options_prefix": "pipe_", "petsc_options": {"ksp_rtol": 1e-14}}
    problem = any_linear_problem(*ufl.system(F), u=u, bcs=[inlet], **options)

    def advance():
        old.x.array[:] = u.x.array
        problem.solve()

    return u, inlet, advance


@pytest.mark.parametrize("zero", [0.0, 273.15])
@pytest.mark.parametrize("case", ["quench", "quench on a copy", "front", "slug"])
def test_it_warns_where_feeding_back_changes_the_answer(case, zero, caplog):
    u, inlet, advance = pipe(case, zero)
    copy = u.copy()
    options = {"bcs": [inlet], "solver": "sweep", "on_infeasible": "keep-mass"}
    step = BoundPreservingStep(u.function_space, (zero, zero + 1), **options)
    with caplog.at_level(logging.WARNING, "fpcontrol"):
        for _ in range(50 if case.startswith("quench") else 170):
            advance()
            step.apply(u, out=copy if "copy" in case else None)
    assert step.ledger.corrected_calls > 30
    assert WORLD.allreduce(caplog.text.count("out=copy"), MPI.MAX) == (case == "quench")


def test_that_warning_can_be_silenced_alone(caplog):
    u, inlet, advance = pipe("quench")
    step = BoundPreservingStep(u.function_space, (0, 1), bcs=[inlet], solver="sweep")
    caplog.set_level(logging.ERROR, "fpcontrol.feedback")
    caplog.handler.setLevel(logging.WARNING)
    for _ in range(50):
        advance()
        step.apply(u)
    assert warnings_of(caplog) == []


@pytest.mark.parametrize("count, is_shared", [(2, False), (20, False), (3, True)])
def test_closed_fields_that_share_a_step_exchange_nothing(count, is_shared, caplog):
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, None), solver="sweep")
    functions = [fem.Function(V) for _ in range(count)]
    start = wavy(V, 0.8).x.array.copy()
    for call in range(120):
        u = functions[0 if is_shared else call % count]
        u.x.array[:] = (1 + 0.01 * (call % count)) * start
        step.apply(u)
    assert warnings_of(caplog) == []


def test_one_rank_may_reset_the_ledger():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1), solver="sweep")
    change = fem.Function(V)
    for call in range(40):
        u = wavy(V, 0.7 + 0.01 * call)
        change.x.array[:] -= u.x.array
        step.apply(u)
        change.x.array[:] += u.x.array
        if call == 5:
            change.x.array[:] = 0.0
            if WORLD.rank == 0:
                step.ledger.reset()
    assert step.ledger.calls == (34 if WORLD.rank == 0 else 40)
    np.testing.assert_allclose(step.ledger.change().x.array, change.x.array, atol=1e-13)


def test_the_functions_of_several_fields_have_names_of_their_own():
    V = p1(warped_mesh())
    step = BoundPreservingStep([V, V], (0, 1))
    step.apply([wavy(V, 0.7), wavy(V, 0.8)])
    sources = step.ledger.change, step.ledger.activity, step.potential
    assert len({source(number).name for source in sources for number in (0, 1)}) == 6
    assert BoundPreservingStep(V, (0, 1)).ledger.change().name == "change"
    assert "calls" in repr(step.ledger) and repr(step.ledger) == str(step.ledger)


def test_the_activity_of_a_dg0_field_can_be_drawn():
    plot = pytest.importorskip("fpcontrol.plot", exc_type=ImportError)
    V = space(warped_mesh(), "DG", 0)
    step = BoundPreservingStep(V, (0, 1), solver="sweep")
    report = step.apply(wavy(V, 0.8))
    largest = plot.piece(step.ledger.activity())["u"].max(initial=0.0)
    assert WORLD.allreduce(largest, MPI.MAX) == pytest.approx(report.max_correction)
