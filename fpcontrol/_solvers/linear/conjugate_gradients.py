"""Conjugate gradients on arrays, for operators that span several fields."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.exchange import Exchange, dot

LinearMap = Callable[[Floats], Floats]
# The residual, relative to the least so far, at which the iterates have drifted off for good. This
# decides only the speed.
_DRIFT = 1e8


class KrylovResult(NamedTuple):
    """The outcome of conjugate gradients.

    Attributes:
        solution: The iterate with the least residual.
        iterations: The number of iterations.
        residual: Its residual relative to the first, in the norm of the preconditioner.
    """

    solution: Floats
    iterations: int
    residual: float


def flexible_cg(
    exchange: Exchange,
    multiply: LinearMap,
    precondition: LinearMap,
    rhs: Floats,
    rtol: float,
    max_it: int,
) -> KrylovResult:
    """Solve ``A x = rhs`` by Notay's *Flexible conjugate gradients* (2000). Collective.

    The preconditioner may vary, and the operator may be singular if the system is consistent. Where
    it is so only to round-off, the iterates drift off in the end, which is why the best is kept.
    """
    x = np.zeros(len(rhs))
    scale = exchange.max_norm(rhs)
    if not scale:
        return KrylovResult(solution=x, iterations=0, residual=0.0)
    # The usual names: the residual r, the preconditioned residual z, the direction p, and A p.
    r = rhs / scale
    p = a_p = np.zeros(len(rhs))
    p_a_p = 1.0
    first_r_z = 0.0
    best_x = x
    least_residual = np.inf
    for iteration in range(max_it + 1):
        z = precondition(r)
        r_z, z_a_p = exchange.global_sum(dot(z, r), dot(z, a_p))
        first_r_z = first_r_z or r_z
        residual = np.sqrt(abs(r_z) / first_r_z) if first_r_z > 0 else 0.0
        if residual < least_residual:
            best_x = x
            least_residual = residual
        if not rtol < residual < _DRIFT * least_residual or iteration == max_it:
            break
        # The explicit orthogonalization against the last direction makes the method flexible.
        p = z - z_a_p / p_a_p * p
        a_p = multiply(p)
        p_a_p, p_r = exchange.global_sum(dot(p, a_p), dot(p, r))
        if not p_a_p > 0:
            break
        x = x + p_r / p_a_p * p
        r = r - p_r / p_a_p * a_p
    return KrylovResult(
        solution=scale * best_x, iterations=iteration, residual=float(least_residual)
    )


def solve_on_active_sets(
    graph: FluxGraph,
    active_nodes: Mapping[int, Indices],
    rhs: Floats,
    couple: LinearMap,
    precondition: Callable[[int, Indices, Floats], Floats],
    rtol: float,
    max_it: int,
) -> KrylovResult:
    """Solve ``L couple(y) = rhs`` on each field's active nodes. Collective.

    Both ``y`` and ``rhs`` have a row for each field, and ``y`` vanishes off the active nodes.
    ``precondition`` solves roughly for one field, and makes a block-Jacobi preconditioner.
    """
    ends = np.cumsum([len(nodes) for nodes in active_nodes.values()])[:-1]

    def restrict(row_of: Callable[[int], Floats]) -> Floats:
        parts = [row_of(field)[nodes] for field, nodes in active_nodes.items()]
        return np.concatenate([np.empty(0), *parts])

    def extend(x: Floats) -> Floats:
        rows = np.zeros(rhs.shape)
        for (field, nodes), part in zip(active_nodes.items(), np.split(x, ends), strict=False):
            rows[field, nodes] = part
        return rows

    def multiply(x: Floats) -> Floats:
        potentials = couple(extend(x))
        return restrict(lambda field: graph.apply_laplacian(potentials[field]))

    def block_jacobi(x: Floats) -> Floats:
        parts = map(precondition, active_nodes, active_nodes.values(), np.split(x, ends))
        return np.concatenate(list(parts))

    active_rhs = restrict(lambda field: rhs[field])
    result = flexible_cg(graph.exchange, multiply, block_jacobi, active_rhs, rtol, max_it)
    return result._replace(solution=extend(result.solution))
