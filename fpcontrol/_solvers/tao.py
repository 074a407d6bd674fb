"""Makes a TAO, runs a Python method as its type, and turns its outcome into errors."""

import math
from collections.abc import Callable, Mapping

from mpi4py import MPI

from petsc4py import PETSc

from fpcontrol import _compat
from fpcontrol._petsc.callbacks import Context
from fpcontrol._petsc.events import phase
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import Progress
from fpcontrol.errors import ConvergenceError

Reason = PETSc.TAO.ConvergedReason
_FAILURES = {value: name for name, value in vars(Reason).items() if name.startswith("DIVERGED")}


def create_tao(
    comm: MPI.Comm,
    options: Options,
    rtol: float,
    configure: Callable[[PETSc.TAO], Mapping[str, object]],
) -> PETSc.TAO:
    """A new TAO. ``configure`` gives it a type, and returns the default options."""
    tao = PETSc.TAO().create(comm)
    tao.setOptionsPrefix(options.prefix)
    defaults = configure(tao)
    tao.setTolerances(gatol=rtol, grtol=0.0, gttol=0.0)
    with options.applied(defaults):
        tao.setFromOptions()
    return tao


def set_python_type(tao: PETSc.TAO, solve: Callable[[PETSc.TAO], None]) -> None:
    """Make a new TAO one that runs this bound method."""
    name = solve.__qualname__.partition(".")[0]

    def view(tao: PETSc.TAO, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  method: {name}\n")

    tao.setType(PETSc.TAO.Type.PYTHON)
    context = Context(solve=solve)
    vars(context)["view"] = view
    tao.setPythonContext(context)
    # TAO insists on an objective, though `solve` computes its own.
    tao.setObjective(lambda tao, _: tao.getObjectiveValue())
    tao.getKSP().setOptionsPrefix(tao.getOptionsPrefix())


def show_iterate(tao: PETSc.TAO, iteration: int, objective: float, distance: float) -> None:
    """Call the monitors of a Python TAO."""
    tao.setIterationNumber(iteration)
    tao.monitor(iteration, objective, distance, 0.0, 1.0)


def check_converged(tao: PETSc.TAO, iteration: int, distance: float) -> None:
    """Run the TAO's convergence test on the iterate last shown."""
    if _compat.HAS_TAO_INTERNALS:
        tao.checkConverged()
    elif not tao.getConvergedReason():
        if not math.isfinite(distance):
            tao.setConvergedReason(Reason.DIVERGED_NAN)
        elif distance <= tao.getTolerances()[0]:
            tao.setConvergedReason(Reason.CONVERGED_GATOL)
        elif iteration >= tao.getMaximumIterations():
            tao.setConvergedReason(Reason.DIVERGED_MAXITS)


def solve(tao: PETSc.TAO, options: Options, progress: Progress, run: Callable[[], None]) -> None:
    """Run a solve under its options. Raises a callback's own error, or `ConvergenceError`."""
    error: BaseException | None = None
    try:
        with phase("FPSolve"), options.applied():
            run()
    except PETSc.Error as wrapped:
        # petsc4py wraps an error once for each callback that it passes through.
        error = wrapped
        while isinstance(error, PETSc.Error) and error.__cause__ is not None:
            error = error.__cause__
    if error is not None:
        raise error
    if (reason := tao.getConvergedReason()) <= 0:
        rtol, limit = tao.getTolerances()[0], tao.getMaximumIterations()
        advice = f"Loosen rtol, or raise the option tao_max_it above {limit}"
        raise ConvergenceError(
            f"The solver stopped with {_FAILURES.get(reason, reason)} after "
            f"{progress.iterations} iterations, about {progress.criticality:.1e} "
            f"from the optimum where rtol is {rtol:.1e}. The field is unchanged. {advice}."
        )
