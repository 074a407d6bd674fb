"""Facets inside a DG mesh that neither mass nor local bounds cross."""

from collections.abc import Sequence
from typing import TypeAlias

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes

from fpcontrol._arrays import Flags, Floats
from fpcontrol._petsc.exchange import Exchange
from fpcontrol._petsc.owner import Owner
from fpcontrol._petsc.sparse import global_indices
from fpcontrol.errors import raising_together

#: Local indices or MeshTags of facets, or MeshTags of cells for the facets between two tags.
Walls: TypeAlias = Sequence[int] | np.ndarray | meshes.MeshTags


def entities_of_cells(mesh: meshes.Mesh, dim: int) -> tuple[np.ndarray, int]:
    """Return the global entities of each owned cell, and how many this rank owns. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)
    entity_map = topology.index_map(dim)
    owned = entities[: topology.index_map(topology.dim).size_local]
    return global_indices(entity_map, owned), entity_map.size_local


def refuse_prisms(mesh: meshes.Mesh, option: str, remedy: str) -> None:
    """Refuse an option that needs one numbering of all facets."""
    if mesh.basix_cell().name == "prism":
        raise ValueError(
            f"{option} does not work on prisms, whose facets are of two kinds. {remedy}"
        )


def find_walls(owner: Owner, space: fem.FunctionSpace, walls: Walls) -> Flags:
    """Return for each facet of each owned cell whether it is a wall. Collective.

    It is enough that one of the ranks which have a facet names it.
    """
    if not space.ufl_element().discontinuous:
        raise ValueError(
            "walls= needs a discontinuous element, since a continuous field has one value on both "
            "sides. Use DG, or give each side a submesh with a step of its own."
        )
    mesh = space.mesh
    refuse_prisms(mesh, "walls=", "Give each side a submesh with a step of its own.")
    dim = mesh.topology.dim
    facets, owned = entities_of_cells(mesh, dim - 1)
    with raising_together(owner.comm):
        is_by_cell = _check_walls(mesh, walls)
    if is_by_cell:
        assert isinstance(walls, meshes.MeshTags)
        is_owned = walls.indices < len(facets)
        # The cells without a tag are a region of their own.
        tags = np.full(len(facets), -np.finfo(float).max)
        tags[walls.indices[is_owned]] = walls.values[is_owned]
        by_facet = np.repeat(tags, facets.shape[1])
        exchange = Exchange(owner, owned, facets.ravel())
        largest = _largest_of_sharers(exchange, owned, by_facet)
        least = -_largest_of_sharers(exchange, owned, -by_facet)
        return (largest != least).reshape(facets.shape)

    named = walls.indices if isinstance(walls, meshes.MeshTags) else np.asarray(walls, np.intp)
    marks = np.zeros(owned)
    exchange = Exchange(owner, owned, global_indices(mesh.topology.index_map(dim - 1), named))
    exchange.scatter_max(marks, np.ones(len(named)))
    of_cells = Exchange(owner, owned, facets.ravel())
    if isinstance(walls, meshes.MeshTags):
        is_interior = of_cells.scatter_add(np.ones(facets.size)) > 1
        _refuse_default_tags(exchange, walls.values.astype(float), marks > 0, is_interior)
    return (of_cells.fetch(marks) > 0).reshape(facets.shape)


def _refuse_default_tags(
    exchange: Exchange, values: Floats, is_tagged: Flags, is_interior: Flags
) -> None:
    """Refuse tags that give a value to the unmarked facets too, and so enclose every cell."""
    untagged_interior, untagged = exchange.global_sum(
        (is_interior & ~is_tagged).sum(), (~is_tagged).sum()
    )
    least, most = exchange.global_range(values, values)
    is_one_marker = untagged > 0 and not least < most
    if not untagged_interior and not is_one_marker and exchange.on_any_rank(is_interior.any()):
        raise ValueError(
            f"The tags in walls= cover every interior facet, with values from {least:g} to "
            f"{most:g}. Each tagged facet is a wall whatever its value, so every cell would be "
            "enclosed. Pass the facets of one value: walls=tags.find(value)."
        )


def _check_walls(mesh: meshes.Mesh, walls: Walls) -> bool:
    """Refuse what names no facets of this mesh, and return whether these are tags of cells."""
    dim = mesh.topology.dim
    rule = "walls must be the indices of facets, or MeshTags of facets or of cells"
    if isinstance(walls, meshes.MeshTags):
        if walls.dim not in (dim - 1, dim):
            raise ValueError(f"{rule}. These tags have the dimension {walls.dim}.")
        if getattr(walls.topology, "_cpp_object", walls.topology) is not mesh.topology._cpp_object:
            raise ValueError("The MeshTags in walls= belong to another mesh.")
        return bool(walls.dim == dim)
    indices = np.asarray(walls)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"{rule}, not {walls!r}. Find facets with dolfinx.mesh.locate_entities.")
    facet_map = mesh.topology.index_map(dim - 1)
    count = facet_map.size_local + facet_map.num_ghosts
    if indices.size and not 0 <= indices.min() <= indices.max() < count:
        raise ValueError(f"{rule}. It holds an index beyond this rank's {count} facets.")
    return False


def _largest_of_sharers(exchange: Exchange, owned: int, values: Floats) -> Floats:
    """Replace each value by the largest among all that the exchange sends to the same place."""
    largest = np.full(owned, -np.inf)
    exchange.scatter_max(largest, values)
    return exchange.fetch(largest)


def corners_of_cells(
    owner: Owner, mesh: meshes.Mesh, is_wall: Flags | None
) -> tuple[np.ndarray, int]:
    """Return the vertices of the owned cells, as if the mesh were cut open along its walls.

    Cells have one number for a vertex if they can reach each other around it without crossing a
    wall. The second result is how many of those numbers this rank owns. Collective.
    """
    vertices, owned_vertices = entities_of_cells(mesh, 0)
    if is_wall is None:
        return vertices, owned_vertices
    facets, owned_facets = entities_of_cells(mesh, mesh.topology.dim - 1)
    corners_of_facets = np.array(basix.topology(mesh.basix_cell())[-2])
    per_facet = corners_of_facets.shape[1]

    # Two cells meet at each vertex of an open facet. Both order those by their global numbers.
    cells, sides = np.nonzero(~is_wall)
    corners = cells[:, None] * vertices.shape[1] + corners_of_facets[sides]
    corners = np.take_along_axis(corners, np.argsort(vertices.ravel()[corners], axis=1), axis=1)
    meetings = per_facet * facets[cells, sides][:, None] + np.arange(per_facet)
    exchange = Exchange(owner, per_facet * owned_facets, meetings.ravel())

    # Each corner starts with a number of its own, and the largest spreads around the vertex.
    numbers = (owner.comm.exscan(vertices.size) or 0) + np.arange(float(vertices.size))
    corners = corners.ravel()
    while True:
        largest = _largest_of_sharers(exchange, per_facet * owned_facets, numbers[corners])
        if not exchange.on_any_rank((largest > numbers[corners]).any()):
            return numbers.astype(np.int64).reshape(vertices.shape), vertices.size
        np.maximum.at(numbers, corners, largest)
