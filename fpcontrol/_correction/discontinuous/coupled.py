"""The two stages for discontinuous fields whose sum has bounds."""

from collections.abc import Callable

import numpy as np

from fpcontrol._correction.base import ActiveSet, Correction, Corrector, Problems, Solution
from fpcontrol._correction.discontinuous.two_stage import TwoStageCorrector
from fpcontrol._correction.total.corrector import TotalCorrector
from fpcontrol._correction.total.stack import with_implied_bounds
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.options import Options
from fpcontrol.errors import InfeasibleBoundsError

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

    def correct(self, problems: Problems) -> Solution:
        made = None
        try:
            # Bounds give way at the nodes, and never for the means alone.
            policy = "raise" if problems.policy == "keep-mass" else problems.policy
            (made, active), cells_fit = self._within_implied(problems._replace(policy=policy))
            if cells_fit:
                return made, active
        except InfeasibleBoundsError:
            if problems.policy != "keep-mass":
                raise

        def approximate(widened: Problems | None) -> list[Correction]:
            if made and widened is None:
                return made
            return self._within_implied((widened or problems)._replace(policy="keep-bounds"))[0][0]

        whole = TotalCorrector(self._graphs.joined(), len(problems.fields), None, self._options)
        nothing = np.empty(0, np.int8)
        return whole.repair(problems, approximate), [ActiveSet(nothing, nothing, obstacle=_TRADED)]

    def _within_implied(self, problems: Problems) -> tuple[Solution, bool]:
        """Both stages. A mean must fit the range that all bounds together leave each node."""
        return self._both_stages(problems, with_implied_bounds(self._graphs.nodes, problems))
