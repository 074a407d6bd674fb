"""The paper's four tables, for its own solver and for the default one."""

from collections.abc import Callable, Sequence
from typing import Any

from measure import Rows, run_parts, table, timed

import numpy as np

from fpcontrol import BoundPreservingStep, LocalBounds, Report, forms
from problems import Rotation
from support.shapes import four_droplets, q1_space, smooth_block, two_squares

_SOLVERS: tuple[Any, ...] = ("lin-more", "newton")
_COLUMNS = ["#f", "#g", "#p", "criticality", "mass defect", "V-cycles", "ms"]
_NEWTON_COLUMNS = ["newton: steps", "linear its", "ms"]
_ROTATION_STEPS = 2
_PHASE_FIELD_STEPS = 20

Log = Sequence[tuple[float, Report]]


def _means(log: Log, *names: str) -> list[float]:
    """Means over the calls that had work to do, and last their milliseconds."""
    working = [(seconds, report) for seconds, report in log if report.max_violation] or log
    rows = [[*(abs(getattr(r, name)) for name in names), 1e3 * seconds] for seconds, r in working]
    return np.mean(rows, axis=0).tolist()


def _primal(log: Log) -> list[float]:
    counts = "function_evaluations", "gradient_evaluations", "projections"
    return _means(log, *counts, "criticality", "mass_defect", "linear_iterations")


def _dual(log: Log) -> list[float]:
    return _means(log, "iterations", "linear_iterations")


def remap() -> None:
    """Refinement of the smooth block's projection."""

    def rows() -> Rows:
        for n in 2 ** np.arange(4, 11):
            V = q1_space(int(n))
            target = forms.project(smooth_block, V)
            bounds = LocalBounds(forms.project(smooth_block, V, lumped=True))
            steps = (BoundPreservingStep(V, bounds, solver=solver) for solver in _SOLVERS)
            primal, dual = ([timed(step.apply, target.copy())] for step in steps)
            report = primal[0][1]
            yield [
                f"1/{n}",
                report.max_violation,
                report.iterations,
                *_primal(primal),
                *_dual(dual),
            ]

    table("Remap", ["h", "violation", "#iter", *_COLUMNS, *_NEWTON_COLUMNS], rows())


def tolerances() -> None:
    """Inexact S̃ on the first stages of the rotation, with plain CG as in the paper."""
    rotation = Rotation()

    def log(solver: Any, **options: float) -> Log:
        named = {f"tao_lin_more_{name}": value for name, value in options.items()}
        step = BoundPreservingStep(rotation.V, rotation.bounds, solver=solver, petsc_options=named)
        return rotation.reports(step, _ROTATION_STEPS)

    def row(name: str, stages: Log) -> list[Any]:
        return [name, *_primal(stages), _means(stages, "hessian_products")[0]]

    def rows() -> Rows:
        loose = [(1e-6, 1e-6, h) for h in (1e-6, 1e-4, 1e-2)] + [(1e-6, 1e-4, 1e-2)]
        for f, g, h in [(1e-10,) * 3, (1e-8,) * 3, *loose, (1e-6, 1e-6, 0.1), (1e-6, 1e-6, 0.25)]:
            stages = log("lin-more", fstop=f, gstop=g, hstop=h, preconditioned=0, paper_test=1)
            yield row(f"{f:g} / {g:g} / {h:g}", stages)
        yield row("lin-more's defaults", log("lin-more"))
        yield row("newton", log("newton"))

    table("Inexact solves", ["fstop / gstop / Hstop", *_COLUMNS, "Hessian products"], rows())


def _phase_field(start: Callable[..., Any], dim: int, levels: range) -> Rows:
    for level in levels:
        V = q1_space(2**level, dim)
        u = forms.project(start, V, lumped=True)
        scheme = forms.CahnHilliard(V, 2**-10, 0.1 / 4**level)
        steps = [BoundPreservingStep(V, (-1, 1), solver=solver) for solver in _SOLVERS]
        primal = []
        dual = []
        for _ in range(_PHASE_FIELD_STEPS):
            scheme.advance(u)
            primal.append(timed(steps[0].apply, u.copy()))
            dual.append(timed(steps[1].apply, u))
        yield [f"1/{2**level}", *_primal(primal), *_dual(dual)]


def droplets_2d() -> None:
    """Refinement in space and time, over the first steps."""
    rows = _phase_field(two_squares, 2, range(3, 8))
    table("Droplets in 2D", ["h", *_COLUMNS, *_NEWTON_COLUMNS], rows)


def droplets_3d() -> None:
    """Refinement in space and time, over the first steps."""
    rows = _phase_field(four_droplets, 3, range(3, 7))
    table("Droplets in 3D", ["h", *_COLUMNS, *_NEWTON_COLUMNS], rows)


if __name__ == "__main__":
    run_parts(__doc__, remap, tolerances, droplets_2d, droplets_3d)
