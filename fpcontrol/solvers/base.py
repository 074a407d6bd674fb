"""What passes between the corrector and a solver."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from fpcontrol.solvers.callbacks import Context
from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Flags, Floats, Indices, ffi, pointers
from fpcontrol.solvers.options import Options

Reason = PETSc.TAO.ConvergedReason


@dataclass
class Box:
    """A target and its bounds at the owned nodes, as contiguous arrays."""

    target: Floats
    lower: Floats
    upper: Floats

    def __post_init__(self) -> None:
        self.struct = ffi.new("Box *", pointers(self.target, self.lower, self.upper))


@dataclass
class Problem:
    """A feasible problem.

    Attributes:
        box: The target and its bounds.
        violation: The size of the largest violation, which scales the unknowns.
        open_pieces: The pieces to solve for. All have room to spare.
        previous: The field before the time step, for a regularized objective.
    """

    box: Box
    violation: float
    open_pieces: Flags
    previous: Floats | None = None


@dataclass
class Progress:
    """A solver's counts, under the names of `Report`, and its distance to the optimum."""

    counts: Counter[str] = field(default_factory=Counter)
    criticality: float = float("inf")


class Algorithm:
    """A method that runs in a TAO which the corrector owns."""

    def __init__(self, graph: FluxGraph, options: Options) -> None:
        self.graph = graph
        self.options = options
        self.progress = Progress()

    def configure(self, tao: PETSc.TAO) -> Mapping[str, Any]:
        """Give a new TAO its type, and return the default options."""
        raise NotImplementedError

    def run(self, tao: PETSc.TAO, problem: Problem) -> None:
        """Solve, and leave the outcome as the TAO's converged reason."""
        raise NotImplementedError

    def become_type_of(self, tao: PETSc.TAO, solve: Callable[[PETSc.TAO], None]) -> None:
        """Make a new TAO a Python one that runs this method."""
        tao.setType(PETSc.TAO.Type.PYTHON)
        tao.setPythonContext(Context(solve=solve, view=self._view))
        # TAO insists on an objective, though `solve` computes its own.
        tao.setObjective(lambda tao, _: tao.getObjectiveValue())
        tao.getKSP().setOptionsPrefix(self.options.prefix)

    def _view(self, tao: PETSc.TAO, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  method: {type(self).__name__}\n")

    def record(self, tao: PETSc.TAO, iteration: int, objective: float, distance: float) -> None:
        """Show an iterate to a Python TAO's monitors and its convergence test."""
        self.progress.criticality = distance
        tao.setIterationNumber(iteration)
        tao.monitor(iteration, objective, distance, 0.0, 1.0)
        tao.checkConverged()

    def values(self) -> tuple[Indices, Floats]:
        """The nodes that the current iterate may have changed, and their values within bounds."""
        raise NotImplementedError

    def potential(self) -> Floats:
        """The flux potential of the current iterate."""
        raise NotImplementedError

    def rebind(self, graph: FluxGraph) -> None:
        """Go on with a graph of the same nodes and other weights."""
        raise NotImplementedError

    def release(self) -> None:
        """Free the PETSc objects. Collective."""
        raise NotImplementedError


@functools.cache
def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(name)


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """Show a block of work under this name in ``-log_view``."""
    event = _event(name)
    event.begin()
    try:
        yield
    finally:
        event.end()
