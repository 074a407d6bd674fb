"""Correction of discontinuous fields: the cell means first, then each cell by itself."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import (
    ActiveSet,
    Corrector,
    Infeasibility,
    Measurement,
    Outcome,
    Relaxation,
)
from fpcontrol._correction.correction import (
    NO_CORRECTION,
    Changes,
    RankShare,
    sum_over_ranks,
    tally_changes,
    with_relaxation,
)
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import pointer
from fpcontrol._petsc.exchange import dot


class _CellStage(NamedTuple):
    """The second stage.

    Attributes:
        shares: This rank's statistics of each field's whole change, with the flux within cells.
        outcome: What the corrector within the cells did, if one ran.
    """

    shares: list[RankShare]
    outcome: Outcome | None


class TwoStages:
    """Moves mass between cells only if a mean is out of range, and the rest within cells.

    A cell can hold a mass within its bounds exactly if its mean lies between the means of the
    bounds. So after the first stage, the second always succeeds. Every method is collective.

    Args:
        graphs: Graphs with ``cell_nodes``.
        between_cells: The corrector on the graph of the cells.
        create_within_cells: Makes the corrector on the graph of the nodes, in which each cell is a
            component.
        may_clip_and_shift: Whether to clip each cell and shift its other nodes alike. That costs
            less than the optimum.
    """

    def __init__(
        self,
        graphs: Graphs,
        between_cells: Corrector,
        create_within_cells: Callable[[FluxGraph], Corrector],
        may_clip_and_shift: bool,
    ) -> None:
        assert graphs.cell_nodes is not None
        self.graphs = graphs
        self.between_cells = between_cells
        self._cell_nodes = graphs.cell_nodes
        self._may_clip_and_shift = may_clip_and_shift
        self._create_within_cells = create_within_cells
        self._within_cells = None if may_clip_and_shift else create_within_cells(graphs.nodes)

    def measure_means(self, problems: Problems) -> Measurement:
        """Measure the problems of the cell means."""
        given = problems.boxes() + ([problems.total] if problems.total else [])
        # Fields often share their bounds.
        rows = {id(row): row for box in given for row in (box.target, box.lower, box.upper)}
        stacked = self.graphs.cell_means(list(rows.values()), self.graphs.nodes.mass)
        means = dict(zip(rows, stacked, strict=True))

        def box_of_means(box: Box) -> Box:
            return Box(means[id(box.target)], means[id(box.lower)], means[id(box.upper)])

        boxes = [box_of_means(problem.box) for problem in problems.fields]
        violations = largest_violations(self.graphs.transport, boxes)
        fields = [
            FieldProblem(
                box=box,
                violation=violation,
                unpinned=box,
                global_bounds=(box.lower, box.upper),
                is_local=problem.is_local,
                fixed=self._fixed_cells(problem.fixed),
            )
            for problem, box, violation in zip(problems.fields, boxes, violations, strict=True)
        ]
        total = problems.total and box_of_means(problems.total)
        return self.between_cells.measure(problems._replace(fields=fields, total=total))

    def _fixed_cells(self, fixed_nodes: np.ndarray) -> np.ndarray:
        """Return the cells all of whose nodes have a Dirichlet condition."""
        if not len(fixed_nodes):
            return fixed_nodes
        is_fixed = np.zeros(self.graphs.nodes.size, bool)
        is_fixed[fixed_nodes] = True
        return np.flatnonzero(is_fixed[self._cell_nodes].all(axis=1))

    def correct(
        self, problems: Problems, of_means: Measurement, relaxation: Relaxation
    ) -> tuple[Outcome, bool]:
        """Correct the means, and then the cells. Also return whether each has kept its mean."""
        graph = self.graphs.nodes
        first = self.between_cells.correct(of_means, relaxation)
        shifts = [
            correction.changes.as_shifts(self.graphs.transport, box)
            for box, correction in zip(of_means.problems.boxes(), first.corrections, strict=True)
        ]
        # Every mean now fits to round-off, unless the first stage has relaxed the bounds.
        is_widened = any([correction.remaining_violation for correction in first.corrections])
        if self._may_clip_and_shift and not is_widened:
            shares = list(map(self._clip_and_shift, problems.boxes(), shifts))
            second = _CellStage(shares=shares, outcome=None)
        else:
            second = self._optimize_cells(problems, shifts, "bounds" if is_widened else "mass")

        in_cells = second.outcome.corrections if second.outcome else [NO_CORRECTION] * len(shifts)
        wholes = sum_over_ranks(graph, second.shares, [each.progress for each in in_cells])
        corrections = []
        for box, earlier, whole in zip(problems.boxes(), first.corrections, wholes, strict=True):
            if earlier.total_misfit:
                whole = whole._replace(total_misfit=earlier.total_misfit)
            whole = with_relaxation(graph, box, whole, earlier.relaxed, earlier.remaining_violation)
            corrections.append(earlier.then(whole))
        kept_means = all(
            abs(later.gained) <= ROUND_OFF * max(earlier.size, later.moved)
            for earlier, later in zip(first.corrections, in_cells, strict=True)
        )
        active_sets = []
        if first.active_sets and second.outcome:
            active_sets = first.active_sets + second.outcome.active_sets
        return Outcome(corrections=corrections, active_sets=active_sets), kept_means

    def _clip_and_shift(self, box: Box, shifts: Floats) -> RankShare:
        graph = self.graphs.nodes
        cells, nodes_per_cell = self._cell_nodes.shape
        nodes = np.empty(graph.size, np.int32)
        values = np.empty(graph.size)
        done = graph.lib.level_cells(
            graph.struct,
            cells,
            nodes_per_cell,
            pointer(self._cell_nodes),
            box.struct,
            pointer(shifts),
            pointer(nodes),
            pointer(values),
        )
        changes = Changes(nodes[: done.count], values[: done.count])
        return tally_changes(graph, box, changes, size=done.size, flux=done.moved / 2)

    def _optimize_cells(
        self, problems: Problems, shifts: Sequence[Floats], relaxation: Relaxation
    ) -> _CellStage:
        graph = self.graphs.nodes
        corrector = self._within_cells = self._within_cells or self._create_within_cells(graph)
        shifted_boxes = [
            box.with_target(box.target + self.graphs.distribute(shift))
            for box, shift in zip(problems.boxes(), shifts, strict=True)
        ]
        measurement = corrector.measure(problems.with_boxes(graph, shifted_boxes))
        outcome = corrector.correct(measurement, relaxation)
        shares = []
        for field, box in enumerate(problems.boxes()):
            shifted = shifted_boxes[field].target
            values = outcome.corrections[field].changes.applied_to(shifted)
            size = dot(graph.mass, np.abs(box.target))
            # Within a cell all nodes are neighbours, so mass crosses one edge.
            flux = dot(graph.mass, np.abs(values - shifted)) / 2
            shares.append(tally_changes(graph, box, Changes.everywhere(values), size, flux))
        return _CellStage(shares=shares, outcome=outcome)

    def potential(self, field: int) -> Floats:
        """Return the potential of the first stage, at the nodes."""
        return self.graphs.distribute(self.between_cells.potential(field))


@dataclass
class MeansMeasurement(Measurement):
    """Problems at the nodes, with the measurement of their cell means."""

    problems: Problems
    of_means: Measurement

    def infeasibility(self) -> Infeasibility | None:
        return self.of_means.infeasibility()


class TwoStageCorrector(Corrector[MeansMeasurement]):
    """The corrector for independent discontinuous fields."""

    def __init__(self, stages: TwoStages) -> None:
        self._stages = stages

    @property
    def tao(self) -> PETSc.TAO:
        return self._stages.between_cells.tao

    def measure(self, problems: Problems) -> MeansMeasurement:
        return MeansMeasurement(problems=problems, of_means=self._stages.measure_means(problems))

    def correct(self, measurement: MeansMeasurement, relaxation: Relaxation) -> Outcome:
        of_means = measurement.of_means
        if relaxation == "local bounds":
            of_means = self._with_global_bounds(measurement)
        outcome, _ = self._stages.correct(measurement.problems, of_means, relaxation)
        if not outcome.active_sets:
            return outcome

        # A cell whose mean is held lies on that bound throughout, even if it never left it.
        first, second = outcome.active_sets
        forced = np.array(list(map(self._stages.graphs.distribute, first.sides + first.held)))
        second = ActiveSet(
            sides=second.sides * (forced == 0), held=np.where(forced, forced, second.held)
        )
        return outcome._replace(active_sets=[first, second])

    def _with_global_bounds(self, measurement: MeansMeasurement) -> Measurement:
        """Add the means of the global bounds, which are needed only if local ones are relaxed."""
        mean = self._stages.graphs.mean
        of_means = copy.copy(measurement.of_means)
        fields = list(of_means.problems.fields)
        for field, problem in enumerate(measurement.problems.fields):
            if problem.is_local:
                lower, upper = problem.global_bounds
                fields[field] = fields[field]._replace(global_bounds=(mean(lower), mean(upper)))
        of_means.problems = of_means.problems._replace(fields=fields)
        return of_means

    def potential(self, field: int) -> Floats:
        return self._stages.potential(field)

    def iterate(self, field: int) -> Floats:
        raise ValueError("iterate() works inside a monitor, and not for DG from degree 1 on.")
