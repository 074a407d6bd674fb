"""What the step would cost with a core for each rank, measured on a machine with few cores.

Each rank's processor time outside MPI is taken, and the busiest rank sets the pace. The network is
left out: the counts of collective calls and of waits stand for it. Linux only.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any

from measure import OUTPUT, WORLD, peak_bytes, reset_peak, run_parts, table

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

from fpcontrol import BoundPreservingStep, LocalBounds, Remap
from loop import Loop
from ranks import on_ranks, serve, spent

P1 = ("Lagrange", 1)
RANKS = (1, 2, 4, 8, 16)
COLUMNS = ["scheme, ms", "step, ms", "ratio", "collectives", "the scheme's", "waits"]


def _costs(dim: int, n: int, element: Any, kind: str, solver: Any) -> list[float]:
    """`COLUMNS`, and the linear iterations: medians over the last 16 of 24 time steps."""
    loop = Loop(dim, n, tuple(element))
    fields = [loop.u, *(fem.Function(loop.V) for _ in range(2 * (kind == "three fields")))]
    bounds = LocalBounds(loop.old) if kind == "local bounds" else (0, 1)
    step = BoundPreservingStep([loop.V] * len(fields), bounds, solver=solver)
    correct = step.apply_to_averages if kind == "averages" else step.apply
    log = []
    reports = []
    for _ in range(24):
        scheme = len(fields) * spent(loop.advance)
        for other in fields[1:]:
            other.x.array[:] = loop.u.x.array
        log.append([scheme, spent(lambda: reports.append(correct(fields)))])
    scheme, own = np.median(np.max(WORLD.allgather(log[8:]), axis=0), axis=0).tolist()
    iterations = float(np.median([report.linear_iterations for report in reports[8:]]))
    return [
        1e3 * scheme[0],
        1e3 * own[0],
        own[0] / scheme[0],
        own[1],
        scheme[1],
        own[2],
        iterations,
    ]


def _median(runs: int, ranks: int, *case: Any, job: Callable[..., Any] = _costs) -> list[float]:
    found = [on_ranks(ranks, job, *case, clocked=True) for _ in range(runs)]
    return np.median(found, axis=0).tolist()


def _cells(dim: int, on_one_rank: int, ranks: int) -> int:
    return round(on_one_rank * ranks ** (1 / dim))


def headline() -> None:
    """The sweep with global bounds, as medians of five runs."""
    cases = [(1, 2, 256), (4, 2, 256), (1, 3, 40), (8, 3, 40)]
    rows = ([f"{n}^{d}", r, *_median(5, r, d, n, P1, "", "sweep")[:-1]] for r, d, n in cases)
    table("P1", ["mesh", "ranks", *COLUMNS], rows)


def kinds() -> None:
    """Other bounds, elements and numbers of fields, on one rank and on four."""
    cases = [(256, P1, "local bounds"), (256, P1, "three fields"), (256, P1, "averages")]
    cases += [(128, ("Lagrange", 2), "P2"), (128, ("DG", 1), "DG1")]
    rows = (
        [f"{kind}, {n}²", ranks, *_median(1, ranks, 2, n, element, kind, "sweep")[:-1]]
        for n, element, kind in cases
        for ranks in (1, 4)
    )
    table("The sweep", ["case", "ranks", *COLUMNS], rows)


def strong_and_weak() -> None:
    """The sweep on one mesh, and at a fixed size for each rank; also the picture for the manual."""
    series = {
        "strong, 256²": [(2, 256)] * len(RANKS),
        "strong, 40³": [(3, 40)] * len(RANKS),
        "weak, 128² a rank": [(2, _cells(2, 128, ranks)) for ranks in RANKS],
        "weak, 20³ a rank": [(3, _cells(3, 20, ranks)) for ranks in RANKS],
    }
    found = {
        name: [_median(1, r, *case, P1, "", "sweep") for r, case in zip(RANKS, cases, strict=True)]
        for name, cases in series.items()
    }
    rows = (
        [name, r, *each[:-1]] for name in found for r, each in zip(RANKS, found[name], strict=True)
    )
    table("The sweep, P1", ["series", "ranks", *COLUMNS], rows)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, kind in zip(figure.subplots(1, 2), ("strong", "weak"), strict=True):
        for colour, name in enumerate(name for name in found if name.startswith(kind)):
            scheme, step = np.transpose(found[name])[:2]
            axes.loglog(RANKS, scheme, "s--", color=f"C{colour}", label=f"scheme, {name}")
            axes.loglog(RANKS, step, "o-", color=f"C{colour}", label=f"step, {name}")
        axes.set(xlabel="ranks", ylabel="ms on the busiest rank")
        axes.set_xticks(RANKS, map(str, RANKS))
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        axes.legend(fontsize=8)
    figure.savefig(OUTPUT / "scaling.png", dpi=100)


def noise() -> None:
    """At 512² on 16 ranks, where the scheme's linear solver leaves noise."""
    rows = [["512²", *_median(1, 16, 2, 512, P1, "", "sweep")[:-1]]]
    table("The sweep, P1", ["case", *COLUMNS], rows)


def newton() -> None:
    """The optimum at 256²."""
    rows = ([ranks, *_median(1, ranks, 2, 256, P1, "", "newton")] for ranks in RANKS)
    table("Newton", ["ranks", *COLUMNS, "linear iterations"], rows)


def _set_up_costs(n: int) -> list[float]:
    """The busiest rank's time and peak megabytes: of a step, and of a Remap with a gap.

    Times are in assemblies of the mass matrix, which suffer alike from ranks that share a core.
    """
    logging.getLogger("fpcontrol").setLevel(logging.ERROR)
    found = []
    # The first round compiles, and loads the libraries.
    for cells in (8, n):
        old = mesh.create_rectangle(WORLD, [[0, 0], [1.004, 1]], [cells + 1] * 2)
        new = mesh.create_unit_square(WORLD, cells, cells)
        V_old, V = (fem.functionspace(domain, P1) for domain in (old, new))
        mass = fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
        makers: list[functools.partial[Any]] = [
            functools.partial(BoundPreservingStep, V, (0, 1), solver="sweep"),
            functools.partial(Remap, V_old, V, solver="sweep"),
            functools.partial(fem.assemble_matrix, mass),
        ]
        for make in makers:
            before = reset_peak()
            found.append([spent(make)[0], (peak_bytes() - before) / 1e6])
    step, remap, assembly = np.max(WORLD.allgather(found[3:]), axis=0).tolist()
    return [step[0] / assembly[0], step[1], remap[0] / assembly[0], remap[1]]


def set_up() -> None:
    """At 128² cells for each rank, as medians of three runs."""
    rows = ([r, *_median(3, r, _cells(2, 128, r), job=_set_up_costs)] for r in RANKS)
    header = ["ranks", "step, assemblies", "step, MB", "Remap, assemblies", "Remap, MB"]
    table("Set-up", header, rows)


if __name__ == "__main__":
    if not serve(globals()):
        run_parts(__doc__, headline, kinds, strong_and_weak, noise, newton, set_up)
