"""Nodes whose two bounds coincide, in the active set of a derivative.

A solver holds such a node only if the correction reaches it. The derivative must hold it in any
case, since the least change of its target would make it active.
"""

import numpy as np

from fpcontrol._arrays import LOWER, Flags
from fpcontrol._correction.base import ActiveSet
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs


def with_pinned_nodes(graphs: Graphs, sets: list[ActiveSet], pinned: Flags) -> list[ActiveSet]:
    """Return each stage's active set with these nodes, given by row. Collective.

    The mean of a DG cell is pinned if all of its nodes are.
    """
    by_stage = [pinned]
    if graphs.cell_nodes is not None:
        by_stage.insert(0, pinned[:, graphs.cell_nodes].all(axis=2))
    return list(map(_with_pinned, graphs.distinct(), sets, by_stage))


def _with_pinned(graph: FluxGraph, active: ActiveSet, pinned: Flags) -> ActiveSet:
    components = graph.components
    is_free = (active.sides == 0) & (active.held == 0)
    sides = np.where(is_free & pinned, LOWER, active.sides).astype(np.int8)
    free_counts = [components.sum(row.astype(float)) for row in is_free & ~pinned]
    # Without a free node, a component has nothing to solve for: it lies on its bounds.
    has_choice = np.array(free_counts)[:, components.label] > 0
    held = np.where(has_choice | (active.held != 0), active.held, sides)
    return active._replace(sides=sides * has_choice, held=held)
