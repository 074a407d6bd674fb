"""Parallel runs: counts on 1, 2, 4 and 8 ranks, and the time of two ranks against one."""

from collections.abc import Callable

from measure import WORLD, Rows, Unit, interpolated, median_time, run_parts, table, timed

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol import BoundPreservingStep, Report
from problems import Rotation, cold_call, remap_problem
from ranks import on_ranks, serve
from shapes import q1_space


def _counted(step: BoundPreservingStep, run: Callable[[], list[Report]]) -> list[float]:
    """Means per call, of this package's communication and PETSc's together, and the imbalance."""
    PETSc.Log.begin()
    exchange = step._engine.discretization.graph.exchange
    events = [PETSc.Log.Event(name) for name in ("FPSolve", "VecScatterBegin")]

    def totals() -> np.ndarray:
        solve, scatter = (event.getPerfInfo() for event in events)
        reductions = exchange.reductions + solve["numReductions"] * (WORLD.size > 1)
        return np.array([reductions, exchange.halos + scatter["count"], solve["flops"]])

    apply, spent = step.apply, np.zeros(3)

    def counting_apply(u: fem.Function) -> Report:
        before, report = totals(), apply(u)
        spent[:] += totals() - before
        return report

    step.apply = counting_apply  # type: ignore[method-assign, assignment]
    reports = run()
    iterations = np.mean([(r.iterations, r.linear_iterations) for r in reports], axis=0)
    flops = WORLD.allgather(spent[2])
    return [
        *iterations,
        *spent[:2] / len(reports),
        max(flops) / np.mean(flops) if any(flops) else 1.0,
    ]


def _rotation() -> list[float]:
    rotation = Rotation()
    step = BoundPreservingStep(rotation.V, rotation.bounds)
    return _counted(step, lambda: [report for _, report in rotation.reports(step, 20)])


def _cold_remap() -> list[float]:
    target, bounds = remap_problem(256, 2)
    step = BoundPreservingStep(target.function_space, bounds)
    return _counted(step, lambda: [step.apply(target)])


def _one_cluster() -> list[float]:
    V = q1_space(256)
    u = interpolated(V, lambda x: 0.5 + np.exp(-(x[0] ** 2 + 2 * x[1] ** 2) / 0.004))
    step = BoundPreservingStep(V, (0, 1))
    return _counted(step, lambda: [step.apply(u)])


def _remap_seconds(n: int, dim: int) -> list[float]:
    target, bounds = remap_problem(n, dim)
    unit = Unit(target.function_space)
    runs = [(cold_call(target, bounds)[0], timed(unit.solve)[0]) for _ in range(3)]
    return np.median(runs, axis=0).tolist()


def _rotation_seconds(n: int, dim: int) -> list[float]:
    rotation = Rotation(n)
    log = rotation.reports(BoundPreservingStep(rotation.V, rotation.bounds), 4)
    stage = float(np.mean([seconds for seconds, _ in log[2:]]))
    return [stage, median_time(Unit(rotation.V).solve, 3)]


def counts() -> None:
    """What does not depend on the number of cores."""
    jobs = {"rotation": _rotation, "cold remap": _cold_remap, "corner cluster": _one_cluster}
    rows = ([name, n, *on_ranks(n, job)] for name, job in jobs.items() for n in (1, 2, 4, 8))
    header = ["problem", "ranks", "Newton steps", "linear its", "reductions", "halo exchanges"]
    table("Counts per call", [*header, "busiest rank over mean"], rows)


def speed_up() -> None:
    """At a million unknowns. The unit's own speed-up shows what the machine allows."""
    cases = [
        ("rotation stage", _rotation_seconds, 1000, 2),
        ("cold remap", _remap_seconds, 1000, 2),
        ("cold remap", _remap_seconds, 99, 3),
    ]

    def rows() -> Rows:
        for name, job, n, dim in cases:
            one, two = (on_ranks(count, job, n, dim) for count in (1, 2))
            yield [f"{name}, {n}^{dim}", one[0], two[0], *np.divide(one, two)]

    header = ["problem", "1 rank, s", "2 ranks, s", "speed-up", "speed-up of the unit"]
    table("Two ranks against one", header, rows())


if __name__ == "__main__":
    if not serve(globals()):
        run_parts(__doc__, counts, speed_up)
