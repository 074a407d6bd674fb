"""Meshes and data without symmetry."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.spatial
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
VERSION = tuple(map(int, dolfinx.__version__.split(".")[:2]))
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
OPTIMIZERS = ["newton", "tron", "bqnls", "lin-more"]
FAST_SOLVERS = ["newton", "sweep"]
ALL_SOLVERS = [*OPTIMIZERS, "sweep"]
serial_only = pytest.mark.skipif(WORLD.size > 1, reason="needs one rank")


def unit_mesh(cell="triangle", n=None, comm=WORLD, ghosts=True):
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    if cell == "interval":
        return mesh.create_unit_interval(comm, n or 41, ghost_mode=mode)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n or 9, n or 8, mesh.CellType[cell], ghost_mode=mode)
    return mesh.create_unit_cube(comm, n or 4, n or 4, n or 3, mesh.CellType[cell], ghost_mode=mode)


def warped_mesh(cell="triangle", n=None, comm=WORLD, ghosts=True):
    domain = unit_mesh(cell, n, comm, ghosts)
    x = domain.geometry.x[:, : domain.geometry.dim]
    x += 0.4 * x * (1 - x) * (1 + np.roll(x, 1, axis=1)) / 2
    return domain


def mesh_from(cell, cells, points, comm=WORLD):
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(points.shape[1],)))
    return mesh_of(element, cells, points, comm)


def mesh_of(element, cells, points, comm=WORLD):
    keep = slice(None) if comm.rank == 0 else slice(0)
    local_cells = np.asarray(cells, np.int64)[keep]
    # ParMETIS, the default of some builds, fails on a single cell.
    to_rank_0 = dolfinx.cpp.graph.AdjacencyList_int32(np.zeros((len(local_cells), 1), np.int32))
    partitioner = (lambda *_: to_rank_0) if len(cells) == 1 else None
    return mesh.create_mesh(comm, local_cells, e=element, x=points[keep], partitioner=partitioner)


def p1(domain):
    return fem.functionspace(domain, ("Lagrange", 1))


def wavy(x):
    """Leaves [0, 1] on both sides, with a mean near 0.5."""
    return 0.5 + 0.75 * np.sin(9 * x[0] + 5 * x[1] ** 2 + 3 * x[2] + 0.4) * np.cos(2 * x[1] - x[0])


def field(V, formula=wavy):
    u = fem.Function(V)
    u.interpolate(formula)
    u.x.scatter_forward()
    return u


def gaussian(x, centre, width):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width)


def boundary_condition(V, value, marker=lambda x: np.isclose(x[0], 0)):
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, marker)
    dofs = fem.locate_dofs_topological(V, dim, facets)
    return (
        fem.dirichletbc(value, dofs)
        if isinstance(value, fem.Function)
        else fem.dirichletbc(value, dofs, V)
    )


def any_linear_problem(*forms, petsc_options_prefix="test_", **arguments):
    """DOLFINx 0.9 takes no prefix, and later versions need one."""
    if VERSION > (0, 9):
        return LinearProblem(*forms, **arguments, petsc_options_prefix=petsc_options_prefix)
    problem = LinearProblem(*forms, **arguments)
    # It leaves its options under its address, which a later problem may get on some ranks only.
    for name in arguments.get("petsc_options", {}):
        del PETSc.Options(problem.solver.getOptionsPrefix())[name]
    return problem


def linear_problem(F, u, bcs=()):
    """`F = 0`, with a direct solver."""
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    return any_linear_problem(*ufl.system(F), u=u, bcs=list(bcs), petsc_options=options)


def warnings_of(caplog, text=""):
    """On every rank, the warnings with this text that rank 0 has logged."""
    return WORLD.bcast([message for message in caplog.messages if text in message])


def wrap(x):
    return np.where(np.isclose(x, 1), 0.0, x)


def tiled(x):
    angle = 2 * np.pi * x
    return 0.5 + 0.8 * np.cos(angle[0] + 0.3) * np.cos(angle[1] - 0.5 + np.sin(angle[0] + angle[2]))


def fractions(V, count=3, total=1.0):
    """Fields that overshoot and have this sum."""
    formulas = [
        lambda x, k=k: (1 + 1.9 * (wavy(np.roll(x, k, axis=0) + 0.3 * k + x[0]) - 0.5)) / count
        for k in range(count - 1)
    ]
    formulas.append(lambda x: total - sum(formula(x) for formula in formulas[: count - 1]))
    return [field(V, formula) for formula in formulas]


def random_mesh(dim, count, seed, snapped=False):
    """Delaunay's mesh of the unit box. Points on a coarse grid share many lines and planes."""
    rng = np.random.default_rng(seed)
    inner = rng.random((count, dim))
    corners = np.array(list(np.ndindex(*[2] * dim)), float)
    points = np.unique(np.vstack([corners, np.round(4 * inner) / 4 if snapped else inner]), axis=0)
    cells = scipy.spatial.Delaunay(points).simplices
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    cells = cells[np.abs(np.linalg.det(edges)) > 1e-12]
    return mesh_from("triangle" if dim == 2 else "tetrahedron", cells, points)
