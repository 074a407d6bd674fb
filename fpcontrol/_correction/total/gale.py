"""Whether the masses of several fields fit their bounds and the bounds of their sum.

At a node, the sum of a group ``S`` of fields is at most ``min(Σ_S upper, −Σ_rest lower)``, where
the rest includes the slack, and likewise from below. The masses fit if and only if the mass of
every group lies between the integrals of these limits (Gale's condition for a transport problem).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, Sides, ratio
from fpcontrol._correction.base import SOLVER_ERROR, Description, Infeasibility, summarize_defects
from fpcontrol._correction.feasibility import ComponentSums, describe_range
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._correction.total.block import BlockBox
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol.errors import first_of_ranks

# These numbers decide the result.

# The capacity that is lost in the round-off of other fields' fluxes, relative to all violating
# mass.
_LEAST_CAPACITY = 1e-10
# The round-off at each of a range's two ends.
_AT_ONE_END = ROUND_OFF / 2
# The rest that is not worth another turn of sharing.
_NO_REST = ROUND_OFF / 128
# The most fields whose groups are checked. Each further field doubles the number of groups.
_MOST_FIELDS_IN_GROUPS = 8

#: By group of fields, the least and the most mass that it can gain on each component.
GroupRanges = dict[tuple[int, ...], tuple[Floats, Floats]]


def group_ranges(graph: FluxGraph, block: BlockBox) -> GroupRanges:
    """Return the ranges of the groups that single fields and the slack do not decide. Collective.

    There are none if the bounds are uniform, or if a group's complement is a single field.
    """
    fields = len(block.values) - 1
    lower = block.lower
    upper = block.upper
    if not 3 <= fields <= _MOST_FIELDS_IN_GROUPS:
        return {}
    if fields == 3 and not graph.exchange.on_any_rank((lower[-1] != upper[-1]).any()):
        return {}
    if _is_uniform(graph, lower, upper):
        return {}

    sizes = range(2, fields)
    groups = [group for size in sizes for group in itertools.combinations(range(fields), size)]
    ranges = np.empty((graph.components.count, len(groups), 2))
    for place, group in enumerate(groups):
        inside = np.isin(np.arange(fields + 1), group)
        limits = (
            np.maximum(lower[inside].sum(axis=0), -upper[~inside].sum(axis=0)),
            np.minimum(upper[inside].sum(axis=0), -lower[~inside].sum(axis=0)),
        )
        gaps = np.where(graph.mass > 0, limits - block.values[inside].sum(axis=0), 0.0)
        ranges[:, place] = np.transpose(
            [graph.components.local_sum(graph.mass * gap) for gap in gaps]
        )
    graph.components.reduce(ranges)
    return {group: (ranges[:, k, 0], ranges[:, k, 1]) for k, group in enumerate(groups)}


def _is_uniform(graph: FluxGraph, lower: Floats, upper: Floats) -> bool:
    """Return whether each row of the bounds has one value on all ranks. Collective."""
    bounds = [*lower, *upper]
    largest = graph.exchange.global_max(*(row.max(initial=-np.inf) for row in bounds))
    minus_least = graph.exchange.global_max(*(-row.min(initial=np.inf) for row in bounds))
    return np.array_equal(largest, np.negative(minus_least))


class MassChanges(NamedTuple):
    """The changes of mass with which the fields fit, over all ranks.

    Attributes:
        is_changed: Whether each field's mass changes.
        relative_defect: The sum of the changes' sizes over the fields' size, with the defect's
            sign.
    """

    is_changed: list[bool]
    relative_defect: float


class GaleTest:
    """Tests whether the fields' masses fit together, and finds the least change with which they do.

    Its arrays have a row for each component, and a column for each field with the slack last.

    Args:
        alone: The sums of each field within its own bounds.
        implied: The sums within the range that all bounds together leave each field.
        groups: The result of `group_ranges`.

    Attributes:
        above: The mass above a field's own lower bound.
        below: The capacity below its own upper bound.
        sizes: Its ``Σ m|u|``.
        gains: The change of each mass with which all of them fit.
        infeasibility_by_component: For each component, ``Σ |gains|`` over the fields.
    """

    def __init__(
        self, alone: Sequence[ComponentSums], implied: Sequence[ComponentSums], groups: GroupRanges
    ) -> None:
        capacity, within_all = (
            np.column_stack([field_sums.capacity for field_sums in sums])
            for sums in (alone, implied)
        )
        self.above = capacity["above"]
        self.below = capacity["below"]
        self.sizes = capacity["size"]
        self._least = -within_all["above"]
        self._most = within_all["below"]
        self._groups = groups
        self._violating = capacity["violating"].sum(axis=1)
        self._size = self.sizes[:, :-1].sum(axis=1)
        self.gains = self._nearest_gains()
        if groups:
            self._fit_groups()
        self.infeasibility_by_component = np.abs(self.gains[:, :-1]).sum(axis=1)

    def beyond_solver_error(self) -> Flags:
        """Return the components whose infeasibility is more than a linear solver leaves."""
        return self.infeasibility_by_component > SOLVER_ERROR * self._size

    def beyond_round_off(self) -> Flags:
        """Return the components on which the mass of some field must change."""
        return (np.abs(self.gains) > ROUND_OFF * self.sizes)[:, :-1].any(axis=1)

    def _nearest_gains(self) -> Floats:
        """Return the gains ``least ≤ g ≤ most`` with ``Σ g = 0``, nearest to zero in this sense.

        Each field first gains what it needs by itself, and the slack takes up what it can. The rest
        is shared among the fields that have capacity, in proportion to their ``Σ m|u|``.
        """
        least = self._least
        most = self._most
        round_off = _AT_ONE_END * self.sizes
        gains = _fitted(np.zeros(least.shape), least, most, round_off)
        fields = gains[:, :-1]
        gains[:, -1] = _fitted(-fields.sum(axis=1), least[:, -1], most[:, -1], round_off[:, -1])
        rows = np.flatnonzero(gains.sum(axis=1))
        # Each turn by size fills a field or ends. The last one serves fields that are absent.
        for turn in range(gains.shape[1]):
            rest = -gains[rows].sum(axis=1, keepdims=True)
            capacity = np.where(rest > 0, most[rows] - gains[rows], gains[rows] - least[rows])[
                :, :-1
            ]
            weights = np.where(capacity > 0, self.sizes[rows, :-1], 0.0)
            if turn == gains.shape[1] - 1:
                weights = capacity.clip(0.0, np.abs(rest))
            portions = np.abs(rest) * ratio(weights, weights.sum(axis=1, keepdims=True))
            fields[rows] += np.sign(rest) * np.minimum(portions, capacity.clip(min=0.0))
            rows = rows[np.abs(gains[rows].sum(axis=1)) > _NO_REST * self.sizes[rows, -1]]
            if not len(rows):
                break
        return gains

    def _all_ranges(self) -> GroupRanges:
        """Return the ranges of all fields together, of the groups, and of each field alone."""
        everyone = tuple(range(self._least.shape[1] - 1))
        alone = {(field,): (self._least[:, field], self._most[:, field]) for field in everyone}
        return {everyone: (-self._most[:, -1], -self._least[:, -1])} | self._groups | alone

    def _fit_groups(self) -> None:
        """Where a group does not fit, fix the gains one by one, each as near as its groups allow.

        The groups among the first fields describe all that these can do, so each choice is safe.
        """
        fields = self.gains[:, :-1]
        ranges = self._all_ranges()
        round_off = _AT_ONE_END * self._size
        is_outside = np.zeros(len(fields), bool)
        for group, (least, most) in self._groups.items():
            gain = fields[:, group].sum(axis=1)
            is_outside |= (gain < least - round_off) | (gain > most + round_off)
        for group in sorted(ranges, key=lambda group: (group[-1], -len(group))):
            others = fields[:, group[:-1]].sum(axis=1)
            least, most = (end - others for end in ranges[group])
            fields[is_outside, group[-1]] = np.clip(fields[:, group[-1]], least, most)[is_outside]
        self.gains[is_outside, -1] = -fields[is_outside].sum(axis=1)

    def saturated(self, in_cells: bool) -> tuple[Sides, Floats]:
        """Return the side at which each field is saturated, or 0, and its capacity there.

        A field is saturated if it has no capacity that is worth a solve.
        """
        above = self.above + self.gains
        below = self.below - self.gains
        limit = ROUND_OFF * self.sizes
        limit[:, :-1] = np.maximum(limit[:, :-1], _LEAST_CAPACITY * self._violating[:, None])
        if in_cells:
            # A cell's mean carries the round-off of all fields.
            limit = np.maximum(limit, ROUND_OFF * self._size[:, None])
        capacity = np.minimum(above, below)
        sides = np.where(capacity <= limit, np.where(above <= below, LOWER, UPPER), 0)
        return sides.astype(np.int8), np.where(capacity > _AT_ONE_END * self.sizes, capacity, 0.0)

    def _changes_mass(self) -> Flags:
        """Return by component and field whether the gain exceeds the round-off of all fields."""
        return np.abs(self.gains[:, :-1]) > ROUND_OFF * self._size[:, None]

    def mass_changes(self, graph: FluxGraph) -> MassChanges:
        """Return what the report says about the gains. Collective."""
        changes_mass = self._changes_mass()
        counts = changes_mass.any(axis=1)
        defects = self.infeasibility_by_component * counts
        net_gains = self.gains[:, :-1].sum(axis=1) * counts
        defect, net_gain, size, *changed_components = graph.exchange.global_sum(
            *map(graph.components.total, (defects, net_gains, self._size, *changes_mass.T))
        )
        relative = float(np.copysign(defect, -net_gain)) / (size or defect) if defect else 0.0
        return MassChanges(
            is_changed=[count > 0 for count in changed_components], relative_defect=relative
        )

    def infeasibility(self, graph: FluxGraph, problems: Problems) -> Infeasibility | None:
        """Return the mass that does not fit, for all fields as one. Collective."""
        defects = self.infeasibility_by_component * self._changes_mass().any(axis=1)
        return summarize_defects(
            graph, defects[None], self._size[None], lambda _: self._describe(graph, problems)
        )

    def _describe(self, graph: FluxGraph, problems: Problems) -> Description:
        """Name the fields at fault. Collective."""
        masses = np.column_stack(
            [graph.components.sum(graph.mass * box.target) for box in problems.boxes()]
        )
        is_infeasible = self._worst_components(graph)
        finding = None
        if is_infeasible.any():
            component = int(np.argmax(is_infeasible))
            finding = self._describe_component(graph, component, graph.unit * masses[component])
        statement, field = first_of_ranks(graph.comm, finding) or ("", None)
        causes = "a source or an inflow that changes the sum; a loose linear solve"
        return Description(statement=statement, causes=causes, field=field)

    def _describe_component(
        self, graph: FluxGraph, component: int, masses: Floats
    ) -> tuple[str, int | None]:
        """Return a statement on the group that fits worst, and its field if it has only one."""
        ranges = self._all_ranges()
        defects = {
            group: max(least[component], -most[component])
            for group, (least, most) in ranges.items()
        }
        # Of groups that tie, round-off must not pick one.
        nearly_worst = 0.999 * max(defects.values())
        group = next(group for group, defect in defects.items() if defect >= nearly_worst)
        least, most = (graph.unit * end[component] for end in ranges[group])
        size = graph.unit * self._size[component]
        shown, held = describe_range(masses[list(group)].sum(), -least, most, size)

        subject = f"The mass of field {' + '.join(map(str, group))}"
        if len(group) == len(masses):
            subject = "Their sum"
        each = ", ".join(f"{mass:.9g}" if abs(mass) > ROUND_OFF * size else "0" for mass in masses)
        piece = " of one connected piece of the mesh" if graph.components.several else ""
        statement = (
            f"The masses {each}{piece} do not fit the bounds and the total. {subject} is {shown}, "
            f"where they hold {held}."
        )
        return statement, group[0] if len(group) == 1 else None

    def _worst_components(self, graph: FluxGraph) -> Flags:
        """Return the components that miss by more than round_off, or if none does by round-off."""
        if graph.exchange.on_any_rank(self.beyond_solver_error().any()):
            return self.beyond_solver_error()
        return self.beyond_round_off()


def _fitted(gains: Floats, least: Floats, most: Floats, round_off: Floats) -> Floats:
    """Return the gains within their range, and at its end if they miss that by round-off."""
    return np.select([gains <= least + round_off, gains >= most - round_off], [least, most], gains)
