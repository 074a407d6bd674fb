"""Caches, compilers and options that differ from this machine's."""

import json
import os
import platform
import shutil
import sys

import pytest
from launch import ROOT, on_ranks, python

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


def compiler(folder, body):
    """A script that stands in for the C compiler."""
    (script := folder / "compiler").write_text(f"#!/bin/sh\n{body}\n")
    script.chmod(0o755)
    return str(script)


@pytest.mark.parametrize("flags", ["-ffinite-math-only", "-Ofast"])
def test_fast_math_is_overridden(flags, tmp_path):
    code = PROGRAM.replace("(0, 1)", "(None, 1)").format(arguments="")
    python("-c", code, XDG_CACHE_HOME=str(tmp_path), FPCONTROL_CFLAGS=f"{flags} -O1")


@pytest.mark.parametrize(
    "flags",
    [
        "-ffinite-math-only",
        "-O1 -ffinite-math-only -U__FINITE_MATH_ONLY__",
        "-O1 -fassociative-math -fno-signed-zeros",
    ],
)
def test_a_compiler_that_insists_on_fast_math_is_refused(flags, tmp_path):
    cc = compiler(tmp_path, f'exec cc "$@" {flags}')
    assert "IEEE" in python("-c", LOAD, status=1, CC=cc, XDG_CACHE_HOME=str(tmp_path)).stderr


def test_clang_with_fused_multiply_add(kernel_tests):
    """As on Apple Silicon."""
    if not shutil.which("clang"):
        pytest.skip("needs Clang")
    result = python(
        *kernel_tests,
        cwd=ROOT,
        CC="clang",
        FPCONTROL_CFLAGS="-ffp-contract=fast" + " -mfma" * (platform.machine() == "x86_64"),
    )
    assert " passed" in result.stdout


def test_ranks_with_caches_of_their_own_compile_once(tmp_path):
    cc = compiler(tmp_path, f'echo >>{tmp_path}/runs; exec cc "$@"')
    own_cache = f"os.environ['XDG_CACHE_HOME'] = f'{tmp_path}/{{MPI.COMM_WORLD.rank}}'"
    code = f"import os; from mpi4py import MPI; {own_cache}; {LOAD}"
    on_ranks(3, sys.executable, "-c", code, CC=cc, **QUICK)
    assert (tmp_path / "runs").read_text() == "\n"
    assert len(list(tmp_path.glob("*/fpcontrol/*.so"))) == 3


def test_any_error_of_the_compiling_rank_reaches_all(tmp_path):
    code = f"""
import pathlib
from fpcontrol._kernels.loader import MPI, load
def unreadable(path):
    raise PermissionError("no access")
pathlib.Path.read_text = unreadable
try:
    load(MPI.COMM_WORLD)
except PermissionError:
    pathlib.Path("{tmp_path}", str(MPI.COMM_WORLD.rank)).touch()
"""
    on_ranks(2, sys.executable, "-c", code)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "1"]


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
    python("-c", LOAD, CC=compiler(tmp_path, "exit 1"), **cache)
    python("-c", LOAD, CC="env cc", **cache)
    assert len(list(tmp_path.glob("fpcontrol/*.so"))) == 2


def test_a_second_job_leaves_the_first_ones_library_in_place(tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path), **QUICK}
    python("-c", LOAD, **cache)
    (library,) = tmp_path.glob("fpcontrol/*.so")
    with library.open() as mapped:
        # NFS may hide a new file from a listing.
        hide = "lambda p, n, glob=Path.glob, **o: [] if '.so' in str(n) else glob(p, n, **o)"
        python("-c", f"from pathlib import Path; Path.glob = {hide}; {LOAD}", **cache)
        assert os.fstat(mapped.fileno()).st_ino == library.stat().st_ino


def test_a_library_is_not_sent_to_another_processor(tmp_path):
    cc = compiler(tmp_path, f'echo >>{tmp_path}/runs; exec cc "$@"')
    for rank, features in enumerate(["avx2", "avx2 avx512f", "avx2"]):
        (tmp_path / f"cpu{rank}").write_text(f"flags : {features}\n")
    own_kind = f"cache._PROCESSORS = f'{tmp_path}/cpu{{MPI.COMM_WORLD.rank}}'"
    code = f"from fpcontrol._kernels.loader import MPI, cache; {own_kind}; {LOAD}"
    on_ranks(3, sys.executable, "-c", code, CC=cc, XDG_CACHE_HOME=str(tmp_path), **QUICK)
    assert (tmp_path / "runs").read_text() == "\n\n"


def test_files_left_over_from_an_earlier_release_are_ignored(tmp_path):
    sweep = shutil.copytree(ROOT / "fpcontrol", tmp_path / "fpcontrol") / "_solvers/sweep"
    for suffix in ".c", ".h":
        shutil.copy(sweep / f"coupled_bands{suffix}", sweep / f"team{suffix}")
    code = f"import fpcontrol; assert fpcontrol.__file__.startswith('{tmp_path}'); {LOAD}"
    python("-c", code, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache"), **QUICK)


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


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names instruction sets of x86")
@pytest.mark.parametrize(
    "flags, on_compute_node, status",
    [("", "fpu sse2 another_flag", 0), ("-msse3", "sse2 pni", 0), ("-msse3", "sse2", 1)],
)
def test_a_login_nodes_library_serves_where_it_can_run(flags, on_compute_node, status, tmp_path):
    def load(features, cc, status):
        (tmp_path / "cpu").write_text(f"flags : {features}\n")
        code = f"from fpcontrol._kernels import cache; cache._PROCESSORS = '{tmp_path}/cpu'; {LOAD}"
        return python("-c", code, status=status, CC=cc, XDG_CACHE_HOME=str(tmp_path), **QUICK)

    load("fpu sse2 pni avx512f", compiler(tmp_path, f'exec cc "$@" {flags}'), 0)
    assert ("needs a C compiler" in load(on_compute_node, "none", status).stderr) == bool(status)
