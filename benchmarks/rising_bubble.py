"""The rising bubble of Hysing and others (2009), case 2, by Cahn–Hilliard and Navier–Stokes.

The density is linear in the phase field, and with a ratio of 1000 it turns negative at −1.002. The
model is that of Abels, Garcke and Grün, on half the box, with P1 and Taylor–Hood elements.
"""

from measure import WORLD

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner, sym

from fpcontrol import BoundPreservingStep
from gallery_problems import integral
from support.linear import direct_problem

DENSITIES = 1000.0, 1.0
VISCOSITIES = 10.0, 0.1
GRAVITY = 0.98
TENSION = 1.96 * 3 / (2 * np.sqrt(2))
TIME_STEP = 0.01
END = 3.0
#: With "cut-off" and "copy", only the density and the viscosity read the bounded field.
WAYS = "none", "clip", "cut-off", "step", "copy"


def _walls(W: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """No slip at top and bottom, free slip at the sides, and the pressure at one corner."""
    W.mesh.topology.create_connectivity(0, 2)
    places = [
        (W.sub(0).sub(0), 1, lambda x: np.full(x.shape[1], True)),
        (W.sub(0).sub(1), 1, lambda x: np.isclose(abs(x[1] - 1), 1)),
        (W.sub(1), 0, lambda x: np.isclose(x[0], 0.5) & np.isclose(x[1], 2)),
    ]
    conditions = []
    for space, dim, where in places:
        entities = mesh.locate_entities_boundary(W.mesh, dim, where)
        dofs = fem.locate_dofs_topological(space, dim, entities)
        conditions.append(fem.dirichletbc(0.0, dofs, space))
    return conditions


def rise(cells: int, way: str) -> list[float | str]:
    """The height at the end, the change of the gas in percent, and the percentage that moved."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [0.5, 2]], [cells // 2, 2 * cells])
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    quadratic = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    C = fem.functionspace(domain, basix.ufl.mixed_element([linear, linear]))
    W = fem.functionspace(domain, basix.ufl.mixed_element([quadratic, linear]))
    phase, old_phase, bounded = (fem.Function(C) for _ in range(3))
    flow, old_flow, older_flow = (fem.Function(W) for _ in range(3))
    phi, potential = ufl.split(phase)
    old_phi = ufl.split(old_phase)[0]
    old_velocity = ufl.split(old_flow)[0]
    older_velocity = ufl.split(older_flow)[0]
    width = fem.Constant(domain, 0.64 / cells)
    mobility = 1e-3 * width * (1 - old_phi**2) ** 2
    dx = ufl.dx(degree=4)

    new_phi, new_potential = ufl.TrialFunctions(C)
    s, r = ufl.TestFunctions(C)
    well = old_phi**3 - old_phi + (3 * old_phi**2 - 1) * (new_phi - old_phi)
    flux = (new_phi + old_phi) / 2 * (1.5 * old_velocity - 0.5 * older_velocity)
    flux -= mobility * grad(new_potential)
    F = (new_phi - old_phi) / TIME_STEP * s - dot(flux, grad(s))
    F += (new_potential - TENSION / width * well) * r
    F -= TENSION * width * dot(grad(new_phi), grad(r))
    phase_problem = direct_problem(F * dx, phase)

    velocity, pressure = ufl.TrialFunctions(W)
    v, q = ufl.TestFunctions(W)
    liquid = (1 + ufl.split(bounded)[0]) / 2
    density, viscosity = (a * liquid + b * (1 - liquid) for a, b in (DENSITIES, VISCOSITIES))
    mass_flux = density * old_velocity
    mass_flux -= (DENSITIES[0] - DENSITIES[1]) / 2 * mobility * grad(potential)
    force = potential * grad(phi) - density * ufl.as_vector([0, GRAVITY])
    F = dot(density * (velocity - old_velocity) / TIME_STEP + grad(velocity) * mass_flux - force, v)
    F += 2 * viscosity * inner(sym(grad(velocity)), sym(grad(v)))
    F -= pressure * div(v) + q * div(velocity)
    flow_problem = direct_problem(F * dx, flow, _walls(W))

    thickness = np.sqrt(2) * float(width)
    phase.sub(0).interpolate(lambda x: np.tanh((np.hypot(x[0], x[1] - 0.5) - 0.25) / thickness))
    dofs = np.ravel(C.sub(0).collapse()[1])
    step = BoundPreservingStep(C.sub(0), (-1, 1), solver="sweep")
    gas = integral((1 - phi) / 2 * ufl.dx)
    for _ in range(round(END / TIME_STEP)):
        old_phase.x.array[:] = phase.x.array
        older_flow.x.array[:] = old_flow.x.array
        old_flow.x.array[:] = flow.x.array
        phase_problem.solve()
        if not np.abs(phase.x.array[dofs]).max() < 6:
            return ["fails", "", ""]
        if way == "step":
            step.apply(phase)
        elif way == "clip":
            phase.x.array[dofs] = phase.x.array[dofs].clip(-1, 1)
        bounded.x.array[:] = phase.x.array
        if way == "copy":
            step.apply(phase, out=bounded)
        elif way == "cut-off":
            bounded.x.array[dofs] = phase.x.array[dofs].clip(-1, 1)
        flow_problem.solve()

    inside = ufl.conditional(phi < 0, 1.0, 0.0)
    fine = ufl.dx(degree=8)
    height = integral(inside * ufl.SpatialCoordinate(domain)[1] * fine) / integral(inside * fine)
    moved = 100 * step.ledger.moved_mass / (2 * gas) if way == "step" else ""
    return [f"{height:.3f}", 100 * (integral((1 - phi) / 2 * ufl.dx) / gas - 1), moved]
