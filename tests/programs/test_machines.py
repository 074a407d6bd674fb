"""Caches, compilers, options and number types that differ from this machine's."""

import json

import pytest
from launch import python

PROGRAM = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from fpcontrol import BoundPreservingStep
V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 500), ("Lagrange", 1))
u = fem.Function(V)
u.interpolate(lambda x: 1.3 * x[0] ** 2 - 0.02)
mass = fem.form(u * ufl.dx)
before = fem.assemble_scalar(mass)
BoundPreservingStep(V, (0, 1), {arguments}).apply(u)
assert u.x.array.max() == 1 and abs(fem.assemble_scalar(mass) / before - 1) < 1e-14
"""
LOAD = "from fpcontrol._kernels.loader import MPI, load; load(MPI.COMM_WORLD)"
# Optimization would take most of these tests' time.
QUICK = {"FPCONTROL_CFLAGS": "-O0"}


def test_without_extended_precision():
    python("-c", "import numpy as np; np.longdouble = np.float64" + PROGRAM.format(arguments=""))


def test_a_broken_library_is_rebuilt_and_the_compiler_is_part_of_its_name(tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path), **QUICK}
    python("-c", LOAD, **cache)
    (library,) = tmp_path.glob("fpcontrol/*.so")
    whole = library.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2]):
        library.write_bytes(damaged)
        python("-c", LOAD, **cache)
        assert library.read_bytes() == whole
    python("-c", LOAD, CC="no-such-compiler", **cache)
    python("-c", LOAD, CC="env cc", **cache)
    assert len(list(tmp_path.glob("fpcontrol/*.so"))) == 2


def test_dolfinx_cache_serves_if_the_home_cannot_be_written(tmp_path):
    (tmp_path / "home").write_text("Not even root can make a folder under a file.")
    options = {"cache_dir": str(tmp_path / "forms")}
    (tmp_path / "dolfinx_jit_options.json").write_text(json.dumps(options))
    code = PROGRAM.format(arguments="")
    python("-c", code, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path / "home"), **QUICK)
    assert list(tmp_path.glob("forms/fpcontrol/*.so"))


@pytest.mark.parametrize(("arguments", "warns"), [("rtol=1e-6", True), ("", False)])
def test_bare_options(arguments, warns):
    options = "-tao_type", "blmvm", "-tao_gatol", "1e-2"
    result = python("-c", PROGRAM.format(arguments=arguments), *options)
    assert ("-tao_gatol 1e-2 overrides" in result.stderr) == warns
