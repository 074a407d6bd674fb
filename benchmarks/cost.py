"""The cost of the default solver, as ratios within one run."""

from typing import Any

from measure import (
    OUTPUT,
    Rows,
    Unit,
    interpolated,
    median_time,
    peak_bytes,
    reset_peak,
    resident_bytes,
    run_parts,
    table,
    timed,
)

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from fpcontrol import BoundPreservingStep, forms
from fpcontrol._fem.assembly import matrix_of
from problems import cold_call, remap_problem
from shapes import HARD_CASES, four_droplets, q1_space, random_mixture, two_squares


def _phase_field_log(u: fem.Function, kappa: float, dt: float, steps: int) -> np.ndarray:
    """For each step: the scheme's seconds, the correction's, and the nodes that it changed."""
    V, log = u.function_space, []
    scheme, step = forms.CahnHilliard(V, kappa, dt), BoundPreservingStep(V, (-1, 1))
    scheme.advance(u.copy())
    for _ in range(steps):
        solving, (correcting, report) = timed(scheme.advance, u)[0], timed(step.apply, u)
        log.append((solving, correcting, report.changed_nodes))
    return np.array(log)


def cahn_hilliard() -> None:
    """The correction's share of a time step of 1e-4, with the scheme's set-up left out."""

    def row(name: str, log: np.ndarray) -> list[Any]:
        solving, correcting, changed = log.mean(axis=0)
        share = correcting / (solving + correcting)
        return [name, changed, 1e3 * solving, 1e3 * correcting, f"{share:.1%}"]

    def rows() -> Rows:
        u = forms.project(two_squares, q1_space(128), lumped=True)
        yield row("droplets, 128^2, 1000 steps", _phase_field_log(u, 2**-10, 1e-4, 1000))
        V = q1_space(64, 3)
        log = _phase_field_log(forms.project(four_droplets, V, lumped=True), 50**-2, 1e-4, 150)
        yield row("droplets, 64^3, 150 steps", log)
        yield row("the first 20 of them", log[:20])
        # A mixture stays within its bounds at first, so long steps skip that part.
        u = random_mixture(V, seed=1)
        _phase_field_log(u, 2**-10, 1e-3, 40)
        yield row("spinodal, 64^3, 40 steps from t = 0.04", _phase_field_log(u, 2**-10, 1e-4, 40))

    header = ["case", "changed nodes", "scheme, ms", "correction, ms", "share"]
    table("Cahn–Hilliard", header, rows())


def few_violations() -> None:
    """Global bounds on a million nodes, in products with the mass matrix."""
    V = q1_space(1000)
    matrix, u = matrix_of(forms.mass_form(V)), interpolated(V, lambda x: 0.2 + 0.6 * x[0] * x[1])
    vectors, step = matrix.createVecs(), BoundPreservingStep(V, (0.0, 1.0))
    smooth, rng = u.x.array.copy(), np.random.default_rng(0)

    def rows() -> Rows:
        for count in (0, 10, 1000):
            ratios = []
            for _ in range(15):
                u.x.array[:] = smooth
                u.x.array[rng.integers(len(smooth), size=count)] = rng.choice([-0.5, 1.5], count)
                ratios.append(timed(step.apply, u)[0] / timed(matrix.mult, *vectors)[0])
            yield [count, float(np.median(ratios))]

    table("Global bounds, a million nodes", ["violating nodes", "matrix products"], rows())


def sizes() -> None:
    """A first call on the remap problem, with its multigrid set-up."""
    results: list[dict[str, float]] = []

    def rows() -> Rows:
        for dim, meshes in [(2, (128, 256, 512, 1024)), (3, (32, 48, 64, 96))]:
            problems = [remap_problem(n, dim) for n in meshes]
            unknowns = (np.array(meshes) + 1) ** dim
            # The meshes take turns, so that a slow spell of the machine falls on all alike.
            rounds = [[cold_call(*problem) for problem in problems] for _ in range(5)]
            seconds = np.median([[time for time, _ in calls] for calls in rounds], axis=0)
            each = 1e6 * seconds / unknowns
            for i, (target, _) in enumerate(problems):
                unit, report = median_time(Unit(target.function_space).solve, 3), rounds[0][i][1]
                results.append(dict(dim=dim, unknowns=unknowns[i], call=seconds[i], unit=unit))
                counts = report.iterations, report.linear_iterations
                yield [f"{meshes[i]}^{dim}", *counts, seconds[i] / unit, each[i], each[i] / each[0]]

    header = [
        "mesh",
        "Newton steps",
        "linear iterations",
        "units",
        "µs per unknown",
        "over the first",
    ]
    table("Cold remap", header, rows())
    _plot_sizes(results)


def _plot_sizes(results: list[dict[str, float]]) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for dim, colour in [(2, "C0"), (3, "C1")]:
        runs = [run for run in results if run["dim"] == dim]
        for key, style, label in [("call", "o-", "cold correction"), ("unit", ".:", "one unit")]:
            points = [(run["unknowns"], run[key]) for run in runs]
            axes.loglog(*zip(*points, strict=True), style, color=colour, label=f"{dim}D, {label}")
    axes.set(xlabel="unknowns", ylabel="seconds", title="Remap with local bounds, one core")
    axes.grid(alpha=0.3)
    axes.legend()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / "cost.png", dpi=110)


def hard() -> None:
    """Iterations where a front must cross much of the mesh."""

    def rows() -> Rows:
        for V in map(q1_space, (64, 128, 256, 512)):
            runs = [
                BoundPreservingStep(V, (0, 1)).apply(interpolated(V, f))
                for f in HARD_CASES.values()
            ]
            yield [V.dofmap.index_map.size_global, *(report.iterations for report in runs)]

    table("Iterations on hard inputs", ["unknowns", *HARD_CASES], rows())


def memory() -> None:
    """The memory of a step over that of the mass matrix, at a million unknowns."""

    def rows() -> Rows:
        for n, dim in [(1000, 2), (99, 3)]:
            target, local = remap_problem(n, dim)
            V, matrix_bytes = target.function_space, 12 * (3 * n + 1) ** dim + 4 * (n + 1) ** dim
            few = interpolated(
                V, lambda x: 0.5 + (np.linalg.norm(x - 0.3 * (x > 0), axis=0) < 0.02)
            )
            cases: list[Any] = [("one cluster", few, (0, 1)), ("cold remap", target, local)]
            for name, u, bounds in cases:
                before = reset_peak()
                with BoundPreservingStep(V, bounds) as step:
                    step.apply(u)
                    held, peak = resident_bytes() - before, peak_bytes() - before
                del step
                yield [f"{n}^{dim}", name, held / matrix_bytes, peak / matrix_bytes]

    table("Memory, in mass matrices", ["mesh", "problem", "held", "peak"], rows())


if __name__ == "__main__":
    run_parts(__doc__, cahn_hilliard, few_violations, sizes, hard, memory)
