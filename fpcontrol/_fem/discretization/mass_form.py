"""The mass form, from which every flux graph is built, and its quadrature rule."""

import numbers

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from fpcontrol._arrays import EPSILON, Floats
from fpcontrol._fem.assembly import assemble_into
from fpcontrol._fem.expressions import as_scalar_expression, values_of
from fpcontrol.bounds import Bound

# The terms that are polynomials if their operands are.
_POLYNOMIAL = (
    ufl.classes.Coefficient,
    ufl.classes.ComponentTensor,
    ufl.classes.Dot,
    ufl.classes.Indexed,
    ufl.classes.IndexSum,
    ufl.classes.Inner,
    ufl.classes.ListTensor,
    ufl.classes.Product,
    ufl.classes.SpatialCoordinate,
    ufl.classes.Sum,
    ufl.classes.Variable,
)
# The terms that make a kink or a jump.
_KINKS = ufl.classes.Conditional, ufl.classes.MaxValue, ufl.classes.MinValue, ufl.classes.Abs

# These numbers decide a warning or an error, and no result.

# The least difference of two rules that matters for a weight with a kink, relative to a node's
# mass. `tests/fem/test_quadrature.py` has weights on either side.
_AT_A_KINK = 1e-4
# The least difference of two rules that matters for a smooth weight, relative to the largest mass.
_IF_SMOOTH = 1e-3


def mass_form(V: fem.FunctionSpace, weight: float | ufl.core.expr.Expr | None = None) -> ufl.Form:
    """Return the consistent mass ``∫ weight u w dx``, as a bilinear form."""
    u = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    return u * w * ufl.dx if weight is None else as_weight(weight, V.mesh) * u * w * ufl.dx


def as_weight(weight: Bound, mesh: meshes.Mesh) -> ufl.core.expr.Expr:
    """Return a user's weight as an expression that cannot simplify a form to nothing."""
    weight = as_scalar_expression(1.0 if weight is None else weight, mesh, "weight")
    is_number = isinstance(weight, ufl.constantvalue.ConstantValue)
    return fem.Constant(mesh, float(weight)) if is_number else weight


def checked_weight(weight: Bound, mesh: meshes.Mesh) -> ufl.core.expr.Expr:
    """Return the weight, or NaN where it is negative or not finite."""
    weight = as_weight(weight, mesh)
    usable = ufl.And(ufl.ge(weight, 0), ufl.lt(weight, 1e300))
    return ufl.conditional(usable, weight, fem.Constant(mesh, np.nan))


def check_degree(degree: object) -> None:
    """Refuse a ``quadrature_degree`` that is not a whole number from zero."""
    is_whole = isinstance(degree, numbers.Integral) and not isinstance(degree, bool)
    if degree is not None and not (is_whole and degree >= 0):  # type: ignore[operator]
        raise ValueError(f"quadrature_degree must be a whole number from 0, not {degree!r}.")


def estimated_degree(form: ufl.Form) -> int:
    """Return the degree of the rule that FFCx picks for a form with one measure."""
    data = ufl.algorithms.compute_form_data(form, do_apply_integral_scaling=True).integral_data[0]
    return int(np.max(data.integrals[0].metadata()["estimated_polynomial_degree"]))


def users_measure(V: fem.FunctionSpace, weight: Bound, degree: int | None = None) -> ufl.Measure:
    """Return the ``dx`` with which a mass matrix sums to the user's own ``weight * u * dx``.

    Where no degree is given and no rule is exact, that is the one that FFCx picks for that form.
    """
    mesh = V.mesh
    weight = as_weight(weight, V.mesh)
    if degree is not None:
        return ufl.dx(mesh, degree=int(degree))
    flat = mesh.geometry.dim == mesh.topology.dim
    if is_polynomial(weight) and (flat or mesh.ufl_domain().is_piecewise_linear_simplex_domain()):
        return ufl.dx(mesh)
    return ufl.dx(mesh, degree=estimated_degree(weight * ufl.TestFunction(V) * ufl.dx))


class SchemesRule:
    """The rule that FFCx picks for ``weight * trial * test * dx``, whose rows a scheme keeps.

    Attributes:
        degree: Its degree.
    """

    def __init__(self, V: fem.FunctionSpace, weight: ufl.core.expr.Expr, dx: ufl.Measure) -> None:
        self.degree = estimated_degree(mass_form(V, weight))
        self._load = fem.Function(V)
        metadata = dx.metadata() | {"quadrature_degree": self.degree}
        self._form = fem.form(weight * ufl.TestFunction(V) * ufl.dx(metadata=metadata))
        self._has_kink = any(isinstance(term, _KINKS) for term in unique_pre_traversal(weight))

    def load(self) -> Floats:
        """Return ``∫ weight · φ_i dx`` for the owned dofs. Collective."""
        return values_of(assemble_into(self._load, self._form))

    def differs(self, of_scheme: Floats, masses: Floats, largest: float) -> bool:
        """Return whether the scheme's masses differ enough from the step's to make a run drift."""
        # Mass leaks at a kink however light its nodes are, since that is where fields overshoot.
        scale = (
            _AT_A_KINK * np.maximum(of_scheme, masses) if self._has_kink else _IF_SMOOTH * largest
        )
        return bool((np.abs(of_scheme - masses) > np.maximum(scale, EPSILON * largest)).any())


def is_polynomial(expression: ufl.core.expr.Expr) -> bool:
    """Return whether this is a polynomial on each cell, so that UFL's degree for it is exact."""
    # Each term is visited once, however often the expression uses it.
    visited = set()
    pending = [expression]
    while pending:
        term = pending.pop()
        if id(term) in visited or isinstance(term, ufl.classes.MultiIndex | ufl.classes.Label):
            continue
        visited.add(id(term))
        if is_cellwise_constant(term):
            continue
        if not _keeps_polynomials(term):
            return False
        pending += term.ufl_operands
    return True


def _keeps_polynomials(term: ufl.core.expr.Expr) -> bool:
    """Return whether a term is a polynomial if its operands are."""
    if isinstance(term, ufl.classes.Division):
        return is_cellwise_constant(term.ufl_operands[1])
    if isinstance(term, ufl.classes.Power):
        exponent = term.ufl_operands[1]
        return isinstance(exponent, ufl.classes.IntValue) and int(exponent) > 0
    return isinstance(term, _POLYNOMIAL)
