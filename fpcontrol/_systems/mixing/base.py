"""Brings states into a convex set by exchanging them between nodes.

For one concave constraint ``g``, a pass is:

1. The donors are the nodes with ``g > 0``, with the weights ``w_j = m_j g(U_j)``.
2. A violating node gets the reference ``R_i = Σ_j K_ij w_j U_j / Z_i``, with ``Z_i = Σ_j K_ij
   w_j``. The kernel ``K`` is symmetric, and says which nodes are near.
3. It finds the least ``θ_i`` for which ``U_i + θ_i (R_i − U_i)`` is admissible.
4. Nodes exchange ``d_ij (U_j − U_i)``, with ``d_ij = θ_i m_i K_ij w_j / Z_i``. A donor's weight is
   scaled down until it exchanges at most half of itself.

Each new state is a convex combination of old ones. So the integrals hold, earlier constraints stay
met, and so does every affine relation between the fields. All sums are products with ``K``, and no
pair of nodes is stored.

A node takes the share ``θ ≈ violation / (violation + the donors' margin)``. Where the field rests
on the boundary of its set, that is of order one however faint both are. So a constraint may name
the cost of an exchange, and one that costs far more than its violation is refused. The constraint's
system must then mend what is left.

If the passes leave any other violation, all states of its connected component move towards their
mean, as in the limiter of Zhang and Shu (2010). That always succeeds if the mean is admissible.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Pointer, ffi, pointer
from fpcontrol._systems.constraints import Constraint

# These numbers decide the result.

# The margin of a node on the boundary of the set, relative to its component's largest violation.
# Such a node gives nothing, since round-off would decide how much.
_RESERVE = 1e-8
# The least margin of a donor, relative to the clearance that a pass leaves.
_CLEARANCES = 10


class Work(NamedTuple):
    """What a mixer has done for one constraint.

    Attributes:
        passes: The number of passes.
        violation: The largest violation at the start.
        is_complete: Whether no node violates the constraint any more.
        towards_mean: The largest fraction by which a whole component went towards its mean.
    """

    passes: int
    violation: float
    is_complete: bool
    towards_mean: float


class Mixer(ABC):
    """Mixes the states of a graph's nodes. Every method is collective.

    A pass works on a band of nodes. A node's margin is its ``g`` less the least admissible one.
    """

    def __init__(self, graph: FluxGraph, fields: int) -> None:
        self._graph = graph
        self._lib = graph.lib
        self._fields = fields
        # The kernels use each candidate before they know if it belongs, and need a spare entry.
        size = graph.size + 1
        self._band: Indices = np.zeros(size, np.int32)
        self._arrays = {
            "least": np.zeros(graph.size),
            "margins": np.zeros(graph.size),
            "weights": np.zeros(graph.size),
            "listed_states": np.zeros(fields * size),
            "references": np.zeros(fields * size),
            "listed_least": np.zeros(size),
            "results": np.zeros(size),
        }
        self._mixing = ffi.new(
            "Mixing *", {name: pointer(array) for name, array in self._arrays.items()}
        )
        self._mixing.graph = graph.struct
        self._mixing.fields = fields
        self._mixing.band = pointer(self._band)

    def enforce(
        self, constraint: Constraint, states: Floats, mass: Floats, least: Floats | float
    ) -> Work | None:
        """Change the states in place until ``g ≥ least`` at all nodes with mass.

        Returns None if that holds already.
        """
        mixing = self._mixing
        self._constraint = constraint
        self._states = states
        self._mass = mass
        mixing.formula = constraint.formula
        mixing.states = pointer(states)
        mixing.mass = pointer(mass)
        self._arrays["least"][:] = least
        violation, largest_margin = self._find_margins()
        if not violation:
            return None
        mixing.first, mixing.end, _ = constraint.mixed.indices(len(states))
        # Weights of order one cannot overflow when they multiply a state.
        mixing.weight_scale = 1 / max(largest_margin, 1e-300)
        mixing.reserve = 0.0
        mixing.ample = np.inf
        if not constraint.overshoots:
            mixing.reserve = max(_RESERVE, _CLEARANCES * constraint.clearance)
        mixing.slopes = ffi.NULL if constraint.slopes is None else pointer(constraint.slopes)
        mixing.base_cost = constraint.base_cost
        self._towards_mean = 0.0
        passes, is_complete = self._take_passes()
        return Work(passes, violation, is_complete, self._towards_mean)

    @abstractmethod
    def _take_passes(self) -> tuple[int, bool]:
        """Serve the violations. Return the number of passes, and whether none is left."""

    def _find_margins(self) -> list[float]:
        """Evaluate the constraint everywhere, and return the largest violation and margin."""
        constraint = self._constraint
        values = ffi.NULL if constraint.formula else pointer(constraint.values(self._states))
        found = self._lib.find_margins(self._mixing, values)
        return self._graph.exchange.global_max(found.violation, found.largest_margin)

    def _rows(self, name: str, count: int) -> Floats:
        """Return a view of the ``"listed_states"`` or the ``"references"`` of so many nodes."""
        return self._arrays[name][: self._fields * count].reshape(self._fields, count)

    def _find_fractions(self, violators: Pointer) -> None:
        """Make the results ``θ`` of each violator, on the way to its reference."""
        count = self._mixing.violators
        self._lib.gather_states(self._mixing, violators, count)
        self._arrays["results"][:count] = self._constraint.fractions(
            self._rows("listed_states", count),
            self._rows("references", count),
            self._arrays["listed_least"][:count],
        )
        self._lib.refuse_wasteful(self._mixing, violators)

    def _update_margins(self) -> None:
        """Evaluate the constraint in the band, whose states have changed."""
        count = self._mixing.band_size
        self._lib.gather_states(self._mixing, self._mixing.band, count)
        self._arrays["results"][:count] = self._constraint.values(
            self._rows("listed_states", count)
        )
        self._lib.update_margins(self._mixing)
