"""The matrix ``B = ∫ weight φ_new ψ_old`` in the Bernstein bases, which is never negative.

Where the meshes differ, its rows are scaled to the new masses and then its columns to the old
ones. The first extends the field into the new mesh's slivers; the second makes the mass exact.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from fpcontrol._arrays import Floats, magnitude, ratio
from fpcontrol._fem.assembly import assemble_into
from fpcontrol._fem.graphs.basis import Basis
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._fem.graphs.mass_form import checked_weight, users_measure
from fpcontrol._fem.graphs.mass_matrix import compile_for_nodes
from fpcontrol._graph.components import exact_sum
from fpcontrol._kernels.loader import ffi, pointers
from fpcontrol._petsc.exchange import Exchange
from fpcontrol._petsc.sparse import global_indices
from fpcontrol._transfer.supermesh.coverage import Gap, gap_of_new, gap_of_old
from fpcontrol._transfer.supermesh.supermesh import Blocks, Supermesh
from fpcontrol._transfer.weights import Weights, by_cell
from fpcontrol.bounds import Bound

#: Which mesh may cover a region that the other does not.
Excess = Literal["neither", "old", "both"]
# Where the geometry is approximate, scaling both ways so often lets its local errors cancel.
_ROUNDS_IF_APPROXIMATE, _BALANCED = 40, 1e-12


@dataclass
class Load:
    """At the new nodes: ``B u``, the range of the old nodes that reach each; and the whole mass."""

    values: Floats
    lowest: Floats
    highest: Floats
    mass: float


class Operator:
    """Every method is collective.

    Attributes:
        old_masses: The mass that a unit of each owned old node passes on.
        conserves: Whether that is all its mass.
    """

    def __init__(
        self,
        old: fem.FunctionSpace,
        old_basis: Basis,
        new: Discretization,
        weights: Weights,
        excess: Excess,
    ) -> None:
        self._new, self._lib, space = new, new.graph.lib, new.subspace.space
        old_masses = _masses(old, old_basis, weights.old)
        if old.mesh.ufl_domain() == space.mesh.ufl_domain():
            rows, nodes = _assemble_on_one_mesh(old, old_basis, new, weights.old)
            extend = conserve = True
        else:
            rows, nodes, extend, conserve = self._intersect(old, weights, excess)
        self._rows, self._struct = rows, ffi.new("LongRows *", pointers(*rows))
        self._from_old = Exchange(new.graph.comm, old.dofmap.index_map.size_local, nodes)
        self._to_new = Exchange(new.graph.comm, new.graph.size, new.node_numbers())

        self.conserves = conserve and not weights.only_new
        approximate = not all(_is_flat_sided(mesh) for mesh in (old.mesh, space.mesh))
        rounds = _ROUNDS_IF_APPROXIMATE if approximate and extend and self.conserves else 1
        for _ in range(rounds):
            if extend:
                self._scale_rows()
            self.old_masses = self._from_old.scatter_add(np.bincount(rows[1], rows[2], len(nodes)))
            if not self.conserves or self._scale_columns(old_masses):
                break
        if self.conserves:
            self.old_masses = old_masses

    def _scale_rows(self) -> None:
        graph, (starts, _, values) = self._new.graph, self._rows
        sums = self._to_new.scatter_add(self._multiply(np.ones(len(self._from_old.ghosts)))[0])
        scales = self._to_new.fetch(ratio(graph.unit * graph.mass, sums))
        values *= np.repeat(scales, np.diff(starts))

    def _scale_columns(self, masses: Floats) -> bool:
        """Returns whether they were right to round-off."""
        scales, (_, columns, values) = ratio(masses, self.old_masses), self._rows
        values *= self._from_old.fetch(scales).take(columns)
        lost, off = self._from_old.max(
            (masses[scales == 0] > 0).any(), magnitude(scales[scales > 0] - 1)
        )
        if lost:
            self._new.log.warn_once(
                "dry",
                "The new weight is zero where the old one is not. The mass from there is spread "
                "over the places where the field varies.",
            )
        return off < _BALANCED

    def _intersect(
        self, old: fem.FunctionSpace, weights: Weights, excess: Excess
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray, bool, bool]:
        """The rows, the old node of each column, and whether each side has slivers alone."""
        space = self._new.subspace.space
        polynomials = (
            by_cell(weights.old, old.mesh),
            by_cell(weights.new, space.mesh) if weights.only_new else None,
        )
        mesh = Supermesh(self._lib, self._new.graph.comm, old, space)
        try:
            blocks = [mesh.integrate(*polynomials)]
            of_old, of_new = gap_of_old(mesh), gap_of_new(mesh)
            _refuse(of_old, of_new, excess)
            means = [None if p is None else p[1].mean(axis=1).clip(min=0.0) for p in polynomials]
            means[0] = None if means[0] is None else mesh.cell_exchange.fetch(means[0])
        finally:
            mesh.destroy()
        for gap in (of_old, of_new):
            if not gap.real and len(gap.links[0]):
                blocks.append(_link(gap, mesh, means, space.dofmap.list.shape[1]))
        return (
            self._merge(blocks, len(mesh.global_nodes)),
            mesh.global_nodes,
            not of_new.real,
            not of_old.real,
        )

    def _merge(self, parts: list[Blocks], column_count: int) -> tuple[np.ndarray, ...]:
        """A row for each dof of this rank's new cells, ghosts included."""
        dofmap, blocks = self._new.subspace.space.dofmap, _joined(parts)
        count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        dofs = dofmap.list[blocks.cells].ravel()
        first_use = np.concatenate([[0], np.cumsum(np.bincount(dofs, minlength=count))])
        room = blocks.values.size
        rows = np.empty(count + 1, np.int64), np.empty(room, np.int32), np.empty(room)
        self._lib.merge_blocks(
            ffi.new("LongRows *", pointers(blocks.starts, blocks.columns, blocks.values)),
            *(dofmap.list.shape[1], count),
            *pointers(first_use, np.argsort(dofs, kind="stable"), np.full(column_count, -1)),
            ffi.new("LongRows *", pointers(*rows)),
        )
        return rows[0], rows[1][: rows[0][-1]].copy(), rows[2][: rows[0][-1]].copy()

    def _multiply(self, fetched: Floats) -> Floats:
        results = np.empty((3, len(self._rows[0]) - 1))
        self._lib.multiply_with_range(self._struct, results.shape[1], *pointers(fetched, *results))
        return results

    def __call__(self, old_nodes: Floats) -> Load:
        """The load of a field with these values at the owned old nodes."""
        products, low, high = self._multiply(self._from_old.fetch(old_nodes))
        lowest, highest = np.full((2, self._new.graph.size), -np.inf)
        self._to_new.scatter_max(lowest, -low)
        self._to_new.scatter_max(highest, high)
        mass = self._from_old.sum(exact_sum(self._lib, self.old_masses * old_nodes))[0]
        return Load(self._to_new.scatter_add(products), -lowest, highest, mass)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._from_old.destroy()
        self._to_new.destroy()


def _is_flat_sided(mesh: meshes.Mesh) -> bool:
    """Whether its type rules out curved cells and surfaces."""
    straight = mesh.ufl_domain().ufl_coordinate_element().degree == 1
    return straight and mesh.geometry.dim == mesh.topology.dim


def _masses(space: fem.FunctionSpace, basis: Basis, weight: Bound) -> Floats:
    """Those of the owned nodes, as the user's ``weight * u * dx`` has them."""
    density = checked_weight(weight, space.mesh) * ufl.TestFunction(space)
    load = assemble_into(fem.Function(space), fem.form(density * users_measure(space, weight)))
    if space.mesh.comm.allreduce(int(np.isnan(load.x.array).any())):
        raise ValueError("The weight is negative, infinite or NaN in part of the old mesh.")
    return basis.restrict(load.x.array[: space.dofmap.index_map.size_local])


def _assemble_on_one_mesh(
    old: fem.FunctionSpace, old_basis: Basis, new: Discretization, weight: Bound
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """One mesh needs no intersection, and so its curved cells are no approximation."""
    product = checked_weight(weight, old.mesh) * old_basis.argument(1) * new.basis.argument(0)
    matrix = fem.assemble_matrix(compile_for_nodes(product * ufl.dx, True))
    columns = matrix.index_map(1)
    nodes = global_indices(columns, np.arange(columns.size_local + columns.num_ghosts))
    return (matrix.indptr.astype(np.int64), matrix.indices.copy(), matrix.data.clip(min=0.0)), nodes


def _refuse(of_old: Gap, of_new: Gap, excess: Excess) -> None:
    if (of_new.real and excess != "both") or (of_old.real and excess == "neither"):
        raise ValueError(
            f"The meshes cover different regions: the old one does not cover {of_new.share:.2%} of "
            f"the new one, and the new one does not cover {of_old.share:.2%} of the old one. To "
            "transfer only what lies in both, use Remap(..., overlap_only=True)."
        )


def _link(gap: Gap, mesh: Supermesh, weights: list[Floats | None], width: int) -> Blocks:
    """Blocks that share the volume of a sliver evenly among the nodes of two cells."""
    old, new, volumes = gap.links
    for cells, means in zip((old, new), weights, strict=True):
        volumes = volumes if means is None else volumes * means[cells]
    columns = mesh.old_nodes[old]
    entries = np.repeat(volumes / (width * columns.shape[1]), width * columns.shape[1])
    starts = columns.shape[1] * np.arange(len(new) + 1)
    return Blocks(new, starts, columns.ravel(), entries.reshape(-1, width))


def _joined(parts: list[Blocks]) -> Blocks:
    if len(parts) == 1:
        return parts[0]
    lengths = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
    cells, columns, values = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("cells", "columns", "values")
    )
    return Blocks(cells, np.cumsum(lengths), columns, values)
