"""The coupled optimum, as a TAO type.

The dual unknowns are the multipliers ``y_k`` of each field's bounds, and the potentials are their
`Coupling`. A round minimizes the dual energy over each ``y_k`` in turn, which is the problem of one
field. Between rounds, conjugate gradients solve for all of them at once on the active sets.
"""

import itertools
from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import EPSILON, Flags, Floats, Indices, Sides, magnitude, ratio
from fpcontrol._graph.box import Box, largest_violation
from fpcontrol._graph.components import Components
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.exchange import dot
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import Reason, Solution, Solver, SolverProblem
from fpcontrol._solvers.coupled.control import LOOSEST, Energy, RoundControl
from fpcontrol._solvers.dual.newton import MAX_ITERATIONS, DualNewton
from fpcontrol._solvers.linear.conjugate_gradients import solve_on_active_sets
from fpcontrol.errors import ConvergenceError, about_field

# `benchmarks/fields.py total` shows what a change of these numbers does to the cost, and
# `tests/correction/test_total.py` to the distance from an outside solver's optimum.

# The error that a round may hide, relative to its own change. This decides the accuracy.
_SAFETY = 4.0
# The tolerance of conjugate gradients while the active sets change. This decides only the speed.
_LOOSE_SOLVE = 0.02
# The most iterations of conjugate gradients in one joint step. This decides only the speed.
_MAX_CG = 60
# The round-off of the energy, relative to the sizes of its terms.
_ENERGY_ROUND_OFF = 1e-11
# The round-off of the values, relative to the largest.
_VALUE_ROUND_OFF = 32 * EPSILON
# The relative residual at which a joint step has met a singular system. This decides only the
# speed.
_NO_GAIN = 0.5
# The share of its iterations after which one field's solve may count as stalled. This decides the
# result.
_FIELD_PATIENCE = 0.75
#: The default of ``tao_max_it``. Only a lower limit makes it an error to stop short of ``rtol``.
MAX_ROUNDS = 300


class Coupling:
    """The symmetric matrix ``C`` that turns the multipliers of a node into its potentials.

    Among the ``n`` fields that are unfixed on a component, with ``1`` a column of ones,

        C = [[I, −1], [−1ᵀ, n]]   if the slack is unfixed, with its row and column last,
        C = I − 1 1ᵀ / n          if the sum is fixed.

    The potentials ``C y`` sum to zero, so the fluxes keep the sum. ``C`` is the same throughout a
    component, and therefore commutes with ``L``.

    Args:
        components: Those of the graph.
        unfixed: For each field, the slack last, the components on which it is unfixed.

    Attributes:
        unfixed: The same as ones and zeros at the nodes; a single column if there is one component.
        count: How many fields are unfixed there, without the slack.
        diagonal: The matrix's diagonal, and one where it vanishes.
    """

    def __init__(self, components: Components, unfixed: Flags) -> None:
        self.unfixed = (unfixed if components.count == 1 else unfixed[:, components.label]).astype(
            float
        )
        self.count = self.unfixed[:-1].sum(axis=0)
        self._mean = ratio(1 - self.unfixed[-1], self.count)
        diagonal = self.unfixed * np.vstack(
            [np.tile(1 - self._mean, (len(unfixed) - 1, 1)), self.count]
        )
        self.diagonal = np.where(diagonal > 0, diagonal, 1.0)

    def __call__(self, rows: Floats) -> Floats:
        """Return the product with a row for each field. It vanishes where that field is fixed."""
        mixed = rows - (rows[-1] + self._mean * rows[:-1].sum(axis=0))
        mixed *= self.unfixed
        mixed[-1] = -self.unfixed[-1] * mixed[:-1].sum(axis=0)
        return mixed


class _FieldNewton(DualNewton):
    """The solver of one field in a round, which may stall near its optimum without an error.

    It does so in a component whose bounds are as narrow as a linear solver's noise throughout.
    """

    def _record(self, iteration: int, objective: float, distance: float) -> None:
        super()._record(iteration, objective, distance)
        tao = self._tao
        limit = tao.getMaximumIterations()
        is_late = limit >= MAX_ITERATIONS and iteration >= _FIELD_PATIENCE * limit
        if is_late and distance <= LOOSEST and not tao.getConvergedReason():
            tao.setConvergedReason(Reason.CONVERGED_STEPTOL)


class CoupledNewton(Solver):
    """Block coordinate descent on the dual energy, accelerated by joint Newton steps.

    An iteration is a round, and the TAO's solution is the first field's multiplier.
    """

    def __init__(self, graph: FluxGraph, fields: int, options: Options, rtol: float) -> None:
        self._newtons = [_FieldNewton(graph, options.nested("field_"), rtol) for _ in range(fields)]
        # The multipliers, and the changes of value that each would make by itself.
        self._multipliers, self._uncoupled_changes = np.zeros((2, fields, graph.size))
        super().__init__(graph, options, rtol, self._multipliers[0])
        self._problems: Mapping[int, SolverProblem] = {}
        self._coupling = Coupling(
            graph.components, np.zeros((fields, graph.components.count), bool)
        )
        self._changes = np.zeros((fields, 0))
        self._active: dict[int, tuple[Indices, Sides]] = {}
        self._round_off = 0.0

    def _configure(self, tao: PETSc.TAO) -> Mapping[str, object]:
        self._set_python_type(tao, self._run)
        tao.setMaximumIterations(MAX_ROUNDS)
        return {}

    def solve(self, problems: Mapping[int, SolverProblem]) -> dict[int, Solution]:
        unfixed = np.zeros((len(self._multipliers), self.graph.components.count), bool)
        for field, problem in problems.items():
            unfixed[field] = problem.to_solve
        self._problems = problems
        self._coupling = Coupling(self.graph.components, unfixed)
        self._active = {}
        sizes = (magnitude(problem.box.target) for problem in problems.values())
        self._round_off = _VALUE_ROUND_OFF * self.graph.exchange.global_max(max(sizes))[0]
        self._multipliers[:] = self._uncoupled_changes[:] = 0.0
        self._changes = np.zeros(self._multipliers.shape)
        self._run_in_tao(self._tao.solve)
        potentials = self._coupling(self._multipliers)
        return {field: self._solution(field, potentials[field]) for field in problems}

    def _solution(self, field: int, potential: Floats) -> Solution:
        box = self._problems[field].box
        sides = np.zeros(self.graph.size, np.int8)
        if field in self._active:
            sides[self._active[field][0]] = self._active[field][1]
        values = np.clip(box.target + self._changes[field], box.lower, box.upper)
        values = np.select([sides > 0, sides < 0], [box.lower, box.upper], values)
        nodes = np.arange(len(values), dtype=np.int32)
        flux = self.graph.flux(potential)
        return Solution(
            nodes=nodes,
            values=values,
            flux=flux,
            potential=potential.copy,
            progress=self.progress,
            sides=sides,
        )

    def _run(self, tao: PETSc.TAO) -> None:
        """Take rounds until the TAO has a reason to stop. PETSc calls this."""
        rtol = tao.getTolerances()[0]
        limit = tao.getMaximumIterations()
        control = RoundControl(rtol)
        accepted = self._multipliers.copy()
        for round_ in itertools.count(1):
            is_steady, largest_step = self._round(control.accuracy())
            error, has_stalled_field = self._error_of_round(largest_step)
            energy = self._energy()
            is_accepted = control.accepts(energy, error)
            self.progress.iterations = round_
            self._record(round_, energy.value * self.graph.unit, control.error)
            if tao.getConvergedReason():
                return
            if not is_accepted:
                self._assign(accepted)
                continue
            # A round may be undone, so the last one that can be accepted comes before the limit.
            is_last = limit >= MAX_ROUNDS and round_ >= limit - 2
            if has_stalled_field or control.has_stalled() or is_last:
                # Bounds and masses do not depend on the solver, so that is no reason to end a run.
                tao.setConvergedReason(Reason.CONVERGED_STEPTOL)
                return
            accepted = self._multipliers.copy()
            goal = min(rtol / control.error / _SAFETY, _LOOSE_SOLVE) if is_steady else _LOOSE_SOLVE
            multipliers, residual = self._joint_step(goal, control.damping)
            if residual > _NO_GAIN:
                control.note_singular_step()
                multipliers, _ = self._joint_step(_LOOSE_SOLVE, control.damping)
            self._assign(multipliers)

    def _error_of_round(self, largest_step: float) -> tuple[float, bool]:
        """Return the relative error, and whether it is that of a field whose solve has stalled."""
        graph = self.graph
        change, correction = graph.exchange.global_max(largest_step, magnitude(self._changes))
        # The round-off of many nodes can gather at one.
        change = max(change - self._round_off * graph.global_size**0.5, 0.0)
        error = _SAFETY * change / (correction or 1.0)
        solves = [self._newtons[field].progress for field in self._active]
        has_stalled = any(not solve.converged and solve.criticality > error for solve in solves)
        return max([error, *(solve.criticality for solve in solves)]), has_stalled

    def _round(self, accuracy: float) -> tuple[bool, float]:
        """Solve for each field in turn.

        Returns whether the active sets stayed as they were, and this rank's largest change of a
        value by one solve. The round's net change would not do: where the active sets contradict
        each other, each solve undoes the one before it.
        """
        graph = self.graph
        before = self._active
        self._active = {}
        largest_step = 0.0
        for field, problem in self._problems.items():
            diagonal = self._coupling.diagonal[field]
            newton = self._newtons[field]
            others = self._changes[field] - diagonal * self._uncoupled_changes[field]
            box = problem.box.with_target(problem.box.target + others)
            violation = largest_violation(graph, box)
            if violation > (self._round_off if problem.violation <= self._round_off else 0.0):
                newton.tao.setTolerances(gatol=accuracy)
                alone = problem._replace(box=box, violation=violation)
                try:
                    optimum = newton.optimize(alone)
                except ConvergenceError as cause:
                    with about_field(field):
                        raise ConvergenceError(
                            "With total=, the solve for this field did not converge. The fields "
                            "are unchanged. The option field_tao_max_it gives it more iterations."
                        ) from cause
                self.progress.linear_iterations += optimum.progress.linear_iterations
                self._active[field] = optimum.nodes, optimum.sides
                self._set(field, optimum.potential / diagonal)
            else:
                self._multipliers[field] = self._uncoupled_changes[field] = 0.0
            changes = self._coupling(self._uncoupled_changes)
            largest_step = max(largest_step, magnitude(changes[field] - self._changes[field]))
            self._changes = changes
        moved = before.keys() != self._active.keys() or any(
            not np.array_equal(before[field][0], nodes)
            for field, (nodes, _) in self._active.items()
        )
        return not graph.exchange.on_any_rank(moved), largest_step

    def _set(self, field: int, multiplier: Floats) -> None:
        self._multipliers[field] = multiplier
        self._uncoupled_changes[field] = ratio(
            self.graph.apply_laplacian(multiplier), self.graph.mass
        )

    def _assign(self, multipliers: Floats) -> None:
        for field in self._problems:
            self._set(field, multipliers[field])
            self._newtons[field].start_from(self._coupling.diagonal[field] * multipliers[field])
        self._changes = self._coupling(self._uncoupled_changes)

    def _energy(self) -> Energy:
        """Return the dual energy, and its round-off.

        A change of value is a difference of multipliers ``y``, so the round-off includes
        ``ε Σ m y²``. That term exposes the huge multipliers of a singular joint step, whose energy
        may look far lower than the optimum's.
        """
        energy = size = squared_norm = 0.0
        for field, (nodes, sides) in self._active.items():
            weighted = self.graph.mass[nodes] * self._multipliers[field, nodes]
            terms = (
                self._changes[field, nodes] / 2,
                _changes_to_bounds(self._problems[field].box, nodes, sides),
            )
            energy += dot(weighted, terms[0] - terms[1])
            size += dot(np.abs(weighted), np.abs(terms[0]) + np.abs(terms[1]))
            squared_norm += dot(weighted, self._multipliers[field, nodes])
        energy, size, squared_norm = self.graph.exchange.global_sum(energy, size, squared_norm)
        return Energy(energy, _ENERGY_ROUND_OFF * size + EPSILON * squared_norm)

    def _joint_step(self, rtol: float, damping: float) -> tuple[Floats, float]:
        """Return a step towards the multipliers that put all active nodes on their bounds at once.

        The system is singular where the active sets leave a group of fields no freedom. Damping
        adds that fraction of each field's own block, as in the Levenberg–Marquardt method. Also
        returns the relative residual.
        """
        graph = self.graph
        nodes = {field: active for field, (active, _) in self._active.items()}
        residuals = np.zeros(self._multipliers.shape)
        for field, (active, sides) in self._active.items():
            residuals[field, active] = (
                _changes_to_bounds(self._problems[field].box, active, sides)
                - self._changes[field, active]
            )
        released, degenerate = self._release(residuals, nodes)

        def couple(rows: Floats) -> Floats:
            potentials = self._coupling(rows)
            return potentials + damping * self._coupling.diagonal * rows if damping else potentials

        def precondition(field: int, active: Indices, masses: Floats) -> Floats:
            return self._newtons[field].precondition(active, masses)

        step, iterations, residual = solve_on_active_sets(
            graph, nodes, graph.mass * residuals, couple, precondition, rtol, _MAX_CG
        )
        self.progress.linear_iterations += iterations
        multipliers = self._multipliers + step
        unfixed = np.broadcast_to(self._coupling.unfixed, multipliers.shape)[:, degenerate]
        multipliers[:, degenerate] -= unfixed * multipliers[released, degenerate]
        return multipliers, residual

    def _release(
        self, residuals: Floats, held: dict[int, Indices]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where all fields are held and their bounds miss the sum, let one make up for it.

        Adding one number to all multipliers of a node changes no potential. The energy then falls
        until one of them is zero, and that is the field. Returns it, and the nodes.
        """
        active = np.zeros(self._multipliers.shape, bool)
        for field, active_nodes in held.items():
            active[field, active_nodes] = True
        nodes = np.flatnonzero(active.sum(axis=0) == self._coupling.unfixed.sum(axis=0))
        gaps = residuals[:, nodes].sum(axis=0)
        ahead = -np.sign(gaps) * self._multipliers[:, nodes]
        ahead = np.where(ahead >= 0, np.abs(self._multipliers[:, nodes]), np.finfo(float).max)
        fields = np.where(active[:, nodes], ahead, np.inf).argmin(axis=0)
        residuals[fields, nodes] -= gaps
        is_beyond_round_off = np.abs(gaps) > self._round_off
        return fields[is_beyond_round_off], nodes[is_beyond_round_off]


def _changes_to_bounds(box: Box, nodes: Indices, sides: Sides) -> Floats:
    """Return the changes that put these nodes on their bounds."""
    return np.where(sides > 0, box.lower[nodes], box.upper[nodes]) - box.target[nodes]
