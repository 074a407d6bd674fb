"""The command line, progress bar and output that all demos share."""

import argparse
import json
import re
import sys
from collections.abc import Iterable, Mapping
from itertools import dropwhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import petsc4py

# Before DOLFINx starts PETSc, so that options such as -log_view work.
petsc4py.init(
    [sys.argv[0], *dropwhile(lambda word: not re.match(r"-[a-z]{2}", word), sys.argv[1:])]
)

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, io
from tqdm import tqdm

from fpcontrol import BoundPreservingStep, plot

WORLD = MPI.COMM_WORLD


def require_dolfinx(oldest: str) -> None:
    """End a demo that an older DOLFINx cannot run."""
    found, needed = ([*map(int, v.split(".")[:2])] for v in (dolfinx.__version__, oldest))
    if found < needed:
        sys.exit(f"This demo needs DOLFINx {oldest} or later. fpcontrol itself runs on 0.9 too.")


def parse(
    description: str | None, quick: Mapping[str, Any], **parameters: tuple[Any, str]
) -> argparse.Namespace:
    """Read the command line. Each parameter has a default, or a list of choices, and a text."""
    parser = argparse.ArgumentParser(
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="PETSc options, such as -tao_monitor or -log_view, go last.",
        allow_abbrev=False,
    )
    name = Path(sys.argv[0]).stem
    parser.add_argument(
        "--out", type=Path, default=Path("output", name), metavar="DIR", help="default: %(default)s"
    )
    parser.add_argument("--quick", action="store_true", help="a small case that takes seconds")
    solvers = ["newton", "tron", "bqnls", "lin-more", "sweep"]
    parameters.setdefault("solver", (solvers, "the step's solver"))
    for key, (default, text) in parameters.items():
        choices = default if isinstance(default, list) else None
        default = choices[0] if choices else default
        text = f"{text} (default: {default if choices else format(default, '.6g')})"
        parser.add_argument(
            f"--{key}", type=type(default), default=default, choices=choices, help=text
        )
    if "--quick" in sys.argv:
        parser.set_defaults(**quick)
    arguments, rest = parser.parse_known_args()
    if rest and (not rest[0].startswith("-") or any(word.startswith("--") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    for key in parameters:
        if isinstance(value := getattr(arguments, key), int | float) and not value > 0:
            parser.error(f"--{key} must be positive")
    arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments


def progress(count: float, label: str = "time steps") -> Iterable[int]:
    """A range with a progress bar on rank 0."""
    return tqdm(range(max(round(count), 1)), label, disable=WORLD.rank > 0, mininterval=0.5)


def value_range(u: fem.Function) -> list[float]:
    """The least and the largest dof over all ranks."""
    low = u.x.array.min(initial=np.inf)
    high = u.x.array.max(initial=-np.inf)
    return [WORLD.allreduce(float(low), MPI.MIN), WORLD.allreduce(float(high), MPI.MAX)]


def integral(expression: ufl.core.expr.Expr) -> float:
    """The integral over the whole mesh."""
    return WORLD.allreduce(float(fem.assemble_scalar(fem.form(expression * ufl.dx))))


class MassMeter:
    """Applies steps, and measures by assembly how much they change the mass of ``density``."""

    def __init__(self, density: ufl.core.expr.Expr) -> None:
        self._form = fem.form(density * ufl.dx)
        self.defect = 0.0

    def apply(self, step: BoundPreservingStep, u: fem.Function) -> None:
        """Correct ``u``, and add the relative change that no boundary explains to ``defect``."""
        before = WORLD.allreduce(fem.assemble_scalar(self._form))
        supplied = step.apply(u).boundary_mass
        self.defect += (WORLD.allreduce(fem.assemble_scalar(self._form)) - supplied) / before - 1


def with_values(u: fem.Function, values: np.ndarray) -> fem.Function:
    """A new Function on the space of ``u``."""
    result = fem.Function(u.function_space)
    result.x.array[:] = values
    return result


def picture(
    path: Path,
    fields: Mapping[str, fem.Function],
    style: plot.Style = "relief",
    bounds: tuple[float, float] | None = None,
) -> None:
    """Collect the fields on rank 0 and draw them."""
    pieces = {title: WORLD.gather(plot.piece(u)) or [] for title, u in fields.items()}
    if WORLD.rank == 0:
        plot.save(path, pieces, style=style, bounds=bounds)


def finish(
    out: Path,
    target: fem.Function,
    u: fem.Function,
    difference: fem.Function,
    mass_defect: float,
    **extra: Any,
) -> None:
    """Write the fields for ParaView and summary.json, and print the summary."""
    for name, field in [("target", target), ("optimum", u), ("difference", difference)]:
        field.name = name
        with io.VTKFile(WORLD, out / f"{name}.pvd", "w") as file:
            file.write_function(field)
    summary = {
        "target_range": value_range(target),
        "range": value_range(u),
        "difference_range": value_range(difference),
        "mass_defect": mass_defect,
        **extra,
    }
    if WORLD.rank == 0:
        (out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
        for key, value in summary.items():
            print(f"{key:24}", ", ".join(f"{number:.6g}" for number in np.atleast_1d(value)))
        print(f"Pictures and fields are in {out}")
