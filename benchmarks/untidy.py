"""What the sweep costs in loops whose faint violations cover the mesh, and what the ledger adds."""

import time
from collections.abc import Callable

from measure import WORLD, run_parts, table, timed

import numpy as np
from dolfinx import fem, mesh

from fpcontrol import BoundPreservingStep
from fpcontrol._call.accounts import Accounts
from loop import Loop, UntidyLoop

KINDS = "tidy", "multigrid", "leaky", "diffusion"


def ratio(dim: int, n: int, kind: str, runs: int) -> float:
    """The median over some runs of nine time steps, in time steps of the scheme."""
    loop = Loop(dim, n, ("Lagrange", 1)) if kind == "tidy" else UntidyLoop(dim, n, kind)
    start = loop.u.x.array.copy()
    step = BoundPreservingStep(loop.V, (0, 1), solver="sweep")

    def correct(u: object) -> None:
        assert not step.apply(u).handed_over

    ratios = []
    for _ in range(runs):
        loop.u.x.array[:] = start
        scheme, sweep = loop.seconds(correct, steps=9)
        ratios.append(sweep / scheme)
    return float(np.median(ratios))


def loops() -> None:
    """Each loop on each mesh."""
    meshes = [(2, 256, 5), (2, 512, 5), (2, 1024, 1), (3, 32, 5), (3, 64, 1)]
    rows = (
        [f"{n}{'²³'[dim - 2]}", *(ratio(dim, n, kind, runs) for kind in KINDS)]
        for dim, n, runs in meshes
    )
    table("The sweep, in time steps of the scheme", ["mesh", *KINDS], rows)


def hand_over() -> None:
    """A broad hole beside a hat in 1D, which the sweep hands over, without and with noise."""

    def row(cells: int) -> list[object]:
        V = fem.functionspace(mesh.create_unit_interval(WORLD, cells), ("Lagrange", 1))
        radius = np.abs(V.tabulate_dof_coordinates()[:, 0] - 0.5)
        noise = np.random.default_rng(0).standard_normal(len(radius))
        u = fem.Function(V)
        seconds = []
        for size in 0.0, 0.0, 1e-7:
            u.x.array[:] = (1 - 4 * radius).clip(0) - 0.02 * (np.abs(radius - 0.3) < 0.02)
            u.x.array[:] += size * noise
            spent, report = timed(BoundPreservingStep(V, (0, 1), solver="sweep").apply, u)
            assert report.handed_over
            seconds.append(spent)
        return [cells, seconds[2] / seconds[1]]

    table("A hand-over", ["cells", "with noise over without"], map(row, (50_000, 200_000)))


def ledger() -> None:
    """The ledger's part of a call of the sweep."""
    spent = [0.0]

    def clocked(method: Callable[..., None]) -> Callable[..., None]:
        def wrapper(*arguments: object, **options: object) -> None:
            start = time.perf_counter()
            method(*arguments, **options)
            spent[0] += time.perf_counter() - start

        return wrapper

    for name in "add_changes", "add_report":
        setattr(Accounts, name, clocked(getattr(Accounts, name)))

    def row(n: int) -> list[object]:
        loop = Loop(2, n, ("Lagrange", 1))
        step = BoundPreservingStep(loop.V, (0, 1), solver="sweep")
        loop.seconds(step.apply, steps=5)
        step.ledger.reset()
        spent[0] = 0.0
        loop.seconds(step.apply)
        return [f"{n}²", 100 * spent[0] / step.ledger.seconds]

    table("The ledger, in percent of a call", ["mesh", "share"], map(row, (32, 64, 256, 512)))


if __name__ == "__main__":
    run_parts(__doc__, loops, hand_over, ledger)
