"""How the multiplier of one field's bounds acts on all fields."""

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._graph.components import Components


class Coupling:
    """The symmetric matrix ``C`` that turns the multipliers of a node into its potentials.

    Among the ``n`` fields that are live on a component, with ``1`` a column of ones,

        C = [[I, −1], [−1ᵀ, n]]   if the slack is live, with its row and column last,
        C = I − 1 1ᵀ / n          if the sum is fixed.

    The potentials ``C y`` sum to zero, so the fluxes keep the sum. ``C`` is the same throughout a
    component, and therefore commutes with ``L``.

    Args:
        components: Those of the graph.
        live: For each field, the slack last, the components on which it is live.

    Attributes:
        live: The same as ones and zeros at the nodes; a single column if there is one component.
        count: How many fields are live there, without the slack.
        diagonal: The matrix's diagonal, and one where it vanishes.
    """

    def __init__(self, components: Components, live: Flags) -> None:
        self.live = (live if components.count == 1 else live[:, components.label]).astype(float)
        self.count = self.live[:-1].sum(axis=0)
        self._mean = ratio(1 - self.live[-1], self.count)
        diagonal = self.live * np.vstack([np.tile(1 - self._mean, (len(live) - 1, 1)), self.count])
        self.diagonal = np.where(diagonal > 0, diagonal, 1.0)

    def __call__(self, rows: Floats) -> Floats:
        """The product with a row for each field, which vanishes where that is not live."""
        mixed = rows - (rows[-1] + self._mean * rows[:-1].sum(axis=0))
        mixed *= self.live
        mixed[-1] = -self.live[-1] * mixed[:-1].sum(axis=0)
        return mixed
