"""The solvers by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from fpcontrol import _compat
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import (
    Solver,
)
from fpcontrol._solvers.coupled.newton import CoupledNewton
from fpcontrol._solvers.coupled.sweep import CoupledSweep
from fpcontrol._solvers.dual.newton import DualNewton
from fpcontrol._solvers.primal.base import ObjectiveFactory
from fpcontrol._solvers.primal.lin_more import LinMore
from fpcontrol._solvers.primal.objectives import FluxEnergy
from fpcontrol._solvers.primal.tao_box import TaoBox
from fpcontrol._solvers.sweep.solver import Sweep
from fpcontrol.errors import NotDifferentiableError

SolverName = Literal["newton", "tron", "bqnls", "lin-more", "sweep"]
NAMES = get_args(SolverName)
#: The mass matrix of an objective that measures the change itself.
DensityNorm = Literal["lumped", "consistent"]


class DefaultTolerance(float):
    """A tolerance that the user has left as it is, and that a PETSc option may thus override."""


DEFAULT_RTOL = DefaultTolerance(1e-6)


@dataclass(frozen=True)
class SolverConfig:
    """A solver with its settings. One that cannot work is refused before anything is built."""

    name: SolverName
    options: Options
    rtol: float
    objective: ObjectiveFactory | None = None
    density_norm: DensityNorm | None = None
    coupled: bool = False
    high_order: bool = False

    def __post_init__(self) -> None:
        name = self.name
        choices = ", ".join(map(repr, NAMES))
        if not (isinstance(self.rtol, float | np.floating) and 0 < self.rtol < 1):
            raise ValueError(f"rtol must be a number between 0 and 1, not {self.rtol!r}.")
        if name not in NAMES:
            raise ValueError(f"Unknown solver {name!r}. Choose one of {choices}.")
        tao_type = name if name in ("tron", "bqnls") else "python"
        if self.options.get("tao_type") not in (None, tao_type):
            raise ValueError(
                f"The option tao_type cannot change the method. Pass solver= with one of {choices}."
            )
        if name == "bqnls" and not _compat.HAS_TAO_INTERNALS:
            raise ValueError("solver='bqnls' needs petsc4py 3.24 or later. Choose another one.")
        if self.coupled and (name not in ("newton", "sweep") or self.objective is not None):
            raise ValueError("total needs solver='newton' or 'sweep', and the default objective.")
        if name == "sweep" and self.objective is not None:
            raise ValueError(
                "The sweep minimizes no objective. Pass solver='lin-more' with this one."
            )
        if name == "newton" and self.objective is not None:
            raise ValueError("This objective has no dual form. Pass solver='lin-more' with it.")

    @property
    def finds_optimum(self) -> bool:
        """Whether the result is the optimum. If not, DG cells need no solve either."""
        return self.name != "sweep"

    def check_differentiable(self) -> None:
        """Refuse a solver whose result has no derivative."""
        if not self.finds_optimum:
            raise NotDifferentiableError("The sweep has no derivative. Use solver='newton'.")
        if self.objective is not None:
            raise NotDifferentiableError("Only the default objective has a derivative.")

    def create(self, graph: FluxGraph, fields: int) -> Sequence[Solver]:
        """Return one solver for so many fields, or one for each. Collective."""
        name = self.name
        settings = self.options, self.rtol
        if name == "sweep":
            kind = CoupledSweep if self.coupled else Sweep
            return [kind(graph, fields + self.coupled, *settings, self.high_order)]
        if self.coupled:
            return [CoupledNewton(graph, fields + 1, *settings)]
        if name == "newton":
            return [DualNewton(graph, *settings) for _ in range(fields)]
        objective = self.objective or FluxEnergy
        if name == "lin-more":
            return [LinMore(graph, *settings, objective) for _ in range(fields)]
        return [TaoBox(graph, *settings, objective, name) for _ in range(fields)]
