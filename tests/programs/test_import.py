"""What importing the package needs, and says when that is missing."""

import os
import runpy
import sys

import pytest
from launch import ROOT, python, run


def test_it_works_as_the_first_import_and_without_optional_packages():
    code = (
        "import fpcontrol, fpcontrol.forms, sys; print({'pyvista', 'pyadjoint'} & {*sys.modules})"
    )
    assert python("-c", code).stdout.strip() == "set()"


@pytest.mark.parametrize(
    "module, stand_in, messages",
    [
        ("dolfinx", "None", ["needs DOLFINx 0.9 or later", "[binary]"]),
        ("mpi4py", "None", ["needs DOLFINx 0.9 or later"]),
        (
            "dolfinx",
            "types.SimpleNamespace(__version__='0.8.0')",
            ["Found DOLFINx 0.8.0", "conda-forge"],
        ),
        ("pyvista", "None", ["pip install pyvista"]),
    ],
)
def test_a_missing_package_is_explained(module, stand_in, messages):
    code = f"import sys, types; sys.modules[{module!r}] = {stand_in}; import fpcontrol.plot"
    last_line = python("-c", code, status=1).stderr.splitlines()[-1]
    assert all(message in last_line for message in ["ImportError", *messages])


def test_a_missing_compiler_is_explained(tmp_path):
    code = "from fpcontrol._kernels.loader import MPI, load; load(MPI.COMM_WORLD)"
    result = python("-c", code, status=1, CC="no-such-compiler", XDG_CACHE_HOME=str(tmp_path))
    assert "needs a C compiler" in result.stderr


def test_set_up_without_a_usable_python_says_what_to_install(tmp_path):
    script = ROOT / "scripts/prepare-venv"
    result = run(
        script,
        "test",
        status=1,
        PYTHON="false",
        CONDA_PROGRAM="false",
        STACK="",
        VENV=str(tmp_path / "venv"),
    )
    assert "Python 3.12 or later" in result.stderr


def test_set_up_links_in_the_dolfinx_that_is_there(tmp_path):
    venv = tmp_path / "venv"
    # As under make, the environment to be made comes first.
    path = os.pathsep.join([str(venv / "bin"), os.path.dirname(sys.executable), os.environ["PATH"]])
    run(ROOT / "scripts/prepare-venv", VENV=str(venv), STACK="", PATH=path)
    code = "from mpi4py import MPI; import dolfinx; print(dolfinx.__file__)"
    assert run(venv / "bin/python", "-c", code).stdout == python("-c", code).stdout


@pytest.mark.parametrize(
    ("version", "count"),
    [("0.9.0", 0), ("0.10.0", 0), ("0.11.3", 0), ("0.12.0.dev0", 1), ("1.0", 1)],
)
def test_a_version_that_was_not_run_warns_once(version, count):
    # FFCx 0.9 sends all warnings to a silent logger, which the later versions do not.
    pretend = f"dolfinx.__version__ = {version!r}; logging.captureWarnings(False)"
    code = f"import logging, mpi4py.MPI, dolfinx; {pretend}; import fpcontrol.forms"
    assert python("-c", code).stderr.count(f"not with {version}") == count


def test_the_bare_interpreter_of_a_linked_stack_has_its_settings_and_no_others(tmp_path):
    venv = tmp_path / "venv"
    passing = {"PETSC_OPTIONS": "-log_view", "UCX_LOG_LEVEL": "trace"}
    python(ROOT / "scripts/link-stack.py", venv, CC="the-stacks-cc", **passing)
    (bare,) = venv.glob("bin/python3.*")
    code = "import os, shutil; print(os.environ['CC'], shutil.which('mpiexec'), *os.environ)"
    for interpreter in bare, venv / "bin/python":
        cc, mpiexec, *names = run("env", "-i", interpreter, "-c", code).stdout.split()
        assert (cc, mpiexec) == ("the-stacks-cc", str(venv / "bin/mpiexec"))
        assert not passing.keys() & set(names)


def test_the_folder_of_a_systems_python_does_not_hide_a_modules_mpiexec(monkeypatch, tmp_path):
    for name in "prefix", "base_prefix":
        monkeypatch.setattr(sys, name, str(tmp_path))
    monkeypatch.setenv("PATH", "/modules/bin")
    script = runpy.run_path(ROOT / "scripts/link-stack.py")
    assert script["search_path"]().split(os.pathsep) == ["/modules/bin", f"{tmp_path}/bin"]


def test_set_up_stops_at_a_dolfinx_that_does_not_start(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise RuntimeError('no network card')")
    variables = {"VENV": str(tmp_path / "venv"), "STACK": "", "PYTHONPATH": str(tmp_path)}
    result = run(ROOT / "scripts/prepare-venv", status=1, PYTHON=sys.executable, **variables)
    assert "no network card" in result.stderr
    assert not (tmp_path / "venv").exists()
