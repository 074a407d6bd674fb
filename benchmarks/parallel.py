"""Newton's method in plain wall time, on two ranks against one."""

from measure import Rows, Unit, median_time, run_parts, table, timed

import numpy as np

from fpcontrol import BoundPreservingStep
from problems import Rotation, cold_call, remap_problem
from ranks import on_ranks, serve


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
        run_parts(__doc__, speed_up)
