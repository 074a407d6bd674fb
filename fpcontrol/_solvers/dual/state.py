"""The dual iterate, and the kernels' work on it with the communication that each needs."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.box import Box
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Struct, ffi, pointer, pointers

# These numbers decide only the speed.

# The most borders between ranks that a predicted front crosses. It is only a guess.
_SPILL_ROUNDS = 8
# The round-off of the energy, relative to the sum of its terms' sizes.
_ENERGY_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Estimate:
    """How good an iterate is.

    Attributes:
        error: A bound on the distance of its values from the optimum's.
        correction: Its largest change of a value.
        lightest: The least mass of a node that it moves.
        energy: The dual energy, where it was computed.
        round_off: The round-off in that energy.
    """

    error: float
    correction: float
    lightest: float
    energy: float = 0.0
    round_off: float = 0.0


class DualState:
    """The potential ``p``, the side at which each node is held, and the nodes worth visiting.

    Every method is collective, and leaves the ghosts of ``p`` up to date.
    """

    def __init__(self, graph: FluxGraph) -> None:
        self._graph = graph
        self._lib = graph.lib
        self._exchange = graph.exchange
        self.potential = np.zeros(graph.ghosted_size)
        self.owned_potential = self.potential[: graph.size]
        self.side = np.zeros(graph.ghosted_size, np.int8)
        self._watched, self._unsettled = np.zeros((2, graph.size + 8), np.uint8)
        self._marks = np.zeros(graph.ghosted_size, np.int8)
        self._nodes = np.empty(graph.size, np.int32)
        self._values = np.empty(graph.size)
        members = self.potential, self.side, self._watched, self._unsettled
        self._dual = ffi.new("Dual *", pointers(*members))
        self._border = pointer(graph.border), len(graph.border)
        self._box = Box(*np.empty((3, 0)))
        self._structs = graph.struct, self._box.struct, self._dual

    def start(self, box: Box) -> None:
        """Take up a new problem, with as much of the last potential as can belong to it."""
        self._box = box
        self._structs = self._graph.struct, box.struct, self._dual
        self._lib.watch_violators(*self._structs)
        self.prune()

    def prune(self) -> None:
        """Zero each region of one sign that holds no violation of that sign."""
        marks = pointer(self._marks)
        queue = pointer(self._nodes)
        count = self._lib.queue_sources(*self._structs, marks, queue)
        graph = self._graph.struct
        self._lib.keep_connected(graph, self._dual, marks, queue, count, *self._border)
        while self._exchange.parallel:
            self._exchange.scatter_forward(self._marks)
            found = self._lib.keep_connected(graph, self._dual, marks, queue, 0, *self._border)
            if not self._exchange.on_any_rank(found):
                break
        self._lib.drop_unconnected(*self._structs, marks)
        self._marks[self._graph.size :] = 0
        self.update_ghosts()

    def reset(self) -> None:
        """Return to the state before the first solve. This needs no communication."""
        for array in self.potential, self.side, self._watched, self._unsettled, self._marks:
            array[:] = 0

    def assign(self, potential: Floats | float) -> None:
        """Set the potential at the owned nodes, for the next start."""
        self.potential[: self._graph.size] = potential
        self._watched[: self._graph.size] = 1

    def replace(self, potential: Floats | float) -> None:
        """Go on with the current problem from another potential."""
        self.assign(potential)
        self.prune()

    def update_ghosts(self) -> None:
        """Update the ghosts after a change of the potential."""
        if self._exchange.parallel:
            self._exchange.scatter_forward(self.potential)
            self._lib.watch_border(self._graph.struct, self._dual, *self._border)

    def gauss_seidel(self, count: int) -> None:
        """Take so many sweeps of projected Gauss–Seidel, which never raises the energy."""
        for sweep in range(count):
            self._lib.gauss_seidel(*self._structs, sweep, *self._border)
            self.update_ghosts()

    def choose_sides(self) -> Estimate:
        """Choose the active set by the sign of the potential, and estimate the error.

        The iterate is the optimum for a target that differs by the misplaced mass ``r``. The
        optimum is an obstacle problem for an M-matrix, so it obeys a comparison principle and
        keeps mass, and such maps contract the 1-norm (Crandall and Tartar, 1980). Hence
        ``m_i |error_i| ≤ Σ |r|`` at every node.
        """
        sums, maxima = self._measured(self._lib.choose_sides)
        error = sums.misplaced * maxima.inverse_mass
        round_off = _ENERGY_ROUND_OFF * sums.energy_size
        return Estimate(
            error=error,
            correction=maxima.correction,
            lightest=1 / maxima.inverse_mass,
            energy=sums.energy,
            round_off=round_off,
        )

    def _measured(self, kernel: Callable[..., None]) -> tuple[Struct, Struct]:
        sums = ffi.new("DualSums *")
        maxima = ffi.new("DualMaxima *")
        kernel(*self._structs, sums, maxima)
        return self._exchange.reduce_structs(sums, MPI.SUM), self._exchange.reduce_structs(
            maxima, MPI.MAX
        )

    def predict_front(self) -> tuple[Indices, np.ndarray]:
        """Return the free nodes that overflowing mass would fill, and their sides."""
        size = self._graph.size
        excess = np.zeros(len(self.potential))
        queued = np.zeros(len(self.potential), np.int8)
        arrays = pointer(excess), pointer(queued), pointer(self._nodes)
        count = self._lib.start_spill(*self._structs, *arrays)
        for _ in range(_SPILL_ROUNDS):
            self._exchange.scatter_forward(self.side)
            sent = self._lib.spill(*self._structs, *arrays, count, *self._border)
            if not self._exchange.on_any_rank(sent):
                break
            self._exchange.scatter_reverse(excess)
            excess[size:] = 0.0
            count = 0
        nodes = np.flatnonzero(queued.view(bool)).astype(np.int32)
        return nodes, self.side[nodes]

    def active(self) -> tuple[Indices, Floats]:
        """Return the active nodes and their residual. Each component keeps one free node."""
        components = self._graph.components
        while True:
            by_component = np.zeros(components.count)
            arrays = self._nodes, self._values, by_component
            count = self._lib.list_active(*self._structs, *pointers(*arrays))
            nodes = self._nodes[:count].copy()
            full = components.reduce(by_component) == components.sizes
            if not self._exchange.on_any_rank(full.any()):
                return nodes, self._values[:count]
            self._ground(nodes[full[components.label[nodes]]])

    def _ground(self, nodes: Indices) -> None:
        """Shift each component's potential to its least energy, and free a node at its zero."""
        components = self._graph.components
        box = self._box
        potential = self.potential
        potential[nodes] -= self._balancing_level(nodes)[components.label[nodes]]
        at_zero = potential[nodes] == 0
        self.side[nodes] = np.where(at_zero, self.side[nodes], np.sign(potential[nodes]))
        nodes = nodes[at_zero]
        self.side[components.argmin(box.lower[nodes] - box.upper[nodes], nodes)] = 0
        self.update_ghosts()

    def _balancing_level(self, nodes: Indices) -> Floats:
        """Return, for each component, the least potential at which its mass fits, by bisection.

        Nodes above a level lie on their lower bound, and the others on their upper one.
        """
        graph = self._graph
        box = self._box
        components = graph.components
        potential = self.potential[nodes]
        labels = graph.components.label[nodes]
        least, most = (
            graph.mass[nodes] * (bound[nodes] - box.target[nodes])
            for bound in (box.lower, box.upper)
        )
        candidates = potential
        candidate_labels = labels
        while True:
            low = components.least(candidates, candidate_labels)
            high = -components.least(-candidates, candidate_labels)
            if not self._exchange.on_any_rank((low < high).any()):
                return low
            with np.errstate(invalid="ignore"):
                level = np.where((low + high) / 2 < high, (low + high) / 2, low)
            fits = components.sum(np.where(potential > level[labels], least, most), labels) >= 0
            keep = (candidates <= level[candidate_labels]) == (fits | (low == high))[
                candidate_labels
            ]
            candidates = candidates[keep]
            candidate_labels = candidate_labels[keep]

    def measure(self) -> tuple[Estimate, float]:
        """Return the error of the sides after a Newton step, and a bound on the solve's."""
        sums, maxima = self._measured(self._lib.measure)
        inverse_mass = maxima.inverse_mass or 1.0
        error = sums.misplaced * inverse_mass + maxima.wrong_sign
        estimate = Estimate(error=error, correction=maxima.correction, lightest=1 / inverse_mass)
        return estimate, sums.unsolved * inverse_mass

    def values(self) -> tuple[Indices, Floats]:
        """Return the visited nodes and their corrected values."""
        count = self._lib.corrected_values(
            *self._structs, pointer(self._nodes), pointer(self._values)
        )
        return self._nodes[:count].copy(), self._values[:count].copy()

    def flux(self) -> float:
        """Return this rank's ``Σ |flux|`` over the edges."""
        return self._lib.watched_flux(self._graph.struct, self._dual)
