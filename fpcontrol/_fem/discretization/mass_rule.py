"""The quadrature rule by which a step measures mass."""

from typing import NamedTuple

import basix
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl.algorithms import extract_coefficients

from fpcontrol._arrays import FLAT
from fpcontrol._fem.discretization import bernstein
from fpcontrol._fem.discretization.mass_form import as_weight, users_measure
from fpcontrol.bounds import Bound


def check_measure(measure: object, degree: int | None) -> None:
    """Refuse a ``measure`` that is not a ``dx`` over the whole mesh."""
    if measure is None:
        return
    if not isinstance(measure, ufl.Measure) or measure.integral_type() != "cell":
        raise TypeError(f"measure must be a ufl.dx with the scheme's rule, not {measure!r}.")
    if measure.subdomain_id() != "everywhere":
        raise ValueError(
            "measure must cover the whole mesh. For a part of it, pass a weight that is zero on "
            "the other cells."
        )
    if degree is not None:
        raise ValueError("measure= does not combine with quadrature_degree=. Give it the degree.")


class MassRule(NamedTuple):
    """The rule of the mass.

    Attributes:
        dx: Its measure.
        is_lumped: Whether its mass matrix may lack links between the nodes of a cell.
        is_definite: Whether the user has fixed its points, so that no estimate of UFL counts.
    """

    dx: ufl.Measure
    is_lumped: bool
    is_definite: bool


def mass_rule(
    V: fem.FunctionSpace, weight: Bound, degree: int | None, measure: ufl.Measure | None
) -> MassRule:
    """Return the rule that FFCx takes for ``weight * u * dx``, given the step's arguments."""
    if measure is not None:
        _check_domain(measure, V.mesh)
    if (of_weight := _rule_of_weight(V, weight)) is not None:
        return of_weight
    if measure is None:
        dx = users_measure(V, weight, degree)
        return MassRule(dx=dx, is_lumped=False, is_definite=degree is not None)

    metadata = dict(measure.metadata())
    name = metadata.get("quadrature_rule", "default")
    # FFCx reads a negative degree as none.
    has_degree = metadata.get("quadrature_degree", -1) >= 0
    has_own_points = name in ("vertex", "custom")
    is_lobatto = not has_own_points and _quadrature_type(name) == basix.QuadratureType.gll
    if not has_degree:
        if is_lobatto:
            raise ValueError("measure needs a quadrature_degree: that of the scheme's rule.")
        metadata.pop("quadrature_degree", None)
        # Without a degree, FFCx would choose another rule for each of our forms.
        metadata |= (
            {"quadrature_degree": 1} if has_own_points else users_measure(V, weight).metadata()
        )
    return MassRule(
        dx=ufl.dx(V.mesh, metadata=metadata),
        is_lumped=has_own_points or is_lobatto,
        is_definite=has_own_points or has_degree,
    )


def _quadrature_type(name: str) -> basix.QuadratureType:
    try:
        return basix.quadrature.string_to_type(name)
    except (KeyError, ValueError):
        raise ValueError(f"measure names the rule {name!r}, which Basix does not know.") from None


def _rule_of_weight(V: fem.FunctionSpace, weight: Bound) -> MassRule | None:
    """Return the rule of a quadrature element in the weight, which overrides any measure."""
    elements = (f.ufl_element() for f in extract_coefficients(as_weight(weight, V.mesh)))
    rules = [element.custom_quadrature() for element in elements if element.has_custom_quadrature]
    if not rules:
        return None
    points, weights = rules[0]
    values = bernstein.tabulate(V.ufl_element().basix_element, points)
    is_nonzero = values > FLAT
    if (is_nonzero.T @ is_nonzero).all():
        return MassRule(dx=users_measure(V, weight), is_lumped=False, is_definite=True)
    metadata = {
        "quadrature_rule": "custom",
        "quadrature_points": points,
        "quadrature_weights": weights,
    }
    return MassRule(dx=ufl.dx(V.mesh, metadata=metadata), is_lumped=True, is_definite=True)


def _check_domain(measure: ufl.Measure, mesh: meshes.Mesh) -> None:
    if measure.ufl_domain() not in (None, mesh.ufl_domain()):
        raise ValueError("measure belongs to another mesh than the step's space.")
