"""What each mesh leaves of the other: nothing, slivers and wide gaps, or whole regions."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Flags, Floats
from fpcontrol._transfer.supermesh.cells import Cells
from fpcontrol._transfer.supermesh.supermesh import Supermesh

# These numbers decide the result.

#: The share of its volume that a covered cell may have outside the other mesh.
ROUND_OFF_GAP = 1e-7
# The covered share below which a cell is checked for points far outside the other mesh.
_NEARLY_WHOLE = 0.99
# The largest share of each other that two meshes of one body leave uncovered, whatever their cells.
_LARGEST_WIDE_GAP_FRACTION = 0.01 * (1 - 1e-9)
# The largest share that they leave in slivers within REACH of a cell. A hexagon leaves 17% of its
# disc.
_LARGEST_SLIVER_FRACTION = 0.2


class Gap(NamedTuple):
    """The part of one mesh that the other does not cover.

    Attributes:
        fraction: Its fraction of the mesh's volume; zero if every cell is covered.
        is_wide: Whether some of it is more than a sliver beside a cell.
        is_region: Whether it is too large for two meshes of one body.
        point: A point in or at it.
    """

    fraction: float
    is_wide: bool
    is_region: bool
    point: tuple[float, ...]


NO_GAP = Gap(fraction=0.0, is_wide=False, is_region=False, point=())


def gap_of_new(mesh: Supermesh) -> Gap:
    """Return the gap of the new mesh, after the integration. Collective."""
    outside = (mesh.new.volumes - mesh.new.covered).clip(min=0.0)
    return _gap(mesh, mesh.new, outside, ~_reached(mesh.new, outside, mesh.old))


def gap_of_old(mesh: Supermesh) -> Gap:
    """Return the gap of the old mesh, in whose cells several ranks may have a part. Collective."""
    exchange = mesh.cell_exchange
    owned = mesh.owned_old
    outside = (owned.volumes - exchange.scatter_add(mesh.old.covered)).clip(min=0.0)
    reached = _reached(mesh.old, exchange.fetch(outside), mesh.new).astype(float)
    far = np.column_stack([exchange.scatter_add(column) == 0 for column in reached.T])
    return _gap(mesh, owned, outside, far)


def _probes(corners: Floats) -> Floats:
    """Return each cell's centre and corners."""
    return np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)


def _reached(cells: Cells, outside: Floats, others: Cells) -> Flags:
    """Return whether each of the `_probes` lies near the other cells."""
    doubtful = np.flatnonzero(outside > (1 - _NEARLY_WHOLE) * cells.volumes)
    reached = np.ones((len(outside), cells.corners.shape[1] + 1), bool)
    near = others.reaches(_probes(cells.corners[doubtful]).reshape(-1, 3))
    reached[doubtful] = near.reshape(len(doubtful), reached.shape[1])
    return reached


def _gap(mesh: Supermesh, cells: Cells, outside: Floats, far: Flags) -> Gap:
    exchange = mesh.cell_exchange
    outside = np.where(outside > ROUND_OFF_GAP * cells.volumes, outside, 0.0)
    lost, whole, any_far = exchange.global_sum(outside.sum(), cells.volumes.sum(), far.any())
    if not lost:
        return NO_GAP
    # The most telling cell is one that lies far outside, and has the most volume there.
    best = (-1.0, (0.0, 0.0, 0.0))
    if len(outside):
        cell = np.argmax(scores := outside * (far.any(axis=1) if any_far else 1.0))
        best = (
            float(scores[cell]),
            tuple(_probes(cells.corners[[cell]])[0, np.argmax(far[cell])].tolist()),
        )
    limit = _LARGEST_WIDE_GAP_FRACTION if any_far else _LARGEST_SLIVER_FRACTION
    _, point = exchange.comm.allreduce(best, MPI.MAX)
    return Gap(
        fraction=lost / whole, is_wide=bool(any_far), is_region=lost > limit * whole, point=point
    )


def describe(of_old: Gap, of_new: Gap, dim: int) -> str:
    """Describe both gaps by their fractions, and by a point in the larger.

    No fraction is rounded to zero.
    """
    new, old = (
        f"{gap.fraction:.2%}" if gap.fraction >= 1e-3 else f"{100 * gap.fraction:.2g}%"
        for gap in (of_new, of_old)
    )
    point = max(of_old, of_new, key=lambda gap: (gap.is_region, gap.fraction)).point[:dim]
    return (
        f"the old one does not cover {new} of the new one, and the new one does not cover {old} of "
        f"the old one, as at x = ({', '.join(f'{x:.6g}' for x in point)})"
    )
