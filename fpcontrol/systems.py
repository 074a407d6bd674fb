"""Steps for shallow water and for gas dynamics, whose fields bound one another."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import magnitude
from fpcontrol._correction.reporting import make_report
from fpcontrol._derivative.tape_guard import refuse_on_tape
from fpcontrol._fem.fields import write_copy
from fpcontrol._fem.graphs.periodic import Wrap
from fpcontrol._fem.options import StepOptions
from fpcontrol._fem.pipeline import Pipeline
from fpcontrol._fem.settings import describe_settings, format_settings
from fpcontrol._kernels.loader import pointers
from fpcontrol._petsc.options import Options
from fpcontrol._petsc.owner import HasOwner
from fpcontrol._solvers.catalogue import DEFAULT_RTOL, SolverConfig
from fpcontrol._systems import flow
from fpcontrol._systems.chain import Chain
from fpcontrol.report import Report

__all__ = ["GasStep", "ShallowWaterStep", "SystemReport"]


@dataclass(frozen=True, kw_only=True)
class SystemReport(Report):
    """A `Report` whose ``fields`` are those of a system.

    Attributes:
        names: The name of each field.
        nodes_at_max_speed: The nodes with mass at which the call has left ``max_speed`` binding.
        share_at_max_speed: Their share of the water or of the gas. A few nodes at a shore or a
            vacuum hold next to none; a share of percents means that ``max_speed`` is too low.
    """

    names: tuple[str, ...] = ()
    nodes_at_max_speed: int = 0
    share_at_max_speed: float = 0.0

    def __str__(self) -> str:
        lines = [f"{name}: {own}" for name, own in zip(self.names, self.fields, strict=True)]
        binds = f"{self.nodes_at_max_speed} nodes, with {self.share_at_max_speed:.2%} of the mass"
        return "\n".join([*lines, f"max_speed binds at {binds}"])


class _SystemStep(HasOwner, ABC):
    """Reads the fields, lets a system's description correct them, and writes them back."""

    #: The names of the first field, of the momenta, and of any fields after those.
    _NAMES: tuple[str, ...]

    def __init__(
        self,
        V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        options: StepOptions,
        **limits: float | fem.Constant,
    ) -> None:
        for name, limit in limits.items():
            is_scalar = isinstance(limit, fem.Constant) and not limit.ufl_shape
            if not (is_scalar or isinstance(limit, numbers.Real)):
                raise TypeError(f"{name} must be a number or a scalar Constant, not {limit!r}.")
        self._limits = limits
        solver = SolverConfig("sweep", Options(None, None), DEFAULT_RTOL)
        self._pipeline = pipeline = Pipeline(V, solver, options)
        self._owner = pipeline.owner
        (first, momentum, *rest) = self._NAMES
        mesh = pipeline.discretization.subspace.space.mesh
        count = len(pipeline.fields) - 1 - len(rest)
        if count not in (mesh.topology.dim, mesh.geometry.dim):
            names = [first, *(f"{axis} {momentum}" for axis in "xyz"[: mesh.topology.dim]), *rest]
            raise ValueError(
                f"On this mesh {type(self).__name__} takes {len(names)} fields: "
                f"{', '.join(names)}. It got {len(pipeline.fields)}."
            )
        self._momenta = range(1, 1 + count)
        self._names = (first, *(f"{axis} {momentum}" for axis in "xyz"[:count]), *rest)
        self._read(())
        pipeline.discretization.watch_rule()
        self._settings = describe_settings(pipeline.fields, limits | options.changed())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {format_settings(self._settings)}>"

    @abstractmethod
    def _correct(self, chain: Chain, limits: dict[str, float], sizes: list[float]) -> None:
        """Return the description of the system."""

    def _read(self, dofs: Sequence[np.ndarray]) -> tuple[dict[str, float], list[float]]:
        """Return the limits as they are now, and each field's largest size. Both must be finite."""
        limits = {name: float(limit) for name, limit in self._limits.items()}
        own_numbers = [*map(magnitude, dofs), *limits.values(), *(-own for own in limits.values())]
        found = self._pipeline.discretization.graph.exchange.global_max(
            *[math.inf if math.isnan(own) else own for own in own_numbers]
        )
        for k, name in enumerate(limits, len(dofs)):
            if not 0 < found[k] == -found[k + len(limits)] < math.inf:
                raise ValueError(f"{name} must be positive, finite, and the same on all ranks.")
        for name, size in zip(self._names, found[: len(dofs)], strict=False):
            if size == math.inf:
                raise ValueError(
                    f"The {name} holds NaN or infinite values: the solve before it failed."
                )
        return limits, found[: len(dofs)]

    def apply(
        self,
        u: fem.Function | Sequence[fem.Function],
        *,
        out: fem.Function | Sequence[fem.Function] | None = None,
    ) -> SystemReport:
        """Make the fields admissible in place, with their integrals kept, and update their ghosts.

        Args:
            u: The list of functions, or the one on a blocked or mixed space.
            out: Gets the result, while ``u`` keeps every bit.

        Raises:
            InfeasibleBoundsError: The mean state of a connected component, or a Dirichlet value, is
                not admissible. No field has changed.
        """
        self._owner.check_alive()
        pipeline = self._pipeline
        pipeline.begin_call()
        places = pipeline.fields.locate(u)
        copies = places if out is None else pipeline.fields.locate_copy(out, places)
        refuse_on_tape("The steps for systems", [u, out, pipeline.options.weight])
        dofs = pipeline.owned_dofs(places)
        limits, sizes = self._read(dofs)
        self._correct(chain := Chain(pipeline, self._names, dofs), limits, sizes)
        given = chain.problems()
        report = self._report(
            chain, make_report(given, chain.corrections, True), limits["max_speed"]
        )
        write_copy(places, copies, chain.dofs())
        pipeline.diagnostics.of_call(places, given, chain.corrections, report)
        return report

    def _report(self, chain: Chain, report: Report, speed: float) -> SystemReport:
        count = 0.0
        share = 0.0
        graph = chain.graphs.nodes
        if any(chain.corrections[k].changed for k in self._momenta):
            momenta = (chain.values[1 : self._momenta.stop] * 3)[:3]
            own = graph.lib.find_binding(graph.struct, speed, *pointers(chain.values[0], *momenta))
            count, bound, whole = graph.exchange.global_sum(own.count, own.mass, own.whole)
            share = bound / (whole or 1.0)
        return SystemReport(
            **vars(report),
            names=self._names,
            nodes_at_max_speed=int(count),
            share_at_max_speed=share,
        )

    def update_weight(self) -> None:
        """Read the weight again, after it has changed."""
        self._owner.check_alive()
        self._pipeline.update_weight()


class ShallowWaterStep(_SystemStep):
    """Keeps the depth ``h ≥ 0`` and each discharge within ``|q_k| ≤ max_speed · h``.

    That holds everywhere in each cell, and each field keeps its integral. The constructor and every
    method are collective.

    Example:
        >>> step = ShallowWaterStep([V] * 3, max_speed=2.0)
        >>> step.apply([h, qx, qy])

    Args:
        V: The spaces of the depth and of a discharge for each direction: a list, or a blocked or
            mixed space of equal elements.
        max_speed: The limit for each component of the velocity; a number or a Constant.
        bcs: Dirichlet conditions, whose nodes keep their values.

    The other arguments are those of `BoundPreservingStep`.
    """

    _NAMES = "depth", "discharge"

    def __init__(
        self,
        V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        max_speed: float | fem.Constant,
        *,
        bcs: Iterable[fem.DirichletBC] | Sequence[Iterable[fem.DirichletBC]] = (),
        weight: float | ufl.core.expr.Expr | None = None,
        quadrature_degree: int | None = None,
        measure: ufl.Measure | None = None,
        periodic: Wrap | None = None,
    ) -> None:
        options = StepOptions(
            bcs=bcs,
            boundary="open",
            weight=weight,
            quadrature_degree=quadrature_degree,
            measure=measure,
            periodic=periodic,
        )
        super().__init__(V, options, max_speed=max_speed)

    def _correct(self, chain: Chain, limits: dict[str, float], sizes: list[float]) -> None:
        flow.shallow_water(chain, limits["max_speed"])


class GasStep(_SystemStep):
    """Keeps ``ρ > 0``, ``E − |m|² / 2ρ > 0``, and each momentum within ``|m_k| ≤ max_speed · ρ``.

    That holds everywhere in each cell, and each field keeps its integral. It needs no equation of
    state. The constructor and every method are collective.

    Example:
        >>> step = GasStep([V] * 4, max_speed=30.0)
        >>> step.apply([rho, mx, my, E])

    Args:
        V: The spaces of the density, of a momentum for each direction, and of the total energy: a
            list, or a blocked or mixed space of equal elements.
        max_speed: The limit for each component of the velocity; a number or a Constant.
        min_density: A floor for the density, likewise. By default it need only be positive.
        bcs: Dirichlet conditions, whose nodes keep their values.

    The other arguments are those of `BoundPreservingStep`.
    """

    _NAMES = "density", "momentum", "energy"

    def __init__(
        self,
        V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        max_speed: float | fem.Constant,
        *,
        min_density: float | fem.Constant | None = None,
        bcs: Iterable[fem.DirichletBC] | Sequence[Iterable[fem.DirichletBC]] = (),
        weight: float | ufl.core.expr.Expr | None = None,
        quadrature_degree: int | None = None,
        measure: ufl.Measure | None = None,
        periodic: Wrap | None = None,
    ) -> None:
        options = StepOptions(
            bcs=bcs,
            boundary="open",
            weight=weight,
            quadrature_degree=quadrature_degree,
            measure=measure,
            periodic=periodic,
        )
        floor = {} if min_density is None else {"min_density": min_density}
        super().__init__(V, options, max_speed=max_speed, **floor)

    def _correct(self, chain: Chain, limits: dict[str, float], sizes: list[float]) -> None:
        flow.gas(chain, limits["max_speed"], limits.get("min_density"), sizes)
