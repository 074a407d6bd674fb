"""Rain on a strip of dry soil: Richards' equation, whose water the step keeps with conserved=."""

from support.common import (
    WORLD,
    finish,
    parse,
    picture,
    progress,
    require_dolfinx,
    value_range,
    with_values,
)

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

from fpcontrol import BoundPreservingStep

require_dolfinx("0.10")
args = parse(__doc__, {"n": 16, "steps": 20}, n=(40, "cells per side"), steps=(100, "time steps"))
dry, rain, dt = -10.0, 2e-6, 20.0  # the head in m, the rain in m/s, and the time step in s

domain = mesh.create_rectangle(WORLD, [[0, 0], [0.6, 0.6]], [args.n, args.n])
V = fem.functionspace(domain, ("Lagrange", 1))
h = fem.Function(V)
h_old = fem.Function(V)
w = ufl.TestFunction(V)
x = ufl.SpatialCoordinate(domain)
dx = ufl.dx(degree=4)


def saturation(head: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Van Genuchten's curve for n = 2. The soil is full from a head of zero on."""
    return (1 + (3.35 * ufl.min_value(head, 0)) ** 2) ** -0.5


def water(head: ufl.core.expr.Expr) -> ufl.Form:
    """The water in the soil, by the scheme's own quadrature."""
    return 0.27 * saturation(head) * dx


s = saturation(h)
conductivity = 9e-5 * s**0.5 * (1 - (1 - s**2) ** 0.5) ** 2
raining = ufl.conditional(ufl.And(x[1] > 0.599999, x[0] < 0.3), rain, 0.0)
flux = conductivity * ufl.grad(h + x[1])
F = (0.27 * (s - saturation(h_old)) * w + dt * ufl.dot(flux, ufl.grad(w))) * dx
F -= dt * raining * w * ufl.ds
options: dict[str, object] = {
    "snes_rtol": 1e-10,
    "snes_max_it": 100,
    "snes_error_if_not_converged": True,
}
options |= {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"}
problem = NonlinearProblem(F, h, petsc_options=options, petsc_options_prefix="soil_")

# The soil may drain a little, so the floor lies just below the initial head.
step = BoundPreservingStep(V, (dry - 0.05, None), conserved=water, solver=args.solver)  # <--

stored = fem.form(water(h))
fallen = fem.form(args.steps * dt * raining * ufl.ds)
results = []
defect = 0.0
for label in ("without the step", "with the step"):
    h.x.array[:] = dry
    start = WORLD.allreduce(fem.assemble_scalar(stored))
    for _ in progress(args.steps, label):
        h_old.x.array[:] = h.x.array
        problem.solve()
        if label == "with the step":
            before = WORLD.allreduce(fem.assemble_scalar(stored))
            step.apply(h)  # <--
            defect += WORLD.allreduce(fem.assemble_scalar(stored)) / before - 1
    results.append(h.copy())

gained, rained = (WORLD.allreduce(fem.assemble_scalar(form)) for form in (stored, fallen))
target, head = results
panels = {"head without the step": target, "with the step": head}
picture(args.out / "infiltration.png", panels, bounds=(dry - 0.05, value_range(head)[1]))
difference = with_values(head, head.x.array - target.x.array)
finish(args.out, target, head, difference, defect, share_of_rain_kept=(gained - start) / rained)
