"""The cost of the default solver, as ratios within one run. Name the parts to run, or none."""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from measure import (
    OUTPUT,
    WORLD,
    Unit,
    interpolated,
    median_time,
    peak_bytes,
    q1_space,
    reset_peak,
    resident_bytes,
    table,
    timed,
)

import numpy as np
from dolfinx import fem

from fpcontrol import BoundPreservingStep, LocalBounds, forms
from fpcontrol.forms.assembly import matrix_of
from shapes import HARD_CASES, four_droplets, three_bodies, two_squares

Rows = Iterator[list[Any]]


def cahn_hilliard() -> None:
    """The correction's share of a time step, from the first step on."""

    def rows() -> Rows:
        for name, n, dim, start, kappa, steps in [
            ("droplets", 128, 2, two_squares, 2**-10, 1000),
            ("droplets", 64, 3, four_droplets, 50**-2, 60),
        ]:
            V = q1_space(n, dim)
            u = forms.project(start, V, lumped=True)
            scheme, step = forms.CahnHilliard(V, kappa, 1e-4), BoundPreservingStep(V, (-1, 1))
            scheme.advance(u.copy())
            log = [(timed(scheme.advance, u)[0], *timed(step.apply, u)) for _ in range(steps)]
            solve, correct, reports = zip(*log, strict=True)
            changed = float(np.mean([report.changed_nodes for report in reports]))
            share = f"{sum(correct) / (sum(solve) + sum(correct)):.1%}"
            yield [f"{name}, {n}^{dim}", steps, changed, 1e3 * np.mean(solve), 1e3 * np.mean(correct), share]

    header = ["case", "steps", "changed nodes", "scheme, ms", "correction, ms", "share"]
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


def remap_problem(n: int, dim: int) -> tuple[fem.Function, LocalBounds]:
    """The target and bounds of a projection with jumps; in 3D the bodies fill a slab."""

    def source(x: np.ndarray) -> np.ndarray:
        return three_bodies(x) * (dim == 2 or np.abs(x[2] - 0.47) < 0.22)

    V = q1_space(n, dim)
    return forms.project(source, V), LocalBounds(forms.project(source, V, lumped=True))


def _cold_call(target: fem.Function, bounds: LocalBounds) -> tuple[float, Any]:
    with BoundPreservingStep(target.function_space, bounds) as step:
        return timed(step.apply, target.copy())


def sizes() -> None:
    """A first call on the remap problem, with its multigrid set-up."""
    results = []

    def rows() -> Rows:
        for dim, base, others in [(2, 128, (256, 512, 1024)), (3, 32, (48, 64, 96))]:
            for n in (base, *others):
                target, bounds = remap_problem(n, dim)
                runs = sorted((_cold_call(target, bounds) for _ in range(3)), key=lambda run: run[0])
                (seconds, report), unknowns = runs[1], (n + 1) ** dim
                unit = median_time(Unit(target.function_space).solve, 3)
                results.append({"dim": dim, "unknowns": unknowns, "call": seconds, "unit": unit})
                each = 1e6 * seconds / unknowns
                if n == base:
                    first = each
                yield [f"{n}^{dim}", report.iterations, report.linear_iterations, seconds / unit, each, each / first]

    header = ["mesh", "Newton steps", "linear iterations", "units", "µs per unknown", "over the first"]
    table("Cold remap", header, rows())
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / "sizes.json").write_text(json.dumps(results))


def hard() -> None:
    """Iterations where a front must cross much of the mesh."""

    def rows() -> Rows:
        for V in map(q1_space, (64, 128, 256, 512)):
            runs = [BoundPreservingStep(V, (0, 1)).apply(interpolated(V, f)) for f in HARD_CASES.values()]
            yield [V.dofmap.index_map.size_global, *(report.iterations for report in runs)]

    table("Iterations on hard inputs", ["unknowns", *HARD_CASES], rows())


def memory() -> None:
    """The memory of a step over that of the mass matrix, at a million unknowns."""

    def rows() -> Rows:
        for n, dim in [(1000, 2), (99, 3)]:
            target, local = remap_problem(n, dim)
            V, matrix_bytes = target.function_space, 12 * (3 * n + 1) ** dim + 4 * (n + 1) ** dim
            few = interpolated(V, lambda x: 0.5 + (np.linalg.norm(x - 0.3 * (x > 0), axis=0) < 0.02))
            for name, u, bounds in [("one cluster", few, (0, 1)), ("cold remap", target, local)]:
                before = reset_peak()
                with BoundPreservingStep(V, bounds) as step:
                    step.apply(u)
                    held, peak = resident_bytes() - before, peak_bytes() - before
                del step
                yield [f"{n}^{dim}", name, held / matrix_bytes, peak / matrix_bytes]

    table("Memory, in mass matrices", ["mesh", "problem", "held", "peak"], rows())


def ranks() -> None:
    """Two ranks against one, on the cold remap at a million unknowns."""

    def rows() -> Rows:
        for n, dim in [(1000, 2), (99, 3)]:
            command = [sys.executable, __file__, "--time-remap", str(n), str(dim)]
            one, two = (float(subprocess.check_output(["mpiexec", "-n", p, *command])) for p in "12")
            yield [f"{n}^{dim}", one, two, one / two]

    table("Two ranks against one", ["mesh", "1 rank, s", "2 ranks, s", "speed-up"], rows())


PARTS = {f.__name__: f for f in (cahn_hilliard, few_violations, sizes, hard, memory, ranks)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(PARTS))
    parser.add_argument("--time-remap", nargs=2, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.time_remap:
        problem = remap_problem(*arguments.time_remap)
        seconds = np.median([_cold_call(*problem)[0] for _ in range(3)])
        if WORLD.rank == 0:
            print(seconds)
    else:
        for part in arguments.parts or PARTS:
            PARTS[part]()
