"""Conservative L² projections without bounds."""

import math
from collections.abc import Callable
from typing import TypeAlias

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import Floats, ratio
from fpcontrol._compat import sampling_owners
from fpcontrol._fem.assembly import assemble_into
from fpcontrol._fem.discretization.basis import Basis
from fpcontrol._fem.discretization.mass_form import as_weight, check_degree, users_measure
from fpcontrol._fem.discretization.mass_matrix import MassMatrix
from fpcontrol._fem.discretization.periodic import Wrap
from fpcontrol._fem.expressions import as_scalar_expression
from fpcontrol._fem.subspace import Subspace
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.owner import Owner
from fpcontrol._transfer.node_mass import NodeMass
from fpcontrol.errors import raising_together

Source: TypeAlias = float | ufl.core.expr.Expr | Callable[[Floats], Floats]


class Projector:
    """The lumped and the consistent projection of one source. Collective."""

    def __init__(
        self,
        source: Source,
        V: fem.FunctionSpace,
        quadrature_degree: int | None,
        weight: ufl.core.expr.Expr | None,
        periodic: Wrap | None,
    ) -> None:
        self._subspace = subspace = Subspace(V)
        self._owner = Owner(subspace.comm)
        self._weight = weight
        space = subspace.space
        self._basis = Basis(self._owner, space, periodic)
        check_degree(quadrature_degree)
        degree = 2 * subspace.element.degree + 1 if quadrature_degree is None else quadrature_degree
        # The default rule for tetrahedra of degree 3 has a negative weight.
        scheme = "gauss_jacobi" if space.mesh.basix_cell().name == "tetrahedron" else "default"
        dx = ufl.dx(space.mesh, degree=int(degree), scheme=scheme)
        one = fem.Constant(space.mesh, 1.0)
        density = (
            one if weight is None else one * as_weight(weight, space.mesh)
        ) * ufl.TestFunction(space)
        # No rule is exact for some weights. Only if the load and the matrix then share one does
        # the projection keep a function of the space as it is.
        inexact = weight is not None and users_measure(space, weight).metadata()
        self._dx = dx if inexact and degree >= 2 * subspace.element.degree else ufl.dx(space.mesh)
        masses = assemble_into(fem.Function(space), fem.form(density * self._dx))
        self._masses = self._basis.restrict(masses.x.array[: subspace.size])
        integrand = _at_quadrature_points(source, space, int(degree), scheme)
        self._load = assemble_into(fem.Function(space), fem.form(integrand * density * dx))
        if not subspace.comm.allreduce(bool(np.isfinite(self._load.x.array).all()), MPI.LAND):
            raise ValueError("The source or the weight holds NaN or infinite values.")
        if _is_foreign(source, space) and weight is None:
            self._match_mass(source)

    def _match_mass(self, source: fem.Function) -> None:
        """If two meshes have the same volume, make up for the quadrature error between them.

        The nodes take it in proportion to ``(u − min)(max − u)``, which keeps the range of the
        lumped projection and leaves its extreme plateaus alone.
        """
        comm = self._subspace.comm
        mesh = source.function_space.mesh
        volume, mass = (
            comm.allreduce(fem.assemble_scalar(fem.form(f * ufl.dx(mesh))))
            for f in (fem.Constant(mesh, 1.0), source)
        )
        if not np.isclose(comm.allreduce(self._masses.sum()), volume, rtol=1e-9, atol=0):
            return
        load = self._load.x.array[: self._subspace.size]
        means = ratio(self._at_nodes(), self._masses)
        low = comm.allreduce(means.min(initial=np.inf), MPI.MIN)
        high = comm.allreduce(means.max(initial=-np.inf), MPI.MAX)
        capacity = self._masses * (means - low) * ((high - means) / (high - low or 1.0))
        defect = mass - comm.allreduce((self._masses * means).sum())
        if abs(defect) < (total := comm.allreduce(capacity.sum())):
            load += self._basis.extend(defect / total * capacity)
        elif abs(defect) > 1e-9 * volume * max(abs(low), abs(high)):
            raise ValueError("The quadrature misses much of the source. Raise quadrature_degree.")

    def _at_nodes(self) -> Floats:
        """Return the load ``b``, in the basis of the nodes."""
        return self._basis.restrict(self._load.x.array[: self._subspace.size])

    def lumped(self) -> fem.Function:
        """Return ``M_L⁻¹ b``: a mean of the source around each node."""
        means = ratio(self._at_nodes(), self._masses)
        return self._subspace.function(self._basis.to_dofs(means), "u")

    def consistent(self) -> fem.Function:
        """Return ``M_C⁻¹ b``, with the solver's residual lumped in so that no mass is lost."""
        space = self._subspace.space
        basis = self._basis
        rows = MassMatrix(space, self._weight, basis, self._dx).rows()
        graph = FluxGraph(self._owner, rows, space.mesh.topology.dim)
        links = None if self._weight is None else graph.weights
        mass = NodeMass(graph, basis, links)
        load = self._at_nodes() / graph.unit
        values = mass.solve(load, ratio(load, graph.mass))
        values += ratio(load - mass.multiply(values), graph.mass)
        return self._subspace.function(basis.to_dofs(values), "u")


def project(
    source: Source,
    V: fem.FunctionSpace,
    *,
    lumped: bool = False,
    quadrature_degree: int | None = None,
    weight: ufl.core.expr.Expr | None = None,
    periodic: Wrap | None = None,
) -> fem.Function:
    """Return the consistent or ``lumped`` L² projection.

    The other arguments are those of `remap`.
    """
    projector = Projector(source, V, quadrature_degree, weight, periodic)
    return projector.lumped() if lumped else projector.consistent()


def _is_foreign(source: Source, space: fem.FunctionSpace) -> bool:
    if not isinstance(source, fem.Function) or source.ufl_shape:
        return False
    return source.function_space.mesh.ufl_domain() != space.mesh.ufl_domain()


def _at_quadrature_points(
    source: ufl.core.expr.Expr, space: fem.FunctionSpace, degree: int, scheme: str
) -> ufl.core.expr.Expr:
    mesh = space.mesh
    foreign = _is_foreign(source, space)
    if not foreign and (isinstance(source, ufl.core.expr.Expr) or not callable(source)):
        expression = as_scalar_expression(source, mesh, "source")
        is_number = isinstance(expression, ufl.constantvalue.ConstantValue)
        return fem.Constant(mesh, float(expression)) if is_number else expression

    element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree, scheme=scheme)
    samples = fem.Function(fem.functionspace(mesh, element))
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    if foreign and source.ufl_element().is_quadrature:
        raise ValueError("Data at quadrature points cannot be sampled on another mesh. Use remap.")
    if foreign:
        _sample(source, samples, cells)
    else:
        with raising_together(mesh.comm, "source must map coordinates of shape (3, n) to n values"):
            samples.interpolate(
                lambda x: np.broadcast_to(source(x), x.shape[1]).astype(float), cells
            )
    return samples


def _sample(source: fem.Function, samples: fem.Function, cells: np.ndarray) -> None:
    """Interpolate a Function of another mesh. Collective."""
    mesh = samples.function_space.mesh
    meshes = [mesh, source.function_space.mesh]
    sizes = mesh.h(mesh.topology.dim, cells)
    largest = mesh.comm.allreduce(sizes.max(initial=0.0), MPI.MAX)
    smallest = mesh.comm.allreduce(sizes.min(initial=np.inf), MPI.MIN)
    # DOLFINx counts a point within 5e-8 of a cell as inside it, whatever the size of the cell. So
    # it searches on magnified meshes. A power of two changes no digit of the coordinates.
    scale = 2.0 ** max(-math.frexp(smallest)[1], 0)
    originals = [each.geometry.x.copy() for each in meshes]
    try:
        for each, coordinates in zip(meshes, originals, strict=True):
            each.geometry.x[:] = scale * coordinates
        found = fem.create_interpolation_data(
            samples.function_space, source.function_space, cells, 0.1 * scale * largest
        )
        if mesh.comm.allreduce(bool((sampling_owners(found) < 0).any()), MPI.LOR):
            raise ValueError("The source's mesh does not cover the mesh of V.")
        samples.interpolate_nonmatching(source, cells, found)
    finally:
        for each, coordinates in zip(meshes, originals, strict=True):
            each.geometry.x[:] = coordinates
