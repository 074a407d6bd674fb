"""The exchange of mass with a Dirichlet boundary.

A node that is opened counts as free within its bounds, so it gives no more than it holds. After the
correction it gets its value back, and the difference is the mass that the boundary has supplied.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, Interval
from fpcontrol._correction.base import ROUND_OFF, Corrector, Infeasibility, Measurement
from fpcontrol._correction.boundary.layers import BoundaryLayers
from fpcontrol._correction.correction import Correction, restate_from_targets
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._correction.tolerance import is_solver_error_of_local_bounds
from fpcontrol._correction.total.conflicts import hold_together
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.exchange import dot

Mode = Literal["auto", "open", "closed"]
#: By field, this rank's nodes to open. A field is listed on all ranks or on none.
Openings = dict[int, np.ndarray]
# A lack of room below this fraction of the largest violation opens nothing.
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
        self._graphs, self._mode, self._neighbour_range = graphs, mode, neighbour_range
        self._layers: dict[int, BoundaryLayers] = {}
        graphs.transport.on_update(self._follow_graph)

    def _follow_graph(self, pattern_changed: bool) -> None:
        if pattern_changed:
            self._layers = {}

    def open(self, problems: Problems, corrector: Corrector, must_fit: bool) -> Opening:
        """Open the Dirichlet nodes that lie near a lack of capacity, and measure the result.

        Unless the mass ``must_fit``, a boundary that cannot make it fit stays closed.
        """

        def trial(openings: Openings) -> Opening:
            measurement = corrector.measure(self._open(problems, openings))
            return Opening(measurement=measurement, infeasibility=measurement.infeasibility())

        candidates = {
            field: problem for field, problem in enumerate(problems.fields) if problem.may_open
        }
        if self._mode == "closed" or not candidates:
            return trial({})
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
        """The nodes that can help where the layers beside them lack room."""
        graph, chosen = self._graphs.nodes, {}
        able = {k: _can_help(problem) for k, problem in candidates.items()}
        rows = [
            [self._layers_of(k, p).violation(p.box, side), float(able[k][side].any())]
            for k, p in candidates.items()
            for side in (LOWER, UPPER)
        ]
        found = iter(graph.exchange.global_max_rows(rows))
        for k, problem in candidates.items():
            floor, sides = _NEGLIGIBLE * problem.violation, []
            for side in (LOWER, UPPER):
                violation, any_able = next(found)
                sides += [side] if violation > floor and any_able else []
            if sides:
                short = (
                    -floor * graph.mass[problem.fixed]
                    > self._layers[k].net_room(problem.box, sides).T
                )
                chosen[k] = problem.fixed[(short & [able[k][side] for side in sides]).any(axis=0)]
        return self._where_any(chosen)

    def _where_any(self, chosen: Openings) -> Openings:
        counts = (
            self._graphs.nodes.exchange.global_max(*map(len, chosen.values())) if chosen else []
        )
        return {k: chosen[k] for k, count in zip(chosen, counts, strict=True) if count}

    def _layers_of(self, k: int, problem: FieldProblem) -> BoundaryLayers:
        if k not in self._layers or self._layers[k].fixed is not problem.fixed:
            self._layers[k] = BoundaryLayers(self._graphs, problem.fixed)
        return self._layers[k]

    def _revise(
        self, candidates: dict[int, FieldProblem], chosen: Openings, may_close: bool
    ) -> Openings | None:
        """After an infeasibility: a better choice, or None.

        A component whose mass fits only with its whole boundary open gets that. One whose mass does
        not fit even then is left to the policy, and with ``may_close`` closed.
        """
        revised, changed = {}, False
        for k, problem in candidates.items():
            fits_now = self._fits(problem, chosen.get(k))
            can_fit = self._fits(problem, problem.fixed)
            was_open = np.isin(problem.fixed, chosen.get(k, []))
            is_open = np.where(fits_now, was_open, can_fit | (was_open & (not may_close)))
            revised[k], changed = problem.fixed[is_open], changed or (is_open != was_open).any()
        return (
            self._where_any(revised) if self._graphs.nodes.exchange.on_any_rank(changed) else None
        )

    def _fits(self, problem: FieldProblem, nodes: np.ndarray | None) -> Flags:
        """For each Dirichlet node, whether its component holds its mass with these open."""
        graphs = self._graphs
        box = (problem if nodes is None else _set_free(self._admit(problem, nodes), nodes)).box
        return graphs.at_nodes(graphs.fits(box, ROUND_OFF))[problem.fixed]

    def _open(self, problems: Problems, chosen: Openings) -> Problems:
        if not chosen:
            return problems
        fields = list(problems.fields)
        if problems.total is None:
            for k, nodes in chosen.items():
                fields[k] = self._admit(fields[k], nodes)
        else:
            nodes = np.unique(np.concatenate(list(chosen.values())))
            admitted = problems._replace(fields=[self._admit(own, nodes) for own in fields])
            problems, chosen = hold_together(admitted, nodes)
            fields = list(problems.fields)
        for k, nodes in chosen.items():
            fields[k] = _set_free(fields[k], nodes)
        opened = problems._replace(fields=fields)
        return opened.with_boxes(self._graphs.nodes, opened.boxes())

    def _admit(self, problem: FieldProblem, nodes: np.ndarray) -> FieldProblem:
        """Widen local bounds by what enters at those of ``nodes`` that have a condition."""
        if not (problem.is_local and problem.may_open):
            return problem
        box, (floor, ceiling), fixed = problem.box, problem.global_bounds, problem.fixed
        entering, nodes = np.full(len(box.lower), np.inf), np.intersect1d(nodes, fixed)
        entering[nodes] = np.clip(box.lower[nodes], floor[nodes], ceiling[nodes])
        least = self._neighbour_range(entering)[0]
        most = self._neighbour_range(np.where(entering < np.inf, entering, -np.inf))[1]
        lower = np.minimum(box.lower, np.maximum(least, floor))
        upper = np.maximum(box.upper, np.minimum(most, ceiling))
        lower[fixed] = upper[fixed] = box.lower[fixed]
        return problem._replace(box=Box(box.target, lower, upper))


def _set_free(problem: FieldProblem, nodes: np.ndarray) -> FieldProblem:
    box, values = problem.box, problem.box.lower[nodes]
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[nodes] = np.minimum(problem.unpinned.lower[nodes], values)
    upper[nodes] = np.maximum(problem.unpinned.upper[nodes], values)
    return problem._replace(box=Box(box.target, lower, upper), opened=nodes, opened_values=values)


def _can_help(problem: FieldProblem) -> dict[int, Flags]:
    """By bound, the Dirichlet nodes that have room away from it, or that widen local bounds."""
    values = problem.box.lower[problem.fixed]
    rooms = {
        side: side * (values - problem.unpinned.bound(side)[problem.fixed])
        for side in (LOWER, UPPER)
    }
    return {side: (room > 0) | problem.is_local for side, room in rooms.items()}
