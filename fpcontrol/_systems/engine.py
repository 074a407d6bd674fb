"""One call of a step for a system, from the user's functions to the corrections."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._correction.correction import NO_CHANGES, Correction, RankShare, sum_over_ranks
from fpcontrol._fem.fields import Place
from fpcontrol._kernels.loader import pointers
from fpcontrol._systems.call import Mixers, SystemCall
from fpcontrol._systems.states import Sizes
from fpcontrol._systems.system import System
from fpcontrol.errors import ConvergenceError

# A change of basis rounds, and may leave a tiny violation. So the result is read again, and
# corrected if need be, at most so many times.
_ROUNDS = 5


class Result(NamedTuple):
    """A call whose result is known, and not yet written.

    Attributes:
        system: The description that it had.
        call: Its final states, and the account of each field.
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

    def correct(self, places: Sequence[Place], describe: Callable[[Sizes], System]) -> Result:
        """Correct the fields at these places, without changing them."""
        pipeline = self._pipeline
        basis = pipeline.discretization.basis
        pipeline.begin_call()
        pipeline.follow_mesh()
        dofs = pipeline.owned_dofs(places)
        call = SystemCall(pipeline, self._mixers, self._names, pipeline.reader.fixed_now(dofs))
        call.take_up(dofs)
        graph = call.graphs.nodes
        given = call.states.copy()
        largest, sizes_on_rank = self._measure(given)
        sizes = graph.unit * graph.exchange.reduce(sizes_on_rank.copy())
        system = describe(Sizes(largest=largest, integrals=sizes))

        before = given
        for _ in range(_ROUNDS):
            system.correct(call)
            if call.is_complete and not basis.bernstein:
                dofs = list(map(basis.to_dofs, call.states))
                break
            has_changed = (call.states != before).any(axis=0)
            if not graph.exchange.on_any_rank(has_changed.any()):
                break
            dofs = self._updated_dofs(dofs, call.states, has_changed)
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
        return largest, sizes

    def _updated_dofs(
        self, dofs: Sequence[Floats], states: Floats, has_changed: np.ndarray
    ) -> list[Floats]:
        """Return the dofs of these states. Those that no change reaches keep their bits."""
        space = self._pipeline.discretization
        basis = space.basis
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
        graph.lib.tally_states(graph.struct, len(given), *pointers(given, call.states), summaries)
        shares = [
            RankShare.from_summary(graph, NO_CHANGES, summary, size=size, flux=0.0)
            for summary, size in zip(summaries, sizes, strict=True)
        ]
        corrections = sum_over_ranks(graph, shares, [account.progress for account in call.accounts])
        for field, (correction, account) in enumerate(zip(corrections, call.accounts, strict=True)):
            gained = correction.gained - account.boundary_mass
            if account.relaxed is None and abs(gained) > SOLVER_ERROR * (
                correction.size + correction.moved
            ):
                raise ConvergenceError(
                    f"The correction would have changed the integral of the {self._names[field]} "
                    f"by {gained:.3g}. No field has changed. This is a fault in fpcontrol, or in "
                    "the compiler of its kernels: please report it."
                )
            corrections[field] = correction._replace(
                gained=gained,
                flux=account.flux,
                boundary_mass=account.boundary_mass,
                relaxed=account.relaxed if gained or account.relaxed == "bounds" else None,
                remaining_violation=account.remaining_violation,
            )
        return corrections
