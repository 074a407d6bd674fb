"""Cells that attract each other collapse to a point.

Clipping multiplies them; the step does not.
"""

from support.common import WORLD, finish, integral, parse, picture, progress, with_values

import numpy as np

from fpcontrol import BoundPreservingStep
from support.keller_segel import KellerSegel

args = parse(
    __doc__,
    {"n": 16, "steps": 40},
    n=(64, "cells per side"),
    steps=(200, "time steps of 1e-6"),
    solver=(["sweep", "newton"], "the step's solver"),
)
model = KellerSegel(args.n)
density = model.density
mass = integral(density)

growth = 1.0
for _ in progress(args.steps, "clipped"):
    model.advance()
    density.x.array[:] = density.x.array.clip(min=0.0)
    growth = max(growth, integral(density) / mass)
clipped = density.copy()

model.restart()
step = BoundPreservingStep(density.function_space, (0, None), solver=args.solver)  # <--
for _ in progress(args.steps, "with the step"):
    model.advance()
    target = density.copy()
    step.apply(density)  # <--

if WORLD.rank == 0:
    print(step.ledger)  # <--
panels = {
    f"log density, clipped: mass up to × {growth:.0e}": clipped,
    "log density with the step": density,
    "log of its activity": step.ledger.activity(),  # <--
}
logarithms = {name: with_values(u, np.log10(1 + u.x.array.clip(0))) for name, u in panels.items()}
picture(args.out / "chemotaxis.png", logarithms, "flat")
finish(
    args.out,
    target,
    density,
    with_values(density, density.x.array - target.x.array),
    integral(density) / mass - 1,
    growth_clipped=growth,
)
