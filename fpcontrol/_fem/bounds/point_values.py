"""Boxes of Bernstein coefficients that bound only the values at the element's points."""

import numpy as np

from fpcontrol._arrays import Floats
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
