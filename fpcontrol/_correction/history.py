"""The masses that a step has seen, by which `tolerance` judges a defect.

Arrays have a row for each field and one for a total, and a column for each bound. If the mesh has
several connected parts, each also has a history of its own.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._correction.problems import MassTotals, Problems
from fpcontrol._graph.components import Components
from fpcontrol._graph.graphs import Graphs
from fpcontrol._record import LOCAL, State

# The most calls whose mass totals wait for one reduction over the ranks. This decides only the
# speed.
_MOST_PENDING_CALLS = 500
# The relative difference up to which two keys are those of one part. This decides the result.
_SAME_KEY = 1e-9
# Times a mass, this gives a number that grows with the distance from the lower and the upper bound.
_AWAY_FROM_BOUNDS = np.array([1.0, -1.0])


class Defects(NamedTuple):
    """The defects of a call that count towards the run's limit.

    Attributes:
        masses: Their sizes, by row and bound.
        uncapped: Whether each was tolerated before the step had seen its field.
        by_part: Their sizes in each connected part, if there are several.
    """

    masses: Floats
    uncapped: Flags
    by_part: Floats | None = None


class HistoryEntry(NamedTuple):
    """What a history must remember of a call, once that has succeeded.

    Attributes:
        history: That history.
        totals: This rank's mass totals.
        part_masses: By connected part and row, the masses; None if there is only one part.
        defects: The tolerated defects.
    """

    history: "History"
    totals: Sequence[MassTotals]
    part_masses: Floats | None = None
    defects: Defects | None = None

    def remember(self) -> None:
        """Add this to its history. Collective."""
        self.history.remember(self)


class WholeHistory(NamedTuple):
    """The history of the whole mesh. Its arrays are never changed in place.

    Attributes:
        peak_within_bounds: The most mass that has lain on the inner side of each bound.
        extreme_masses: The largest mass, and minus the least.
        defects: The sum of the tolerated defects.
        uncapped_defects: The part of it that was tolerated before the step had seen the field.
    """

    peak_within_bounds: Floats
    extreme_masses: Floats
    defects: Floats
    uncapped_defects: Floats


class PartHistory(NamedTuple):
    """The same for each connected part, along a first axis.

    Attributes:
        components: The parts.
        extreme_masses: The largest mass, and minus the least.
        defects: The sum of the tolerated defects.
    """

    components: Components
    extreme_masses: Floats
    defects: Floats


class History:
    """The masses that a step has seen. Every method is collective.

    Args:
        graphs: The graphs.
        rows: The number of fields, with any total.
        part_keys: Returns a number for each part, which is the same on any number of ranks.
    """

    def __init__(self, graphs: Graphs, rows: int, part_keys: Callable[[], Floats]) -> None:
        self._part_keys = part_keys
        self._graphs = graphs
        self._exchange = graphs.nodes.exchange
        self._pending: list[Sequence[MassTotals]] = []
        unseen = np.full((rows, 2), -np.inf)
        self._whole = WholeHistory(unseen, unseen, *np.zeros((2, rows, 2)))
        self._parts: PartHistory | None = None

    def entry(
        self, totals: Sequence[MassTotals], nodal_masses: Callable[[], Sequence[Floats]]
    ) -> HistoryEntry:
        """Return the entry of a call. Each row's masses at the nodes are read only for parts."""
        graphs = self._graphs
        components = graphs.transport.components
        if not components.several:
            return HistoryEntry(self, totals)
        sums = [components.local_sum(graphs.sum_over_cells(row)) for row in nodal_masses()]
        return HistoryEntry(self, totals, components.reduce(np.column_stack(sums)))

    def entry_for(self, totals: Sequence[MassTotals], problems: Problems) -> HistoryEntry:
        """Return the entry of a call with these problems."""
        if not self._graphs.transport.components.several:
            return HistoryEntry(self, totals)
        graph = self._graphs.nodes

        def nodal_masses() -> list[Floats]:
            boxes = problems.boxes() + ([problems.total] if problems.total else [])
            return [graph.unit * graph.mass * box.target for box in boxes]

        return self.entry(totals, nodal_masses)

    def remember(self, entry: HistoryEntry) -> None:
        """Add a call that has succeeded."""
        defects = entry.defects
        if entry.part_masses is not None and self._has_parts_of(entry):
            parts = self.parts()
            masses = entry.part_masses[..., None] * _AWAY_FROM_BOUNDS
            self._parts = parts._replace(extreme_masses=np.maximum(parts.extreme_masses, masses))
            if defects is not None and defects.by_part is not None:
                self._parts = self._parts._replace(defects=parts.defects + defects.by_part)
        self._pending.append(entry.totals)
        if defects is not None:
            self._whole = self._whole._replace(
                defects=self._whole.defects + defects.masses,
                uncapped_defects=self._whole.uncapped_defects + defects.masses * defects.uncapped,
            )
        if len(self._pending) >= _MOST_PENDING_CALLS:
            self.whole()

    def save(self) -> State:
        """Return the history. The parts that have volume stand in the order of their keys."""
        state: dict[str, object] = {**self.whole()._asdict(), "parts": None, LOCAL: self._parts}
        if self._parts is not None and self._graphs.transport.components.several:
            parts = self.parts()
            components = parts.components
            is_listed = components.masses > 0
            is_listed[: components.first_counted] = False
            columns = self._part_keys(), parts.extreme_masses, parts.defects
            of_ranks = self._graphs.nodes.comm.allgather([each[is_listed] for each in columns])
            keys, extremes, defects = map(np.concatenate, zip(*of_ranks, strict=True))
            order = np.argsort(keys)
            state["parts"] = {
                "keys": keys[order],
                "extreme_masses": extremes[order],
                "defects": defects[order],
            }
        return state

    def load(self, state: State) -> None:
        """Take up a state. Other parts than those of a record get their shares of the whole."""
        self._pending = []
        shape = self._whole.defects.shape
        self._whole = WholeHistory(
            *(np.array(state[name], float).reshape(shape) for name in WholeHistory._fields)
        )
        self._parts = state.get(LOCAL)
        components = self._graphs.transport.components
        if LOCAL in state or state["parts"] is None or not components.several:
            return
        keys = np.array(state["parts"]["keys"], float)
        own_keys = self._part_keys()
        places = np.searchsorted((keys[:-1] + keys[1:]) / 2, own_keys)
        has_volume = components.masses > 0
        is_found = (
            np.isclose(keys[places], own_keys, rtol=_SAME_KEY, atol=0) if len(keys) else False
        )
        if not self._exchange.on_any_rank((has_volume & ~is_found).any() or not len(keys)):
            extremes, defects = (
                np.array(state["parts"][name], float).reshape(-1, *shape)[places]
                for name in ("extreme_masses", "defects")
            )
            extremes[~has_volume] = defects[~has_volume] = 0.0
            self._parts = PartHistory(components, extremes, defects)

    def _has_parts_of(self, entry: HistoryEntry) -> bool:
        """Return whether an entry has parts, and a moved mesh has not changed them since."""
        if entry.part_masses is None:
            return False
        components = self._graphs.transport.components
        if self._parts is not None and self._parts.components is components:
            return True
        return not self._exchange.on_any_rank(len(entry.part_masses) != components.count)

    def whole(self) -> WholeHistory:
        """Return the history of the whole mesh."""
        if self._pending:
            finite = np.nan_to_num(self._pending, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            calls = self._exchange.reduce(finite)
            masses = calls[..., :1] * _AWAY_FROM_BOUNDS
            whole = self._whole
            self._whole = whole._replace(
                extreme_masses=np.maximum(whole.extreme_masses, masses.max(axis=0)),
                peak_within_bounds=np.maximum(whole.peak_within_bounds, calls[..., 1:].max(axis=0)),
            )
            self._pending = []
        return self._whole

    def parts(self) -> PartHistory:
        """Return the history of the parts.

        If dry regions have changed them, each new part gets its volume's share of the extremes.
        """
        components = self._graphs.transport.components
        parts = self._parts
        if parts is not None and parts.components is not components:
            is_same = np.array_equal(parts.components.label, components.label)
            has_changed = self._exchange.on_any_rank(not is_same)
            parts = None if has_changed else parts._replace(components=components)
        if parts is None:
            extremes = self.whole().extreme_masses
            is_seen = np.isfinite(extremes)
            shared = self.volume_shares()[:, None, None] * np.where(is_seen, extremes, 0.0)
            parts = PartHistory(components, np.where(is_seen, shared, -np.inf), 0 * shared)
        self._parts = parts
        return parts

    def volume_shares(self) -> Floats:
        """Return each part's share of the volume."""
        graph = self._graphs.transport
        return ratio(graph.components.masses, np.array(float(graph.global_size)))

    def peak_masses(
        self, entry: HistoryEntry, given_masses: Mapping[int, float], capacities: Floats
    ) -> Floats:
        """Return the most mass that has lain between each field and each bound.

        Bounds that are new in each call have no history. So the extremes of the field's mass are
        also measured against the bounds as they are now.

        Args:
            entry: That of the present call, as the fields were passed in.
            given_masses: By field, the mass that the user has asked for in its place.
            capacities: The net mass between each field, after any such shift, and each bound.
        """
        whole = self.whole()
        passed_in = self._exchange.reduce(np.array([total.mass for total in entry.totals]))
        wanted = np.array([given_masses.get(row, mass) for row, mass in enumerate(passed_in)])
        extremes = np.maximum(whole.extreme_masses, passed_in[:, None] * _AWAY_FROM_BOUNDS)
        drop = (extremes - wanted[:, None] * _AWAY_FROM_BOUNDS).clip(min=0.0)
        return np.maximum(whole.peak_within_bounds, capacities + drop).clip(min=0.0)

    def peaks_of_parts(self, entry: HistoryEntry, capacities: Floats) -> Floats | None:
        """Return the same for each part, from its capacities; or None if there is only one."""
        if not self._has_parts_of(entry):
            return None
        masses = entry.part_masses[..., None] * _AWAY_FROM_BOUNDS  # type: ignore[index]
        # A bound may have moved with the mass, so the whole range of that counts for both.
        extremes = np.maximum(self.parts().extreme_masses, masses)
        return (capacities + extremes.sum(axis=-1, keepdims=True)).clip(min=0.0)

    def largest_masses(self, row: int) -> Floats:
        """Return the most mass that a row has had in each part, or −∞ before the first call."""
        components = self._graphs.transport.components
        if components.several:
            return self.parts().extreme_masses[:, row, 0]
        return np.full(components.count, self.whole().extreme_masses[row, 0])
