"""The two stages for discontinuous fields whose sum has bounds."""

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import ActiveSet, Corrector, Outcome, Relaxation
from fpcontrol._correction.discontinuous.two_stage import TwoStages
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.total.block import with_implied_bounds
from fpcontrol._correction.total.projection import JointMeasurement, TotalProjection
from fpcontrol._petsc.options import Options

_REBALANCED = ActiveSet(
    sides=np.empty(0, np.int8),
    held=np.empty(0, np.int8),
    no_derivative="The fields did not fit the total together within some cell, so this call has "
    "no derivative.",
)


class CoupledTwoStageCorrector(Corrector[JointMeasurement]):
    """The two stages, and a rebalancing of the fields if a cell could not hold its means.

    The first stage fits each field's mean by itself, and their sum. A group of fields may still not
    fit within a cell. That cell then keeps its bounds, and its component of the mesh returns the
    mass.
    """

    def __init__(self, stages: TwoStages, fields: int, options: Options) -> None:
        self._stages = stages
        self._fields = fields
        self._options = options
        self._projection: TotalProjection | None = None
        stages.graphs.nodes.on_update(self._follow_graph)

    @property
    def tao(self) -> PETSc.TAO:
        return self._stages.between_cells.tao

    def _on_whole_mesh(self) -> TotalProjection:
        """Return the projection on all nodes, with the components of the graph of the cells."""
        if self._projection is None:
            graph = self._stages.graphs.joined()
            self._projection = TotalProjection(graph, self._fields, self._options)
        return self._projection

    def measure(self, problems: Problems) -> JointMeasurement:
        return self._on_whole_mesh().measure(problems)

    def correct(self, measurement: JointMeasurement, relaxation: Relaxation) -> Outcome:
        projection = self._on_whole_mesh()
        if relaxation == "bounds":
            # Bounds are relaxed at the nodes, and never for the means alone.
            admissible = projection.admissible_set(measurement, relaxation)
            outcome, _ = self._correct_in_stages(admissible.box.as_problems(measurement.problems))
        else:
            outcome, kept_means = self._correct_in_stages(measurement.problems)
            if kept_means:
                return outcome
            admissible = projection.admissible_set(measurement, relaxation)
        corrections = projection.repair(admissible, outcome.corrections)
        return Outcome(corrections=corrections, active_sets=[_REBALANCED])

    def _correct_in_stages(self, problems: Problems) -> tuple[Outcome, bool]:
        # A mean must fit the range that all bounds together leave each node.
        implied = with_implied_bounds(self._stages.graphs.nodes, problems)
        return self._stages.correct(problems, self._stages.measure_means(implied), "mass")

    def potential(self, field: int) -> Floats:
        return self._stages.potential(field)

    def iterate(self, field: int) -> Floats:
        raise ValueError("iterate() works inside a monitor, and not for DG from degree 1 on.")

    def _follow_graph(self, pattern_changed: bool) -> None:
        self._projection = None
