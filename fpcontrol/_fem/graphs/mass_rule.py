"""The quadrature rule by which a step measures mass."""

import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from fpcontrol._fem.graphs.mass_form import users_measure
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


def mass_measure(
    V: fem.FunctionSpace, weight: Bound, degree: int | None, measure: ufl.Measure | None
) -> ufl.Measure:
    """Return the ``dx`` of the mass, from the step's arguments of these names."""
    if measure is None:
        return users_measure(V, weight, degree)
    _check_domain(measure, V.mesh)
    # Without a degree, FFCx would choose another rule for each of our forms.
    rule = users_measure(V, weight).metadata() | measure.metadata()
    if not is_gauss_rule(measure) and "quadrature_degree" not in measure.metadata():
        if rule["quadrature_rule"] == "GLL":
            raise ValueError("measure needs a quadrature_degree: that of the scheme's rule.")
        rule["quadrature_degree"] = 1
    return ufl.dx(V.mesh, metadata=rule)


def is_gauss_rule(measure: ufl.Measure) -> bool:
    """Return whether the rule is FFCx's default, whose points lie inside the cell."""
    return measure.metadata().get("quadrature_rule", "default") == "default"


def _check_domain(measure: ufl.Measure, mesh: meshes.Mesh) -> None:
    if measure.ufl_domain() not in (None, mesh.ufl_domain()):
        raise ValueError("measure belongs to another mesh than the step's space.")
