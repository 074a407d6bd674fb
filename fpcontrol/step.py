"""BoundPreservingStep: reads the field, corrects it, writes it back."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import ufl
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol._call.accounts import Accounts, checked_stage_weight
from fpcontrol._call.engine import Engine
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._call.request import Request
from fpcontrol._derivative.call import Derivatives, is_recording
from fpcontrol._derivative.tape_guard import refuse_on_tape
from fpcontrol._fem.conserved.form import Conserved
from fpcontrol._fem.discretization.periodic import Wrap
from fpcontrol._fem.discretization.walls import Walls
from fpcontrol._fem.fields import Functions, Mass
from fpcontrol._fem.options import StepOptions
from fpcontrol._fem.settings import describe_settings, format_settings
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.catalogue import (
    DEFAULT_RTOL,
    DefaultTolerance,
    DensityNorm,
    SolverConfig,
    SolverName,
)
from fpcontrol._solvers.primal import objectives
from fpcontrol._solvers.primal.base import ObjectiveFactory
from fpcontrol.bounds import Bound, Bounds
from fpcontrol.checkpoint import HasCheckpoints
from fpcontrol.formulations import DensityTarget, PotentialL2
from fpcontrol.ledger import Ledger
from fpcontrol.linearization import Linearization
from fpcontrol.report import Report


class BoundPreservingStep(HasCheckpoints):
    """Replaces fields by nearby ones that lie within bounds and have the same mass.

    Let ``t`` be the field passed in, ``M`` the mass matrix, ``m`` its row sums, and
    ``L = diag(m) − M``. A potential ``p`` moves mass between neighbours, and gives
    ``u = t + L p / m``. The step finds the ``p`` that minimizes ``½ pᵀ L p`` with ``u`` within its
    bounds; the sweep finds a nearby one. This is the flux-potential optimal control of Ruppenthal,
    Ridzal, Kuzmin and Bochev, *Scalable optimal control for inequality-constrained discretizations
    of scalar conservation laws*.

    The constructor and every method are collective. Errors are raised on all ranks together.

    Example:
        >>> step = BoundPreservingStep(V, bounds=(0.0, 1.0))
        >>> problem.solve()
        >>> step.apply(u)

    Args:
        V: A scalar Lagrange space, or one component ``W.sub(i)``. For several fields, a blocked or
            mixed space of equal elements, or a list of spaces or components.
        bounds: ``(lower, upper)``, each a number, None, Constant, Function or UFL expression; or
            a `LocalBounds`. Read anew at every call. Several fields share them, or take a list.
        total: The value of the fields' pointwise sum, or bounds ``(lower, upper)`` for it.
        bcs: Dirichlet conditions, whose nodes keep their values. Those on other components are
            ignored. Several fields may take a list each.
        boundary: Whether those nodes supply or take mass: ``"open"``, ``"closed"``, or with
            ``"auto"`` only where the nodes near them cannot absorb the correction.
        weight: Conserve ``∫ weight · u dx``. Call `update_weight` after it changes.
        quadrature_degree: The degree of the rule for that integral, and for ``conserved``. Pass
            that of your scheme if the weight has a kink. By default it is UFL's estimate.
        measure: The scheme's own ``dx`` for that integral, in the place of ``quadrature_degree``.
            It can name any rule, such as the vertex rule or Lobatto's.
        conserved: Conserve a nonlinear integral: a function such as ``lambda h: theta(h) * dx``,
            where ``theta`` does not fall. Several fields share it, or take a list in which None
            stands for the plain mass.
        periodic: A function that maps coordinates of shape ``(3, n)`` on one side of a periodic
            mesh to the opposite side, and leaves all others as they are.
        walls: For DG, facets that neither mass nor local bounds cross: their local indices or
            MeshTags, or MeshTags of the cells for all facets between two tags.
        enforce: From degree 2 on, whether the bounds hold ``"everywhere"`` or only at the
            element's ``"nodes"``, which keeps the order where a smooth field touches a bound.
        solver: ``"newton"`` for the optimum, or ``"sweep"`` for a local correction that suits
            transport. ``"tron"``, ``"bqnls"`` and ``"lin-more"`` solve the primal form.
        objective: A `PotentialL2` or `DensityTarget` in place of the paper's own objective.
        rtol: The distance to the optimum, relative to the largest correction. Bounds and mass
            do not depend on it.
        on_infeasible: If the mass cannot fit: ``"raise"``, ``"keep-bounds"`` or ``"keep-mass"``.
        mass_tolerance: Under ``"raise"``, the mass that each field may lose or gain in a call to
            keep its bounds; with ``total``, all fields together. None is the built-in rule.
        petsc_options: Options for this step's PETSc objects, without their prefix.
        petsc_options_prefix: That prefix; ``"fpcontrol_"`` by default.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        bounds: Bounds | Sequence[Bounds],
        *,
        total: Bound | Bounds = None,
        bcs: Iterable[fem.DirichletBC] | Sequence[Iterable[fem.DirichletBC]] = (),
        boundary: Literal["auto", "open", "closed"] = "auto",
        weight: float | ufl.core.expr.Expr | None = None,
        quadrature_degree: int | None = None,
        measure: ufl.Measure | None = None,
        conserved: Conserved | Sequence[Conserved | None] | None = None,
        periodic: Wrap | None = None,
        walls: Walls | None = None,
        enforce: Literal["everywhere", "nodes"] = "everywhere",
        solver: SolverName = "newton",
        objective: PotentialL2 | DensityTarget | None = None,
        rtol: float = DEFAULT_RTOL,
        on_infeasible: Literal["raise", "keep-bounds", "keep-mass"] = "raise",
        mass_tolerance: float | None = None,
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        petsc = Options(petsc_options, petsc_options_prefix)
        config = SolverConfig(
            name=solver,
            options=petsc,
            rtol=rtol,
            objective=_objective_factory(objective),
            density_norm=_density_norm(objective),
            coupled=total is not None,
        )
        previous = None
        if isinstance(objective, PotentialL2) and objective.mu:
            previous = objective.previous
        options = StepOptions(
            total=total,
            bcs=bcs,
            boundary=boundary,
            weight=weight,
            quadrature_degree=quadrature_degree,
            measure=measure,
            conserved=conserved,
            periodic=periodic,
            walls=walls,
            enforce=enforce,
            on_infeasible=on_infeasible,
            previous=previous,
            mass_tolerance=mass_tolerance,
        )
        if conserved is not None and objective is not None:
            raise ValueError("conserved= does not combine with objective=.")
        self._pipeline = pipeline = Pipeline(V, config, options)
        self._owner = pipeline.owner
        self._bounds = pipeline.bounds_readers(bounds)
        pipeline.discretization.watch_rule()
        given: dict[str, object] = {"bounds": bounds, "solver": solver, "objective": objective}
        given |= {
            "rtol": None if isinstance(rtol, DefaultTolerance) else rtol,
            "petsc_options": petsc_options,
        }
        self._settings = describe_settings(pipeline.fields, given | options.changed())
        accounts = Accounts(pipeline, pipeline.fields.labels())
        self._ledger = Ledger(accounts, "BoundPreservingStep", self._settings)
        self._engine = Engine(pipeline, accounts)
        self._derivatives = Derivatives(self._engine)
        kind = {
            "class": "BoundPreservingStep",
            "total": total is not None,
            "conserved": conserved is not None,
        }
        self._remember(accounts, kind, {"masses": self._engine})

    def __repr__(self) -> str:
        return f"<BoundPreservingStep {format_settings(self._settings)}>"

    @property
    def ledger(self) -> Ledger:
        """The sum of all calls so far."""
        return self._ledger

    @property
    def solver(self) -> PETSc.TAO:
        """The ``PETSc.TAO`` that runs the solver.

        For several independent fields it is that of the first, and from DG degree 1 on it is the
        one that corrects the cell means.
        """
        self._owner.check_alive()
        return self._pipeline.core.corrector.tao

    def apply(
        self,
        u: fem.Function | Sequence[fem.Function],
        bounds: Bounds | Sequence[Bounds] | None = None,
        *,
        mass: float | Sequence[float | None] | None = None,
        out: fem.Function | Sequence[fem.Function] | None = None,
        stage_weight: float = 1.0,
    ) -> Report:
        """Correct ``u`` in place, and update its ghosts. After an error ``u`` is as it was.

        While pyadjoint is recording, the call goes on its tape.

        Args:
            u: A function on ``V``, or a list for a list of spaces. For ``W.sub(i)``, the function
                on ``W``, or its ``sub(i)``.
            bounds: Bounds that replace the step's for this call.
            mass: The integral to end with, over the whole mesh; for several fields a list.
            out: Gets what this call would leave in ``u``, while ``u`` keeps every bit. It is given
                as ``u`` is. After an error it is as it was.
            stage_weight: In a Runge–Kutta stage, the share of this correction that the time step
                keeps. Only the ledger reads it.

        Raises:
            InfeasibleBoundsError: The mass or a boundary value does not fit the bounds.
            ConvergenceError: The solver failed.
            ValueError: ``u`` or a bound is NaN, the bounds cross, or ``u`` is on another space.
        """
        self._owner.check_alive()
        masses = {} if mass is None else self._pipeline.fields.masses(mass)
        request = self._request(u, bounds, masses, out, stage_weight)
        if is_recording():
            from fpcontrol._derivative.tape import apply_on_tape

            return apply_on_tape(self._derivatives, request, masses)
        return self._engine.apply(request)

    def apply_to_averages(
        self,
        u: fem.Function | Sequence[fem.Function],
        bounds: Bounds | Sequence[Bounds] | None = None,
        *,
        out: fem.Function | Sequence[fem.Function] | None = None,
        stage_weight: float = 1.0,
    ) -> Report:
        """Bound the local averages of ``u`` in place, and leave the wiggles that a scheme needs.

        The averages are ``∫ u B_i / ∫ B_i``, with the Bernstein basis functions ``B_i`` of the
        nodes without a Dirichlet condition; for DG they are the cell means. They end within the
        averages of the bounds, but for at most a tenth of their largest violation. The mass is
        kept. The values of ``u`` may stay outside the bounds. After an error nothing has changed.

        Args:
            u: As for `apply`.
            bounds: Bounds that replace the step's for this call.
            out: Also gets a field within the bounds, as ``apply(u, out=out)`` would after this
                call. The report and the ledger describe ``u`` alone.
            stage_weight: As for `apply`.

        Raises:
            NotDifferentiableError: pyadjoint is recording.
        """
        self._owner.check_alive()
        options = self._pipeline.options
        if options.previous is not None:
            raise ValueError("apply_to_averages does not combine with PotentialL2(mu=, previous=).")
        request = self._request(u, bounds, {}, out, stage_weight)
        refuse_on_tape("Calls of apply_to_averages", [u, out, bounds, options.weight])
        return self._engine.apply_to_averages(request)

    def _request(
        self,
        u: Functions,
        bounds: Bounds | Sequence[Bounds] | None,
        masses: Mapping[int, Mass],
        out: Functions | None,
        stage_weight: float,
    ) -> Request:
        fields = self._pipeline.fields
        places = fields.locate(u)
        readers = self._bounds
        if bounds is not None:
            readers = self._pipeline.bounds_readers(bounds)
            self._pipeline.diagnostics.of_bounds_for_one_call(readers)
        return Request(
            places=places,
            bounds=readers,
            masses=fields.mass_values(masses) if masses else {},
            out=() if out is None else fields.locate_copy(out, places),
            has_own_bounds=bounds is not None,
            stage_weight=checked_stage_weight(stage_weight),
        )

    def linearization(self) -> Linearization:
        """Return the derivative of the last call, which stays valid after later ones.

        Raises:
            NotDifferentiableError: The call has none here, as with the sweep.
        """
        self._owner.check_alive()
        return Linearization(self._derivatives.of_last_call())

    def potential(self, field: int = 0) -> fem.Function:
        """Return the last correction's flux potential ``p`` for one field, as a new Function.

        Each node ``i`` without a Dirichlet condition received the mass ``Σ_j m_ij (p_i − p_j)``,
        where ``m_ij`` are the entries of the mass matrix. For DG, ``p`` is constant on each cell,
        and that formula holds for the cells: two that share a facet have ``m_ij = m_i m_j /
        (n (m_i + m_j))``, with the cells' masses and the number ``n`` of facets of a cell.

        Raises:
            ValueError: No such potential describes the call. That is so for continuous elements
                from degree 2 on or with a lumped ``measure``, with ``conserved``, after a call
                that changed the mass or failed, and after `update_weight`.
        """
        self._owner.check_alive()
        field = self._pipeline.fields.number(field)
        return self._pipeline.function(self._engine.potential(field), "potential", field)

    def iterate(self, field: int = 0) -> fem.Function:
        """Return the current iterate inside a TAO monitor, within bounds and of the right mass."""
        self._owner.check_alive()
        pipeline = self._pipeline
        if pipeline.options.conserved is not None:
            raise ValueError("iterate() does not combine with conserved=.")
        field = pipeline.fields.number(field)
        return pipeline.function(pipeline.core.corrector.iterate(field), "iterate", field)

    def update_weight(self) -> None:
        """Read the weight again, after it has changed. A mesh that moves needs no such call."""
        self._owner.check_alive()
        self._pipeline.update_weight()


def _objective_factory(objective: PotentialL2 | DensityTarget | None) -> ObjectiveFactory | None:
    if isinstance(objective, PotentialL2):
        return functools.partial(objectives.PotentialNorm, mu=objective.mu)
    if isinstance(objective, DensityTarget):
        return functools.partial(objectives.DensityNorm, lumped=objective.lumped)
    if objective is not None:
        raise TypeError(
            f"objective must be None, a PotentialL2 or a DensityTarget, not {objective!r}."
        )
    return None


def _density_norm(objective: PotentialL2 | DensityTarget | None) -> DensityNorm | None:
    if not isinstance(objective, DensityTarget):
        return None
    return "lumped" if objective.lumped else "consistent"
