"""Runs every solver on a graph of its own, on a PETSc for which no DOLFINx is at hand."""

import sys
from unittest import mock

from mpi4py import MPI

import numpy as np
import petsc4py

for name in (
    *("basix", "basix.ufl", "dolfinx", "dolfinx.fem", "dolfinx.fem.petsc", "dolfinx.mesh", "ufl"),
    *("ufl.algorithms", "ufl.checks", "ufl.corealg", "ufl.corealg.traversal"),
):
    sys.modules[name] = mock.MagicMock(__version__="0.9.0")

from fpcontrol import _compat  # noqa: E402
from fpcontrol._graph.box import Box, largest_violation  # noqa: E402
from fpcontrol._graph.flux_graph import FluxGraph  # noqa: E402
from fpcontrol._petsc.options import Options  # noqa: E402
from fpcontrol._petsc.owner import Owner  # noqa: E402
from fpcontrol._petsc.sparse import Csr  # noqa: E402
from fpcontrol._solvers.base import SolverProblem  # noqa: E402
from fpcontrol._solvers.catalogue import SolverConfig  # noqa: E402

SIDE = 24
comm = MPI.COMM_WORLD
nodes = np.array_split(np.arange(SIDE**2), comm.size)[comm.rank]
row, column = np.divmod(nodes, SIDE)


def grid_graph():
    """A periodic grid, whose nodes have four neighbours."""
    shifts = (0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)
    columns = np.sort([(row + i) % SIDE * SIDE + (column + j) % SIDE for i, j in shifts], axis=0).T
    entries = np.where(columns == nodes[:, None], 4.0, 1.0)
    rows = Csr(5 * np.arange(len(nodes) + 1), columns.ravel(), entries.ravel())
    return FluxGraph(Owner(comm), rows, dimension=2)


target = 0.5 + 0.6 * np.sin(0.4 * row + 0.01 * column**2) * np.cos(0.3 * column)
box = Box(target, np.zeros(len(nodes)), np.ones(len(nodes)))
results = {}
for name in ["newton", "lin-more", "tron", "sweep"] + ["bqnls"] * _compat.HAS_TAO_INTERNALS:
    graph = grid_graph()
    (solver,) = SolverConfig(name, Options(None, None), rtol=1e-8).create(graph, 1)
    problem = SolverProblem(box, largest_violation(graph, box), to_solve=np.ones(1, bool))
    solution = solver.solve({0: problem})[0]
    results[name] = target.clip(0, 1)
    results[name][solution.nodes] = solution.values
    assert abs(comm.allreduce((results[name] - target).sum())) < 1e-6, name
    distance = np.abs(results[name] - results["newton"]).max()
    assert distance < (0.1 if name == "sweep" else 1e-7), (name, distance)
if comm.rank == 0:
    print(f"PETSc {petsc4py.__version__}, {comm.size} ranks: {', '.join(results)} agree")
