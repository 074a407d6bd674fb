"""Three phases in a swirling flow: each fraction stays in [0, 1], and their sum stays 1.

Without the step the sum holds but the fractions overshoot. One step for each fraction would bound
them and break the sum; `total=1.0` keeps both, and each phase's mass.
"""

from support.common import finish, integral, parse, picture, progress, value_range, with_values

import numpy as np

from fpcontrol import BoundPreservingStep
from support.swirl import Swirl

args = parse(
    __doc__,
    {"n": 24, "end": 0.2},
    n=(128, "cells per side"),
    end=(1.2, "final time"),
    solver=(["sweep", "newton"], "the step's solver"),
)
swirl = Swirl(args.n)
plain = swirl.start()
bounded = swirl.start()
masses = list(map(integral, bounded))

step = BoundPreservingStep([swirl.V] * 3, (0.0, 1.0), total=1.0, solver=args.solver)  # <--
for _ in progress(args.end / swirl.dt):
    swirl.advance(plain)
    swirl.advance(bounded)
    step.apply(bounded)  # <--

for name, phases in [("without", plain), ("with", bounded)]:
    panels = {f"{phase.name}, {name} the step": phase for phase in phases}
    picture(args.out / f"{name}.png", panels, "flat", bounds=(0, 1))
defects = [integral(phase) / mass - 1 for phase, mass in zip(bounded, masses, strict=True)]
target = plain[0]
u = bounded[0]
finish(
    args.out,
    target,
    u,
    with_values(u, u.x.array - target.x.array),
    max(defects, key=abs),
    sum_range=value_range(with_values(u, np.sum([phase.x.array for phase in bounded], axis=0))),
)
