"""Brings states into a convex set by exchanging them between nodes.

For one concave constraint ``g``, a pass is:

1. The donors are the nodes with ``g > 0``, with the weights ``w_j = m_j g(U_j)``.
2. A violating node gets the reference ``R_i = Σ_j K_ij w_j U_j / Z_i``, with ``Z_i = Σ_j K_ij
   w_j``. The symmetric kernel ``K`` is a random walk of a few steps on the graph.
3. It finds the least ``θ_i`` for which ``U_i + θ_i (R_i − U_i)`` is admissible.
4. Nodes exchange ``d_ij (U_j − U_i)``, with ``d_ij = θ_i m_i K_ij w_j / Z_i``. A donor's weight is
   scaled down until it exchanges at most half of itself.

Each new state is a convex combination of old ones. So the integrals hold, earlier constraints stay
met, and so does every affine relation between the fields. All sums are products with ``K``, and no
pair of nodes is stored.

Later passes reach farther, and at last over the whole connected component. If even those leave a
violation, all states of the component move towards its mean, as in the limiter of Zhang and Shu
(2010). That always succeeds if the mean is admissible.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import Floats, Indices, ratio
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, new_totals, pointer, rounded
from fpcontrol._systems.constraints import Constraint

# The steps of the random walk in each pass.
_REACHES = (1, 1, 2, 4, 8, 16, 32, 64, 128)
# The same within a cell, all of whose nodes are neighbours.
_REACHES_IN_CELLS = (1, 1)
# The same for a soft constraint.
_SOFT_REACHES = (1, 2, 4)
# A pass is made only if it visits at most so many nodes for each of the mesh, which keeps the cost
# in proportion to the mesh.
_VISITS_PER_NODE = 16
# On a small mesh it may visit so many nodes in any case.
_FREE_VISITS = 2e6
# A violation below this fraction of its component's largest is not worth a search. The nodes that
# have given to others serve it.
_FAINT = 1.3e-7
# A node whose margin is below this fraction of that largest violation lies on the boundary of the
# set. It gives nothing, since round-off would decide how much. Nor does one that an earlier pass
# has left at its constraint's clearance.
_RESERVE = 1e-8
# The passes over the whole component, before all of it moves towards its mean.
_GLOBAL_PASSES = 6


class Integrals(NamedTuple):
    """The integrals over each connected component, in the graph's unit of mass.

    Attributes:
        volumes: ``Σ m``.
        masses: ``Σ m U``, with a row for each field.
        sizes: ``Σ m |U|``, likewise.
    """

    volumes: Floats
    masses: Floats
    sizes: Floats

    def means(self) -> Floats:
        """Return the mean state of each component, which is zero if it has no volume."""
        return ratio(self.masses, self.volumes)


def integrate_states(graph: FluxGraph, mass: Floats, states: Floats) -> Integrals:
    """Return the integrals of states with these masses of the nodes. Collective."""
    fields = len(states)
    sums = new_totals(graph.components.count, 1 + 2 * fields)
    graph.lib.sum_states(graph.struct, pointer(mass), fields, pointer(states), pointer(sums))
    rows = graph.components.reduce(rounded(sums)).T
    return Integrals(volumes=rows[0], masses=rows[1 : 1 + fields], sizes=rows[1 + fields :])


@dataclass
class Work:
    """What the mixer has done for one constraint.

    Attributes:
        passes: The number of passes.
        violation: The largest violation at the start.
        is_complete: Whether no node violates the constraint any more.
    """

    passes: int = 0
    violation: float = 0.0
    is_complete: bool = True


class Mixer:
    """Mixes states on one graph. Every method is collective."""

    def __init__(self, graph: FluxGraph) -> None:
        self._graph = graph
        self._lib = graph.lib
        self._weights = np.empty(graph.size)
        self._given = np.empty(graph.size)
        self._band: Indices = np.empty(graph.size, np.int32)
        self._in_band = np.zeros(graph.ghosted_size, np.int8)
        self._border = pointer(graph.border), len(graph.border)
        # By the width of their rows: two loads, which are zero at the owned nodes between passes.
        self._loads_by_width: dict[int, list[Floats]] = {}
        members = {
            "graph": graph.struct,
            "weights": pointer(self._weights),
            "given": pointer(self._given),
            "band": pointer(self._band),
            "in_band": pointer(self._in_band),
        }
        self._struct = ffi.new("Mixing *", members)
        graph.on_update(self._follow_graph)

    def _follow_graph(self, pattern_changed: bool) -> None:
        if pattern_changed:
            self._loads_by_width = {}
            self._in_band[:] = 0

    def enforce(
        self, constraint: Constraint, states: Floats, mass: Floats, least: Floats | float
    ) -> Work:
        """Change the states in place until ``g ≥ least`` at all nodes with mass."""
        graph = self._graph
        margins = constraint.values(states) - least
        violators = np.flatnonzero((margins < 0) & (mass > 0))
        violation, largest_margin = graph.exchange.global_max(
            -margins[violators].min(initial=0.0), margins.max(initial=0.0)
        )
        if not violation:
            return Work()
        self._start(constraint, states, mass, least, margins, largest_margin)
        work = Work(violation=violation)
        components = graph.components
        worst = components.least(margins[violators], components.label[violators]).clip(max=0.0)
        reserve = 0.0 if constraint.overshoots else max(_RESERVE, 10 * constraint.clearance)
        self._reserves = -reserve * worst
        self._take_near_passes(violators, _FAINT * worst, work)
        if constraint.is_soft:
            return work

        # The pass among earlier donors comes first, and serves the faint violations.
        passes = [True] + [False] * _GLOBAL_PASSES if graph.dimension else []
        for by_gift in passes:
            violators = np.flatnonzero((margins < 0) & (mass > 0))
            if not graph.exchange.on_any_rank(len(violators)):
                return work
            self._take_global_pass(violators, by_gift)
            work.passes += 1
        violators = np.flatnonzero((margins < 0) & (mass > 0))
        if graph.exchange.on_any_rank(len(violators)):
            self._scale_to_means(violators)
            work.passes += 1
            remains = (constraint.values(states) < least) & (mass > 0)
            work.is_complete = not graph.exchange.on_any_rank(remains.any())
        return work

    def _start(
        self,
        constraint: Constraint,
        states: Floats,
        mass: Floats,
        least: Floats | float,
        margins: Floats,
        largest_margin: float,
    ) -> None:
        """Take up the problem of one constraint, for the passes."""
        self._constraint = constraint
        self._states = states
        self._least = least
        self._margins = margins
        # Weights of order one cannot overflow when they multiply a state.
        self._weight_scale = 1 / max(largest_margin, 1e-300)
        self._given[:] = 0.0
        first, end, _ = constraint.mixed.indices(len(states))
        self._struct.states = pointer(states)
        self._struct.mass = pointer(mass)
        self._struct.fields = len(states)
        self._struct.first = first
        self._struct.end = end
        self._mass = mass
        width = 1 + end - first
        if width not in self._loads_by_width:
            self._loads_by_width[width] = list(np.zeros((2, self._graph.ghosted_size, width)))
        self._loads = self._loads_by_width[width]

    def _take_near_passes(self, violators: np.ndarray, faint: Floats, work: Work) -> None:
        """Serve the margins below their component's ``faint`` from ever farther away."""
        graph = self._graph
        margins = self._margins
        label = graph.components.label
        reaches: tuple[int, ...] = _SOFT_REACHES if self._constraint.is_soft else _REACHES
        if not graph.dimension:
            reaches = _REACHES_IN_CELLS

        band = violators
        for reach in reaches:
            violators = band[(margins[band] < faint[label[band]]) & (self._mass[band] > 0)]
            count, band_size = graph.exchange.global_sum(len(violators), len(band))
            visits = reach * band_size
            if not count or visits > max(_VISITS_PER_NODE * graph.global_size, _FREE_VISITS):
                return
            layer_ends = self._grow_band(violators, reach)
            band = self._take_pass(layer_ends, by_gift=False)
            work.passes += 1

    def _grow_band(self, violators: np.ndarray, reach: int) -> list[int]:
        """List the nodes within reach of the violators, and return where each layer ends."""
        self._band[: len(violators)] = violators
        self._in_band[violators] = 1
        ends = [0, len(violators)]
        for _ in range(reach):
            self._graph.exchange.scatter_forward(self._in_band)
            ends.append(self._lib.grow_band(self._struct, ends[-2], ends[-1], *self._border))
        return ends[1:]

    def _take_global_pass(self, violators: np.ndarray, by_gift: bool) -> None:
        is_donor = self._margins > 0
        donors = np.flatnonzero(is_donor & (self._given > 0) if by_gift else is_donor)
        count = len(violators) + len(donors)
        self._band[: len(violators)] = violators
        self._band[len(violators) : count] = donors
        self._take_pass([len(violators), count], by_gift, is_local=False)

    def _take_pass(self, layer_ends: list[int], by_gift: bool, is_local: bool = True) -> np.ndarray:
        """Make one exchange in the band, whose first layer are the violators. Return the band."""
        lib = self._lib
        mixing = self._struct
        loads = self._loads
        violators = layer_ends[0]
        count = layer_ends[-1]
        # Towards the violators ever fewer nodes matter, and away from them ever more.
        inwards = layer_ends[-2::-1] if is_local else None
        outwards = layer_ends[1:] if is_local else None

        lib.weigh_donors(
            mixing,
            count,
            pointer(self._margins),
            pointer(self._reserves),
            self._weight_scale,
            by_gift,
        )
        lib.load_offers(mixing, count, is_local, pointer(loads[0]))
        self._apply_kernel(inwards, count)
        fractions, totals = self._fractions(violators)
        lib.load_requests(
            mixing,
            violators,
            count,
            pointer(fractions),
            pointer(totals),
            is_local,
            pointer(loads[0]),
            pointer(loads[1]),
        )
        self._apply_kernel(outwards, count)
        lib.serve_requests(mixing, count, by_gift, is_local, pointer(loads[0]))
        self._apply_kernel(inwards, count)
        lib.take_offers(mixing, violators, pointer(fractions), pointer(loads[0]))
        lib.clear_band(mixing, count, pointer(loads[0]), pointer(loads[1]))

        band = self._band[:count].astype(np.intp)
        values = self._constraint.values(self._states.take(band, axis=1))
        self._margins[band] = values - self._least_at(band)
        return band

    def _least_at(self, nodes: np.ndarray) -> Floats:
        return np.broadcast_to(self._least, self._graph.size)[nodes]

    def _fractions(self, violators: int) -> tuple[Floats, Floats]:
        """Return ``θ`` and ``Z`` of each violator, from the offers that have been gathered."""
        references = np.empty((len(self._states), violators))
        totals = np.empty(violators)
        self._lib.find_references(
            self._struct, violators, pointer(self._loads[0]), pointer(references), pointer(totals)
        )
        nodes = self._band[:violators]
        states = self._states.take(nodes, axis=1)
        return self._constraint.fractions(states, references, self._least_at(nodes)), totals

    def _apply_kernel(self, counts: list[int] | None, band_size: int) -> None:
        """Multiply the first load by ``K``: in steps on so many nodes each, or by component."""
        loads = self._loads
        if counts is None:
            sums = self._sum_by_component(band_size)
            self._lib.copy_from_components(
                self._struct, band_size, pointer(sums), pointer(loads[0])
            )
            return
        for count in counts:
            if self._graph.dimension:
                self._graph.exchange.scatter_forward(loads[0])
            self._lib.walk(self._struct, count, pointer(loads[0]), pointer(loads[1]))
            loads.reverse()

    def _sum_by_component(self, band_size: int) -> Floats:
        components = self._graph.components
        load = self._loads[0]
        sums = new_totals(components.count, load.shape[1])
        self._lib.add_by_component(self._struct, band_size, pointer(load), pointer(sums))
        return components.reduce(rounded(sums))

    def _scale_to_means(self, violators: np.ndarray) -> None:
        """Move each component towards its mean, as far as its worst node needs."""
        graph = self._graph
        mixing = self._struct
        mixed = slice(mixing.first, mixing.end)
        integrals = integrate_states(graph, self._mass, self._states)
        carried = integrals.masses[0] if mixing.first else integrals.volumes

        labels = graph.components.label[violators]
        states = self._states.take(violators, axis=1)
        references = states.copy()
        references[mixed] = ratio(integrals.masses[mixed], carried)[:, labels]
        if mixing.first:
            references[mixed] *= states[0]
        needed = self._constraint.fractions(states, references, self._least_at(violators))
        # A node that cannot gain from the mean lies on it, but for round-off.
        needed[needed <= 0] = 1.0
        fractions = np.zeros(graph.components.count)
        np.maximum.at(fractions, labels, needed)
        graph.components.reduce(fractions, MPI.MAX)
        sums = np.vstack([carried, integrals.masses[mixed]]).T.copy()
        self._lib.scale_to_means(mixing, pointer(fractions), pointer(sums))
