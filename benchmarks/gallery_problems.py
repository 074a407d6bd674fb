"""The gallery's problems: small, real, and each judged by what its user wants to know."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.special
import ufl
from dolfinx import fem, mesh

from fpcontrol import LocalBounds

Expr: TypeAlias = ufl.core.expr.Expr


@dataclass
class Scheme:
    """A time step ``F = 0`` from ``old`` to ``u``, and the answers that its user wants.

    Attributes:
        answers: By name, each answer after the last step.
        exact: The true answers, where they are known. For an error that is zero.
        options: The arguments of the step that suit this problem better than the plain ones.
        advance: Called before each solve, with the number of the step.
    """

    u: fem.Function
    old: fem.Function
    F: ufl.Form
    steps: int
    bounds: Any
    answers: Callable[[], dict[str, float]]
    exact: dict[str, float] = field(default_factory=dict)
    bcs: list[fem.DirichletBC] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    advance: Callable[[int], None] = lambda step: None
    linear: bool = False
    has_smooth_peak: bool = False


def integral(form: ufl.Form) -> float:
    """The value of a functional."""
    return float(fem.assemble_scalar(fem.form(form)))


def _fields(
    cells: list[int],
    sizes: list[float],
    degree: int = 1,
    count: int = 0,
    quadrilaterals: bool = False,
) -> tuple[fem.Function, fem.Function, Expr, Expr]:
    """The new and the old field, a test function and the coordinates, on an interval or a box."""
    if len(cells) == 1:
        domain = mesh.create_interval(MPI.COMM_SELF, cells[0], [0, sizes[0]])
    else:
        kind = mesh.CellType.quadrilateral if quadrilaterals else mesh.CellType.triangle
        domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], sizes], cells, kind)
    V = fem.functionspace(domain, ("Lagrange", degree, (count,) if count else ()))
    return fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def _dx(lumped: bool, degree: int) -> ufl.Measure:
    return ufl.dx(scheme="vertex", degree=1) if lumped else ufl.dx(degree=degree)


def _left_wall(value: float, V: fem.FunctionSpace) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, lambda x: x[0] == 0)
    return fem.dirichletbc(
        value, fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets), V
    )


def _shape_error(u: fem.Function, exact: Expr) -> Callable[[], dict[str, float]]:
    dx = ufl.dx(u.function_space.mesh, degree=6)
    return lambda: {"shape": integral(abs(u - exact) * dx) / integral(exact * dx)}


def _rotation(n: int, lumped: bool, levels: list[tuple[float, float]], degree: int = 1) -> Scheme:
    """Half a turn of nested discs, each a radius and the height that it adds."""
    (u, old, w, x) = _fields([n, n], [1, 1], degree)
    steps = 6 * n * degree
    velocity = ufl.as_vector([0.5 - x[1], x[0] - 0.5])
    middle = (u + old) / 2
    speed = ufl.dot(velocity, ufl.FacetNormal(u.function_space.mesh))
    F = (
        steps / np.pi * (u - old) * w * _dx(lumped, 2 * degree)
        - middle * ufl.dot(velocity, ufl.grad(w)) * ufl.dx
    )
    F += (speed + abs(speed)) / 2 * middle * w * ufl.ds
    u.interpolate(lambda x: sum(h * (np.hypot(x[0] - 0.5, x[1] - 0.73) < r) for r, h in levels))
    radius = ufl.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.27) ** 2)
    exact = sum(ufl.conditional(radius < r, h, 0.0) for r, h in levels)
    options: dict[str, Any] = {"enforce": "nodes"}
    if degree == 1:
        options = {"bounds": LocalBounds(old, within=(0, 1))}
    return Scheme(
        u, old, F, steps, (0, 1), _shape_error(u, exact), {"shape": 0}, options=options, linear=True
    )


def transport(n: int, lumped: bool) -> Scheme:
    """A disc of dye in a rotating flow, by Galerkin and Crank–Nicolson."""
    return _rotation(n, lumped, [(0.17, 1.0)])


def transport_p2(n: int, lumped: bool) -> Scheme:
    """The same at degree 2."""
    return _rotation(n, lumped, [(0.17, 1.0)], 2)


def plateaus(n: int, lumped: bool) -> Scheme:
    """The same with plateaus inside the range, whose wiggles global bounds do not see."""
    return _rotation(n, lumped, [(0.21, 0.3), (0.11, 0.4)])


def sink(n: int, lumped: bool) -> Scheme:
    """The disc of dye with the decay ``−10 u²``, which makes a negative value run away."""
    scheme = transport(n, lumped)
    u = scheme.u
    old = scheme.old
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    decay = 10 * u * old * ufl.TestFunction(u.function_space) * _dx(lumped, 3)
    radius = ufl.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.27) ** 2)
    exact = ufl.conditional(radius < 0.17, 1 / (1 + 10 * np.pi), 0.0)
    return replace(
        scheme, F=scheme.F + decay, answers=_shape_error(u, exact), options={}, linear=False
    )


def burgers(n: int, lumped: bool) -> Scheme:
    """A shock of Burgers' equation, by Galerkin and Crank–Nicolson with no viscosity."""
    u, old, w, x = _fields([n], [1])
    steps = 4 * n
    middle = (u + old) / 2
    F = steps * (u - old) * w * _dx(lumped, 2) + middle * middle.dx(0) * w * ufl.dx
    u.interpolate(lambda x: np.clip(0.5 - n * (x[0] - 0.25), 0, 1))
    answers = _shape_error(u, ufl.conditional(x[0] < 0.75, 1.0, 0.0))
    inflow = _left_wall(1.0, u.function_space)
    return Scheme(u, old, F, steps, (0, 1), answers, {"shape": 0}, bcs=[inflow])


def porous_medium(n: int, lumped: bool) -> Scheme:
    """``u_t = Δ u^2.5``, against Barenblatt's solution."""
    (u, old, w, x) = _fields([n, n], [16, 16])
    m = 2.5
    steps = 40

    def barenblatt(t: float) -> Expr:
        scale = t ** (-1 / m)
        squares = (x[0] - 8) ** 2 + (x[1] - 8) ** 2
        return scale * ufl.max_value(1 - (m - 1) / (4 * m * m) * scale * squares, 0) ** (
            1 / (m - 1)
        )

    u.interpolate(fem.Expression(barenblatt(1), u.function_space.element.interpolation_points))
    diffusivity = m * (ufl.max_value(u, 0) + 1e-14) ** (m - 1)
    F = steps * (u - old) * w * _dx(lumped, 3) + diffusivity * ufl.dot(
        ufl.grad(u), ufl.grad(w)
    ) * _dx(False, 3)
    at_nodes = u.copy()
    shape = _shape_error(u, barenblatt(2))
    at_nodes.interpolate(
        fem.Expression(barenblatt(2), u.function_space.element.interpolation_points)
    )

    def answers() -> dict[str, float]:
        return shape() | {
            "nodal values": np.abs(u.x.array - at_nodes.x.array).sum() / at_nodes.x.array.sum()
        }

    return Scheme(u, old, F, steps, (0, None), answers, {"shape": 0, "nodal values": 0})


def fisher_kpp(n: int, lumped: bool) -> Scheme:
    """A population invades empty ground: ``u_t = u_xx + u (1 − u)``."""
    u, old, w, _ = _fields([n], [80])
    middle = (u + old) / 2
    F = (10 * (u - old) - middle * (1 - middle)) * w * _dx(lumped, 3) + middle.dx(0) * w.dx(
        0
    ) * ufl.dx
    u.interpolate(lambda x: 0.5 - 0.5 * np.tanh(x[0] - 10))
    return Scheme(u, old, F, 200, (0, 1), lambda: {"front": integral(u * ufl.dx) - 10})


def _stored(
    density: Callable[[Expr], Expr], u: fem.Function, dx: ufl.Measure
) -> Callable[[], float]:
    start = integral(density(u) * dx)
    return lambda: integral(density(u) * dx) - start


def richards(n: int, lumped: bool, dim: int = 1) -> Scheme:
    """Rain falls on dry soil, whose water is a nonlinear function of the head."""
    (h, old, w, x) = _fields([n] * dim, [0.6] * dim)
    dx = _dx(lumped, 4)
    dt = 20.0
    rain = 2e-6

    def water(head: Expr) -> Expr:
        return 0.27 * (1 + (3.35 * ufl.min_value(head, 0)) ** 2) ** -0.5

    s = water(h) / 0.27
    h.x.array[:] = -10.0
    flux = 9e-5 * s**0.5 * (1 - (1 - s**2) ** 0.5) ** 2 * ufl.grad(h - x[0])
    inflow = ufl.conditional(ufl.And(x[0] < 1e-9, x[dim - 1] < 0.3), dt * rain, 0) * ufl.ds(
        h.function_space.mesh
    )
    F = (water(h) - water(old)) * w * dx + dt * ufl.dot(flux, ufl.grad(w)) * _dx(False, 4)
    F -= ufl.Form([each.reconstruct(integrand=each.integrand() * w) for each in inflow.integrals()])
    gained = _stored(water, h, dx)
    moment = _stored(lambda head: x[0] * water(head), h, dx)
    return Scheme(
        *(h, old, F, 150, (-10.05, None)),
        answers=lambda: {"water": gained(), "its depth": moment() / gained()},
        exact={"water": 150 * integral(inflow)},
        options={"conserved": lambda head: water(head) * dx},
    )


def melting(n: int, lumped: bool, dim: int = 1) -> Scheme:
    """A flux heats a slab that melts, so its enthalpy is nonlinear in the temperature."""
    (T, old, w, x) = _fields([n] * dim, [0.6] * dim)
    dx = _dx(lumped, 4)
    dt = 2e-5

    def molten(temperature: Expr) -> Expr:
        return (1 + ufl.tanh((temperature - 0.15) / 0.08)) / 2

    def enthalpy(temperature: Expr) -> Expr:
        return temperature + 4 * molten(temperature)

    heating = ufl.conditional(ufl.And(x[0] < 1e-9, x[dim - 1] < 0.3), 40 * dt, 0)
    F = (enthalpy(T) - enthalpy(old)) * w * dx + dt * ufl.dot(ufl.grad(T), ufl.grad(w)) * ufl.dx
    heat = _stored(enthalpy, T, dx)
    melt = _stored(molten, T, dx)
    return Scheme(
        *(T, old, F - heating * w * ufl.ds, 150, (0, None)),
        answers=lambda: {"heat": heat(), "melt": melt()},
        exact={"heat": 150 * integral(heating * ufl.ds(T.function_space.mesh))},
        options={"conserved": lambda temperature: enthalpy(temperature) * dx},
    )


def _quench(n: int, lumped: bool, degree: int) -> Scheme:
    (T, old, w, _) = _fields([n], [1], degree)
    dt = 2e-5
    steps = 200
    T.x.array[:] = 800.0
    length = 2 * np.sqrt(dt * steps)
    F = (T - old) * w * _dx(lumped, 2 * degree) + dt * T.dx(0) * w.dx(0) * ufl.dx
    exact = {"heat removed": 400 * length / np.sqrt(np.pi) * scipy.special.erf(1 / length)}
    return Scheme(
        *(T, old, F, steps, (400, 800)),
        answers=lambda: {"heat removed": integral((800 - T) * ufl.dx)},
        exact=exact,
        bcs=[_left_wall(400.0, T.function_space)],
        options={"enforce": "nodes"} if degree > 1 else {},
        linear=True,
    )


def quench_p1(n: int, lumped: bool) -> Scheme:
    """A slab at 800 K meets a wall at 400 K, in time steps far shorter than a cell resolves."""
    return _quench(n, lumped, 1)


def quench_p2(n: int, lumped: bool) -> Scheme:
    """The same at degree 2."""
    return _quench(n, lumped, 2)


def trapping(n: int, lumped: bool) -> Scheme:
    """Hydrogen diffuses into a wall, and fills its traps behind a steep front."""
    u, old, w, _ = _fields([n], [1], count=2)
    caught = 2e4 * u[0] * (20 - u[1]) / 20 - u[1]
    F = (ufl.dot(u - old, w) + 0.005 * caught * (w[0] - w[1])) * _dx(lumped, 3)
    F += 0.005 * u[0].dx(0) * w[0].dx(0) * ufl.dx
    return Scheme(
        *(u, old, F, 120, [(0, None), (0, 20)]),
        answers=lambda: {"inventory": integral(u[1] * ufl.dx)},
        bcs=[_left_wall(1.0, u.function_space.sub(0))],
    )


def laser(n: int, lumped: bool) -> Scheme:
    """A laser spot moves along a steel edge, on quadrilaterals of degree 2."""
    (T, old, w, x) = _fields([n, n // 4], [2e-3, 5e-4], 2, quadrilaterals=True)
    dt = 1e-5
    spot = fem.Constant(T.function_space.mesh, 0.0)
    T.x.array[:] = 293.0
    flux = 1.5e9 * ufl.exp(-2 * ((x[0] - spot) / 1e-4) ** 2) * ufl.conditional(x[1] < 1e-9, 1, 0)
    F = (4e6 * (T - old) * w + dt * 20 * ufl.dot(ufl.grad(T), ufl.grad(w))) * ufl.dx
    return Scheme(
        *(T, old, F - dt * flux * w * ufl.ds(degree=10), 100, (293, None)),
        answers=lambda: {"peak": T.x.array.max()},
        options={"enforce": "nodes"},
        advance=lambda step: setattr(spot, "value", 4e-4 + dt * (step + 1)),
        linear=True,
        has_smooth_peak=True,
    )


def reaction(n: int, lumped: bool) -> Scheme:
    """Two stirred reactants meet at a front and react fast: A + B → C."""
    u, old, w, x = _fields([n, n // 2], [1, 0.5], count=3)
    stream = ufl.sin(np.pi * x[0]) * ufl.sin(2 * np.pi * x[1]) / (2 * np.pi)
    velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    middle = (u + old) / 2
    rate = 100 * (u[0] * old[1] + old[0] * u[1])
    F = (200 * ufl.dot(u - old, w) + rate * (w[0] + w[1] - w[2])) * _dx(lumped, 3)
    F += ufl.inner(5e-4 * ufl.grad(middle) - ufl.outer(middle, velocity), ufl.grad(w)) * _dx(
        False, 3
    )
    u.interpolate(
        lambda x: np.outer([-0.5, 0.5, 0], np.tanh((x[0] - 0.5) / 0.02)) + [[0.5], [0.5], [0]]
    )
    return Scheme(u, old, F, 80, (0, None), lambda: {"yield": integral(u[2] * ufl.dx)})


def k_epsilon(n: int, lumped: bool) -> Scheme:
    """A turbulent band enters a quiet stream; the eddy viscosity is the ratio ``0.09 k² / ε``."""
    u, old, w, _ = _fields([n, n // 2], [1, 0.5], count=2)
    V = u.function_space
    inlet = u.copy()
    velocity = ufl.as_vector([1, 0.15])
    floor = 1e-10
    u.interpolate(lambda x: np.outer([1e-5, 1e-6], 1 + 0 * x[0]))
    inlet.interpolate(
        lambda x: np.add.outer([1e-5, 1e-6], 5e-3 * (1 - np.tanh((abs(x[1] - 0.2) - 0.08) / 0.01)))
    )
    (k, epsilon) = (ufl.max_value(each, floor) for each in old)
    F = 0
    for i, decay, prandtl in [(0, 1.0, 1.0), (1, 1.92, 1.3)]:
        upwinded = w[i] + 0.3 / n * ufl.dot(velocity, ufl.grad(w[i]))
        change = (
            100 * (u[i] - old[i]) + ufl.dot(velocity, ufl.grad(u[i])) + decay * epsilon / k * u[i]
        )
        viscosity = 1e-5 + 0.09 * k**2 / epsilon / prandtl
        F += (change * upwinded + viscosity * ufl.dot(ufl.grad(u[i]), ufl.grad(w[i]))) * _dx(
            False, 2
        )
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0))
    eddy = 0.09 * ufl.max_value(u[0], floor) ** 2 / ufl.max_value(u[1], floor) * _dx(False, 2)
    return Scheme(
        *(u, old, F, 100, (floor, None)),
        answers=lambda: {"viscosity": integral(eddy)},
        bcs=[fem.dirichletbc(inlet, dofs)],
        options={"bounds": [(floor, None), (5e-7, None)]},
    )


def cahn_hilliard(n: int, lumped: bool) -> Scheme:
    """Two drops under the Flory–Huggins potential, whose logarithm goes on as a line below 1e-3."""
    u, old, w, _ = _fields([n, n], [1, 1], count=2)

    def log(value: Expr) -> Expr:
        return ufl.ln(ufl.max_value(value, 1e-3)) + ufl.min_value(value - 1e-3, 0) / 1e-3

    def drops(x: np.ndarray) -> np.ndarray:
        radius = np.minimum(
            np.hypot(x[0] - 0.35, x[1] - 0.45), np.hypot(x[0] - 0.68, x[1] - 0.55) + 0.07
        )
        return np.array([0.5 - 0.49 * np.tanh((radius - 0.2) / 0.03), 0 * radius])

    u.interpolate(drops)
    c = u[0]
    potential = u[1]
    kappa = 2e-3
    chi = 5.0
    bulk = log(c) - log(1 - c) + chi * (1 - 2 * old[0])
    F = (2e3 * (c - old[0]) * w[0] + (potential - bulk) * w[1]) * _dx(lumped, 4)
    F += (
        ufl.dot(0.1 * ufl.grad(potential), ufl.grad(w[0])) * ufl.dx
        - kappa * ufl.dot(ufl.grad(c), ufl.grad(w[1])) * ufl.dx
    )
    interface = kappa * ufl.dot(ufl.grad(c), ufl.grad(c)) * ufl.dx
    return Scheme(
        u, old, F, 30, [(0, 1), (None, None)], lambda: {"interface energy": integral(interface)}
    )
