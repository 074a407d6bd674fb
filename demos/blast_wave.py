"""Sedov's blast wave, which leaves a vacuum behind it: clipped, and with GasStep."""

from support.common import WORLD, finish, integral, parse, picture, value_range

import numpy as np
from dolfinx import fem
from tqdm import tqdm

from fpcontrol.systems import GasStep
from support.flows import blast_density, clip, sedov

args = parse(
    __doc__,
    {"n": 12, "time": 0.3},
    n=(32, "cells per side"),
    time=(0.6, "the final time; the shock's radius is its root"),
    family=(["DG", "Lagrange"], "the elements, of degree 1"),
    solver=(["sweep"], "the step's solver"),
)
flow, top = sedov(args.n, args.family)
fields = flow.fields
start = [u.x.array.copy() for u in flow.fields]
rho = fields[0]
energy = fields[-1]

step = GasStep([rho.function_space] * 4)  # <--

target = rho.copy()
extremes = [np.inf, -np.inf]


def correct(fields: list[fem.Function]) -> None:
    """The step, and a note of the density that it was given."""
    target.x.array[:] = rho.x.array
    extremes[:] = min(extremes[0], value_range(rho)[0]), max(extremes[1], value_range(rho)[1])
    step.apply(fields)  # <--


panels = {}
gains = {}
mass = integral(rho)
released = integral(energy)
for label, remedy in ("clipped", lambda u: clip(u, top, 1e-3)), ("with the step", correct):
    for u, values in zip(fields, start, strict=True):
        u.x.array[:] = values
    time = 0.0
    with tqdm(desc=label, total=100, unit="%", disable=WORLD.rank > 0) as bar:
        while time < args.time:
            time += (dt := min(flow.time_step(), args.time - time))
            flow.advance(dt, remedy)
            bar.update(int(100 * time / args.time) - bar.n)
    gains[label] = integral(energy) / released - 1
    change = f"{gains[label]:+.0%}" if abs(gains[label]) > 0.005 else "kept"
    panels[f"{label}: energy {change}"] = rho.copy()

exact = fem.Function(rho.function_space)
exact.interpolate(lambda x: blast_density(np.hypot(x[0], x[1]) / args.time**0.5))
panels = {"exact density": exact} | panels
highest = max(value_range(panel)[1] for panel in panels.values())
picture(args.out / "blast_wave.png", panels, "flat", (0.0, highest))
finish(
    args.out,
    target,
    rho,
    step.ledger.change(),  # of all calls, since many leave the density alone
    integral(rho) / mass - 1,
    target_extremes=extremes,
    energy_defect=gains["with the step"],
    energy_defect_clipped=gains["clipped"],
)
