"""The order of the package's layers, and its C files."""

import ast
import graphlib
import os
import re
import sys

import pytest
from launch import ROOT, python, run

PACKAGE = ROOT / "fpcontrol"
# From the bottom up. A module imports only from its own layer and from those before it.
LAYERS = [
    ["_compat"],
    ["_arrays", "_version", "errors", "report"],
    ["_record"],
    ["_log"],
    ["_kernels"],
    ["_petsc"],
    ["_graph"],
    ["_solvers.base"],
    ["_solvers.linear"],
    ["_solvers.dual"],
    ["_solvers.primal", "_solvers.sweep"],
    ["_solvers.coupled"],
    ["_solvers"],
    ["_correction"],
    ["bounds", "formulations"],
    ["_fem"],
    ["_call"],
    ["_transfer", "_derivative", "_systems"],
    ["checkpoint", "ledger", "linearization", "step"],
    ["remap", "forms", "plot", "systems"],
    [""],
]
FIRST_WITH_ELEMENTS = LAYERS.index(["bounds", "formulations"])
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def layer(module):
    name = module.partition(".")[2]
    places = {part: place for place, parts in enumerate(LAYERS) for part in parts}
    while name not in places:
        name = name.rpartition(".")[0]
        assert name, f"{module} belongs to no layer"
    return places[name]


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_layers_are_in_order_and_no_import_circle_exists():
    imported = {module: set(imports(module)) & MODULES.keys() for module in MODULES}
    assert [(a, b) for a in imported for b in imported[a] if layer(b) > layer(a)] == []
    assert len(list(graphlib.TopologicalSorter(imported).static_order())) == len(MODULES)
    for module in MODULES:
        if 0 < layer(module) < FIRST_WITH_ELEMENTS:
            packages = {name.partition(".")[0] for name in imports(module)}
            assert not packages & {"dolfinx", "basix", "ufl"}, module


def test_one_file_knows_the_versions():
    probe = re.compile(r"hasattr\(|getVersion|\.__version__|except (AttributeError|TypeError):")
    assert [
        name for name, path in MODULES.items() if layer(name) and probe.search(path.read_text())
    ] == []


@pytest.mark.parametrize("source", sorted(PACKAGE.rglob("*.c")), ids=lambda path: path.stem)
def test_each_c_file_compiles_alone_and_without_a_warning(source, tmp_path):
    flags = [
        "-std=c99",
        "-O2",
        "-fopenmp-simd",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-Wmissing-prototypes",
    ]
    run("cc", *flags, f"-I{PACKAGE}", "-c", source, "-o", tmp_path / "kernel.o")


@pytest.mark.skipif(sys.platform != "linux", reason="preloads GCC's sanitizer")
def test_the_kernels_under_sanitizers(kernel_tests):
    library = run("gcc", "-print-file-name=libasan.so").stdout.strip()
    assert os.path.isabs(library), "GCC's address sanitizer is not installed"
    result = python(
        *kernel_tests,
        "--capture=sys",
        cwd=ROOT,
        CC="env -u LD_PRELOAD gcc",
        FPCONTROL_CFLAGS="-g -fsanitize=address,undefined -fno-sanitize-recover=all",
        # The C++ library must be there before the sanitizer looks for its exceptions.
        LD_PRELOAD=f"{library} libstdc++.so.6",
        ASAN_OPTIONS="detect_leaks=0",
        # Open MPI would overwrite the sanitizer's mmap with its own hooks, and crash.
        OMPI_MCA_memory="^patcher",
    )
    assert " passed" in result.stdout
