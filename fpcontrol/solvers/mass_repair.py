"""Returns the mass that an inexact solve lost or gained, without leaving the bounds."""

import numpy as np

from fpcontrol.solvers.base import Box
from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Floats, Indices

_ROUND_OFF = 1e-15


def repair_mass(
    graph: FluxGraph, box: Box, size: Floats, nodes: Indices, values: Floats
) -> tuple[Indices, Floats]:
    """Values that have the target's mass on each piece. Collective.

    The leftover goes to the free nodes in proportion to their own correction, so it stays where
    mass moved anyway. Only if they cannot hold it do the other given nodes take part, and the
    rest of the piece last of all.

    Args:
        graph: The graph.
        box: The target and its bounds.
        size: ``Σ m|u|`` of each piece.
        nodes: The nodes that the solver visited.
        values: Their values, within the bounds.
    """
    pieces = graph.pieces
    for attempt in ("free", "visited", "all", "all"):
        if attempt == "all":
            everywhere = box.target.copy()
            everywhere[nodes] = values
            nodes, values = np.arange(graph.size, dtype=np.int32), everywhere
        index = nodes.astype(np.intp)
        target, lower, upper = box.target[index], box.lower[index], box.upper[index]
        mass, label = graph.mass[index], pieces.label[index]
        leftover = pieces.sum(mass * (values - target), label)
        if attempt == "free":
            some = np.flatnonzero((lower < values) & (values < upper))
            capacity = np.abs(values[some] - target[some])
        else:
            leftover[np.abs(leftover) <= _ROUND_OFF * size] = 0.0
            if not graph.exchange.any(leftover.any()):
                break
            some = np.flatnonzero(mass > 0)
            capacity = np.abs(leftover[label[some]]) / mass[some]
        value, lower, upper, label = values[some], lower[some], upper[some], label[some]
        capacity = np.minimum(capacity, np.where(leftover[label] > 0, value - lower, upper - value))
        held = np.maximum(pieces.sum(mass[some] * capacity, label), np.abs(leftover))
        share = np.divide(leftover, held, out=np.zeros_like(held), where=held > 0)
        values[some] = np.clip(value - share[label] * capacity, lower, upper)
    return nodes, values
