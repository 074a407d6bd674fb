"""Each demo's quick case leaves its bounds without the step, and keeps them with it."""

import json
import os
import shutil
import sys

import numpy as np
import pytest
import pyvista
from launch import ROOT, python, run

from cases import VERSION

BOUNDS = {
    "quickstart": (0, 1),
    "remap": (0, 1),
    "solid_body_rotation": (0, 1),
    "mass_spreading": (0, 1),
    "droplets_2d": (-1, 1),
    "droplets_3d": (-1, 1),
    "spinodal_3d": (-1, 1),
    "cahn_hilliard_mixed": (0, 1),
    "diffusion_trapping": (0, 6e25),
    "rotation_dg": (1, 2),
    "three_phases": (0, 1),
    "adaptive_front": (0, 1),
    "inverse_problem": (0, np.inf),
    "infiltration": (-10.05, 0),
    "blast_wave": (0, np.inf),
    "stretched_polymer": (0.999e-3, np.inf),
    "chemotaxis": (0, np.inf),
    "moving_shore": (0, np.inf),
    "three_ways": (0, 1),
}
STANDALONE = ["quickstart", "cahn_hilliard_mixed"]
# By demo, the DOLFINx that it needs.
NEEDS = dict.fromkeys(
    ["cahn_hilliard_mixed", "diffusion_trapping", "infiltration", "adaptive_front"], (0, 10)
) | {"inverse_problem": (0, 11)}
RUN_DEMO = ROOT / "docker/run-demo"


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def quick_run(tmp_path_factory):
    root = tmp_path_factory.mktemp("demos")

    def folder(name):
        if not (root / name).exists():
            script = ROOT / "demos" / f"{name}.py"
            if name in STANDALONE:
                script = shutil.copy(script, tmp_path_factory.mktemp("empty"))
            python(script, "--quick", "--out", root / name, cwd=root)
        return root / name

    return folder


@pytest.mark.parametrize("name", BOUNDS)
def test_quick_case(name, quick_run, tmp_path):
    if NEEDS.get(name, VERSION) > VERSION:
        refusal = python(ROOT / "demos" / f"{name}.py", "--quick", status=1, cwd=tmp_path).stderr
        assert "needs DOLFINx {}.{} or later".format(*NEEDS[name]) in refusal
        return
    folder = quick_run(name)
    (lower, upper) = BOUNDS[name]
    found = summary(folder)
    low, high = found.get("target_extremes", found["target_range"])
    assert low < lower or high > upper
    low, high = found.get("extremes", found["range"])
    # The lumped projection that some start from is within bounds only to round-off.
    assert lower <= low < high <= upper * (1 + 1e-14)
    assert abs(found["mass_defect"]) < 1e-11
    assert found["difference_range"][0] < found["difference_range"][1]
    grid = pyvista.read(folder / "optimum.pvd")[0]
    assert list(grid.get_data_range("optimum")) == pytest.approx(found["range"])
    pictures = [pyvista.read(path).active_scalars for path in folder.glob("*.png")]
    assert pictures or name == "diffusion_trapping"
    assert all(len(np.unique(pixels[::7], axis=0)) > 50 for pixels in pictures)


@pytest.mark.parametrize("name", ["solid_body_rotation", "rotation_dg", "diffusion_trapping"])
def test_the_demos_notice_mass_that_the_report_hides(name, tmp_path):
    if NEEDS.get(name, VERSION) > VERSION:
        pytest.skip("DOLFINx 0.9 has no NonlinearProblem that solves")
    code = f"""
import runpy, sys
sys.path.insert(0, {str(ROOT / "demos")!r})
import support.common, fpcontrol
fpcontrol.plot.save = lambda *_, **__: None
apply = fpcontrol.BoundPreservingStep.apply
def leaking(step, u, **out):
    report = apply(step, u, **out)
    out.get('out', u).x.array[:] *= 1 - 1e-9
    return report
fpcontrol.BoundPreservingStep.apply = leaking
runpy.run_path({str(ROOT / "demos" / name)!r} + ".py")
"""
    python("-c", code, "--quick", "--out", tmp_path)
    assert summary(tmp_path)["mass_defect"] < -1e-9


@pytest.mark.skipif(VERSION < (0, 11), reason="dolfinx-adjoint 0.4 needs DOLFINx 0.11")
def test_the_inverse_problem_descends(quick_run):
    assert summary(quick_run("inverse_problem"))["share_of_misfit_left"] < 0.1


def test_the_averages_beat_feeding_back(quick_run):
    found = summary(quick_run("three_ways"))
    assert found["error_averages"] < found["error_fed_back"]


def test_the_flows_beat_clipping(quick_run):
    blast = summary(quick_run("blast_wave"))
    lake = summary(quick_run("moving_shore"))
    assert abs(blast["energy_defect"]) < 1e-13 and blast["energy_defect_clipped"] > 0.1
    assert lake["depth_error"] < 0.1 < lake["depth_error_clipped"]


def test_the_index_names_every_file():
    index = (ROOT / "demos/README.md").read_text()
    assert [
        path.name for path in (ROOT / "demos").rglob("[a-z]*.py") if path.name not in index
    ] == []


def test_the_papers_demos_run_from_their_folder_too():
    assert "--mobility" in python(ROOT / "demos/paper/droplets_2d.py", "--help").stdout


def test_help_and_a_mistyped_option():
    assert "--mobility" in python(ROOT / "demos/droplets_2d.py", "--help").stdout
    assert "--steps" in python(ROOT / "demos/remap.py", "--steps", "3", status=2).stderr


def test_the_docker_entry_lists_the_demos(tmp_path):
    lines = run(RUN_DEMO, cwd=tmp_path).stdout.splitlines()
    assert {line.split()[0] for line in lines if line.startswith("  ")} == set(BOUNDS)


@pytest.mark.parametrize(
    "arguments, message",
    [(["shapes"], "no demo named shapes"), (["--ranks", "0", "remap"], "positive whole number")],
)
def test_the_docker_entry_refuses(arguments, message, tmp_path):
    assert message in run(RUN_DEMO, *arguments, cwd=tmp_path, status=2).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="the script is for the image")
def test_two_ranks_give_the_same_files_to_the_folders_owner(tmp_path, quick_run):
    owner = os.getuid() or 4321
    os.chown(tmp_path, owner, -1)
    run(RUN_DEMO, "--ranks", 2, "remap", "--quick", cwd=tmp_path)
    parallel = tmp_path / "remap"
    serial = quick_run("remap")
    assert len(list(parallel.glob("optimum*.vtu"))) == 2
    assert {path.stat().st_uid for path in tmp_path.rglob("*")} == {owner}
    for key in ("target_range", "range", "difference_range"):
        assert summary(parallel)[key] == pytest.approx(summary(serial)[key], abs=1e-6)
    first, second = (pyvista.read(f / "difference.png").active_scalars for f in (parallel, serial))
    assert np.abs(first.astype(int) - second).mean() < 0.1
