"""One call of a step for a system, from the user's functions to the corrections."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._correction.core import refuse_lost_mass
from fpcontrol._correction.correction import (
    NO_CHANGES,
    NO_CORRECTION,
    Correction,
    RankShare,
    sum_over_ranks,
)
from fpcontrol._fem.fields import Place
from fpcontrol._kernels.loader import pointers
from fpcontrol._systems.call import Mixers, SystemCall
from fpcontrol._systems.states import Sizes
from fpcontrol._systems.system import System
from fpcontrol.errors import naming_fields

# These numbers decide the result.

# The most rounds of a call. A change of basis, or the mending of a refused exchange, may leave a
# small violation, which the next round corrects. The last two refuse no exchange, and so succeed.
_ROUNDS = 5
# The largest value whose square does not overflow, with a margin for sums.
_BLOWN_UP = 1e150


class Result(NamedTuple):
    """A call whose result is known, and not yet written.

    Attributes:
        system: The description that it had.
        call: Its final states, and the work on each field.
        given: The states as they were passed in.
        dofs: The corrected dofs.
        corrections: The statistics of each field's correction.
    """

    system: System
    call: SystemCall
    given: Floats
    dofs: Sequence[Floats]
    corrections: list[Correction]


class SystemEngine:
    """Reads a system's fields, and lets its description correct them. All is collective."""

    def __init__(self, pipeline: Pipeline, names: Sequence[str]) -> None:
        self._pipeline = pipeline
        self._names = names
        self._mixers = Mixers(pipeline.discretization.graphs, len(names))

    def correct(
        self, places: Sequence[Place], describe: Callable[[Sizes], System], fed_back: bool
    ) -> Result:
        """Correct the fields at these places, without changing them."""
        pipeline = self._pipeline
        basis = pipeline.discretization.basis
        pipeline.begin_call()
        pipeline.follow_mesh()
        dofs = pipeline.owned_dofs(places)
        fixed = pipeline.reader.fixed_now(dofs)
        call = SystemCall(pipeline, self._mixers, self._names, fixed, fed_back)
        call.take_up(dofs)
        graph = call.graphs.nodes
        call.given = given = call.states.copy()
        largest, sizes_on_rank = self._measure(given)
        sizes = graph.unit * graph.exchange.reduce(sizes_on_rank.copy())
        system = describe(Sizes(largest=largest, integrals=sizes))

        before = given
        for number in range(_ROUNDS):
            call.is_last_resort = number >= _ROUNDS - 2
            system.correct(call)
            if call.is_complete and not basis.bernstein:
                dofs = list(map(basis.to_dofs, call.states))
                break
            differs = call.states != before
            changed_fields = graph.exchange.global_max(*differs.any(axis=1))
            if not any(changed_fields):
                break
            updated = self._updated_dofs(dofs, call.states, differs.any(axis=0))
            dofs = [
                new if has_changed or system.has_carrier else old
                for new, old, has_changed in zip(updated, dofs, changed_fields, strict=True)
            ]
            call.take_up(dofs)
            call.is_first_round = False
            before = call.states.copy()
        corrections = self._corrections(call, given, sizes_on_rank.tolist())
        return Result(system=system, call=call, given=given, dofs=dofs, corrections=corrections)

    def _measure(self, states: Floats) -> tuple[Floats, Floats]:
        """Return each field's largest absolute value, and this rank's ``Σ m|u|``. Refuses NaN."""
        graph = self._pipeline.discretization.graph
        largest = np.empty(len(states))
        sizes = np.empty(len(states))
        graph.lib.measure_states(graph.struct, len(states), *pointers(states, largest, sizes))
        graph.exchange.reduce(largest, MPI.MAX)
        for name, value in zip(self._names, largest.tolist(), strict=True):
            if value == math.inf:
                raise ValueError(
                    f"The {name} holds NaN or infinite values: the solve before it failed."
                )
            if value > _BLOWN_UP:
                raise ValueError(f"The {name} has blown up: it reaches {value:.3g}.")
        return largest, sizes

    def _updated_dofs(
        self, dofs: Sequence[Floats], states: Floats, has_changed: np.ndarray
    ) -> list[Floats]:
        """Return the dofs of these states. Those that no change reaches keep their bits."""
        discretization = self._pipeline.discretization
        basis = discretization.basis
        if not basis.bernstein:
            return [basis.to_dofs(row) for row in states]
        # The fields bound one another, so at a dof all must come from their coefficients.
        updated = [
            basis.updated_dofs(values, np.where(has_changed, np.nan, row), row)
            for values, row in zip(dofs, states, strict=True)
        ]
        for new, old, fixed in zip(updated, dofs, self._pipeline.reader.fixed, strict=True):
            new[fixed.dofs] = old[fixed.dofs]
        return updated

    def _corrections(
        self, call: SystemCall, given: Floats, sizes: Sequence[float]
    ) -> list[Correction]:
        graph = call.graphs.nodes
        summaries = graph.scratch("Summary", len(given))
        graph.lib.tally_differences(
            graph.struct, len(given), *pointers(given, call.states), summaries
        )
        shares = [
            RankShare.from_summary(graph, NO_CHANGES, summary, size=size, flux=0.0)
            for summary, size in zip(summaries, sizes, strict=True)
        ]
        changes = sum_over_ranks(graph, shares, [work.progress for work in call.work])
        corrections = []
        for change, work in zip(changes, call.work, strict=True):
            if work is NO_CORRECTION:
                corrections.append(change)
                continue
            gained = change.gained - work.boundary_mass
            corrections.append(
                change._replace(
                    gained=gained,
                    flux=work.flux,
                    boundary_mass=work.boundary_mass,
                    relaxed=work.relaxed if gained or work.relaxed == "bounds" else None,
                    remaining_violation=work.remaining_violation,
                    disproportionate=work.disproportionate,
                )
            )
        lost = [abs(each.gained) * (each.relaxed != "mass") for each in corrections]
        allowed = [SOLVER_ERROR * (each.size + each.moved) for each in corrections]
        if any(map(operator.gt, lost, allowed)):
            with naming_fields(lambda: self._names):
                refuse_lost_mass(np.array(lost), np.array(allowed))
        return corrections
