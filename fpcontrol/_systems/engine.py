"""One call of a step for a system, from the user's functions to the corrections."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats, magnitude
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._correction.correction import Changes, Correction, sum_over_ranks, tally_changes
from fpcontrol._fem.fields import Place
from fpcontrol._fem.pipeline import Pipeline
from fpcontrol._graph.box import Box
from fpcontrol._systems.call import Mixers, SystemCall
from fpcontrol._systems.system import System
from fpcontrol.errors import ConvergenceError

# A change of basis rounds, and may leave a tiny violation. So the result is read again, and
# corrected if need be, at most so many times.
_ROUNDS = 5


class Sizes(NamedTuple):
    """The sizes of the fields that were passed in, over all ranks.

    Attributes:
        largest: Each field's largest absolute value.
        integrals: Its ``Σ m|u|``, in the user's units.
    """

    largest: Floats
    integrals: Floats


class Result(NamedTuple):
    """A call whose result is known, and not yet written.

    Attributes:
        system: The description that it had.
        call: Its final states, and the account of each field.
        boxes: Each field as it was passed in, as a target.
        dofs: The corrected dofs.
        corrections: The correction of each field.
    """

    system: System
    call: SystemCall
    boxes: list[Box]
    dofs: Sequence[Floats]
    corrections: list[Correction]


class SystemEngine:
    """Reads a system's fields, and lets its description correct them. All is collective."""

    def __init__(self, pipeline: Pipeline, names: Sequence[str]) -> None:
        self._pipeline = pipeline
        self._names = names
        self._mixers = Mixers(pipeline.discretization.graphs)

    def correct(self, places: Sequence[Place], describe: Callable[[Sizes], System]) -> Result:
        """Correct the fields at these places, without changing them."""
        pipeline = self._pipeline
        basis = pipeline.discretization.basis
        pipeline.begin_call()
        pipeline.follow_mesh()
        dofs = pipeline.owned_dofs(places)
        largest = self._refuse_not_finite(dofs)
        call = SystemCall(pipeline, self._mixers, self._names, pipeline.reader.fixed_now(dofs))
        call.take_up(dofs)
        graph = call.graphs.nodes
        targets = call.states.copy()
        sizes_on_rank = np.einsum("ij,j->i", np.abs(targets), graph.mass)
        sizes = graph.unit * graph.exchange.reduce(sizes_on_rank.copy())
        system = describe(Sizes(largest=largest, integrals=sizes))

        before = targets
        for _ in range(_ROUNDS):
            system.correct(call)
            has_changed = (call.states != before).any(axis=0)
            if not graph.exchange.on_any_rank(has_changed.any()):
                break
            dofs = self._updated_dofs(dofs, call.states, has_changed)
            if call.is_complete and not basis.bernstein:
                break
            call.take_up(dofs)
            call.is_first_round = False
            before = call.states.copy()
        boxes = [Box(target, target, target) for target in targets]
        corrections = self._corrections(call, boxes, sizes_on_rank)
        return Result(system=system, call=call, boxes=boxes, dofs=dofs, corrections=corrections)

    def _refuse_not_finite(self, dofs: Sequence[Floats]) -> Floats:
        """Return each field's largest absolute value, which must be finite."""
        on_rank = [magnitude(values) for values in dofs]
        largest = self._pipeline.discretization.graph.exchange.global_max(
            *[math.inf if math.isnan(size) else size for size in on_rank]
        )
        for name, size in zip(self._names, largest, strict=True):
            if size == math.inf:
                raise ValueError(
                    f"The {name} holds NaN or infinite values: the solve before it failed."
                )
        return np.array(largest)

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
        self, call: SystemCall, boxes: Sequence[Box], sizes: Floats
    ) -> list[Correction]:
        graph = call.graphs.nodes
        shares = []
        for box, values, size in zip(boxes, call.states, sizes, strict=True):
            nodes = np.flatnonzero(values != box.target).astype(np.int32)
            changes = Changes(nodes, values.take(nodes))
            shares.append(tally_changes(graph, box, changes, size, 0.0))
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
