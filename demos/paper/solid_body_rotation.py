"""The paper's solid body rotation: Heun's method with local bounds in each stage.

The mass defect is the sum over all corrections, since the scheme itself has an outflow.
"""

from support.common import MassMeter, finish, parse, picture, progress, with_values

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol import BoundPreservingStep, LocalBounds, forms
from support.shapes import q1_space, three_bodies

args = parse(
    __doc__,
    {"n": 24, "dt": 0.01, "end": 0.3},
    n=(128, "cells per side"),
    dt=(1e-3, "time step"),
    end=(2 * np.pi, "final time"),
)
V = q1_space(args.n)
x = ufl.SpatialCoordinate(V.mesh)
velocity = ufl.as_vector([0.5 - x[1], x[0] - 0.5])
top_speed = np.sqrt(0.5)
heun = forms.Heun(V, velocity, args.dt, nu=top_speed / (20 * args.n))
step = BoundPreservingStep(V, LocalBounds(heun.stage_start), solver=args.solver)

target = forms.project(three_bodies, V, lumped=True)
u = target.copy()
meter = MassMeter(u)
for _ in progress(args.end / args.dt):
    heun.advance(target)
    heun.advance(u, lambda stage: meter.apply(step, stage))

interpolant = fem.Function(V)
interpolant.interpolate(three_bodies)
fields = {"interpolant": interpolant, "target": target, "optimum": u}
picture(args.out / "rotation.png", fields, bounds=(0, 1))
picture(args.out / "violations.png", {"target": target, "optimum": u}, "flat", bounds=(0, 1))
finish(args.out, target, u, with_values(u, u.x.array - target.x.array), meter.defect)
