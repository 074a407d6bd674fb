"""Bad input raises on all ranks, names its cause, and leaves the field alone."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh

from cases import ALL_SOLVERS, OPTIMIZERS, VERSION, WORLD, field, p1, unit_mesh, warped_mesh
from fpcontrol import (
    BoundPreservingStep,
    ConvergenceError,
    DensityTarget,
    InfeasibleBoundsError,
    LocalBounds,
    forms,
)
from fpcontrol._petsc.sparse import check_index_range
from fpcontrol.systems import ConvexStep
from reference import apply_and_check_optimum


def assert_refused(step, u, error, message, bounds=None):
    before = u.x.array.tobytes()
    with pytest.raises(error, match=message):
        step.apply(u, bounds)
    assert u.x.array.tobytes() == before


def assert_works_like_new(step, V, solver):
    if solver != "sweep":
        apply_and_check_optimum(step, field(V), 0, 1)
        return
    u = field(V)
    expected = field(V)
    step.apply(u)
    BoundPreservingStep(V, (0.0, 1.0), solver=solver).apply(expected)
    assert np.array_equal(u.x.array, expected.x.array)


def spoiled(u, value):
    if WORLD.rank == WORLD.size - 1:
        u.x.array[0] = value
    return u


@pytest.mark.parametrize("solver", ALL_SOLVERS)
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
    assert_works_like_new(step, V, solver)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_non_convergence(solver):
    V = p1(warped_mesh("quadrilateral", 24))
    step = BoundPreservingStep(V, (0.3, 0.7), solver=solver, petsc_options={"tao_max_it": 1})
    assert_refused(step, field(V), ConvergenceError, "DIVERGED_MAXITS")
    step.solver.setMaximumIterations(5000)
    apply_and_check_optimum(step, field(V), 0.3, 0.7)


@pytest.mark.parametrize("solver", ALL_SOLVERS)
def test_an_error_in_a_monitor_reaches_the_caller(solver):
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0.0, 1.0), solver=solver)
    failures = [KeyError("from a monitor")]

    def monitor(tao):
        if failures:
            raise failures.pop()

    step.solver.setMonitor(monitor)
    assert_refused(step, field(V), KeyError, "from a monitor")
    assert_works_like_new(step, V, solver)


@pytest.mark.parametrize(
    "element", [("CR", 1), ("Lagrange", 5), ("DG", 4), ("RT", 1), ("Bubble", 3)]
)
def test_unsupported_element(element):
    with pytest.raises(ValueError, match="Unsupported element"):
        BoundPreservingStep(fem.functionspace(unit_mesh(), element), (0, 1))


@pytest.mark.skipif(VERSION < (0, 11), reason="DOLFINx has spaces on such a mesh from 0.11 on")
def test_mixed_topology():
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0.5]], float)
    kinds = mesh.CellType.quadrilateral, mesh.CellType.triangle
    geometry = [fem.coordinate_element(kind, 1)._cpp_object for kind in kinds]
    cells = [np.array([0, 1, 2, 3]), np.array([1, 4, 3])]
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 2)
    threads = {"num_threads": 1} if VERSION > (0, 11) else {}
    both = cpp.mesh.create_mesh(MPI.COMM_SELF, cells, geometry, points, partitioner, 2, **threads)
    scalars = [basix.ufl.element("Lagrange", kind.name, 1) for kind in kinds]
    elements = [
        fem.element.finiteelement(kind, e, float) for kind, e in zip(kinds, scalars, strict=True)
    ]
    dofmaps = fem.create_dofmaps(MPI.COMM_SELF, mesh.Topology(both.topology), elements)
    parts = ([item._cpp_object for item in items] for items in (elements, dofmaps))
    domain = mesh.Mesh(both, ufl.Mesh(basix.ufl.blocked_element(scalars[0], (2,))))
    V = fem.FunctionSpace(domain, scalars[0], cpp.fem.FunctionSpace_float64(both, *parts))
    with pytest.raises(ValueError, match="mixed topology .quadrilateral, triangle"):
        BoundPreservingStep(V, (0, 1))


def test_a_capacity_that_jumps_is_named():
    V = p1(unit_mesh("interval", 20))
    capacity = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 2 * (x[0] < 0.5))
    u = forms.project(0.97 * capacity, V)
    step = BoundPreservingStep(V, (0, capacity))
    assert_refused(step, u, InfeasibleBoundsError, "upper bound jumps by 2 .* Use a DG space")
    smooth = 0.1 + 0.1 * ufl.SpatialCoordinate(V.mesh)[0]
    assert_refused(step, u, InfeasibleBoundsError, r"mass_tolerance=\.$", (0, smooth))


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
        ({"boundary": "shut"}, ValueError, "'auto', 'open', 'closed'"),
        ({"total": 1.0}, ValueError, "several fields"),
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


def test_more_entries_than_an_index_can_number_raise_on_all_ranks():
    check_index_range(WORLD, 2**31 - 2, np.int32, "entries")
    with pytest.raises(OverflowError, match="entries"):
        check_index_range(WORLD, 2**31 if WORLD.rank == 0 else 5, np.int32, "entries")


class OutOfTable(Exception):
    def __init__(self, density, limit):
        super().__init__(f"{density} is out of the table, which ends at {limit}")


class Reworded(KeyError):
    def __init__(self, density):
        super().__init__(f"{density} is out of the table")


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["two arguments", "reworded", "holds a function", "local class"])
@pytest.mark.parametrize("on_all_ranks", [False, True])
def test_a_users_error_arrives_as_itself_though_it_does_not_pickle(name, on_all_ranks):
    class Local(ArithmeticError):
        pass

    u = field(p1(unit_mesh()))
    error = {
        "two arguments": OutOfTable(1.0, 0.5),
        "reworded": Reworded(1.0),
        "holds a function": ValueError("out of the table", u),
        "local class": Local("out of the table"),
    }[name]
    raises_here = on_all_ranks or WORLD.rank == WORLD.size - 1

    def table(states):
        if raises_here:
            raise error
        return states[0]

    with pytest.raises(type(error)) as caught:
        ConvexStep([u.function_space], [table]).apply([u])
    assert str(caught.value).count("out of the table") == 1
    assert caught.value is error or not raises_here


@pytest.mark.parametrize("name", ["MassSolver", "lumped_mass", "CahnHilliard", "Heun"])
def test_the_forms_name_the_precision_that_they_need(name):
    V = p1(mesh.create_unit_square(WORLD, 4, 4, dtype=np.float32))
    arguments = {"CahnHilliard": (0.01, 0.1), "Heun": (ufl.as_vector([1, 0]), 0.1)}
    with pytest.raises(TypeError, match="real double precision"):
        getattr(forms, name)(V, *arguments.get(name, ()))
