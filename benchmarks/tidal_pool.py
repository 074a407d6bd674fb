"""A pool rests behind a sill while waves lap the beach below: P1, well balanced, with friction."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

from fpcontrol.systems import ShallowWaterStep
from support import flows

TIME_STEP = 3.6
SILL = 400.0
MANNING = 0.025
MAX_SPEED = 3.0


def loss(remedy: str) -> float:
    """The percentage by which the pool's water changes in an hour, with "clip" or "step"."""
    domain = mesh.create_interval(MPI.COMM_SELF, 12, [0, 1200])
    V = fem.functionspace(domain, ("Lagrange", 1))
    depth, discharge, bed = (fem.Function(V) for _ in range(3))
    bed.interpolate(lambda x: np.interp(x[0], [0, 300, SILL, 1200], [0, -1.5, -1, -5]))
    depth.interpolate(lambda x: np.where(x[0] < SILL, -1, -3.5))
    depth.x.array[:] = (depth.x.array - bed.x.array).clip(min=0.0)
    # Gravity is switched off in the cells that a level shore cuts.
    is_wet = fem.Function(fem.functionspace(domain, ("DG", 0)))
    sea = fem.Constant(domain, 1.5)

    g = flows.GRAVITY
    w = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain)[0]
    velocity = discharge * depth / (depth**2 + 1e-12)
    speed = abs(velocity) + ufl.sqrt(g * abs(depth))
    penalty = 200 * is_wet("+") * is_wet("-") * ufl.max_value(speed("+"), speed("-"))

    def rate(flux: Expr, source: Expr | int, smooth: Expr, outflow: Expr) -> fem.Form:
        form = (flux * w.dx(0) + source * w) * ufl.dx(degree=3)
        form -= penalty * ufl.jump(smooth.dx(0)) * ufl.jump(w.dx(0)) * ufl.dS
        return fem.form(form - ufl.conditional(x > 1, outflow, 0) * w * ufl.ds)

    level = depth + bed
    momentum_out = discharge * velocity + g * (sea**2 - depth**2) / 4
    rates = [
        rate(discharge, 0, level, discharge + speed / 2 * (depth - sea)),
        rate(discharge * velocity, -is_wet * g * depth * level.dx(0), discharge, momentum_out),
    ]
    flow = flows.Flow([depth, discharge], rates, lambda: TIME_STEP)
    step = ShallowWaterStep([V, V], gravity=g)

    def correct(fields: list[fem.Function]) -> None:
        drag = TIME_STEP / 2 * g * MANNING**2 * np.abs(discharge.x.array)
        drag /= depth.x.array.clip(min=1e-12) ** (7 / 3)
        discharge.x.array[:] *= 2 / (1 + np.sqrt(1 + 4 * drag))
        if remedy == "step":
            step.apply(fields)
        else:
            flows.clip(fields, MAX_SPEED)
        highest_bed = bed.x.array[V.dofmap.list].max(axis=1)
        highest_level = (depth.x.array + bed.x.array)[V.dofmap.list].max(axis=1)
        is_wet.x.array[:] = highest_level > highest_bed + 1e-4

    pool = fem.form(ufl.conditional(x < SILL, depth, 0) * ufl.dx)
    before = fem.assemble_scalar(pool)
    correct(flow.fields)
    for number in range(1000):
        sea.value = 1.5 + 0.3 * np.sin(2 * np.pi * number * TIME_STEP / 300)
        flow.advance(TIME_STEP, correct)
    return 100 * (fem.assemble_scalar(pool) / before - 1)
