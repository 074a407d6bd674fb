"""The masses that the fields can have together, piece by piece."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._correction.base import ROUND_OFF, SOLVER_NOISE
from fpcontrol._correction.ledger import Ledger
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol.errors import InfeasibleBoundsError, raise_together

# Room below this share of all violating mass is lost in the round-off of the other fields' fluxes.
_LEAST_ROOM = 1e-10


class Budget:
    """Arrays with a row for each piece and a column for each field, the slack last.

    Args:
        own: The ledgers of the fields' own bounds.
        implied: Those of the ranges that all bounds together leave them.

    Attributes:
        above, below: The mass above the own lower bound, and the room below the upper one.
        sizes: ``Σ m|u|``.
        gains: The least change of the masses with which they fit.
        misfit: For each piece, the sum of their sizes.
        real: The pieces on which no linear solver explains it.
    """

    def __init__(self, own: Sequence[Ledger], implied: Sequence[Ledger]) -> None:
        self.above, self.below, self.sizes, violating = np.stack([x.room.T for x in own], axis=2)
        self._least, self._most = np.stack([x.room.T[:2] for x in implied], axis=2)
        self._least *= -1
        self._violating, self._size = violating.sum(axis=1), self.sizes[:, :-1].sum(axis=1)
        self.gains = self._share()
        self.misfit = np.abs(self.gains[:, :-1]).sum(axis=1)
        self.real: Flags = self.misfit > SOLVER_NOISE * self._size

    def _share(self) -> Floats:
        """Fit each field by itself, then share what the sum misses by the fields' sizes."""
        least, most, noise = self._least, self._most, ROUND_OFF / 2 * self.sizes
        gains = _fitted(np.zeros(least.shape), least, most, noise)
        fields = gains[:, :-1]
        gains[:, -1] = _fitted(-fields.sum(axis=1), least[:, -1], most[:, -1], noise[:, -1])
        rows = np.flatnonzero(gains.sum(axis=1))
        # Each turn by size fills a field or ends. The last one serves fields that are absent.
        for turn in range(gains.shape[1]):
            rest = -gains[rows].sum(axis=1, keepdims=True)
            room = np.where(rest > 0, most[rows] - gains[rows], gains[rows] - least[rows])[:, :-1]
            weights = np.where(room > 0, self.sizes[rows, :-1], 0.0)
            if turn == gains.shape[1] - 1:
                weights = room.clip(0.0, np.abs(rest))
            shares = np.abs(rest) * ratio(weights, weights.sum(axis=1, keepdims=True))
            fields[rows] += np.sign(rest) * np.minimum(shares, room.clip(min=0.0))
            rows = rows[np.abs(gains[rows].sum(axis=1)) > noise[rows, -1] / 64]
            if not len(rows):
                break
        return gains

    def holding(self) -> tuple[Floats, Floats]:
        """The side of each field that has no room worth a solve (else 0), and that room."""
        above, below = self.above + self.gains, self.below - self.gains
        limit = ROUND_OFF * self.sizes
        limit[:, :-1] = np.maximum(limit[:, :-1], _LEAST_ROOM * self._violating[:, None])
        room = np.minimum(above, below)
        sides = np.where(room <= limit, np.where(above <= below, 1.0, -1.0), 0.0)
        return sides, np.where(room > ROUND_OFF / 2 * self.sizes, room, 0.0)

    def figures(self, graph: FluxGraph) -> tuple[list[bool], float]:
        """Whether each field's mass gives way, and the signed relative misfit. Collective."""
        giving = (np.abs(self.gains) > ROUND_OFF * self.sizes)[:, :-1]
        counted = giving.any(axis=1)
        terms = self.misfit * counted, self.gains[:, :-1].sum(axis=1) * counted, self._size
        misfit, net, size, *counts = graph.exchange.sum(
            *map(graph.pieces.total, (*terms, *giving.T))
        )
        return [count > 0 for count in counts], np.copysign(misfit, -net) / (
            size or misfit or 1.0
        ) + 0.0

    def refuse(self, graph: FluxGraph, targets: Floats) -> None:
        """Raise for a real misfit. Collective."""
        masses = np.column_stack([graph.pieces.sum(graph.mass * row) for row in targets])
        error = None
        if self.real.any():
            piece = np.argmax(self.real)
            mass, least, most = (graph.unit * a[piece] for a in (masses, self._least, self._most))
            ranges = ", ".join(
                f"[{m + low:.9g}, {m + high:.9g}]"
                for m, low, high in zip(mass[:-1], least, most, strict=False)
            )
            error = InfeasibleBoundsError(
                f"The masses {', '.join(f'{m:.9g}' for m in mass[:-1])}"
                f"{' of one connected piece of the mesh' if graph.pieces.several else ''} do not "
                f"fit the bounds and the total. Their sum is {-mass[-1]:.9g}, where the total "
                f"holds between {-mass[-1] - most[-1]:.9g} and {-mass[-1] - least[-1]:.9g}, and "
                f"the fields hold {ranges}. Likely causes: a source or an inflow that changes "
                "the sum, or a bug upstream. To go on anyway, pass on_infeasible='keep-bounds' or "
                "'keep-mass'."
            )
        raise_together(graph.comm, error)


def _fitted(gains: Floats, least: Floats, most: Floats, noise: Floats) -> Floats:
    """The gains within their range, and at its end if they miss that by round-off."""
    return np.select([gains <= least + noise, gains >= most - noise], [least, most], gains)
