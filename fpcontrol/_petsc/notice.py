"""A request that any one rank may make, and that all carry out when they next meet."""

import weakref
from collections.abc import Callable


class Notice:
    """It travels in a reduction that is made anyway.

    Attributes:
        is_posted: Whether this rank has made the request.
    """

    def __init__(self) -> None:
        self.is_posted = False
        self._actions: list[weakref.WeakMethod[Callable[[], None]]] = []

    def on_arrival(self, method: Callable[[], None]) -> None:
        """Name a method that carries out the request. It is held weakly."""
        self._actions.append(weakref.WeakMethod(method))

    def post(self) -> None:
        """Make the request. This does not communicate."""
        self.is_posted = True

    def deliver(self, is_posted_anywhere: bool) -> None:
        """Carry out the request, if the reduction has found one."""
        if is_posted_anywhere:
            self.is_posted = False
            for action in self._actions:
                if method := action():
                    method()
