"""Puts together the corrector that a space and a choice of solver need."""

from fpcontrol._correction.base import Corrector
from fpcontrol._correction.corrector import GraphCorrector
from fpcontrol._correction.two_stage import TwoStageCorrector
from fpcontrol._graph.graphs import Graphs
from fpcontrol._solvers.catalogue import Choice


def create_corrector(graphs: Graphs, fields: int, choice: Choice) -> Corrector:
    """The corrector for so many fields. Collective."""
    if graphs.members is not None and choice.objective is not None:
        raise ValueError("From DG degree 1 on, only the default objective is defined.")
    across = GraphCorrector(graphs.across, choice.create(graphs.across, fields), choice.options)
    if graphs.members is None:
        return across
    in_cells = Choice("newton", choice.options.nested("cell_"), choice.rtol)
    inside = GraphCorrector(graphs.nodes, in_cells.create(graphs.nodes, fields), in_cells.options)
    return TwoStageCorrector(graphs, across, inside)
