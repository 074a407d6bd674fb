"""Rejected time steps, restarts and Runge–Kutta stages."""

import json
import logging
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import reference
from cases import WORLD, field, p1, unit_mesh, warnings_of, warped_mesh, wavy
from element_cases import space
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, forms
from fpcontrol.systems import ConvexStep, GasStep, ShallowWaterStep

SAMPLE = Path(__file__).with_name("record_format_1.json")


def scalar(**options):
    return lambda V: BoundPreservingStep([V], (0, None), solver="sweep", **options)


# Each kind of step, with its number of fields.
KINDS = {
    "plain": (scalar(), 1),
    "conserved": (scalar(conserved=lambda u: (u + u**3) * ufl.dx), 1),
    "total": (lambda V: BoundPreservingStep([V] * 2, (0, None), total=(0, 1e9), solver="sweep"), 2),
    "water": (lambda V: ShallowWaterStep([V] * 3, gravity=9.81, tracers=[(0, None)]), 3),
    "gas": (lambda V: GasStep([V] * 3), 3),
    "convex": (lambda V: ConvexStep([V] * 2, [lambda u: u[0] - abs(u[1])]), 2),
}


def state(V, count, time, size=1.0):
    formulas = [
        lambda x: 0.5 + 0.7 * np.sin(5 * x[0] + 3 * x[1] + time),
        lambda x: 0.1 + 0.2 * np.sin(4 * x[1] - time),
        lambda x: 1.0 + 1.1 * np.cos(6 * x[0] - x[1]),
    ]
    return [field(V, lambda x, f=f: size * f(x)) for f in formulas[:count]]


def figures(step):
    return {name: value for name, value in step.ledger.as_dict().items() if name != "seconds"}


def go_on(step, V, count, times):
    results = []
    for time in times:
        fields = state(V, count, time)
        step.apply(fields)
        results += [u.x.array for u in fields]
    return np.array([*results, step.ledger.change().x.array, step.ledger.activity().x.array])


@pytest.mark.ranks
@pytest.mark.parametrize("kind", KINDS)
def test_a_restored_step_goes_on_like_one_that_made_no_attempt(kind):
    make, count = KINDS[kind]
    V = p1(warped_mesh())
    step = make(V)
    undisturbed = make(V)
    for each in step, undisturbed:
        go_on(each, V, count, [0.0, 0.1])
    saved = step.checkpoint()
    for _ in range(2):
        step.apply(state(V, count, 0.7, size=1e4))
        step.ledger.reset()
        step.restore(saved)
    assert np.array_equal(*(go_on(each, V, count, [0.2, 0.3]) for each in (step, undisturbed)))
    assert figures(step) == figures(undisturbed)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 2)])
def test_a_record_restarts_a_run(kind, element):
    make, count = KINDS[kind]
    V = space(warped_mesh(), *element)
    first = make(V)
    second = make(V)
    go_on(first, V, count, [0.0, 0.1])
    text = json.dumps(first.checkpoint().as_dict(), allow_nan=False)
    assert len(set(WORLD.allgather(text))) == 1
    ledger = first.ledger
    second.restore(
        json.loads(text),
        change=list(map(ledger.change, range(count))),
        activity=list(map(ledger.activity, range(count))),
    )
    assert json.dumps(second.checkpoint().as_dict()) == text
    results = [go_on(each, V, count, [0.2]) for each in (first, second)]
    assert np.allclose(*results, rtol=0, atol=1e-13)
    assert figures(first) == figures(second)


def test_a_rejected_attempt_neither_disarms_the_guard_nor_uses_up_a_warning(caplog):
    V = p1(unit_mesh())
    step = BoundPreservingStep(V, (0, None), solver="sweep")
    step.apply(field(V))
    saved = step.checkpoint()
    with caplog.at_level(logging.WARNING, "fpcontrol"):
        for _ in range(2):
            step.apply(field(V, lambda x: 1e4 * wavy(x)))
            step.apply(field(V, lambda x: wavy(x) - 1))
            step.restore(saved)
    assert len(warnings_of(caplog, "within the tolerance")) == 2
    with pytest.raises(InfeasibleBoundsError):
        step.apply(field(V, lambda x: wavy(x) - 1))


def two_basins(comm):
    """A step for two basins of very different content, and a field that has drained one."""
    domain = unit_mesh(n=8, comm=comm)
    V = fem.functionspace(domain, ("DG", 0))
    ridge = field(V, lambda x: 1.0 * (abs(x[0] - 0.44) > 0.06))
    step = BoundPreservingStep(V, (0, None), weight=ridge, solver="sweep")
    return step, lambda left, right: field(V, lambda x: np.where(x[0] < 0.44, left, right))


@pytest.mark.ranks
def test_each_part_keeps_its_history_on_another_number_of_ranks():
    first, levels = two_basins(MPI.COMM_SELF)
    first.apply(levels(1.0, 1e-4))
    second, levels = two_basins(WORLD)
    second.restore(WORLD.bcast(first.checkpoint().as_dict()))
    with pytest.raises(InfeasibleBoundsError):
        second.apply(levels(1.0, -1e-4))
    assert second.apply(levels(-1e-4, 1e-4)).relaxed == "mass"


def test_the_sample_of_format_1_is_read():
    step, levels = two_basins(WORLD)
    step.restore(json.loads(SAMPLE.read_text()))
    assert (step.ledger.calls, step.ledger.corrected_calls) == (2, 1)
    assert step.ledger.mass_change == pytest.approx(3 / 8 * 1e-5)
    with pytest.raises(InfeasibleBoundsError):
        step.apply(levels(1.0, -1e-4))
    assert step.apply(levels(-1e-4, 1e-4)).relaxed == "mass"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda record: record.update(format=2), "format 2"),
        (lambda record: record.pop("format"), "no format number"),
        (lambda record: record.pop("state"), "damaged"),
        (lambda record: record["state"]["ledger"].update(calls=-1), "damaged"),
        (lambda record: record["state"]["masses"].pop("defects"), "damaged"),
    ],
)
def test_a_bad_record_is_refused_and_the_step_stays(damage, message):
    V = p1(unit_mesh())
    step = BoundPreservingStep(V, (0, 1), solver="sweep")
    record = step.checkpoint().as_dict()
    step.apply(field(V))
    before = step.checkpoint().as_dict()
    if WORLD.rank == WORLD.size - 1:
        damage(record)
    with pytest.raises(ValueError, match=message):
        step.restore(record)
    assert step.checkpoint().as_dict() == before


def test_what_belongs_elsewhere_is_refused():
    V = p1(unit_mesh())
    step = BoundPreservingStep(V, (0, 1))
    other = BoundPreservingStep(V, (0, 1))
    record = step.checkpoint().as_dict()
    step.apply(field(V))
    with pytest.raises(ValueError, match="another kind of step: a GasStep"):
        step.restore(GasStep([V] * 3).checkpoint().as_dict())
    with pytest.raises(ValueError, match="another step"):
        step.restore(other.checkpoint())
    with pytest.raises(TypeError, match=r"json\.loads"):
        step.restore(json.dumps(record))
    with pytest.raises(ValueError, match="change must"):
        step.restore(record, change=[fem.Function(space(V.mesh, "DG", 1))])
    with pytest.raises(ValueError, match="stage_weight"):
        step.apply(field(V), stage_weight=np.nan)
    assert step.ledger.calls == 1


def in_left_half(u):
    domain = u.function_space.mesh
    return reference.integral(ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, u, 0), domain)


@pytest.mark.parametrize("method", ["apply", "apply_to_averages", "convex"])
def test_the_balance_of_a_region_closes_under_ssprk3(method):
    V = p1(unit_mesh(n=8))
    u = field(V)
    start = u.x.array.copy()
    before = in_left_half(u)
    step = BoundPreservingStep([V], (0, None), solver="sweep")
    if method == "convex":
        step = ConvexStep([V], [lambda u: u[0]])
        method = "apply"
    for share, weight in (1, 1 / 6), (1 / 4, 2 / 3), (2 / 3, 1):
        u.x.array[:] = (1 - share) * start + share * u.x.array
        getattr(step, method)([u], stage_weight=weight)
    assert abs(in_left_half(u) - before) > 1e-5
    assert in_left_half(step.ledger.change()) == pytest.approx(in_left_half(u) - before, abs=1e-14)


def test_heun_passes_its_weights():
    V = p1(unit_mesh(n=8))
    u = field(V)
    step = BoundPreservingStep(V, (0, 1), solver="sweep")
    forms.Heun(V, fem.Constant(V.mesh, (0.0, 0.0)), dt=0.01).advance(u, step)
    assert step.ledger.moved_mass > 0
    assert np.allclose(step.ledger.change().x.array, u.x.array - field(V).x.array, atol=1e-14)
