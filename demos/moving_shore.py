"""Thacker's lake, which circles in a dry bowl: clipped, and with ShallowWaterStep."""

from support.common import finish, integral, parse, picture, progress, with_values

import numpy as np
from dolfinx import fem

from fpcontrol.systems import ShallowWaterStep
from support.flows import FREQUENCY, GRAVITY, clip, thacker

args = parse(
    __doc__,
    {"n": 16},
    n=(40, "cells per side"),
    periods=(1, "revolutions of the lake"),
    family=(["DG", "Lagrange"], "the elements, of degree 1"),
    solver=(["sweep"], "the step's solver"),
)
flow = thacker(args.n, args.family)
top = 2.0
fields = flow.fields
start = [u.copy() for u in flow.fields]
depth = fields[0]
exact = start[0]
target = start[0].copy()

step = ShallowWaterStep([depth.function_space] * 3, gravity=GRAVITY)  # <--


def correct(fields: list[fem.Function]) -> None:
    """The step, and a note of the depth that it was given."""
    target.x.array[:] = depth.x.array
    step.apply(fields)  # <--


duration = args.periods * 2 * np.pi / FREQUENCY
water = integral(exact)
count = int(np.ceil(duration / flow.time_step()))
panels = {"exact depth": exact}
errors = {}
for label, remedy in ("clipped", lambda u: clip(u, top)), ("with the step", correct):
    for u, first in zip(fields, start, strict=True):
        u.x.array[:] = first.x.array
    for _ in progress(count, label):
        flow.advance(duration / count, remedy)
    errors[label] = integral(abs(depth - exact)) / water
    panels[f"{label}: water {integral(depth) / water - 1:+.0%}"] = depth.copy()

picture(args.out / "moving_shore.png", panels, "flat", (0.0, 0.13))
finish(
    args.out,
    target,
    depth,
    with_values(depth, depth.x.array - target.x.array),
    integral(depth) / water - 1,
    depth_error=errors["with the step"],
    depth_error_clipped=errors["clipped"],
)
