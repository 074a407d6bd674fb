"""Methods that find the optimum for one field, and the solver that runs one for each field."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices, Sides
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import NO_PROBLEM, FieldProblem, Progress, Solver
from fpcontrol._solvers.tao import check_converged, create_tao, show_iterate, solve


class Algorithm(ABC):
    """A method that runs in a TAO which its caller owns. All is collective."""

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self.graph = graph
        self.options = options
        self.problem = NO_PROBLEM
        self.progress = Progress()

    @abstractmethod
    def configure(self, tao: PETSc.TAO) -> Mapping[str, object]:
        """Give a new TAO its type, and return the default options."""

    @abstractmethod
    def run(self, tao: PETSc.TAO) -> None:
        """Solve ``self.problem``, and leave the outcome as the TAO's converged reason."""

    @abstractmethod
    def values(self) -> tuple[Indices, Floats]:
        """The nodes that the iterate may have changed, and their values within bounds."""

    @abstractmethod
    def potential(self) -> Floats:
        """The flux potential of the iterate."""

    @abstractmethod
    def flux(self) -> float:
        """This rank's ``Σ |flux|`` over the edges."""

    @abstractmethod
    def sides(self) -> Sides:
        """The bound that holds each node."""

    @abstractmethod
    def reweigh(self, relinked: bool) -> None:
        """Follow a change of the graph's weights, in which links may have come or gone."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects."""

    def solve_with(self, tao: PETSc.TAO, problem: FieldProblem) -> Progress:
        """Solve a problem, or raise `ConvergenceError`."""
        self.problem, self.progress = problem, Progress()
        solve(tao, self.options, self.progress, lambda: self.run(tao))
        return self.progress

    def record(self, tao: PETSc.TAO, iteration: int, objective: float, distance: float) -> None:
        """Show an iterate to a Python TAO's monitors and its convergence test."""
        self.progress.criticality = distance
        show_iterate(tao, iteration, objective, distance)
        check_converged(tao, iteration, distance)


class FieldByField(Solver):
    """Runs one algorithm for each field, each in a TAO of its own."""

    def __init__(self, algorithms: Sequence[Algorithm], rtol: float) -> None:
        self.algorithms = algorithms
        self.taos = [create_tao(a.graph.comm, a.options, rtol, a.configure) for a in algorithms]

    @property
    def tao(self) -> PETSc.TAO:
        return self.taos[0]

    def solve(self, problems: Mapping[int, FieldProblem]) -> dict[int, Progress]:
        return {
            field: self.algorithms[field].solve_with(self.taos[field], problem)
            for field, problem in problems.items()
        }

    def values(self, field: int) -> tuple[Indices, Floats]:
        return self.algorithms[field].values()

    def potential(self, field: int) -> Floats:
        return self.algorithms[field].potential()

    def flux(self, field: int) -> float:
        return self.algorithms[field].flux()

    def sides(self, field: int) -> Sides:
        return self.algorithms[field].sides()

    def reweigh(self, relinked: bool) -> None:
        for algorithm in self.algorithms:
            algorithm.reweigh(relinked)

    def destroy(self) -> None:
        for item in (*self.taos, *self.algorithms):
            item.destroy()
