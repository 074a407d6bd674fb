"""A constraint that a system knows only by its values."""

import copy
from abc import abstractmethod
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._systems.constraints import Constraint
from fpcontrol._systems.convex.sensitivity import Sensitivity
from fpcontrol.errors import raising_together

Probed = TypeVar("Probed", bound="ProbedConstraint")

# These numbers decide the result.

#: The violation that a solver's error explains, relative to the constraint's terms.
TOLERANCE = 2 * SOLVER_ERROR
# The relative change of a mean state by which the size of the constraint's terms is measured.
_PROBE = 1e-3
# The largest size of a field of both signs that is a solver's error, relative to the largest field.
_NOISE = 1e-3
# The largest size of a field of one sign that is round-off, relative to the largest field.
_ABSENT = 1e-12


class ProbedConstraint(Constraint):
    """It belongs to no field, and its set may have no interior where the states lie.

    Attributes:
        name: What a message calls it.
        comm: The ranks, on all of which an error of `probe` must be raised.
        is_forced: Whether all fields are mixed, whatever that costs.
    """

    field = None
    shallowest = 0.0
    is_forced = False
    name: str
    comm: MPI.Comm

    @abstractmethod
    def probe(self, states: Floats) -> Floats:
        """Return ``g``, or NaN where it is not defined. This does not communicate."""

    @abstractmethod
    def sensitivity(self, graph: FluxGraph, states: Floats, mass: Floats) -> Sensitivity | None:
        """Return the fields that its violations involve, or None if it has none. Collective."""

    def forced(self: Probed) -> Probed:
        """Return the constraint for the last resort."""
        forced = copy.copy(self)
        forced.is_forced = True
        forced.slopes = None
        return forced

    def tolerances_of_means(self, means: Floats, sizes: Floats) -> Floats:
        """Return by how much a solver's error in all fields changes ``g``. Collective.

        A field that is only such an error has no size of its own, and takes that of the largest.
        This decides only whether a defect is an error or a warning.
        """
        largest = sizes.max(axis=0, initial=0.0)
        is_noise = (2 * np.abs(means) < sizes) & (sizes < _NOISE * largest)
        is_absent = is_noise | (sizes < _ABSENT * largest)
        return self._change_by_solver_error(means, np.where(is_absent, largest, sizes))

    def tolerances_of_projection(self, means: Floats, sizes: Floats) -> Floats:
        """Return the same for admissible means. Earlier calls may have made noise one-signed."""
        return self._change_by_solver_error(means, with_small_fields_raised(sizes))

    def _change_by_solver_error(self, means: Floats, sizes: Floats) -> Floats:
        terms = np.zeros(means.shape[1])
        with raising_together(self.comm):
            at_means = self.probe(means)
            for step in np.eye(len(means))[:, :, None] * (_PROBE * sizes):
                changes = [np.abs(self.probe(means + sign * step) - at_means) for sign in (1, -1)]
                terms += np.nan_to_num(np.fmax(*changes)) / _PROBE
        return TOLERANCE * terms


def with_small_fields_raised(sizes: Floats) -> Floats:
    """Give each field that may be only a solver's error the size of the largest."""
    largest = sizes.max(axis=0, initial=0.0)
    return np.where(sizes < _NOISE * largest, largest, sizes)
