"""Concave constraints ``g(U) ≥ 0`` on the states of a system.

An array of states has a row for each field, and a column for each node. ``constraints.c`` has the
formulas of a gas, of water and of a tensor.
"""

import copy
from abc import ABC, abstractmethod

import numpy as np

from fpcontrol._arrays import Floats, ratio
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Kernels, Struct, ffi, new_struct, pointer, pointers

# These numbers decide the result.

#: The least value that counts as positive.
POSITIVE = 1e-300
# The margin of a node that is to end on the boundary of the set, relative to its violation.
_ON_BOUNDARY = 1e-9
# The margin within a limit of speed or a positive floor, relative to the violation. The nodes of a
# DG cell whose mean ends there share it, so it must be far above the round-off of their states.
_WITHIN_LIMIT = 1e-6
# The least share of the way from the boundary of its set to its reference at which a gas ends.
_SHALLOWEST = 1e-10
# The largest violation of a positive floor that needs no exchange, relative to the floor.
_DEFERRED = 0.0103
_FORMULA = ffi.typeof("Formula *")


class Constraint(ABC):
    """One constraint, and the way back into its set.

    Args:
        lib: The kernels.

    Attributes:
        field: The field under which a violation is reported; None if it has a `number` instead.
        number: Its place in a list of constraints that the user knows.
        order: If the mixer is to see the fields in another order, that order.
        mixed: The fields that nodes exchange for it. If field 0 is not among them, it is their
            carrier: the nodes then exchange their ratios to it, and its own values stay.
        cause: What an error says if the mean state violates it.
        is_soft: Whether it is only a wish, which the nearest nodes serve as far as they can.
        overshoots: Whether a violating node ends inside the set, and not on its boundary.
        clearance: If not, the fraction of its violation by which it stays inside.
        shallowest: If so, the least fraction of the way from the boundary to its reference.
        slopes: By field, how much a unit of it changes ``g``, for the cost of an exchange.
        base_cost: The least cost of a whole exchange, for a unit of the carrier.
        deferred: The largest violation that the system mends better than a far exchange.
        formula: What the kernels need to evaluate it by themselves, or null.
    """

    field: int | None = 0
    number = 0
    order: np.ndarray | None = None
    mixed = slice(None)
    cause = ""
    is_soft = False
    overshoots = True
    clearance = _ON_BOUNDARY
    shallowest = _SHALLOWEST
    slopes: Floats | None = None
    base_cost = 0.0
    deferred = 0.0
    formula: Struct = ffi.NULL

    def __init__(self, lib: Kernels) -> None:
        self._lib = lib

    @abstractmethod
    def values(self, states: Floats) -> Floats:
        """Return ``g`` for each state."""

    @abstractmethod
    def fractions(self, states: Floats, references: Floats, least: Floats) -> Floats:
        """Return the least ``θ`` for which each ``U + θ (R − U)`` reaches its `goals`, or one.

        The arrays are contiguous, and ``least`` has the `least_values` of these states.
        """

    def least_values(self, states: Floats, round_offs: Floats | None) -> Floats | float:
        """Return the least ``g`` that counts as admissible at each node.

        From degree 2 on, ``round_offs`` are those of the coefficients. Collective.
        """
        return 0.0

    def focused_on(self, graph: FluxGraph, states: Floats, mass: Floats) -> "Constraint":
        """Return the constraint as the mixer is to enforce it on these states. Collective."""
        return self

    def at_any_cost(self) -> "Constraint":
        """Return the constraint without a ``base_cost``, and with nothing ``deferred``."""
        forced = copy.copy(self)
        forced.base_cost = forced.deferred = 0.0
        return forced

    def tolerances_of_means(self, means: Floats, sizes: Floats) -> Floats | float:
        """Return how far mean states may violate it, given the mean sizes of their fields."""
        return 0.0

    def is_violated_by(self, states: Floats, round_offs: Floats | None = None) -> bool:
        """Return whether one of this rank's states violates the constraint."""
        least = self.least_values(states, round_offs)
        return bool(np.count_nonzero(self.values(states) < least))

    def goals(
        self, at_states: Floats, at_references: Floats, least: Floats, round_offs: Floats
    ) -> Floats:
        """Return the ``g`` at which violating nodes are to end, from that at both ends."""
        goals = np.empty(len(least))
        arrays = pointers(at_states, at_references, least, round_offs, goals)
        self._lib.find_goals(self._aim(), len(goals), *arrays)
        return goals

    def _aim(self) -> tuple[bool, bool, float, float]:
        """Return the kernels' ``Aim``."""
        return self.is_soft, self.overshoots, self.clearance, self.shallowest


class BuiltIn(Constraint):
    """A constraint that the kernels know. A subclass sets its aim before it calls the constructor.

    The arguments are the members of its ``Formula``.
    """

    def __init__(self, lib: Kernels, kind: int, limit: float = 0.0, momenta: int = 0) -> None:
        super().__init__(lib)
        self.formula = new_struct(_FORMULA, (kind, limit, momenta, self._aim()))

    def values(self, states: Floats) -> Floats:
        values = np.empty(states.shape[1])
        arrays = pointer(np.ascontiguousarray(states)), pointer(values)
        self._lib.evaluate_formula(self.formula, len(values), *arrays)
        return values

    def is_violated_by(self, states: Floats, round_offs: Floats | None = None) -> bool:
        least = self.least_values(states, round_offs)
        if not isinstance(least, float):
            return super().is_violated_by(states, round_offs)
        count = states.shape[1]
        given = pointer(np.ascontiguousarray(states))
        return bool(
            self._lib.falls_below(self.formula, count, given, least, pointer(np.empty(count)))
        )

    def fractions(self, states: Floats, references: Floats, least: Floats) -> Floats:
        fractions = np.empty(len(least))
        arrays = pointers(states, references, least, fractions)
        self._lib.find_fractions(self.formula, len(least), *arrays)
        return fractions


class Floor(BuiltIn):
    """``U_0 ≥ floor`` for a density or a depth, by exchanging whole states.

    Args:
        lib: The kernels.
        floor: The floor.
        cause: As in `Constraint`.
        is_strict: Whether the field must be positive, with a floor of zero.
    """

    def __init__(self, lib: Kernels, floor: float, cause: str, is_strict: bool = False) -> None:
        self.floor = floor
        self.cause = cause
        self.overshoots = self._is_strict = is_strict
        if floor:
            self.clearance = _WITHIN_LIMIT
            self.base_cost = floor
            self.deferred = _DEFERRED * floor
        super().__init__(lib, lib.FLOOR, limit=floor)

    def least_values(self, states: Floats, round_offs: Floats | None) -> Floats | float:
        if round_offs is None:
            return POSITIVE if self._is_strict else 0.0
        if self._is_strict:
            return round_offs[0] + POSITIVE
        # A positive floor may lie below the round-off, and the field must still be positive.
        return np.maximum(-round_offs[0], round_offs[0] - self.floor if self.floor else -np.inf)


class SpeedLimit(BuiltIn):
    """``|m_k| ≤ max_speed · ρ`` for each momentum, by mixing velocities and specific energies."""

    overshoots = False
    clearance = _WITHIN_LIMIT

    def __init__(self, lib: Kernels, max_speed: float, momenta: slice, mixed: slice) -> None:
        self._max_speed = self.base_cost = max_speed
        self._momenta = momenta
        self.field = momenta.start
        self.mixed = mixed
        self.cause = (
            f"The mean velocity exceeds max_speed={max_speed:.6g}: raise that, or shorten the time "
            "step."
        )
        super().__init__(lib, lib.SPEED_LIMIT, limit=max_speed, momenta=momenta.stop - 1)

    def least_values(self, states: Floats, round_offs: Floats | None) -> Floats | float:
        if round_offs is None:
            return 0.0
        return -self._max_speed * round_offs[0] - round_offs[self._momenta].sum(axis=0)


def kinetic_energy(density: Floats, momenta: Floats) -> Floats:
    """Return ``|m|² / 2ρ``, and zero where the density is not positive."""
    # The velocity comes first, since the square of a momentum underflows in a thin gas.
    velocities = momenta / np.where(density > 0, density, np.inf)
    return np.einsum("ij,ij->j", velocities, momenta) / 2


class InternalEnergy(BuiltIn):
    """``E − |m|² / 2ρ > 0``, by mixing velocities and specific energies.

    Mixing velocities turns kinetic energy into heat, so this also serves a cold and fast gas.
    """

    cause = (
        "The mean state has no positive internal energy: the total energy is less than the kinetic "
        "energy of the mean velocity. Look for a sink or an unstable time step."
    )

    def __init__(self, lib: Kernels, momenta: slice) -> None:
        self._momenta = momenta
        self.field = momenta.stop
        self.mixed = slice(1, momenta.stop + 1)
        super().__init__(lib, lib.INTERNAL_ENERGY, momenta=momenta.stop - 1)

    def least_values(self, states: Floats, round_offs: Floats | None) -> Floats | float:
        if round_offs is None:
            return POSITIVE
        speeds = ratio(np.abs(states[self._momenta]).sum(axis=0), states[0])
        of_kinetic = speeds * (round_offs[self._momenta].sum(axis=0) + speeds / 2 * round_offs[0])
        return round_offs[self._momenta.stop] + of_kinetic + POSITIVE
