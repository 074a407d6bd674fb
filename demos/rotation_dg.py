"""Solid body rotation with upwind DG1 and SSPRK3, on data raised by 1.

The set-up and the error, ‖q − q₀‖ / ‖q₀‖ in L² against the interpolated start, are those of
G-ADOPT's test of the vertex-based slope limiter.
"""

from support.common import (
    WORLD,
    MassMeter,
    finish,
    integral,
    parse,
    picture,
    progress,
    value_range,
    with_values,
)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

from fpcontrol import BoundPreservingStep, LocalBounds, forms
from support.shapes import three_bodies

args = parse(
    __doc__,
    {"n": 16, "dt": 0.02, "end": 0.3},
    n=(80, "squares per side"),
    dt=(2 * np.pi / 1200, "time step"),
    end=(2 * np.pi, "final time"),
    bounds=(["global", "local"], "[1, 2], or the range of the last time level"),
)
domain = mesh.create_unit_square(WORLD, args.n, args.n, diagonal=mesh.DiagonalType.left)
V = fem.functionspace(domain, ("DG", 1))
x = ufl.SpatialCoordinate(domain)
w = ufl.TestFunction(V)
velocity = ufl.as_vector([0.5 - x[1], x[0] - 0.5])

# The flow brings in the value 1, so q − 1 has no inflow term.
advection = assemble_matrix(fem.form(forms.advection_form(ufl.TrialFunction(V), w, velocity)))
advection.assemble()
mass = forms.MassSolver(V)
excess = fem.Function(V)
load = fem.Function(V)
rate = fem.Function(V)


def advance(q: fem.Function) -> None:
    """One step of SSPRK3."""
    start = q.x.array.copy()
    for share in (0.0, 3 / 4, 1 / 3):
        excess.x.array[:] = q.x.array - 1
        advection.mult(excess.x.petsc_vec, load.x.petsc_vec)
        mass.solve(load.x.petsc_vec, rate.x.petsc_vec)
        q.x.array[:] += share * (start - q.x.array) + (1 - share) * args.dt * rate.x.array
    q.x.scatter_forward()


initial = fem.Function(V)
initial.interpolate(lambda x: 1 + three_bodies(x))
target = initial.copy()
u = initial.copy()
u_old = initial.copy()
meter = MassMeter(u)
bounds = LocalBounds(u_old) if args.bounds == "local" else (1.0, 2.0)
step = BoundPreservingStep(V, bounds, solver=args.solver)
for _ in progress(args.end / args.dt):
    u_old.x.array[:] = u.x.array
    advance(target)
    advance(u)
    meter.apply(step, u)

target_error, error = (
    np.sqrt(integral((q - initial) ** 2) / integral(initial**2)) for q in (target, u)
)
picture(args.out / "rotation_dg.png", {"unlimited": target, "corrected": u}, bounds=(1, 2))
finish(
    args.out,
    target,
    u,
    with_values(u, u.x.array - target.x.array),
    meter.defect,
    target_error=target_error,
    error=error,
    undershoot=max(1 - value_range(u)[0], 0.0),
)
