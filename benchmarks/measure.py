"""Clocks, the unit of cost, memory, and tables."""

import argparse
import ctypes
import gc
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol._fem.assembly import matrix_of
from fpcontrol.forms import mass_form

# The benchmarks share the demos' initial data.
sys.path.append(str(Path(__file__).parents[1] / "demos"))

WORLD = MPI.COMM_WORLD
OUTPUT = Path("output/benchmarks")

Rows = Iterator[list[Any]]


def interpolated(V: fem.FunctionSpace, formula: Callable[..., Any]) -> fem.Function:
    """A new Function."""
    u = fem.Function(V)
    u.interpolate(formula)
    return u


def timed(action: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The seconds that the slowest rank takes, and the result."""
    WORLD.Barrier()
    start = time.perf_counter()
    result = action(*arguments)
    return WORLD.allreduce(time.perf_counter() - start, MPI.MAX), result


def median_time(action: Callable[[], Any], repeats: int = 7) -> float:
    """The median of several timings."""
    return float(np.median([timed(action)[0] for _ in range(repeats)]))


class Unit:
    """One solve of the pinned ``M_L − M_C`` to 1e-10, by CG and GAMG with PETSc's defaults."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        matrix = matrix_of(mass_form(V))
        lumped = matrix.getRowSum()
        matrix.scale(-1.0)
        matrix.setDiagonal(lumped, PETSc.InsertMode.ADD_VALUES)
        matrix.scale(1 / lumped.max()[1])
        matrix.zeroRowsColumns([0] if WORLD.rank == 0 else [])
        self._ksp = PETSc.KSP().create(WORLD)
        self._ksp.setOperators(matrix)
        self._ksp.setType("cg")
        self._ksp.getPC().setType("gamg")
        self._ksp.setTolerances(rtol=1e-10)
        self._solution, self._source = matrix.createVecs()
        self._source.array_w[:] = np.random.default_rng(WORLD.rank).normal(size=lumped.local_size)
        self.solve()

    def solve(self) -> None:
        """Do the unit of work."""
        self._ksp.solve(self._source, self._solution)


def _memory(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return 1024 * int(found[1])


def resident_bytes() -> int:
    """The memory in use, after free memory has gone back to the system. Linux only."""
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    return _memory("VmRSS")


def reset_peak() -> int:
    """Start to measure a peak, and return the memory in use."""
    before = resident_bytes()
    Path("/proc/self/clear_refs").write_text("5")
    return before


def peak_bytes() -> int:
    """The most memory in use since `reset_peak`."""
    return _memory("VmHWM")


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown on rank 0, each row as soon as it is measured."""

    def show(text: str) -> None:
        if WORLD.rank == 0:
            print(text, flush=True)

    def line(cells: Sequence[Any]) -> str:
        return "| " + " | ".join(map(_cell, cells)) + " |"

    show(f"\n{title}\n\n{line(header)}\n{line(['---'] * len(header))}")
    for row in rows:
        show(line(row))


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(by_name)}; default: all")
    names = parser.parse_args().parts
    if unknown := set(names) - set(by_name):
        parser.error(f"unknown parts {', '.join(unknown)}; choose from {', '.join(by_name)}")
    for name in names or by_name:
        by_name[name]()


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
