"""The problems that several benchmarks solve."""

from measure import timed

import numpy as np
import ufl

from fpcontrol import BoundPreservingStep, LocalBounds, Report, forms
from support.shapes import q1_space, three_bodies


class Rotation:
    """The paper's solid body rotation; ``n = 128`` gives its time step, 1e-3."""

    def __init__(self, n: int = 128) -> None:
        self.V = q1_space(n)
        self.dt = 0.128 / n
        self.steps = round(2 * np.pi / self.dt)
        x = ufl.SpatialCoordinate(self.V.mesh)
        self.velocity = ufl.as_vector([0.5 - x[1], x[0] - 0.5])
        self.nu = np.sqrt(0.5) / (20 * n)
        self.heun = forms.Heun(self.V, self.velocity, self.dt, nu=self.nu)
        self.bounds = LocalBounds(self.heun.stage_start)
        self.initial = forms.project(three_bodies, self.V, lumped=True)

    def reports(self, step: BoundPreservingStep, steps: int) -> list[tuple[float, Report]]:
        """The seconds and the report of each stage's correction, from the start."""
        u = self.initial.copy()
        log: list[tuple[float, Report]] = []
        for _ in range(steps):
            self.heun.advance(u, lambda stage: log.append(timed(step.apply, stage)))
        return log
