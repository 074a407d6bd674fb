"""Steps for a gas, for shallow water, for a tensor, and for any other convex set of states."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._call.accounts import Accounts, checked_stage_weight
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.reporting import new_report, report_of_field, worst_figures
from fpcontrol._derivative.tape_guard import refuse_on_tape
from fpcontrol._fem.discretization.periodic import Wrap
from fpcontrol._fem.discretization.walls import Walls
from fpcontrol._fem.fields import split_into_fields
from fpcontrol._fem.options import StepOptions
from fpcontrol._fem.settings import describe_settings, format_settings
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.catalogue import DEFAULT_RTOL, SolverConfig
from fpcontrol._systems.convex.convex import Convex
from fpcontrol._systems.convex.tensor import (
    EigenvalueBound,
    EigenvalueBounds,
    check_bounds,
    fields_of_entries,
    names_of_fields,
    read_bounds,
)
from fpcontrol._systems.convex.users import UsersConstraint, UsersFunction
from fpcontrol._systems.engine import Result, SystemEngine
from fpcontrol._systems.flow.arguments import (
    Limit,
    TracerBounds,
    check_limits,
    check_order,
    read_limits,
    tracer_bounds,
)
from fpcontrol._systems.flow.flow import Flow, FlowMemory
from fpcontrol._systems.gas.gas import Gas
from fpcontrol._systems.states import Sizes
from fpcontrol._systems.system import System
from fpcontrol._systems.water.water import Water
from fpcontrol.checkpoint import HasCheckpoints
from fpcontrol.ledger import Ledger
from fpcontrol.report import Report

__all__ = ["ConvexStep", "GasStep", "ShallowWaterStep", "SystemReport", "TensorStep"]


@dataclass(frozen=True, kw_only=True)
class SystemReport(Report):
    """A `Report` whose ``fields`` are those of a system.

    For a gas and for water, a violation stands under the field whose constraint it was. The
    constraints of a `ConvexStep` and a `TensorStep` belong to no field, and have ``violations``
    instead. ``distance`` counts only the sweep's fluxes.

    Attributes:
        names: The name of each field.
        violations: How far the state passed in violated each such constraint; for a tensor, the
            lower and the upper bound.
        nodes_at_max_speed: The nodes with mass at which the call has left ``max_speed`` binding.
        share_at_max_speed: Their share of the water or of the gas. A few nodes at a shore or a
            vacuum hold next to none; a share of percents means that ``max_speed`` is too low.
    """

    names: tuple[str, ...] = ()
    violations: tuple[float, ...] = ()
    nodes_at_max_speed: int = 0
    share_at_max_speed: float = 0.0

    def __str__(self) -> str:
        lines = [f"{name}: {report}" for name, report in zip(self.names, self.fields, strict=True)]
        lines += [f"constraint {k}: violation {size:.2e}" for k, size in enumerate(self.violations)]
        if self.nodes_at_max_speed:
            lines.append(
                f"max_speed binds at {self.nodes_at_max_speed} nodes, with "
                f"{self.share_at_max_speed:.2%} of the mass"
            )
        return "\n".join(lines)


class _SystemStep(HasCheckpoints, ABC):
    """Reads the fields, lets a system's description correct them, and writes them back."""

    #: The name in a checkpoint's record, which a user's subclass shares.
    _CLASS: str
    #: The fields whose excess the user wants dropped.
    _may_lose_mass = range(0)

    def __init__(
        self,
        V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        names: Sequence[str],
        arguments: Mapping[str, object],
        **options: Any,  # noqa: ANN401
    ) -> None:
        step_options = StepOptions(boundary="open", **options)
        solver = SolverConfig(name="sweep", options=Options(None, None), rtol=DEFAULT_RTOL)
        self._pipeline = pipeline = Pipeline(V, solver, step_options)
        self._owner = pipeline.owner
        self._names = tuple(names)
        self._engine = SystemEngine(pipeline, names)
        pipeline.discretization.watch_rule()
        given = {name: value for name, value in step_options.changed().items() if name in options}
        self._settings = describe_settings(pipeline.fields, {**arguments, **given})
        self._accounts = Accounts(pipeline, names)
        self._ledger = Ledger(self._accounts, type(self).__name__, self._settings)

    @property
    def ledger(self) -> Ledger:
        """The sum of all calls so far."""
        return self._ledger

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {format_settings(self._settings)}>"

    @abstractmethod
    def _describe(self, sizes: Sizes) -> System:
        """Return the system for one call, with the limits as they are now."""

    def _conclude(self, result: Result) -> dict[str, Any]:
        """Remember a call that has succeeded, and return what its report adds."""
        return {}

    def apply(
        self,
        u: fem.Function | Sequence[fem.Function],
        *,
        out: fem.Function | Sequence[fem.Function] | None = None,
        stage_weight: float = 1.0,
    ) -> SystemReport:
        """Make the fields admissible in place, with their integrals kept, and update their ghosts.

        Args:
            u: The list of functions, or the one on a blocked or mixed space.
            out: Gets the result, while ``u`` keeps every bit.
            stage_weight: In a Runge–Kutta stage, the share of this correction that the time step
                keeps. Only the ledger reads it.

        Raises:
            InfeasibleBoundsError: The mean state of a connected component, or a Dirichlet value, is
                not admissible. No field has changed.
        """
        started = time.perf_counter()
        self._owner.check_alive()
        weight = checked_stage_weight(stage_weight)
        pipeline = self._pipeline
        places = pipeline.fields.locate(u)
        copies = places if out is None else pipeline.fields.locate_copy(out, places)
        refuse_on_tape("The steps for systems", [u, out, pipeline.options.weight])
        result = self._engine.correct(places, self._describe, fed_back=out is None)
        for entry in result.call.entries:
            entry.remember()
        self._accounts.add_differences(result.given, result.call.states, weight)
        pipeline.fields.write_copy(places, copies, result.dofs)

        reports = list(map(report_of_field, result.corrections, result.call.violations))
        figures = worst_figures(reports) | {"names": self._names} | self._conclude(result)
        report = new_report(SystemReport, figures)
        pipeline.diagnostics.of_system(self._names, result.corrections, self._may_lose_mass)
        pipeline.diagnostics.log_lines(places, report, is_warning=False)
        seconds = time.perf_counter() - started
        self._accounts.add_report(report, seconds, is_copy=out is not None, weight=weight)
        return report

    def update_weight(self) -> None:
        """Read the weight again, after it has changed."""
        self._owner.check_alive()
        self._pipeline.update_weight()


class _FlowStep(_SystemStep):
    """A step whose first field carries one to three momenta, and any tracers."""

    #: The names of the first field, of the momenta, and of any fields after those.
    _NAMES: tuple[str, ...]

    def __init__(
        self,
        V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        limits: Mapping[str, Limit | None],
        tracers: TracerBounds,
        arguments: Mapping[str, object],
        **options: Any,  # noqa: ANN401
    ) -> None:
        self._limits = check_limits(limits)
        bounds = tracer_bounds(tracers)
        names = self._name_fields(V, len(bounds))
        check_order(V, names, self._momenta)
        given = {**self._limits, "tracers": list(tracers) or None, **arguments}
        super().__init__(V, names, given, **options)
        self._exchange = self._pipeline.discretization.graph.exchange
        read_limits(self._exchange, self._limits)
        self._tracers = dict(enumerate(bounds, start=len(names) - len(bounds)))
        self._memory = FlowMemory(self._pipeline, len(bounds))
        kind = {"class": self._CLASS, "tracers": len(bounds)}
        self._remember(self._accounts, kind, {"masses": self._memory})

    def _name_fields(
        self, V: fem.FunctionSpace | Sequence[fem.FunctionSpace], tracers: int
    ) -> list[str]:
        """Return the name of each field, or refuse their number."""
        parts = [part for group in split_into_fields(V) for part in group]
        first, momentum, *later = self._NAMES
        later += [f"tracer {number}" for number in range(tracers)]

        def with_momenta(count: int) -> list[str]:
            return [first, *(f"{axis} {momentum}" for axis in "xyz"[:count]), *later]

        count = len(parts) - 1 - len(later)
        if not 1 <= count <= 3:
            usual = with_momenta(parts[0].mesh.topology.dim)
            raise ValueError(
                f"On this mesh {type(self).__name__} takes {len(usual)} fields: "
                f"{', '.join(usual)}; or others with one to three components of the {momentum}. It "
                f"got {len(parts)}. Further fields need their bounds in tracers=."
            )
        self._momenta = slice(1, 1 + count)
        return with_momenta(count)

    def _flow_members(self, limits: Mapping[str, float]) -> dict[str, Any]:
        return {
            "lib": self._pipeline.discretization.graph.lib,
            "momenta": self._momenta,
            "max_speed": limits.get("max_speed"),
            "tracers": self._tracers,
            "memory": self._memory,
        }

    def _conclude(self, result: Result) -> dict[str, Any]:
        flow = result.system
        assert isinstance(flow, Flow)
        flow.conclude(result.call, result.corrections)
        if not any(correction.changed for correction in result.corrections[self._momenta]):
            return {}
        count, share = flow.at_max_speed(result.call)
        return {"nodes_at_max_speed": count, "share_at_max_speed": share}


class ShallowWaterStep(_FlowStep):
    """Keeps the depth ``h ≥ 0``, and the velocity of nearly dry nodes within reason.

    That holds everywhere in each cell, and each field keeps its integral. Water that moves carries
    its discharge and its tracers. The constructor and every method are collective.

    Example:
        >>> step = ShallowWaterStep([V] * 3, gravity=9.81)
        >>> step.apply([h, qx, qy])

    Args:
        V: The spaces of the depth, of one to three discharges, and of any tracers: a list, or a
            blocked or mixed space of equal elements.
        max_speed: A fixed limit ``|q_k| ≤ max_speed · h``; a number or a Constant.
        gravity: The acceleration, likewise. With it, each node's velocity is limited by the flow
            around it. One of the two is needed.
        min_depth: A floor for the depth, likewise, for a scheme that divides by the depth.
        tracers: For each tracer ``h c``, the bounds ``(lower, upper)`` of ``c``; None for no bound.
        keep_momentum: Whether discharge beyond its limit goes to the nearest water. If not, it is
            dropped and reported, which suits a force that also acts on dry ground.
        bcs: Dirichlet conditions, whose nodes keep their values.

    The other arguments are those of `BoundPreservingStep`.
    """

    _CLASS = "ShallowWaterStep"
    _NAMES = "depth", "discharge"

    def __init__(
        self,
        V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        max_speed: float | fem.Constant | None = None,
        *,
        gravity: float | fem.Constant | None = None,
        min_depth: float | fem.Constant | None = None,
        tracers: TracerBounds = (),
        keep_momentum: bool = True,
        bcs: Iterable[fem.DirichletBC] | Sequence[Iterable[fem.DirichletBC]] = (),
        weight: float | ufl.core.expr.Expr | None = None,
        quadrature_degree: int | None = None,
        measure: ufl.Measure | None = None,
        periodic: Wrap | None = None,
        walls: Walls | None = None,
    ) -> None:
        if max_speed is None and gravity is None:
            raise TypeError("ShallowWaterStep needs gravity=, such as 9.81, or a max_speed.")
        if not isinstance(keep_momentum, bool | np.bool_):
            raise TypeError(f"keep_momentum must be True or False, not {keep_momentum!r}.")
        self._keep_momentum = bool(keep_momentum)
        super().__init__(
            V,
            limits={"max_speed": max_speed, "gravity": gravity, "min_depth": min_depth},
            tracers=tracers,
            arguments={} if keep_momentum else {"keep_momentum": False},
            bcs=bcs,
            weight=weight,
            quadrature_degree=quadrature_degree,
            measure=measure,
            periodic=periodic,
            walls=walls,
        )
        if not keep_momentum:
            self._may_lose_mass = range(self._momenta.start, self._momenta.stop)

    def _describe(self, sizes: Sizes) -> System:
        limits = read_limits(self._exchange, self._limits)
        return Water(
            **self._flow_members(limits),
            floor=limits.get("min_depth", 0.0),
            gravity=limits.get("gravity"),
            keep_momentum=self._keep_momentum,
            sizes=sizes,
        )


class GasStep(_FlowStep):
    """Keeps ``ρ > 0`` and ``E − |m|² / 2ρ > 0``, and nearly empty nodes within reason.

    That holds everywhere in each cell, and each field keeps its integral. Gas that moves carries
    its momentum, its energy and its tracers. The constructor and every method are collective.

    Example:
        >>> step = GasStep([V] * 4)
        >>> step.apply([rho, mx, my, E])

    Args:
        V: The spaces of the density, of one to three momenta, of the total energy, and of any
            tracers: a list, or a blocked or mixed space of equal elements.
        max_speed: A fixed limit ``|m_k| ≤ max_speed · ρ``; a number or a Constant. Without it, a
            nearly empty node is limited by the gas around it.
        min_density: A floor for the density, likewise. By default it need only be positive.
        tracers: For each tracer ``ρ c``, the bounds ``(lower, upper)`` of ``c``; None for no bound.
        bcs: Dirichlet conditions, whose nodes keep their values.

    The other arguments are those of `BoundPreservingStep`.
    """

    _CLASS = "GasStep"
    _NAMES = "density", "momentum", "energy"

    def __init__(
        self,
        V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        max_speed: float | fem.Constant | None = None,
        *,
        min_density: float | fem.Constant | None = None,
        tracers: TracerBounds = (),
        bcs: Iterable[fem.DirichletBC] | Sequence[Iterable[fem.DirichletBC]] = (),
        weight: float | ufl.core.expr.Expr | None = None,
        quadrature_degree: int | None = None,
        measure: ufl.Measure | None = None,
        periodic: Wrap | None = None,
        walls: Walls | None = None,
    ) -> None:
        super().__init__(
            V,
            limits={"max_speed": max_speed, "min_density": min_density},
            tracers=tracers,
            arguments={},
            bcs=bcs,
            weight=weight,
            quadrature_degree=quadrature_degree,
            measure=measure,
            periodic=periodic,
            walls=walls,
        )

    def _describe(self, sizes: Sizes) -> System:
        limits = read_limits(self._exchange, self._limits)
        return Gas(
            **self._flow_members(limits),
            floor=limits.get("min_density", 0.0),
        )


class _ConstrainedStep(_SystemStep):
    """A step whose constraints belong to no field."""

    _constraint_count: int

    def _conclude(self, result: Result) -> dict[str, Any]:
        found = result.call.of_constraints
        violations = tuple(float(found.get(k, 0.0)) for k in range(self._constraint_count))
        if remaining := max(correction.remaining_violation for correction in result.corrections):
            self._pipeline.discretization.log.warn_once(
                "remaining",
                f"A violation of {remaining:.3g} is left, since the set has no room where the "
                "states lie. Report.remaining_violation shows each such call.",
            )
        self._accounts.add_violations(violations)
        return {"violations": violations, "max_violation": max(violations)}


class ConvexStep(_ConstrainedStep):
    """Keeps the state of several fields within a convex set that you describe.

    That holds everywhere in each cell, and each field keeps its integral. Only the fields that a
    violated constraint involves change, and every linear relation between the fields stays. A call
    succeeds if the mean state of each connected part of the mesh is admissible, up to a solver's
    error. The constructor and every method are collective.

    Example:
        >>> step = ConvexStep(W, [lambda u: u[0] - np.hypot(u[1], u[2])])
        >>> step.apply(radiation)

    Args:
        V: The spaces of the fields: a list, or a blocked or mixed space of equal elements.
        constraints: Functions that take an array of shape ``(fields, points)``, and return a value
            for each point, which must end at or above zero. Each is concave wherever those before
            it hold, and is called only there.
        bcs: Dirichlet conditions, whose nodes keep their values.

    The other arguments are those of `BoundPreservingStep`.
    """

    _CLASS = "ConvexStep"

    def __init__(
        self,
        V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        constraints: Sequence[UsersFunction],
        *,
        bcs: Iterable[fem.DirichletBC] | Sequence[Iterable[fem.DirichletBC]] = (),
        weight: float | ufl.core.expr.Expr | None = None,
        quadrature_degree: int | None = None,
        measure: ufl.Measure | None = None,
        periodic: Wrap | None = None,
        walls: Walls | None = None,
    ) -> None:
        is_list = isinstance(constraints, list | tuple) and len(constraints) > 0
        if not (is_list and all(map(callable, constraints))):
            raise TypeError(
                "constraints must be a list of functions, each of which takes an array of shape "
                f"(fields, points), not {constraints!r}."
            )
        count = sum(map(len, split_into_fields(V)))
        super().__init__(
            V,
            names=[f"field {field}" for field in range(count)],
            arguments={"constraints": list(constraints)},
            bcs=bcs,
            weight=weight,
            quadrature_degree=quadrature_degree,
            measure=measure,
            periodic=periodic,
            walls=walls,
        )
        comm = self._owner.comm
        lib = self._pipeline.discretization.graph.lib
        chain: list[UsersConstraint] = []
        for function in constraints:
            chain.append(UsersConstraint(lib, function, chain, comm))
        self._system = Convex(chain)
        self._remember(self._accounts, {"class": self._CLASS, "constraints": len(chain)}, {})
        self._constraint_count = len(chain)

    def _describe(self, sizes: Sizes) -> System:
        return self._system


class TensorStep(_ConstrainedStep):
    """Keeps the eigenvalues of a tensor within bounds.

    That holds everywhere in each cell, and each entry keeps its integral. A symmetric tensor stays
    so, and a fixed trace stays. Of any other tensor, the symmetric part is bounded. The constructor
    and every method are collective.

    Example:
        >>> step = TensorStep(S, bounds=(1e-3, None))
        >>> step.apply(conformation)

    Args:
        V: A space of 2×2 or 3×3 tensors, with or without ``symmetry=True``, or such a component of
            a mixed space.
        bounds: ``(lower, upper)``, each a number, a Constant or None.
        bcs: Dirichlet conditions, whose nodes keep their values.

    The other arguments are those of `BoundPreservingStep`.
    """

    _CLASS = "TensorStep"
    _constraint_count = 2

    def __init__(
        self,
        V: fem.FunctionSpace,
        bounds: EigenvalueBounds = (0.0, None),
        *,
        bcs: Iterable[fem.DirichletBC] | Sequence[Iterable[fem.DirichletBC]] = (),
        weight: float | ufl.core.expr.Expr | None = None,
        quadrature_degree: int | None = None,
        measure: ufl.Measure | None = None,
        periodic: Wrap | None = None,
        walls: Walls | None = None,
    ) -> None:
        self._entries = fields_of_entries(V)
        self._bounds = check_bounds(bounds)
        super().__init__(
            V,
            names=names_of_fields(self._entries),
            arguments={"bounds": bounds},
            bcs=bcs,
            weight=weight,
            quadrature_degree=quadrature_degree,
            measure=measure,
            periodic=periodic,
            walls=walls,
        )
        read_bounds(self._pipeline.discretization.graph.exchange, self._bounds)
        self._remember(self._accounts, {"class": self._CLASS}, {})

    def _describe(self, sizes: Sizes) -> System:
        graph = self._pipeline.discretization.graph
        return Convex(
            [
                EigenvalueBound(graph.lib, graph.comm, self._entries, side, limit)
                for side, limit in read_bounds(graph.exchange, self._bounds).items()
            ]
        )
