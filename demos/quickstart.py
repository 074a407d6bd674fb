"""An ordinary DOLFINx time loop, with and without the bound-preserving step.

A vortex stirs a disc of dye. Crank–Nicolson with Galerkin elements conserves the dye, but its
concentration leaves [0, 1]. The two marked lines bring it back.
"""

from common import (
    WORLD,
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
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

from fpcontrol import BoundPreservingStep
from shapes import q1_space

args = parse(__doc__, {"n": 24, "steps": 10}, n=(96, "cells per side"), steps=(300, "time steps"))
V, dt = q1_space(args.n), 0.004

x = ufl.SpatialCoordinate(V.mesh)
stream = (ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])) ** 2 / ufl.pi
velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
u, u_old, trial, w = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
midpoint = (trial + u_old) / 2
flux = velocity * midpoint - 2e-5 * ufl.grad(midpoint)
a, L = ufl.system(((trial - u_old) / dt * w - ufl.dot(flux, ufl.grad(w))) * ufl.dx(degree=3))
rhs = fem.form(L)

solver = PETSc.KSP().create(WORLD)
solver.setOperators(assemble_matrix(fem.form(a)))
solver.getOperators()[0].assemble()
solver.setTolerances(rtol=1e-14)

step = BoundPreservingStep(V, bounds=(0.0, 1.0), solver=args.solver)  # <-- fpcontrol

results = {}
for label in ("without the step", "with the step"):
    u.interpolate(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.72) < 0.16)
    initial_mass = integral(u)
    for _ in progress(args.steps, label):
        u_old.x.array[:] = u.x.array
        b = assemble_vector(rhs)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        solver.solve(b, u.x.petsc_vec)
        b.destroy()
        u.x.scatter_forward()
        if label == "with the step":
            step.apply(u)  # <-- fpcontrol
    results[label] = u.copy()
    (low, high), mass = value_range(u), integral(u)
    if WORLD.rank == 0:
        print(f"{label}: range [{low:.4f}, {high:.4f}], mass {initial_mass:.14f} -> {mass:.14f}")

picture(args.out / "quickstart.png", results, "flat", bounds=(0, 1))
target = results["without the step"]
finish(args.out, target, u, with_values(u, u.x.array - target.x.array), mass / initial_mass - 1)
