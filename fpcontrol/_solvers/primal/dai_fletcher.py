"""Projection onto a box with a prescribed sum on each component, after Dai and Fletcher."""

import numpy as np

from fpcontrol._arrays import EPSILON, Floats
from fpcontrol._graph.flux_graph import FluxGraph

# A sum or a bracket this small, relative to its terms, cannot be told from zero.
_RESOLUTION = 4 * EPSILON
# Every second trial bisects, so these suffice for any bracket of doubles.
_MAX_TRIALS = 300


def project(
    graph: FluxGraph, point: Floats, lower: Floats, upper: Floats, direction: Floats | float = 1.0
) -> tuple[Floats, Floats]:
    """The nearest ``x`` in the box with ``Σ m x = 0`` on each component, and its multipliers.

    It is ``clip(point + λ direction)``, nearest in the norm with weights ``m / direction``. The
    sum is piecewise linear and increasing in ``λ``: bracket its root, then close in by secants,
    or by the local slope, which is exact on the last segment. One reduction for each trial.
    """
    components, mass = graph.components, graph.mass
    label, shared = components.label, components.shared
    rate = mass * direction
    mean_slope = np.maximum(components.sum(rate), np.finfo(float).tiny)
    multiplier, stride = np.zeros(components.count), np.zeros(components.count)
    left, right = np.full(components.count, -np.inf), np.full(components.count, np.inf)
    left_sum, right_sum = np.zeros(components.count), np.zeros(components.count)

    for trial in range(_MAX_TRIALS):
        shifted = point + multiplier[label] * direction
        x = np.clip(shifted, lower, upper)
        weighted, free = mass * x, (lower < shifted) & (shifted < upper)
        size = np.abs(weighted) + np.where(free, np.abs(mass * point), 0.0)
        terms = weighted, size, np.where(free, rate, 0.0)
        sums = np.column_stack([components.local_sum(term) for term in terms])
        # Whether this rank's own components are done travels with the sums of the shared ones.
        busy = _unfinished(sums, left, right)[shared:].sum()
        message = graph.exchange.reduce(np.append(sums[:shared], busy))
        sums[:shared] = message[:-1].reshape(-1, 3)
        unfinished = _unfinished(sums, left, right)
        if not (message[-1] or unfinished[:shared].any()):
            break

        total, _, slope = sums.T
        below = total < 0
        left, left_sum = np.where(below, multiplier, left), np.where(below, total, left_sum)
        right, right_sum = np.where(below, right, multiplier), np.where(below, right_sum, total)
        stride = np.maximum(4 * stride, np.abs(total) / mean_slope)
        with np.errstate(all="ignore"):
            newton = multiplier - total / slope
            secant = left - left_sum * (right - left) / (right_sum - left_sum)
            inner = secant if trial % 2 else (left + right) / 2
            bracketed = np.isfinite(right - left)
            fallback = np.where(bracketed, inner, multiplier - np.sign(total) * stride)
            following = np.where((left < newton) & (newton < right), newton, fallback)
        multiplier = np.where(unfinished, following, multiplier)
    return x, multiplier


def _unfinished(sums: Floats, left: Floats, right: Floats) -> np.ndarray:
    narrow = right - left <= _RESOLUTION * np.minimum(np.abs(left), np.abs(right))
    return (np.abs(sums[:, 0]) > _RESOLUTION * sums[:, 1]) & ~(narrow & np.isfinite(right - left))
