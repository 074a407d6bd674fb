"""The sweep beside the optimum: cost over the user's own time step, accuracy, and locality."""

from collections.abc import Callable
from typing import Any

from measure import Rows, interpolated, run_parts, table, timed

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from fpcontrol import BoundPreservingStep, LocalBounds, forms, remap
from loop import Loop, UsualLoop
from rivals import ClipAndShift, IteratedFct
from support.shapes import q1_space, three_bodies, two_squares

P1 = ("Lagrange", 1)
P2 = ("Lagrange", 2)
DG1 = ("DG", 1)
SOLVERS = "sweep", "newton"


def _step(loop: Loop, local: bool, solver: Any) -> BoundPreservingStep:
    return BoundPreservingStep(loop.V, LocalBounds(loop.old) if local else (0, 1), solver=solver)


def _ratios(dim: int, n: int, element: Any, local: bool, diffusivity: float = 0.0) -> list[float]:
    """Medians of five runs: the sweep in the lean and the usual loop, its averages, and Newton."""

    def ratio(solver: Any, kind: type[Loop], method: str = "apply") -> float:
        loop = kind(dim, n, tuple(element), diffusivity)
        correct = getattr(_step(loop, local, solver), method)
        scheme, correction = loop.seconds(correct, 45 if kind is Loop else 21)
        return correction / scheme

    runs: list[tuple[Any, ...]] = [("sweep", Loop), ("sweep", UsualLoop)]
    runs += [("sweep", Loop, "apply_to_averages"), ("newton", Loop)]
    return [float(np.median([ratio(*run) for _ in range(5)])) for run in runs]


def cost() -> None:
    """Crank–Nicolson with PETSc's default solver."""
    cases = {f"P1, {n}²": (2, n, P1, False) for n in (32, 64, 128, 256, 512)} | {
        "P1, 128², local bounds": (2, 128, P1, True),
        "P1, 24³": (3, 24, P1, False),
        "P2, 64²": (2, 64, P2, False),
        "DG1, 64²": (2, 64, DG1, False),
    }
    header = ["case", "sweep, lean loop", "sweep, LinearProblem", "averages", "newton"]
    rows: Rows = ([name, *_ratios(*case)] for name, case in cases.items())
    table("The time of apply, divided by that of the time step", header, rows)


def _turn(n: int, element: Any, local: bool, solver: Any) -> list[float]:
    """The L¹ error of the three bodies after a turn, and the largest value in the far field."""
    loop = Loop(2, n, element)
    start = forms.project(three_bodies, loop.V, lumped=True)
    loop.u.x.array[:], step = start.x.array, _step(loop, local, solver)
    for _ in range(round(2 * np.pi / loop.dt)):
        loop.advance()
        step.apply(loop.u)
    far = np.hypot(*(loop.V.tabulate_dof_coordinates()[:, :2] - 0.5).T) > 0.6
    error = fem.assemble_scalar(fem.form(abs(loop.u - start) * ufl.dx(degree=4)))
    return [error, np.abs(loop.u.x.array[far]).max()]


def _weak_plume(solver: Any, height: float = 0.01, rtol: float = 1e-6) -> float:
    """The share of its mass that a plume keeps over a turn, beside one of height 1."""
    loop = Loop(2, 64, P1)

    def plumes(x: np.ndarray) -> np.ndarray:
        strong, weak = (np.hypot(x[0] - 0.5, x[1] - y) < 0.12 for y in (0.78, 0.22))
        return strong + height * weak

    loop.u.x.array[:], step = (
        forms.project(plumes, loop.V, lumped=True).x.array,
        BoundPreservingStep(loop.V, (0, 1), solver=solver, rtol=rtol),
    )
    lower = fem.form(
        ufl.conditional(ufl.SpatialCoordinate(loop.V.mesh)[1] < 0.5, loop.u, 0) * ufl.dx
    )
    before = fem.assemble_scalar(lower)
    for _ in range(round(2 * np.pi / loop.dt)):
        loop.advance()
        step.apply(loop.u)
    return fem.assemble_scalar(lower) / before


def band() -> None:
    """What weak plumes pay for a looser rtol."""
    rows = (
        [rtol] + [f"{_weak_plume('sweep', height, rtol) - 1:+.2%}" for height in (1e-2, 1e-4)]
        for rtol in (1e-6, 1e-3)
    )
    table("The sweep", ["rtol", "plume of 1e-2", "of 1e-4"], rows)


def accuracy() -> None:
    """A full turn at 64²."""

    def rows() -> Rows:
        for element in (P1, P2, DG1):
            for local in (False, True):
                sweep, optimum = (_turn(64, element, local, solver) for solver in SOLVERS)
                name = f"{element[0]} {element[1]}, {'local' if local else 'global'}"
                yield [name, optimum[0], f"{sweep[0] / optimum[0] - 1:+.2%}", sweep[1], optimum[1]]

    header = [
        "case",
        "error of the optimum",
        "sweep over it",
        "far field, sweep",
        "far field, optimum",
    ]
    table("Accuracy", header, rows())
    table("The weak plume", ["solver", "keeps"], ([s, f"{_weak_plume(s):.5f}"] for s in SOLVERS))


def _heat(n: int, solver: Any | None) -> tuple[fem.Function, float]:
    """Implicit steps of diffusion from a block, so short that they undershoot."""
    V = q1_space(n)
    u = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    old = interpolated(
        V, lambda x: np.interp(np.abs(x[:2] - 0.5), [0.25 - 1 / 64, 0.25], [1, 0]).prod(axis=0)
    )
    form = (u * w + 2e-6 * ufl.dot(ufl.grad(u), ufl.grad(w))) * ufl.dx
    options = {"petsc_options_prefix": "heat_", "petsc_options": {"ksp_rtol": 1e-12}}
    problem = LinearProblem(form, old * w * ufl.dx, **options)
    step = BoundPreservingStep(V, (0, 1), solver=solver or "newton")
    clock = np.zeros(2)
    for _ in range(20):
        clock += timed(problem.solve)[0], timed(step.apply, problem.u)[0] if solver else 0.0
        old.x.array[:] = problem.u.x.array
    return old, clock[1] / clock[0]


def _droplets(n: int, solver: Any | None) -> tuple[fem.Function, float]:
    V = q1_space(n)
    u = forms.project(two_squares, V, lumped=True)
    scheme = forms.CahnHilliard(V, 2**-10, 1e-4)
    step = BoundPreservingStep(V, (-1, 1), solver=solver or "newton")
    clock = np.zeros(2)
    for _ in range(300):
        clock += timed(scheme.advance, u)[0], timed(step.apply, u)[0] if solver else 0.0
    return u, clock[1] / clock[0]


def equations() -> None:
    """Diffusion and a phase field at 64², against the uncorrected scheme on a finer mesh."""

    def rows() -> Rows:
        for name, run, finer in [("diffusion", _heat, 512), ("Cahn–Hilliard", _droplets, 256)]:
            reference = run(finer, None)[0]
            for solver in (None, *SOLVERS):
                u, ratio = run(64, solver)
                exact = remap(reference, u.function_space, (None, None))
                error = fem.assemble_scalar(fem.form(abs(u - exact) * ufl.dx(degree=4)))
                largest = np.abs(u.x.array - exact.x.array).max()
                yield [name, solver or "none", error, largest, ratio]

    table("Other equations", ["equation", "solver", "L¹ error", "largest error", "cost"], rows())


def _race(n: int, method: str) -> float:
    """The relative error in L¹ of the three bodies after a turn."""
    loop = Loop(2, n, P1)
    start = forms.project(three_bodies, loop.V, lumped=True)
    loop.u.x.array[:] = start.x.array
    step = _step(loop, False, "sweep")
    corrections: dict[str, Callable[[fem.Function], object]] = {
        "clipping": lambda u: np.clip(u.x.array, 0, 1, out=u.x.array),
        "clip and shift": ClipAndShift(loop),
        "iterated FCT": IteratedFct(loop),
        "fed back": step.apply,
        "averages": step.apply_to_averages,
        "a copy": lambda u: None,
    }
    for _ in range(round(2 * np.pi / loop.dt)):
        loop.advance()
        corrections[method](loop.u)
    assert method in ("averages", "a copy") or np.abs(loop.u.x.array - 0.5).max() < 0.5 + 1e-6
    step.apply(loop.u)
    dx = ufl.dx(degree=4)
    error, size = (fem.assemble_scalar(fem.form(f * dx)) for f in (abs(loop.u - start), start))
    return error / size


def race() -> None:
    """The three ways to use the step, beside the strongest other remedies."""
    methods = "clipping", "clip and shift", "iterated FCT", "fed back", "averages", "a copy"
    rows = ([f"{n}²", *(100 * _race(n, method) for method in methods)] for n in (32, 64, 128))
    table("The error after a turn, in percent", ["mesh", *methods], rows)


def checkpoints() -> None:
    """The time of a checkpoint, divided by that of a call of the sweep."""

    def ratio(n: int) -> float:
        loop = Loop(2, n, P1)
        step = _step(loop, False, "sweep")
        times = []
        for _ in range(45):
            saving = timed(step.checkpoint)[0]
            loop.advance()
            times.append([saving, timed(step.apply, loop.u)[0]])
        saving, applying = np.median(times[15:], axis=0)
        return float(saving / applying)

    table("A checkpoint", ["mesh", "ratio"], ([f"{n}²", ratio(n)] for n in (32, 128, 512)))


if __name__ == "__main__":
    run_parts(__doc__, cost, band, accuracy, equations, race, checkpoints)
