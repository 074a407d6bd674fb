"""The sweep: a local correction, which visits only a band around the violations.

1. A few projected Jacobi sweeps on the dual problem shape the correction as the optimum would.
2. Each node of the band gets a level: its distance from a node with capacity.
3. From the highest level down, each node passes its excess to its neighbours one level lower.
4. Further passes search farther for what is left.
5. Faint noise that covers the mesh takes no part in that: see `noise`.

Every other move is a flux along an edge, so far plumes are left alone.
If the passes run out, Newton's method finishes from where they stand. If that fails
too, it solves the original problem, so the sweep succeeds wherever ``solver="newton"`` does.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices, ratio
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import pointer
from fpcontrol._petsc.options import Options, phase
from fpcontrol._solvers.base import (
    Progress,
    Reason,
    Solution,
    Solver,
    SolverProblem,
    solve_each,
)
from fpcontrol._solvers.dual.newton import MAX_ITERATIONS, DualNewton
from fpcontrol._solvers.linear.neumann import ACCURATE, NeumannSolver
from fpcontrol._solvers.sweep.donors import Donors
from fpcontrol._solvers.sweep.moves import Moves
from fpcontrol._solvers.sweep.noise import Noise, NoiseLevel
from fpcontrol._solvers.sweep.passes import CAPACITY_THRESHOLD, LaterPasses
from fpcontrol.errors import ConvergenceError

# These numbers decide the result.
#: The largest violation that is clipped without a search, relative to the largest of all. The mass
#: repair returns its mass. At 1e-7, changes of 1e-9 reach the far field.
NEGLIGIBLE = 1e-8
# The largest leftover of the passes that is clipped, relative to the first violation. It is not
# round, so that no tidy data lie on it, where round-off and thus the ranks would decide.
_NEGLIGIBLE_LEFTOVER = 3.1e-7
# A loose rtol clips more: min(NEGLIGIBLE · max(1, rtol / _THINNING_FROM)², _MOST_NEGLIGIBLE).
_THINNING_FROM = 3.16e-6
_MOST_NEGLIGIBLE = 1e-4
# The fewest Jacobi sweeps that keep the changes in an empty far field below 1e-9, under global
# bounds. Accuracy gains nothing from more.
_SWEEPS = 3
# The Jacobi sweeps that do so under local bounds.
_SWEEPS_IF_LOCAL = 5
# The Jacobi sweeps that do so from degree 2 on.
_SWEEPS_IF_HIGH_ORDER = 8
# The most Jacobi sweeps, by dimension. More would widen the band for too little gain.
_MOST_SWEEPS = {1: 8, 2: 8, 3: 5}
# Newton's tolerance after a hand-over, at which the result no longer depends on the ranks.
_HAND_OVER_RTOL = 1e-9
# The passes after which Newton's method takes over.
_MAX_PASSES = 12
# The passes after which a faint leftover in a noisy field counts as noise too.
_PASSES_IN_NOISE = 4


class Sweep(Solver):
    """The sweep for independent fields, which share each exchange and reduction.

    ``TaoSolve`` costs as much as the passes on a small mesh, so it is called only if the TAO has
    a monitor or an option. Either way the TAO holds the tolerance and the outcome, but on one rank
    it is kept up to date only once somebody has asked for it. Its solution is the mass that the
    first field's nodes have gained, in units of the mean mass. An iteration is a pass, and the
    residual is the share of the violation that is left.
    """

    finds_optimum = False
    _moves_type = Moves

    def __init__(
        self, graph: FluxGraph, fields: int, options: Options, rtol: float, high_order: bool
    ) -> None:
        # With global bounds, and with local ones.
        counts = (_SWEEPS_IF_HIGH_ORDER,) * 2 if high_order else (_SWEEPS, _SWEEPS_IF_LOCAL)
        self._sweeps = [min(count, _MOST_SWEEPS[graph.dimension]) for count in counts]
        self._moves = self._moves_type(graph, fields)
        self._noise = Noise(graph)
        # The fields whose noise is clipped in this call.
        self._noisy: dict[int, NoiseLevel] = {}
        # Those of them that were handed over without it.
        self._kept_from_newton: set[int] = set()
        # By field, the box within which the passes work.
        self._boxes: dict[int, Box] = {}
        self._rtol = rtol
        super().__init__(graph, options, rtol, self._moves.bands[0].received[: graph.size])
        self._has_tao_options = options.any_under("tao_")
        # One rank alone may ask for the TAO, and must then make none of its collective calls.
        self._is_watched = self._has_tao_options or graph.exchange.parallel
        self._problems: Mapping[int, SolverProblem] = {}
        self._passes = 0
        self._one_floor = list(np.zeros((fields, 1)))
        # By field, the fraction of its violation that is left.
        self._left: dict[int, float] = {}
        self._largest_left = 0.0
        self._newtons: Sequence[Solver] = ()
        self._negligible = _negligible(rtol)

    @property
    def tao(self) -> PETSc.TAO:
        if self._left and not self._is_watched:
            self._show_pass()
        self._is_watched = True
        return self._tao

    @functools.cached_property
    def _donors(self) -> Donors:
        return Donors(self.graph)

    def _configure(self, tao: PETSc.TAO) -> Mapping[str, object]:
        self._set_python_type(tao, self._run)
        return {}

    def solve(self, problems: Mapping[int, SolverProblem]) -> dict[int, Solution]:
        self._problems = problems
        rtol = self._rtol
        if self._is_watched:
            rtol = self._run_watched()
        else:
            with phase("FPSolve"):
                self._run(self._tao)
        newtons = {}
        self._kept_from_newton = set()
        if any(self._left.values()) and self._tao.getConvergedReason() != Reason.CONVERGED_USER:
            newtons = self._hand_over([field for field, left in self._left.items() if left])
        solutions = {}
        for field, left in self._left.items():
            band = self._moves.bands[field]
            if field in self._kept_from_newton:
                self._pay_after_hand_over(field, newtons.get(field))
            potential = functools.partial(self._potential, field)
            solution = Solution(
                *self.iterate(field), band.struct.flux, potential, Progress(self._passes, left)
            )
            if field in newtons:
                solution = self._joined(field, solution, newtons[field])
            solution.progress.converged = solution.progress.criticality <= rtol
            solutions[field] = solution
        return solutions

    def _run_watched(self) -> float:
        """Take the passes with the TAO's tolerance, and return that."""
        tao = self._tao
        rtol = tao.getTolerances()[0]
        self._negligible = _negligible(rtol)
        if self._has_tao_options or tao.getMonitor():
            self._run_in_tao(tao.solve)
        else:
            with phase("FPSolve"):
                tao.setConvergedReason(Reason.CONTINUE_ITERATING)
                self._run(tao)
        return rtol

    def iterate(self, field: int) -> tuple[Indices, Floats]:
        nodes, values = self._moves.bands[field].values()
        box = self._problems[field].box
        if self._boxes[field] is not box:
            np.clip(values, box.lower[nodes], box.upper[nodes], out=values)
        return nodes, values

    def _run(self, tao: PETSc.TAO) -> None:
        """Take passes until the TAO has a reason to stop."""
        floors = self._floors()
        self._noisy = {}
        if self._noise.is_possible:
            is_shared = not self._moves.are_independent
            self._noisy = self._noise.find(self._problems, self._negligible, is_shared)
        bands = []
        sweeps = []
        thresholds = []
        self._boxes = {}
        for place, (field, problem) in enumerate(self._problems.items()):
            bands.append(self._moves.bands[field])
            sweeps.append(self._sweeps[problem.is_local])
            thresholds.append(CAPACITY_THRESHOLD * problem.violation)
            self._boxes[field] = problem.box
            if noise := self._noisy.get(field):
                self._boxes[field] = self._noise.without_borderline(problem.box, noise)
                floors[place] = noise.raised(floors[place])
        boxes = list(self._boxes.values())
        first = self._moves.first_pass(bands, boxes, floors, sweeps, thresholds)
        later_passes = LaterPasses(self._moves, bands, first)
        for passes in range(1, _MAX_PASSES + 1):
            self._passes = passes
            violations = self._violations_that_matter(later_passes)
            self._left = self._fractions_left(violations)
            self._largest_left = max(violations)
            is_last = self._show_pass() if self._is_watched else not any(self._left.values())
            if is_last or passes == _MAX_PASSES:
                break
            self._next_pass(later_passes, passes)
        for field, noise in self._noisy.items():
            if not self._left[field]:
                self._pay_for_noise(field, noise)

    def _pay_for_noise(self, field: int, noise: NoiseLevel) -> None:
        """Make up for the mass that clipping a field's noise will make."""
        self._donors.return_mass(self._moves.bands[field], self._problems[field].box, noise)

    def _pay_after_hand_over(self, field: int, newton: Solution | None) -> None:
        """Enter Newton's changes as the band's own, and then make up for the noise."""
        if newton is not None:
            changes = newton.values - self._present_values(field)[newton.nodes]
            self._moves.bands[field].add(newton.nodes, self.graph.mass[newton.nodes] * changes)
        self._pay_for_noise(field, self._noisy[field])

    def _violations_that_matter(self, later_passes: LaterPasses) -> list[float]:
        """Return the largest violation that each field has left, or 0 if it is done."""
        violations = later_passes.violations()
        if not any(violations):
            return violations
        if not self.graph.components.several:
            violations = [
                violation * (violation > _NEGLIGIBLE_LEFTOVER * problem.violation)
                for violation, problem in zip(violations, self._problems.values(), strict=True)
            ]
        if self._only_noise_is_left(later_passes, violations):
            return [0.0] * len(violations)
        return violations

    def _only_noise_is_left(self, later_passes: LaterPasses, violations: list[float]) -> bool:
        """Return whether all that is left is faint and far from capacity, and if so note that."""
        busy = [place for place, violation in enumerate(violations) if violation]
        is_overdue = self._passes >= (_PASSES_IN_NOISE if self._noisy else _MAX_PASSES)
        if not (busy and (is_overdue or all(map(later_passes.must_look_far, busy)))):
            return False
        fields = list(self._problems)
        noisy = {}
        for place in busy:
            field = fields[place]
            box = self._boxes[field]
            present = functools.partial(self._present_values, field)
            known = self._noisy.get(field)
            if known and self._noise.is_below(box, known.leftover(), violations[place], present):
                continue
            is_last = self._passes == _MAX_PASSES
            problem = self._problems[field]._replace(box=box)
            if not (found := self._noise.of_leftover(problem, violations[place], present, is_last)):
                return False
            noisy[field] = found
        self._noisy |= noisy
        return True

    def _next_pass(self, later_passes: LaterPasses, passes: int) -> None:
        later_passes.nearby()

    def _floors(self) -> list[Floats]:
        """Return, for each field and component, the violation that is not worth a path."""
        graph = self.graph
        problems = self._problems.values()
        if not graph.components.several:
            for field, problem in self._problems.items():
                self._one_floor[field][0] = self._negligible * problem.violation
            return [self._one_floor[field] for field in self._problems]
        # The overlap may name a component on a rank that has none.
        largest = [np.zeros(graph.components.count + 1) for _ in problems]
        for problem, by_component in zip(problems, largest, strict=True):
            graph.lib.largest_by_component(graph.struct, problem.box.struct, pointer(by_component))
        graph.components.reduce_each(largest, MPI.MAX)
        return [self._negligible * by_component for by_component in largest]

    def _fractions_left(self, violations: list[float]) -> dict[int, float]:
        problems = enumerate(self._problems.items())
        return {field: violations[k] / problem.violation for k, (field, problem) in problems}

    def _show_pass(self) -> bool:
        """Show the iterate to the TAO and its monitors, and return whether it is the last."""
        tao = self._tao
        left = max(self._left.values())
        self._show(self._passes, self._largest_left, left)
        if not tao.getConvergedReason():
            if not left:
                tao.setConvergedReason(Reason.CONVERGED_GATOL)
            elif self._passes >= min(_MAX_PASSES, tao.getMaximumIterations()):
                tao.setConvergedReason(Reason.CONVERGED_STEPTOL)
        return bool(tao.getConvergedReason())

    def _hand_over(self, fields: list[int]) -> dict[int, Solution]:
        """Let Newton finish these fields, or failing that start them again."""
        self._newtons = self._newtons or self._create_newtons(min(self._rtol, _HAND_OVER_RTOL))
        try:
            return self._finish(fields)
        except ConvergenceError:
            self._newtons = ()
            self._kept_from_newton = set()
        for field in fields:
            self._moves.bands[field].clear()
        return solve_each(self._create_newtons(self._rtol), {k: self._problems[k] for k in fields})

    def _finish(self, fields: list[int]) -> dict[int, Solution]:
        """Let Newton go on from where the passes stand, so that what is done stays local."""
        boxes = [
            self._problems[field].box.with_target(self._present_values(field)) for field in fields
        ]
        for place, field in enumerate(fields):
            noise = self._noisy.get(field) if self._moves.are_independent else None
            if noise and (quiet := self._noise.without_noise(boxes[place], noise)):
                boxes[place] = quiet
                self._kept_from_newton.add(field)
        triples = zip(fields, boxes, largest_violations(self.graph, boxes), strict=True)
        rest = {
            field: self._problems[field]._replace(box=box, violation=v) for field, box, v in triples
        }
        rest = self._worth_solving(rest)
        return solve_each(self._newtons, rest) if rest else {}

    def _create_newtons(self, rtol: float) -> Sequence[Solver]:
        newtons = [DualNewton(self.graph, self.options, rtol) for _ in self._moves.bands]
        for newton in newtons:
            # A small tao_max_it is meant for the passes.
            newton.tao.setMaximumIterations(max(newton.tao.getMaximumIterations(), MAX_ITERATIONS))
        return newtons

    def _worth_solving(self, problems: dict[int, SolverProblem]) -> dict[int, SolverProblem]:
        return {field: problem for field, problem in problems.items() if problem.violation}

    def _present_values(self, field: int) -> Floats:
        received = self._moves.bands[field].received[: self.graph.size]
        return self._problems[field].box.target + ratio(received, self.graph.mass)

    def _joined(self, field: int, passes: Solution, newton: Solution) -> Solution:
        """Return one solution for the passes and for Newton's method after it."""
        progress = replace(
            passes.progress + newton.progress,
            criticality=newton.progress.criticality,
            handed_over=True,
        )
        flux = passes.flux + newton.flux
        if field in self._kept_from_newton:
            return passes._replace(flux=flux, progress=progress)
        values = self._present_values(field)
        values[newton.nodes] = newton.values
        nodes = np.flatnonzero(values != self._problems[field].box.target).astype(np.int32)
        return Solution(
            nodes,
            values[nodes],
            flux,
            lambda: passes.potential() + newton.potential(),
            progress,
        )

    def _potential(self, field: int) -> Floats:
        """Return the potential whose fluxes make the same change. The passes' own have none."""
        received = self._moves.bands[field].received[: self.graph.size]
        if field in self._kept_from_newton or (field in self._noisy and not self._left[field]):
            received = received + self._moves.bands[field].clipped
        return NeumannSolver(self.graph, self.options).solve_scaled(received, ACCURATE)


def _negligible(rtol: float) -> float:
    return min(NEGLIGIBLE * max(rtol / _THINNING_FROM, 1.0) ** 2, _MOST_NEGLIGIBLE)
