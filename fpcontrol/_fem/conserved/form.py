"""What the user's form for ``conserved=`` reads, and the rules that integrate it."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type

from fpcontrol._fem.discretization.mass_form import estimated_degree, is_polynomial

#: Takes an expression for the field, and returns the form of the integral to keep.
Conserved: TypeAlias = Callable[[ufl.core.expr.Expr], ufl.Form]


def checked_form(conserved: Conserved, u: fem.Function) -> ufl.Form:
    """Return the form for this field, if it is one that a step can keep."""
    # A form or an expression can be called too, but with another meaning.
    is_ufl = isinstance(conserved, ufl.Form | ufl.core.expr.Expr)
    form = conserved(u) if callable(conserved) and not is_ufl else None
    if not isinstance(form, ufl.Form) or form.arguments():
        raise TypeError(
            "conserved must be a function that takes the field and returns a form without test "
            "functions, as in lambda h: theta(h) * dx."
        )
    if u not in form.coefficients():
        raise ValueError("conserved does not depend on its argument.")
    kinds = {integral.integral_type() for integral in form.integrals()}
    derivatives = extract_type(ufl.algorithms.expand_derivatives(form), ufl.classes.Derivative)
    if kinds - {"cell", "exterior_facet", "interior_facet"} or any(
        u in extract_coefficients(d) for d in derivatives
    ):
        raise ValueError(
            "conserved must be an integral over dx, ds or dS of the field's value, not of its "
            "derivatives."
        )
    if "interior_facet" in kinds and u.ufl_element().discontinuous:
        raise ValueError(
            "conserved takes dS only for a continuous field, since a DG field has two values there."
        )
    return form


def on_its_side(expression: ufl.core.expr.Expr, integral: ufl.Integral) -> ufl.core.expr.Expr:
    """Restrict a continuous expression, if the integral is over interior facets."""
    return expression("+") if integral.integral_type() == "interior_facet" else expression


def with_explicit_rules(
    form: ufl.Form, degree: int | None, test: ufl.Argument
) -> tuple[list[tuple[ufl.core.expr.Expr, ufl.Integral]], list[ufl.Integral]]:
    """Return the integrand of each measure, and its integral with an explicit degree.

    That is ``degree``, or the one which FFCx picks. Also returns the integrals with the degrees of
    a scheme, whose form has a ``test`` function; or none, if the user has given the degrees or the
    rules are exact.
    """
    groups: dict[str, list[ufl.Integral]] = {}
    for integral in form.integrals():
        measure = integral.integral_type(), integral.subdomain_id(), integral.metadata()
        groups.setdefault(repr(measure), []).append(integral)
    terms = []
    of_scheme = []
    may_differ = False
    for first, *others in groups.values():
        integrand = sum((other.integrand() for other in others), first.integrand())
        factor = on_its_side(test, first)
        our_degree = schemes_degree = first.metadata().get("quadrature_degree", -1)
        if our_degree >= 0 and degree not in (None, our_degree):
            raise ValueError(
                f"quadrature_degree={degree} contradicts the degree {our_degree} in conserved=."
            )
        if our_degree < 0 and degree is not None:
            our_degree = schemes_degree = int(degree)
        elif our_degree < 0:
            our_degree, schemes_degree = (
                estimated_degree(ufl.Form([first.reconstruct(integrand=product)]))
                for product in (integrand, integrand * factor)
            )
            may_differ |= our_degree != schemes_degree and not is_polynomial(integrand)
        rules = [first.metadata() | {"quadrature_degree": n} for n in (our_degree, schemes_degree)]
        terms.append((integrand, first.reconstruct(metadata=rules[0])))
        of_scheme.append(first.reconstruct(integrand=integrand, metadata=rules[1]))
    return terms, of_scheme if may_differ else []


def reads_component(form: ufl.Form, function: fem.Function, component: list[int]) -> bool:
    """Return whether a form reads a component of the whole space through this function.

    The function may be a view.
    """
    space = function.function_space
    offset = 0
    of_view = list(space.component())
    if component[: len(of_view)] != of_view:
        return False
    for i in component[len(of_view) :]:
        sizes = [math.prod(space.sub(j).value_shape) for j in range(space.num_sub_spaces)]
        if sum(sizes) != math.prod(space.value_shape):
            # A symmetric tensor shows one component in two places.
            return True
        space = space.sub(i)
        offset = offset + sum(sizes[:i])
    if not (shape := function.ufl_shape):
        return True
    expanded = ufl.algorithms.expand_indices(ufl.algorithms.expand_derivatives(form))
    entries = (entry.ufl_operands for entry in extract_type(expanded, ufl.classes.Indexed))
    return any(
        np.ravel_multi_index([int(i) for i in indices[: len(shape)]], shape) == offset
        for tensor, indices in entries
        if function in extract_coefficients(tensor)
    )
