"""A cheap guess of the nodes that end on a bound, from which a primal solver starts."""

import numpy as np

from fpcontrol._arrays import Floats, Sides
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._solvers.dual.state import DualState

# The Gauss-Seidel sweeps before and after the overflow is passed on. This decides only the speed.
_SWEEPS = 24


class Guess:
    """Relaxes the last call's potential by projected Gauss–Seidel, and solves no linear system.

    From the target's projection, a primal method would find the active set one layer at a time.
    Every method is collective.
    """

    def __init__(self, graph: FluxGraph) -> None:
        self._graph = graph
        self._state = DualState(graph)

    def make(self, box: Box) -> tuple[Floats, Sides]:
        """Return values within the box, whose mass is not yet right, and the side of each node."""
        state = self._state
        state.start(box)
        state.gauss_seidel(_SWEEPS)
        if not state.choose_sides().energy < 0:
            # The last call's potential is a worse start than none.
            state.replace(0.0)
            state.gauss_seidel(_SWEEPS)
        front, front_sides = state.predict_front()
        state.choose_sides()
        state.side[front] = np.where(state.side[front] == 0, front_sides, state.side[front])
        nodes, values = state.values()
        guess = np.clip(box.target, box.lower, box.upper)
        guess[nodes] = values
        return guess, state.side[: self._graph.size].copy()

    def remember(self, potential: Floats) -> None:
        """Let the next guess start from this potential, which vanishes at the free nodes."""
        self._state.assign(potential)
