"""The conservative, bound-preserving L² projection."""

import ufl
from dolfinx import fem

from fpcontrol._fem.graphs.periodic import Wrap
from fpcontrol._solvers.catalogue import DEFAULT_RTOL
from fpcontrol._transfer.projection import Projector, Source
from fpcontrol.bounds import Bounds, LocalBounds
from fpcontrol.step import BoundPreservingStep


def remap(
    source: Source,
    V: fem.FunctionSpace,
    bounds: Bounds | None = None,
    *,
    quadrature_degree: int | None = None,
    weight: ufl.core.expr.Expr | None = None,
    periodic: Wrap | None = None,
    solver: str = "newton",
    rtol: float = DEFAULT_RTOL,
) -> fem.Function:
    """Project ``source`` onto ``V`` without overshoots and without losing mass. Collective.

    The result's mass is the integral of the source by the chosen quadrature on the mesh of ``V``.
    For a Function on another mesh of the same volume, and without a weight, it is that Function's
    own mass to round-off; where that mass lies is accurate to the quadrature error.

    Args:
        source: A callable of coordinates ``(3, n)``, a UFL expression, or a Function on any mesh
            that covers this one.
        V: A scalar Lagrange space. For ``W.sub(i)``, the result is on the collapsed space.
        bounds: As for `BoundPreservingStep`. By default, the local range of the lumped projection.
        quadrature_degree: By default ``2 k + 1`` for elements of degree ``k``.
        weight: Project with, and conserve, ``∫ weight · u dx``.
        periodic: As for `BoundPreservingStep`.
        solver: As for `BoundPreservingStep`.
        rtol: As for `BoundPreservingStep`.
    """
    projector = Projector(source, V, quadrature_degree, weight, periodic)
    u = projector.consistent()
    if bounds is None:
        bounds = LocalBounds(projector.lumped())
    with BoundPreservingStep(
        V, bounds, weight=weight, periodic=periodic, solver=solver, rtol=rtol
    ) as step:
        step.apply(u)
    return u
