"""The expressions that users pass in."""

import numbers

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl.corealg.traversal import unique_pre_traversal

from fpcontrol._arrays import Floats


def as_scalar_expression(
    value: ufl.core.expr.Expr, mesh: meshes.Mesh, name: str
) -> ufl.core.expr.Expr:
    """Return a user's input as a scalar UFL expression, or an error that names it."""
    if isinstance(value, numbers.Real):
        return ufl.as_ufl(float(value))
    if not isinstance(value, ufl.core.expr.Expr):
        raise TypeError(
            f"{name} must be a number, Constant, Function or UFL expression, not "
            f"{type(value).__name__}."
        )
    value = value[0] if value.ufl_shape == (1,) else value
    if value.ufl_shape:
        raise ValueError(f"{name} must be scalar. Pass one component, as in f.sub(0).")
    foreign = [
        term
        for term in changeable_inputs(value)
        if isinstance(term, fem.Constant) and term.ufl_domain() != mesh.ufl_domain()
    ]
    if foreign:
        value = ufl.replace(value, {term: _alias_on(mesh, term) for term in foreign})
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise ValueError(f"{name} lives on another mesh. Interpolate it to this one first.")
    return value


def _alias_on(mesh: meshes.Mesh, constant: fem.Constant) -> fem.Constant:
    """Return a Constant on this mesh that shares its values with one on another, as on a parent."""
    alias = fem.Constant(mesh, constant.value)
    alias._cpp_object = constant._cpp_object
    return alias


def changeable_inputs(expression: ufl.core.expr.Expr) -> list[fem.Function | fem.Constant]:
    """Return the Functions and Constants in an expression."""
    terms = unique_pre_traversal(expression)
    return [term for term in terms if isinstance(term, fem.Function | fem.Constant)]


def values_of(term: fem.Function | fem.Constant) -> Floats:
    """Return a Constant's values, or a Function's owned ones."""
    if isinstance(term, fem.Constant):
        return np.asarray(term.value, dtype=float).reshape(-1)
    vector = term.x
    return vector.array[: vector.index_map.size_local * vector.block_size]


def skeleton_and_numbers(expression: ufl.core.expr.Expr) -> tuple[tuple[type, ...], list[float]]:
    """Return the kinds of an expression's terms, and the numbers compiled into it."""
    terms = list(unique_pre_traversal(expression))
    literal = ufl.constantvalue.ScalarValue
    kinds = tuple(literal if isinstance(term, literal) else type(term) for term in terms)
    return kinds, [float(term) for term in terms if isinstance(term, literal)]


def on_owned_cells(compiled: fem.Expression, mesh: meshes.Mesh) -> Floats:
    """Return a row of a scalar expression's values for each owned cell."""
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    if not len(cells):
        return np.empty((0, len(compiled.X())))
    return compiled.eval(mesh, cells).reshape(len(cells), -1)
