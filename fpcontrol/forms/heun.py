"""The paper's advection scheme: Heun's method, with a correction in each stage."""

from collections.abc import Callable

import ufl
from dolfinx import fem

from fpcontrol._fem.assembly import assemble_into, matrix_of
from fpcontrol._fem.discretization.periodic import Wrap
from fpcontrol.forms.advection import Expression, advection_form
from fpcontrol.forms.dissipation import HighOrderDissipation
from fpcontrol.forms.mass_solver import MassSolver
from fpcontrol.step import BoundPreservingStep


class Heun:
    """Advances ``M_C du/dt = (K − D) u + b`` for a steady velocity and inflow.

    Example:
        >>> heun = Heun(V, velocity, dt, nu=nu)
        >>> step = BoundPreservingStep(V, LocalBounds(heun.stage_start))
        >>> heun.advance(u, step)

    Args:
        V: A continuous scalar space.
        velocity: The vector field.
        dt: The time step.
        nu: The coefficient of `HighOrderDissipation`.
        inflow: As for `advection_form`.
        boundary: As for `advection_form`. On a periodic mesh it must leave out the seam.
        periodic: As for `BoundPreservingStep`.

    Attributes:
        stage_start: The field at the start of the current stage, for local bounds.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        velocity: ufl.core.expr.Expr,
        dt: float,
        *,
        nu: float = 0.0,
        inflow: Expression = 0.0,
        boundary: ufl.Measure | None = ufl.ds,
        periodic: Wrap | None = None,
    ) -> None:
        if periodic is not None and boundary is ufl.ds:
            raise ValueError("With periodic, pass the boundary without the seam, or boundary=None.")
        self._dt = dt
        self._mass = MassSolver(V, periodic=periodic)
        self._dissipation = HighOrderDissipation(V, nu, self._mass) if nu else None
        u = ufl.TrialFunction(V)
        w = ufl.TestFunction(V)
        form = advection_form(u, w, velocity, inflow=inflow, boundary=boundary)
        self._advection = matrix_of(ufl.lhs(form))
        self._inflow = fem.Function(V)
        if not ufl.rhs(form).empty():
            assemble_into(self._inflow, fem.form(-ufl.rhs(form)))
        self.stage_start = fem.Function(V, name="stage_start")
        self._work = self._advection.createVecs()

    def advance(
        self,
        u: fem.Function,
        correct: BoundPreservingStep | Callable[[fem.Function], object] | None = None,
    ) -> None:
        """Take one time step in place, and correct ``u`` after each stage. Collective.

        The result is the mean of the start and the second stage, so it has half of each correction.
        A step is told that, for its ledger, and a plain function is called as ``correct(u)``. After
        an error ``u`` is as it was, and so is a step.
        """
        start = u.x.array.copy()
        step = correct if isinstance(correct, BoundPreservingStep) else None
        saved = step and step.checkpoint()
        try:
            for _ in range(2):
                self._euler_stage(u)
                if isinstance(correct, BoundPreservingStep):
                    correct.apply(u, stage_weight=0.5)
                elif correct is not None:
                    correct(u)
        except BaseException:
            u.x.array[:] = start
            if step and saved:
                step.restore(saved)
            raise
        u.x.array[:] = (start + u.x.array) / 2
        u.x.scatter_forward()

    def _euler_stage(self, u: fem.Function) -> None:
        rhs, rate = self._work
        vector = u.x.petsc_vec
        self.stage_start.x.array[:] = u.x.array
        self._advection.multAdd(vector, self._inflow.x.petsc_vec, rhs)
        if self._dissipation is not None:
            self._dissipation.mult(vector, rate)
            rhs.axpy(-1.0, rate)
        self._mass.solve(rhs, rate)
        vector.axpy(self._dt, rate)
        u.x.scatter_forward()
