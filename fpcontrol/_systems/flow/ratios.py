"""Bounds the ratios of fields to their carrier by the sweep: velocities and concentrations.

The carrier is the depth or the density, which is final by now. Each field then has a box, and is
corrected by itself, so that a faint ripple of one tracer does not stir the others. Only the
`species` that have a fixed sum are corrected together.
"""

import math
from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.core import Core, Plan
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._correction.round_off import DEFECT_OF_STAGES
from fpcontrol._graph.box import Box, largest_violations, widened_by_round_off
from fpcontrol._kernels.loader import ffi, pointer, pointers
from fpcontrol._systems.call import SystemCall


def boxes_for_ratios(
    call: SystemCall, fields: Sequence[int], ratios: Sequence[tuple[float, float]]
) -> list[Box]:
    """Return each field's box, from the bounds of its ratio to field 0."""
    # A Bernstein coefficient of the carrier may be negative where a condition holds it.
    carrier = np.abs(call.states[0])
    boxes = []
    for field, ends in zip(fields, ratios, strict=True):
        lower, upper = (
            np.full(len(carrier), end) if math.isinf(end) else end * carrier for end in ends
        )
        box = Box(call.states[field], lower, upper)
        if call.round_offs is not None:
            largest = max((abs(end) for end in ends if math.isfinite(end)), default=0.0)
            box = _with_round_off(call, field, box, largest)
        boxes.append(box)
    return boxes


def boxes_for_local_ratios(call: SystemCall, fields: Sequence[int], ratios: Floats) -> list[Box]:
    """Do the same for finite ratios by field, bound and node of the transport graph."""
    graphs = call.graphs
    size = graphs.nodes.size
    cell_of_node = ffi.NULL if graphs.cell_nodes is None else pointer(graphs.cell_of_node)
    bounds = np.empty((len(fields), 2, size))
    arrays = pointers(ratios, call.states, bounds)
    graphs.nodes.lib.multiply_by_carrier(
        size, 2 * len(fields), cell_of_node, graphs.transport.size, *arrays
    )
    boxes = []
    for place, field in enumerate(fields):
        box = Box(call.states[field], bounds[place, 0], bounds[place, 1])
        if call.round_offs is not None:
            largest = graphs.distribute(np.abs(ratios[place]).max(axis=0))
            box = _with_round_off(call, field, box, largest)
        boxes.append(box)
    return boxes


def _with_round_off(call: SystemCall, field: int, box: Box, largest_ratio: Floats | float) -> Box:
    """Widen a box by the round-off of the coefficients of its field and of the carrier."""
    assert call.round_offs is not None
    round_off = call.round_offs[field] + largest_ratio * call.round_offs[0]
    return widened_by_round_off(call.graphs.nodes, box, round_off)


def pinned_problems(
    call: SystemCall, fields: Sequence[int], boxes: Sequence[Box], may_open: bool = False
) -> Problems:
    """Return the problems in these boxes, with the Dirichlet nodes at their values. Collective."""
    pinned = [
        call.fixed[field].pin_at(box, box.target) for field, box in zip(fields, boxes, strict=True)
    ]
    violations = largest_violations(call.graphs.nodes, pinned)
    problems = [
        FieldProblem(
            box=pinned[place],
            violation=violations[place],
            unpinned=box,
            global_bounds=(box.lower, box.upper),
            fixed=call.fixed[field].nodes,
            may_open=may_open and bool(call.fixed[field].conditions),
        )
        for place, (field, box) in enumerate(zip(fields, boxes, strict=True))
    ]
    return Problems(fields=problems)


def is_infeasible(call: SystemCall, plan: Plan) -> bool:
    """Return whether some mass does not fit, by more than round-off. Collective."""
    found = plan.infeasibility
    if found is None:
        return False
    return call.graphs.nodes.exchange.on_any_rank(
        (found.defects > DEFECT_OF_STAGES * found.sizes).any()
    )


def plan_sweep(call: SystemCall, fields: Sequence[int], boxes: Sequence[Box]) -> Plan | None:
    """Return the plan, or None if nothing violates. A boundary opens only as a last resort."""
    problems = pinned_problems(call, fields, boxes)
    if not problems.needs_work():
        return None
    plan = call.pipeline.plan(problems, {})
    if is_infeasible(call, plan) and any(call.fixed[field].conditions for field in fields):
        return call.pipeline.plan(pinned_problems(call, fields, boxes, may_open=True), {})
    return plan


def sweep(call: SystemCall, fields: Sequence[int], plan: Plan, core: Core | None = None) -> None:
    """Carry out a plan on the call's states. Collective."""
    corrections, _ = call.pipeline.solve(plan, core)
    for field, problem, correction in zip(fields, plan.given.fields, corrections, strict=True):
        if correction.changed:
            correction.changes.write_into(call.graphs.nodes, problem.box)
        call.add_work(field, correction, problem.violation)
        if abs(correction.gained) > DEFECT_OF_STAGES * max(correction.size, correction.moved):
            call.relax(field, "mass")
