"""BoundPreservingStep: reads the field, corrects it, writes it back."""

import functools
import logging
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

import ufl
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol._correction.base import POLICIES
from fpcontrol._correction.factory import create_corrector
from fpcontrol._fem.component import write
from fpcontrol._fem.dirichlet import FixedNodes
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._fem.graphs.periodic import Wrap
from fpcontrol._fem.limiter import limiter_type
from fpcontrol._fem.readers import node_reader
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.catalogue import Choice
from fpcontrol._solvers.primal import objectives
from fpcontrol._solvers.primal.base import ObjectiveFactory
from fpcontrol.bounds import Bounds
from fpcontrol.formulations import DensityTarget, PotentialL2
from fpcontrol.report import Report

_log = logging.getLogger("fpcontrol")


class BoundPreservingStep:
    """Replaces a field by the nearest one within bounds, moving mass only locally.

    The constructor and every method are collective. Errors are raised on all ranks together.

    Example:
        >>> step = BoundPreservingStep(V, bounds=(0.0, 1.0))
        >>> problem.solve()
        >>> step.apply(u)

    Args:
        V: A scalar Lagrange space, or one component ``W.sub(i)``.
        bounds: ``(lower, upper)``, each a number, None, Constant, Function or UFL expression; or
            a `LocalBounds`. Read anew at every call.
        bcs: Dirichlet conditions. Their nodes keep their values, and fluxes pass through them.
            Those on other components or spaces are ignored.
        weight: Conserve ``∫ weight · u dx``. Call `update_weight` after it changes.
        periodic: A function that maps coordinates of shape ``(3, n)`` on one side of a periodic
            mesh to the opposite side, and leaves all others as they are.
        enforce: From degree 2 on, whether the bounds hold ``"everywhere"`` or only at the
            element's ``"nodes"``, which keeps the order where a smooth field touches a bound.
        solver: ``"newton"``, or on the primal form ``"tron"``, ``"bqnls"`` or ``"lin-more"``.
        objective: A `PotentialL2` or `DensityTarget` in place of the paper's own objective.
        rtol: The distance to the optimum, relative to the largest correction. Bounds and mass
            do not depend on it.
        on_infeasible: If the mass cannot fit: ``"raise"``, ``"keep-bounds"`` or ``"keep-mass"``.
        petsc_options: Options for this step's PETSc objects, without their prefix.
        petsc_options_prefix: That prefix; ``"fpcontrol_"`` by default.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        bounds: Bounds,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        weight: float | ufl.core.expr.Expr | None = None,
        periodic: Wrap | None = None,
        enforce: Literal["everywhere", "nodes"] = "everywhere",
        solver: str = "newton",
        objective: PotentialL2 | DensityTarget | None = None,
        rtol: float = 1e-6,
        on_infeasible: str = "raise",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        _check_choice("on_infeasible", on_infeasible, POLICIES)
        _check_choice("enforce", enforce, ("everywhere", "nodes"))
        options = Options(petsc_options, petsc_options_prefix)
        choice = Choice(solver, options, rtol, _objective_factory(objective))

        self._discretization = discretization = Discretization(V, weight, periodic)
        # In parallel, petsc4py frees what dropped steps owned only when asked on all ranks.
        PETSc.garbage_cleanup(V.mesh.comm)
        previous = None
        if isinstance(objective, PotentialL2) and objective.mu > 0:
            previous = node_reader(discretization, objective.previous, "previous", True)
        self._corrector = create_corrector(discretization.graphs, 1, choice)
        fixed = [FixedNodes(discretization, bcs)]
        self._limiter = limiter_type(discretization, enforce)(
            discretization, self._corrector, fixed, on_infeasible, previous
        )
        self._bounds = self._limiter.reader(bounds)
        self._destroyed = False

    @property
    def solver(self) -> PETSc.TAO:
        """The TAO. From DG degree 1 on, it is the one that corrects the cell means."""
        self._check_alive()
        return self._corrector.tao

    def apply(self, u: fem.Function, bounds: Bounds | None = None) -> Report:
        """Correct ``u`` in place, and update its ghosts. After an error ``u`` is as it was.

        Args:
            u: A function on ``V``. For ``W.sub(i)``, the function on ``W``, or its ``sub(i)``.
            bounds: Bounds that replace the step's for this call.

        Raises:
            InfeasibleBoundsError: The mass or a boundary value does not fit the bounds.
            ConvergenceError: The solver failed.
            ValueError: ``u`` or a bound is NaN, the bounds cross, or ``u`` is on another space.
        """
        self._check_alive()
        index = self._discretization.component.locate_unknown(u)
        reader = self._bounds if bounds is None else self._limiter.reader(bounds)
        (change,) = self._limiter.correct([u.x.array[index]], [reader])
        write(u, index, change.dofs, change.values)
        u.x.scatter_forward()
        if self._discretization.component.comm.rank == 0:
            warn = change.report.relaxed is not None and self._limiter.policy != "raise"
            _log.log(logging.WARNING if warn else logging.INFO, "%s: %s", u.name, change.report)
        return change.report

    def potential(self) -> fem.Function:
        """The last correction's flux potential ``p``, as a new Function.

        Node ``i`` received the mass ``Σ_j m_ij (p_i − p_j)``. For DG, ``p`` is constant on each
        cell and drives the fluxes across facets.
        """
        self._check_alive()
        return self._function(self._corrector.potential(0), "potential")

    def iterate(self) -> fem.Function:
        """Inside a TAO monitor: the current iterate, within bounds and of the right mass."""
        self._check_alive()
        return self._function(self._corrector.iterate(0), "iterate")

    def _function(self, nodes: Any, name: str) -> fem.Function:
        discretization = self._discretization
        return discretization.component.function(discretization.basis.to_dofs(nodes), name)

    def update_weight(self) -> None:
        """Read the weight again, after it or the mesh's coordinates have changed."""
        self._check_alive()
        self._discretization.reassemble()
        self._corrector.rebind(self._discretization.graphs)

    def destroy(self) -> None:
        """Free the PETSc objects now. Dropping the step frees them too, but later."""
        if not self._destroyed:
            self._destroyed = True
            self._corrector.destroy()
            self._discretization.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def _check_alive(self) -> None:
        if self._destroyed:
            raise ValueError("This step has been destroyed.")


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _objective_factory(objective: Any) -> ObjectiveFactory | None:
    if isinstance(objective, PotentialL2):
        return functools.partial(objectives.PotentialNorm, mu=objective.mu)
    if isinstance(objective, DensityTarget):
        return functools.partial(objectives.DensityNorm, lumped=objective.lumped)
    if objective is not None:
        raise TypeError(
            f"objective must be None, a PotentialL2 or a DensityTarget, not {objective!r}."
        )
    return None
