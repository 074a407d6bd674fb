"""The mass that each connected component can hold, and those that are full or overfull."""

from collections.abc import Sequence
from typing import Literal

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, Sides, ratio
from fpcontrol._correction.base import (
    ROUND_OFF,
    SOLVER_ERROR,
    Changes,
    Correction,
    Description,
    Infeasibility,
    Relaxation,
)
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.root_finding import project
from fpcontrol._kernels.loader import ffi, new_table, new_totals, pointer
from fpcontrol._solvers.base import FieldProblem
from fpcontrol.errors import first_of_ranks

_CAUSES = {
    "local": "a source or an inflow, for which local bounds have no room (use global bounds, or "
    "LocalBounds(inflow=)); a time step of more than a cell's travel",
    "too much": "a source or an inflow that brings more than the bounds hold; an upper bound that "
    "is too tight",
    "too little": "a sink or an outflow that takes more than is there; a lower bound that is too "
    "tight",
}


class ComponentSums:
    """The sums by component that one field needs in a call.

    The memory is made once, since on a small mesh NumPy's calls would be most of the cost.

    Attributes:
        capacity: The ``Capacity`` of each component, as ``changes.h`` describes it.
        residual: The ``MassResidual`` of each.
        has_room: The components in which a solver has a choice.
        to_solve: Those of them that have a violation.
        found: The ``Findings`` about the components of all ranks.
        summary: The ``Summary`` of the last mass repair.
    """

    def __init__(self, graph: FluxGraph) -> None:
        count = graph.components.count
        self.capacity, capacity = new_table("Capacity", count)
        self.residual, residual = new_table("MassResidual", count)
        flags = np.zeros((2, count), np.uint8)
        self.to_solve, self.has_room = flags.view(bool)
        self._work = new_totals(count, self.capacity.itemsize // 8)
        arrays = pointer(self._work), capacity, residual, *map(pointer, flags)
        self.found, self.summary = ffi.new("Findings *"), ffi.new("Summary *")
        self.struct = ffi.new("ComponentSums *", [count, graph.components.first_counted, *arrays])


def measure_capacities(
    graph: FluxGraph, boxes: Sequence[Box], sums: Sequence[ComponentSums]
) -> None:
    """Fill the sums of each box. Collective."""
    components = graph.components
    for k, box in enumerate(boxes):
        graph.lib.measure_capacities(graph.struct, box.struct, sums[k].struct)
    if components.shared:
        components.reduce_each([own.capacity for own in sums])
    for own in sums:
        graph.lib.classify_components(own.struct, own.found)
    if not components.known_to_all:
        graph.exchange.reduce_each([np.frombuffer(ffi.buffer(own.found)) for own in sums], MPI.MAX)


def _full_sides(sums: ComponentSums) -> Sides:
    """For each component, the bound that a violation leaves no room from; else 0."""
    capacity = sums.capacity
    full = (capacity["violating"] > 0) & ~sums.has_room
    return (full * np.where(capacity["below"] < capacity["above"], UPPER, LOWER)).astype(np.int8)


def held_sides(graph: FluxGraph, box: Box, sums: ComponentSums) -> Sides:
    """The bound on which `settle` puts each node."""
    sides, massless = _full_sides(sums)[graph.components.label], graph.massless
    sides[massless] = np.sign(
        np.clip(box.target[massless], box.lower[massless], box.upper[massless])
        - box.target[massless]
    )
    return sides


def _lack(sums: ComponentSums) -> Floats:
    """For each component, the mass that does not fit beyond round-off."""
    capacity = sums.capacity
    lack = -np.minimum(capacity["above"], capacity["below"])
    return np.where((_full_sides(sums) != 0) & (lack > ROUND_OFF * capacity["size"]), lack, 0.0)


def misfit_of(
    graph: FluxGraph, fields: Sequence[FieldProblem], sums: Sequence[ComponentSums]
) -> Infeasibility | None:
    """The infeasibility of independent fields, from their capacities. Collective."""
    lack, capacity = np.array(list(map(_lack, sums))), np.array([own.capacity for own in sums])

    def describe(field: int | None) -> Description:
        shares = ratio(lack, np.maximum(capacity["size"], lack))
        worst = graph.exchange.global_max(*shares.max(axis=1, initial=0.0))
        k = int(np.argmax(worst)) if field is None else field
        infeasible = shares[k] >= min(worst[k], SOLVER_ERROR)
        statement, causes = _describe(graph, fields[k], capacity[k], infeasible)
        return Description(statement, causes, field=k)

    return Infeasibility.of(graph, lack, capacity["size"], describe)


def settle(
    graph: FluxGraph, problem: FieldProblem, sums: ComponentSums, relaxation: Relaxation
) -> Correction:
    """Put full components on their bounds, clip massless nodes, and make the relaxation. Collective."""
    box, sides, infeasibility = problem.box, held_sides(graph, problem.box, sums), _lack(sums) > 0
    values = np.select([sides == LOWER, sides == UPPER], [box.lower, box.upper], box.target)
    relaxed: Literal["bounds", "mass"] | None = None
    if graph.exchange.on_any_rank(infeasibility.any()):
        relaxed = "mass"
        if relaxation != "mass":
            outer = (-np.inf, np.inf) if relaxation == "bounds" else problem.global_bounds
            values, relaxed = _widen(graph, problem, values, sides == UPPER, infeasibility, outer)
    return Correction(Changes.everywhere(values), relaxed=relaxed)


def _widen(
    graph: FluxGraph,
    problem: FieldProblem,
    values: Floats,
    overfull: Flags,
    infeasibility: Flags,
    outer: tuple[Floats | float, Floats | float],
) -> tuple[Floats, Literal["bounds", "mass"]]:
    """Move the values beyond their bound by the least amount, the same at all that may move.

    The ``outer`` bounds still hold. Also returns what gave way: the mass, if they leave no room.
    """
    target, fixed = problem.box.target, problem.fixed
    lower, upper = np.where(overfull, values, outer[0]), np.where(overfull, outer[1], values)
    lower[fixed] = upper[fixed] = values[fixed]
    measure_capacities(graph, [Box(target, lower, upper)], [widened := ComponentSums(graph)])
    fits = (infeasibility & widened.has_room)[graph.components.label]
    lower, upper = (np.where(fits, bound - target, 0.0) for bound in (lower, upper))
    change = project(graph, np.where(fits, values - target, 0.0), lower, upper)[0]
    values = np.where(fits & (lower < upper), np.clip(target + change, *outer), values)
    return values, "mass" if graph.exchange.on_any_rank(
        (infeasibility & ~widened.has_room).any()
    ) else "bounds"


def describe_range(mass: float, above: float, below: float, size: float) -> tuple[str, str]:
    """A mass and the range that it misses, with digits enough to tell them apart, and no round-off.

    Args:
        mass: The mass.
        above: How far it lies above the least that fits.
        below: How far it lies below the most.
        size: ``Σ m|u|``, which sets the round-off of these figures.
    """
    miss, figures = -min(above, below), (mass, mass - above, mass + below)
    round_off = min(ROUND_OFF * max(size, miss), miss / 2)
    digits = int(np.clip(np.ceil(np.log10(max(abs(mass) / miss, 1.0))) + 2, 9, 17))
    shown, least, most = (f"{x if abs(x) > round_off else 0.0:.{digits}g}" for x in figures)
    if np.isinf(above) or np.isinf(below):
        held = f"at most {most}" if np.isinf(above) else f"at least {least}"
    else:
        held = f"exactly {least}" if least == most else f"between {least} and {most}"
    return shown, f"{held} (off by {miss:.3g})"


def _describe(
    graph: FluxGraph, problem: FieldProblem, capacity: np.ndarray, infeasible: Flags
) -> tuple[str, str]:
    components, found = graph.components, None
    masses = components.sum(graph.mass * problem.box.target)
    several = graph.exchange.global_sum(components.total(components.masses > 0))[0] > 1
    if infeasible.any():
        k = int(np.argmax(infeasible))
        above, below, size = (graph.unit * capacity[n][k] for n in ("above", "below", "size"))
        mass, held = describe_range(graph.unit * masses[k], above, below, size)
        cause = "local" if problem.is_local else "too much" if below < above else "too little"
        piece = " of one connected piece of the mesh" if several else ""
        found = (
            f"The mass {mass}{piece} does not fit the bounds, which hold {held}.",
            _CAUSES[cause],
        )
    return first_of_ranks(graph.comm, found) or ("", "")
