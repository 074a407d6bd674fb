"""Checks of the scalar fields that users pass in."""

import numbers
from typing import Any

import ufl
from dolfinx import mesh as meshes


def as_scalar_expression(value: Any, mesh: meshes.Mesh, name: str) -> ufl.core.expr.Expr:
    """A user's input as a scalar UFL expression, or an error that names it."""
    if isinstance(value, numbers.Real):
        return ufl.as_ufl(float(value))
    if not isinstance(value, ufl.core.expr.Expr):
        raise TypeError(
            f"{name} must be a number, Constant, Function or UFL expression, not "
            f"{type(value).__name__}."
        )
    if value.ufl_shape:
        raise ValueError(f"{name} must be scalar. Pass one component, as in f.sub(0).")
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise ValueError(f"{name} lives on another mesh. Interpolate it to this one first.")
    return value
