"""After an interruption at any line, the next call gives what a new step gives."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fpcontrol
from cases import field, fractions, p1, serial_only, warped_mesh, wavy
from fpcontrol import BoundPreservingStep, Remap
from fpcontrol.systems import ConvexStep, GasStep
from reference import gather
from system_cases import rough_state

PACKAGE = str(Path(fpcontrol.__file__).parent)
OPTIONS = {
    "sweep": {"solver": "sweep"},
    "newton": {"rtol": 1e-11},
    "lin-more": {"solver": "lin-more", "rtol": 1e-10},
    "total, sweep": {"solver": "sweep", "total": 1},
    "total, newton": {"rtol": 1e-11, "total": 1},
    "conserved": {"solver": "sweep", "conserved": lambda u: (u + u**3) * ufl.dx},
}


def interrupted(action, at_line):
    """Run an action, with Ctrl-C at one line of the package. Returns the lines that it ran."""
    lines = []

    def trace(frame, event, argument):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        if event == "line":
            lines.append((frame.f_code.co_filename, frame.f_lineno))
            if len(lines) == at_line:
                raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        action()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(None)
    return lines


def assert_recovers(create, first, second, every_line_in=None):
    """Interrupt at some moments, and on the first visit of each line in a folder of the package."""
    expected = second(create())
    counted = create()
    lines = interrupted(lambda: first(counted), at_line=None)
    moments = set(np.linspace(1, len(lines), 25, dtype=int))
    if every_line_in is not None:
        moments |= {lines.index(line) + 1 for line in set(lines) if every_line_in in line[0]}
    for moment in sorted(moments):
        step = create()
        interrupted(lambda step=step: first(step), moment)
        place = str(lines[moment - 1])
        np.testing.assert_allclose(second(step), expected, atol=1e-8, err_msg=place)


@serial_only
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
@pytest.mark.parametrize("name", OPTIONS)
def test_an_interrupted_call(name, element):
    V = fem.functionspace(warped_mesh(n=7), element)
    options = OPTIONS[name]

    def corrected(step, shift):
        if "total" in options:
            fields = np.roll(np.array(fractions(V), object), shift).tolist()
        else:
            fields = [field(V, lambda x: wavy(x + shift) * 0.9)]
        step.apply(fields)
        return [gather(u) for u in fields]

    assert_recovers(
        lambda: BoundPreservingStep([V] * (3 if "total" in options else 1), (0, 0.7), **options),
        lambda step: corrected(step, 0),
        lambda step: corrected(step, 1),
        every_line_in="_solvers/sweep" if name == "sweep" else None,
    )


@serial_only
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
@pytest.mark.parametrize("kind", ["gas", "convex"])
def test_an_interrupted_system(kind, element):
    V = fem.functionspace(warped_mesh(n=5), element)

    def create():
        return GasStep([V] * 4) if kind == "gas" else ConvexStep([V] * 4, [lambda u: u[0]])

    def corrected(step, factor):
        fields = rough_state(V, GasStep)
        fields[1].x.array[:] *= factor
        step.apply(fields)
        return [gather(u) for u in fields]

    assert_recovers(
        create,
        lambda step: corrected(step, 1.0),
        lambda step: corrected(step, 0.5),
        every_line_in="_systems/mixing",
    )


@serial_only
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_an_interrupted_change_of_the_weight(element):
    V = fem.functionspace(warped_mesh(), element)
    level = fem.Constant(V.mesh, 0.0)
    weight = ufl.max_value(abs(ufl.SpatialCoordinate(V.mesh)[0] - 0.5) - level, 0)

    def create():
        level.value = -1.0
        step = BoundPreservingStep(V, (0, 1), weight=weight, quadrature_degree=3, solver="sweep")
        level.value = 0.15
        return step

    def corrected(step):
        step.update_weight()
        step.apply(u := field(V))
        return gather(u)

    assert_recovers(create, BoundPreservingStep.update_weight, corrected)


@serial_only
def test_an_interrupted_remap():
    old = p1(warped_mesh(n=11))
    new = p1(warped_mesh("quadrilateral"))

    def transferred(remap, shift):
        remap.apply(field(old, lambda x: wavy(x + shift)), u := fem.Function(new))
        return gather(u)

    assert_recovers(
        lambda: Remap(old, new, (0.1, 0.9), solver="sweep"),
        lambda remap: transferred(remap, 0),
        lambda remap: transferred(remap, 1),
    )


def test_an_interruption_of_all_ranks_in_the_middle_of_a_drain(monkeypatch):
    def interrupt(*arguments):
        MPI.COMM_WORLD.Barrier()
        raise KeyboardInterrupt

    V = p1(warped_mesh(n=24))
    step = BoundPreservingStep(V, (0.3, 0.7), solver="sweep")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fpcontrol._solvers.sweep.moves.Moves._redistribute", interrupt)
        step.apply(field(V))
    u, expected = (field(V, lambda x: wavy(x + 1)) for _ in range(2))
    step.apply(u)
    BoundPreservingStep(V, (0.3, 0.7), solver="sweep").apply(expected)
    assert np.array_equal(gather(u), gather(expected))
