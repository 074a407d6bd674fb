"""What a corrector is asked, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import NO_NODES, Floats, Indices, Sides
from fpcontrol._graph.box import Box
from fpcontrol.report import Report

POLICIES = ("raise", "keep-bounds", "keep-mass")
#: Relative to Σ m|u|: a misfit that is round-off, and one that a linear solver may have left.
ROUND_OFF, SOLVER_NOISE = 8e-15, 1e-5


@dataclass
class Task:
    """One field to correct, and how far its bounds may give way.

    Attributes:
        box: The target and its bounds. They are left as they are.
        violation: The target's largest violation.
        policy: One of `POLICIES`.
        fixed: The nodes that never move.
        hard: For local bounds, the outer bounds that hold even against solver noise.
        previous: The field before the time step, for a regularized objective.
        local: Whether the bounds are local ones.
    """

    box: Box
    violation: float
    policy: str
    fixed: np.ndarray
    hard: tuple[Floats, Floats] | None = None
    previous: Floats | None = None
    local: bool = False


@dataclass
class Correction:
    """The nodes of one field that change, their new values, and the report.

    Attributes:
        nodes: Where changes are many, a slice of all nodes.
        flux: ``Σ |flux|`` over the edges, in the field's units of mass.
        moved: ``Σ m|change|`` over ``Σ m|u|``.
    """

    nodes: Indices | slice = field(default_factory=lambda: NO_NODES)
    values: Floats = field(default_factory=lambda: np.empty(0))
    report: Report = Report()
    flux: float = 0.0
    moved: float = 0.0

    def applied_to(self, target: Floats) -> Floats:
        """A corrected copy of the target."""
        result = target.copy()
        result[self.nodes] = self.values
        return result


@dataclass
class ActiveSet:
    """What held at its bounds in the last call, with a row for each field, and one for a slack.

    Attributes:
        sides: The nodes that the solver held.
        held: Those that were put on a bound before it ran: a component without room, or a dry node.
        sizes: With a total, ``|u|`` for each field, by which they share a misfit.
    """

    sides: Sides
    held: Sides
    sizes: Floats | None = None


class Corrector(ABC):
    """Brings the fields of one space within their bounds, with exact mass. All is collective."""

    @property
    @abstractmethod
    def tao(self) -> PETSc.TAO:
        """The TAO that users see."""

    @abstractmethod
    def correct(self, tasks: Sequence[Task]) -> list[Correction]:
        """Correct each field. A corrector for a total takes one more task: that of the sum."""

    @abstractmethod
    def forget(self) -> None:
        """Note that the last call moved no mass."""

    @abstractmethod
    def potential(self, field: int) -> Floats:
        """The flux potential of the last correction, at the nodes."""

    @abstractmethod
    def iterate(self, field: int) -> Floats:
        """The feasible values of the running solver's iterate."""

    @abstractmethod
    def active_sets(self) -> list[ActiveSet]:
        """That of each stage of the last call. Raises `NotDifferentiableError` if there is none."""

    @abstractmethod
    def reweigh(self, relinked: bool) -> None:
        """Follow a change of the graphs' weights, in which links may have come or gone."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects."""
