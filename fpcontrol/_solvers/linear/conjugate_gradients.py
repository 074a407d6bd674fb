"""Conjugate gradients on arrays, for operators that span several fields."""

from collections.abc import Callable, Mapping

import numpy as np

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.exchange import Exchange, dot

LinearMap = Callable[[Floats], Floats]
# Iterates have drifted off for good once their residual is so many times the least.
_DRIFT = 1e8


def flexible_cg(
    exchange: Exchange,
    multiply: LinearMap,
    precondition: LinearMap,
    rhs: Floats,
    rtol: float,
    limit: int,
) -> tuple[Floats, int, float]:
    """The best iterate, the iterations, and that iterate's relative residual. Collective.

    The preconditioner may vary, and the operator be singular if the equations agree. Where they
    do so only to round-off, the iterates drift off in the end, which is why the best one is kept.
    """
    x, scale = np.zeros(len(rhs)), exchange.max_norm(rhs)
    if not scale:
        return x, 0, 0.0
    residual, direction, product = rhs / scale, x, x
    best, least, first, curvature = x, np.inf, 0.0, 1.0
    for iteration in range(limit + 1):
        smoothed = precondition(residual)
        energy, overlap = exchange.global_sum(dot(smoothed, residual), dot(smoothed, product))
        first = first or energy
        if (relative := np.sqrt(abs(energy) / first) if first > 0 else 0.0) < least:
            best, least = x, relative
        if not rtol < relative < _DRIFT * least or iteration == limit:
            break
        direction = smoothed - overlap / curvature * direction
        product = multiply(direction)
        curvature, slope = exchange.global_sum(dot(direction, product), dot(direction, residual))
        if not curvature > 0:
            break
        x = x + slope / curvature * direction
        residual = residual - slope / curvature * product
    return scale * best, iteration, float(least)


def solve_on_active_sets(
    graph: FluxGraph,
    nodes: Mapping[int, Indices],
    masses: Floats,
    couple: LinearMap,
    precondition: Callable[[int, Indices, Floats], Floats],
    rtol: float,
    limit: int,
) -> tuple[Floats, int, float]:
    """The multipliers ``y`` with ``L couple(y) = masses`` on each field's active nodes. Collective.

    Both have a row for each field, and ``y`` vanishes off the active ``nodes``. ``precondition``
    solves roughly for one field. Also returns the iterations and the relative residual.
    """
    ends = np.cumsum([len(own) for own in nodes.values()])[:-1]

    def gather(rows: Callable[[int], Floats]) -> Floats:
        return np.concatenate([np.empty(0), *(rows(k)[own] for k, own in nodes.items())])

    def spread(x: Floats) -> Floats:
        rows = np.zeros(masses.shape)
        for (field, own), part in zip(nodes.items(), np.split(x, ends), strict=False):
            rows[field, own] = part
        return rows

    def multiply(x: Floats) -> Floats:
        potentials = couple(spread(x))
        return gather(lambda field: graph.apply_laplacian(potentials[field]))

    def each(x: Floats) -> Floats:
        return np.concatenate(list(map(precondition, nodes, nodes.values(), np.split(x, ends))))

    rhs = gather(lambda field: masses[field])
    x, iterations, residual = flexible_cg(graph.exchange, multiply, each, rhs, rtol, limit)
    return spread(x), iterations, residual
