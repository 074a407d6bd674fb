"""The mass that may be lost under `on_infeasible="raise"`, by our rule or by the user's."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cases import WORLD, field, p1, warnings_of, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from reference import gather, integral


def constant(V, value):
    return field(V, lambda x: value + 0 * x[0])


KINDS = {
    "plain": {},
    "conserved": {"conserved": lambda u: 3 * u * ufl.dx},
    "nodes": {"enforce": "nodes"},
}


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e25])
@pytest.mark.parametrize("per_call", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 2)])
def test_a_dilute_field_is_protected_between_two_bounds(element, kind, per_call, scale):
    V = fem.functionspace(warped_mesh(n=4), element)
    step = BoundPreservingStep(V, (0, scale), solver="sweep", **KINDS[kind])

    def apply(level):
        return step.apply(constant(V, level * scale), (0, scale) if per_call else None)

    apply(0.0)
    apply(1e-7)
    with pytest.raises(InfeasibleBoundsError):
        apply(-1.1e-6)
    assert [apply(-3e-7).relaxed for _ in range(3)] == ["mass"] * 3
    with pytest.raises(InfeasibleBoundsError, match="added up"):
        apply(-3e-7)


def test_a_far_bound_forgives_no_more_than_ten_times_the_field():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1e9))
    step.apply(constant(V, 0.4))
    with pytest.raises(InfeasibleBoundsError):
        step.apply(constant(V, -4.5))


def test_a_given_mass_is_measured_against_the_field_passed_in():
    V = p1(warped_mesh())
    with pytest.raises(InfeasibleBoundsError):
        BoundPreservingStep(V, (0, 1)).apply(constant(V, 1e-7), mass=-5e-4)


def test_the_span_of_a_conserved_quantity_is_its_own_integral():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1), conserved=lambda h: ufl.tanh(200 * h) * ufl.dx(degree=2))
    with pytest.raises(InfeasibleBoundsError):
        step.apply(constant(V, -5.5e-6))
    assert step.apply(constant(V, -4.5e-6)).relaxed == "mass"


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e25])
@pytest.mark.parametrize("lower", [0.0, 1e-12])
def test_an_absent_phase_passes(lower, scale):
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (lower * scale, scale), solver="sweep")
    for shift in range(30):
        u = field(V, lambda x, shift=shift: 1e-16 * scale * (wavy(x + shift) - 0.5))
        step.apply(u)
        assert gather(u).min() >= lower * scale


def test_a_restart_that_meets_defects_first_goes_on_after_a_little_mass():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1))
    levels = -3e-5, -1e-5, 2e-7, -4e-6
    assert [step.apply(constant(V, level)).relaxed for level in levels].count("mass") == 3


def test_the_warning_gives_the_mass_and_its_share(caplog):
    V = p1(warped_mesh())
    dye = field(V, lambda x: 1e-3 * (x[0] - 0.6))
    dye.name = "dye"
    size = integral(field(V, lambda x: 1e-3 * abs(x[0] - 0.6)), V.mesh)
    BoundPreservingStep([V, V], (0, 1)).apply([field(V), dye])
    (message,) = warnings_of(caplog)
    assert "field 1 (dye)" in message
    assert f"0.0001 ({100 * 1e-4 / size:.3g}% of the field's) was added" in message


def test_a_field_that_is_simply_wrong_gets_no_advice_on_restarts():
    V = p1(warped_mesh())
    with pytest.raises(InfeasibleBoundsError) as caught:
        BoundPreservingStep(V, (0, None)).apply(field(V, lambda x: x[0] - 0.8))
    assert "restart" not in str(caught.value)


@pytest.mark.parametrize("copy", [False, True])
@pytest.mark.parametrize("upper", [None, 1.0])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 1)])
def test_a_given_tolerance_replaces_the_rule(element, kind, upper, copy):
    V = fem.functionspace(warped_mesh(n=4), element)
    factor = 3 if kind == "conserved" else 1
    step = BoundPreservingStep(V, (0, upper), mass_tolerance=0.1 * factor, **KINDS[kind])
    out = fem.Function(V) if copy else None
    assert [step.apply(constant(V, -0.09), out=out).relaxed for _ in range(3)] == ["mass"] * 3
    with pytest.raises(InfeasibleBoundsError, match="mass_tolerance is"):
        step.apply(constant(V, -0.11), out=out)


def test_a_tolerance_of_zero_refuses_solver_error_but_not_round_off():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (300, None), mass_tolerance=0)
    assert step.apply(constant(V, np.nextafter(300, 0))).relaxed is None
    with pytest.raises(InfeasibleBoundsError):
        step.apply(constant(V, 300 - 1e-9))
    fields = BoundPreservingStep([V, V], (0, 1), total=1, mass_tolerance=0)
    with pytest.raises(InfeasibleBoundsError, match="Their sum"):
        fields.apply([constant(V, 0.5), constant(V, 0.5 + 1e-9)])


def test_local_bounds_give_way_to_solver_error_before_the_tolerance_counts():
    V = p1(warped_mesh())
    old = constant(V, 1.0)
    step = BoundPreservingStep(V, LocalBounds(old), mass_tolerance=0)
    assert step.apply(constant(V, 1 + 1e-9)).relaxed == "bounds"
    with pytest.raises(InfeasibleBoundsError):
        step.apply(constant(V, 1 + 1e-9), LocalBounds(old, within=(0, 1)))


@pytest.mark.parametrize(
    "options",
    [
        {"mass_tolerance": -1.0},
        {"mass_tolerance": np.nan},
        {"mass_tolerance": "1e-9"},
        {"mass_tolerance": 1e-9, "on_infeasible": "keep-mass"},
        {"mass_tolerance": WORLD.rank if WORLD.size > 1 else True},
    ],
)
def test_a_bad_tolerance_is_refused(options):
    with pytest.raises((TypeError, ValueError), match="mass_tolerance"):
        BoundPreservingStep(p1(warped_mesh()), (0, 1), **options)


@pytest.mark.ranks
@pytest.mark.parametrize("element", [("DG", 0), ("DG", 1)], ids=str)
@pytest.mark.parametrize("conserved", [None, lambda u: 2 * u * ufl.dx], ids=["mass", "conserved"])
def test_a_lake_does_not_excuse_a_pond(element, conserved):
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 20), element)
    wall = mesh.locate_entities(V.mesh, 0, lambda x: np.isclose(x[0], 0.9))
    step = BoundPreservingStep(V, (0, None), walls=wall, conserved=conserved, solver="sweep")

    def with_pond(depth):
        u = fem.Function(V)
        u.interpolate(field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: x[0] > 0.9))
        u.x.array[:] = np.where(u.x.array > 0.5, depth, 100.0)
        return u

    step.apply(with_pond(0.01))
    with pytest.raises(InfeasibleBoundsError, match="held itself"):
        step.apply(with_pond(-1e-3))
    assert step.apply(with_pond(-5e-6)).relaxed == "mass"
    with pytest.raises(InfeasibleBoundsError):
        for _ in range(25):
            step.apply(with_pond(-5e-6))
