"""The mass form, from which every flux graph is built."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl.checks import is_cellwise_constant

from fpcontrol._fem.expressions import as_scalar_expression
from fpcontrol.bounds import Bound

_POLYNOMIAL = (
    *(ufl.classes.Sum, ufl.classes.Product, ufl.classes.Coefficient, ufl.classes.SpatialCoordinate),
    *(ufl.classes.Indexed, ufl.classes.IndexSum, ufl.classes.ComponentTensor, ufl.classes.Variable),
    *(ufl.classes.ListTensor, ufl.classes.Inner, ufl.classes.Dot),
)


def mass_form(V: fem.FunctionSpace, weight: float | ufl.core.expr.Expr | None = None) -> ufl.Form:
    """The consistent mass ``∫ weight u w dx``, as a bilinear form."""
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    return u * w * ufl.dx if weight is None else as_weight(weight, V.mesh) * u * w * ufl.dx


def as_weight(weight: Bound, mesh: meshes.Mesh) -> ufl.core.expr.Expr:
    """A user's weight as an expression that cannot simplify a form to nothing."""
    weight = as_scalar_expression(1.0 if weight is None else weight, mesh, "weight")
    is_number = isinstance(weight, ufl.constantvalue.ConstantValue)
    return fem.Constant(mesh, float(weight)) if is_number else weight


def checked_weight(weight: Bound, mesh: meshes.Mesh) -> ufl.core.expr.Expr:
    """The weight, or NaN where it is negative or not finite."""
    weight = as_weight(weight, mesh)
    usable = ufl.And(ufl.ge(weight, 0), ufl.lt(weight, 1e300))
    return ufl.conditional(usable, weight, fem.Constant(mesh, np.nan))


def users_measure(V: fem.FunctionSpace, weight: Bound) -> ufl.Measure:
    """The ``dx`` with which a mass matrix sums to the user's own ``weight * u * dx``.

    Where no rule is exact, that is the rule that FFCx picks for the user's form.
    """
    mesh, weight = V.mesh, as_weight(weight, V.mesh)
    flat = mesh.geometry.dim == mesh.topology.dim
    if _is_polynomial(weight) and (flat or mesh.ufl_domain().is_piecewise_linear_simplex_domain()):
        return ufl.dx(mesh)
    form = weight * ufl.TestFunction(V) * ufl.dx
    (data,) = ufl.algorithms.compute_form_data(form, do_apply_integral_scaling=True).integral_data
    return ufl.dx(mesh, degree=int(data.integrals[0].metadata()["estimated_polynomial_degree"]))


def _is_polynomial(term: ufl.core.expr.Expr) -> bool:
    """Whether it is one on each cell, so that UFL's estimate of its degree is exact."""
    if isinstance(term, ufl.classes.MultiIndex | ufl.classes.Label) or is_cellwise_constant(term):
        return True
    if isinstance(term, ufl.classes.Division):
        return _is_polynomial(term.ufl_operands[0]) and is_cellwise_constant(term.ufl_operands[1])
    if isinstance(term, ufl.classes.Power):
        base, power = term.ufl_operands
        return isinstance(power, ufl.classes.IntValue) and int(power) > 0 and _is_polynomial(base)
    return isinstance(term, _POLYNOMIAL) and all(map(_is_polynomial, term.ufl_operands))
