"""Several fields with a total: their cost over that of separate calls."""

from typing import Any

from measure import run_parts, table, timed

import numpy as np

from fpcontrol import BoundPreservingStep, LocalBounds
from support.swirl import Swirl


def _coupled_over_separate(n: int, element: tuple[str, int], solver: Any, local: bool) -> list[Any]:
    """Both get the same targets: those of the coupled run."""
    swirl = Swirl(n, element)
    log = []
    phases, old, copies = (swirl.start() for _ in range(3))
    bounds: list[Any] = [LocalBounds(u, (0, 1)) if local else (0, 1) for u in old]
    coupled = BoundPreservingStep([swirl.V] * 3, bounds, total=1.0, solver=solver)
    steps = [BoundPreservingStep(swirl.V, each, solver=solver) for each in bounds]
    for _ in range(30):
        for before, phase in zip(old, phases, strict=True):
            before.x.array[:] = phase.x.array
        scheme = timed(swirl.advance, phases)[0]
        for copy, phase in zip(copies, phases, strict=True):
            copy.x.array[:] = phase.x.array
        separate = timed(lambda: [s.apply(u) for s, u in zip(steps, copies, strict=True)])[0]
        seconds, report = timed(coupled.apply, phases)
        log.append([seconds, separate, scheme, report.iterations, report.handed_over])
    seconds, separate, scheme, iterations, handed_over = np.mean(log[10:], axis=0)
    return [seconds / separate, seconds / scheme, iterations, handed_over]


def total() -> None:
    """Three fractions in a vortex."""
    p1 = "Lagrange", 1
    cases = [(64, p1, False), (256, p1, False), (64, p1, True), (64, ("Lagrange", 2), False)]
    rows = (
        [f"{element[0]} {element[1]}, {n}²", "local" if local else "global", solver]
        + _coupled_over_separate(n, element, solver, local)
        for n, element, local in [*cases, (64, ("DG", 1), False)]
        for solver in ("sweep", "newton")
    )
    figures = ["over three steps", "over the scheme", "iterations", "share handed over"]
    table("A total of three fields", ["case", "bounds", "solver", *figures], rows)


if __name__ == "__main__":
    run_parts(__doc__, total)
