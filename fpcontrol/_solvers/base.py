"""What passes between the corrector and a solver."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Flags, Floats, Indices, Sides
from fpcontrol._graph.box import Box


@dataclass
class Problem:
    """A feasible problem for one field.

    Attributes:
        box: The target and its bounds.
        violation: The size of the largest violation, which scales the unknowns.
        to_solve: The components to solve for. All have room to spare.
        previous: The field before the time step, for a regularized objective.
        local: Whether the bounds are local ones.
    """

    box: Box
    violation: float
    to_solve: Flags
    previous: Floats | None = None
    local: bool = False

    @staticmethod
    def none() -> "Problem":
        """What a solver holds before its first call."""
        return Problem(Box(*np.empty((3, 0))), 0.0, np.empty(0, bool))


@dataclass
class Progress:
    """A solver's counts, under the names of `Report`, and its distance to the optimum."""

    counts: Counter[str] = field(default_factory=Counter)
    criticality: float = float("inf")
    handed_over: bool = False


class Solver(ABC):
    """Solves for the fields of one flux graph, which are numbered from 0. All is collective."""

    #: Whether `values` leaves out tiny violations, which the caller must clip.
    skips_tiny_violations = False

    @property
    @abstractmethod
    def tao(self) -> PETSc.TAO:
        """The TAO that users see."""

    @abstractmethod
    def solve(self, problems: Mapping[int, Problem]) -> dict[int, Progress]:
        """Solve for these fields, or raise `ConvergenceError`."""

    @abstractmethod
    def values(self, field: int) -> tuple[Indices, Floats]:
        """The nodes that the current iterate may have changed, and their values within bounds."""

    @abstractmethod
    def potential(self, field: int) -> Floats:
        """The flux potential of the current iterate."""

    @abstractmethod
    def flux(self, field: int) -> float:
        """This rank's ``Σ |flux|`` over the edges, for the current iterate."""

    @abstractmethod
    def sides(self, field: int) -> Sides:
        """Where the optimum is held at a bound. A solver that finds no optimum raises."""

    @abstractmethod
    def reweigh(self, relinked: bool) -> None:
        """Follow a change of the graph's weights, in which links may have come or gone."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects."""
