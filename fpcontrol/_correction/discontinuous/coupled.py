"""The two stages for discontinuous fields whose sum has bounds."""

from collections.abc import Callable

import numpy as np

from fpcontrol._correction.base import (
    ActiveSet,
    Correction,
    Corrector,
    Infeasibility,
    Outcome,
    Problems,
)
from fpcontrol._correction.discontinuous.two_stage import TwoStageCorrector
from fpcontrol._correction.total.block import with_implied_bounds
from fpcontrol._correction.total.corrector import TotalCorrector
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.options import Options

_TRADED = (
    "The fields did not fit the total together within some cell, so this call has no derivative."
)


class CoupledTwoStageCorrector(TwoStageCorrector):
    """The two stages, followed by trades between the fields if a cell could not hold its means.

    The first stage fits each field's mean by itself, and their sum. A group of fields may still not
    fit within a cell. That cell then keeps its bounds, and its component of the mesh returns the
    mass.
    """

    def __init__(
        self,
        graphs: Graphs,
        across: Corrector,
        inside: Callable[[FluxGraph], Corrector],
        options: Options,
    ) -> None:
        super().__init__(graphs, across, inside, level=False)
        self._options = options
        self._whole: TotalCorrector | None = None
        graphs.nodes.on_update(self._follow_graph)

    def _on_whole_mesh(self, problems: Problems) -> TotalCorrector:
        count = len(problems.fields)
        self._whole = self._whole or TotalCorrector(self._graphs.joined(), count, (), self._options)
        return self._whole

    def infeasibility(self, problems: Problems) -> Infeasibility | None:
        return self._on_whole_mesh(problems).infeasibility(problems)

    def correct(self, problems: Problems) -> Outcome:
        made = None
        # Bounds give way at the nodes, and never for the means alone.
        if problems.relaxation != "bounds":
            (made, active), cells_fit = self._within_implied(problems)
            if cells_fit:
                return made, active

        def approximate(widened: Problems | None) -> list[Correction]:
            return (
                made
                or self._within_implied((widened or problems)._replace(relaxation="mass"))[0][0]
            )

        whole = self._on_whole_mesh(problems)
        nothing = np.empty(0, np.int8)
        return whole.repair(problems, approximate), [
            ActiveSet(nothing, nothing, no_derivative=_TRADED)
        ]

    def _within_implied(self, problems: Problems) -> tuple[Outcome, bool]:
        """Both stages. A mean must fit the range that all bounds together leave each node."""
        implied = with_implied_bounds(self._graphs.nodes, problems)
        return self._both_stages(problems, self._of_means(implied))

    def _follow_graph(self, pattern_changed: bool) -> None:
        self._whole = None
