"""The steps for a gas and for shallow water, against exact solutions and other limiters."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from measure import WORLD, interpolated, run_parts, table, timed

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import exact_flows
import tidal_pool
from fpcontrol.systems import GasStep, ShallowWaterStep, TensorStep
from support import flows, polymer

Remedy = Callable[[list[fem.Function]], Any]
FLOOR = 1e-8
MOST_STEPS = 20_000


class Case(NamedTuple):
    """A flow, its final time, a limit for its speed, and its exact density or depth at the end."""

    flow: flows.Flow
    end: float
    max_speed: float
    exact: Callable[[np.ndarray], np.ndarray]


def line(family: str, cells: int, ends: Sequence[float]) -> tuple[fem.FunctionSpace, float]:
    """A space of degree 1 on an interval, and the size of its cells."""
    domain = mesh.create_interval(WORLD, cells, ends)
    return fem.functionspace(domain, (family, 1)), (ends[1] - ends[0]) / cells


def jump(V: fem.FunctionSpace, left: float, right: float) -> fem.Function:
    """One value in the cells left of zero, and another in the rest."""
    u = fem.Function(V)
    by_cell = fem.functionspace(V.mesh, ("DG", 0))
    u.interpolate(interpolated(by_cell, lambda x: np.where(x[0] < 0, left, right)))
    return u


def shock_tube(
    space: tuple[fem.FunctionSpace, float],
    states: Sequence[Sequence[float]],
    gamma: float,
    end: float,
    max_speed: float,
) -> Case:
    """A Riemann problem between two states of density, velocity and pressure."""
    conserved = [(rho, rho * u, p / (gamma - 1) + rho * u**2 / 2) for rho, u, p in states]
    fields = [jump(space[0], *pair) for pair in zip(*conserved, strict=True)]
    flow = flows.gas(fields, space[1], gamma, walls=False)
    exact = functools.partial(exact_flows.riemann, states[0], states[1], gamma)
    return Case(flow, end, max_speed, lambda x: exact(x[0] / end))


def le_blanc(family: str) -> Case:
    """A shock tube with a ratio of pressures of 1e9."""
    states = (1, 0, 0.2 / 3), (1e-3, 0, 2e-10 / 3)
    return shock_tube(line(family, 360, (-3, 6)), states, 5 / 3, 6.0, 1.5)


def double_rarefaction(family: str) -> Case:
    """Two streams part, and leave a vacuum."""
    return shock_tube(line(family, 200, (-1, 1)), [(7, -1, 0.2), (7, 1, 0.2)], 1.4, 0.6, 2.0)


def sedov(family: str) -> Case:
    """The blast wave on 24² cells."""
    flow, top = flows.sedov(24, family)
    return Case(flow, 1.0, top, lambda x: flows.blast_density(np.hypot(x[0], x[1])))


def dam_break(family: str) -> Case:
    """Water runs onto a dry bed, where its front has a speed of 6.3."""
    V, size = line(family, 200, (-4, 6))
    flow = flows.water([jump(V, 1, 0), fem.Function(V)], size, fem.Function(V), 0.01 * size)
    return Case(flow, 0.7, 10.0, lambda x: exact_flows.dam_break(x[0] / 0.7, flows.GRAVITY))


def thacker(family: str, shift: float = flows.SHIFT) -> Case:
    """One period of the lake on 32² cells."""
    exact = functools.partial(flows.lake_depth, shift=shift)
    return Case(flows.thacker(32, family, shift), 2 * np.pi / flows.FREQUENCY, 2.0, exact)


def is_gas(fields: Sequence[fem.Function]) -> bool:
    """Whether the fields end with an energy."""
    return len(fields) == fields[0].function_space.mesh.topology.dim + 2


def scale_to_means(fields: Sequence[fem.Function], max_speed: float) -> None:
    """Zhang and Shu's limiter for DG1: shrink each cell towards its mean until it is admissible.

    Shallow water gets the step's limit of speed too, without which it fails at the shore.
    """
    cells = fields[0].function_space.dofmap.list
    state = np.array([u.x.array[cells] for u in fields])
    mean = state.mean(axis=2, keepdims=True)

    def shrink(part: slice, concave: Callable[[np.ndarray], np.ndarray], floor: float) -> None:
        centre = concave(mean)
        least = concave(state).min(axis=1, keepdims=True)
        room = (centre - floor).clip(min=0)
        span = centre - least
        share = np.divide(room, span, out=np.ones(span.shape), where=span > room)
        state[part] = mean[part] + share * (state[part] - mean[part])

    if is_gas(fields):
        shrink(slice(1), lambda u: u[0], FLOOR)
        shrink(slice(None), lambda u: u[-1] - (u[1:-1] ** 2).sum(axis=0) / (2 * u[0]), 1e-13)
    else:
        shrink(slice(1), lambda u: u[0], 0.0)
        shrink(slice(1, None), lambda u: max_speed * u[0] - np.abs(u[1:]).max(axis=0), 0.0)
    for u, values in zip(fields, state, strict=True):
        u.x.array[cells] = values
    if not is_gas(fields):
        flows.clip(fields, max_speed)


def remedy_for(case: Case, name: str) -> Remedy:
    """A remedy by its name. The step does without the case's limit of speed."""
    fields = case.flow.fields
    speed = case.max_speed
    spaces = [u.function_space for u in fields]
    if name == "step":
        step = (
            GasStep(spaces) if is_gas(fields) else ShallowWaterStep(spaces, gravity=flows.GRAVITY)
        )
        return step.apply
    if name == "clip":
        return lambda u: flows.clip(u, speed, FLOOR * is_gas(fields))
    return (lambda u: scale_to_means(u, speed)) if name == "Zhang–Shu" else lambda _: None


class Run(NamedTuple):
    """The error in L¹ in percent, the time steps, and the remedy's cost."""

    error: float | str
    steps: int
    cost: float


def run(case: Case, name: str) -> Run:
    """Take a case to its end."""
    remedy = remedy_for(case, name)
    spent = 0.0

    def timed_remedy(fields: list[fem.Function]) -> None:
        nonlocal spent
        before = time.perf_counter()
        remedy(fields)
        spent += time.perf_counter() - before

    now = 0.0
    steps = 0
    began = time.perf_counter()
    density = case.flow.fields[0]
    with np.errstate(all="ignore"):
        while now < case.end:
            dt = case.flow.time_step()
            steps = steps + 1
            try:
                case.flow.advance(min(dt, case.end - now), timed_remedy)
            except (RuntimeError, ValueError):
                return Run("fails", steps, np.nan)
            if steps > MOST_STEPS:
                return Run("stalls", steps, np.nan)
            if not (dt > 0 and np.abs(density.x.array).max() < 1e6):
                return Run("fails", steps, np.nan)
            now += dt
    cost = spent / (time.perf_counter() - began - spent)
    return Run(100 * relative_error(density, case.exact), steps, cost)


def relative_error(u: fem.Function, exact: Callable[[np.ndarray], np.ndarray]) -> float:
    """``∫ |u − exact| / ∫ exact``."""
    domain = u.function_space.mesh
    dx = ufl.dx(degree=9)
    element = basix.ufl.quadrature_element(domain.basix_cell(), degree=9)
    wanted = interpolated(fem.functionspace(domain, element), exact)
    error, size = (fem.assemble_scalar(fem.form(each * dx)) for each in (abs(u - wanted), wanted))
    return WORLD.allreduce(error) / WORLD.allreduce(size)


CASES = {
    "Sedov": sedov,
    "Le Blanc": le_blanc,
    "double rarefaction": double_rarefaction,
    "dam break": dam_break,
    "Thacker": thacker,
}


def answers() -> None:
    """Each remedy on each case."""

    def cell(case: Case, remedy: str) -> float | str:
        result = run(case, remedy)
        if isinstance(result.error, str) or not is_gas(case.flow.fields):
            return result.error
        return f"{result.error:.3g} ({result.steps:,})"

    columns = [("DG", remedy) for remedy in ("none", "clip", "Zhang–Shu", "step")]
    columns += [("Lagrange", "clip"), ("Lagrange", "step")]
    rows = (
        [name, *(cell(make(family), remedy) for family, remedy in columns)]
        for name, make in CASES.items()
    )
    header = ["", "DG1: none", "clip", "Zhang–Shu", "step", "P1: clip", "step"]
    table("The error of the density or the depth in L¹, in percent (time steps)", header, rows)


def slab_in_a_gas(density: float, speeds: Sequence[float], gamma: float, end: float) -> Case:
    """A dense slab on 60 DG1 cells, at the pressure of the gas around it. Each has its speed."""
    V, size = line("DG", 60, (0, 10))
    by_cell = fem.functionspace(V.mesh, ("DG", 0))
    inside = fem.Function(V)
    inside.interpolate(interpolated(by_cell, lambda x: abs(x[0] - 2) < 1))
    fields = [fem.Function(V) for _ in range(3)]
    densities = np.where(inside.x.array > 0.5, density, 1.0)
    velocities = np.where(inside.x.array > 0.5, *speeds)
    fields[0].x.array[:] = densities
    fields[1].x.array[:] = densities * velocities
    fields[2].x.array[:] = 1 / (gamma - 1) + densities * velocities**2 / 2
    flow = flows.gas(fields, size, gamma, walls=False)
    return Case(flow, end, 2 * max(speeds), lambda x: np.ones(x.shape[1]))


def pressure_error(case: Case, remedy: str, gamma: float, beyond: float) -> float | str:
    """The largest error of a pressure that should still be one beyond some place, in percent."""
    if isinstance(failure := run(case, remedy).error, str):
        return failure
    density, momentum, energy = (u.x.array for u in case.flow.fields)
    errors = np.abs((gamma - 1) * (energy - momentum**2 / (2 * density)) - 1)
    x = case.flow.fields[0].function_space.tabulate_dof_coordinates()[:, 0]
    return 100 * WORLD.allreduce(errors[x >= beyond].max(initial=0.0), max)


def undisturbed() -> None:
    """What a remedy should leave alone, and a tensor."""
    remedies = "clip", "Zhang–Shu", "step"

    def rows() -> Iterator[list[Any]]:
        yield ["contact: pressure"] + [
            pressure_error(slab_in_a_gas(100.0, (1.0, 1.0), 1.4, 1.0), name, 1.4, 0.0)
            for name in remedies
        ]
        yield ["slab: pressure ahead"] + [
            pressure_error(slab_in_a_gas(10.0, (100.0, 0.0), 5 / 3, 3e-3), name, 5 / 3, 6.0)
            for name in remedies
        ]
        yield ["pool: its water", tidal_pool.loss("clip"), "", tidal_pool.loss("step")]
        patch = polymer.Polymer(40)
        step = TensorStep(patch.tensor.function_space, (polymer.FLOOR, None))
        patch.turn(polymer.clip_eigenvalues)
        clipped = 100 * patch.error()
        patch.turn(step.apply)
        yield ["tensor: L¹", clipped, "", 100 * patch.error()]

    table("Errors, in percent", ["", *remedies], rows())


def smooth() -> None:
    """A wave of density that touches a vacuum, and the lake at rest."""

    def wave(family: str, cells: int) -> Case:
        def density(x: np.ndarray, t: float = 0.0) -> np.ndarray:
            return 1e-6 + np.cos(np.pi * (x[0] - t).clip(-0.5, 0.5)) ** 4

        V, size = line(family, cells, (-1, 1.5))
        # Velocity and pressure are 1 and 1e-6.
        fields = [interpolated(V, density) for _ in range(3)]
        fields[2].x.array[:] = fields[0].x.array / 2 + 2.5e-6
        return Case(flows.gas(fields, size, 1.4, False), 0.5, 2.0, lambda x: density(x, 0.5))

    rows = (
        [family, *(run(wave(family, cells), "step").error for cells in (50, 100, 200, 400))]
        for family in ("DG", "Lagrange")
    )
    table("A smooth wave: the error in L¹, in percent", ["cells", "50", "100", "200", "400"], rows)

    def at_rest(family: str) -> list[Any]:
        error = run(case := thacker(family, 0.0), "step").error
        return [family, error, max(np.abs(u.x.array).max() for u in case.flow.fields[1:])]

    header = ["", "error of the depth, %", "largest discharge"]
    table("A lake at rest, after one period", header, map(at_rest, ("DG", "Lagrange")))


def cost() -> None:
    """The step's time as a share of the scheme's."""
    rows = (
        [name, *(run(CASES[name](family), "step").cost for family in ("DG", "Lagrange"))]
        for name in ("Sedov", "Thacker")
    )
    table("The cost, as a share of the scheme", ["", "DG1", "P1"], rows)


def growth() -> None:
    """The time for each node of a gas in 3D at 48³ and at 96³, divided by that at 20³."""

    def seconds_per_node(cells: int, outside: float, noise: float) -> float:
        V = fem.functionspace(mesh.create_unit_cube(WORLD, cells, cells, cells), ("Lagrange", 1))
        offsets = V.tabulate_dof_coordinates().T - [[0.45], [0.5], [0.55]]
        edges = cells * (np.linalg.norm(offsets, axis=0) - 0.3)
        density = np.where(edges < 0, 1.0, outside)
        density += 0.05 * np.exp(-np.abs(edges) / 1.5) * np.sin(2.5 * edges)
        density += noise * np.random.default_rng(0).standard_normal(len(edges))
        fields = [fem.Function(V) for _ in range(5)]
        step = GasStep([V] * 5)
        for _ in range(2):
            for u, ratio in zip(fields, [1, *(3 * offsets * (edges < 0)), 2], strict=True):
                u.x.array[:] = ratio * density
            seconds = timed(step.apply, fields)[0]
        return seconds / len(edges)

    cases = {"ripples": (1e-2, 0.0), "vacuum": (1e-6, 0.0), "noisy vacuum": (1e-8, 1e-7)}

    def row(name: str) -> list[object]:
        smallest, *others = (seconds_per_node(cells, *cases[name]) for cells in (20, 48, 96))
        return [name, *(seconds / smallest for seconds in others)]

    table("A ball of gas expands", ["outside", "48³", "96³"], map(row, cases))


if __name__ == "__main__":
    run_parts(__doc__, answers, undisturbed, smooth, cost, growth)
