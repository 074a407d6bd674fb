"""The mass that each connected component can hold, and the components that are saturated.

A component is saturated if its mass fills its bounds, or exceeds them. It then has only one
admissible state, or none, so no solver is needed there.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, Sides, ratio
from fpcontrol._correction.base import (
    SOLVER_ERROR,
    Description,
    Infeasibility,
    Measurement,
    Relaxation,
    summarize_defects,
)
from fpcontrol._correction.correction import Relaxed
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.root_finding import project
from fpcontrol._kernels.loader import ffi, new_struct, record_type
from fpcontrol.errors import first_of_ranks

_CAUSES = {
    "local": "a source or an inflow, for which local bounds have no room (use global bounds, or "
    "LocalBounds(inflow=)); a time step of more than a cell's travel",
    "too much": "a source or an inflow that brings more than the bounds hold; an upper bound that "
    "is too tight",
    "too little": "a sink or an outflow that takes more than is there; a lower bound that is too "
    "tight",
}
_SUMS = ffi.typeof("ComponentSums *")
_COMPONENT = record_type("Component")
_FIRST_COMPONENT = ffi.offsetof("ComponentSums", "components")


class ComponentSums:
    """The sums over each connected component for one field in one call.

    The memory is one block of C's, since on a small mesh NumPy's calls would be most of the cost.

    Attributes:
        struct: The sums for the kernels.
        findings: The ``Findings`` about the components of all ranks.
        components: A view with the ``Component`` of each, which ``mass_repair.h`` describes.
    """

    def __init__(self, graph: FluxGraph) -> None:
        count = graph.components.count
        self.struct = new_struct(_SUMS, (count, graph.components.first_counted, (), count))
        self.findings = self.struct.findings
        self.components = np.ndarray(count, _COMPONENT, ffi.buffer(self.struct), _FIRST_COMPONENT)

    @property
    def capacity(self) -> np.ndarray:
        """The ``Capacity`` of each component."""
        return self.components["capacity"]

    @property
    def has_capacity(self) -> Flags:
        """The components in which a solver has a choice."""
        return self.components["has_capacity"]

    @property
    def to_solve(self) -> Flags:
        """Those of them that have a violation."""
        return self.components["to_solve"]

    def as_rows(self, member: str) -> Floats:
        """Return a view of each component's ``"capacity"`` or ``"residual"``, as plain numbers."""
        kind, offset = _COMPONENT.fields[member][:2]  # type: ignore[index]
        shape = len(self.components), kind.itemsize // ffi.sizeof("double")
        strides = _COMPONENT.itemsize, ffi.sizeof("double")
        return np.ndarray(shape, float, self.components, offset, strides)

    def saturated_sides(self) -> Sides:
        """Return for each saturated component the bound that it fills, and 0 for the others."""
        is_saturated = (self.capacity["violating"] > 0) & ~self.has_capacity
        sides = np.where(self.capacity["below"] < self.capacity["above"], UPPER, LOWER)
        return (is_saturated * sides).astype(np.int8)

    def defects(self) -> Floats:
        """Return for each component the mass that does not fit, if it is more than round-off."""
        defects = -np.minimum(self.capacity["above"], self.capacity["below"])
        counts = (self.saturated_sides() != 0) & (defects > ROUND_OFF * self.capacity["size"])
        return np.where(counts, defects, 0.0)


def measure_capacities(graph: FluxGraph, boxes: Sequence[Box]) -> list[ComponentSums]:
    """Return the sums of each box, with one reduction for all. Collective."""
    components = graph.components
    sums = []
    for box in boxes:
        sums.append(ComponentSums(graph))
        graph.lib.measure_capacities(graph.struct, box.struct, sums[-1].struct)
    if components.shared:
        components.reduce_each([field_sums.as_rows("capacity") for field_sums in sums])
    for field_sums in sums:
        graph.lib.classify_components(field_sums.struct)
    if not components.known_to_all:
        findings = [
            np.frombuffer(ffi.buffer(ffi.addressof(field_sums.findings))) for field_sums in sums
        ]
        graph.exchange.reduce_each(findings, MPI.MAX)
    return sums


@dataclass
class Capacities(Measurement):
    """The capacities of independent fields on one graph."""

    graph: FluxGraph
    problems: Problems
    sums: list[ComponentSums]

    def infeasibility(self) -> Infeasibility | None:
        if not any([field_sums.findings.is_saturated for field_sums in self.sums]):
            return None
        defects = np.array([field_sums.defects() for field_sums in self.sums])
        sizes = np.array([field_sums.capacity["size"] for field_sums in self.sums])
        relative_defects = ratio(defects, np.maximum(sizes, defects))
        describe = functools.partial(self._describe, relative_defects)
        return summarize_defects(self.graph, defects, sizes, describe)

    def _describe(self, relative_defects: Floats, field: int | None) -> Description:
        graph = self.graph
        components = graph.components
        worst = graph.exchange.global_max(*relative_defects.max(axis=1, initial=0.0))
        if field is None:
            field = int(np.argmax(worst))
        problem = self.problems.fields[field]
        is_infeasible = relative_defects[field] >= min(worst[field], SOLVER_ERROR)
        masses = components.sum(graph.mass * problem.box.target)
        pieces = graph.exchange.global_sum(components.total(components.masses > 0))[0]

        description = None
        if is_infeasible.any():
            component = int(np.argmax(is_infeasible))
            capacity = self.sums[field].capacity[component]
            above, below, size = (graph.unit * capacity[key] for key in ("above", "below", "size"))
            mass, held = describe_range(graph.unit * masses[component], above, below, size)
            cause = "too much" if below < above else "too little"
            piece = " of one connected piece of the mesh" if pieces > 1 else ""
            description = Description(
                statement=f"The mass {mass}{piece} does not fit the bounds, which hold {held}.",
                causes=_CAUSES["local" if problem.is_local else cause],
                field=field,
            )
        return first_of_ranks(graph.comm, description) or Description("", "", field)


def describe_range(mass: float, above: float, below: float, size: float) -> tuple[str, str]:
    """Format a mass and the range that it misses, with digits enough to tell them apart.

    Args:
        mass: The mass.
        above: How far it lies above the least that fits.
        below: How far it lies below the most.
        size: ``Σ m|u|``, which sets the round-off of these numbers.
    """
    defect = -min(above, below)
    round_off = min(ROUND_OFF * max(size, defect), defect / 2)
    digits = int(np.clip(np.ceil(np.log10(max(abs(mass) / defect, 1.0))) + 2, 9, 17))
    shown, least, most = (
        f"{number if abs(number) > round_off else 0.0:.{digits}g}"
        for number in (mass, mass - above, mass + below)
    )
    if np.isinf(above):
        held = f"at most {most}"
    elif np.isinf(below):
        held = f"at least {least}"
    elif least == most:
        held = f"exactly {least}"
    else:
        held = f"between {least} and {most}"
    return shown, f"{held} (off by {defect:.3g})"


def forced_sides(graph: FluxGraph, box: Box, sums: ComponentSums) -> Sides:
    """Return the bound on which `fix_saturated` puts each node, or 0."""
    sides = sums.saturated_sides()[graph.components.label]
    nodes = graph.massless
    target = box.target[nodes]
    sides[nodes] = np.sign(np.clip(target, box.lower[nodes], box.upper[nodes]) - target)
    return sides


class FixedValues(NamedTuple):
    """A field's values after `fix_saturated`, and the guarantee that this gave up."""

    values: Floats
    relaxed: Relaxed


def fix_saturated(
    graph: FluxGraph, problem: FieldProblem, sums: ComponentSums, relaxation: Relaxation
) -> FixedValues:
    """Put saturated components on their bounds, and clip massless nodes. Collective."""
    box = problem.box
    sides = forced_sides(graph, box, sums)
    values = np.select([sides == LOWER, sides == UPPER], [box.lower, box.upper], box.target)
    is_infeasible = sums.defects() > 0
    if not graph.exchange.on_any_rank(is_infeasible.any()):
        return FixedValues(values=values, relaxed=None)
    if relaxation == "mass":
        return FixedValues(values=values, relaxed="mass")
    outer_bounds = (-np.inf, np.inf) if relaxation == "bounds" else problem.global_bounds
    return _relax_bounds(graph, problem, values, sides == UPPER, is_infeasible, outer_bounds)


def _relax_bounds(
    graph: FluxGraph,
    problem: FieldProblem,
    values: Floats,
    is_overfull: Flags,
    is_infeasible: Flags,
    outer_bounds: tuple[Floats | float, Floats | float],
) -> FixedValues:
    """Move the values beyond their bound by the least amount, the same at all that may move.

    The outer bounds still hold. Where they too lack the capacity, the mass is relaxed.
    """
    target = problem.box.target
    lower = np.where(is_overfull, values, outer_bounds[0])
    upper = np.where(is_overfull, outer_bounds[1], values)
    lower[problem.fixed] = values[problem.fixed]
    upper[problem.fixed] = values[problem.fixed]
    (widened,) = measure_capacities(graph, [Box(target, lower, upper)])

    fits = (is_infeasible & widened.has_capacity)[graph.components.label]
    least_change = np.where(fits, lower - target, 0.0)
    most_change = np.where(fits, upper - target, 0.0)
    change, _ = project(graph, np.where(fits, values - target, 0.0), least_change, most_change)
    may_move = fits & (least_change < most_change)
    values = np.where(may_move, np.clip(target + change, *outer_bounds), values)
    loses_mass = graph.exchange.on_any_rank((is_infeasible & ~widened.has_capacity).any())
    return FixedValues(values=values, relaxed="mass" if loses_mass else "bounds")
