"""Boxes of Bernstein coefficients that bound only the values at the element's points."""

import numpy as np

from fpcontrol._arrays import Floats, Interval
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._graph.box import Box


def box_for_points(discretization: Discretization, box: Box, dofs: Floats) -> Box:
    """A box that holds the clipped field, and only fields whose point values are within bounds.

    Let ``w`` interpolate the clipped point values. Around each coefficient of ``w`` below the
    lower bound, the coefficients of ``w`` become the lower bound. Bernstein polynomials are not
    negative, so the result is then at least ``w`` in those cells, and at least the bound in the
    others. ``w`` is as accurate as the field, and so the order of convergence is kept.
    """
    basis = discretization.basis
    with np.errstate(invalid="ignore"):
        clipped = np.clip(dofs, basis.to_dofs(box.lower), basis.to_dofs(box.upper))
        reference = box.target + basis.to_nodes(clipped - dofs)
    # A crossed or NaN bound must still be reported.
    usable = box.lower <= box.upper
    below = discretization.graph.neighbour_range((reference < box.lower).astype(float))[1] > 0
    above = discretization.graph.neighbour_range((reference > box.upper).astype(float))[1] > 0
    lower = np.where(below & usable, reference, box.lower)
    upper = np.where(above & usable, reference, box.upper)
    return Box(box.target, lower, upper)


def box_for_point_ranges(
    discretization: Discretization, target: Floats, dofs: Floats, ranges: Interval
) -> Box:
    """The same for bounds that are given point by point, as local ranges are.

    With ``w`` as above, a coefficient may fall below that of ``w`` by the least room
    ``w_i − lower_i`` among the points that it reaches, and rise likewise. A point's value is a
    convex combination of those coefficients, so it falls by no more than its own room.
    """
    basis = discretization.basis
    lower, upper = map(basis.copy_across_seam, ranges)
    with np.errstate(invalid="ignore"):
        clipped = np.clip(dofs, lower, upper)
        reference = target + basis.to_nodes(clipped - dofs)
        fall, rise = (-basis.largest_at_dofs(gap) for gap in (lower - clipped, clipped - upper))
        return Box(target, reference - fall, reference + rise)
