"""BoundPreservingStep: reads the field, calls a solver, writes it back."""

import contextlib
import functools
import logging
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol.bounds import Bounds, BoundsReader
from fpcontrol.dirichlet import FixedNodes
from fpcontrol.errors import InfeasibleBoundsError
from fpcontrol.fields import Reader, node_reader
from fpcontrol.formulations import DensityTarget, PotentialL2
from fpcontrol.graph import Discretization
from fpcontrol.graph.periodic import Wrap
from fpcontrol.nodal_box import nodal_box
from fpcontrol.report import Report
from fpcontrol.solvers import catalogue, objectives
from fpcontrol.solvers.base import Box, phase
from fpcontrol.solvers.corrector import Correction, Corrector, largest_violation
from fpcontrol.solvers.feasibility import POLICIES, Limits
from fpcontrol.solvers.kernels import Floats
from fpcontrol.solvers.options import Options
from fpcontrol.solvers.primal import ObjectiveFactory
from fpcontrol.solvers.two_stage import correct_in_two_stages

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
        if not (isinstance(rtol, float | np.floating) and 0 < rtol < 1):
            raise ValueError(f"rtol must be a number between 0 and 1, not {rtol!r}.")
        options = Options(petsc_options, petsc_options_prefix)
        make_objective = _objective_factory(objective)
        catalogue.check_choice(solver, make_objective, options)

        discretization = Discretization(V, weight, periodic)
        self._discretization = discretization
        # In parallel, petsc4py frees what dropped steps owned only when asked on all ranks.
        PETSc.garbage_cleanup(V.mesh.comm)
        self._policy = on_infeasible
        self._destroyed = False
        element = discretization.component.element
        if enforce == "nodes" and element.degree > 0 and not element.interpolation_is_identity:
            raise ValueError("enforce='nodes' needs an element whose dofs are point values.")
        self._nodal = enforce == "nodes" and element.degree > 0 and discretization.basis.bernstein
        self._bounds = self._reader(bounds)
        self._fixed = FixedNodes(discretization, bcs)
        self._previous: Reader | None = None
        if isinstance(objective, PotentialL2) and objective.mu > 0:
            self._previous = node_reader(discretization, objective.previous, "previous", True)

        graph = discretization.graph
        self._inside: Corrector | None = None
        if discretization.cell_graph is not None:
            if objective is not None:
                raise ValueError("From DG degree 1 on, only the default objective is defined.")
            algorithm = catalogue.create("newton", graph, options.nested("cell_"))
            self._inside = Corrector(algorithm, rtol)
            graph = discretization.cell_graph
        self._corrector = Corrector(catalogue.create(solver, graph, options, make_objective), rtol)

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
        discretization, basis = self._discretization, self._discretization.basis
        index, array = discretization.component.locate_unknown(u), u.x.array
        reader = self._bounds if bounds is None else self._reader(bounds)
        self._corrector.forget()
        given = array[index]
        dofs = basis.join_seam(given, discretization.graph.exchange)
        outcome = None
        if self._nodal:
            # The nodal box can be too tight for a mass that fits. The plain one then serves.
            with contextlib.suppress(InfeasibleBoundsError):
                outcome = self._changes(dofs, reader, "raise", nodal=True)
        report, changed, values = outcome or self._changes(dofs, reader, self._policy, nodal=False)
        if dofs is not given:
            array[index] = dofs
        array[changed if isinstance(index, slice) else index[changed]] = values
        u.x.scatter_forward()
        if discretization.component.comm.rank == 0:
            warn = report.relaxed is not None and self._policy != "raise"
            _log.log(logging.WARNING if warn else logging.INFO, "%s: %s", u.name, report)
        return report

    def _changes(
        self, dofs: Floats, reader: BoundsReader, policy: str, nodal: bool
    ) -> tuple[Report, np.ndarray, Floats]:
        """The report, the dofs that change, and their values."""
        with phase("FPCheckBounds"):
            box, outer = self._box(dofs, reader, nodal)
            violation = largest_violation(self._discretization.graph, box)
        if not (violation or self._previous):
            return Report(), np.empty(0, np.intp), np.empty(0)
        hard = outer if reader.local and policy == "raise" else None
        correction = self._correct(box, violation, Limits(policy, self._fixed.nodes, hard))
        return correction.report, *self._discretization.basis.changed_dofs(box.target, correction)

    def _box(
        self, dofs: Floats, reader: BoundsReader, nodal: bool
    ) -> tuple[Box, tuple[Floats, Floats]]:
        """The target and its bounds at the nodes, and the global part of those bounds."""
        basis = self._discretization.basis
        bounds, outer = reader.read()
        box = Box(basis.to_nodes(dofs), *bounds)
        if nodal:
            box = nodal_box(self._discretization, box, dofs)
            outer = box.lower, box.upper
        box = self._fixed.pin(box, outer)
        if basis.bernstein:
            box = basis.forgive_round_off(box, dofs)
            box = self._fixed.pin(box, (box.lower, box.upper))
        return box, outer

    def _correct(self, box: Box, violation: float, limits: Limits) -> Correction:
        self._fixed.check(box)
        if self._inside is None:
            previous = self._previous() if self._previous else None
            return self._corrector.correct(box, violation, limits, previous)
        cells = self._discretization.cell_nodes
        assert cells is not None
        return correct_in_two_stages(self._corrector, self._inside, cells, box, violation, limits)

    def _reader(self, bounds: Bounds) -> BoundsReader:
        reader = BoundsReader(self._discretization, bounds)
        if reader.local and self._nodal:
            raise ValueError("LocalBounds are ranges of coefficients: use enforce='everywhere'.")
        return reader

    def potential(self) -> fem.Function:
        """The last correction's flux potential ``p``, as a new Function.

        Node ``i`` received the mass ``Σ_j m_ij (p_i − p_j)``. For DG, ``p`` is constant on each
        cell and drives the fluxes across facets.
        """
        self._check_alive()
        discretization, potential = self._discretization, self._corrector.potential()
        if self._inside is not None:
            by_cell, potential = potential, np.empty(discretization.graph.size)
            potential[discretization.cell_nodes] = by_cell[:, None]
        return discretization.component.function(
            discretization.basis.to_dofs(potential), "potential"
        )

    def iterate(self) -> fem.Function:
        """Inside a TAO monitor: the current iterate, within bounds and of the right mass."""
        self._check_alive()
        if self._corrector.running is None or self._inside is not None:
            raise ValueError("iterate() works inside a monitor, and not for DG from degree 1 on.")
        values = self._discretization.basis.to_dofs(self._corrector.iterate())
        return self._discretization.component.function(values, "iterate")

    def update_weight(self) -> None:
        """Read the weight again, after it or the mesh's coordinates have changed."""
        self._check_alive()
        discretization = self._discretization
        discretization.reassemble()
        self._corrector.rebind(discretization.cell_graph or discretization.graph)
        if self._inside is not None:
            self._inside.rebind(discretization.graph)

    def destroy(self) -> None:
        """Free the PETSc objects now. Dropping the step frees them too, but later."""
        if not self._destroyed:
            self._destroyed = True
            for part in (self._corrector, self._inside, self._discretization):
                if part is not None:
                    part.destroy()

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
