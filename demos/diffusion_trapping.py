"""Hydrogen diffuses into a tungsten wall and is caught in traps, in SI units.

The mesh is graded from 5e-11 m to 5e-6 m and the time step is small, so the mobile
concentration goes negative ahead of its front, and the trapped one with it. One step for each
species keeps both physical. The ranges that are printed last hold over the whole run.
"""

from common import WORLD, MassMeter, finish, parse, progress, value_range, with_values

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from fpcontrol import BoundPreservingStep

args = parse(
    __doc__, {"steps": 5}, n=(40, "cells"), dt=(1e-13, "time step in s"), steps=(200, "time steps")
)
domain = mesh.create_unit_interval(WORLD, args.n)
vertices = np.cumsum([0, *np.geomspace(5e-11, 5e-6, args.n)])
domain.geometry.x[:, 0] = vertices[np.rint(args.n * domain.geometry.x[:, 0]).astype(int)]
W = fem.functionspace(domain, basix.ufl.element("Lagrange", "interval", 1, shape=(2,)))

diffusivity = 4e-10  # m²/s
capture, release = 1e-16, 1e3  # m³/s, 1/s
traps, surface = 6e25, 1e24  # 1/m³

w, w_old = fem.Function(W), fem.Function(W)
(mobile, trapped), (q, _) = ufl.split(w), ufl.TestFunctions(W)
trapping = capture * mobile * (traps - trapped) - release * trapped
rates = (w - w_old) / fem.Constant(domain, args.dt) + ufl.as_vector([trapping, -trapping])
F = (ufl.dot(rates, ufl.TestFunction(W)) + diffusivity * mobile.dx(0) * q.dx(0)) * ufl.dx

left = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] == 0)
right = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] > 0)
bcs = [
    fem.dirichletbc(value, fem.locate_dofs_topological(W.sub(0), 0, end), W.sub(0))
    for value, end in [(surface, left), (0.0, right)]
]
options = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "snes_error_if_not_converged": True,
    "snes_divergence_tolerance": -3,
}
if PETSc.Sys.hasExternalPackage("mumps"):
    options["pc_factor_mat_solver_type"] = "mumps"
else:  # PETSc's own LU is serial, so each rank factorizes the whole small matrix.
    options |= {"pc_type": "redundant", "redundant_pc_type": "lu"}
problem = NonlinearProblem(F, w, bcs=bcs, petsc_options_prefix="trapping_", petsc_options=options)

steps = [  # <-- fpcontrol
    BoundPreservingStep(W.sub(i), (0.0, upper), bcs=bcs, solver=args.solver)
    for i, upper in enumerate([None, traps])
]

results, extremes, meter = [], [], MassMeter(mobile + trapped)
for label in ("without the step", "with the step"):
    w.x.array[:] = 0.0
    bcs[0].set(w.x.array)
    ranges = []
    for _ in progress(args.steps, label):
        w_old.x.array[:] = w.x.array
        problem.solve()
        if label == "with the step":
            for step in steps:
                meter.apply(step, w)  # <-- step.apply(w), with a check of the mass
        ranges += value_range(w)
    results.append(w.sub(0).collapse())
    extremes.append([min(ranges), max(ranges)])

target, u = results
difference = with_values(u, u.x.array - target.x.array)
finish(
    args.out, target, u, difference, meter.defect, target_extremes=extremes[0], extremes=extremes[1]
)
