"""The logger ``fpcontrol``, which speaks on rank 0."""

import logging

from mpi4py import MPI

from fpcontrol._record import LOCAL, State

_LOGGER = logging.getLogger("fpcontrol")


class Log:
    """The messages of one step. None of them communicates, so rank 0 must know the cause."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._speaks = comm.rank == 0
        self._warned: set[str] = set()

    def write(self, name: str, message: object, warning: bool) -> None:
        """Log a line about the function of this name."""
        if self._speaks:
            _LOGGER.log(logging.WARNING if warning else logging.INFO, "%s: %s", name, message)

    def is_verbose(self) -> bool:
        """Return whether anybody listens to lines that are no warnings."""
        return self._speaks and _LOGGER.isEnabledFor(logging.INFO)

    def has_warned(self, topic: str) -> bool:
        """Return whether `warn_once` has been called on this topic."""
        return topic in self._warned

    def save(self) -> State:
        """Return the topics that rank 0 has warned of. Collective."""
        topics = sorted(self._warned)
        shared = self._comm.bcast(topics) if self._comm.size > 1 else topics
        return {"topics": shared, LOCAL: topics}

    def load(self, state: State) -> None:
        """Forget the warnings since a state was saved."""
        self._warned = set(state.get(LOCAL, state["topics"]))

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless this log has done so on the topic.

        The topic's first word names a child of the logger, so a user can silence it alone.
        """
        if self._speaks and topic not in self._warned:
            _LOGGER.getChild(topic.split()[0]).warning("%s", message)
        self._warned.add(topic)
