"""Places mass within room: the root of a sum of ``clip(x + s · d)``, after Dai and Fletcher."""

from collections.abc import Callable

import numpy as np

from fpcontrol._arrays import EPSILON, Flags, Floats
from fpcontrol._graph.components import Components
from fpcontrol._graph.flux_graph import FluxGraph

# A sum or a bracket this small, relative to its terms, cannot be told from zero.
_RESOLUTION = 4 * EPSILON
# Every second trial bisects, so these suffice for any bracket of doubles.
_MAX_TRIALS = 300


def find_roots(
    evaluate: Callable[[Floats], tuple[Floats, Floats, Flags]],
    mean_slopes: Floats,
    components: Components,
    farthest: float = np.inf,
) -> Floats:
    """The roots of several rising functions, from zero. The last trial is at them. Collective.

    Each root is bracketed, and then approached by the local slope, by secants or by bisection.

    Args:
        evaluate: Gives the residuals, their slopes, and which of them are not yet small enough.
        mean_slopes: They set the first stride where a local slope vanishes.
        components: Those of the graph; other ranks may have further functions.
        farthest: The largest root to try.
    """
    root, stride, left_sum, right_sum = np.zeros((4, len(mean_slopes)))
    left, right = np.full(len(root), -np.inf), np.full(len(root), np.inf)
    for trial in range(_MAX_TRIALS + 1):
        total, slope, unfinished = evaluate(root)
        below = total < 0
        left, left_sum = np.where(below, root, left), np.where(below, total, left_sum)
        right, right_sum = np.where(below, right, root), np.where(below, right_sum, total)
        with np.errstate(all="ignore"):
            stride = np.maximum(4 * stride, np.abs(total) / mean_slopes)
            newton, bracketed = root - total / slope, np.isfinite(right - left)
            secant = left - left_sum * (right - left) / (right_sum - left_sum)
            inner = secant if trial % 2 else (left + right) / 2
            fallback = np.where(bracketed, inner, root - np.sign(total) * stride)
            following = np.where((left < newton) & (newton < right), newton, fallback)
        narrow = bracketed & (right - left <= _RESOLUTION * np.minimum(np.abs(left), np.abs(right)))
        at_end = (np.abs(root) >= farthest) & ~bracketed
        unfinished = unfinished & ~narrow & ~at_end & (mean_slopes > 0)
        if trial == _MAX_TRIALS or not components.on_any_rank([unfinished.any()])[0]:
            break
        root = np.where(unfinished, following.clip(-farthest, farthest), root)
    return root


def project(
    graph: FluxGraph, point: Floats, lower: Floats, upper: Floats, direction: Floats | float = 1.0
) -> tuple[Floats, Floats]:
    """The nearest ``x`` in the box with ``Σ m x = 0`` on each component, and its multipliers.

    It is ``clip(point + λ direction)``, nearest in the norm with weights ``m / direction``. The
    sum is piecewise linear in ``λ``, so its local slope is exact on the last segment.
    """
    components, mass, rate = graph.components, graph.mass, graph.mass * direction

    def evaluate(multipliers: Floats) -> tuple[Floats, Floats, Flags]:
        shifted = point + multipliers[components.label] * direction
        weighted, free = (
            mass * np.clip(shifted, lower, upper),
            (lower < shifted) & (shifted < upper),
        )
        sizes = np.abs(weighted) + np.where(free, np.abs(mass * point), 0.0)
        terms = map(components.local_sum, (weighted, np.where(free, rate, 0.0), sizes))
        total, slope, size = components.reduce(np.column_stack(list(terms))).T
        return total, slope, np.abs(total) > _RESOLUTION * size

    multipliers = find_roots(evaluate, components.sum(rate), components)
    return np.clip(point + multipliers[components.label] * direction, lower, upper), multipliers
