"""How much mass may give way under ``on_infeasible="raise"``.

A sound scheme ends a little beyond a bound when the last of a tracer leaves, or when the field
rests on the bound. Two kinds of misfit therefore do not stop a run:

- noise: up to `SOLVER_NOISE` of a connected component's ``Σ m|u|``;
- a remnant: up to `_ONE_CALL` of the mass that two bounds hold between them, or of the most that
  was ever seen between the field and a single bound.

Remnants add up, and may not pass `_ALL_CALLS` of that mass, so a steady source is still caught.
Where the correction is not fed back, the field itself holds their sum, and meets that limit.
"""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats, Interval
from fpcontrol._correction.base import SOLVER_NOISE, Holding, Misfit, Problems
from fpcontrol._graph.graphs import Graphs

# The channels of `tests/correction/test_infeasible.py` pass with these, and its sources do not.
_ONE_CALL, _ALL_CALLS = 1e-3, 1e-2
# The ranks add up their holdings after so many calls, or at a misfit, and not in every call.
_MOST_PENDING = 500
# A bound stands for none if it is this large, or if the field never had this share of its range.
_NO_BOUND, _LEAST_FILLING = 1e30, 1e-9

_ADDED_UP = (
    f"Small misfits have added up to more than {_ALL_CALLS:.0%} of the most mass that lay between "
    "the field and its bound, as under a steady source or sink. "
)
_RESTART = (
    " If this run was restarted, the step has not seen the mass that the field once had. Show it "
    "the initial field first, with step.apply(initial, out=scratch), or give it two bounds."
)


def is_local_noise(problems: Problems, misfit: Misfit) -> bool:
    """Whether only local bounds miss the mass, and by no more than a linear solver's noise."""
    if problems.total is not None or any(misfit.beyond_noise):
        return False
    pairs = zip(problems.fields, misfit.missed, strict=True)
    return all(problem.is_local for problem, missed in pairs if missed)


class History:
    """The masses that a step has seen, with a row for each field and one for a total.

    Bounds that are new in each call have no history, so the extremes of the field's mass are
    measured against them as they are now. Every method is collective.

    Attributes:
        forgiven: The remnants so far, at the lower bound and at the upper.
    """

    def __init__(self, graphs: Graphs, rows: int) -> None:
        self._graphs = graphs
        self._pending: list[Sequence[Holding]] = []
        # At each bound: the most room, and the extreme of the mass (negated for the upper).
        self._most_room, self._extreme_mass = np.full((2, rows, 2), -np.inf)
        self.forgiven = np.zeros((rows, 2))

    def remember(self, holdings: Sequence[Holding], remnants: Floats | None = None) -> None:
        """Add a call that has succeeded, with what was forgiven in it."""
        self._pending.append(holdings)
        if remnants is not None:
            self.forgiven += remnants
        if len(self._pending) == _MOST_PENDING:
            self._add_up()

    def _add_up(self) -> None:
        if self._pending:
            finite = np.nan_to_num(self._pending, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            calls = self._graphs.nodes.exchange.reduce(finite)
            mass, rooms = calls[..., :1], calls[..., 1:]
            self._most_room = np.maximum(self._most_room, rooms.max(axis=0))
            self._extreme_mass = np.maximum(self._extreme_mass, (mass * [1, -1]).max(axis=0))
            self._pending = []

    def most_seen(self, holdings: Sequence[Holding], rooms: Floats) -> Floats:
        """The most mass between the field and each bound, from today's holdings and rooms."""
        self._add_up()
        mass = self._graphs.nodes.exchange.reduce(np.array(holdings))[:, :1] * [1, -1]
        return np.maximum(self._most_room, rooms + (self._extreme_mass - mass).clip(min=0.0))


def judge(
    graphs: Graphs, problems: Problems, misfit: Misfit, history: History | None, fed_back: bool
) -> tuple[Floats, str | None]:
    """The remnants at each bound, and the objection to them if there is one. Collective.

    An objection is the text of an error, with ``{}`` in the place of the misfit's description.
    """
    graph, components = graphs.nodes, graphs.across.components
    boxes = [problem.box for problem in problems.fields]
    outer = [problem.global_bounds for problem in problems.fields]
    if (total := problems.total) is not None:
        boxes.append(total.with_target(np.sum([box.target for box in boxes], axis=0)))
        outer.append((total.lower, total.upper))
    sums = np.empty((5, len(boxes), 2))
    for row, box in enumerate(boxes):
        *both, size = graphs.capacity(box)
        span = graphs.component_masses(_width(outer[row]))
        for column, room in enumerate(both):
            remnant = np.where(-room > SOLVER_NOISE * size, -room, 0.0)
            terms = room, (-room).clip(min=0.0), remnant, size, span
            sums[:, row, column] = [graph.unit * components.total(term) for term in terms]
    rooms, lacks, remnants, sizes, spans = graph.exchange.reduce(sums)

    # What one field lacks, the others must make up. More than that is a conflict among them.
    explained = SOLVER_NOISE * sizes[:-1, 0].sum() + 2 * (1 + SOLVER_NOISE) * lacks.sum()
    if total is not None and misfit.missed[0] > explained:
        return remnants, "{}"
    if history is None:
        return remnants, "{}" if (remnants > _ONE_CALL * rooms.clip(min=0.0)).any() else None
    seen = history.most_seen(problems.holdings, rooms).clip(min=0.0)
    known = np.maximum(sizes, np.where(np.isfinite(seen), seen, 0.0) * (remnants > 0))
    has_span = known >= _LEAST_FILLING * spans
    seen = np.maximum(seen, np.where(has_span, spans, 0.0))
    if (wrong := remnants > (_ONE_CALL if fed_back else _ALL_CALLS) * seen).any():
        return remnants, "{}" + (_RESTART if (wrong & ~has_span).any() else "")
    if fed_back and ((remnants > 0) & (history.forgiven + remnants > _ALL_CALLS * seen)).any():
        return remnants, _ADDED_UP + "{}"
    return remnants, None


def _width(bounds: Interval) -> Floats:
    lower, upper = (np.clip(bound, -_NO_BOUND, _NO_BOUND) for bound in bounds)
    return np.where(np.maximum(-lower, upper) < _NO_BOUND, upper - lower, np.inf)
