"""Stages of the paper's rotation through our four optimizers, and through ROL and OSQP."""

import itertools
from collections.abc import Callable

from measure import Rows, Unit, median_time, peak_bytes, reset_peak, table, timed

import numpy as np
from dolfinx import fem

from fpcontrol import BoundPreservingStep, LocalBounds
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.subspace import Subspace
from fpcontrol._solvers.catalogue import SolverName
from outside_solvers import Osqp, Outcome, Rol, Stage
from problems import Rotation
from support.shapes import q1_space

# The first stage of each window of consecutive stages, and their length.
WINDOW_STARTS = 20, 1000
WINDOW_LENGTH = 24


def record_windows() -> np.ndarray:
    """Return the field before each stage of the windows, and the stage's uncorrected result."""
    rotation = Rotation()
    step = BoundPreservingStep(rotation.V, rotation.bounds)
    stages = itertools.count()
    recorded = []

    def correct(stage: fem.Function) -> None:
        number = next(stages)
        if any(0 <= number - start < WINDOW_LENGTH for start in WINDOW_STARTS):
            recorded.append([rotation.heun.stage_start.x.array.copy(), stage.x.array.copy()])
        step.apply(stage)

    state = rotation.initial.copy()
    while len(recorded) < len(WINDOW_STARTS) * WINDOW_LENGTH:
        rotation.heun.advance(state, correct)
    return np.reshape(recorded, (len(WINDOW_STARTS), WINDOW_LENGTH, 2, -1))


windows = record_windows()
V = q1_space(128)
graph = Discretization(Subspace(V), None, None).graph
unit = Unit(V)
u = fem.Function(V)
u_old = fem.Function(V)
reference = BoundPreservingStep(V, LocalBounds(u_old), rtol=1e-11)

Solve = Callable[[np.ndarray, Stage], Outcome]


def stage_of(fields: np.ndarray) -> Stage:
    """A recorded problem with its optimum. The outside solvers' errors confirm that optimum."""
    u_old.x.array[:], u.x.array[:] = fields
    reference.apply(u)
    return Stage(*(values - fields[1] for values in (*graph.neighbour_range(fields[0]), u.x.array)))


def ours(solver: SolverName) -> Solve:
    """One of the four solvers, at its defaults."""
    step = BoundPreservingStep(V, LocalBounds(u_old), solver=solver)

    def solve(fields: np.ndarray, stage: Stage) -> Outcome:
        u_old.x.array[:], u.x.array[:] = fields
        seconds, report = timed(step.apply, u)
        error = stage.error(u.x.array - fields[1])
        return Outcome(seconds, report.iterations, report.linear_iterations, error)

    return solve


def outside(solver: Osqp | Rol) -> Solve:
    """A solver that needs only the bounds."""
    return lambda _, stage: solver.solve(stage)


def rows() -> Rows:
    """Each solver takes consecutive stages of each window, after some to warm up."""
    stages = [[stage_of(fields) for fields in window] for window in windows]
    scale = np.abs(stages[0][0].optimum).max()
    solvers: dict[str, tuple[Callable[[], Solve], slice, int]] = {
        "newton": (lambda: ours("newton"), slice(None), 2),
        "lin-more": (lambda: ours("lin-more"), slice(1, 4), 1),
        "tron": (lambda: ours("tron"), slice(1, 4), 1),
        "bqnls": (lambda: ours("bqnls"), slice(1, 3), 1),
        "OSQP": (lambda: outside(Osqp(graph, scale)), slice(6), 2),
        "ROL": (lambda: outside(Rol(graph)), slice(2, 3), 0),
    }
    first = None
    for name, (create, chosen, warm_up) in solvers.items():
        outcomes = []
        units = []
        before = reset_peak()
        for window, problems in zip(windows, stages, strict=True):
            solve = create()
            outcomes += list(map(solve, window[chosen], problems[chosen]))[warm_up:]
            units.append(median_time(unit.solve))
            del solve
        seconds, *counts = np.mean(
            [(o.seconds, o.iterations, o.linear_iterations) for o in outcomes], axis=0
        )
        first = first or seconds
        error = max(outcome.error for outcome in outcomes)
        megabytes = (peak_bytes() - before) / 1e6
        yield [
            name,
            len(outcomes),
            1e3 * seconds,
            seconds / np.mean(units),
            seconds / first,
            *counts,
            error,
            megabytes,
        ]


header = ["solver", "stages", "ms", "units", "over newton", "iterations", "linear its"]
table("Rotation stages, 128²", [*header, "largest error", "peak MB"], rows())
