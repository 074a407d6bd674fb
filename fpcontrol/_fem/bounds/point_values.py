"""Boxes of Bernstein coefficients that bound only the values at the element's points.

Let the reference ``w`` interpolate the nearest admissible point values. A coefficient may fall
below that of ``w`` by the least capacity ``w_i − lower_i`` among the points that it reaches, and
rise likewise. A point's value is a convex combination of those coefficients, so it falls by no more
than its own capacity. ``w`` is as accurate as the field, and so the order of convergence is kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import EPSILON, LOWER, UPPER, Flags, Floats
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._correction.total.conflicts import project_onto_total
from fpcontrol._fem.bounds.reader import BoundsReader, Limits
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._graph.box import Box, scan
from fpcontrol.errors import about_field


class PointBoxes(NamedTuple):
    """The bounds of one call under ``enforce="nodes"``.

    Attributes:
        boxes: For each field, the coefficients of its reference, and the bounds around them.
        total: The bounds for the coefficients of the fields' sum, if it has any.
        limits: Each field's bounds at the dofs.
        nearest: Each field's nearest admissible dofs.
    """

    boxes: list[Box]
    total: Limits | None
    limits: list[Limits]
    nearest: list[Floats]

    def clipped_where_massless(
        self, discretization: Discretization, field: int, dofs: Floats, is_massless: Flags
    ) -> Floats:
        """Return a field's dofs, with the nearest admissible value at each that has no mass.

        Each connected component may go its own way towards the box of ``"everywhere"``. A cell of
        zero weight has coefficients of several components, and their mixture obeys neither box.
        """
        at_dofs = discretization.basis.copy_across_seam(is_massless.astype(float)) > 0
        return np.where(at_dofs, self.nearest[field], dofs)


def boxes_for_points(
    discretization: Discretization,
    dofs: Sequence[Floats],
    targets: Sequence[Floats],
    round_offs: Sequence[Floats],
    bounds: Sequence[BoundsReader],
    total: BoundsReader | None,
    fixed: Sequence[FixedNodes],
) -> PointBoxes:
    """Return each field's box around its reference, and the bounds of their sum. Collective."""
    limits = []
    values = []
    for field, given in enumerate(dofs):
        with about_field(field):
            limits.append(_read(discretization, bounds[field], given, targets[field], fixed[field]))
            values.append(np.clip(given, limits[field].lower, limits[field].upper))
            fixed[field].refuse_outside(given, values[field])
    if total is not None:
        with about_field(len(dofs)):
            of_sum = _read(
                discretization, total, dofs[0], targets[0], FixedNodes(discretization, ())
            )
        values = list(_nearest_with_total(discretization, values, limits, fixed, of_sum))
    references = [
        targets[field] + discretization.basis.to_nodes(values[field] - field_dofs)
        for field, field_dofs in enumerate(dofs)
    ]
    boxes = [
        _box_around(
            discretization,
            references[field],
            round_offs[field],
            values[field],
            at_points,
            bounds[field],
        )
        for field, at_points in enumerate(limits)
    ]
    if total is None:
        return PointBoxes(boxes=boxes, total=None, limits=limits, nearest=values)
    sums = np.clip(np.sum(values, axis=0), of_sum.lower, of_sum.upper)
    box = _box_around(
        discretization, np.sum(references, axis=0), np.sum(round_offs, axis=0), sums, of_sum, total
    )
    plain = total.read()
    # A fixed sum is the same polynomial at the points and between them.
    lower, upper = np.where(plain.lower == plain.upper, plain.lower, [box.lower, box.upper])
    of_sum = of_sum._replace(lower=lower, upper=upper)
    return PointBoxes(boxes=boxes, total=of_sum, limits=limits, nearest=values)


def _read(
    discretization: Discretization,
    reader: BoundsReader,
    dofs: Floats,
    target: Floats,
    fixed: FixedNodes,
) -> Limits:
    """Return the bounds at the dofs. NaN and crossed bounds are refused before any arithmetic."""
    entering = np.full(len(dofs), np.nan)
    copy = discretization.basis.copy_across_seam
    entering[fixed.dofs] = dofs[fixed.dofs]
    limits = reader.read_at_points(discretization.basis.pick_at_seam(entering))
    scan(discretization.graph, [Box(target, limits.lower, limits.upper)])
    outer = limits.outer and (copy(limits.outer[0]), copy(limits.outer[1]))
    return limits._replace(lower=copy(limits.lower), upper=copy(limits.upper), outer=outer)


def _nearest_with_total(
    discretization: Discretization,
    clipped: Sequence[Floats],
    limits: Sequence[Limits],
    fixed: Sequence[FixedNodes],
    total: Limits,
) -> Floats:
    """Return point values near the clipped ones whose sum obeys its bounds too. Collective.

    Dirichlet values, and local bounds, are relaxed only to a linear solver's error.
    """
    values = np.array(clipped)
    sums = total.lower, total.upper
    lower, upper = np.array([(at_points.lower, at_points.upper) for at_points in limits]).swapaxes(
        0, 1
    )
    for field, dofs in enumerate(conditions.dofs for conditions in fixed):
        lower[field, dofs] = upper[field, dofs] = values[field, dofs]
    sizes = np.abs(values).sum(axis=0)
    round_off = len(values) * EPSILON * sizes
    values = project_onto_total(values, (lower, upper), sums, round_off)
    floor, ceiling = np.array(
        [at_points.outer or (at_points.lower, at_points.upper) for at_points in limits]
    ).swapaxes(0, 1)
    solver_error = SOLVER_ERROR * discretization.graph.exchange.max_norm(sizes)
    wider = np.maximum(floor, values - solver_error), np.minimum(ceiling, values + solver_error)
    return project_onto_total(values, wider, sums, 2 * round_off)


def _box_around(
    discretization: Discretization,
    reference: Floats,
    round_off: Floats,
    values: Floats,
    at_points: Limits,
    reader: BoundsReader,
) -> Box:
    """Return the box around a reference with these point values. Collective.

    A cell in which the reference obeys the coefficients of global bounds keeps those, so that no
    new wiggle may arise there. It may miss them by its ``round_off``, or round-off would decide.
    """
    bounds = []
    of_coefficients = None if reader.local else reader.read().global_part()
    for place, side in enumerate((LOWER, UPPER)):
        capacity = side * (values - (at_points.lower, at_points.upper)[place])
        bound = side * reference + discretization.basis.largest_at_dofs(-capacity.clip(min=0.0))
        if of_coefficients is not None:
            coefficient_bound = side * of_coefficients[place]
            is_near_violation = (
                discretization.graph.neighbour_range(
                    (side * reference < coefficient_bound - round_off).astype(float)
                )[1]
                > 0
            )
            bound = np.where(
                is_near_violation,
                np.maximum(bound, np.minimum(side * reference, coefficient_bound)),
                coefficient_bound,
            )
        bounds.append(side * bound)
    lower, upper = bounds
    # Both may lie within round-off of the reference, and on the wrong side of each other.
    return Box(reference, np.minimum(lower, upper), upper)
