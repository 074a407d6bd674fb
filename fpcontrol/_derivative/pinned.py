"""Nodes whose two bounds coincide, in the active set of a derivative.

A solver holds such a node only if the correction reaches it. The derivative must hold it in any
case, since the least change of its target would make it active.
"""

from collections.abc import Collection

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Flags
from fpcontrol._correction.base import ActiveSet
from fpcontrol._correction.record import CallRecord
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs


def with_pinned_nodes(
    graphs: Graphs, sets: list[ActiveSet], call: CallRecord, moving_bounds: Collection[int]
) -> list[ActiveSet]:
    """Return the active set of each stage of a call, with its pinned nodes. Collective.

    The fields of ``moving_bounds`` have bounds that may part. Where those coincide the call lies on
    a kink, and the derivative is the one from inside.
    """
    pinned, is_closed = np.zeros((2, len(call.coinciding), graphs.nodes.size), bool)
    for row, coinciding in enumerate(call.coinciding):
        if coinciding is not None and row not in moving_bounds:
            pinned[row] = coinciding
    for field, following in enumerate(call.following):
        is_closed[field, np.intersect1d(following[LOWER], following[UPPER])] = True

    # A Dirichlet node follows its own target. Unless a total or other pinned nodes pass mass to it,
    # it needs no place in the set, and an idle call no solve.
    has_total = len(call.coinciding) > len(call.fixed)
    if not (has_total or graphs.nodes.exchange.on_any_rank((pinned & ~is_closed).any())):
        return sets

    pinned |= is_closed
    if not has_total:
        # A whole part without a range has nowhere to pass mass to. It counts as lying on its bound.
        for row in pinned:
            has_range = graphs.at_nodes(graphs.component_masses((~row).astype(float)) > 0)
            row &= has_range | (graphs.nodes.mass == 0)
    by_stage = [pinned]
    if graphs.cell_nodes is not None:
        by_stage.insert(0, pinned[:, graphs.cell_nodes].all(axis=2))
    return list(map(_with_pinned, graphs.distinct(), sets, by_stage))


def _with_pinned(graph: FluxGraph, active: ActiveSet, pinned: Flags) -> ActiveSet:
    """Return the active set of one stage, with its free pinned nodes on their lower bound."""
    components = graph.components
    is_free = (active.sides == 0) & (active.held == 0)
    sides = np.where(is_free & pinned, LOWER, active.sides).astype(np.int8)
    free_counts = [components.sum(row.astype(float)) for row in is_free & ~pinned]
    # Without a free node, a component has nothing to solve for: it lies on its bounds.
    has_free_node = np.array(free_counts)[:, components.label] > 0
    held = np.where(has_free_node | (active.held != 0), active.held, sides)
    return active._replace(sides=sides * has_free_node, held=held)
