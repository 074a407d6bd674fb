"""A solver, what it is asked, and what it returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fpcontrol import _compat
from fpcontrol._arrays import Flags, Floats, Indices, Sides
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options, phase
from fpcontrol._petsc.owner import Context
from fpcontrol.errors import ConvergenceError, about_field

Reason = _compat.TaoReason
_FAILURES = {value: name for name, value in vars(Reason).items() if name.startswith("DIVERGED")}


class SolverProblem(NamedTuple):
    """One field, as a solver sees it.

    Attributes:
        box: The target and its bounds.
        violation: The target's largest violation of them, which scales the solver's unknowns.
        to_solve: The connected components to solve for. Each has capacity to spare.
        is_local: Whether the bounds are local ones, which leave less capacity near a violation.
        previous: The field before the time step, for a regularized objective.
    """

    box: Box
    violation: float
    to_solve: Flags
    is_local: bool = False
    previous: Floats | None = None


#: What a solver holds before its first call.
NO_PROBLEM = SolverProblem(box=Box(*np.empty((3, 0))), violation=0.0, to_solve=np.empty(0, bool))


@dataclass
class Progress:
    """The counts and the outcome of a solve, under the names of `Report`."""

    iterations: int = 0
    criticality: float = float("inf")
    linear_iterations: int = 0
    function_evaluations: int = 0
    gradient_evaluations: int = 0
    hessian_products: int = 0
    projections: int = 0
    handed_over: bool = False
    converged: bool = True

    def __add__(self, other: "Progress") -> "Progress":
        """Return the work of two solves of one call, with the worse of their outcomes."""
        return Progress(
            iterations=self.iterations + other.iterations,
            criticality=max(self.criticality, other.criticality),
            linear_iterations=self.linear_iterations + other.linear_iterations,
            function_evaluations=self.function_evaluations + other.function_evaluations,
            gradient_evaluations=self.gradient_evaluations + other.gradient_evaluations,
            hessian_products=self.hessian_products + other.hessian_products,
            projections=self.projections + other.projections,
            handed_over=self.handed_over or other.handed_over,
            converged=self.converged and other.converged,
        )


class Solution(NamedTuple):
    """What a solver has found for one field. Its arrays last until the solver's next call.

    Attributes:
        nodes: The nodes that may have changed.
        values: Their values, within bounds.
        flux: This rank's ``Σ |flux|`` over the edges.
        potential: Gives the flux potential, which may cost a solve. Collective.
        progress: The counts.
        sides: For an optimum, the bound that holds each node.
        donors: If a coupled field is noisy, the nodes that are to return the mass of its noise.
    """

    nodes: Indices
    values: Floats
    flux: float
    potential: Callable[[], Floats]
    progress: Progress
    sides: Sides | None = None
    donors: Indices | None = None


class Solver(ABC):
    """A method that runs in a TAO of its own, on the fields of one graph. All is collective.

    Attributes:
        progress: The counts of the running solve.
    """

    #: Whether the result is the optimum. If not, the caller must clip the tiny violations left.
    finds_optimum = True

    def __init__(self, graph: FluxGraph, options: Options, rtol: float, shown: Floats) -> None:
        """Create the TAO, whose solution vector shares the memory of ``shown``."""
        self.graph = graph
        self.options = options
        self.progress = Progress()
        self._vector = graph.owner.keep(PETSc.Vec().createWithArray(shown, comm=graph.comm))
        self._tao = tao = graph.owner.keep(PETSc.TAO().create(graph.comm))
        tao.setOptionsPrefix(options.prefix)
        defaults = self._configure(tao)
        tao.setSolution(self._vector)
        tao.setTolerances(gatol=rtol, grtol=0.0, gttol=0.0)
        with options.applied(defaults):
            tao.setFromOptions()

    @property
    def tao(self) -> PETSc.TAO:
        """The TAO that users see."""
        return self._tao

    @abstractmethod
    def _configure(self, tao: PETSc.TAO) -> Mapping[str, object]:
        """Give the new TAO its type, and return the default options."""

    @abstractmethod
    def solve(self, problems: Mapping[int, SolverProblem]) -> dict[int, Solution]:
        """Solve for these fields, or raise `ConvergenceError`. Some methods take only one."""

    def iterate(self, field: int) -> tuple[Indices, Floats]:
        """Return for a monitor the nodes that may have changed so far, and their values."""
        raise NotImplementedError

    def _set_python_type(self, tao: PETSc.TAO, run: Callable[[PETSc.TAO], None]) -> None:
        """Make the new TAO one that runs this bound method."""
        name = run.__qualname__.partition(".")[0]
        context = Context(solve=run)

        def view(tao: PETSc.TAO, viewer: PETSc.Viewer) -> None:
            if viewer.getType() == PETSc.Viewer.Type.ASCII:
                viewer.printfASCII(f"  method: {name}\n")

        vars(context)["view"] = view
        tao.setType(PETSc.TAO.Type.PYTHON)
        tao.setPythonContext(context)
        # TAO insists on an objective, though `run` computes its own.
        tao.setObjective(lambda tao, _: tao.getObjectiveValue())
        tao.getKSP().setOptionsPrefix(tao.getOptionsPrefix())

    def _show(self, iteration: int, objective: float, distance: float) -> None:
        """Call the monitors of a Python TAO."""
        self._vector.stateIncrease()
        self._tao.setIterationNumber(iteration)
        self._tao.monitor(iteration, objective, distance, 0.0, 1.0)

    def _record(self, iteration: int, objective: float, distance: float) -> None:
        """Show an iterate to the monitors, and run the TAO's convergence test on it."""
        tao = self._tao
        self.progress.criticality = distance
        self._show(iteration, objective, distance)
        if _compat.HAS_TAO_INTERNALS:
            tao.checkConverged()
        elif not tao.getConvergedReason():
            if not math.isfinite(distance):
                tao.setConvergedReason(Reason.DIVERGED_NAN)
            elif distance <= tao.getTolerances()[0]:
                tao.setConvergedReason(Reason.CONVERGED_GATOL)
            elif iteration >= tao.getMaximumIterations():
                tao.setConvergedReason(Reason.DIVERGED_MAXITS)

    def _run_in_tao(self, run: Callable[[], None]) -> Progress:
        """Run a solve under its options. Raises a callback's own error, or `ConvergenceError`."""
        tao = self._tao
        self.progress = progress = Progress()
        error: BaseException | None = None
        try:
            with phase("FPSolve"), self.options.applied():
                run()
        except PETSc.Error as wrapped:
            # petsc4py wraps an error once for each callback that it passes through.
            error = wrapped
            while isinstance(error, PETSc.Error) and error.__cause__ is not None:
                error = error.__cause__
        if error is not None:
            raise error
        rtol = tao.getTolerances()[0]
        if (reason := tao.getConvergedReason()) <= 0:
            raise ConvergenceError(
                f"The solver stopped with {_FAILURES.get(reason, reason)} after "
                f"{progress.iterations} iterations, about {progress.criticality:.1e} from the "
                f"optimum where rtol is {rtol:.1e}. The field is unchanged. Loosen rtol, or raise "
                f"the option tao_max_it above {tao.getMaximumIterations()}."
            )
        progress.converged = bool(progress.criticality <= rtol)
        return progress


def solve_each(
    solvers: Sequence[Solver], problems: Mapping[int, SolverProblem]
) -> dict[int, Solution]:
    """Solve with one solver for all fields, or with one for each."""
    if len(solvers) == 1:
        return solvers[0].solve(problems)
    solutions: dict[int, Solution] = {}
    for field, problem in problems.items():
        with about_field(field):
            solutions |= solvers[field].solve({field: problem})
    return solutions
