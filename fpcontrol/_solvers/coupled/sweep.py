"""The sweep for fields whose sum has bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fpcontrol._arrays import Floats, magnitude
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi
from fpcontrol._solvers.base import Problem, Progress, Solver
from fpcontrol._solvers.coupled.newton import CoupledNewton
from fpcontrol._solvers.sweep.band import Band
from fpcontrol._solvers.sweep.moves import Moves
from fpcontrol._solvers.sweep.solver import DUST, Sweep


class TeamMoves(Moves):
    """The fields drain one after the other, and the others make up for each one's flows."""

    def __init__(self, graph: FluxGraph, fields: int) -> None:
        super().__init__(graph, fields)
        # What is sent back runs one edge ahead of the drain.
        self._layers -= 1
        self._memory: list[Any] = []

    def start(self, bands: Sequence[Band], boxes: Sequence[Box], floors: Sequence[Floats]) -> None:
        super().start(bands, boxes, floors)
        self._memory = [
            ffi.new("Band *[]", [band.struct for band in bands]),
            ffi.new("double[]", 2 * len(bands)),
        ]
        slack = len(bands) - 1 if bands[-1] is self.bands[-1] else -1
        self._team = ffi.new("Team *", [len(bands), slack, *self._memory])

    def _apply_potentials(self) -> None:
        self._lib.join_bands(self._team)
        self._lib.balance_potentials(self._team)
        super()._apply_potentials()

    def drain_bands(self, tops: dict[Band, float], depth: int, farthest: int) -> None:
        for band, top in tops.items():
            super().drain_bands({band: top}, depth, farthest)

    def drain_nearby(self, needs: dict[Band, float], sign: int, reach: int) -> list[float]:
        stranded = []
        for band, need in needs.items():
            stranded += super().drain_nearby({band: need}, sign, reach)
            self._lib.join_bands(self._team)
        return stranded


class CoupledSweep(Sweep):
    """Keeps the sum of all fields, the slack included, in every move."""

    _moves_type = TeamMoves

    def solve(self, problems: Mapping[int, Problem]) -> dict[int, Progress]:
        # One field's violation becomes the others' work, but a trace keeps its own scale.
        largest = max(problem.violation for problem in problems.values())
        sizes = self._graph.exchange.max(*(magnitude(p.box.target) for p in problems.values()))
        scaled = {
            field: Problem(
                problem.box,
                max(min(largest, size), problem.violation) or largest,
                problem.pieces_to_solve,
            )
            for (field, problem), size in zip(problems.items(), sizes, strict=True)
        }
        return super().solve(scaled)

    def _floors(self) -> list[Floats]:
        count = self._graph.pieces.count + 1
        return [np.full(count, DUST * problem.violation) for problem in self._problems.values()]

    def _hand_over(self, fields: list[int]) -> dict[int, Progress]:
        return super()._hand_over(list(self._problems))

    def _create_newton(self, rtol: float) -> Solver:
        return CoupledNewton(self._graph, len(self._moves.bands), self._options, rtol)

    def _worth_solving(self, problems: dict[int, Problem]) -> dict[int, Problem]:
        return problems if any(problem.violation for problem in problems.values()) else {}
