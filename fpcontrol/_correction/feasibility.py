"""Connected components whose mass leaves no choice: it fills their bounds, or does not fit them."""

from typing import Literal

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, Sides
from fpcontrol._correction.base import ROUND_OFF, SOLVER_NOISE, Changes, Correction, Policy
from fpcontrol._correction.capacity import ComponentSums, measure_capacities
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._solvers.base import FieldProblem
from fpcontrol._solvers.primal.dai_fletcher import project
from fpcontrol.errors import InfeasibleBoundsError, raise_together

GO_ON = "To go on anyway, pass on_infeasible='keep-bounds' or 'keep-mass'."
_CAUSES = {
    "local": "a source or an inflow, for which local bounds have no room (use global bounds, or "
    "LocalBounds(inflow=)); a time step of more than a cell's travel",
    "too much": "a source or an inflow that brings more than the bounds hold; an upper bound that "
    "is too tight",
    "too little": "a sink or an outflow that takes more than is there; a lower bound that is too "
    "tight",
}


def _full_sides(sums: ComponentSums) -> Sides:
    """For each component, the bound that a violation leaves no room from; else 0."""
    capacity = sums.capacity
    full = (capacity["violating"] > 0) & ~sums.has_room
    return (full * np.where(capacity["below"] < capacity["above"], UPPER, LOWER)).astype(np.int8)


def held_sides(graph: FluxGraph, box: Box, sums: ComponentSums) -> Sides:
    """The bound on which `settle` puts each node."""
    sides, dry = _full_sides(sums)[graph.components.label], graph.dry
    sides[dry] = np.sign(np.clip(box.target[dry], box.lower[dry], box.upper[dry]) - box.target[dry])
    return sides


def settle(
    graph: FluxGraph, problem: FieldProblem, sums: ComponentSums, policy: Policy
) -> Correction:
    """Put the full components on their bounds, clip dry nodes, and apply the policy. Collective.

    Under ``"raise"``, local bounds give way to a linear solver's noise, and the mass is kept.
    """
    box, capacity, sides = problem.box, sums.capacity, held_sides(graph, problem.box, sums)
    values = np.select([sides == LOWER, sides == UPPER], [box.lower, box.upper], box.target)
    lack = -np.minimum(capacity["above"], capacity["below"]) * np.abs(_full_sides(sums))
    misfit = lack > ROUND_OFF * capacity["size"]
    relaxed: Literal["bounds", "mass"] | None = None
    if graph.exchange.any(misfit.any()):
        if policy == "raise":
            tolerance = SOLVER_NOISE if problem.is_local else ROUND_OFF
            _refuse(graph, problem, sums, lack > tolerance * capacity["size"])
        relaxed = "mass"
        if policy != "keep-bounds":
            outer = problem.global_bounds if policy == "raise" else (-np.inf, np.inf)
            values, relaxed = _widen(graph, problem, values, sides == UPPER, misfit, outer)
    return Correction(Changes.everywhere(values), relaxed=relaxed)


def _widen(
    graph: FluxGraph,
    problem: FieldProblem,
    values: Floats,
    overfull: Flags,
    misfit: Flags,
    outer: tuple[Floats | float, Floats | float],
) -> tuple[Floats, Literal["bounds", "mass"]]:
    """Move the values beyond their bound by the least amount, the same at all that may move.

    The ``outer`` bounds still hold. Also returns what gave way: the mass, if they leave no room.
    """
    target, fixed = problem.box.target, problem.fixed
    lower, upper = np.where(overfull, values, outer[0]), np.where(overfull, outer[1], values)
    lower[fixed] = upper[fixed] = values[fixed]
    measure_capacities(graph, [Box(target, lower, upper)], [widened := ComponentSums(graph)])
    fits = (misfit & widened.has_room)[graph.components.label]
    lower, upper = (np.where(fits, bound - target, 0.0) for bound in (lower, upper))
    change = project(graph, np.where(fits, values - target, 0.0), lower, upper)[0]
    values = np.where(fits & (lower < upper), np.clip(target + change, *outer), values)
    return values, "mass" if graph.exchange.any((misfit & ~widened.has_room).any()) else "bounds"


def describe_range(mass: float, above: float, below: float, size: float) -> tuple[str, str]:
    """A mass and the range that it misses, with digits enough to tell them apart, and no noise.

    Args:
        mass: The mass.
        above: How far it lies above the least that fits.
        below: How far it lies below the most.
        size: ``Σ m|u|``, which sets the round-off of these figures.
    """
    miss, figures = -min(above, below), (mass, mass - above, mass + below)
    noise = min(ROUND_OFF * max(size, miss), miss / 2)
    digits = int(np.clip(np.ceil(np.log10(max(abs(mass) / miss, 1.0))) + 2, 9, 17))
    shown, least, most = (f"{x if abs(x) > noise else 0.0:.{digits}g}" for x in figures)
    if np.isinf(above) or np.isinf(below):
        held = f"at most {most}" if np.isinf(above) else f"at least {least}"
    else:
        held = f"exactly {least}" if least == most else f"between {least} and {most}"
    return shown, f"{held} (off by {miss:.3g})"


def _refuse(
    graph: FluxGraph, problem: FieldProblem, sums: ComponentSums, infeasible: Flags
) -> None:
    components, error = graph.components, None
    masses = components.sum(graph.mass * problem.box.target)
    several = graph.exchange.sum(components.total(components.masses > 0))[0] > 1
    if infeasible.any():
        k = int(np.argmax(infeasible))
        above, below, size = (graph.unit * sums.capacity[n][k] for n in ("above", "below", "size"))
        mass, held = describe_range(graph.unit * masses[k], above, below, size)
        cause = "local" if problem.is_local else "too much" if below < above else "too little"
        error = InfeasibleBoundsError(
            f"The mass {mass}{' of one connected piece of the mesh' if several else ''} does not "
            f"fit the bounds, which hold {held}. Likely causes: {_CAUSES[cause]}; or a bug "
            f"upstream. {GO_ON}"
        )
    raise_together(graph.comm, error)
