"""Bridges over the gaps between two meshes of one body.

Where only the new mesh lies, the old field is extended: by its value at the nearest point within a
sliver, and from node to node across a wide gap. Mass where only the old mesh lies goes to the
nearest new node.
"""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._fem.discretization import bernstein
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.discretization.facets import exterior_facets
from fpcontrol._graph.graphs import Graphs
from fpcontrol._transfer.supermesh.cells import Cells, Tree, corners_of, map_points
from fpcontrol._transfer.supermesh.coverage import ROUND_OFF_GAP
from fpcontrol._transfer.supermesh.supermesh import Blocks, CellWeight, Supermesh

# The first radius of a search for the nearest node, relative to the mesh's extent. This decides
# only the speed.
_FIRST_RADIUS = 2.0**-24
# The factor by which the radius of a search grows. This decides only the speed.
_WIDENING = 4.0
# A shift of the points in no special direction, so that no two nodes are equally near. This decides
# the result.
_NUDGE = 1e-9 * np.sqrt([1.0, 2.0, 3.0])


def extension_into_slivers(
    mesh: Supermesh, old_weight: CellWeight | None, new_weight: CellWeight | None
) -> Blocks:
    """Return the integrals over the uncovered part of each new cell.

    They are ``∫ weight φ_new(x) ψ_old(nearest point to x)``. Those points of a quadrature rule that
    lie in that part share its volume. A weight counts by its mean over a cell. Collective.
    """
    old, new = mesh.elements
    outside = mesh.new.volumes - mesh.new.covered
    cells = np.flatnonzero(outside > ROUND_OFF_GAP * mesh.new.volumes)
    rule = new.cell_type, old.degree + new.degree + 3, basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(*rule)
    physical = map_points(new.cell_type, points, mesh.new.corners[cells])
    nearest, reference, beside = mesh.old.nearest(physical.reshape(-1, 3))
    beside = beside.reshape(len(cells), len(points))
    weights = weights * (beside | ~beside.any(axis=1, keepdims=True))
    volumes = (weights * (outside[cells] / weights.sum(axis=1))[:, None]).ravel()

    used = np.flatnonzero((nearest >= 0) & (volumes > 0))
    cell, point = np.divmod(used, len(points))
    volumes = volumes[used]
    if old_weight is not None:
        volumes *= mesh.cell_exchange.fetch(old_weight[1].mean(axis=1).clip(min=0.0))[nearest[used]]
    if new_weight is not None:
        volumes *= new_weight[1][cells[cell]].mean(axis=1).clip(min=0.0)
    of_old = bernstein.tabulate(old, reference[used]).clip(min=0.0) * volumes[:, None]
    values = of_old[:, :, None] * bernstein.tabulate(new, points)[point][:, None, :]
    starts = old.dim * np.arange(len(used) + 1)
    columns = mesh.old_nodes[nearest[used]].ravel()
    return Blocks(cells[cell], starts, columns, values.reshape(-1, new.dim))


def fill_wide_gaps(graphs: Graphs, values: Floats, known: Flags) -> Floats:
    """Give the other nodes with mass the mean of their known neighbours. Collective.

    That goes on layer by layer. A component that holds no known node gets the mean of all.
    """
    graph = graphs.transport
    nodes = graphs.nodes
    has_value = graphs.sum_over_cells(known.astype(float)) > 0
    means = np.where(has_value, graphs.mean(values), 0.0)
    while True:
        weights = -graph.apply_laplacian(has_value.astype(float))
        sums = -graph.apply_laplacian(means)
        if not graph.exchange.on_any_rank((layer := ~has_value & (weights > 0)).any()):
            break
        means[layer] = sums[layer] / weights[layer]
        has_value = has_value | layer
    mass, volume = nodes.exchange.global_sum(
        (nodes.mass * values)[known].sum(), nodes.mass[known].sum()
    )
    means[~has_value] = mass / (volume or 1.0)
    return np.where(known, values, graphs.distribute(means))


def node_positions(space: fem.FunctionSpace) -> Floats:
    """Return, for each owned dof, where its Bernstein polynomial peaks; for DG, within its cell."""
    element = space.ufl_element().basix_element
    dim = space.mesh.topology.dim
    centre = basix.geometry(element.cell_type).mean(axis=0)
    peaks = (
        bernstein.factors_and_exponents(element)[1][:, :dim] / element.degree
        if element.degree
        else centre[None]
    )
    peaks = 0.9 * peaks + 0.1 * centre if element.discontinuous else peaks
    index_map = space.dofmap.index_map
    positions = np.empty((index_map.size_local + index_map.num_ghosts, 3))
    positions[space.dofmap.list] = map_points(
        element.cell_type, peaks, corners_of(space.mesh, ghosts=True)
    )
    return positions[: index_map.size_local]


def nearest_nodes(new: Discretization, points: Floats) -> np.ndarray:
    """Return the global number of the boundary node nearest to each point. Collective.

    Only nodes with mass count. A point goes only to the ranks whose nodes' box lies within its
    radius, which grows until one of them has a node there.
    """
    comm = new.graph.comm
    space = new.subspace.space
    size = new.subspace.size
    at_boundary = np.zeros(size + len(new.dof_exchange.ghosts))
    at_boundary[space.dofmap.list[exterior_facets(space.mesh)[:, 0]]] = 1.0
    new.dof_exchange.scatter_reverse(at_boundary)
    has_mass = new.basis.copy_across_seam(new.graph.mass) > 0
    # A closed surface has no boundary, and a weight may have a shore of its own.
    inland = new.graph.any_massless or not new.graph.exchange.on_any_rank(at_boundary.any())
    candidates = np.flatnonzero(has_mass & (inland | (at_boundary[:size] > 0)))
    positions = node_positions(space)[candidates]
    numbers = new.node_numbers()[candidates]

    lib = new.graph.lib
    exchange = new.graph.exchange
    tree = Tree(lib, np.hstack([positions, positions]))
    box = _box_around(positions)
    boxes = np.array(comm.allgather(box))
    holders = np.flatnonzero(boxes[:, 0] <= boxes[:, 3])
    of_ranks = Tree(lib, boxes[holders])
    both = _box_around(np.vstack([points, positions]))
    ends = exchange.global_max(*-both[:3], *both[3:])
    extent = max(np.add(ends[:3], ends[3:]))
    points = points + extent * _NUDGE
    radius = _FIRST_RADIUS * extent
    found = np.full(len(points), -1, np.int64)
    while (
        exchange.on_any_rank(len(unanswered := np.flatnonzero(found < 0)))
        and radius < 4 * _WIDENING * extent
    ):
        point, holder = of_ranks.pairs(
            np.hstack([points[unanswered] - radius, points[unanswered] + radius])
        )
        order = np.argsort(holder, kind="stable")
        asking = unanswered[point[order]]
        cuts = np.searchsorted(holders[holder[order]], range(1, comm.size))
        questions = comm.alltoall(np.split(points[asking], cuts))
        answers = [
            _nearest_within(tree, positions, numbers, question, radius) for question in questions
        ]
        distances, nodes = np.hstack(comm.alltoall(answers))
        # The nearest is assigned last.
        hits = np.argsort(-distances)[np.count_nonzero(np.isinf(distances)) :]
        found[asking[hits]] = nodes[hits]
        radius = _WIDENING * radius
    return found


def _box_around(points: Floats) -> Floats:
    return np.append(points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf))


def _nearest_within(
    tree: Tree, positions: Floats, numbers: np.ndarray, points: Floats, radius: float
) -> Floats:
    """Return each point's distance to the nearest position, and its number; else infinities."""
    answers = np.full((2, len(points)), np.inf)
    if len(points):
        point, node = tree.pairs(np.hstack([points - radius, points + radius]))
        distances = np.linalg.norm(points[point] - positions[node], axis=1)
        hits = np.argsort(-distances)[np.count_nonzero(distances > radius) :]
        answers[:, point[hits]] = distances[hits], numbers[node[hits]]
    return answers


def shape_quality(new: Discretization) -> Floats:
    """Return one at each node whose cells are no thinner than the mean, else less.

    Thickness is a cell's volume divided by the power of its diameter. Collective.
    """
    space = new.subspace.space
    graph = new.graph
    corners = corners_of(space.mesh, ghosts=True)
    dim = space.mesh.topology.dim
    cells = Cells(graph.lib, dim, corners)
    thinnest = np.full(new.subspace.size + len(new.dof_exchange.ghosts), np.inf)
    np.minimum.at(thinnest, space.dofmap.list, (cells.volumes / cells.diameters**dim)[:, None])
    new.dof_exchange.scatter_reverse(thinnest, MPI.MIN)
    at_nodes = new.basis.pick_at_seam(thinnest[: new.subspace.size].copy())
    mean, volume = graph.exchange.global_sum((graph.mass * at_nodes).sum(), graph.mass.sum())
    return np.minimum(ratio(at_nodes * volume, np.full(graph.size, mean)), 1.0)
