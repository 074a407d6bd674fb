"""Correction of a discontinuous field: the cell means first, then each cell by itself."""

from dataclasses import replace

import numpy as np

from fpcontrol.solvers.base import Box
from fpcontrol.solvers.corrector import Correction, Corrector, largest_violation, summarize
from fpcontrol.solvers.feasibility import Limits
from fpcontrol.solvers.kernels import Floats


def correct_in_two_stages(
    across: Corrector,
    inside: Corrector,
    cells: np.ndarray,
    box: Box,
    violation: float,
    limits: Limits,
) -> Correction:
    """Move mass between cells only if a mean is out of range, and the rest within cells.

    Args:
        across: The corrector on the graph of the cells.
        inside: The corrector on the graph of the nodes, in which each cell is a piece.
        cells: The nodes of each cell.
        box: The target and its bounds at the nodes.
        violation: The target's largest violation.
        limits: How far the bounds may give way.
    """
    graph, nodes = inside.graph, np.ascontiguousarray(cells.T)
    masses = graph.mass[nodes]
    totals = masses.sum(axis=0)
    shares = masses / np.where(totals > 0, totals, 1.0)

    def mean(values: Floats) -> Floats:
        return (shares * np.where(shares > 0, values[nodes], 0.0)).sum(axis=0)

    means = Box(mean(box.target), mean(box.lower), mean(box.upper))
    is_fixed = np.zeros(graph.size, bool)
    is_fixed[limits.fixed] = True
    cell_limits = Limits(
        limits.policy,
        np.flatnonzero(is_fixed[nodes].all(axis=0)),
        None if limits.hard is None else (mean(limits.hard[0]), mean(limits.hard[1])),
    )
    first = across.correct(means, largest_violation(across.graph, means), cell_limits)

    target = box.target.copy()
    target[cells[first.nodes]] += (first.values - means.target[first.nodes])[:, None]
    shifted = Box(target, box.lower, box.upper)
    # Every mean now fits to round-off, unless the first stage let the bounds give way.
    policy = "keep-mass" if first.report.remaining_violation else "keep-bounds"
    second = inside.correct(
        shifted, largest_violation(graph, shifted), replace(limits, policy=policy)
    )

    report = replace(
        first.report,
        max_violation=violation,
        iterations=first.report.iterations + second.report.iterations,
        linear_iterations=first.report.linear_iterations + second.report.linear_iterations,
    )
    size = float((graph.mass * np.abs(box.target)).sum())
    everywhere = np.arange(graph.size, dtype=np.int32)
    return summarize(graph, box, everywhere, second.applied_to(target), size, report)
