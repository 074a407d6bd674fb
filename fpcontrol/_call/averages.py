"""One call of ``apply_to_averages``: bounds for the local averages ``∫ u B_i / ∫ B_i``.

A round forms the averages, lets the step correct them as if they were the field, and gives the
field a change that has about those moments. Rounds repeat until little of the violation is left.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._call.request import Request, Solved
from fpcontrol._correction.correction import (
    NO_CORRECTION,
    Changes,
    Correction,
    sum_over_ranks,
    tally_changes,
)
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.record import UNCORRECTED
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._fem.bounds.reader import Limits, read_each
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.discretization.bernstein import least_eigenvalue_of_averages
from fpcontrol._fem.problems import Reading
from fpcontrol._graph.averaging import Averaging
from fpcontrol._graph.box import Box

# These numbers decide the result.

# The share of each field's largest violation that may remain. The manual promises it.
_REMAINING_SHARE = 0.1
# The most rounds. A call that needs more says so.
_MOST_ROUNDS = 40
# The round-off of an average, relative to the average of the sizes of its terms.
_AVERAGE_ROUND_OFF = 16 * EPSILON
# Under ``conserved=``, the change of a value over that which its average needs. Rounds converge
# for any ratio below 2.
_OVERRELAXATION = 1.7


class AveragesCorrector:
    """Brings the averages within the averages of their bounds. Every method is collective."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._fixed: Sequence[FixedNodes] = ()
        self._averagings: list[Averaging] = []
        pipeline.discretization.graph.on_update(self._follow_graph)

    def _follow_graph(self, pattern_changed: bool) -> None:
        self._fixed = ()

    def correct(
        self, request: Request, correct: Callable[[Reading], Solved]
    ) -> tuple[Reading, Solved]:
        """Return the fields with the violations of their averages, and their corrections.

        ``correct`` is the step's own correction of a reading. No function changes.
        """
        pipeline = self._pipeline
        pipeline.follow_mesh()
        dofs = pipeline.owned_dofs(request.places)
        fixed = pipeline.reader.fixed_now(dofs)
        self._follow_conditions(fixed)
        limits = read_each(request.bounds, self._averagings)
        total = pipeline.reader.total.read(self._averagings[0]) if pipeline.reader.total else None
        to_nodes = pipeline.discretization.basis.to_nodes_with_round_off
        given, of_nodes = zip(*map(to_nodes, dofs), strict=True)
        round_offs = self._round_offs(given, of_nodes, limits, total)

        def read(averages: Sequence[Floats]) -> Reading:
            return pipeline.reader.read_nodes(dofs, averages, round_offs, limits, total, fixed)

        fields = list(given)
        averages = [average(row) for average, row in zip(self._averagings, fields, strict=True)]
        reading = first = read(averages)
        violations = remaining = _violations(first.problems)
        rounds: list[Solved] = []
        while True:
            if pipeline.options.conserved is not None:
                reading = self._around_values(reading, fields, limits)
            rounds.append(correct(reading))
            if not any(correction.changed for correction in rounds[-1].corrections):
                break
            for field, correction in enumerate(rounds[-1].corrections):
                if correction.changed:
                    box = reading.problems.fields[field].box
                    fields[field], averages[field] = self._changed(
                        field, fields[field], box, correction, violations[field]
                    )
            reading = read(averages)
            remaining = _violations(reading.problems)
            gave_way = any(each.relaxed == "bounds" for each in rounds[-1].corrections)
            if gave_way or len(rounds) == _MOST_ROUNDS:
                break
            if self._are_small(remaining, violations, fields).all():
                break

        problems = first.problems._replace(
            fields=[
                problem._replace(box=problem.box.with_target(values))
                for problem, values in zip(first.problems.fields, given, strict=True)
            ]
        )
        solved = Solved(
            corrections=self._sum_up(problems.boxes(), fields, rounds, violations, remaining),
            record=UNCORRECTED,
            entries=[entry for each in rounds for entry in each.entries],
            massless={},
        )
        return first._replace(problems=problems), solved

    def _follow_conditions(self, fixed: Sequence[FixedNodes]) -> None:
        """Make each field's map. Under a total all share one, which then keeps their sum."""
        if list(fixed) == list(self._fixed):
            return
        discretization = self._pipeline.discretization
        least = least_eigenvalue_of_averages(
            discretization.subspace.element, discretization.is_lumped
        )

        def averaging(group: Sequence[FixedNodes]) -> Averaging:
            held = np.unique(np.concatenate([each.nodes for each in group]))
            has_conditions = any(each.conditions for each in group)
            return Averaging(discretization.graphs, least, held if has_conditions else None)

        if self._pipeline.reader.total is None:
            self._averagings = [averaging([each]) for each in fixed]
        else:
            self._averagings = [averaging(fixed)] * len(fixed)
        self._fixed = list(fixed)

    def _round_offs(
        self,
        fields: Sequence[Floats],
        of_nodes: Sequence[Floats | None],
        limits: Sequence[Limits],
        total: Limits | None,
    ) -> list[Floats | None]:
        """Return how far rounding may take each average beyond a bound that its values obey."""
        round_offs: list[Floats | None] = []
        for field, average in enumerate(self._averagings):
            if of_nodes[field] is None and limits[field].uniform and total is None:
                round_offs.append(None)
                continue
            own = _AVERAGE_ROUND_OFF * np.abs(fields[field])
            with np.errstate(invalid="ignore"):
                round_offs.append(average(own if (more := of_nodes[field]) is None else own + more))
        return round_offs

    def _around_values(
        self, reading: Reading, fields: Sequence[Floats], limits: Sequence[Limits]
    ) -> Reading:
        """Return problems for the values, each of which has the room that its average has.

        A nonlinear integral is a function of the values, so the step must change those itself.
        """

        def shifted(field: int) -> Limits:
            values = fields[field]
            box = reading.problems.fields[field].unpinned
            gain = 1.0 if self._averagings[field].is_projection else _OVERRELAXATION
            held = reading.fixed[field].nodes

            def shift(bound: Floats) -> Floats:
                moved = values + gain * (bound - box.target)
                moved[held] = bound[held]
                return moved

            outer = limits[field].outer
            return Limits(
                lower=shift(box.lower),
                upper=shift(box.upper),
                outer=outer and (shift(outer[0]), shift(outer[1])),
            )

        numbers = range(len(fields))
        round_offs = [_AVERAGE_ROUND_OFF * np.abs(values) for values in fields]
        return self._pipeline.reader.read_nodes(
            reading.dofs, fields, round_offs, list(map(shifted, numbers)), None, reading.fixed
        )

    def _changed(
        self, field: int, values: Floats, box: Box, correction: Correction, scale: float
    ) -> tuple[Floats, Floats]:
        """Return a field's values and averages after the correction of one round's box."""
        pipeline = self._pipeline
        averaging = self._averagings[field]
        if pipeline.options.conserved is not None:
            values = correction.changes.applied_to(values)
            return values, averaging(values)
        # Fields keep their sum only if all their changes go through one linear map.
        scale = scale if pipeline.reader.total is None else 0.0
        wanted = correction.changes.as_shifts(pipeline.discretization.graph, box)
        return averaging.change(values, box.target, wanted, scale)

    def _are_small(self, remaining: Floats, violations: Floats, fields: Sequence[Floats]) -> Flags:
        """Return by field whether what remains is the promised share, or round-off."""
        is_small = remaining <= _REMAINING_SHARE * violations
        if is_small.all():
            return is_small
        sizes = np.array(list(map(self._pipeline.discretization.graph.exchange.max_norm, fields)))
        if self._pipeline.reader.total is not None:
            sizes[:] = sizes.max()
        return is_small | (remaining <= ROUND_OFF * sizes)

    def _sum_up(
        self,
        given: Sequence[Box],
        results: Sequence[Floats],
        rounds: Sequence[Solved],
        violations: Floats,
        remaining: Floats,
    ) -> list[Correction]:
        """Return the corrections that take the fields as given to the results."""
        by_field = list(zip(*(each.corrections for each in rounds), strict=True))
        if not any(each.changed for each in itertools.chain(*by_field)):
            return [NO_CORRECTION] * len(given)
        pipeline = self._pipeline
        graph = pipeline.discretization.graph
        shares = [
            tally_changes(graph, box, Changes.everywhere(values), size=0.0, flux=0.0)
            for box, values in zip(given, results, strict=True)
        ]
        tallies = sum_over_ranks(graph, shares, [None] * len(shares))
        corrections = list(map(_joined, by_field))
        is_small = self._are_small(remaining, violations, results)
        for field, (correction, tally) in enumerate(zip(corrections, tallies, strict=True)):
            correction = correction._replace(
                changes=tally.changes, changed=tally.changed, largest=tally.largest
            )
            if pipeline.options.conserved is None:
                gained = tally.gained - correction.boundary_mass
                correction = correction._replace(gained=gained, moved=tally.moved)
            if not is_small[field] and correction.relaxed != "bounds":
                correction = correction._replace(relaxed=correction.relaxed or "bounds")
                pipeline.diagnostics.of_averages(remaining[field] / violations[field])
            corrections[field] = correction._replace(remaining_violation=remaining[field])
        return corrections


def _violations(problems: Problems) -> Floats:
    """Return each field's violation. A total ties the fields, and they then share the largest."""
    violations = np.array([problem.violation for problem in problems.fields])
    if problems.total is not None:
        violations[:] = max(violations.max(), problems.total_violation)
    return violations


def _joined(rounds: Sequence[Correction]) -> Correction:
    """Return one field's work and masses over all rounds."""
    whole = rounds[0]
    for later in rounds[1:]:
        whole = whole.then(later)._replace(
            gained=whole.gained + later.gained,
            moved=whole.moved + later.moved,
            size=whole.size or later.size,
            relaxed=whole.relaxed or later.relaxed,
            total_misfit=whole.total_misfit or later.total_misfit,
        )
    return whole
