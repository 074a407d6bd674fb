"""Mixes states along the edges of a graph.

``K`` is a random walk of a few steps. Later passes reach farther, and at last ``K`` is one between
all nodes of a connected component.
"""

from mpi4py import MPI

import numpy as np

from fpcontrol._arrays import ratio
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import ffi, new_totals, pointer, pointers
from fpcontrol._systems.constraints import Floor
from fpcontrol._systems.mixing.base import Mixer
from fpcontrol._systems.states import integrate_states

# All of these decide the result.
# The steps of the random walk in each pass.
_REACHES = (1, 1, 2, 4, 8, 16, 32, 64, 128)
# The steps for a density or a depth, of which a broad hole drains its shore layer by layer.
_FLOOR_REACHES = (*_REACHES, *[128] * 12)
# The steps for a soft constraint.
_SOFT_REACHES = (1, 2, 4)
# The least reach at which a walk may find a gas that is denser by orders, and would pay for all.
_FAR_REACH = 16
# The most that a donor counts for from `_FAR_REACH` on, relative to the largest violation left.
_AMPLE = 29.0
# The least margin of a hole's donors below `_FAR_REACH`, relative to its depth. An exchange with
# thinner ones would only spread the hole, and the gas that then fills it.
_TOO_THIN = 1.3e-3
# The most nodes that a pass visits for each of the mesh, which keeps its cost in proportion.
_VISITS_PER_NODE = 16
# The visits that a pass may make on any mesh, however small.
_FREE_VISITS = 2e6
# The visits that a pass for a density or a depth may make on any mesh.
_FREE_VISITS_OF_FLOOR = 1e7
# The largest violation that is not worth a search, relative to its component's largest. The nodes
# that have given to others serve it. This holds only where a node is to end on the boundary of the
# set, as on dry ground. Anywhere else a faint violation may be that of a thin gas.
_FAINT = 1.3e-7
# The passes over the whole component, before all of it moves towards its mean.
_GLOBAL_PASSES = 6
# The passes after which violations that a constraint defers are no longer worth a search.
_PASSES_FOR_DEFERRED = 4


class GraphMixer(Mixer):
    """Its band begins with the violators. Their donors follow, layer after layer."""

    def __init__(self, graph: FluxGraph, fields: int) -> None:
        super().__init__(graph, fields)
        self._donated = np.empty(graph.size)
        self._in_band = np.zeros(graph.ghosted_size, np.int8)
        self._border = pointer(graph.border), len(graph.border)
        members = {
            "mixing": self._mixing,
            "ghosted_size": graph.ghosted_size,
            "donated": pointer(self._donated),
            "in_band": pointer(self._in_band),
        }
        self._struct = ffi.new("GraphMixing *", members)
        self._allocate()
        graph.on_update(self._follow_graph)

    def _allocate(self) -> None:
        """Get clean work space, for the components as they are now."""
        struct = self._struct
        components = self._graph.components.count
        widest = 1 + self._fields
        self._loads = np.zeros((2, self._graph.ghosted_size * widest))
        self._totals = new_totals(components * widest)
        self._sums = np.zeros(components * widest)
        self._violations = np.zeros(components)
        self._in_band[:] = 0
        struct.load, struct.other_load = pointers(*self._loads)
        struct.totals = pointer(self._totals)
        struct.sums = pointer(self._sums)
        struct.violations = pointer(self._violations)
        struct.components = components

    def _follow_graph(self, pattern_changed: bool) -> None:
        if pattern_changed:
            self._allocate()

    def _take_passes(self) -> tuple[int, bool]:
        exchange = self._graph.exchange
        mixing = self._mixing
        self._lib.start_mixing(self._struct)
        self._graph.components.reduce(self._violations, MPI.MAX)
        passes = self._take_near_passes()
        if self._constraint.is_soft:
            return passes, True
        if (
            self._constraint.deferred
            and (left := self._find_margins()[0]) <= self._constraint.deferred
        ):
            return passes, not left

        # The pass among earlier donors comes first, and serves the faint violations.
        for by_gift in [True] + [False] * _GLOBAL_PASSES:
            if not exchange.on_any_rank(self._lib.list_violators(mixing)):
                return passes, True
            self._lib.append_donors(self._struct, by_gift)
            self._take_pass(reach=0, by_gift=by_gift)
            passes += 1
        if not exchange.on_any_rank(self._lib.list_violators(mixing)):
            return passes, True
        if self._constraint.slopes is not None:
            return passes, False
        self._scale_to_means()
        violation, _ = self._find_margins()
        return passes + 1, not violation

    def _take_near_passes(self) -> int:
        """Serve all but the faint violations from ever farther away, and count the passes."""
        graph = self._graph
        reaches: tuple[int, ...] = _SOFT_REACHES if self._constraint.is_soft else _REACHES
        free_visits = _FREE_VISITS
        is_floor = isinstance(self._constraint, Floor) and not self._constraint.is_soft
        if is_floor:
            reaches = _FLOOR_REACHES
            free_visits = _FREE_VISITS_OF_FLOOR
        most_visits = max(_VISITS_PER_NODE * graph.global_size, free_visits)
        faint = 0.0 if self._constraint.overshoots and not self._constraint.is_soft else _FAINT
        deferred = self._constraint.deferred
        for passes, reach in enumerate(reaches):
            if deferred and passes >= _PASSES_FOR_DEFERRED and self._find_margins()[0] <= deferred:
                return passes
            if is_floor and reach >= _FAR_REACH:
                violation, largest_margin = self._find_margins()
                self._mixing.ample = max(_AMPLE * violation, _FAINT * largest_margin)
            last_size = self._mixing.band_size
            violators = self._lib.keep_violators(self._struct, faint)
            violators, band_size = graph.exchange.global_sum(violators, last_size)
            if not violators or reach * band_size > most_visits:
                return passes
            is_near = is_floor and reach < _FAR_REACH
            self._take_pass(reach, by_gift=False, too_thin=_TOO_THIN if is_near else 0.0)
        return len(reaches)

    def _grow_band(self, reach: int) -> list[int]:
        """List the nodes within reach of the violators, and return where each layer ends."""
        ends = [0, self._mixing.violators]
        self._lib.mark_band(self._struct)
        for _ in range(reach):
            self._graph.exchange.scatter_forward(self._in_band)
            ends.append(self._lib.grow_band(self._struct, ends[-2], *self._border))
        return ends[1:]

    def _take_pass(self, reach: int, by_gift: bool, too_thin: float = 0.0) -> None:
        """Make one exchange: across so many edges, or for 0 within each component."""
        lib = self._lib
        struct = self._struct
        struct.is_local = reach > 0
        struct.by_gift = by_gift
        struct.too_thin = too_thin
        if self._constraint.formula and self._graph.chains_kernels:
            lib.take_pass_alone(struct, reach)
            return
        layer_ends = self._grow_band(reach) if reach else []
        # Towards the violators ever fewer nodes matter, and away from them ever more.
        inwards = layer_ends[-2::-1]
        outwards = layer_ends[1:]

        lib.load_offers(struct)
        self._apply_kernel(inwards)
        lib.find_references(struct)
        self._find_fractions(self._mixing.band)
        lib.load_requests(struct)
        self._apply_kernel(outwards)
        lib.serve_requests(struct)
        self._apply_kernel(inwards)
        lib.take_offers(struct)
        lib.clear_band(struct)
        self._update_margins()

    def _apply_kernel(self, counts: list[int]) -> None:
        """Multiply the load by ``K``: in steps on so many nodes each, or else by component."""
        graph = self._graph
        struct = self._struct
        width = 1 + self._mixing.end - self._mixing.first
        if not counts:
            self._lib.add_by_component(struct)
            graph.components.reduce(self._sums[: struct.components * width].reshape(-1, width))
            self._lib.copy_from_components(struct)
        for count in counts:
            memory = ffi.buffer(struct.load, graph.ghosted_size * width * ffi.sizeof("double"))
            graph.exchange.scatter_forward(np.frombuffer(memory).reshape(-1, width))
            self._lib.walk(struct, count)

    def _scale_to_means(self) -> None:
        """Move each component towards its mean, as far as its worst node needs."""
        graph = self._graph
        mixing = self._mixing
        mixed = slice(mixing.first, mixing.end)
        integrals = integrate_states(graph, self._mass, self._states)
        carried = integrals.masses[0] if mixing.first else integrals.volumes

        violators = self._band[: mixing.violators]
        labels = graph.components.label[violators]
        references = self._rows("references", len(violators))
        references[:] = self._states[:, violators]
        references[mixed] = ratio(integrals.masses[mixed], carried)[:, labels]
        if mixing.first:
            references[mixed] *= references[0]
        self._find_fractions(mixing.band)
        needed = self._arrays["results"][: len(violators)]
        # A node that cannot gain from the mean lies on it, but for round-off.
        needed[needed == 0] = 1.0
        fractions = np.zeros(graph.components.count)
        np.maximum.at(fractions, labels, needed)
        graph.components.reduce(fractions, MPI.MAX)
        # A part of one node has nothing to lose.
        self._towards_mean = graph.exchange.max_norm(fractions * (graph.components.sizes > 1))
        sums = np.vstack([carried, integrals.masses[mixed]]).T.copy()
        self._lib.scale_to_means(mixing, pointer(fractions), pointer(sums))
