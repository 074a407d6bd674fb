"""Periodicity: dofs that a map of coordinates sends to one another are a single node."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fpcontrol._arrays import Floats, ranges
from fpcontrol._petsc.exchange import fetch_once
from fpcontrol._petsc.owner import Owner
from fpcontrol._petsc.sparse import global_indices, matrix_from_rows
from fpcontrol.errors import raise_together, raising_together

Wrap = Callable[[Floats], Floats]
# The distance within which two nodes are one, relative to the least spacing. This decides the
# result.
_LARGEST_MISMATCH = 1e-3
# A unit vector to which no row of a structured mesh is perpendicular.
_SKEW_DIRECTION = np.sqrt(np.array([2.0, 3.0, 5.0]) / 10)


class Seam(NamedTuple):
    """The dofs that are one node.

    Attributes:
        copy: The matrix that copies nodes to all their dofs.
        pick: The one that picks one dof for each node.
        mismatch: How far two such dofs miss each other at most, in units of the least spacing.
    """

    copy: PETSc.Mat
    pick: PETSc.Mat
    mismatch: float


def identify(owner: Owner, space: fem.FunctionSpace, wrap: Wrap) -> Seam:
    """Return the seam that a map of coordinates makes. Collective."""
    element = space.ufl_element().basix_element
    if element.discontinuous or not element.interpolation_is_identity:
        raise ValueError("periodic needs a continuous element whose dofs are point values.")
    comm = owner.comm
    dofs = space.dofmap.index_map
    points = space.tabulate_dof_coordinates()
    owned = points[: dofs.size_local]
    spacing = _shortest_spacing(space, points)
    tolerance = _LARGEST_MISMATCH * spacing
    images = _images(comm, wrap, owned)
    is_copy = np.abs(images - owned).max(axis=1) > tolerance
    if not comm.allreduce(is_copy.any(), MPI.LOR):
        raise ValueError("periodic moves no node: it must map one side of the mesh to the other.")
    originals, gap = _find_dofs(space, points, images[is_copy], tolerance)

    count = int((~is_copy).sum())
    node = np.zeros(dofs.size_local)
    node[~is_copy] = np.arange(count) + (comm.exscan(count) or 0)
    node[is_copy] = fetch_once(owner, originals, node)
    kept = global_indices(dofs, np.flatnonzero(~is_copy))
    return Seam(
        owner.keep(matrix_from_rows(comm, node[:, None], 1.0, count)),
        owner.keep(matrix_from_rows(comm, kept[:, None], 1.0, dofs.size_local)),
        gap / spacing,
    )


def _shortest_spacing(space: fem.FunctionSpace, points: Floats) -> float:
    cells = space.dofmap.list
    distances = (
        np.linalg.norm(points[cells[:, k]] - points[cells[:, 0]], axis=1).min(initial=np.inf)
        for k in range(1, cells.shape[1])
    )
    return space.mesh.comm.allreduce(min(distances), MPI.MIN)


def _images(comm: MPI.Comm, wrap: Wrap, points: Floats) -> Floats:
    images = points
    with raising_together(comm, "periodic must map coordinates of shape (3, n) to the same"):
        # A corner may take one step in each direction.
        for _ in range(3):
            images = np.array(wrap(images.T.copy()), dtype=float).T
            if images.shape != points.shape:
                raise ValueError(f"it returned shape {images.T.shape} for {points.T.shape}")
    return images


def _find_dofs(
    space: fem.FunctionSpace, points: Floats, wanted: Floats, tolerance: float
) -> tuple[np.ndarray, float]:
    """Return the global dof at each wanted point, and the largest gap between the two.

    Each point is sent to the ranks whose bounding box holds it. DOLFINx's own search for the owner
    of a point has an absolute tolerance, and fails on a mesh that is a micrometre wide.
    """
    comm = space.mesh.comm
    index_map = space.dofmap.index_map
    owned = points[: index_map.size_local]
    box = owned.min(axis=0, initial=np.inf), owned.max(axis=0, initial=-np.inf)
    asked = [
        np.flatnonzero(((low - tolerance <= wanted) & (wanted <= high + tolerance)).all(axis=1))
        for low, high in comm.allgather(box)
    ]
    questions = comm.alltoall([wanted[places] for places in asked])
    found, distances = _match_points(owned, np.concatenate(questions), tolerance)
    answers = np.column_stack([index_map.local_range[0] + found, distances])
    ends = np.cumsum([len(question) for question in questions])
    replies = np.concatenate(comm.alltoall(np.split(answers, ends[:-1])))

    hits = replies[:, 1] <= tolerance
    matches = np.full((len(wanted), 2), np.inf)
    matches[np.concatenate(asked)[hits]] = replies[hits]
    dofs, gaps = matches.T
    error = None
    if len(missed := wanted[np.isinf(gaps)]):
        error = ValueError(
            f"periodic maps a node to {missed[0]}, where the mesh has none. "
            "The nodes on opposite sides must match."
        )
    raise_together(comm, error)
    return dofs.astype(np.int64), comm.allreduce(gaps.max(initial=0.0), MPI.MAX)


def _match_points(points: Floats, wanted: Floats, tolerance: float) -> tuple[np.ndarray, Floats]:
    """Return the nearest point to each wanted one, and its distance; infinity if none is near.

    The points are sorted along one direction, and only those in a thin slab are compared.
    """
    origin = points[:1].sum(axis=0)
    heights = (points - origin) @ _SKEW_DIRECTION
    order = np.argsort(heights)
    wanted_heights = (wanted - origin) @ _SKEW_DIRECTION
    starts = np.searchsorted(heights[order], wanted_heights - tolerance)
    counts = np.searchsorted(heights[order], wanted_heights + tolerance, side="right") - starts
    candidates = order[ranges(starts, counts)]
    askers = np.repeat(np.arange(len(wanted)), counts)
    gaps = np.linalg.norm(points[candidates] - wanted[askers], axis=1)
    distances = np.full(len(wanted), np.inf)
    np.minimum.at(distances, askers, gaps)
    is_nearest = gaps == distances[askers]
    nearest = np.zeros(len(wanted), np.int64)
    nearest[askers[is_nearest]] = candidates[is_nearest]
    return nearest, distances
