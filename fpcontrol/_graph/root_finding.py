"""Finds the roots of monotone functions, and projects onto a box with a fixed sum.

The method is that of Dai and Fletcher, *New algorithms for singly linearly constrained quadratic
programs subject to lower and upper bounds* (2006).
"""

from collections.abc import Callable

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats
from fpcontrol._graph.components import Components
from fpcontrol._graph.flux_graph import FluxGraph

# These numbers decide the result.

# The size of a sum or a bracket that cannot be told from zero, relative to its terms.
_RESOLUTION = 4 * EPSILON
# The most trials. Every second one bisects, so they suffice for any bracket of doubles.
_MAX_TRIALS = 300


def find_roots(
    evaluate: Callable[[Floats], tuple[Floats, Floats, Flags]],
    mean_slopes: Floats,
    components: Components,
    farthest: float = np.inf,
) -> Floats:
    """Return the roots of several rising functions, starting from zero. Collective.

    The last call of ``evaluate`` is at those roots.

    Each root is bracketed, and then approached by the local slope, by secants or by bisection.

    Args:
        evaluate: Gives the residuals, their slopes, and which of them are not yet small enough.
        mean_slopes: They set the first stride where a local slope vanishes.
        components: Those of the graph; other ranks may have further functions.
        farthest: The largest root to try.
    """
    root, stride, left_residual, right_residual = np.zeros((4, len(mean_slopes)))
    left = np.full(len(root), -np.inf)
    right = np.full(len(root), np.inf)
    for trial in range(_MAX_TRIALS + 1):
        residual, slope, unfinished = evaluate(root)
        is_below = residual < 0
        left = np.where(is_below, root, left)
        left_residual = np.where(is_below, residual, left_residual)
        right = np.where(is_below, right, root)
        right_residual = np.where(is_below, right_residual, residual)
        with np.errstate(all="ignore"):
            stride = np.maximum(4 * stride, np.abs(residual) / mean_slopes)
            newton = root - residual / slope
            bracketed = np.isfinite(right - left)
            secant = left - left_residual * (right - left) / (right_residual - left_residual)
            in_bracket = secant if trial % 2 else (left + right) / 2
            fallback = np.where(bracketed, in_bracket, root - np.sign(residual) * stride)
            next_root = np.where((left < newton) & (newton < right), newton, fallback)
        is_narrow = bracketed & (
            right - left <= _RESOLUTION * np.minimum(np.abs(left), np.abs(right))
        )
        at_end = (np.abs(root) >= farthest) & ~bracketed
        unfinished = unfinished & ~is_narrow & ~at_end & (mean_slopes > 0)
        if trial == _MAX_TRIALS or not components.on_any_rank([unfinished.any()])[0]:
            break
        root = np.where(unfinished, next_root.clip(-farthest, farthest), root)
    return root


def project(
    graph: FluxGraph, point: Floats, lower: Floats, upper: Floats, direction: Floats | float = 1.0
) -> tuple[Floats, Floats]:
    """Return the nearest ``x`` in the box with ``Σ m x = 0``, and its multipliers.

    That sum holds on each component. It is ``clip(point + λ direction)``, nearest in the norm with
    weights ``m / direction``. The sum is piecewise linear in ``λ``, so its local slope is exact on
    the last segment.
    """
    components = graph.components
    mass = graph.mass
    rate = graph.mass * direction

    def evaluate(multipliers: Floats) -> tuple[Floats, Floats, Flags]:
        shifted = point + multipliers[components.label] * direction
        weighted = mass * np.clip(shifted, lower, upper)
        is_free = (lower < shifted) & (shifted < upper)
        sizes = np.abs(weighted) + np.where(is_free, np.abs(mass * point), 0.0)
        terms = map(components.local_sum, (weighted, np.where(is_free, rate, 0.0), sizes))
        total, slope, size = components.reduce(np.column_stack(list(terms))).T
        return total, slope, np.abs(total) > _RESOLUTION * size

    multipliers = find_roots(evaluate, components.sum(rate), components)
    return np.clip(point + multipliers[components.label] * direction, lower, upper), multipliers
