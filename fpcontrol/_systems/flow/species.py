"""Tracers whose sum is a multiple of their carrier, as the species of a mixture are."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats, Interval, magnitude, ratio
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._correction.core import Core
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.round_off import DEFECT_OF_STAGES
from fpcontrol._graph.box import Box
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.flow.ratios import pinned_problems, sweep
from fpcontrol._systems.relations import linear_relations

# These numbers decide the result.

# The largest relative difference between the coefficients of a plain sum.
_EQUAL = 1.7e-2
# The most relations that are added up in search of a plain sum.
_MOST_COMBINED = 4


class Group(NamedTuple):
    """Some tracers, and the positive weights with which they sum to a multiple of the carrier."""

    fields: list[int]
    weights: Floats


class SpeciesGroups:
    """Finds such tracers, and corrects them together. Every method is collective."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._cores: dict[int, Core] = {}

    def find(self, call: SystemCall, tracers: Sequence[int]) -> list[Group]:
        """Return groups without a common member.

        The concentrations are asked first, in which a thin gas counts as a dense one does. If a
        solver's error swamps those of nearly empty nodes, the masses are asked.
        """
        graph = call.graphs.nodes
        carrier = call.states[0]
        is_wet = (carrier > 0) & (graph.mass > 0)
        groups: list[Group] = []
        for is_by_mass in False, True:
            grouped = {field for group in groups for field in group.fields}
            left = [field for field in tracers if field not in grouped]
            if len(left) < 2:
                break
            rows = call.states[[0, *left]]
            with np.errstate(over="ignore"):
                rows = rows * np.sqrt(graph.mass) if is_by_mass else ratio(rows, carrier * is_wet)
            rows = np.nan_to_num(rows, posinf=0.0, neginf=0.0)
            relations = linear_relations(graph.exchange, rows[0], rows[1:], SOLVER_ERROR)
            for weights in _sums_among(relations):
                members = [left[place] for place in np.flatnonzero(weights)]
                if not grouped & set(members):
                    groups.append(Group(members, weights[weights != 0]))
                    grouped |= set(members)
        return groups

    def correct(self, call: SystemCall, group: Group, boxes: Sequence[Box]) -> None:
        """Bring a group within its boxes, with its sum kept."""
        is_plain = (group.weights == 1).all()
        if not is_plain:
            boxes = [
                Box(weight * box.target, weight * box.lower, weight * box.upper)
                for weight, box in zip(group.weights, boxes, strict=True)
            ]
        problems = pinned_problems(call, group.fields, boxes)
        if not problems.needs_work():
            return
        before = np.array([box.target for box in boxes])
        sums = before.sum(axis=0)
        total = Box(sums, *self._bounds_of_sum(call, sums, problems))
        core = self._core(len(boxes))
        plan = call.pipeline.plan(problems._replace(total=total), {}, core=core)
        sweep(call, group.fields, plan, core)
        if not is_plain:
            changes = np.array([box.target for box in boxes]) - before
            call.states[group.fields] += changes / group.weights[:, None]

    def _bounds_of_sum(self, call: SystemCall, sums: Floats, problems: Problems) -> Interval:
        """Let the sum be as far from exact as it is at worst, and lie where the boxes allow.

        The error is measured both as a mass and as a concentration, and the smaller one counts.
        """
        graph = call.graphs.nodes
        exchange = graph.exchange
        carrier = call.states[0]
        mass_of_sum, mass = exchange.global_sum(*np.einsum("ij,j->i", [sums, carrier], graph.mass))
        exact = mass_of_sum / (mass or 1.0) * carrier
        misfits = np.abs(sums - exact)
        with np.errstate(over="ignore"):
            relative = np.where(exact > 0, ratio(misfits, exact), np.where(misfits > 0, np.inf, 0))
        error, relative_error, size = exchange.global_max(
            *map(magnitude, (misfits, relative, sums))
        )
        errors: Floats | float = error * (error > DEFECT_OF_STAGES / 10 * size)
        if relative_error < 1:
            errors = np.minimum(errors, relative_error * exact.clip(min=0.0))
        least = np.sum([box.lower for box in problems.boxes()], axis=0)
        most = np.sum([box.upper for box in problems.boxes()], axis=0)
        return np.clip(exact - errors, least, most), np.clip(exact + errors, least, most)

    def _core(self, fields: int) -> Core:
        if fields not in self._cores:
            pipeline = self._pipeline
            self._cores[fields] = pipeline.create_core(
                fields, replace(pipeline.solver, coupled=True)
            )
        return self._cores[fields]


def _sums_among(relations: Floats) -> Iterator[Floats]:
    """Yield the weights of plain sums that some relations imply, and then of weighted ones."""
    largest = np.take_along_axis(relations, np.abs(relations).argmax(axis=1)[:, None], axis=1)
    # Elimination has left each relation a field of its own, whose weight in a plain sum is one.
    is_private = (relations != 0) & (np.count_nonzero(relations, axis=0) == 1)
    pivots = np.take_along_axis(relations, is_private.argmax(axis=1)[:, None], axis=1)
    normalized = relations / np.where(pivots != 0, pivots, largest)
    for count in range(1, _MOST_COMBINED + 1):
        for chosen in itertools.combinations(normalized, count):
            weights = np.sum(chosen, axis=0)
            is_member = np.abs(weights - 1) < _EQUAL
            cancels = np.abs(weights) <= _EQUAL * np.abs(chosen).max(axis=0)
            if (is_member | cancels).all() and is_member.sum() > 1:
                yield is_member.astype(float)
    for weights in relations / largest:
        if (weights >= 0).all():
            yield weights
