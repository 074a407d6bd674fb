"""The paper's mass-spreading test: three bodies cross a periodic square once.

The flux-potential optimum leaves the far field alone. The nearest field in the L² norm
(OBFEM-DD) keeps the same bounds and mass, but spreads some of that mass everywhere.
The far field is the band y < 0.02 or y > 0.98, which no body passes.
"""

from support.common import finish, integral, parse, picture, progress, value_range, with_values

import numpy as np
import ufl

from fpcontrol import BoundPreservingStep, DensityTarget, LocalBounds, forms
from support.shapes import q1_space, three_bodies

args = parse(
    __doc__,
    {"n": 32, "dt": 0.005, "end": 0.1},
    n=(96, "cells per side"),
    dt=(1e-3, "time step"),
    end=(1.0, "final time"),
)


def wrap(x: np.ndarray) -> np.ndarray:
    """The right side is the left one, and the top is the bottom."""
    return np.where(np.isclose(x, 1), 0.0, x)


V = q1_space(args.n)
velocity = ufl.as_vector([1.0, 0.0])
heun = forms.Heun(V, velocity, args.dt, nu=1 / (20 * args.n), boundary=None, periodic=wrap)
bounds = LocalBounds(heun.stage_start)
step = BoundPreservingStep(V, bounds, periodic=wrap, solver=args.solver)
density_step = BoundPreservingStep(
    V, bounds, periodic=wrap, solver="lin-more", objective=DensityTarget()
)

target = forms.project(three_bodies, V, lumped=True, periodic=wrap)
u = target.copy()
density = target.copy()
initial_mass = integral(target)
for _ in progress(args.end / args.dt):
    heun.advance(target)
    heun.advance(u, step)
    heun.advance(density, density_step)

fields = {"log10 of the optimum": u, "log10 of OBFEM-DD": density}
logarithms = {
    title: with_values(f, np.log10(np.maximum(f.x.array, 1e-16))) for title, f in fields.items()
}
picture(args.out / "mass_spreading.png", logarithms, "flat", bounds=(-16, 0))
far = np.abs(V.tabulate_dof_coordinates()[:, 1] - 0.5) > 0.48
far_field, far_field_dd = (value_range(with_values(f, f.x.array * far))[1] for f in (u, density))
difference = with_values(u, u.x.array - target.x.array)
finish(
    args.out,
    target,
    u,
    difference,
    integral(u) / initial_mass - 1,
    far_field=far_field,
    far_field_obfem_dd=far_field_dd,
)
