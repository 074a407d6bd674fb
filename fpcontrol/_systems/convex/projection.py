"""Brings single states into a convex set, by as little as their violations.

This serves the violations for which every exchange would change a state by far more. Each state
moves along the constraint's gradient, in the fields that are involved, and if it can within the
linear relations between them. The nodes with a margin then return what that has added to the
integrals. If the set leaves them no room, an error of a solver's size is forgiven.
"""

from collections.abc import Callable

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats, ratio
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.convex.probed import TOLERANCE, ProbedConstraint, with_small_fields_raised
from fpcontrol._systems.convex.sensitivity import Sensitivity
from fpcontrol.errors import raising_together

# These numbers decide the result.

# The most Newton steps for one state. Each aims twice as far into the set as the last.
_MOST_STEPS = 12
# The step of a difference quotient, relative to the violation.
_OF_VIOLATION = 4.0
# The least step of a difference quotient, relative to the constraint's terms.
_OF_TERMS = 1e-9
# The longest way that a state may go, relative to its violation and its round-off.
_LONGEST_WAY = 300.0
# The most that a node pays for others, relative to the largest violation.
_LARGEST_PAYMENT = 31.0
# The largest violation that a solver's error makes at one node, relative to the terms. The change
# to Bernstein coefficients multiplies that error by up to a hundred.
_FAINT = 1.3e-3


def project(call: SystemCall, constraint: ProbedConstraint) -> bool:
    """Mend the violations of one constraint. Return False if some part needs more. Collective."""
    graphs = call.graphs
    graph = graphs.nodes
    states = call.states
    is_free = ~call.prescribed()
    values = constraint.values(states)
    violators = np.flatnonzero((values < 0) & is_free.any(axis=0))
    # Nodes without mass are probed too.
    found = constraint.sensitivity(graph, states, is_free.any(axis=0).astype(float))
    if found is None:
        return True
    integrals = call.integrals(call.transport_states(graph.mass))
    sizes = ratio(integrals.sizes, integrals.volumes)
    tolerances = constraint.tolerances_of_projection(integrals.means(), sizes)
    found = _with_steep_slopes(call, found, sizes, tolerances)
    changes = np.zeros(states.shape)
    with raising_together(graph.comm):
        changes[:, violators] = _changes(
            constraint.probe, states[:, violators], is_free[:, violators], found
        )

    def on_parts(flags: Flags) -> Flags:
        return graphs.component_masses(flags.astype(float)) > 0

    is_stuck = np.zeros(graph.size, bool)
    is_stuck[violators] = ~changes[:, violators].any(axis=0)
    added = np.array([graphs.component_masses(row) for row in changes])
    margins = values.clip(min=0.0) * is_free.all(axis=0) * (graph.mass > 0)
    room = graphs.component_masses(margins)
    shares = ratio(margins, graphs.at_nodes(room))
    repaid = states + changes - shares * np.array([graphs.at_nodes(row) for row in added])
    with raising_together(graph.comm):
        is_overdrawn = (margins > 0) & ~(constraint.probe(repaid) >= 0)
    (violation,) = graph.exchange.global_max(-values[violators].min(initial=0.0))
    payments = found.slopes[:, None] * np.abs(repaid - states - changes)
    is_overdrawn |= payments.max(axis=0) > _LARGEST_PAYMENT * violation
    can_repay = (room > 0) & ~on_parts(is_overdrawn)

    is_tolerated = (
        graphs.component_masses((-values).clip(min=0.0)) <= tolerances * integrals.volumes
    )
    is_forgiven = is_tolerated & ~can_repay
    states += np.where(graphs.at_nodes(is_forgiven), changes, 0.0)
    np.copyto(states, repaid, where=graphs.at_nodes(can_repay))

    is_lost = is_forgiven & (np.abs(added) > ROUND_OFF * integrals.sizes)
    needs_more = ~is_tolerated & (~can_repay | on_parts(is_stuck))
    *have_lost, any_needs_more = graph.exchange.global_max(*is_lost.any(axis=1), needs_more.any())
    for field in np.flatnonzero(have_lost).tolist():
        call.relax(field, "mass")
    return not any_needs_more


def lacks_room(
    call: SystemCall, constraint: ProbedConstraint, violation: float, is_retry: bool
) -> bool:
    """Return whether a violation is a solver's error in a set without room. Collective.

    No exchange can then mend it. The first test of a call takes no field's unit for another's.
    """
    graph = call.graphs.nodes
    integrals = call.integrals(call.transport_states(graph.mass))
    has_volume = integrals.volumes > 0
    means = integrals.means()[:, has_volume]
    (margin,) = graph.exchange.global_max(constraint.values(means).max(initial=0.0))
    if margin > _LARGEST_PAYMENT * violation:
        return False
    sizes = ratio(integrals.sizes, integrals.volumes)[:, has_volume]
    terms = graph.exchange.max_norm(constraint.tolerances_of_projection(means, sizes)) / TOLERANCE
    if violation > _FAINT * terms or is_retry:
        return violation <= _FAINT * terms
    found = constraint.sensitivity(graph, call.states, graph.mass)
    return found is not None and violation <= _FAINT * found.reach


def _with_steep_slopes(
    call: SystemCall, found: Sensitivity, sizes: Floats, tolerances: Floats
) -> Sensitivity:
    """Let no field move by a larger share of its size than the violation is of the terms.

    A faint violation may respond faintly to a large field, which must then not take it on.
    """
    exchange = call.graphs.nodes.exchange
    terms, *largest = exchange.global_max(
        tolerances.max(initial=0.0) / TOLERANCE, *sizes.max(axis=1, initial=0.0)
    )
    scales = with_small_fields_raised(np.array(largest))
    may_move = (found.slopes > 0) | (scales > largest)
    least = ratio(np.full(len(scales), terms), scales) * may_move
    return found._replace(slopes=np.maximum(found.slopes, least))


def _changes(
    probe: Callable[[Floats], Floats], states: Floats, is_free: Flags, found: Sensitivity
) -> Floats:
    """Return the change of each state, or zero where none was found."""
    units = ratio(np.ones(len(states)), found.slopes)
    ties = found.relations * units
    ties = ratio(ties, np.abs(ties).max(axis=1, initial=0.0)[:, None])
    everywhere = np.eye(len(states))
    changes = np.zeros(states.shape)
    within_relations = [everywhere - np.linalg.pinv(ties) @ ties] if ties.any() else []
    for directions in *within_relations, everywhere:
        left = np.flatnonzero(~changes.any(axis=0))
        changes[:, left] = _newton(probe, states[:, left], is_free[:, left], found, directions)
    return changes


def _newton(
    probe: Callable[[Floats], Floats],
    states: Floats,
    is_free: Flags,
    found: Sensitivity,
    directions: Floats,
) -> Floats:
    """Follow the gradient, projected on some directions. Each field is in units of ``g``."""
    units = ratio(np.ones(len(states)), found.slopes)[:, None]
    values = probe(states)
    terms = found.slopes @ np.abs(states) + found.noise / EPSILON
    longest = _LONGEST_WAY * (EPSILON * terms - values)
    result = states.copy()
    nodes = np.arange(len(values))
    for count in range(_MOST_STEPS):
        nodes = nodes[values[nodes] < 0]
        if not len(nodes):
            break
        lack = -values[nodes]
        steps = np.maximum(_OF_VIOLATION * lack, _OF_TERMS * terms[nodes])
        gradient = _gradient(probe, result[:, nodes], -lack, steps, units[:, 0]) * is_free[:, nodes]
        direction = directions @ gradient * is_free[:, nodes]
        aim = lack + 2**count * (lack / 64 + EPSILON * terms[nodes])
        way = direction * ratio(aim, (gradient * direction).sum(axis=0))
        is_near = np.abs(way).max(axis=0) <= longest[nodes]
        nodes = nodes[is_near & way.any(axis=0)]
        result[:, nodes] += units * way[:, is_near & way.any(axis=0)]
        values[nodes] = probe(result[:, nodes])
    return np.where(values >= 0, result - states, 0.0)


def _gradient(
    probe: Callable[[Floats], Floats], states: Floats, values: Floats, steps: Floats, units: Floats
) -> Floats:
    """Return central differences. A field that an earlier constraint holds back gets zero."""
    gradient = np.zeros(states.shape)
    for field in np.flatnonzero(units).tolist():
        gains = []
        for sign in 1, -1:
            changed = states.copy()
            changed[field] += sign * units[field] * steps
            gains.append(ratio(probe(changed) - values, steps))
        up, down = gains
        one_sided = np.fmax(up, 0.0) - np.fmax(down, 0.0)
        gradient[field] = np.where(np.isnan(up + down), one_sided, (up - down) / 2)
    return gradient
