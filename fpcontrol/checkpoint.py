"""The memory of a step, to take back a rejected time step or to restart a run."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from dolfinx import fem

from fpcontrol._call.accounts import Accounts
from fpcontrol._petsc.owner import HasOwner
from fpcontrol._record import State, read_record, write_record
from fpcontrol.errors import raising_together


class Remembers(Protocol):
    """A part of a step on which later calls depend."""

    def save(self) -> State:
        """Return a state that no later call changes. Collective."""

    def load(self, state: State) -> None:
        """Take up a state from `save`, or from a record, which is then collective."""


class Checkpoint:
    """All that a step's later calls and its ledger depend on. It holds no field of the user's."""

    def __init__(
        self, origin: object, kind: Mapping[str, object], states: Mapping[str, State]
    ) -> None:
        self._origin = origin
        self._kind = kind
        self._states = states

    def __repr__(self) -> str:
        return f"<Checkpoint of a {self._kind['class']} at call {self._states['ledger']['calls']}>"

    def as_dict(self) -> dict[str, Any]:
        """Return a record in types that JSON takes, the same on all ranks. One rank may ask.

        It lacks only the ledger's two functions, which are as large as a field.
        """
        return write_record(self._kind, self._states)


class HasCheckpoints(HasOwner):
    """The methods that all steps share to save and restore their memory."""

    def _remember(
        self, accounts: Accounts, kind: Mapping[str, object], parts: Mapping[str, Remembers]
    ) -> None:
        """Name the parts that a checkpoint holds, and what a step must share to read its record."""
        self._accounts = accounts
        pipeline = accounts.pipeline
        self._kind = {**kind, "fields": len(pipeline.fields)}
        log = pipeline.discretization.log
        self._parts: dict[str, Remembers] = {"ledger": accounts, "warnings": log, **parts}
        self._origin = object()

    def checkpoint(self) -> Checkpoint:
        """Return the step's memory as it is now, for `restore`. Collective."""
        self._owner.check_alive()
        self._accounts.pipeline.deliver_notice()
        states = {name: part.save() for name, part in self._parts.items()}
        return Checkpoint(self._origin, self._kind, states)

    def restore(
        self,
        saved: Checkpoint | Mapping[str, Any],
        *,
        change: fem.Function | Sequence[fem.Function] | None = None,
        activity: fem.Function | Sequence[fem.Function] | None = None,
    ) -> None:
        """Go on as if no call had been made since a checkpoint. Collective.

        Your own fields are yours to restore, and so is a weight that has changed.

        Args:
            saved: One of this step's checkpoints, as often as you like; or the record from
                ``as_dict()``, which may be that of another run, mesh or number of ranks.
            change: With a record, each field's ``ledger.change()`` of that time. Else it is zero.
            activity: The same for ``ledger.activity()``.

        Raises:
            ValueError: The record is damaged, has a later format, or belongs to another kind of
                step. The step is as it was.
        """
        self._owner.check_alive()
        if not isinstance(saved, Checkpoint):
            states = self._read(saved)
            sums = [
                self._accounts.read_sums(change, "change"),
                self._accounts.read_sums(activity, "activity"),
            ]
            states = {**states, "ledger": {**states["ledger"], "sums": sums}}
        elif saved._origin is not self._origin:
            raise ValueError(
                "This checkpoint belongs to another step. Pass its record, saved.as_dict()."
            )
        elif change is not None or activity is not None:
            raise ValueError("change= and activity= go with a record. A checkpoint has its own.")
        else:
            states = saved._states
        for name, part in self._parts.items():
            part.load(states[name])

    def _read(self, record: Mapping[str, Any]) -> Mapping[str, State]:
        exchange = self._accounts.pipeline.discretization.graph.exchange
        with raising_together(self._owner.comm):
            states = read_record(record, self._kind)
        largest, minus_least = exchange.global_max(record["checksum"], -record["checksum"])
        if largest != -minus_least:
            raise ValueError("The record differs between the ranks. Give all the same one.")
        return states
