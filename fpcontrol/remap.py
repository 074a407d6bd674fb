"""Conservative, bound-preserving transfer between meshes, and projection of formulas."""

from collections.abc import Mapping, Sequence
from typing import Literal

import ufl
from dolfinx import fem

from fpcontrol._derivative.tape_guard import refuse_on_tape
from fpcontrol._fem.discretization.mass_form import check_degree
from fpcontrol._fem.discretization.periodic import Wrap
from fpcontrol._fem.fields import Functions, Spaces
from fpcontrol._fem.options import StepOptions
from fpcontrol._fem.spaces import can_be_intersected
from fpcontrol._petsc.options import Options
from fpcontrol._petsc.owner import HasOwner
from fpcontrol._solvers.catalogue import DEFAULT_RTOL, SolverConfig, SolverName
from fpcontrol._transfer.operator import MayBeLarger
from fpcontrol._transfer.point_target import PointTarget
from fpcontrol._transfer.points import as_point_space
from fpcontrol._transfer.projection import Projector, Source
from fpcontrol._transfer.transfer import Transfer
from fpcontrol.bounds import Bound, Bounds, LocalBounds
from fpcontrol.report import Report
from fpcontrol.step import BoundPreservingStep

_NAMES = "Remap and remap()"


class Remap(HasOwner):
    """Carries fields from one mesh to another, within bounds and with the same mass.

    It intersects the meshes once, and again only if one has moved or a weight has changed. The
    constructor and every method are collective.

    Example:
        >>> transfer = Remap(V_old, V_new)
        >>> transfer.apply(u_old, u_new)

    Args:
        V_old: A space as for `BoundPreservingStep`, or one of quadrature points.
        V_new: Either kind, with as many fields, on any mesh of the same region and ranks.
        bounds: As for `BoundPreservingStep`, on the new mesh. By default, the old field's own
            range around each node.
        weight: Conserve ``∫ weight · u dx``: a formula of the coordinates, or a pair
            ``(old, new)`` with an expression on each mesh.
        overlap_only: Accept meshes of different regions, and transfer what lies in both. The
            field counts as zero outside the old mesh, so no mass is created.

    The other arguments are those of `BoundPreservingStep`.
    """

    def __init__(
        self,
        V_old: Spaces,
        V_new: Spaces,
        bounds: Bounds | Sequence[Bounds] | None = None,
        *,
        total: Bound | Bounds = None,
        weight: Bound | tuple[Bound, Bound] = None,
        overlap_only: bool = False,
        periodic: Wrap | None = None,
        solver: SolverName = "newton",
        rtol: float = DEFAULT_RTOL,
        on_infeasible: Literal["raise", "keep-bounds", "keep-mass"] = "raise",
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        petsc = Options(petsc_options, petsc_options_prefix)
        config = SolverConfig(solver, petsc, rtol, coupled=total is not None)
        points = as_point_space(V_new)
        self._points = target = None if points is None else PointTarget(points)
        options = StepOptions(
            total=total,
            weight=weight,
            measure=target and target.measure,
            periodic=periodic,
            on_infeasible=on_infeasible,
        )
        larger: MayBeLarger = "both" if overlap_only else "neither"
        self._transfer = Transfer(
            V_old, target.spaces if target else V_new, bounds, config, options, larger
        )
        self._inputs = bounds, total, weight
        self._owner = self._transfer.owner

    def apply(self, u_old: Functions, u_new: Functions) -> Report:
        """Set ``u_new`` from ``u_old``. After an error ``u_new`` is as it was.

        The report is that of the correction of the L² projection.
        """
        self._owner.check_alive("Remap")
        refuse_on_tape(_NAMES, [u_old, u_new, *self._inputs])
        if self._points is None:
            return self._transfer.apply(u_old, u_new)
        self._points.check(u_new)
        report = self._transfer.apply(u_old, self._points.functions)
        self._points.write(u_new)
        return report


def remap(
    source: Source,
    V: fem.FunctionSpace,
    bounds: Bounds | None = None,
    *,
    quadrature_degree: int | None = None,
    weight: ufl.core.expr.Expr | None = None,
    periodic: Wrap | None = None,
    solver: SolverName = "newton",
    rtol: float = DEFAULT_RTOL,
) -> fem.Function:
    """Project ``source`` onto ``V`` without overshoots and without losing mass. Collective.

    A Function goes through `Remap`, and its mesh may be larger than that of ``V``. For a formula,
    the result's mass is the integral by the chosen quadrature on the mesh of ``V``.

    Args:
        source: A callable of coordinates ``(3, n)``, a UFL expression, or a Function on any mesh
            that covers this one.
        V: A scalar Lagrange space. For ``W.sub(i)``, the result is on the collapsed space.
        bounds: As for `BoundPreservingStep`. By default, the local range of a Function, or of a
            formula's lumped projection.
        quadrature_degree: For a formula. By default ``2 k + 1`` for elements of degree ``k``.
        weight: Project with, and conserve, ``∫ weight · u dx``.
        periodic: As for `BoundPreservingStep`.
        solver: As for `BoundPreservingStep`.
        rtol: As for `BoundPreservingStep`.
    """
    check_degree(quadrature_degree)
    refuse_on_tape(_NAMES, [source, bounds, weight])
    if isinstance(source, fem.Function) and can_be_intersected(source.function_space, V):
        u = fem.Function(V.collapse()[0] if len(V.component()) else V, name="u")
        config = SolverConfig(solver, Options(None, None), rtol)
        options = StepOptions(weight=weight, periodic=periodic)
        transfer = Transfer(source.function_space, V, bounds, config, options, "old")
        transfer.apply(source, u)
        transfer.owner.destroy()
        return u

    projector = Projector(source, V, quadrature_degree, weight, periodic)
    u = projector.consistent()
    bounds = LocalBounds(projector.lumped()) if bounds is None else bounds
    del projector
    with BoundPreservingStep(
        V, bounds, weight=weight, periodic=periodic, solver=solver, rtol=rtol
    ) as step:
        step.apply(u)
    return u
