"""How the work of each solver grows with the mesh, in the lean loop of `loop.py`."""

import time
from pathlib import Path
from typing import Any

from measure import WORLD, run_parts, table

import numpy as np
from matplotlib.figure import Figure

from fpcontrol import BoundPreservingStep, LocalBounds
from loop import Loop
from ranks import on_ranks, serve

PRIMAL = "lin-more", "tron", "bqnls"
SIZES = 32, 64, 128, 256, 512
# The paper's mean function evaluations in a call, by cells per side.
PAPER = {
    "droplets in 2D": {8: 4.75, 16: 4.74, 32: 5.59, 64: 9.78, 128: 18.35},
    "droplets in 3D": {8: 4.03, 16: 4.38, 32: 5.80, 64: 9.71},
}


def _work(solver: Any, dim: int, n: int, is_local: bool) -> list[float]:
    """Iterations, Hessian products, linear iterations and cost, as means of calls 3 to 6."""
    loop = Loop(dim, n, ("Lagrange", 1))
    step = BoundPreservingStep(loop.V, LocalBounds(loop.old) if is_local else (0, 1), solver=solver)
    rows = []
    for _ in range(6):
        start = time.process_time()
        loop.advance()
        middle = time.process_time()
        report = step.apply(loop.u)
        cost = (time.process_time() - middle) / (middle - start)
        rows.append([report.iterations, report.hessian_products, report.linear_iterations, cost])
    return np.mean(WORLD.bcast(rows[2:]), axis=0).tolist()


def meshes() -> None:
    """All solvers under global bounds in 2D, and the manual's picture."""
    solvers = *PRIMAL, "newton", "sweep"
    found = {solver: np.array([_work(solver, 2, n, False) for n in SIZES]) for solver in solvers}
    rows = (
        [solver, f"{n}²", *map(float, row)]
        for solver, results in found.items()
        for n, row in zip(SIZES, results, strict=True)
    )
    table("Work", ["solver", "mesh", "iterations", "products", "linear iterations", "cost"], rows)

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    iterations, products, costs = figure.subplots(1, 3)
    for number, (solver, results) in enumerate(found.items()):
        style = {"marker": "o", "color": f"C{number}", "label": solver}
        iterations.loglog(SIZES, results[:, 0], **style)
        costs.loglog(SIZES, results[:, 3], **style)
        if solver in PRIMAL:
            products.loglog(SIZES, results[:, 1], **style)
    for (name, counts), line in zip(PAPER.items(), ("ks--", "k^:"), strict=True):
        # The paper evaluates the function once more than it iterates.
        steps = [count - 1 for count in counts.values()]
        iterations.loglog(list(counts), steps, line, label=f"paper, {name}")
    titles = "iterations in a call", "Hessian products in a call", "time of a call, in time steps"
    for axes, title in zip((iterations, products, costs), titles, strict=True):
        ticks = [8, 16, *SIZES] if axes is iterations else list(SIZES)
        axes.set(title=title, xlabel="cells per side")
        axes.set_xticks(ticks, map(str, ticks))
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        axes.grid(alpha=0.3)
    products.set_ylim(1, 200)
    figure.legend(*iterations.get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(Path(__file__).parents[1] / "docs/images/work.png", dpi=100)


def others() -> None:
    """The Hessian products under local bounds, in 3D and on four ranks."""
    cases = [("local bounds", 1, 2, n, True) for n in (64, 256)]
    cases += [("3D", 1, 3, n, False) for n in (16, 40)]
    cases += [("four ranks", 4, 2, n, False) for n in (64, 256)]
    rows = (
        [name, n, *(on_ranks(ranks, _work, solver, dim, n, is_local)[1] for solver in PRIMAL)]
        for name, ranks, dim, n, is_local in cases
    )
    table("Hessian products", ["case", "cells per side", *PRIMAL], rows)


if __name__ == "__main__" and not serve(globals()):
    run_parts(__doc__, meshes, others)
