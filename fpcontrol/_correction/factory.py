"""Puts together the corrector that a space and a choice of solver need."""

import functools
from collections.abc import Callable

from fpcontrol._correction.base import Corrector
from fpcontrol._correction.corrector import GraphCorrector
from fpcontrol._correction.discontinuous.coupled import CoupledTwoStageCorrector
from fpcontrol._correction.discontinuous.two_stage import TwoStageCorrector
from fpcontrol._correction.total.corrector import TotalCorrector
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._solvers.catalogue import SolverConfig


def create_corrector(graphs: Graphs, fields: int, choice: SolverConfig) -> Corrector:
    """The corrector for so many fields. Collective."""
    if graphs.members is not None and choice.objective is not None:
        raise ValueError("From DG degree 1 on, only the default objective is defined.")
    across = _on_graph(graphs.across, fields, choice)
    if graphs.members is None:
        return across
    in_cells = SolverConfig(
        "newton", choice.options.nested("cell_"), choice.rtol, None, choice.coupled
    )
    inside: Callable[[FluxGraph], Corrector] = functools.partial(
        _on_graph, fields=fields, choice=in_cells
    )
    if choice.coupled and not choice.finds_optimum:
        inside = functools.partial(
            TotalCorrector, fields=fields, solver=None, options=choice.options
        )
    if choice.coupled:
        return CoupledTwoStageCorrector(graphs, across, inside, choice.options)
    return TwoStageCorrector(graphs, across, inside, level=not choice.finds_optimum)


def _on_graph(graph: FluxGraph, fields: int, choice: SolverConfig) -> Corrector:
    kind = TotalCorrector if choice.coupled else GraphCorrector
    return kind(graph, fields, choice.create(graph, fields), choice.options)
