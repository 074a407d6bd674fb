"""The collective calls of the sweep, counted where they reach MPI."""

import json
import re
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from launch import on_ranks, run

PROGRAM = """
import ctypes, json, sys
from mpi4py import MPI
import numpy as np
from dolfinx import fem, mesh
from fpcontrol import BoundPreservingStep

count = ctypes.c_long.in_dll(ctypes.CDLL(sys.argv[1]), "collectives")
domain, counts = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48), {}
wrap = lambda x: np.where(np.isclose(x, 1), 0.0, x)
for name, degree, periodic in [("P1", 1, None), ("P2", 2, None), ("periodic", 1, wrap)]:
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    step = BoundPreservingStep(u.function_space, (0, 1), periodic=periodic, solver="sweep")
    for centre in (0.45, 0.46):
        radius = lambda x: np.hypot(x[0] - centre, x[1] - 0.5)
        u.interpolate(lambda x: 0.9 * (radius(x) < 0.2) - 0.05 * (abs(radius(x) - 0.21) < 0.01))
        before = count.value
        assert step.apply(u).changed_nodes
        counts[name] = count.value - before
if domain.comm.rank == 0:
    print(json.dumps(counts))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="preloads a library")
def test_higher_order_and_periodic_calls_take_as_few_collectives(tmp_path):
    counter = tmp_path / "counter.so"
    source = Path(__file__).with_name("count_collectives.c")
    run("cc", "-shared", "-fPIC", f"-DSTANDARD={MPI.Get_version()[0]}", source, "-o", counter)
    library = re.search(r"/\S*/libmpi(ch)?[-.]\S*", Path("/proc/self/maps").read_text())[0]
    preloaded = ("env", f"LD_PRELOAD={counter}", sys.executable, "-c", PROGRAM, counter)
    counts = json.loads(on_ranks(2, *preloaded, MPI_LIBRARY=library).stdout)
    print(counts)
    assert all(0 < count <= 20 for count in counts.values()), counts
    assert max(counts.values()) <= counts["P1"] + 6, counts


@pytest.mark.parametrize(
    "block", ["BoundPreservingStep(V, (0, 1))", "Remap(V, V)", "GasStep([V] * 3, 1.0)"]
)
def test_one_ranks_error_leaves_a_with_block_at_once(block):
    code = f"""
from mpi4py import MPI
from dolfinx import fem, mesh
from fpcontrol import BoundPreservingStep, Remap
from fpcontrol.systems import GasStep
comm = MPI.COMM_WORLD
V = fem.functionspace(mesh.create_unit_interval(comm, 8), ("Lagrange", 1))
try:
    with {block} as step:
        if comm.rank == 0:
            raise FileNotFoundError
        comm.recv(source=0)
        raise FileNotFoundError
except FileNotFoundError:
    if comm.rank == 0:
        comm.send("the error has left the block", dest=1)
step.destroy()
"""
    on_ranks(2, sys.executable, "-c", code)
