"""Three ways to use the step, for a disc of dye that turns and decays as −10 u².

A negative value decays ever faster, so the scheme needs protection. On a copy it has none, and
blows up. Fed back it is smeared. With its local averages bounded it stays sharper.
"""

from support.common import WORLD, finish, integral, parse, picture, progress, with_values

import numpy as np
import ufl
from dolfinx import fem, mesh

from fpcontrol import BoundPreservingStep, InfeasibleBoundsError
from support.linear import direct_problem

args = parse(
    __doc__, {"n": 16}, n=(48, "cells per side"), solver=(["sweep", "newton"], "the step's solver")
)
domain = mesh.create_unit_square(WORLD, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
u = fem.Function(V)
old = fem.Function(V)
steps = 6 * args.n

x = ufl.SpatialCoordinate(domain)
velocity = ufl.as_vector([0.5 - x[1], x[0] - 0.5])
outflow = ufl.max_value(ufl.dot(velocity, ufl.FacetNormal(domain)), 0)
new = ufl.TrialFunction(V)
w = ufl.TestFunction(V)
middle = (new + old) / 2
rate = (new - old) / fem.Constant(domain, np.pi / steps) + 10 * old * new
residual = (rate * w - middle * ufl.dot(velocity, ufl.grad(w))) * ufl.dx
problem = direct_problem(residual + outflow * middle * w * ufl.ds, u)

# After half a turn the disc lies opposite, and has fallen to this height.
height = 1 / (1 + 10 * np.pi)
exact = ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.27) ** 2 < 0.17**2, height, 0.0)
step = BoundPreservingStep(V, (0, 1), solver=args.solver)  # <--


def run(way: str) -> tuple[str, fem.Function]:
    """Return how the run has ended, and the last field that the step has written."""
    u.interpolate(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.73) < 0.17)
    shown = fem.Function(V)
    for number in progress(steps, way):
        old.x.array[:] = u.x.array
        problem.solve()
        if way == "fed back":
            step.apply(u)  # <--
            shown.x.array[:] = u.x.array
        elif way == "averages":
            step.apply_to_averages(u, out=shown)  # <--
        else:
            try:
                step.apply(u, out=shown)  # <--
            except InfeasibleBoundsError:
                return f"blows up in time step {number + 1}", old.copy()
    errors[way] = integral(abs(shown - exact)) / integral(exact)
    return f"error {errors[way]:.0%}", shown


errors: dict[str, float] = {}
panels = {}
for way in "fed back", "a copy", "averages":
    outcome, result = run(way)
    panels[f"{way}: {outcome}"] = result

picture(args.out / "three_ways.png", panels, "flat", (0.0, 1.25 * height))
finish(
    args.out,
    u,
    result,
    with_values(u, result.x.array - u.x.array),
    integral(result) / integral(u) - 1,
    error_fed_back=errors["fed back"],
    error_averages=errors["averages"],
)
