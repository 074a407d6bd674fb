"""The range of what may enter through the boundary."""

import basix
import numpy as np
from dolfinx import fem

from fpcontrol._arrays import Floats
from fpcontrol._compat import on_facets
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.discretization.mass_form import as_weight
from fpcontrol._fem.discretization.walls import refuse_prisms
from fpcontrol._fem.expressions import as_scalar_expression
from fpcontrol.bounds import Bound


class Inflow:
    """Widens the bounds in the cells that touch the boundary by the values there. Collective.

    Attributes:
        given: The user's input, which may use the facet's normal.
        source: The same as an expression on the mesh.
    """

    def __init__(self, discretization: Discretization, source: Bound) -> None:
        subspace = discretization.subspace
        self._mesh = mesh = subspace.space.mesh
        refuse_prisms(mesh, "inflow=", "Pass the inflow as bcs=, or use global bounds.")
        self.given = source
        self.source = as_weight(as_scalar_expression(source, mesh, "inflow"), mesh)
        self._cells = discretization.boundary_cells()
        self._exchange = discretization.dof_exchange
        self._facets = self._cells.facets
        # An evaluation would make these on first use, which a rank without facets never reaches.
        mesh.topology.create_entity_permutations()
        facet_type = basix.cell.subentity_types(mesh.basix_cell())[mesh.topology.dim - 1][0]
        degree = max(subspace.element.degree, 1)
        points = basix.create_lattice(facet_type, degree, basix.LatticeType.equispaced, True)
        self._compiled = fem.Expression(
            self.source, points[:, : mesh.topology.dim - 1], subspace.comm
        )

    def widen(self, lower: Floats, upper: Floats) -> None:
        """Change both arrays in place."""
        values = np.empty((0, 1))
        if len(self._facets):
            values = on_facets(self._compiled, self._mesh, self._facets)
        if self._exchange.on_any_rank(np.isnan(values).any()):
            raise ValueError("inflow is NaN on part of the boundary.")
        self._cells.scatter_max(upper, values.max(axis=1))
        # The least value is minus the largest of the negated ones.
        np.negative(lower, out=lower)
        self._cells.scatter_max(lower, -values.min(axis=1))
        np.negative(lower, out=lower)
