"""A fully implicit Cahn–Hilliard solver on a mixed space, with c kept in [0, 1].

The step corrects the component c in place, and leaves the chemical potential beside it alone.
The ranges that are printed last hold over the whole run.
"""

from common import WORLD, finish, integral, parse, picture, progress, value_range, with_values

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

from fpcontrol import BoundPreservingStep

args = parse(__doc__, {"n": 20, "steps": 4}, n=(64, "cells per side"), steps=(40, "time steps"))
domain = mesh.create_unit_square(WORLD, args.n, args.n)
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([P1, P1]))
dt, kappa = 2e-4, 1e-3

w, w_old = fem.Function(W), fem.Function(W)
(c, mu), (c_old, _), (q, v) = ufl.split(w), ufl.split(w_old), ufl.TestFunctions(W)
F = ((c - c_old) / dt * q + ufl.dot(ufl.grad(mu), ufl.grad(q))) * ufl.dx
F += ((mu - 2 * c * (1 - c) * (1 - 2 * c)) * v - kappa * ufl.dot(ufl.grad(c), ufl.grad(v))) * ufl.dx
options = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "snes_error_if_not_converged": True,
}
problem = NonlinearProblem(F, w, petsc_options_prefix="cahn_hilliard_", petsc_options=options)

step = BoundPreservingStep(W.sub(0), bounds=(0.0, 1.0), solver=args.solver)  # <-- fpcontrol

results, extremes = {}, []
for label in ("without the step", "with the step"):
    w.x.array[:] = 0.0
    w.sub(0).interpolate(lambda x: (np.abs(x[0] - 0.45) < 0.3) & (np.abs(x[1] - 0.52) < 0.13))
    w.x.scatter_forward()
    initial_mass, ranges = integral(c), []
    for _ in progress(args.steps, label):
        w_old.x.array[:] = w.x.array
        problem.solve()
        if label == "with the step":
            step.apply(w)  # <-- fpcontrol
        results[label] = w.sub(0).collapse()
        ranges += value_range(results[label])
    extremes.append([min(ranges), max(ranges)])

picture(args.out / "cahn_hilliard.png", results, "flat", bounds=(0, 1))
target, u = results.values()
difference = with_values(u, u.x.array - target.x.array)
finish(
    args.out,
    target,
    u,
    difference,
    integral(c) / initial_mass - 1,
    target_extremes=extremes[0],
    extremes=extremes[1],
)
