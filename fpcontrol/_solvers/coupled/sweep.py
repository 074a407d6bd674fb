"""The sweep for fields whose sum has bounds."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.box import Box, sizes_within_bounds
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Pointer, Struct, ffi, pointers
from fpcontrol._solvers.base import Solution, Solver, SolverProblem
from fpcontrol._solvers.coupled.newton import MAX_ROUNDS, CoupledNewton
from fpcontrol._solvers.sweep.band import Band
from fpcontrol._solvers.sweep.moves import Moves
from fpcontrol._solvers.sweep.noise import NoiseLevel
from fpcontrol._solvers.sweep.passes import CAPACITY_THRESHOLD, LaterPasses
from fpcontrol._solvers.sweep.solver import NEGLIGIBLE, Sweep

# These numbers decide the result.

# The passes of all fields together, before they take turns.
_PASSES_TOGETHER = 2
# The most passes of one field in its turn.
_PASSES_ALONE = 12
# The relative leftover that is clipped. The last field gets the negligible ones of all the others.
_POOLED_NEGLIGIBLE = 10 * NEGLIGIBLE
# The loosest tolerance of Newton's method after a hand-over, relative to what is left.
_LOOSEST = 0.01
# The largest size of a field that takes its turn first, relative to the largest of all.
_TRACE = 0.0113


class CoupledMoves(Moves):
    """The fields redistribute one after the other, and the others make up for each one's flows.

    Attributes:
        sizes: The size of each field in this call, by which a trace makes up for less.
    """

    are_independent = False

    def __init__(self, graph: FluxGraph, fields: int) -> None:
        super().__init__(graph, fields)
        self._memory: dict[int, list[Pointer]] = {}
        self._everyone = self._coupled
        self.sizes: dict[Band, float] = {}

    def _start(self, bands: Sequence[Band], boxes: Sequence[Box], floors: Sequence[Floats]) -> None:
        super()._start(bands, boxes, floors)
        self._coupled = self._everyone = self._couple(bands)

    def _couple(self, bands: Sequence[Band]) -> Struct:
        memory = [
            ffi.new("Band *[]", [band.struct for band in bands]),
            ffi.new("double[]", [self.sizes[band] for band in bands]),
            ffi.new("double[]", 4 * len(bands)),
        ]
        self._memory[len(bands)] = memory
        slack = len(bands) - 1 if bands[-1] is self.bands[-1] else -1
        coupled = ffi.new("CoupledBands *", [len(bands), slack, *memory])
        self._lib.link_bands(coupled)
        return coupled

    @contextlib.contextmanager
    def in_turn(self, place: int) -> Iterator[Band]:
        """Narrow one field's bounds so that the fields after it can still make up the sum.

        Within the block, only those later fields send mass back, so the earlier ones stay done.
        """
        self.refresh()
        band = self._busy[place]
        bounds = np.empty((2, self.overlap.size))
        self._lib.condition_bounds(self._everyone, place, *pointers(*bounds))
        box = band.struct.box
        original = box.lower, box.upper
        box.lower, box.upper = pointers(*bounds)
        self._coupled = self._couple(self._busy[place:]) if place else self._everyone
        try:
            yield band
        finally:
            box.lower, box.upper = original
            self._coupled = self._everyone

    def _apply_potentials(self, valid: int) -> None:
        self._lib.join_bands(self._coupled)
        self._lib.balance_potentials(self._coupled)
        super()._apply_potentials(valid)

    def redistribute_in_bands(self, thresholds: dict[Band, float]) -> None:
        for band, threshold in thresholds.items():
            super().redistribute_in_bands({band: threshold})

    def redistribute_nearby(self, needs: dict[Band, float], side: int, reach: int) -> list[float]:
        unplaced = []
        for band, need in needs.items():
            unplaced += super().redistribute_nearby({band: need}, side, reach)
            self._lib.join_bands(self._everyone)
        return unplaced

    def redistribute_far(
        self, excesses: dict[Band, float], needs: dict[Band, float], side: int, reach: int
    ) -> list[float]:
        unplaced = []
        for band, largest in excesses.items():
            unplaced += super().redistribute_far({band: largest}, {band: needs[band]}, side, reach)
            self._lib.join_bands(self._everyone)
        return unplaced


class CoupledSweep(Sweep):
    """Keeps the sum of all fields, the slack included, in every move."""

    _moves_type = CoupledMoves
    _moves: CoupledMoves

    def solve(self, problems: Mapping[int, SolverProblem]) -> dict[int, Solution]:
        # One field's violation becomes the others' work, but a trace keeps its own scale.
        largest = max(problem.violation for problem in problems.values())
        boxes = [problem.box for problem in problems.values()]
        sizes = dict(zip(problems, sizes_within_bounds(self.graph, boxes), strict=True))
        bands = self._moves.bands
        self._moves.sizes = {bands[field]: size for field, size in sizes.items()}
        # In their turns, the later fields make up for the earlier ones, so traces come first.
        least_of_major = _TRACE * max(sizes.values())
        order = sorted(problems, key=lambda k: k == len(bands) - 1 or sizes[k] >= least_of_major)
        scaled = {
            field: problems[field]._replace(
                violation=max(min(largest, sizes[field]), problems[field].violation) or largest
            )
            for field in order
        }
        self._chosen: dict[int, Indices] = {}
        solutions = super().solve(scaled)
        for field, donors in self._chosen.items():
            solutions[field] = solutions[field]._replace(donors=donors)
        return solutions

    def _pay_for_noise(self, field: int, noise: NoiseLevel) -> None:
        """Only choose the donors. The corrector takes their mass, in a way that keeps the sum."""
        band = self._moves.bands[field]
        self._chosen[field] = self._donors.choose(band, self._problems[field].box, noise)

    def _violations_that_matter(self, later_passes: LaterPasses) -> list[float]:
        # The fields push faint violations onto each other, and that is no sign of noise.
        if not self._noisy:
            return later_passes.violations()
        return super()._violations_that_matter(later_passes)

    def _next_pass(self, later_passes: LaterPasses, passes: int) -> None:
        """Redistribute all fields together, but once let them take turns.

        Where all bounds are narrow, the fields would otherwise pass an excess back and forth.
        """
        if passes != _PASSES_TOGETHER:
            return later_passes.nearby()
        for place, problem in enumerate(list(self._problems.values())[:-1]):
            with self._moves.in_turn(place) as band:
                self._moves.redistribute_in_bands({band: CAPACITY_THRESHOLD * problem.violation})
                alone = LaterPasses(self._moves, [band], self._moves.measure([band], [0.0]))
                for _ in range(_PASSES_ALONE):
                    if not alone.violations()[0]:
                        break
                    alone.nearby()
        later_passes.measure()

    def _fractions_left(self, violations: list[float]) -> dict[int, float]:
        pooled = max(_POOLED_NEGLIGIBLE, 2 * self._negligible)
        floors = (pooled * problem.violation for problem in self._problems.values())
        left = [
            violation if violation > floor else 0.0
            for violation, floor in zip(violations, floors, strict=True)
        ]
        return super()._fractions_left(left)

    def _floors(self) -> list[Floats]:
        # An infinite floor tells the kernels that a field takes no part on that component.
        return [
            np.where(
                np.append(problem.to_solve, True), self._negligible * problem.violation, np.inf
            )
            for problem in self._problems.values()
        ]

    def _hand_over(self, fields: list[int]) -> dict[int, Solution]:
        return super()._hand_over(sorted(self._problems))

    def _finish(self, fields: list[int]) -> dict[int, Solution]:
        # Newton's tolerance refers to its own correction, which is only what is left.
        (newton,) = self._newtons
        left = max(self._left.values())
        newton.tao.setTolerances(gatol=min(self._rtol / left, _LOOSEST))
        solutions = super()._finish(fields)
        newton.progress.criticality *= min(left, 1.0)
        return solutions

    def _create_newtons(self, rtol: float) -> Sequence[Solver]:
        newton = CoupledNewton(self.graph, len(self._moves.bands), self.options, rtol)
        newton.tao.setMaximumIterations(max(newton.tao.getMaximumIterations(), MAX_ROUNDS))
        return [newton]

    def _worth_solving(self, problems: dict[int, SolverProblem]) -> dict[int, SolverProblem]:
        return problems if any(problem.violation for problem in problems.values()) else {}
