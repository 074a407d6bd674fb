"""When the step improves an answer and when it does not, beside the other remedies. One rank."""

import itertools
import logging.handlers
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from measure import WORLD, run_parts, table

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import cavity
import gallery_problems as problems
import rising_bubble
from fpcontrol import BoundPreservingStep
from gallery_problems import Scheme, integral
from support.keller_segel import KellerSegel
from support.linear import direct_problem

WAYS = ["none", "clip", "lumped", "SNESVI", "step", "step, tuned", "copy", "averages"]
# Each solver needs a prefix of its own, since PETSc keeps the options.
_NUMBERS = itertools.count()


class Case(NamedTuple):
    """A problem, its two meshes, the mesh of its reference, and the way that the manual advises."""

    build: Callable[[int, bool], Scheme]
    meshes: tuple[int, int]
    fine: int
    recipe: str
    can_lump: bool = True
    way_on_fine_mesh: str = "none"


CASES = [
    Case(problems.transport, (32, 64), 0, "averages"),
    Case(problems.transport_p2, (16, 32), 0, "averages", can_lump=False),
    Case(problems.plateaus, (32, 64), 0, "averages"),
    Case(problems.sink, (32, 64), 0, "averages"),
    Case(problems.burgers, (50, 100), 0, "averages"),
    Case(problems.porous_medium, (32, 64), 0, "averages"),
    Case(problems.fisher_kpp, (40, 80), 2560, "clip"),
    Case(problems.richards, (15, 30), 960, "averages"),
    Case(problems.melting, (15, 30), 960, "averages"),
    Case(problems.quench_p1, (12, 24), 0, "averages"),
    Case(problems.quench_p2, (12, 24), 0, "averages", can_lump=False),
    Case(problems.trapping, (10, 20), 1280, "averages"),
    Case(problems.laser, (20, 40), 240, "averages", can_lump=False),
    Case(problems.reaction, (48, 96), 256, "averages"),
    # Without a correction the ratio k² / ε blows up on the fine mesh too.
    Case(problems.k_epsilon, (48, 96), 192, "clip", can_lump=False, way_on_fine_mesh="clip"),
    Case(problems.cahn_hilliard, (24, 48), 96, "step"),
]


def _limits(scheme: Scheme) -> list[np.ndarray]:
    """The lower and the upper bound of each dof."""
    pairs = scheme.bounds if isinstance(scheme.bounds, list) else [scheme.bounds]
    ends = np.array(
        [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs], float
    )
    return [np.resize(column, len(scheme.u.x.array)) for column in ends.T]


def _solver(scheme: Scheme, way: str) -> NonlinearProblem:
    options = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-10, "snes_atol": 0.0}
    options |= {"snes_max_it": 200, "snes_stol": 1e-12, "snes_divergence_tolerance": -3}
    if way == "SNESVI":
        options["snes_type"] = "vinewtonrsls"
    elif scheme.linear:
        options |= {
            "snes_type": "ksponly",
            "snes_lag_jacobian": -2,
            "snes_lag_jacobian_persists": True,
        }
    problem = NonlinearProblem(
        scheme.F,
        scheme.u,
        bcs=scheme.bcs,
        petsc_options=options,
        petsc_options_prefix=f"gallery{next(_NUMBERS)}_",
    )
    if way == "SNESVI":
        limits = problem.x.duplicate(), problem.x.duplicate()
        for vector, values in zip(limits, _limits(scheme), strict=True):
            vector.array[:] = values.clip(-1e300, 1e300)
        problem.solver.setVariableBounds(*limits)
    return problem


def run(scheme: Scheme, way: str) -> tuple[bool, float]:
    """Take all time steps. Returns whether they converged, and the step's relative cost."""
    u = scheme.u
    problem = _solver(scheme, way)
    (lower, upper) = _limits(scheme)
    tuned = scheme.options if way in WAYS[5:] else {}
    if way in ("copy", "averages"):
        # Local bounds and floors serve a field that is fed back, and so does "nodes" at a front.
        kept = ("conserved", "enforce") if scheme.has_smooth_peak else ("conserved",)
        tuned = {name: value for name, value in tuned.items() if name in kept}
    shown = u.copy()
    arguments = {"bounds": scheme.bounds, "bcs": scheme.bcs, "solver": "sweep"} | tuned
    step = BoundPreservingStep(u.function_space, **arguments) if way in WAYS[4:] else None
    solving = correcting = 0.0
    for number in range(scheme.steps):
        scheme.old.x.array[:] = u.x.array
        scheme.advance(number)
        start = time.perf_counter()
        problem.solve()
        solved = time.perf_counter()
        if problem.solver.getConvergedReason() < 0 or not np.abs(u.x.array).max() < 1e30:
            return False, 0.0
        if way == "clip":
            u.x.array[:] = u.x.array.clip(lower, upper)
        elif step and way == "averages":
            step.apply_to_averages(u, out=shown if number + 1 == scheme.steps else None)
        elif step:
            step.apply(u, out=shown if way == "copy" else None)
        solving = solving + solved - start
        correcting = correcting + time.perf_counter() - solved
    if way in ("copy", "averages"):
        u.x.array[:] = shown.x.array
    return True, correcting / solving


def errors(
    case: Case, n: int, way: str, truth: dict[str, float]
) -> tuple[dict[str, float], bool] | str:
    """Each answer's relative error and whether the field is within bounds, or why there is none."""
    scheme = case.build(n, way == "lumped")
    if (way == "lumped" and not case.can_lump) or (way == "step, tuned" and not scheme.options):
        return ""
    try:
        if not run(scheme, way)[0]:
            return "fails"
    except ValueError:
        return "raises"
    (lower, upper) = _limits(scheme)
    values = scheme.u.x.array
    within = max((lower - values).max(), (values - upper).max()) <= 1e-9 * np.abs(values).max()
    answers = scheme.answers().items()
    return {name: got / truth[name] - 1 if truth[name] else got for name, got in answers}, within


def reference(case: Case) -> dict[str, float]:
    """The true answers: exact, or from a fine mesh."""
    scheme = case.build(case.fine or case.meshes[0], False)
    if not case.fine:
        return scheme.exact
    assert run(scheme, case.way_on_fine_mesh)[0]
    return scheme.answers() | scheme.exact


def _cell(found: tuple[dict[str, float], bool] | str, name: str, is_recipe: bool) -> str:
    if isinstance(found, str):
        return found
    percent = 100 * found[0][name]
    shown = (
        "0"
        if abs(percent) < 5e-3
        else f"{percent:.2g}"
        if abs(percent) < 99.5
        else f"{percent:,.0f}"
    )
    return (f"**{shown}**" if is_recipe else shown) + ("" if found[1] else " †")


def answers() -> None:
    """The table of errors. It ends with the rows in which the recipe is worse than clipping."""
    losses = []
    shares = []

    def rows() -> Iterator[list[object]]:
        for case in CASES:
            truth = reference(case)
            found = {n: {way: errors(case, n, way, truth) for way in WAYS} for n in case.meshes}
            for name in truth:
                for n, own in found.items():
                    yield [
                        f"{case.build.__name__}: {name}",
                        n,
                        *(_cell(own[w], name, w == case.recipe) for w in WAYS),
                    ]
                    recipe, clip = (
                        np.inf if isinstance(e, str) else abs(e[0][name])
                        for e in (own[case.recipe], own["clip"])
                    )
                    fed_back, copy, averages = (
                        np.nan if isinstance(e, str) else abs(e[0][name])
                        for e in (own["step"], own["copy"], own["averages"])
                    )
                    if fed_back > 1.05 * copy:
                        share = float((averages - copy) / (fed_back - copy))
                        shares.append([f"{case.build.__name__}: {name}, {n}", share])
                    losses.extend([(case.build.__name__, name, n)] if recipe > clip else [])

    table(
        "Errors in percent; † ends outside the bounds", ["problem: answer", "cells", *WAYS], rows()
    )
    print("\nThe recipe is worse than clipping in:", losses or "no row")
    table("The share of feeding back's added error that the averages keep", ["", "share"], shares)


def warning() -> None:
    """Where the warning about feeding back speaks."""
    log = logging.handlers.BufferingHandler(10**6)
    logging.getLogger("fpcontrol").addHandler(log)

    def speaks(case: Case, n: int, way: str) -> str:
        scheme = case.build(n, False)
        if way == "step, tuned" and not scheme.options:
            return ""
        log.flush()
        try:
            run(scheme, way)
        except ValueError:
            return "raises"
        return "warns" if any("out=copy" in line.getMessage() for line in log.buffer) else "silent"

    ways = "step", "step, tuned"
    rows = (
        [case.build.__name__, *(speaks(case, n, way) for way in ways for n in case.meshes)]
        for case in CASES
    )
    table("The warning", ["problem", "coarse", "fine", "tuned: coarse", "fine"], rows)


def chemotaxis() -> None:
    """The collapse of the Keller–Segel model on 64² cells, after 200 time steps."""
    model = KellerSegel(64)
    density = model.density
    x = ufl.SpatialCoordinate(density.function_space.mesh)

    def row(way: str) -> list[object]:
        model.restart()
        mass = integral(density * ufl.dx)
        step = BoundPreservingStep(density.function_space, (0, None), solver="sweep")
        most = mass
        for _ in range(200):
            model.advance()
            if way == "clip":
                density.x.array[:] = density.x.array.clip(min=0.0)
            elif way == "averages":
                step.apply_to_averages(density)
            elif way == "step":
                step.apply(density)
            most = max(most, integral(density * ufl.dx))
        figures = (integral(f * ufl.dx) / mass for f in (density, abs(density), density * x**2))
        return [way, *(f"{figure:.3g}" for figure in (most / mass, *figures))]

    header = ["", "most mass", "last mass", "∫ |ρ|", "∫ ρ |x|²"]
    table("Relative to the first mass", header, map(row, ("none", "clip", "step", "averages")))


def bubble() -> None:
    """The rising bubble, with 32 cells to a unit of length."""
    rows = ([way, *rising_bubble.rise(32, way)] for way in rising_bubble.WAYS)
    table("The bubble at t = 3", ["", "height", "gas, %", "moved, % of the gas"], rows)


def viscoelastic() -> None:
    """The cavity at a Weissenberg number that the scheme resolves, and at one that it does not."""
    rows = ([wi, way, *cavity.drive(way, wi)] for wi in (1.0, 2.0) for way in cavity.WAYS)
    table("The cavity", ["Wi", "remedy", "vortex", "largest violation", "moved share"], rows)


def order_in_time() -> None:
    """Crank–Nicolson carries a block on 100 P1 cells. Each way is compared with its own limit."""
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 100), ("Lagrange", 1))
    u = fem.Function(V)
    old = fem.Function(V)
    carry = fem.Function(V)
    dt = fem.Constant(V.mesh, 1.0)
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    residual = (new - old - carry) / dt * w - (new + old) / 2 * w.dx(0)
    problem = direct_problem(residual * ufl.dx, u)
    step = BoundPreservingStep(V, (0, 1), solver="sweep")

    def result(way: str, steps: int) -> np.ndarray:
        u.interpolate(lambda x: abs(x[0] - 0.4) < 0.105)
        carry.x.array[:] = 0.0
        dt.value = 0.1 / steps
        for _ in range(steps):
            old.x.array[:] = u.x.array
            problem.solve()
            u.x.array[:] -= carry.x.array
            uncorrected = u.x.array.copy()
            if way != "copy":
                (step.apply_to_averages if "averages" in way else step.apply)(u)
            if "carry" in way:
                carry.x.array[:] = u.x.array - uncorrected
        step.apply(u)
        return u.x.array.copy()

    def row(way: str) -> list[object]:
        limit = result(way, 5120)
        errors = [np.abs(result(way, steps) - limit).mean() for steps in (40, 80, 160, 320)]
        return [way, *errors, float(np.log2(errors[-2] / errors[-1]))]

    header = ["time steps", "40", "80", "160", "320", "order"]
    ways = "copy", "fed back", "averages", "fed back, carry", "averages, carry"
    table("The error in time, in L¹", header, map(row, ways))


def cost() -> None:
    """The time of a step with conserved=, divided by that of the nonlinear solve, in 2D."""
    rows = (
        [
            build.__name__,
            f"{n}²",
            float(
                np.median(
                    [run(replace(build(n, False, 2), steps=40), "step, tuned")[1] for _ in range(3)]
                )
            ),
        ]
        for build in (problems.richards, problems.melting)
        for n in (32, 64, 128)
    )
    table("conserved=, divided by the nonlinear solve", ["problem", "cells", "ratio"], rows)


def plots() -> None:
    """Profiles of a win and of two losses, in docs/images/gallery.png."""
    import matplotlib.pyplot as plt

    panels = [
        (problems.melting, 15, "Melting: temperature", 0.3, ["none", "step", "step, tuned"]),
        (problems.quench_p1, 12, "Quench: temperature", 0.4, ["none", "step", "copy"]),
        (problems.trapping, 10, "Trapping: trapped hydrogen", 0.7, ["none", "step", "copy"]),
    ]
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for (build, cells, title, reach, ways), own in zip(panels, axes, strict=True):
        for n, way in [(960, "none"), *((cells, way) for way in ways)]:
            run(scheme := build(n, False), way)
            x = scheme.u.function_space.tabulate_dof_coordinates()[:, 0]
            order = np.argsort(x)
            values = scheme.u.x.array.reshape(len(x), -1)[:, -1]
            label = way.replace(", tuned", " with conserved=").replace("none", "no correction")
            style = (
                {"color": "black", "label": "fine mesh"}
                if n > cells
                else {"marker": ".", "label": label}
            )
            own.plot(x[order], values[order], **style)
        own.set(title=title, xlim=(0, reach), xlabel="x")
        own.legend()
    figure.savefig(Path(__file__).parents[1] / "docs/images/gallery.png", dpi=100)


def front() -> None:
    """The tutorial's drawing of one correction, in docs/images/front.png."""
    import matplotlib.pyplot as plt

    u = fem.Function(fem.functionspace(mesh.create_unit_interval(WORLD, 9), ("Lagrange", 1)))
    x = np.arange(10)
    before = np.array([1, 1, 1, 1.16, 0.72, 0.34, -0.12, 0, 0, 0])
    order = np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])
    u.x.array[order] = before
    BoundPreservingStep(u.function_space, (0, 1)).apply(u)
    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    axes.axhspan(0, 1, color="0.93", label="within the bounds")
    axes.plot(x, before, "o--", color="C3", label="before")
    axes.plot(x, u.x.array[order], "o-", color="C0", label="after")
    for start, end, text, place in [
        ((3.05, 1.14), (4, 0.91), "the peak's mass goes to the nearest room", (3.9, 1.1)),
        ((4.95, 0.19), (5.9, -0.12), "the hole is filled from the nearest mass", (0.7, -0.12)),
    ]:
        bend = f"arc3,rad={-0.4 if start[1] > 1 else 0.4}"
        axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "connectionstyle": bend})
        axes.text(*place, text)
    axes.set(xlabel="node", ylabel="u", xticks=x)
    axes.legend(loc="center right")
    figure.savefig(Path(__file__).parents[1] / "docs/images/front.png", dpi=100)


if __name__ == "__main__":
    parts = answers, warning, chemotaxis, bubble, viscoelastic, order_in_time, cost, plots, front
    run_parts(__doc__, *parts)
