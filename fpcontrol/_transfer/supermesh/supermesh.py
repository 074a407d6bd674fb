"""Brings the old cells to the ranks whose new cells they meet, and integrates over both.

This is the local supermeshing of Farrell and Maddison (2011).
"""

import math
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from fpcontrol._arrays import Floats, Indices, magnitude
from fpcontrol._fem.discretization import bernstein
from fpcontrol._kernels.cache import Kernels
from fpcontrol._kernels.loader import Struct, ffi, pointer, pointers
from fpcontrol._petsc.exchange import Exchange
from fpcontrol._petsc.owner import Owner
from fpcontrol._petsc.sparse import global_indices
from fpcontrol._transfer.supermesh.cells import Cells, Tree, corners_of

# The depth of the tree of boxes by which a rank tells the others where its new cells are. This
# decides only the speed.
_COVER_DEPTH = 6
# The most degrees that the rule gains on a bent box, where the basis is no polynomial, by
# dimension. This decides the result.
_MOST_EXTRA_DEGREES = {1: 0, 2: 24, 3: 8}

#: A polynomial on each owned cell: its element, and its Bernstein coefficients.
CellWeight = tuple[bernstein.Element, Floats]


@dataclass
class Blocks:
    """Integrals in groups, each for one new cell.

    Attributes:
        cells: The cell of each group.
        starts: Where each group begins.
        columns: The old node of each entry.
        values: For each entry, its integrals against the cell's basis functions.
    """

    cells: np.ndarray
    starts: np.ndarray
    columns: Indices
    values: Floats


class Supermesh:
    """The owned new cells, and the old cells of any rank that lie near them. Collective.

    Attributes:
        owned_old: This rank's own old cells.
        old: Those that it has fetched, through ``cell_exchange``.
        old_nodes: Their nodes, as indices into ``global_nodes``.
    """

    def __init__(
        self, lib: Kernels, owner: Owner, old: fem.FunctionSpace, new: fem.FunctionSpace
    ) -> None:
        self._lib = lib
        self._comm = comm = owner.comm
        self._dim = new.mesh.topology.dim
        self.elements = [space.ufl_element().basix_element for space in (old, new)]
        self._on_surface = max(old.mesh.geometry.dim, new.mesh.geometry.dim) > self._dim
        self.new, self.owned_old = (Cells(lib, self._dim, corners_of(s.mesh)) for s in (new, old))
        count = len(self.owned_old.corners)
        self.cell_exchange = Exchange(owner, count, self._wanted_cells())
        self.old = self.owned_old
        self.old_nodes = np.ascontiguousarray(old.dofmap.list[:count])
        self.global_nodes = np.arange(old.dofmap.index_map.size_local)
        if comm.size > 1:
            corners = self.cell_exchange.fetch(self.owned_old.corners)
            nodes = self.cell_exchange.fetch(global_indices(old.dofmap.index_map, self.old_nodes))
            self.global_nodes, local = np.unique(nodes, return_inverse=True)
            self.old = Cells(lib, self._dim, corners)
            self.old_nodes = local.reshape(nodes.shape)
        self.old_nodes = self.old_nodes.astype(np.int32, copy=False)

    def _wanted_cells(self) -> np.ndarray:
        comm = self._comm
        count = len(self.owned_old.corners)
        if comm.size == 1:
            return np.arange(count)
        covers = comm.allgather(Tree(self._lib, self.new.widened_boxes()).cover(_COVER_DEPTH))
        tree = Tree(self._lib, self.owned_old.widened_boxes())
        first = comm.exscan(count) or 0
        offers = [np.unique(tree.pairs(cover)[1]).astype(np.int64) + first for cover in covers]
        return np.concatenate(comm.alltoall(offers))

    def integrate(self, old_weight: CellWeight | None, new_weight: CellWeight | None) -> Blocks:
        """Return the weighted integrals of all products of an old and a new basis function."""
        if old_weight is not None:
            old_weight = old_weight[0], self.cell_exchange.fetch(old_weight[1])
        # The structs only point to these.
        memory: list[np.ndarray] = []
        sides = zip((self.old, self.new), self.elements, (old_weight, new_weight), strict=True)
        for cells, element, weight in sides:
            cells.struct.basis = _polynomials(element, memory)
            if weight is not None:
                cells.struct.weight_basis = _polynomials(weight[0], memory)
                cells.struct.weights = pointer(weight[1])

        boxes = [
            cells.widened_boxes() if self._on_surface else cells.boxes
            for cells in (self.old, self.new)
        ]
        tree = Tree(self._lib, boxes[0])
        columns, rows = (element.dim for element in self.elements)
        work = {
            "old_nodes": self.old_nodes,
            "new_boxes": boxes[1],
            "candidates": np.empty(len(self.old_nodes) + 1, np.int32),
            "place": np.full(len(self.global_nodes), -1, np.int32),
            "block": np.empty(rows * columns),
            "starts": np.zeros(len(boxes[1]) + 1, np.int64),
        }
        job = ffi.new("Intersection *", {name: pointer(array) for name, array in work.items()})
        job.old = self.old.struct
        job.new = self.new.struct
        job.old_tree = tree.struct
        job.old_node_count = len(self.global_nodes)
        job.on_surface = self._on_surface
        factors = [
            *self.elements,
            *(weight[0] for weight in (old_weight, new_weight) if weight is not None),
        ]
        job.simplex_rule, job.bent_rule, job.box_rule = self._rules(factors, memory)
        return self._run(job, work["starts"], rows)

    def _run(self, job: Struct, starts: np.ndarray, rows: int) -> Blocks:
        count = len(starts) - 1
        done = 0
        columns = np.empty(0, np.int32)
        values = np.empty((0, rows))
        # Memory that is never touched costs nothing, so the first guess is generous.
        job.capacity = 2**self._dim * (self.old_nodes.size + count * self.old_nodes.shape[1])
        while done < count:
            old = columns, values
            used = starts[done]
            columns = np.empty(job.capacity, np.int32)
            values = np.empty((job.capacity, rows))
            columns[:used] = old[0][:used]
            values[:used] = old[1][:used]
            job.columns, job.values = pointers(columns, values)
            done = self._lib.intersect(job, done, count)
            job.capacity *= 2
        return Blocks(np.arange(count), starts, columns[: starts[-1]], values[: starts[-1]])

    def _rules(self, factors: list[bernstein.Element], memory: list[np.ndarray]) -> list[object]:
        """Return the quadrature rules for simplices, for those in a bent box, and for boxes."""
        dim = self._dim
        degree = sum(
            element.degree * (1 if bernstein.is_simplex(element.cell_type) else dim)
            for element in factors
        )
        bend = max(magnitude(cells.bends) for cells in (self.owned_old, self.new))
        bend = min(max(self._comm.allreduce(bend, MPI.MAX), 1e-300), 1.0)
        # Each further degree gains about a factor of a quarter of the bend.
        extra = min(math.ceil(math.log(1e-15) / math.log(bend / 4)), _MOST_EXTRA_DEGREES[dim])
        if self.cell_exchange.on_any_rank(self.owned_old.any_warped() or self.new.any_warped()):
            # Its tetrahedra only approximate such a cell, so a finer rule would be wasted.
            extra = 0
        simplex = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
        box = basix.CellType[("interval", "quadrilateral", "hexahedron")[dim - 1]]
        wanted = [
            (simplex, degree),
            (simplex, degree + extra),
            (box, sum(element.degree for element in factors)),
        ]
        rules: list[object] = []
        for cell, exactness in wanted:
            points, weights = basix.make_quadrature(cell, exactness)
            if weights.min() <= 0:
                points, weights = basix.make_quadrature(
                    cell, exactness, basix.QuadratureType.gauss_jacobi
                )
            if len(rules) < 2:
                points = np.column_stack([1 - points.sum(axis=1), points])
            memory += np.pad(points, [(0, 0), (0, 4 - points.shape[1])]), weights / weights.sum()
            rules.append([len(weights), *pointers(*memory[-2:])])
        return rules


def _polynomials(element: bernstein.Element, memory: list[np.ndarray]) -> list[object]:
    memory += map(np.ascontiguousarray, bernstein.factors_and_exponents(element))
    powers = memory[-1]
    is_bilinear = powers.tolist() == [[0, 0, 1, 1], [1, 0, 0, 1], [0, 1, 1, 0], [1, 1, 0, 0]]
    return [element.dim, element.degree, powers.shape[1], is_bilinear, *pointers(*memory[-2:])]
