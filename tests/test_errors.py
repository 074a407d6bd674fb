"""Bad input raises on all ranks, names its cause, and leaves the field alone."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh

from cases import SOLVERS, WORLD, field, p1, unit_mesh, warped_mesh
from fpcontrol import (
    BoundPreservingStep,
    ConvergenceError,
    DensityTarget,
    InfeasibleBoundsError,
    LocalBounds,
)
from reference import apply_and_check


def assert_refused(step, u, error, message, bounds=None):
    before = u.x.array.tobytes()
    with pytest.raises(error, match=message):
        step.apply(u, bounds)
    assert u.x.array.tobytes() == before


def spoiled(u, value):
    if WORLD.rank == WORLD.size - 1:
        u.x.array[0] = value
    return u


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_step_works_after_each_error(solver):
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0.0, 1.0), solver=solver)
    for value in (np.nan, np.inf, -np.inf):
        assert_refused(step, spoiled(field(V), value), ValueError, "field holds NaN", (0, None))
    zero = fem.Function(V)
    assert_refused(step, field(V), ValueError, "bounds cross", (spoiled(zero, 2.0), 1.0))
    assert_refused(step, field(V), ValueError, "bounds cross", LocalBounds(field(V), (1, 0)))
    assert_refused(step, field(V), ValueError, "bound is NaN", (spoiled(zero, np.nan), 1.0))
    assert_refused(step, field(V), ValueError, "bound is NaN", LocalBounds(zero))
    assert_refused(step, field(V), ValueError, "bound is NaN", (None, 2 * zero))
    assert_refused(step, field(V), ValueError, "wrong side", (np.inf, None))
    assert_refused(step, field(V), InfeasibleBoundsError, "does not fit", (0.0, 0.2))
    apply_and_check(step, field(V), 0, 1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_non_convergence(solver):
    V = p1(warped_mesh("quadrilateral", 24))
    step = BoundPreservingStep(V, (0.3, 0.7), solver=solver, petsc_options={"tao_max_it": 1})
    assert_refused(step, field(V), ConvergenceError, "DIVERGED_MAXITS")
    step.solver.setMaximumIterations(5000)
    apply_and_check(step, field(V), 0.3, 0.7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_error_in_a_monitor_reaches_the_caller(solver):
    V = p1(warped_mesh())
    step, failures = BoundPreservingStep(V, (0.0, 1.0), solver=solver), [KeyError("from a monitor")]

    def monitor(tao):
        if failures:
            raise failures.pop()

    step.solver.setMonitor(monitor)
    assert_refused(step, field(V), KeyError, "from a monitor")
    apply_and_check(step, field(V), 0, 1)


@pytest.mark.parametrize(
    "element", [("CR", 1), ("Lagrange", 5), ("DG", 4), ("RT", 1), ("Bubble", 3)]
)
def test_unsupported_element(element):
    with pytest.raises(ValueError, match="Unsupported element"):
        BoundPreservingStep(fem.functionspace(unit_mesh(), element), (0, 1))


def test_a_whole_vector_or_mixed_space():
    domain, scalar = unit_mesh(), basix.ufl.element("Lagrange", "triangle", 1)
    for element in (("Lagrange", 1, (2,)), *map(basix.ufl.mixed_element, ([scalar], [scalar] * 2))):
        with pytest.raises(ValueError, match=r"W\.sub\(0\)"):
            BoundPreservingStep(fem.functionspace(domain, element), (0, 1))


def test_other_precisions():
    single = p1(mesh.create_unit_square(WORLD, 3, 3, dtype=np.float32))
    with pytest.raises(TypeError, match="real double precision"):
        BoundPreservingStep(single, (0, 1))
    V = p1(unit_mesh())
    u = fem.Function(V, dtype=np.complex128)
    assert_refused(BoundPreservingStep(V, (0, 1)), u, TypeError, "real double precision")


def test_a_function_on_another_space():
    V = p1(unit_mesh())
    step = BoundPreservingStep(V, (0, 1))
    for other in (p1(unit_mesh()), fem.functionspace(V.mesh, ("Lagrange", 2))):
        assert_refused(step, field(other), ValueError, "not a function on this step's space")
    assert_refused(step, field(V), ValueError, "another mesh", (field(p1(unit_mesh())), None))
    with pytest.raises(TypeError, match="must be a DOLFINx Function"):
        step.apply(field(V).x.array)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"solver": "newtn"}, ValueError, "'newton', 'tron', 'bqnls', 'lin-more'"),
        ({"petsc_options": {"tao_type": "tron"}}, ValueError, "Pass solver="),
        ({"on_infeasible": "clip"}, ValueError, "keep-bounds"),
        ({"enforce": "points"}, ValueError, "everywhere"),
        ({"rtol": 0.0}, ValueError, "rtol"),
        ({"rtol": float("nan")}, ValueError, "rtol"),
        ({"bounds": 0.0}, TypeError, "pair"),
        ({"bounds": ("0", 1)}, TypeError, "lower must be a number"),
        ({"bounds": LocalBounds(0.5)}, TypeError, "needs a Function"),
        ({"bcs": [0.0]}, TypeError, "DirichletBC"),
        ({"weight": "r"}, TypeError, "weight must be"),
        ({"objective": DensityTarget()}, ValueError, "lin-more"),
        ({"objective": "l2"}, TypeError, "PotentialL2"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        BoundPreservingStep(p1(unit_mesh()), **{"bounds": (0, 1), **arguments})
