"""The weak form of linear advection."""

from typing import TypeAlias

import ufl

Expression: TypeAlias = float | ufl.core.expr.Expr


def advection_form(
    u: ufl.core.expr.Expr,
    w: ufl.Argument,
    velocity: ufl.core.expr.Expr,
    *,
    inflow: Expression = 0.0,
    boundary: ufl.Measure | None = ufl.ds,
) -> ufl.Form:
    """Return the right-hand side of ``∂u/∂t = −∇·(v u)``, tested with ``w``.

    A discontinuous ``w`` adds upwind fluxes across facets, which need ghost cells under MPI.

    Args:
        u: A trial function, or a Function.
        w: The test function.
        velocity: The vector field ``v``.
        inflow: The value of ``u`` where the flow enters.
        boundary: The measure of the open boundary; None if there is none.
    """
    space = w.ufl_function_space()
    normal_speed = ufl.dot(velocity, ufl.FacetNormal(space.ufl_domain()))
    outwards = ufl.max_value(normal_speed, 0.0)
    inwards = ufl.min_value(normal_speed, 0.0)
    form = u * ufl.dot(velocity, ufl.grad(w)) * ufl.dx
    if boundary is not None:
        form -= (outwards * u + inwards * inflow) * w * boundary
    if space.ufl_element().discontinuous:
        form -= ufl.jump(outwards * u) * ufl.jump(w) * ufl.dS
    return form
