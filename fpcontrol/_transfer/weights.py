"""The weights of a transfer: which mesh each lives on, and its polynomials."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from fpcontrol._fem.discretization import bernstein
from fpcontrol._fem.discretization.mass_form import as_weight, users_measure
from fpcontrol._fem.expressions import as_scalar_expression, changeable_inputs, on_owned_cells
from fpcontrol._transfer.supermesh.supermesh import CellWeight
from fpcontrol.bounds import Bound

# The highest degree of the polynomials that the kernels evaluate. This decides the result.
_HIGHEST_DEGREE = 4


class Weights:
    """The user's weight on both meshes.

    Attributes:
        old, new: Expressions on these meshes, or None for no weight.
        are_two: Whether the user gave a weight for each mesh, which may be different densities.
        only_new: Whether it is a Function of the new mesh, which the old one cannot integrate.
    """

    def __init__(self, weight: Bound, old: meshes.Mesh, new: meshes.Mesh) -> None:
        self.only_new = False
        self.are_two = isinstance(weight, tuple | list)
        self._copies: list[tuple[fem.Constant, fem.Constant]] = []
        if isinstance(weight, tuple | list):
            if len(weight) != 2:
                raise TypeError("weight must be one expression, or a pair (old, new).")
            self.old, self.new = weight
        elif not isinstance(weight, ufl.core.expr.Expr) or old.ufl_domain() == new.ufl_domain():
            self.old = self.new = weight
        elif not any(isinstance(term, fem.Function) for term in changeable_inputs(weight)):
            self.old = self._on(old, weight)
            self.new = self._on(new, weight)
        elif old.ufl_domain() in ufl.domain.extract_domains(weight):
            raise ValueError("weight holds a Function of the old mesh. Pass a pair (old, new).")
        else:
            self.old = None
            self.new = weight
            self.only_new = True
        for on_mesh, mesh in ((self.old, old), (self.new, new)):
            if on_mesh is not None:
                as_scalar_expression(on_mesh, mesh, "weight")

    def _on(self, mesh: meshes.Mesh, formula: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Return a formula of the coordinates and of Constants, on this mesh."""
        others = [
            domain for domain in ufl.domain.extract_domains(formula) if domain != mesh.ufl_domain()
        ]
        swaps = {ufl.SpatialCoordinate(domain): ufl.SpatialCoordinate(mesh) for domain in others}
        for constant in changeable_inputs(formula):
            if constant.ufl_domain() != mesh.ufl_domain():
                swaps[constant] = fem.Constant(mesh, np.array(constant.value))
                self._copies.append((constant, swaps[constant]))
        return ufl.replace(formula, swaps)

    def is_inexact_formula(self, old: fem.FunctionSpace) -> bool:
        """Return whether one weight serves both meshes, and is only approximated.

        Quadrature or `by_cell` approximates it.
        """
        if self.old is None or self.are_two:
            return False
        degree = ufl.algorithms.estimate_total_polynomial_degree(as_weight(self.old, old.mesh))
        return degree > _HIGHEST_DEGREE or bool(users_measure(old, self.old).metadata())

    def refresh(self) -> None:
        """Follow the user's Constants."""
        for original, copy in self._copies:
            copy.value = original.value


def by_cell(weight: Bound, mesh: meshes.Mesh) -> CellWeight | None:
    """Return the weight's interpolant on each owned cell. Collective."""
    if weight is None:
        return None
    weight = as_weight(weight, mesh)
    degree = min(ufl.algorithms.estimate_total_polynomial_degree(weight), _HIGHEST_DEGREE)
    # Its points lie inside the cell, so a jump between cells is seen from the right side.
    variant = basix.LagrangeVariant.gl_centroid if degree else basix.LagrangeVariant.unset
    element = basix.create_element(
        basix.ElementFamily.P, mesh.basix_cell(), degree, variant, discontinuous=True
    )
    values = on_owned_cells(fem.Expression(weight, element.points, mesh.comm), mesh)
    return element, values @ np.linalg.inv(bernstein.tabulate(element, element.points)).T
