"""Lifts a depth or a density to its floor by the sweep, where no exchange serves.

An exchange between two nodes that both rest on the floor would swap a large share of their states
for a faint gain. Here only the missing mass ``δ`` moves. Each other field changes by ``δ`` times
its own ratio to the carrier, which keeps the velocity and the concentrations. That leaves its
integral off by the size of ``δ``, which the changed nodes return in proportion to ``|δ|``.
"""

from collections.abc import Callable

import numpy as np

from fpcontrol._arrays import Flags, Floats
from fpcontrol._correction.core import Plan
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._graph.box import Box, largest_violation, widened_by_round_off
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.flow.ratios import sweep


def plan_lift(call: SystemCall, floor: float, may_change: Flags) -> Plan | None:
    """Return the plan for some nodes, or None if they all lie above the floor. Collective."""
    graph = call.graphs.nodes
    carrier = call.states[0]
    box = Box(carrier, np.where(may_change, floor, carrier), np.where(may_change, np.inf, carrier))
    if call.round_offs is not None:
        box = widened_by_round_off(graph, box, np.minimum(call.round_offs[0], floor / 2 or np.inf))
    violation = largest_violation(graph, box)
    if not violation:
        return None
    bounds = np.full(graph.size, floor), np.full(graph.size, np.inf)
    problem = FieldProblem.plain(box, violation)._replace(global_bounds=bounds)
    return call.pipeline.plan(Problems(fields=[problem]), {})


def lift_to_floor(
    call: SystemCall, plan: Plan, floor: float, carried_by: Callable[[Floats], Floats]
) -> None:
    """Carry out that plan. Collective.

    Without a floor only a drying basin comes here, and the other fields keep their values.
    """
    graphs = call.graphs
    before = call.states[0].copy()
    sweep(call, [0], plan)
    call.is_complete = False
    if not floor:
        return
    moved = call.states[0] - before
    ratios = call.states / np.where(np.abs(before) > floor / 2, before, floor)
    weights = graphs.component_masses(np.abs(moved))
    for field, carried in enumerate(moved * carried_by(ratios)[1:], start=1):
        residuals = graphs.component_masses(carried) / np.where(weights > 0, weights, 1.0)
        call.states[field] += carried - np.abs(moved) * graphs.at_nodes(residuals)
