"""How much mass may give way under ``on_infeasible="raise"``.

A sound scheme ends a little beyond a bound when the last of a tracer leaves, or when the field
rests on the bound. Two kinds of misfit therefore do not stop a run:

- noise: up to `SOLVER_NOISE` of a connected component's ``Σ m|u|``;
- a remnant: up to `_ONE_CALL` of the most mass that was ever seen between the field and that bound.

Remnants add up, and may not pass `_ALL_CALLS` of that mass, so a steady source is still caught.
"""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import SOLVER_NOISE, Correction, Holding, Problems
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs
from fpcontrol.errors import ConvergenceError, InfeasibleBoundsError

_ONE_CALL, _ALL_CALLS = 1e-3, 1e-2
# The ranks add up their holdings after so many calls, or at a misfit, and not in every call.
_MOST_PENDING = 500


class Forgiveness:
    """The masses that a step has seen, with a row for each field and one for a total.

    Bounds that are new in each call have no history, so the extremes of the field's mass are
    measured against them as they are now. Every method is collective.
    """

    def __init__(self, graphs: Graphs, rows: int) -> None:
        self._graphs = graphs
        self._pending: list[Sequence[Holding]] = []
        # The last axis has the lower bound and the upper: the most room, the extreme of the mass
        # away from that bound (negated for the upper), and the remnants forgiven so far.
        self._most_room, self._extreme_mass = np.full((2, rows, 2), -np.inf)
        self._forgiven = np.zeros((rows, 2))

    def remember(self, holdings: Sequence[Holding], remnants: Floats | None = None) -> None:
        """Add a call that has succeeded, with what `judge` forgave in it."""
        self._pending.append(holdings)
        if remnants is not None:
            self._forgiven += remnants
        if len(self._pending) == _MOST_PENDING:
            self._add_up()

    def _add_up(self) -> None:
        if self._pending:
            calls = self._graphs.nodes.exchange.reduce(np.array(self._pending))
            mass, rooms = calls[..., :1], calls[..., 1:]
            rooms = np.where(np.isfinite(rooms), rooms, -np.inf)
            self._most_room = np.maximum(self._most_room, rooms.max(axis=0))
            self._extreme_mass = np.maximum(self._extreme_mass, (mass * [1, -1]).max(axis=0))
            self._pending = []

    def judge(
        self, problems: Problems, corrections: Sequence[Correction], adds_up: bool
    ) -> Floats | None:
        """Raise unless the mass that gave way in these corrections is forgiven.

        Returns the remnants. Earlier ones count if ``adds_up``.
        """
        lost, sizes = np.array([(abs(c.gained), c.size) for c in corrections]).T
        lacks, remnants = np.zeros(len(problems.holdings)), None
        if problems.refusal:
            lacks, remnants = self._misfits(problems, adds_up)
        if problems.total is not None:
            # What one field lacks, the others must make up.
            lost, sizes, lacks = (a.sum(keepdims=True) for a in (lost, sizes, 2 * lacks))
        if np.all(lost <= SOLVER_NOISE * sizes + lacks * (1 + SOLVER_NOISE)):
            return remnants
        if problems.refusal:
            raise InfeasibleBoundsError(problems.refusal)
        raise ConvergenceError(
            f"The correction would have changed the mass by {np.max(lost):.3g}, though it fits "
            "the bounds. The field is unchanged. This is a fault in fpcontrol, or in the compiler "
            "of its kernels: please report it."
        )

    def _misfits(self, problems: Problems, adds_up: bool) -> tuple[Floats, Floats]:
        """The mass that each row lacks, and at each bound the part of it that is no noise."""
        self._add_up()
        graph, components = self._graphs.nodes, self._graphs.across.components
        boxes: list[Box] = [problem.box for problem in problems.fields]
        if problems.total is not None:
            boxes.append(problems.total.with_target(np.sum([box.target for box in boxes], axis=0)))
        sums = np.empty((3, len(boxes), 2))
        for row, box in enumerate(boxes):
            above, below, size = self._graphs.capacity(box)
            for column, room in enumerate((above, below)):
                terms = (
                    room,
                    (-room).clip(min=0.0),
                    np.where(-room > SOLVER_NOISE * size, -room, 0.0),
                )
                sums[:, row, column] = [graph.unit * components.total(term) for term in terms]
        rooms, lacks, remnants = graph.exchange.reduce(sums)

        now = graph.exchange.reduce(np.array(problems.holdings))
        mass, has_history = now[:, :1] * [1, -1], ~np.isnan(now[:, 1:])
        receded = (self._extreme_mass - mass).clip(min=0.0)
        seen = np.where(has_history, np.maximum(self._most_room, rooms), rooms + receded)
        seen, refusal = seen.clip(min=0.0), problems.refusal
        if (remnants > _ONE_CALL * seen).any():
            raise InfeasibleBoundsError(refusal)
        if adds_up and ((remnants > 0) & (self._forgiven + remnants > _ALL_CALLS * seen)).any():
            raise InfeasibleBoundsError(
                f"Small misfits have added up to more than {_ALL_CALLS:.0%} of the most mass that "
                f"lay between the field and its bound, as under a steady source or sink. {refusal}"
            )
        return lacks.sum(axis=1), remnants
