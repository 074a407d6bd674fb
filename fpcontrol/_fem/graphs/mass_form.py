"""The mass form, from which every flux graph is built."""

import ufl
from dolfinx import fem

from fpcontrol._fem.expressions import as_scalar_expression


def mass_form(V: fem.FunctionSpace, weight: float | ufl.core.expr.Expr | None = None) -> ufl.Form:
    """The consistent mass ``∫ weight u w dx``, as a bilinear form."""
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    if weight is None:
        return u * w * ufl.dx
    # The Constant keeps a weight of zero from simplifying to an empty form.
    weight = as_scalar_expression(weight, V.mesh, "weight")
    if isinstance(weight, ufl.constantvalue.ConstantValue):
        weight = fem.Constant(V.mesh, float(weight))
    return weight * u * w * ufl.dx
