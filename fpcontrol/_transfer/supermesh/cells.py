"""The cells of a mesh as arrays, and trees of their boxes."""

import basix
import numpy as np
from dolfinx import mesh as meshes

from fpcontrol._arrays import EPSILON, Floats
from fpcontrol._kernels.cache import Kernels
from fpcontrol._kernels.loader import ffi, pointer, pointers

#: Two meshes of one shape lie within this share of a cell's diameter of each other. It lets a
#: hexagon stand for a disc.
REACH = 0.15
# A face is plane if its corners span less than this share of the volume.
_PLANE = 1e-9
# As in boxes.c.
_LEAF = 4


def corners_of(mesh: meshes.Mesh) -> Floats:
    """The coordinates of each owned cell's vertices."""
    geometry, count = mesh.geometry, mesh.topology.index_map(mesh.topology.dim).size_local
    # DOLFINx 0.10 has one dof map, and later versions a list.
    dofmap = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
    # A coordinate element may order its dofs otherwise, as Basix's tensor-product ones do.
    vertices = mesh.ufl_domain().ufl_coordinate_element().basix_element.entity_dofs[0]
    return geometry.x.take(dofmap[:count, np.ravel(vertices)], axis=0)


class Tree:
    """Finds the boxes that meet others. A box is three least and three largest coordinates."""

    def __init__(self, lib: Kernels, boxes: Floats) -> None:
        self._lib, self._boxes, count = lib, boxes, len(boxes)
        leaves = 1 << max((count - 1) // _LEAF, 0).bit_length()
        self._nodes, self._order = (
            np.full((2 * leaves, 6), np.nan),
            np.arange(count, dtype=np.int32),
        )
        self.struct = ffi.new("Tree *", [count, *pointers(boxes, self._order, self._nodes)])
        lib.build_tree(self.struct, pointer((boxes[:, :3] + boxes[:, 3:]) / 2))

    def cover(self, depth: int) -> Floats:
        """At most ``2 ** depth`` boxes that hold all."""
        if len(self._boxes) <= _LEAF << depth:
            return self._boxes
        return self._nodes[(1 << depth) - 1 : (2 << depth) - 1]

    def pairs(self, boxes: Floats) -> np.ndarray:
        """Two rows: the indices of these boxes, and of the tree's that they meet."""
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
        self._lib, self.corners, count = lib, corners, len(corners)
        self.boxes = np.empty((count, 6))
        self.diameters, self.volumes, self.bends, self.covered = np.zeros((4, count))
        self.struct = ffi.new("Side *", [dim, corners.shape[1], *pointers(corners, self.diameters)])
        outputs = pointers(self.boxes, self.diameters, self.volumes, self.bends)
        lib.measure_cells(self.struct, count, *outputs)
        self._bent = (self.bends > 16 * EPSILON).view(np.uint8)
        self.struct.bent, self.struct.covered = pointers(self._bent, self.covered)

    def any_warped(self) -> bool:
        """Whether some hexahedron has a face that is not plane."""
        if self.corners.shape[1] < 8:
            return False
        bent = np.flatnonzero(self._bent)
        faces = self.corners[bent][:, basix.topology(basix.CellType.hexahedron)[2]]
        warps = np.abs(np.linalg.det(faces[:, :, 1:] - faces[:, :, :1]))
        return bool((warps > _PLANE * self.volumes[bent, None]).any())

    def widened_boxes(self) -> Floats:
        """Boxes that hold all within `REACH` of each cell."""
        return self.boxes + np.outer(REACH * self.diameters, [-1, -1, -1, 1, 1, 1])

    def near(self, points: Floats) -> tuple[np.ndarray, np.ndarray, Floats]:
        """The pairs of a point and a cell within `REACH` of it, and their distances."""
        if not len(points):
            return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
        # The points are few, so it is they that get a tree.
        cells, which = Tree(self._lib, np.hstack([points, points])).pairs(self.widened_boxes())
        distances = np.empty(len(cells))
        arrays = pointers(np.ascontiguousarray(cells), points[which], distances)
        self._lib.measure_distances(self.struct, len(cells), *arrays)
        close = distances <= REACH * self.diameters[cells]
        return which[close], cells[close], distances[close]
