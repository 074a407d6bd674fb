"""The interface of a corrector: it measures whether the mass fits, and then corrects."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, TypeVar

from petsc4py import PETSc

from fpcontrol._arrays import Floats, Sides
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.problems import Problems
from fpcontrol._graph.flux_graph import FluxGraph

#: What the user wants if the mass does not fit.
Policy = Literal["raise", "keep-bounds", "keep-mass"]
#: What a corrector relaxes then. Local bounds are relaxed only as far as the global ones.
Relaxation = Literal["mass", "bounds", "local bounds"]

#: The relative error that an iterative solver may leave: PETSc's default tolerance.
SOLVER_ERROR = 1e-5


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
        defects: By field and connected component, the mass that does not fit beyond round-off.
        sizes: ``Σ m|u|``, likewise.
        field_defects: Each field's defect, summed over all components.
        beyond_solver_error: Whether each field's defect is more than a linear solver explains.
        describe: Describes the defect of a field, or for None the worst. Collective.
    """

    defects: Floats
    sizes: Floats
    field_defects: list[float]
    beyond_solver_error: list[bool]
    describe: Callable[[int | None], Description]


def summarize_defects(
    graph: FluxGraph, defects: Floats, sizes: Floats, describe: Callable[[int | None], Description]
) -> Infeasibility | None:
    """Sum defects in the graph's unit over the ranks. Return None if there are none. Collective."""
    fields = len(defects)
    is_serious = defects > SOLVER_ERROR * sizes
    sums = graph.exchange.global_sum(*map(graph.components.total, (*defects, *is_serious)))
    if not any(sums[:fields]):
        return None
    return Infeasibility(
        defects=graph.unit * defects,
        sizes=graph.unit * sizes,
        field_defects=[graph.unit * defect for defect in sums[:fields]],
        beyond_solver_error=[count > 0 for count in sums[fields:]],
        describe=describe,
    )


class ActiveSet(NamedTuple):
    """The nodes that a bound holds on one graph, with a row for each field and one for a slack.

    Attributes:
        sides: The nodes that the solver held.
        held: Those that were put on a bound before it ran: in a saturated component, or massless.
        sizes: With a total, ``|u|`` for each field, by which they share a mass defect.
        no_derivative: Why the set does not give the derivative, if this rank knows of a reason.
    """

    sides: Sides
    held: Sides
    sizes: Floats | None = None
    no_derivative: str = ""


class Outcome(NamedTuple):
    """What a corrector has done.

    Attributes:
        corrections: The correction of each field.
        active_sets: If the result is an optimum, the active set of each stage.
    """

    corrections: list[Correction]
    active_sets: list[ActiveSet]


class Measurement(ABC):
    """What a corrector has found out about some problems, without a solve.

    Attributes:
        problems: Those problems.
    """

    problems: Problems

    @abstractmethod
    def infeasibility(self) -> Infeasibility | None:
        """Return the mass that does not fit, if there is any. Collective."""


Measured = TypeVar("Measured", bound=Measurement)


class Corrector(ABC, Generic[Measured]):
    """Brings the fields of one space within their bounds, with exact mass. All is collective."""

    @property
    def tao(self) -> PETSc.TAO:
        """The TAO that users see, if there is a solver."""
        raise NotImplementedError

    @abstractmethod
    def measure(self, problems: Problems) -> Measured:
        """Measure how much mass the bounds can hold."""

    @abstractmethod
    def correct(self, measurement: Measured, relaxation: Relaxation) -> Outcome:
        """Correct the measured problems. Their targets are left as they are."""

    @abstractmethod
    def potential(self, field: int) -> Floats:
        """Return the flux potential of the last correction, at the nodes."""

    @abstractmethod
    def iterate(self, field: int) -> Floats:
        """Return the feasible values of the running solver's iterate."""
