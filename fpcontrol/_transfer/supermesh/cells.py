"""The cells of a mesh as arrays, and trees of their boxes."""

import basix
import numpy as np
from dolfinx import mesh as meshes

from fpcontrol._arrays import EPSILON, Flags, Floats, Indices
from fpcontrol._compat import geometry_dofmap
from fpcontrol._kernels.cache import Kernels
from fpcontrol._kernels.loader import ffi, pointer, pointers

# These numbers decide the result.

#: The largest distance between two meshes of one shape, relative to a cell's diameter. It lets a
#: hexagon stand for a disc, which bulges by 1 − cos 30° = 0.134 of an edge.
REACH = 0.15
# The volume that the corners of a plane face may span, relative to the cell's.
_PLANE = 1e-9


def corners_of(mesh: meshes.Mesh, ghosts: bool = False) -> Floats:
    """Return the coordinates of each owned cell's vertices, and perhaps each ghost cell's."""
    geometry = mesh.geometry
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    dofmap = geometry_dofmap(mesh)
    # A coordinate element may order its dofs otherwise, as Basix's tensor-product ones do.
    vertices = mesh.ufl_domain().ufl_coordinate_element().basix_element.entity_dofs[0]
    return geometry.x.take(dofmap[: None if ghosts else count, np.ravel(vertices)], axis=0)


def map_points(cell: basix.CellType, reference: Floats, corners: Floats) -> Floats:
    """Return reference points in each of some straight cells.

    The array has the shape ``(cells, points, 3)``.
    """
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    return np.einsum("pv,cvx->cpx", linear.tabulate(0, reference)[0, :, :, 0], corners)


class Tree:
    """Finds the boxes that meet others. A box is three least and three largest coordinates."""

    def __init__(self, lib: Kernels, boxes: Floats) -> None:
        self._lib = lib
        self._boxes = boxes
        count = len(boxes)
        leaves = 1 << max((count - 1) // lib.LEAF, 0).bit_length()
        self._nodes = np.full((2 * leaves, 6), np.nan)
        self._order = np.arange(count, dtype=np.int32)
        self.struct = ffi.new("Tree *", [count, *pointers(boxes, self._order, self._nodes)])
        lib.build_tree(self.struct, pointer((boxes[:, :3] + boxes[:, 3:]) / 2))

    def cover(self, depth: int) -> Floats:
        """Return ``2 ** depth`` boxes that hold all, or the boxes of a shallower tree."""
        if len(self._boxes) <= self._lib.LEAF << depth:
            return self._boxes
        return self._nodes[(1 << depth) - 1 : (2 << depth) - 1]

    def pairs(self, boxes: Floats) -> np.ndarray:
        """Return two rows: the indices of these boxes, and of those of the tree that they meet."""
        work = np.empty(len(self._boxes) + 1, np.int32)
        arguments = self.struct, len(boxes), *pointers(np.ascontiguousarray(boxes), work)
        pairs = np.empty((self._lib.pair_with_boxes(*arguments, ffi.NULL), 2), np.int32)
        self._lib.pair_with_boxes(*arguments, pointer(pairs))
        return pairs.T


class Cells:
    """Straight-sided cells, by their corners. Nothing here communicates.

    Attributes:
        bends: How far each is from having an affine map, relative to its edges.
        covered: The volume that an intersection has found in each.
    """

    def __init__(self, lib: Kernels, dim: int, corners: Floats) -> None:
        self._lib = lib
        self.corners = corners
        count = len(corners)
        self.boxes = np.empty((count, 6))
        self.diameters, self.volumes, self.bends, self.covered = np.zeros((4, count))
        self.struct = ffi.new("Side *", [dim, corners.shape[1], *pointers(corners, self.diameters)])
        outputs = pointers(self.boxes, self.diameters, self.volumes, self.bends)
        lib.measure_cells(self.struct, count, *outputs)
        self._bent = (self.bends > 16 * EPSILON).view(np.uint8)
        self.struct.bent, self.struct.covered = pointers(self._bent, self.covered)

    def any_warped(self) -> bool:
        """Return whether some hexahedron has a face that is not plane."""
        if self.corners.shape[1] < 8:
            return False
        bent = np.flatnonzero(self._bent)
        faces = self.corners[bent][:, basix.topology(basix.CellType.hexahedron)[2]]
        warps = np.abs(np.linalg.det(faces[:, :, 1:] - faces[:, :, :1]))
        return bool((warps > _PLANE * self.volumes[bent, None]).any())

    def widened_boxes(self) -> Floats:
        """Return boxes that hold all within `REACH` of each cell."""
        return self.boxes + np.outer(REACH * self.diameters, [-1, -1, -1, 1, 1, 1])

    def nearest(self, points: Floats) -> tuple[Indices, Floats, Flags]:
        """Return, for each point the nearest cell within about `REACH`, or -1.

        Also returns the reference coordinates of that cell's nearest point, and whether the point
        lies beside the cell: not in it, nor on a surface over it.
        """
        count = len(points)
        tree = Tree(self._lib, self.widened_boxes())
        cells = np.empty(count, np.int32)
        reference = np.zeros((count, 3))
        beside = np.empty(count, np.uint8)
        work = np.empty(len(self.corners) + 1, np.int32)
        arrays = pointers(np.ascontiguousarray(points), work, cells, reference, beside)
        self._lib.find_nearest(self.struct, tree.struct, count, *arrays)
        return cells, reference[:, : self.struct.dim].clip(0.0, 1.0), beside.view(bool)

    def reaches(self, points: Floats) -> Flags:
        """Return whether each point lies within `REACH` of some cell."""
        reached = np.zeros(len(points), bool)
        if len(points):
            # The points are few, so it is they that get a tree.
            cells, which = Tree(self._lib, np.hstack([points, points])).pairs(self.widened_boxes())
            distances = np.empty(len(cells))
            arrays = pointers(np.ascontiguousarray(cells), points[which], distances)
            self._lib.measure_distances(self.struct, len(cells), *arrays)
            reached[which[distances <= REACH * self.diameters[cells]]] = True
        return reached
