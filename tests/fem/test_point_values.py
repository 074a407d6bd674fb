"""`enforce="nodes"`: a small violation makes a small change, and what gives way is reported."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import boundary_condition, field, gaussian, unit_mesh, warnings_of, warped_mesh
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from reference import gather, integral


def peak(x):
    return gaussian(x, (0.5, 0.5), 0.04**2)


@pytest.mark.parametrize("solver", ["sweep", "newton"])
@pytest.mark.parametrize("kind", ["lower", "upper", "local", "total", "range", "dirichlet"])
@pytest.mark.parametrize("element", [("Lagrange", 2), ("Lagrange", 3), ("DG", 2)])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_noise_does_not_cut_a_peak(cell, element, kind, solver):
    V, noise = fem.functionspace(unit_mesh(cell, 10), element), 1e-12
    u, rest = field(V, lambda x: peak(x) - noise), field(V, lambda x: 1 - peak(x) + noise)
    bc = boundary_condition(V, 0.0)
    fields, bounds, options = {
        "lower": ([u], (0, None), {}),
        "upper": ([rest], (None, 1), {}),
        "local": ([u], LocalBounds(field(V, peak), within=(0, None)), {}),
        "total": ([u, rest], (0, 1), {"total": 1.0}),
        "range": ([rest, field(V, lambda x: 0 * x[0])], (0, None), {"total": (None, 1.0)}),
        "dirichlet": ([u], (0, None), {"bcs": [bc]}),
    }[kind]
    if kind == "dirichlet":
        bc.set(u.x.array)
    before = np.array([gather(f) for f in fields])
    step = BoundPreservingStep([V] * len(fields), bounds, enforce="nodes", solver=solver, **options)
    step.apply(fields)
    after = np.array([gather(f) for f in fields])
    assert after.min() >= -1e-14 and after.sum(axis=0).max() <= 1 + 1e-14
    assert np.abs(after - before).max() < 1e5 * noise


def test_a_box_that_must_tighten_says_so(caplog):
    V = fem.functionspace(warped_mesh(), ("Lagrange", 2))
    u = field(V, lambda x: np.cos(40 * x[0] + 31 * x[1] ** 2))
    u.x.array[:] += 0.002 - integral(u, V.mesh)
    report = BoundPreservingStep(V, (0, None), enforce="nodes").apply(u)
    assert 0.1 < report.tightened <= 1 and report.relaxed is None and "everywhere" in str(report)
    assert gather(u).min() > -1e-14 and integral(u, V.mesh) == pytest.approx(0.002, rel=1e-12)
    assert len(warnings_of(caplog, "Report.tightened")) == 1


def test_wrong_input_is_named_as_under_everywhere():
    V = fem.functionspace(warped_mesh(), ("Lagrange", 2))
    u, bc = field(V), boundary_condition(V, 1.5)
    bc.set(u.x.array)
    with pytest.raises(InfeasibleBoundsError, match="boundary value 1.5"):
        BoundPreservingStep(V, (0, 1), bcs=[bc], enforce="nodes").apply(u)
    with pytest.raises(ValueError, match="bounds cross"):
        BoundPreservingStep(V, (ufl.SpatialCoordinate(V.mesh)[0], 0.5), enforce="nodes").apply(u)
