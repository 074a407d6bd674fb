"""The exchange of mass with a Dirichlet boundary.

A node that is opened counts as free within its bounds, so it gives no more than it holds. After the
correction it gets its value back, and the difference is the mass that the boundary has supplied.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, Interval
from fpcontrol._correction.base import Corrector, Infeasibility, Measurement
from fpcontrol._correction.boundary.layers import BoundaryLayers
from fpcontrol._correction.correction import Correction, restate_from_targets
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._correction.tolerance import is_solver_error_of_local_bounds
from fpcontrol._correction.total.conflicts import hold_together
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.exchange import dot

Mode = Literal["auto", "open", "closed"]
#: By field, this rank's nodes to open. A field is listed on all ranks or on none.
Openings = dict[int, np.ndarray]
# The lack of capacity that opens nothing, relative to the largest violation. This decides the
# result.
_NEGLIGIBLE = 1e-9


class Opening(NamedTuple):
    """The measurement of problems whose Dirichlet nodes are chosen, and the mass that misses."""

    measurement: Measurement
    infeasibility: Infeasibility | None


class OpenBoundaries:
    """Decides which Dirichlet nodes may give or take mass. Every method is collective.

    Args:
        graphs: The graphs.
        mode: Whether they do so always, never, or only where they must.
        neighbour_range: The range of values around each node, as local bounds take it.
    """

    def __init__(
        self, graphs: Graphs, mode: Mode, neighbour_range: Callable[[Floats], Interval]
    ) -> None:
        self._graphs = graphs
        self._mode = mode
        self._neighbour_range = neighbour_range
        self._layers: dict[int, BoundaryLayers] = {}
        graphs.transport.on_update(self._follow_graph)

    def _follow_graph(self, pattern_changed: bool) -> None:
        if pattern_changed:
            self._layers = {}

    def open(self, problems: Problems, corrector: Corrector, must_fit: bool) -> Opening:
        """Open the Dirichlet nodes that lie near a lack of capacity, and measure the result.

        Unless the mass ``must_fit``, a boundary that cannot make it fit stays closed.
        """

        candidates = {
            field: problem for field, problem in enumerate(problems.fields) if problem.may_open
        }
        if self._mode == "closed" or not candidates:
            return _measured(problems, corrector)

        def trial(openings: Openings) -> Opening:
            return _measured(self._open(problems, openings), corrector)

        whole = {field: problem.fixed for field, problem in candidates.items()}
        chosen = whole if self._mode == "open" else self._choose(candidates)

        if problems.total is not None:
            # An open node holds the fields that have no condition there, which costs them capacity.
            for openings in (chosen, whole) if self._mode == "auto" else (whole,):
                opening = trial(openings)
                if not (opening.infeasibility and any(opening.infeasibility.beyond_solver_error)):
                    return opening
            return trial({})

        opening = trial(chosen)
        if opening.infeasibility is None or self._mode == "open":
            return opening
        is_harmless = must_fit and is_solver_error_of_local_bounds(problems, opening.infeasibility)
        revised = self._revise(candidates, chosen, may_close=not is_harmless)
        return opening if revised is None else trial(revised)

    def open_if_always(self, problems: Problems) -> Problems:
        """Return the problems with the nodes open that are so whatever the field's values."""
        if self._mode != "open":
            return problems
        whole = {field: each.fixed for field, each in enumerate(problems.fields) if each.may_open}
        return self._open(problems, whole)

    def restore(
        self, given: Problems, opened: Problems, corrections: Sequence[Correction]
    ) -> list[Correction]:
        """Put the boundary values back, and state all changes from the targets as given."""
        graph = self._graphs.nodes
        results = []
        supplied = []
        for problem, correction in zip(opened.fields, corrections, strict=True):
            nodes = problem.opened
            result = correction.changes.applied_to(problem.box.target)
            drawn = problem.opened_values - result[nodes]
            supplied.append(graph.unit * dot(graph.mass[nodes], drawn))
            result[nodes] = problem.opened_values
            results.append(result)
        targets = [box.target for box in given.boxes()]
        restated = restate_from_targets(graph, targets, results, corrections)
        return [
            correction._replace(boundary_mass=mass)
            for correction, mass in zip(restated, graph.exchange.global_sum(*supplied), strict=True)
        ]

    def _choose(self, candidates: dict[int, FieldProblem]) -> Openings:
        """Return the nodes that can help where the layers beside them lack capacity."""
        graph = self._graphs.nodes
        can_help = {field: _can_help(problem) for field, problem in candidates.items()}
        findings: list[list[float]] = [
            [
                self._layers_of(field, problem).violation(problem.box, side),
                float(can_help[field][side].any()),
            ]
            for field, problem in candidates.items()
            for side in (LOWER, UPPER)
        ]
        on_all_ranks = iter(graph.exchange.global_max_rows(findings))
        chosen = {}
        for field, problem in candidates.items():
            negligible = _NEGLIGIBLE * problem.violation
            sides = []
            for side in (LOWER, UPPER):
                violation, any_can_help = next(on_all_ranks)
                if violation > negligible and any_can_help:
                    sides.append(side)
            if sides:
                net_capacity = self._layers[field].net_capacity(problem.box, sides).T
                is_short = net_capacity < -negligible * graph.mass[problem.fixed]
                is_useful = is_short & [can_help[field][side] for side in sides]
                chosen[field] = problem.fixed[is_useful.any(axis=0)]
        return self._where_any(chosen)

    def _where_any(self, chosen: Openings) -> Openings:
        """Keep the fields for which some rank has a node to open."""
        counts = (
            self._graphs.nodes.exchange.global_max(*map(len, chosen.values())) if chosen else []
        )
        return {field: chosen[field] for field, count in zip(chosen, counts, strict=True) if count}

    def _layers_of(self, field: int, problem: FieldProblem) -> BoundaryLayers:
        if field not in self._layers or self._layers[field].fixed is not problem.fixed:
            self._layers[field] = BoundaryLayers(self._graphs, problem.fixed)
        return self._layers[field]

    def _revise(
        self, candidates: dict[int, FieldProblem], chosen: Openings, may_close: bool
    ) -> Openings | None:
        """Return a better choice after the mass did not fit, or None.

        A component whose mass fits only with its whole boundary open gets that. One whose mass does
        not fit even then is left to the policy, and with ``may_close`` closed.
        """
        revised = {}
        changed = False
        for field, problem in candidates.items():
            fits_now = self._fits(problem, chosen.get(field))
            can_fit = self._fits(problem, problem.fixed)
            was_open = np.isin(problem.fixed, chosen.get(field, []))
            is_open = np.where(fits_now, was_open, can_fit | (was_open & (not may_close)))
            revised[field] = problem.fixed[is_open]
            changed = changed or (is_open != was_open).any()
        return (
            self._where_any(revised) if self._graphs.nodes.exchange.on_any_rank(changed) else None
        )

    def _fits(self, problem: FieldProblem, nodes: np.ndarray | None) -> Flags:
        """Return, for each Dirichlet node, whether its component holds its mass with these open."""
        graphs = self._graphs
        if nodes is not None:
            problem = _set_free(self._admit(problem, nodes), nodes)
        return graphs.at_nodes(graphs.fits(problem.box, ROUND_OFF))[problem.fixed]

    def _open(self, problems: Problems, chosen: Openings) -> Problems:
        """Return the problems with these nodes open."""
        if not chosen:
            return problems
        fields = list(problems.fields)
        if problems.total is None:
            for field, nodes in chosen.items():
                fields[field] = self._admit(fields[field], nodes)
        else:
            nodes = np.unique(np.concatenate(list(chosen.values())))
            admitted = problems._replace(fields=[self._admit(problem, nodes) for problem in fields])
            problems, chosen = hold_together(admitted, nodes)
            fields = list(problems.fields)
        for field, nodes in chosen.items():
            fields[field] = _set_free(fields[field], nodes)
        opened = problems._replace(fields=fields)
        return opened.with_boxes(self._graphs.nodes, opened.boxes())

    def _admit(self, problem: FieldProblem, nodes: np.ndarray) -> FieldProblem:
        """Widen local bounds by what enters at those of ``nodes`` that have a condition."""
        if not (problem.is_local and problem.may_open):
            return problem
        box = problem.box
        fixed = problem.fixed
        floor, ceiling = problem.global_bounds
        entering = np.full(len(box.lower), np.inf)
        nodes = np.intersect1d(nodes, fixed)
        entering[nodes] = np.clip(box.lower[nodes], floor[nodes], ceiling[nodes])
        least = self._neighbour_range(entering)[0]
        most = self._neighbour_range(np.where(entering < np.inf, entering, -np.inf))[1]
        lower = np.minimum(box.lower, np.maximum(least, floor))
        upper = np.maximum(box.upper, np.minimum(most, ceiling))
        lower[fixed] = upper[fixed] = box.lower[fixed]
        return problem._replace(box=Box(box.target, lower, upper))


def _set_free(problem: FieldProblem, nodes: np.ndarray) -> FieldProblem:
    """Give open nodes the bounds of ordinary ones, widened to hold their own values."""
    box = problem.box
    values = problem.box.lower[nodes]
    lower = box.lower.copy()
    upper = box.upper.copy()
    lower[nodes] = np.minimum(problem.unpinned.lower[nodes], values)
    upper[nodes] = np.maximum(problem.unpinned.upper[nodes], values)
    return problem._replace(box=Box(box.target, lower, upper), opened=nodes, opened_values=values)


def _can_help(problem: FieldProblem) -> dict[int, Flags]:
    """Return, by bound, the Dirichlet nodes that can help.

    Those have capacity away from the bound, or widen local bounds.
    """
    values = problem.box.lower[problem.fixed]
    capacities = {
        side: side * (values - problem.unpinned.bound(side)[problem.fixed])
        for side in (LOWER, UPPER)
    }
    return {side: (capacity > 0) | problem.is_local for side, capacity in capacities.items()}


def _measured(problems: Problems, corrector: Corrector) -> Opening:
    measurement = corrector.measure(problems)
    return Opening(measurement=measurement, infeasibility=measurement.infeasibility())
