"""What a corrector is asked, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import NO_NODES, Floats, Indices, Sides
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Struct, ffi, pointer
from fpcontrol._solvers.base import FieldProblem, Progress

#: What the user wants if the mass does not fit.
Policy = Literal["raise", "keep-bounds", "keep-mass"]
#: What a corrector lets give way then. Local bounds do so only as far as the global ones.
Relaxation = Literal["mass", "bounds", "local bounds"]
#: Shares of Σ m|u|: a residual that is not worth moving, an infeasibility that is round-off, and one that a
#: linear solver may have left.
NEGLIGIBLE_RESIDUAL, ROUND_OFF, SOLVER_ERROR = 1e-15, 8e-15, 1e-5


class MassTotals(NamedTuple):
    """One rank's share of a field's masses in one call.

    Attributes:
        mass: The field's mass.
        above: The mass above the lower bound, or −∞ if that bound is new in each call.
        below: The room below the upper bound, likewise.
    """

    mass: float
    above: float
    below: float


class Problems(NamedTuple):
    """All that one call must correct.

    Attributes:
        fields: The problem of each field.
        total: The fields' sum with its bounds, if it has any.
        total_violation: How far the sum lies outside them.
        totals: This rank's masses of each field, and of their sum, as they were passed in.
        fallback: Gives the same targets in a second set of boxes, for masses that miss these.
        remarks: Gives what an error should add about the bounds. Collective.
        any_open: Whether some rank has opened Dirichlet nodes.
        relaxation: What does so where the mass does not fit.
    """

    fields: Sequence[FieldProblem]
    total: Box | None = None
    total_violation: float = 0.0
    totals: Sequence[MassTotals] = ()
    fallback: "Callable[[], Problems] | None" = None
    remarks: Callable[[], str] = str
    any_open: bool = False
    relaxation: Relaxation = "mass"

    def with_boxes(self, graph: FluxGraph, boxes: Sequence[Box]) -> "Problems":
        """The fields in other boxes, with their violations of those. Collective."""
        triples = zip(self.fields, boxes, largest_violations(graph, boxes), strict=True)
        return self._replace(fields=[own._replace(box=b, violation=v) for own, b, v in triples])

    def needs_work(self) -> bool:
        """Whether a bound is violated, or the objective changes even a field within bounds."""
        for problem in self.fields:
            if problem.violation or problem.previous is not None:
                return True
        return self.total_violation > 0


class Description(NamedTuple):
    """What an error says about mass that does not fit.

    Attributes:
        statement: A sentence with the mass, and the range that would fit.
        causes: The likely causes.
        field: The field at fault, or None if several are.
    """

    statement: str
    causes: str
    field: int | None


class Infeasibility(NamedTuple):
    """The mass that does not fit, in the user's units. With a total, the fields count as one.

    Attributes:
        lack: By field and connected component, the mass that does not fit beyond round-off.
        size: ``Σ m|u|``, likewise.
        missed: Each field's lack, summed over all components.
        beyond_solver_error: Whether each field lacks more than a linear solver explains.
        describe: Describes the lack of a field, or for None the worst. Collective.
    """

    lack: Floats
    size: Floats
    missed: list[float]
    beyond_solver_error: list[bool]
    describe: Callable[[int | None], Description]

    @staticmethod
    def of(
        graph: FluxGraph, lack: Floats, size: Floats, describe: Callable[[int | None], Description]
    ) -> "Infeasibility | None":
        """From a lack and a size in the graph's units; None if all ranks lack nothing."""
        rows = *lack, *(lack > SOLVER_ERROR * size)
        sums = graph.exchange.global_sum(*map(graph.components.total, rows))
        missed, beyond = [graph.unit * own for own in sums[: len(lack)]], sums[len(lack) :]
        infeasibility = Infeasibility(
            graph.unit * lack, graph.unit * size, missed, [*map(bool, beyond)], describe
        )
        return infeasibility if any(missed) else None


class Changes:
    """New values for some nodes of a field.

    Attributes:
        nodes: The nodes that may have changed.
        values: Their new values.
        clipped_to: If the other nodes are clipped, the box with their bounds.
        struct: The same for the kernels.
    """

    def __init__(self, nodes: Indices, values: Floats, clipped_to: Box | None = None) -> None:
        self.nodes, self.values, self.clipped_to = nodes, values, clipped_to
        members = pointer(nodes), pointer(values), len(nodes), clipped_to is not None
        self.struct: Struct = ffi.new("Changes *", members)

    @staticmethod
    def everywhere(values: Floats) -> "Changes":
        """These values at all nodes."""
        return Changes(np.arange(len(values), dtype=np.int32), values)

    def applied_to(self, target: Floats) -> Floats:
        """A corrected copy of the target."""
        result, box = target.copy(), self.clipped_to
        if box is not None:
            np.minimum(np.maximum(result, box.lower, out=result), box.upper, out=result)
        result[self.nodes] = self.values
        return result

    def write_into(self, graph: FluxGraph, box: Box) -> None:
        """Change the box's own target, which saves the copy of `applied_to`."""
        bounds = self.clipped_to or box
        graph.lib.write_changes(graph.size, bounds.struct, self.struct, box.struct.target)


class Correction(NamedTuple):
    """The new values of one field, and the figures of the change. Masses are in the user's units.

    Attributes:
        changes: The new values.
        gained: The change of mass, without that from the boundary.
        moved: ``Σ m|change|``.
        changed: The number of values that changed.
        largest: The largest change of a value.
        size: ``Σ m|u|`` before the change.
        flux: ``Σ |flux|`` over the edges.
        progress: What the solver did.

    The remaining attributes are those of `Report`.
    """

    changes: Changes = Changes(NO_NODES, np.empty(0))
    gained: float = 0.0
    moved: float = 0.0
    changed: int = 0
    largest: float = 0.0
    size: float = 0.0
    flux: float = 0.0
    progress: Progress = Progress(criticality=0.0)
    relaxed: Literal["bounds", "mass"] | None = None
    remaining_violation: float = 0.0
    total_misfit: float = 0.0
    boundary_mass: float = 0.0
    tightened: float = 0.0


class ActiveSet(NamedTuple):
    """The nodes that a bound holds on one graph, with a row for each field and one for a slack.

    Attributes:
        sides: The nodes that the solver held.
        held: Those that were put on a bound before it ran: in a full component, or massless.
        sizes: With a total, ``|u|`` for each field, by which they share an infeasibility.
        no_derivative: Why the set does not give the derivative, if this rank knows of a reason.
    """

    sides: Sides
    held: Sides
    sizes: Floats | None = None
    no_derivative: str = ""


#: The correction of each field, and if the result is an optimum the active set of each stage.
Outcome = tuple[list[Correction], list[ActiveSet]]


class Corrector(ABC):
    """Brings the fields of one space within their bounds, with exact mass. All is collective."""

    @property
    @abstractmethod
    def tao(self) -> PETSc.TAO:
        """The TAO that users see."""

    @abstractmethod
    def infeasibility(self, problems: Problems) -> Infeasibility | None:
        """The mass that does not fit, without a solve. `correct` reuses the measurement."""

    @abstractmethod
    def correct(self, problems: Problems) -> Outcome:
        """Correct the targets, which are left as they are."""

    @abstractmethod
    def potential(self, field: int) -> Floats:
        """The flux potential of the last correction, at the nodes."""

    @abstractmethod
    def iterate(self, field: int) -> Floats:
        """The feasible values of the running solver's iterate."""
