"""Recover an initial concentration from a later one, through bounded time steps.

The concentration obeys ∂u/∂t + v·∇u = D Δu in a vortex. dolfinx-adjoint records each solve and
each `step.apply(u)`, and L-BFGS-B follows the gradient of the misfit. It needs dolfinx-adjoint.
"""

from support.common import WORLD, finish, integral, parse, picture, require_dolfinx, with_values

require_dolfinx("0.11")  # as dolfinx-adjoint does

import dolfinx_adjoint as da
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from fpcontrol import BoundPreservingStep

args = parse(
    __doc__,
    {"n": 10, "steps": 3, "iterations": 3},
    n=(32, "cells per side"),
    steps=(15, "time steps"),
    iterations=(20, "iterations of the optimizer"),
    solver=(["newton"], "the step's solver"),
)
domain = mesh.create_unit_square(WORLD, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
x = ufl.SpatialCoordinate(domain)
dt = 0.03
stream = 4 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])

u = da.Function(V)
u_old = da.Function(V)
trial = ufl.TrialFunction(V)
w = ufl.TestFunction(V)
midpoint = (trial + u_old) / 2
flux = velocity * midpoint - 1e-4 * ufl.grad(midpoint)
a, L = ufl.system(((trial - u_old) * w - dt * ufl.dot(flux, ufl.grad(w))) * ufl.dx)
options = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-15}
problem = da.LinearProblem(a, L, u=u, petsc_options=options, adjoint_petsc_options=options)
step = BoundPreservingStep(V, (0.0, None), solver=args.solver, rtol=1e-9)  # <-- fpcontrol


def evolve(start: fem.Function, bounded: bool = True) -> fem.Function:
    da.assign(start, u_old)
    for _ in range(args.steps):
        problem.solve()
        if bounded:
            step.apply(u)  # <-- fpcontrol
        da.assign(u, u_old)
    return u


truth = da.Function(V)
guess = da.Function(V)
with pyadjoint.stop_annotating():
    truth.interpolate(lambda x: np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.7)) < 0.15)
    unbounded = evolve(truth, bounded=False).copy()
    observed = evolve(truth).copy()

guess.x.array[:] = 0.1
misfit = da.assemble_scalar(args.n**2 * (evolve(guess) - observed) ** 2 * ufl.dx)
reduced = pyadjoint.ReducedFunctional(misfit, pyadjoint.Control(guess))
as_arrays = ReducedFunctionalNumPy(reduced)
start = as_arrays.get_controls()
best = scipy.optimize.minimize(
    as_arrays,
    start,
    method="L-BFGS-B",
    jac=lambda _: as_arrays.derivative(),
    bounds=[(0.0, None)] * len(start),
    options={"maxiter": args.iterations},
).x
recovered = da.Function(V)
as_arrays.set_local([recovered], best)

with pyadjoint.stop_annotating():
    left = float(reduced(recovered) / misfit)
    final = evolve(recovered).copy()
panels = {"true start": truth, "observed": observed, "recovered start": recovered}
picture(args.out / "inverse.png", panels, "flat")
finish(
    args.out,
    unbounded,
    final,
    with_values(final, recovered.x.array - truth.x.array),
    integral(final) / integral(recovered) - 1,
    share_of_misfit_left=left,
)
