"""The matrix ``B = ∫ weight φ_new ψ_old`` in the Bernstein bases, which is never negative.

Its rows are scaled to the new masses, so that ``B u / m`` is a mean of old values. Where the meshes
share their boundary, scaling its columns to the old masses then makes the mass exact. Where they do
not, that would heap a sliver's mass onto cells that may be far thinner. The operator then returns
that mass by itself, as the gap mass, for `Transfer` to place. So it does with the mass by which the
two meshes' quadratures of one weight differ, which would go to nodes that may be far lighter.
"""

import enum
from typing import Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from fpcontrol._arrays import Floats, Interval, ratio
from fpcontrol._fem.assembly import assemble_into
from fpcontrol._fem.discretization.basis import Basis
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.discretization.mass_form import checked_weight, users_measure
from fpcontrol._fem.discretization.mass_matrix import compile_for_nodes
from fpcontrol._fem.expressions import values_of
from fpcontrol._graph.components import exact_sum
from fpcontrol._kernels.loader import ffi, pointers
from fpcontrol._petsc.exchange import Exchange
from fpcontrol._petsc.sparse import Csr, global_indices
from fpcontrol._transfer.gaps import (
    extension_into_slivers,
    fill_wide_gaps,
    nearest_nodes,
    node_positions,
)
from fpcontrol._transfer.supermesh.coverage import NO_GAP, Gap, describe, gap_of_new, gap_of_old
from fpcontrol._transfer.supermesh.supermesh import Blocks, Supermesh
from fpcontrol._transfer.weights import Weights, by_cell
from fpcontrol.bounds import Bound

#: Which mesh may cover a region that the other does not.
MayBeLarger = Literal["neither", "old", "both"]
# The mean relative difference, beyond the gaps, up to which two weights are one density. It is
# twice the largest fraction of wide gaps, each of which counts on both meshes. This decides the
# result.
_SAME_DENSITY = 0.02


class Load(NamedTuple):
    """An old field as the new nodes see it.

    Attributes:
        values: ``B u``.
        lowest: The least value of the old nodes that reach each new one.
        highest: The largest.
        mass: The mass of ``values``, over all ranks.
        gap_mass: Where the meshes differ, the mass that each node must gain besides.
        whole_mass: The mass with that gap mass.
    """

    values: Floats
    lowest: Floats
    highest: Floats
    mass: float
    gap_mass: Floats | None = None
    whole_mass: float = 0.0

    def range_or(self, fallback: Floats | float) -> Interval:
        """Return the old field's range around each node, or ``fallback`` if it has none."""
        reached = self.lowest <= self.highest
        return np.where(reached, self.lowest, fallback), np.where(reached, self.highest, fallback)


class Treatment(enum.Enum):
    """What is done about the mass by which ``B`` misses the old field's."""

    #: The meshes share their boundary, and scaling the columns makes the mass exact.
    SCALE_COLUMNS = enum.auto()
    #: They differ a little, or their rules for one density do: the rest is a gap mass.
    GAP_MASS = enum.auto()
    #: They differ, and the user wants only what lies in both.
    OVERLAP_ONLY = enum.auto()
    #: The old mesh is larger, or lacks the weight, so its mass is no goal.
    NONE = enum.auto()


class Operator:
    """The matrix ``B`` of two spaces. Every method is collective.

    Attributes:
        old_masses: The mass that a unit of each owned old node passes on through ``B``.
        treatment: What is done about the rest.
    """

    def __init__(
        self,
        old: fem.FunctionSpace,
        old_basis: Basis,
        new: Discretization,
        weights: Weights,
        larger: MayBeLarger,
    ) -> None:
        self._new = new
        self._lib = new.graph.lib
        mesh = new.subspace.space.mesh
        masses = _masses(old, old_basis, weights.old)
        of_old = NO_GAP
        of_new = NO_GAP
        if on_one_mesh := old.mesh.ufl_domain() == mesh.ufl_domain():
            self._rows, nodes = _assemble_on_one_mesh(old, old_basis, new, weights.old)
        else:
            self._rows, nodes, of_old, of_new = self._intersect(old, weights, larger)
        self._struct = ffi.new("LongRows *", pointers(*self._rows))
        self._from_old = Exchange(new.owner, old.dofmap.index_map.size_local, nodes)
        self._to_new = Exchange(new.owner, new.graph.size, new.node_numbers())
        self._to_nearest: Exchange | None = None

        gaps = of_old.fraction + of_new.fraction
        curved = not (on_one_mesh or (_is_straight(old.mesh) and _is_straight(mesh)))
        inexact = weights.is_inexact_formula(old)
        only_overlap = larger == "both" and bool(gaps)
        row_masses = self._row_sums()
        new_masses = new.graph.unit * new.graph.mass
        self._in_wide_gaps = (
            (row_masses == 0) & (new_masses > 0) & ((bool(gaps) or inexact) and not only_overlap)
        )
        self._any_wide_gap = new.graph.exchange.on_any_rank(self._in_wide_gaps.any())
        off, whole = new.graph.exchange.global_sum(
            np.abs(row_masses - new_masses).sum(), new_masses.sum()
        )
        one_density = not weights.are_two or off <= (_SAME_DENSITY + 2 * gaps) * whole
        if only_overlap:
            self.treatment = Treatment.OVERLAP_ONLY
        elif of_old.is_region or weights.only_new:
            self.treatment = Treatment.NONE
        elif (gaps or curved or inexact) and one_density:
            self.treatment = Treatment.GAP_MASS
        else:
            self.treatment = Treatment.SCALE_COLUMNS

        # Within the overlap, only approximate geometry can make a sum too large.
        largest_scale = 1.0 if only_overlap else np.inf
        if one_density or not only_overlap:
            self._scale_rows(np.minimum(ratio(new_masses, row_masses), largest_scale))
        self.old_masses = self._from_old.scatter_add(
            np.bincount(self._rows.columns, self._rows.values, len(nodes))
        )
        scales = np.minimum(ratio(masses, self.old_masses), largest_scale)
        if self.treatment is Treatment.GAP_MASS:
            self._prepare_gap_mass(old, masses, scales)
        elif self.treatment is not Treatment.NONE:
            self._scale_columns(scales)
        if self.treatment is Treatment.SCALE_COLUMNS:
            self._warn_of_lost(masses[scales == 0])
            self.old_masses = masses

    def _row_sums(self) -> Floats:
        return self._to_new.scatter_add(self._multiply(np.ones(len(self._from_old.ghosts)))[0])

    def _scale_rows(self, scales: Floats) -> None:
        self._rows.values[:] *= np.repeat(self._to_new.fetch(scales), np.diff(self._rows.indptr))

    def _scale_columns(self, scales: Floats) -> None:
        self._rows.values[:] *= self._from_old.fetch(scales).take(self._rows.columns)
        self.old_masses = self.old_masses * scales

    def _warn_of_lost(self, masses: Floats) -> None:
        if self._from_old.on_any_rank((masses > 0).any()):
            self._new.log.warn_once(
                "massless",
                "The new weight is zero where the old one is not. The mass from there is spread "
                "over the places where the field varies.",
            )

    def _prepare_gap_mass(self, old: fem.FunctionSpace, masses: Floats, scales: Floats) -> None:
        """Let an old node's gap mass follow its column of ``B``, or if that is empty go nearby."""
        graph = self._new.graph
        self._masses = masses
        self._gap_mass_shares = np.where(scales > 0, scales - 1, 0.0)
        self._uncovered = np.flatnonzero((scales == 0) & (masses > 0))
        if graph.exchange.on_any_rank(len(self._uncovered)) and graph.exchange.on_any_rank(
            graph.mass.any()
        ):
            nodes = nearest_nodes(self._new, node_positions(old)[self._uncovered])
            self._to_nearest = Exchange(graph.owner, graph.size, nodes)

    def _intersect(
        self, old: fem.FunctionSpace, weights: Weights, larger: MayBeLarger
    ) -> tuple[Csr, np.ndarray, Gap, Gap]:
        """Return the rows, the old node of each column, and the gaps of both meshes.

        The old mesh's gap comes first.
        """
        space = self._new.subspace.space
        old_weight = by_cell(weights.old, old.mesh)
        new_weight = by_cell(weights.new, space.mesh) if weights.only_new else None
        mesh = Supermesh(self._lib, self._new.owner, old, space)
        blocks = [mesh.integrate(old_weight, new_weight)]
        of_old = gap_of_old(mesh)
        of_new = gap_of_new(mesh)
        if larger != "both" and (of_old.fraction or of_new.fraction):
            self._check_gaps(
                of_old, of_new, larger, _is_straight(old.mesh) and _is_straight(space.mesh)
            )
            blocks.append(extension_into_slivers(mesh, old_weight, new_weight))
        return self._merge(blocks, len(mesh.global_nodes)), mesh.global_nodes, of_old, of_new

    def _check_gaps(self, of_old: Gap, of_new: Gap, larger: MayBeLarger, straight: bool) -> None:
        """Refuse meshes of different regions, and warn of those that differ a little."""
        shares = describe(of_old, of_new, self._new.subspace.space.mesh.geometry.dim)
        if of_new.is_region or (of_old.is_region and larger == "neither"):
            raise ValueError(
                f"The meshes cover different regions: {shares}. To transfer only what lies in "
                "both, use Remap(..., overlap_only=True)."
            )
        # Between curved cells, slivers are mostly those of the straight cells that stand for them.
        if not of_old.is_region and (straight or of_old.is_wide or of_new.is_wide):
            self._new.log.warn_once(
                "gaps",
                f"The meshes differ at their boundary: {shares}. The field is extended into the "
                "gaps, and their mass goes to the nearest room.",
            )

    def _merge(self, parts: list[Blocks], column_count: int) -> Csr:
        """Return a row for each dof of this rank's new cells, ghosts included."""
        dofmap = self._new.subspace.space.dofmap
        blocks = _joined(parts)
        count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        dofs = dofmap.list[blocks.cells].ravel()
        first_use = np.concatenate([[0], np.cumsum(np.bincount(dofs, minlength=count))])
        most_entries = blocks.values.size
        rows = Csr(
            np.empty(count + 1, np.int64), np.empty(most_entries, np.int32), np.empty(most_entries)
        )
        self._lib.merge_blocks(
            ffi.new("LongRows *", pointers(blocks.starts, blocks.columns, blocks.values)),
            dofmap.list.shape[1],
            count,
            *pointers(first_use, np.argsort(dofs, kind="stable"), np.full(column_count, -1)),
            ffi.new("LongRows *", pointers(*rows)),
        )
        end = rows.indptr[-1]
        return Csr(rows.indptr, rows.columns[:end].copy(), rows.values[:end].copy())

    def _multiply(self, fetched: Floats) -> Floats:
        results = np.empty((3, len(self._rows.indptr) - 1))
        self._lib.multiply_with_range(self._struct, results.shape[1], *pointers(fetched, *results))
        return results

    def __call__(self, old_nodes: Floats, old_mass: float | None) -> Load:
        """Return the load of a field with these values at the owned old nodes.

        ``old_mass`` is the field's mass, if those values do not tell it exactly.
        """
        conserves = self.treatment in (Treatment.SCALE_COLUMNS, Treatment.GAP_MASS)
        old_mass = old_mass if conserves else None
        products, low, high = self._multiply(self._from_old.fetch(old_nodes))
        lowest, highest = np.full((2, self._new.graph.size), -np.inf)
        self._to_new.scatter_max(lowest, -low)
        self._to_new.scatter_max(highest, high)
        values = self._to_new.scatter_add(products)
        lowest = -lowest
        mass = self._mass_of(self.old_masses * old_nodes)
        in_wide_gaps = np.zeros(len(values))
        if self._any_wide_gap:
            graph = self._new.graph
            wide = self._in_wide_gaps
            masses = graph.unit * graph.mass
            filled = fill_wide_gaps(self._new.graphs, ratio(values, masses), ~wide & (masses > 0))
            lowest[wide] = highest[wide] = filled[wide]
            if self.treatment is not Treatment.SCALE_COLUMNS:
                in_wide_gaps = np.where(wide, masses * filled, 0.0)
                values = values + in_wide_gaps
                mass = mass + self._mass_of(in_wide_gaps)
        if self.treatment is not Treatment.GAP_MASS:
            mass = mass if old_mass is None else old_mass
            return Load(values=values, lowest=lowest, highest=highest, mass=mass)
        shares = self._from_old.fetch(self._gap_mass_shares * old_nodes)
        gap_mass = self._to_new.scatter_add(self._multiply(shares)[0]) - in_wide_gaps
        if self._to_nearest is not None:
            gap_mass += self._to_nearest.scatter_add((self._masses * old_nodes)[self._uncovered])
        whole_mass = self._mass_of(self._masses * old_nodes) if old_mass is None else old_mass
        return Load(
            values=values,
            lowest=lowest,
            highest=highest,
            mass=mass,
            gap_mass=gap_mass,
            whole_mass=whole_mass,
        )

    def _mass_of(self, terms: Floats) -> float:
        return self._from_old.global_sum(exact_sum(self._lib, terms))[0]


def _is_straight(mesh: meshes.Mesh) -> bool:
    return mesh.ufl_domain().ufl_coordinate_element().degree == 1


def _masses(space: fem.FunctionSpace, basis: Basis, weight: Bound) -> Floats:
    """Return the masses of the owned nodes, as the user's ``weight * u * dx`` has them."""
    density = checked_weight(weight, space.mesh) * ufl.TestFunction(space)
    form = fem.form(density * users_measure(space, weight))
    load = values_of(assemble_into(fem.Function(space), form))
    if space.mesh.comm.allreduce(int(np.isnan(load).any())):
        raise ValueError("The weight is negative, infinite or NaN in part of the old mesh.")
    return basis.restrict(load)


def _assemble_on_one_mesh(
    old: fem.FunctionSpace, old_basis: Basis, new: Discretization, weight: Bound
) -> tuple[Csr, np.ndarray]:
    """Assemble ``B`` by quadrature: one mesh needs no intersection, even if it is curved."""
    product = checked_weight(weight, old.mesh) * old_basis.argument(1) * new.basis.argument(0)
    matrix = fem.assemble_matrix(compile_for_nodes(product * ufl.dx, True))
    columns = matrix.index_map(1)
    nodes = global_indices(columns, np.arange(columns.size_local + columns.num_ghosts))
    return Csr(
        matrix.indptr.astype(np.int64), matrix.indices.copy(), matrix.data.clip(min=0.0)
    ), nodes


def _joined(parts: list[Blocks]) -> Blocks:
    if len(parts) == 1:
        return parts[0]
    lengths = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
    cells, columns, values = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("cells", "columns", "values")
    )
    return Blocks(cells=cells, starts=np.cumsum(lengths), columns=columns, values=values)
