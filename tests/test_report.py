"""What a step says about itself and about a call."""

import dataclasses
import json

import pytest
import ufl
from dolfinx import fem

from cases import ALL_SOLVERS, field, fractions, p1, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, Remap, Report


def assert_plain(report):
    for name, value in dataclasses.asdict(report).items():
        if name not in ("fields", "relaxed"):
            assert type(value) is type(getattr(Report, name)), name
    json.dumps(dataclasses.asdict(report))


@pytest.mark.parametrize("solver", ALL_SOLVERS)
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_a_report_holds_pythons_own_types(element, solver):
    V = fem.functionspace(warped_mesh(), element)
    step = BoundPreservingStep(V, (0, 1), solver=solver, on_infeasible="keep-mass")
    for height in 0.5, 1.0, 1.3, 3.0:
        assert_plain(step.apply(field(V, lambda x, height=height: height * wavy(x))))


def test_so_do_the_reports_of_the_other_calls():
    V = p1(warped_mesh())
    assert_plain(BoundPreservingStep([V] * 3, (0, 1), total=1).apply(fractions(V)))
    assert_plain(BoundPreservingStep(V, (0, 1), conserved=lambda u: u**3 * ufl.dx).apply(field(V)))
    assert_plain(Remap(V, V, (0, 1)).apply(field(V), fem.Function(V)))


def test_work_within_cells_is_not_called_zero_iterations():
    V = fem.functionspace(warped_mesh(), ("DG", 1))
    u = field(V, lambda x: 0 * x[0] + 0.5)
    u.x.array[V.dofmap.list[:, 0]] = -0.1
    line = str(BoundPreservingStep(V, (0, 1), solver="sweep").apply(u))
    assert "changed" in line
    assert "iterations" not in line


def test_a_step_shows_its_settings():
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, None), solver="sweep", weight=field(V, lambda x: 1 + x[0]))
    assert repr(step) == (
        "<BoundPreservingStep element='P1', cell='triangle', dofs=90, fields=1, bounds=[0, None], "
        "solver='sweep', weight='Function f'>"
    )
