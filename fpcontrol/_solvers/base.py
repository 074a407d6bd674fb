"""What passes between the corrector and a solver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import NO_NODES, Flags, Floats, Indices, Interval, Sides
from fpcontrol._graph.box import Box


class FieldProblem(NamedTuple):
    """One field to bring within its bounds.

    This one record goes from the reading of a call down to the solver. A stage hands on a copy in
    which it has replaced what it changes, so nothing can be lost on the way.

    Attributes:
        box: The target and its bounds, which coincide at closed Dirichlet nodes.
        violation: The target's largest violation of them, which scales a solver's unknowns.
        free: The box before the Dirichlet nodes were held.
        global_bounds: The part of the bounds that holds even against a linear solver's noise.
        is_local: Whether the rest of them are local bounds.
        fixed: This rank's Dirichlet nodes.
        may_open: Whether some rank has Dirichlet nodes that may supply or take mass.
        previous: The field before the time step, for a regularized objective.
        opened: The Dirichlet nodes that supply or take mass in this call.
        opened_values: The values that they get back afterwards.
        to_solve: For a solver, the connected components to solve for. All have room to spare.
    """

    box: Box
    violation: float
    free: Box
    global_bounds: Interval
    is_local: bool = False
    fixed: np.ndarray = NO_NODES
    may_open: bool = False
    previous: Floats | None = None
    opened: np.ndarray = NO_NODES
    opened_values: Floats = np.empty(0)
    to_solve: Flags = np.empty(0, bool)

    @staticmethod
    def plain(box: Box, violation: float = 0.0) -> "FieldProblem":
        """A problem with global bounds and no conditions."""
        return FieldProblem(box, violation, box, (box.lower, box.upper))


#: What a solver holds before its first call.
NO_PROBLEM = FieldProblem.plain(Box(*np.empty((3, 0))))


@dataclass
class Progress:
    """A solver's counts, under the names of `Report`, and its distance to the optimum."""

    iterations: int = 0
    criticality: float = float("inf")
    linear_iterations: int = 0
    function_evaluations: int = 0
    gradient_evaluations: int = 0
    hessian_products: int = 0
    projections: int = 0
    handed_over: bool = False
    stalled: bool = False

    def with_work_of(self, other: "Progress") -> "Progress":
        """This outcome, with the counts of another stage of the same call added."""
        counts = {k: n + vars(other)[k] for k, n in vars(self).items() if type(n) is int}
        return replace(self, **counts, stalled=self.stalled or other.stalled)


class Solver(ABC):
    """Solves for the fields of one flux graph, which are numbered from 0. All is collective."""

    #: Whether `values` leaves out tiny violations, which the caller must clip.
    skips_tiny_violations = False
    #: Whether the result is the optimum, and so has an active set.
    finds_optimum = True

    @property
    @abstractmethod
    def tao(self) -> PETSc.TAO:
        """The TAO that users see."""

    @property
    def rtol(self) -> float:
        """The distance to the optimum at which a solve has converged."""
        return self.tao.getTolerances()[0]

    @abstractmethod
    def solve(self, problems: Mapping[int, FieldProblem]) -> dict[int, Progress]:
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

    def sides(self, field: int) -> Sides:
        """The bound that holds each node of the optimum, if the solver `finds_optimum`."""
        raise NotImplementedError

    @abstractmethod
    def reweigh(self, relinked: bool) -> None:
        """Follow a change of the graph's weights, in which links may have come or gone."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects."""
