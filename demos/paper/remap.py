"""The paper's remap: a conservative projection of LeVeque's three bodies.

`fpcontrol.remap(three_bodies, V)` does it in one call. This script takes it apart, to show the
backup, the target and the iterates on the way to the optimum.
"""

from support.common import finish, integral, parse, picture, progress, with_values

from dolfinx import fem

from fpcontrol import BoundPreservingStep, LocalBounds, forms
from support.shapes import q1_space, smooth_block, three_bodies

args = parse(__doc__, {"n": 24}, n=(64, "cells per side"))
V = q1_space(args.n)

results = []
for index in progress(2, "projections"):
    source = (three_bodies, smooth_block)[index]
    backup = forms.project(source, V, lumped=True)
    target = forms.project(source, V)
    u = target.copy()
    iterates: list[fem.Function] = []
    step = BoundPreservingStep(V, LocalBounds(backup), solver=args.solver)
    step.solver.setMonitor(lambda _, step=step, seen=iterates: seen.append(step.iterate()))
    step.apply(u)
    results.append((backup, target, u, iterates))

(backup, target, u, iterates), (_, _, block, _) = results
interpolant = fem.Function(V)
interpolant.interpolate(three_bodies)
difference = with_values(u, interpolant.x.array - u.x.array)

picture(args.out / "remap.png", {"backup": backup, "target": target, "optimum": u}, bounds=(0, 1))
picture(args.out / "difference.png", {"interpolant - optimum": difference}, "flat")
if iterates:
    shown = sorted({0, len(iterates) // 4, len(iterates) // 2})
    picture(args.out / "iterates.png", {f"iterate {k}": iterates[k] for k in shown}, bounds=(0, 1))
picture(args.out / "block.png", {"smooth block": block}, bounds=(0, 1))
finish(args.out, target, u, difference, integral(u) / integral(target) - 1)
