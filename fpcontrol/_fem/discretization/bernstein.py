"""The Bernstein basis: non-negative and summing to one, so its coefficients bound a function."""

import functools
import math
from typing import TypeAlias

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._compat import by_entity_dimension, with_element
from fpcontrol._petsc.owner import lasting
from fpcontrol._petsc.sparse import global_indices, matrix_from_rows

Element: TypeAlias = basix.finite_element.FiniteElement
# Basix knows a custom element by its coefficients, cut to five decimals. Round ones would leave
# that to round-off, and a form from the cache would be refused on another processor.
_SCALE = math.pi / 3


def _lattice(element: Element) -> Element:
    """Return the equispaced Lagrange element with the same cell, degree and order of dofs."""
    return basix.create_element(
        basix.ElementFamily.P,
        element.cell_type,
        element.degree,
        basix.LagrangeVariant.equispaced,
        discontinuous=element.discontinuous,
        dof_ordering=list(element.dof_ordering),
    )


def factors_and_exponents(element: Element) -> tuple[Floats, np.ndarray]:
    """Return each Bernstein polynomial's factor, and its `barycentric` exponents.

    They are numbered like the equispaced Lagrange points at which they peak. Both then change
    alike when an edge or face is reflected or rotated, so DOLFINx's dof map orients them too.
    """
    degree = element.degree
    lattice = _lattice(element)
    peaks = barycentric(element, lattice.interpolation_matrix @ lattice.points)
    exponents = np.rint(degree * peaks).astype(np.int32)
    factorial = np.array([math.factorial(n) for n in range(degree + 1)], dtype=float)
    simplices = len(_simplices(element.cell_type))
    return factorial[degree] ** simplices / factorial[exponents].prod(axis=1), exponents


def is_simplex(cell: basix.CellType) -> bool:
    """Return whether a cell is an interval, a triangle or a tetrahedron."""
    return cell.name in ("interval", "triangle", "tetrahedron")


def _simplices(cell: basix.CellType) -> list[slice]:
    """Return the axes of each simplex of which a cell is the product."""
    dim = basix.geometry(cell).shape[1]
    if is_simplex(cell):
        return [slice(dim)]
    if cell.name == "prism":
        return [slice(2), slice(2, 3)]
    return [slice(axis, axis + 1) for axis in range(dim)]


def barycentric(element: Element, points: Floats) -> Floats:
    """Return the reference coordinates, followed by one minus their sum over each simplex."""
    sums = [points[:, axes].sum(axis=1) for axes in _simplices(element.cell_type)]
    return np.hstack([points, 1 - np.column_stack(sums)])


def least_eigenvalue_of_averages(element: Element, is_lumped: bool) -> float:
    """Return that of the map from coefficients to local averages, on the reference cell.

    It is 1 for the cell means of DG, and for a lumped mass of degree 1.
    """
    if element.discontinuous or (is_lumped and element.degree == 1):
        return 1.0
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = tabulate(element, points)
    scaled = values / np.sqrt(weights @ values)
    return float(np.linalg.eigvalsh(scaled.T * weights @ scaled)[0])


def tabulate(element: Element, points: Floats) -> Floats:
    """Return the element's Bernstein polynomials, one row for each point."""
    factors, exponents = factors_and_exponents(element)
    return factors * (barycentric(element, points)[:, None] ** exponents).prod(axis=2)


def bernstein_argument(space: fem.FunctionSpace, number: int) -> ufl.core.expr.Expr:
    """Return a test function (0) or a trial function (1) on these dofs, in the Bernstein basis."""
    return ufl.Argument(with_element(space, _scaled_element(space.ufl_element())), number) / _SCALE


@functools.cache
def _scaled_element(lagrange: ufl.AbstractFiniteElement) -> ufl.AbstractFiniteElement:
    """Return the Bernstein polynomials times `_SCALE`.

    Basix takes up to a second to make an element. It claims to be discontinuous, since the dof map
    has already oriented it.
    """
    element = lagrange.basix_element
    points = _lattice(element).points
    entities = basix.topology(element.cell_type)
    dim = points.shape[1]
    x = [[np.empty((0, dim)) for _ in of_dimension] for of_dimension in entities]
    functionals = [[np.empty((0, 1, 0, 1)) for _ in of_dimension] for of_dimension in entities]
    # All dofs belong to the cell's interior. Their functionals are dual to the polynomials.
    x[dim] = [np.array(points)]
    functionals[dim] = [np.linalg.inv(_SCALE * tabulate(element, points))[:, None, :, None]]
    # Basix's versions disagree on the keywords, so the arguments are given in order.
    return basix.ufl.custom_element(
        element.cell_type,
        (),  # value shape
        np.eye(element.dim),  # the polynomials that it spans
        by_entity_dimension(x),
        by_entity_dimension(functionals),
        0,  # derivatives in the functionals
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        True,  # discontinuous
        element.degree,  # embedded subdegree
        element.degree,  # embedded superdegree
    )


def change_of_basis(space: fem.FunctionSpace) -> tuple[PETSc.Mat, PETSc.Mat] | None:
    """Return the matrices from Bernstein coefficients to dofs and back.

    Returns None if the two are the same.
    """
    element = space.ufl_element().basix_element
    if element.degree == 0 and element.interpolation_is_identity:
        return None
    to_dofs = element.interpolation_matrix @ tabulate(element, element.points)
    if np.allclose(to_dofs, np.eye(len(to_dofs)), rtol=0, atol=1e-12):
        return None
    dofs = space.dofmap.index_map
    cells = space.dofmap.list
    # Any one cell of a dof gives its whole row.
    occurrence = np.empty(dofs.size_local + dofs.num_ghosts, np.intp)
    occurrence[cells.ravel()] = np.arange(cells.size)
    cell, row = np.divmod(occurrence[: dofs.size_local], len(to_dofs))
    columns = global_indices(dofs, cells[cell])
    comm = lasting(space.mesh.comm)
    forward, backward = (
        matrix_from_rows(comm, columns, _without_round_off(local)[row], dofs.size_local)
        for local in (to_dofs, np.linalg.inv(to_dofs))
    )
    return forward, backward


def _without_round_off(matrix: Floats) -> Floats:
    """Set tiny entries to zero, which keeps a dof on a facet independent of the cell behind it."""
    matrix = np.where(np.abs(matrix) > 1e-12 * np.abs(matrix).max(axis=1)[:, None], matrix, 0.0)
    sums = matrix.sum(axis=1, keepdims=True)
    # Rows that reproduce constants do so to the last bit that they can.
    return matrix / np.where(np.abs(sums - 1) < 1e-9, sums, 1.0)
