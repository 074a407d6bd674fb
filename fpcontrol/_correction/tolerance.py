"""How much mass may be lost or gained under ``on_infeasible="raise"``.

A sound scheme ends a little beyond a bound when the last of a tracer leaves, or when the field
rests on the bound. Unless the user gives a ``mass_tolerance``, two kinds of defect are tolerated:

- solver error: up to `SOLVER_ERROR` of a connected component's ``Σ m|u|``;
- a small defect: up to 0.1% of a reference mass in one call, and 1% of it over the run.

With one bound, the reference is the peak mass: the most that the step has seen between the field
and that bound. With two bounds it is the mass between them, which a restarted run knows too. But a
dilute field would then have no protection, so each limit is capped at ten times the peak mass, once
the step has seen a field that is more than round-off.

Both the whole mesh and each connected part must pass, so a lake does not excuse a pond. A part's
peak mass counts as at least `SOLVER_ERROR` of its volume's share of the whole mesh's.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Flags, Floats, Interval
from fpcontrol._correction.base import SOLVER_ERROR, Infeasibility, Relaxation
from fpcontrol._correction.history import Defects, HistoryEntry
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._graph.box import Box
from fpcontrol._graph.graphs import Graphs

# These numbers decide the result.

#: The fraction of the reference mass that one call may lose. The flushed channels of
#: `tests/correction/test_infeasible.py` pass with it, and the sources there do not.
IN_ONE_CALL = 1e-3
# The fraction of the reference mass that all calls together may lose, which catches a steady
# source.
_IN_ALL_CALLS = 1e-2
# The most that a call or a run may lose, relative to the peak mass.
_TIMES_THE_PEAK = 10.0
# The peak mass of a field that is absent but for round-off, relative to the mass between its
# bounds.
_ABSENT = 1e-12
#: The least size of a bound that stands for none.
NO_BOUND = 1e30


def is_solver_error_of_local_bounds(problems: Problems, infeasibility: Infeasibility) -> bool:
    """Return whether only local bounds miss the mass, and by no more than solver error."""
    if problems.total is not None or any(infeasibility.beyond_solver_error):
        return False
    pairs = zip(problems.fields, infeasibility.field_defects, strict=True)
    return all(problem.is_local for problem, defect in pairs if defect)


class Verdict(NamedTuple):
    """The outcome of the check.

    Attributes:
        accepted: Whether the call may go on.
        defects: What the history must remember if it does.
        field: The field to blame if it does not, if that is known.
        advice: What the error should add to the description of the mass that does not fit.
    """

    accepted: bool
    defects: Defects | None = None
    field: int | None = None
    advice: str = ""


ACCEPTED = Verdict(accepted=True)


class Run(NamedTuple):
    """The run to which a call belongs.

    Attributes:
        entry: This call's entry in the history of the earlier ones.
        fed_back: Whether the scheme goes on from the result. If not, the field itself holds the
            sum of all defects, and each call has the limit of the whole run.
        span: The mass between the bounds of the one field, if that is not ``Σ m (upper − lower)``.
        given_masses: By field, the mass that the user has asked for.
    """

    entry: HistoryEntry
    fed_back: bool
    given_masses: Mapping[int, float]
    span: float | None = None


def check_given_tolerance(
    graphs: Graphs,
    problems: Problems,
    infeasibility: Infeasibility,
    relaxation: Relaxation,
    tolerance: float,
) -> Verdict:
    """Compare each field's defect, or that of all under a total, with the user's limit."""
    defects = infeasibility.field_defects
    if relaxation == "local bounds":
        # These are relaxed first, so mass is lost only where the global bounds leave no capacity.
        defects = []
        for problem in problems.fields:
            lower, upper = (bound.copy() for bound in problem.global_bounds)
            lower[problem.fixed] = problem.box.lower[problem.fixed]
            upper[problem.fixed] = problem.box.upper[problem.fixed]
            above, below, size = graphs.capacity(Box(problem.box.target, lower, upper))
            excess = -np.minimum(above, below)
            on_rank = graphs.transport.components.total(
                np.where(excess > ROUND_OFF * size, excess, 0)
            )
            defects.append(graphs.nodes.unit * graphs.nodes.exchange.global_sum(on_rank)[0])
    if max(defects) <= tolerance:
        return ACCEPTED
    return Verdict(
        accepted=False,
        field=int(np.argmax(defects)) if problems.total is None else None,
        advice=f" A mass of {max(defects):.3g} would have to go, and "
        f"mass_tolerance is {tolerance:.3g}.",
    )


class _Sums(NamedTuple):
    """Masses over the whole mesh, with a row for each field and a total, and a column per bound.

    Attributes:
        capacities: The net mass between the field and the bound.
        excesses: The mass beyond the bound, summed over the components in which it does not fit.
        defects: The part of that which is more than solver error.
        violating: The mass at the nodes that lie beyond the bound.
        sizes: ``Σ m|u|``.
        spans: The mass between the two global bounds, which may be infinite.
    """

    capacities: Floats
    excesses: Floats
    defects: Floats
    violating: Floats
    sizes: Floats
    spans: Floats


def check_default_tolerance(
    graphs: Graphs, problems: Problems, infeasibility: Infeasibility, run: Run | None
) -> Verdict:
    """Apply the rule at the top of this module. Collective."""
    if not any(infeasibility.beyond_solver_error):
        return ACCEPTED
    by_part, sums = _sum_masses(graphs, problems)
    fields = len(problems.fields)

    def refusal(too_large: Flags, advice: str = "") -> Verdict:
        row = int(np.argmax(too_large.any(axis=1)))
        return Verdict(accepted=False, field=row if row < fields else None, advice=advice)

    if problems.total is not None:
        # What one field lacks, the others must make up. More than that is a conflict among them.
        solver_error = SOLVER_ERROR * sums.sizes[:fields, 0].sum()
        if (
            infeasibility.field_defects[0]
            > solver_error + 2 * (1 + SOLVER_ERROR) * sums.excesses.sum()
        ):
            return Verdict(accepted=False)
    if run is None:
        too_large = sums.defects > IN_ONE_CALL * sums.capacities.clip(min=0.0)
        return refusal(too_large) if too_large.any() else ACCEPTED

    history = run.entry.history
    whole = history.whole()
    peaks = history.peak_masses(run.entry, run.given_masses, sums.capacities)
    spans = sums.spans if run.span is None else np.full((1, 2), run.span)
    # A restart in the tail of a flush sees defects first, and they show the scale of the field.
    uncapped = np.isfinite(spans) & (peaks < _ABSENT * spans)
    caps = np.where(uncapped, np.inf, _TIMES_THE_PEAK * np.maximum(peaks, whole.uncapped_defects))
    call_limits, run_limits = _limits(peaks, spans, caps, run.fed_back)
    if (too_large := sums.defects > call_limits).any():
        # The tail of a flush oscillates about the bound, and a wrong field lies beyond it.
        may_be_a_tail = too_large & np.isinf(spans) & (2 * sums.defects < sums.violating)
        return refusal(too_large, _RESTART if may_be_a_tail.any() else "")
    lost = whole.defects * run.fed_back + sums.defects
    if (too_large := (sums.defects > 0) & (lost > run_limits)).any():
        return refusal(too_large, _ADDED_UP.format(lost[too_large][0], run_limits[too_large][0]))

    part_peaks = history.peaks_of_parts(run.entry, by_part.capacities)
    if part_peaks is not None:
        shares = history.volume_shares()[:, None, None]
        of_whole = shares * np.where(shares > 0, peaks, 0.0)
        least_peaks = np.maximum(SOLVER_ERROR * of_whole, by_part.violating - by_part.excesses)
        part_peaks = np.maximum(part_peaks, least_peaks)
        part_caps = np.where(uncapped, np.inf, _TIMES_THE_PEAK * part_peaks)
        part_caps = np.maximum(part_caps, _TIMES_THE_PEAK * whole.uncapped_defects)
        call_limits, run_limits = _limits(part_peaks, by_part.spans, part_caps, run.fed_back)
        lost = history.parts().defects * run.fed_back + by_part.defects
        is_refused = (by_part.defects > call_limits) | ((by_part.defects > 0) & (lost > run_limits))
        too_large = graphs.nodes.exchange.reduce(is_refused.sum(axis=0, dtype=float)) > 0
        if too_large.any():
            return refusal(too_large, _OF_PART)
    if not run.fed_back:
        return ACCEPTED
    in_parts = None if part_peaks is None else by_part.defects
    return Verdict(accepted=True, defects=Defects(sums.defects, uncapped, in_parts))


def _limits(peaks: Floats, spans: Floats, caps: Floats, fed_back: bool) -> tuple[Floats, Floats]:
    """Return the largest defect of one call, and of all together."""
    references = np.where(np.isfinite(spans), np.maximum(spans, peaks), peaks)
    run_limits = np.minimum(_IN_ALL_CALLS * references, caps)
    return np.minimum(IN_ONE_CALL * references, caps) if fed_back else run_limits, run_limits


_OF_PART = " Each connected piece is judged by the most that it has held itself."
_ADDED_UP = (
    " Small defects have added up to {:.3g}, as under a steady source or sink, and the limit for "
    "this run is {:.3g}."
)
_RESTART = (
    " If this run was restarted, the step has not seen the mass that the field once had. Store "
    "step.checkpoint().as_dict() with your fields and restore it, or give the step two bounds."
)


def _sum_masses(graphs: Graphs, problems: Problems) -> tuple[_Sums, _Sums]:
    """Return the sums for each connected part along a first axis, and those for the mesh."""
    components = graphs.transport.components
    boxes = [problem.box for problem in problems.fields]
    global_bounds = [problem.global_bounds for problem in problems.fields]
    if (total := problems.total) is not None:
        boxes.append(total.with_target(np.sum([box.target for box in boxes], axis=0)))
        global_bounds.append((total.lower, total.upper))
    sums = np.empty((len(_Sums._fields), components.count, len(boxes), 2))
    for row, box in enumerate(boxes):
        *capacities, size = graphs.capacity(box)
        span = graphs.component_masses(_width(global_bounds[row]))
        violations = box.lower - box.target, box.target - box.upper
        for column, capacity in enumerate(capacities):
            by_component = _Sums(
                capacities=capacity,
                excesses=(-capacity).clip(min=0.0),
                defects=np.where(-capacity > SOLVER_ERROR * size, -capacity, 0.0),
                violating=graphs.component_masses(violations[column].clip(min=0.0)),
                sizes=size,
                spans=span,
            )
            sums[:, :, row, column] = by_component
    sums *= graphs.nodes.unit
    on_rank = sums[:, components.first_counted :].sum(axis=1)
    return _Sums(*sums), _Sums(*graphs.nodes.exchange.reduce(on_rank))


def _width(bounds: Interval) -> Floats:
    lower, upper = (np.clip(bound, -NO_BOUND, NO_BOUND) for bound in bounds)
    return np.where(np.maximum(-lower, upper) < NO_BOUND, upper - lower, np.inf)
