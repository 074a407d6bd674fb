"""A tensor that must stay positive definite: with clipped eigenvalues, and with TensorStep."""

from collections.abc import Callable

from support.common import finish, integral, parse, picture, value_range, with_values

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol.systems import TensorStep
from support.polymer import FLOOR, Polymer, clip_eigenvalues, least_eigenvalue

args = parse(__doc__, {"n": 12}, n=(40, "cells per side"), solver=(["sweep"], "the step's solver"))
polymer = Polymer(args.n)
W = polymer.tensor.function_space
V = fem.functionspace(W.mesh, ("Lagrange", 1))

step = TensorStep(W, bounds=(FLOOR, None))  # <--


def scalar(
    tensor: fem.Function, formula: Callable[[np.ndarray], np.ndarray] = least_eigenvalue
) -> fem.Function:
    """A function of the tensor's components, as a field."""
    return with_values(fem.Function(V), formula(tensor.x.array.reshape(-1, 3).T))


def trace(c: np.ndarray) -> np.ndarray:
    """The trace, which measures the stretch."""
    return c[0] + c[2]


target = polymer.tensor.copy()
extremes = [np.inf, -np.inf]
created = 0.0


def correct(tensor: fem.Function) -> None:
    """The step, and a note of what it was given and of the stretch that it made."""
    global created
    target.x.array[:] = tensor.x.array
    low, high = value_range(scalar(tensor))
    extremes[:] = min(extremes[0], low), max(extremes[1], high)
    step.apply(tensor)  # <--
    created += integral(ufl.tr(tensor - target))


panels = {}
errors = {}
remedies: dict[str, Callable[[fem.Function], None]] = {
    "uncorrected": lambda _: None,
    "clipped": clip_eigenvalues,
    "with the step": correct,
}
for label, remedy in remedies.items():
    polymer.turn(remedy)
    errors[label] = polymer.error()
    panels[f"least eigenvalue, {label}: error {errors[label]:.0%}"] = scalar(polymer.tensor)

highest = max(value_range(panel)[1] for panel in panels.values())
picture(args.out / "stretched_polymer.png", panels, "flat", (0.0, highest))
before = scalar(target)
after = scalar(polymer.tensor)
finish(
    args.out,
    before,
    after,
    with_values(after, after.x.array - before.x.array),
    created / integral(scalar(polymer.exact, trace)),
    target_extremes=extremes,
    error=errors["with the step"],
    error_clipped=errors["clipped"],
)
