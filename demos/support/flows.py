"""Explicit schemes for a gas and for shallow water, with no limiter, and two set-ups of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl.core.expr import Expr

from fpcontrol.forms import MassSolver

GRAVITY = 9.81
#: The depth of Thacker's lake, and how far its centre is from that of its bed.
DEPTH = 0.1
SHIFT = 0.5
FREQUENCY = np.sqrt(2 * GRAVITY * DEPTH)


@dataclass
class Flow:
    """``∂u/∂t + div flux = source`` for each field, by Heun's method.

    DG has Rusanov's flux. Continuous elements penalize jumps of the gradient.

    Attributes:
        fields: The density or the depth, the momenta, and for a gas the energy.
        rates: The right-hand side of each.
        time_step: Gives the length of the next one.
    """

    fields: list[fem.Function]
    rates: list[fem.Form]
    time_step: Callable[[], float]

    def __post_init__(self) -> None:
        self._solver = MassSolver(self.fields[0].function_space)
        self._changes = [u.copy() for u in self.fields]

    def advance(self, dt: float, correct: Callable[[list[fem.Function]], object]) -> None:
        """One time step, with ``correct`` after each stage."""
        start = [u.x.array.copy() for u in self.fields]
        for share in 1.0, 0.5:
            for rate, change in zip(self.rates, self._changes, strict=True):
                vector = fem.assemble_vector(rate)
                vector.scatter_reverse(la.InsertMode.add)
                self._solver.solve(vector.petsc_vec, change.x.petsc_vec)
                change.x.scatter_forward()
            for u, old, change in zip(self.fields, start, self._changes, strict=True):
                u.x.array[:] = (1 - share) * old + share * (u.x.array + dt * change.x.array)
            correct(self.fields)


def _rate(u: fem.Function, flux: Expr, speed: Expr, penalty: float, rest: ufl.Form) -> fem.Form:
    V = u.function_space
    w = ufl.TestFunction(V)
    normal = ufl.FacetNormal(V.mesh)
    fastest = ufl.max_value(speed("+"), speed("-"))
    if V.ufl_element().discontinuous:
        across = (ufl.dot(ufl.avg(flux), normal("+")) + fastest / 2 * ufl.jump(u)) * ufl.jump(w)
    else:
        across = penalty * fastest * ufl.jump(ufl.grad(u), normal) * ufl.jump(ufl.grad(w), normal)
    form = ufl.dot(flux, ufl.grad(w)) * ufl.dx(degree=3) - across * ufl.dS(degree=3)
    return fem.form(form + rest)


def gas(fields: Sequence[fem.Function], size: float, gamma: float, walls: bool) -> Flow:
    """An ideal gas on cells of this size, between walls or with open ends."""
    rho, *momenta, energy = fields
    V = rho.function_space
    dim = len(momenta)
    w = ufl.TestFunction(V)
    normal = ufl.FacetNormal(V.mesh)
    velocity = ufl.as_vector(momenta) / rho
    pressure = (gamma - 1) * (energy - rho * velocity**2 / 2)
    speed = ufl.sqrt(velocity**2) + ufl.sqrt(abs(gamma * pressure / rho))
    pushes = [
        ufl.zero(dim),
        *(pressure * own for own in ufl.unit_vectors(dim)),
        pressure * velocity,
    ]
    on_walls = [0 * rho, *(pressure + rho * speed * ufl.dot(velocity, normal)) * normal, 0 * rho]
    rates = []
    for u, push, on_wall in zip(fields, pushes, on_walls, strict=True):
        flux = u * velocity + push
        leaving = on_wall if walls else ufl.dot(flux, normal)
        rates.append(_rate(u, flux, speed, 0.05 * size**2, -leaving * w * ufl.ds(V.mesh, degree=3)))

    def time_step() -> float:
        density, *moving, total = (u.x.array for u in fields)
        squares = np.square(moving).sum(axis=0) / density**2
        sound = np.sqrt(gamma * (gamma - 1) * np.abs(total / density - squares / 2))
        fastest = float((np.sqrt(squares) + sound).max(initial=0.0))
        return 0.1 * size / V.mesh.comm.allreduce(fastest, MPI.MAX)

    return Flow(list(fields), rates, time_step)


def water(fields: Sequence[fem.Function], size: float, bed: fem.Function, dt: float) -> Flow:
    """Shallow water over a bed, between walls that it reaches only at rest."""
    depth, *discharges = fields
    V = depth.function_space
    discharge = ufl.as_vector(discharges)
    w = ufl.TestFunction(V)
    normal = ufl.FacetNormal(V.mesh)
    velocity = discharge * depth / (depth**2 + 1e-16)
    pressure = GRAVITY * depth**2 / 2
    speed = ufl.sqrt(velocity**2) + ufl.sqrt(GRAVITY * abs(depth))
    penalty = 0.01 * size**2
    rates = [_rate(depth, discharge, speed, penalty, 0)]
    for k, own in enumerate(discharges):
        flux = own * velocity + pressure * ufl.unit_vector(k, len(discharges))
        rest = (
            GRAVITY * depth * bed.dx(k) * w * ufl.dx(degree=3) + pressure * normal[k] * w * ufl.ds
        )
        rates.append(_rate(own, flux, speed, penalty, -rest))
    return Flow(list(fields), rates, lambda: dt)


def sedov(cells: int, family: str) -> tuple[Flow, float]:
    """A blast in a quarter plane, whose shock is at radius 1 at time 1; and a top speed for it."""
    size = 1.2 / cells
    comm = MPI.COMM_WORLD
    corners = [[0, 0], [1.2, 1.2]]
    domain = mesh.create_rectangle(comm, corners, [cells, cells], mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, (family, 1))
    fields = [fem.Function(V) for _ in range(4)]
    # The corner node's basis function has an integral of size² / 4.
    peak = 0.244816 * 4 / size**2
    radii = np.linalg.norm(V.tabulate_dof_coordinates(), axis=1)
    fields[0].x.array[:] = 1.0
    fields[3].x.array[:] = peak * (radii < size / 2) + 1e-8
    return gas(fields, size, 1.4, walls=True), float(np.sqrt(peak))


def blast_density(radius: np.ndarray, gamma: float = 1.4) -> np.ndarray:
    """The density in the plane, where the shock is at radius 1 and the gas ahead has density 1.

    It is Sedov's solution, with the scaled velocity as its parameter.
    """
    inner = 1 / (2 * gamma)
    outer = 1 / (gamma + 1)
    jump = (gamma + 1) / (gamma - 1)
    rest = (outer - inner) * np.geomspace(1e-14, 1, 40_000)
    velocity = inner + rest
    first = velocity / outer
    second = jump * 2 * gamma * rest
    third = (gamma + 1) * (1 - gamma * velocity)
    fourth = jump * (1 - 2 * velocity)
    radii = second ** ((gamma - 1) / (2 * gamma)) / np.sqrt(first * third)
    density = jump * second ** (1 / gamma) * (third / fourth) ** (2 / (2 - gamma))
    return np.interp(radius, radii, density, right=1.0)


def lake_depth(x: np.ndarray, shift: float = SHIFT) -> np.ndarray:
    """The depth of Thacker's lake at the start, and after each period."""
    return DEPTH * np.maximum(1 - (x[0] - shift) ** 2 - x[1] ** 2, 0)


def thacker(cells: int, family: str, shift: float = SHIFT) -> Flow:
    """A lake with a plane surface that circles in a paraboloid, or rests if it has no shift."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-2, -2], [2, 2]], [cells, cells])
    V = fem.functionspace(domain, (family, 1))
    size = 4 / cells
    bed, *fields = (fem.Function(V) for _ in range(4))
    bed.interpolate(lambda x: DEPTH * (x[0] ** 2 + x[1] ** 2 - 1))
    fields[0].interpolate(lambda x: lake_depth(x, shift))
    fields[2].x.array[:] = shift * FREQUENCY * fields[0].x.array
    return water(fields, size, bed, 0.06 * size)


def clip(fields: Sequence[fem.Function], max_speed: float, floor: float = 0.0) -> None:
    """Cut the dofs to admissible values, which keeps no integral."""
    density, *rest = (u.x.array for u in fields)
    dim = fields[0].function_space.mesh.topology.dim
    density[:] = density.clip(min=floor)
    for momentum in rest[:dim]:
        momentum[:] = momentum.clip(-max_speed * density, max_speed * density)
    for energy in rest[dim:]:
        kinetic = np.square(rest[:dim]).sum(axis=0) / (2 * density)
        energy[:] = energy.clip(kinetic + floor * density, kinetic + max_speed**2 * density)
