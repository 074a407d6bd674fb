"""Which fields the violations of a user's constraint involve, and by how much.

Each violating state is probed in one field at a time. A field is involved if it changes the
constraint there. So is any field that an earlier constraint or a linear relation ties to such a
one, since mixing only some of them would break that. All other fields are bystanders.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import EPSILON, Floats, ratio
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._systems.relations import linear_relations
from fpcontrol.errors import raising_together

# These numbers decide the result.

# The change of a field by a probe, relative to its value. A probe stays within the field's range.
_OF_VALUE = 0.5
# The least change of a field by a probe, relative to its range.
_OF_RANGE = 1e-3
# The least response of an involved field, relative to the largest violation.
_OF_VIOLATION = 1.3e-3
# The least response of an involved field, relative to the round-off of the function.
_OF_NOISE = 64.0


class Sensitivity(NamedTuple):
    """The fields that some violations involve.

    Attributes:
        slopes: By field, how much of the constraint a unit of it stands for; 0 for a bystander.
        relations: The linear relations between the fields, as rows of coefficients.
        noise: The round-off of the constraint's values.
        reach: How much the fields' ranges stand for: ``Σ slope · range``.
    """

    slopes: Floats
    relations: Floats
    noise: float
    reach: float


def relations_between(graph: FluxGraph, states: Floats, mass: Floats) -> Floats:
    """Return the affine relations that hold at the nodes with mass. Collective."""
    with_mass = states[:, mass > 0]
    return linear_relations(graph.exchange, np.ones(with_mass.shape[1]), with_mass, SOLVER_ERROR)


def measure_sensitivity(
    graph: FluxGraph,
    probe: Callable[[Floats], Floats],
    states: Floats,
    mass: Floats,
    values: Floats,
) -> Sensitivity | None:
    """Probe the violating states, or return None if there are none. Collective.

    ``probe`` returns a row for each constraint up to this one, which has these ``values``.
    """
    exchange = graph.exchange
    violators = states[:, (values < 0) & (mass > 0)]
    (violation,) = exchange.global_max(-values[mass > 0].min(initial=0.0))
    if not violation:
        return None
    ends = np.array([states.max(axis=1, initial=-np.inf), -states.min(axis=1, initial=np.inf)])
    most, minus_least = exchange.reduce(ends, MPI.MAX)
    with raising_together(graph.comm):
        findings = _probe_each_field(probe, violators, -minus_least, most)
    responses, slopes, noises = exchange.reduce(findings, MPI.MAX)

    thresholds = _OF_NOISE * noises
    thresholds[-1] += _OF_VIOLATION * violation
    *of_earlier, own_slopes = np.where(responses > thresholds, slopes, 0.0)
    if not own_slopes.any():
        # The violations are round-off of the function, or no field varies.
        steepest = slopes[-1].max()
        own_slopes = slopes[-1] * (slopes[-1] > _OF_VIOLATION * steepest) + (not steepest)
    relations = relations_between(graph, states, mass) if len(states) > 1 else np.empty((0, 1))
    ties = np.abs(np.vstack([relations, *of_earlier]))
    return Sensitivity(
        slopes=_with_tied_fields(own_slopes, ties),
        relations=relations,
        noise=float(noises[-1, 0]),
        reach=float(own_slopes @ (most + minus_least)),
    )


def _probe_each_field(
    probe: Callable[[Floats], Floats], states: Floats, least: Floats, most: Floats
) -> Floats:
    """Return by constraint and field the largest response, the largest slope, and the round-off."""
    at_states = probe(states)
    responses, slopes, noises = findings = np.zeros((3, len(at_states), len(states)))

    def response_to(changed: Floats) -> Floats:
        return np.nan_to_num(np.abs(probe(changed) - at_states))

    for field, row in enumerate(states):
        steps = np.maximum(_OF_VALUE * np.abs(row), _OF_RANGE * (most[field] - least[field]))
        for sign in 1, -1:
            changed = states.copy()
            changed[field] = np.clip(row + sign * steps, least[field], most[field])
            response = response_to(changed)
            slope = ratio(response, np.abs(changed[field] - row))
            responses[:, field] = np.maximum(responses[:, field], response.max(axis=1, initial=0.0))
            slopes[:, field] = np.maximum(slopes[:, field], slope.max(axis=1, initial=0.0))
    last_digits = 1 - EPSILON * (1 + np.arange(len(states)) % 3)
    noises[:] = response_to(states * last_digits[:, None]).max(axis=1, initial=0.0)[:, None]
    return findings


def _with_tied_fields(slopes: Floats, ties: Floats) -> Floats:
    """Give a slope to each field that a row of coefficients ties to one that has a slope."""
    slopes = slopes.copy()
    for _ in slopes:
        for coefficients in ties:
            of_unit = ratio(slopes, coefficients).max()
            slopes = np.where(slopes > 0, slopes, of_unit * coefficients)
    return slopes
