"""A full turn of the 128² solid body rotation: the cost of a stage, and accuracy per second."""

from collections.abc import Callable
from typing import Any

from measure import OUTPUT, Rows, Unit, interpolated, run_parts, table, timed

import numpy as np
from dolfinx import fem

from fct import FluxCorrectedTransport
from fpcontrol import BoundPreservingStep, DensityTarget, forms
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._fem.subspace import Subspace
from problems import Rotation
from shapes import three_bodies

#: Consecutive stages from four parts of the turn, as (last field, target), for peers.py.
RECORDED = OUTPUT / "stages.npy"
_RECORDED_STARTS, _RECORDED_STAGES = (20, 4000, 8000, 12000), 24
_ACCURACY = ["correction", "error", "mass change", "far field", "least", "largest", "seconds"]


def _accuracy(rotation: Rotation, u: fem.Function) -> list[float]:
    values, mass = u.x.array, forms.lumped_mass(rotation.V).x.array
    error = mass @ np.abs(values - interpolated(rotation.V, three_bodies).x.array)
    change = mass @ values / (mass @ rotation.initial.x.array) - 1
    far = np.hypot(*(rotation.V.tabulate_dof_coordinates()[:, :2] - 0.5).T) > 0.6
    return [error, change, np.abs(values[far]).max(), values.min(), values.max()]


def newton() -> None:
    """The default solver, with the unit timed between its stages."""
    rotation = Rotation()
    unit, step = Unit(rotation.V), BoundPreservingStep(rotation.V, rotation.bounds)
    log: list[tuple[float, int, int]] = []
    recorded = []

    def correct(stage: fem.Function) -> None:
        if any(0 <= len(log) - start < _RECORDED_STAGES for start in _RECORDED_STARTS):
            recorded.append([rotation.heun.stage_start.x.array.copy(), stage.x.array.copy()])
        seconds, report = timed(step.apply, stage)
        log.append((seconds, report.iterations, report.linear_iterations))

    u, total, units = rotation.initial.copy(), 0.0, []
    for index in range(rotation.steps):
        total += timed(rotation.heun.advance, u, correct)[0]
        if index % 20 == 0:
            units.append(timed(unit.solve)[0])
    OUTPUT.mkdir(parents=True, exist_ok=True)
    np.save(RECORDED, np.reshape(recorded, (-1, _RECORDED_STAGES, 2, len(u.x.array))))

    def row(name: str, stages: Any, unit_times: Any) -> list[Any]:
        seconds, iterations, linear = np.mean(stages, axis=0)
        return [name, iterations, linear, 1e3 * seconds, seconds / np.mean(unit_times)]

    quarters = zip("1234", np.array_split(log, 4), np.array_split(units, 4), strict=True)
    rows = [*(row(*quarter) for quarter in quarters), row("all", log, units)]
    table("Rotation, per stage", ["quarter", "Newton steps", "linear its", "ms", "units"], rows)
    table("Rotation, full turn", _ACCURACY, [["fpcontrol", *_accuracy(rotation, u), total]])


def others() -> None:
    """The same turn with what users would do instead."""
    rotation = Rotation()
    V, heun = rotation.V, rotation.heun
    graph = Discretization(Subspace(V), None, None).graph
    density = BoundPreservingStep(V, rotation.bounds, solver="lin-more", objective=DensityTarget())

    def clip(u: fem.Function) -> None:
        np.clip(u.x.array, *graph.neighbour_range(heun.stage_start.x.array), out=u.x.array)

    methods: dict[str, Callable[[fem.Function], None]] = {
        "none": heun.advance,
        "clipping": lambda u: heun.advance(u, clip),
        "OBFEM-DD": lambda u: heun.advance(u, density.apply),
        "Zalesak FCT": FluxCorrectedTransport(V, rotation.velocity, rotation.dt).advance,
    }

    def rows() -> Rows:
        for name, advance in methods.items():
            u = rotation.initial.copy()
            seconds = sum(timed(advance, u)[0] for _ in range(rotation.steps))
            yield [name, *_accuracy(rotation, u), seconds]

    table("Rotation, full turn", _ACCURACY, rows())


if __name__ == "__main__":
    run_parts(__doc__, newton, others)
