"""Makes fields whose sum has bounds admissible, with exact masses, and without a solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Floats, Sides, ratio
from fpcontrol._correction.base import Corrector, Infeasibility, Measurement, Outcome, Relaxation
from fpcontrol._correction.correction import (
    Changes,
    Correction,
    Relaxed,
    sum_over_ranks,
    tally_changes,
    with_relaxation,
)
from fpcontrol._correction.feasibility import measure_capacities
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.total.block import BlockBox, Rebalancer, Workspace
from fpcontrol._correction.total.gale import GaleTest, MassChanges, group_ranges
from fpcontrol._graph.box import largest_violation
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options, phase
from fpcontrol._solvers.base import Solution
from fpcontrol._solvers.linear.neumann import ACCURATE, NeumannSolver

# These numbers decide the result.

# The widening of the bounds over the least that is needed, since a solver is slow without capacity.
# It is not round, so that tidy data do not land on a bound, where round-off would decide.
_WIDENING_MARGIN = 1.0731
# The most rounds, each of which doubles the widening.
_WIDENING_ROUNDS = 10


@dataclass
class JointMeasurement(Measurement):
    """Whether the masses of fields with a total fit together."""

    graph: FluxGraph
    problems: Problems
    gale: GaleTest

    def infeasibility(self) -> Infeasibility | None:
        return self.gale.infeasibility(self.graph, self.problems)


class AdmissibleSet(NamedTuple):
    """The bounds and the masses that the result of a call must have.

    Attributes:
        problems: The problems that were asked.
        box: Their targets, within the bounds that hold after any relaxation.
        gale: The change of each mass with which they fit those bounds.
        mass_changes: What the report says about those changes.
        is_widened: Whether the bounds were relaxed.
    """

    problems: Problems
    box: BlockBox
    gale: GaleTest
    mass_changes: MassChanges
    is_widened: bool


class TotalProjection(Corrector[JointMeasurement]):
    """Projects each node into all bounds, and rebalances the fields until each mass is exact.

    By itself this suits the cells of a DG field. After a solver, it removes the solver's error.

    Attributes:
        workspace: The arrays, whose contents last until the next `measure` or `admissible_set`.
    """

    def __init__(self, graph: FluxGraph, fields: int, options: Options) -> None:
        self._graph = graph
        self._rows = fields + 1
        self._neumann = NeumannSolver(graph, options)
        self._rebalancer = Rebalancer(graph, self._rows)
        self.workspace = Workspace(graph, self._rows)
        graph.on_update(self._follow_graph)

    def measure(self, problems: Problems) -> JointMeasurement:
        box = self.workspace.targets_in_bounds
        box.fill(problems)
        return JointMeasurement(graph=self._graph, problems=problems, gale=self._test(box))

    def _test(self, box: BlockBox) -> GaleTest:
        implied = self.workspace.targets_in_other_bounds
        box.imply_bounds(into=implied)
        sums = measure_capacities(self._graph, box.rows + implied.rows)
        return GaleTest(sums[: self._rows], sums[self._rows :], group_ranges(self._graph, box))

    def admissible_set(
        self, measurement: JointMeasurement, relaxation: Relaxation
    ) -> AdmissibleSet:
        """Make the relaxation, and return what must hold after it."""
        box = self.workspace.targets_in_bounds
        box.fill(measurement.problems)
        gale = measurement.gale
        if relaxation == "bounds":
            gale = self._widen(box, gale, measurement.problems)
        return AdmissibleSet(
            problems=measurement.problems,
            box=box,
            gale=gale,
            mass_changes=gale.mass_changes(self._graph),
            is_widened=relaxation == "bounds",
        )

    def _widen(self, box: BlockBox, gale: GaleTest, problems: Problems) -> GaleTest:
        """Widen the box evenly and in place until the masses fit, and return its new test.

        First each field's bounds, and the total's, are widened by what that mass lacks by itself.
        If the masses still do not fit together, all are widened alike; a fixed sum stays fixed.
        """
        graph = self._graph
        components = graph.components
        is_infeasible = gale.beyond_solver_error()
        may_move = np.ones(box.values.shape)
        for field, problem in enumerate(problems.fields):
            may_move[field, problem.fixed] = 0.0
        may_move[-1] = may_move[:-1].max(axis=0)
        volumes = np.column_stack([components.sum(graph.mass * row) for row in may_move])
        for side, bounds, capacity in (
            (LOWER, box.lower, gale.above),
            (UPPER, box.upper, gale.below),
        ):
            defects = np.where(is_infeasible[:, None], np.maximum(-capacity, 0.0), 0.0)
            bounds -= side * ratio(defects, volumes)[components.label].T * may_move

        may_move[-1] *= box.lower[-1] < box.upper[-1]
        for doublings in range(_WIDENING_ROUNDS):
            gale = self._test(box)
            is_infeasible = is_infeasible & gale.beyond_round_off()
            if not components.on_any_rank([is_infeasible.any()])[0]:
                return gale
            wanted = _WIDENING_MARGIN * 2**doublings * gale.infeasibility_by_component / 2
            defects = np.where(is_infeasible, wanted, 0.0)
            widening = ratio(defects, volumes[:, -1])[components.label] * may_move
            box.lower -= widening
            box.upper += widening
        return self._test(box)

    def correct(self, measurement: JointMeasurement, relaxation: Relaxation) -> Outcome:
        admissible = self.admissible_set(measurement, relaxation)
        result = self.workspace.values_in_bounds
        result.values[:] = admissible.box.values
        corrections, _ = self.make_exact(admissible, result, solutions=None)
        return Outcome(corrections=corrections, active_sets=[])

    def repair(
        self, admissible: AdmissibleSet, approximate: Sequence[Correction]
    ) -> list[Correction]:
        """Give another method's corrections the exact masses."""
        result = self.workspace.values_in_bounds
        result.values[:] = admissible.box.values
        for field, correction in enumerate(approximate):
            result.values[field] = correction.changes.applied_to(result.values[field])
        exact, _ = self.make_exact(admissible, result, solutions=None)
        return list(map(Correction.then, approximate, exact))

    def make_exact(
        self, admissible: AdmissibleSet, result: BlockBox, solutions: dict[int, Solution] | None
    ) -> tuple[list[Correction], Sides]:
        """Change the result in place until its bounds and its masses are exact.

        Args:
            admissible: What must hold.
            result: Approximate values, within the bounds of ``admissible``.
            solutions: By field, the solutions that gave those values; None if there is no solver.

        Returns:
            The corrections, and the bound that holds each row at each massless node.
        """
        graph = self._graph
        gale = admissible.gale
        targets = admissible.box.values
        with phase("FPRepairMass"):
            massless_sides = result.project(targets, is_solved=bool(solutions))
            self._rebalancer.rebalance(result, targets, gale.gains, gale.sizes, solutions)

        total = admissible.problems.total
        total_violation = 0.0
        if admissible.is_widened and total is not None:
            sums = result.values[:-1].sum(axis=0)
            total_violation = largest_violation(graph, total.with_target(sums))

        boxes = admissible.problems.boxes()
        shares = []
        progress = []
        for field, box in enumerate(boxes):
            solution = (solutions or {}).get(field)
            changes = Changes.everywhere(result.values[field].copy())
            size = graph.components.total(gale.sizes[:, field])
            flux = solution.flux if solution else 0.0
            shares.append(tally_changes(graph, box, changes, size, flux))
            progress.append(solution.progress if solution else None)

        corrections = []
        for field, correction in enumerate(sum_over_ranks(graph, shares, progress)):
            relaxed: Relaxed = "bounds" if admissible.is_widened else None
            if admissible.mass_changes.is_changed[field]:
                relaxed = "mass"
            correction = correction._replace(total_misfit=admissible.mass_changes.relative_defect)
            corrections.append(
                with_relaxation(graph, boxes[field], correction, relaxed, total_violation)
            )
        return corrections, massless_sides

    def potential(self, field: int) -> Floats:
        result = self.workspace.values_in_bounds.values[field]
        target = self.workspace.targets_in_bounds.values[field]
        return self._neumann.solve_scaled(self._graph.mass * (result - target), ACCURATE)

    def iterate(self, field: int) -> Floats:
        raise ValueError("iterate() works inside a monitor, and not with a total.")

    def _follow_graph(self, pattern_changed: bool) -> None:
        if pattern_changed:
            self._rebalancer = Rebalancer(self._graph, self._rows)
