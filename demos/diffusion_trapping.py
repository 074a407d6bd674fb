"""Hydrogen diffuses into a tungsten wall and is caught in traps, in SI units.

The mesh is graded from 5e-11 m to 5e-6 m and the time step is small, so the mobile
concentration goes negative ahead of its front, and the trapped one with it. The step corrects a
copy for the output: fed back, it would let the wall take up too much. The ranges that are
printed last hold over the whole run.
"""

from support.common import (
    WORLD,
    finish,
    integral,
    parse,
    progress,
    require_dolfinx,
    value_range,
    with_values,
)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from fpcontrol import BoundPreservingStep

require_dolfinx("0.10")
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

w = fem.Function(W)
w_old = fem.Function(W)
(mobile, trapped) = ufl.split(w)
(q, _) = ufl.TestFunctions(W)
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

bounds = [(0.0, None), (0.0, traps)]
shown = fem.Function(W)
step = BoundPreservingStep(W, bounds, bcs=bcs, solver=args.solver)  # <-- fpcontrol

bcs[0].set(w.x.array)
of_scheme = []
of_copy = []
mass_defect = 0.0
for _ in progress(args.steps):
    w_old.x.array[:] = w.x.array
    problem.solve()
    report = step.apply(w, out=shown)  # <-- fpcontrol
    supplied = sum(species.boundary_mass for species in report.fields)
    mass_defect += (integral(shown[0] + shown[1]) - supplied) / integral(mobile + trapped) - 1
    of_scheme += value_range(w)
    of_copy += value_range(shown)

target = w.sub(0).collapse()
u = shown.sub(0).collapse()
extremes = [[min(ranges), max(ranges)] for ranges in (of_scheme, of_copy)]
difference = with_values(u, u.x.array - target.x.array)
finish(
    args.out, target, u, difference, mass_defect, target_extremes=extremes[0], extremes=extremes[1]
)
