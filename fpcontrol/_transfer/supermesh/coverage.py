"""What each mesh leaves of the other: slivers at the boundary, or whole regions."""

from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Floats, ratio
from fpcontrol._transfer.supermesh.cells import Cells
from fpcontrol._transfer.supermesh.supermesh import Supermesh

# A cell that is covered less is checked for points far outside the other mesh.
_NEARLY_WHOLE = 0.99
# One that is covered less is linked to the nearest cells of the other mesh.
_MOSTLY_OUTSIDE = 0.5
# Slivers never make up more of a mesh than this; a hexagon leaves 17% of its disc.
_LARGEST_SLIVER_SHARE = 0.2
# Distances that differ by less than this share of a diameter are equal, whatever the ranks.
_TIE = 1e-7


@dataclass
class Gap:
    """The part of one mesh that the other does not cover.

    Attributes:
        share: Of its volume.
        real: Whether it is more than slivers.
        links: For cells that lie mostly in it: an old cell, a new one, and the volume to pass.
    """

    share: float
    real: bool
    links: tuple[np.ndarray, np.ndarray, Floats]


def gap_of_new(mesh: Supermesh) -> Gap:
    """After the integration. Collective."""
    exchange, new = mesh.cell_exchange, mesh.new
    outside = (new.volumes - new.covered).clip(min=0.0)
    reached, (cells, others, distances) = _probe(new, outside, mesh.old)
    nearest = np.full(len(outside), np.inf)
    np.minimum.at(nearest, cells, distances)
    tied = distances <= nearest[cells] + _TIE * new.diameters[cells]
    cells, others = cells[tied], others[tied]
    volumes = outside[cells] / np.bincount(cells)[cells]
    lost, whole, far = exchange.sum(outside.sum(), new.volumes.sum(), (reached == 0).sum())
    return _gap(lost / whole, far, (others, cells, volumes))


def gap_of_old(mesh: Supermesh) -> Gap:
    """As `gap_of_new`, though several ranks may have a part in one old cell. Collective."""
    exchange, owned = mesh.cell_exchange, mesh.owned_old
    own_outside = (owned.volumes - exchange.scatter_add(mesh.old.covered)).clip(min=0.0)
    outside = exchange.fetch(own_outside)
    reached, (cells, others, distances) = _probe(mesh.old, outside, mesh.new)
    unreached = np.array([exchange.scatter_add(column) == 0 for column in reached.T]).any(axis=0)
    nearest, here = np.full(len(own_outside), -np.inf), np.full(len(outside), -np.inf)
    np.maximum.at(here, cells, -distances)
    exchange.scatter_max(nearest, here)
    tied = distances <= _TIE * mesh.old.diameters[cells] - exchange.fetch(nearest)[cells]
    cells, others = cells[tied], others[tied]
    ties = exchange.fetch(
        exchange.scatter_add(np.bincount(cells, minlength=len(outside)).astype(float))
    )
    lost, whole, far = exchange.sum(own_outside.sum(), owned.volumes.sum(), unreached.sum())
    return _gap(lost / whole, far, (cells, others, ratio(outside, ties)[cells]))


def _gap(share: float, far: float, links: tuple[np.ndarray, np.ndarray, Floats]) -> Gap:
    return Gap(share, far > 0 or share > _LARGEST_SLIVER_SHARE, links)


def _probe(
    cells: Cells, outside: Floats, others: Cells
) -> tuple[Floats, tuple[np.ndarray, np.ndarray, Floats]]:
    """Whether each cell's centre and corners lie near the other cells, as ones and zeros.

    Also, for the cells that lie mostly outside, the others near their centres, with distances.
    """
    doubtful = np.flatnonzero(outside > (1 - _NEARLY_WHOLE) * cells.volumes)
    corners = cells.corners[doubtful]
    points = np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)
    which, near, distances = others.near(points.reshape(-1, 3))
    place, point = np.divmod(which, points.shape[1])
    reached, found = np.ones((len(outside), points.shape[1])), doubtful[place]
    reached[doubtful] = 0.0
    reached[found, point] = 1.0
    linked = (point == 0) & (outside[found] > _MOSTLY_OUTSIDE * cells.volumes[found])
    return reached, (found[linked], near[linked], distances[linked])
