"""Finds the trace species that a correction under a total has rearranged.

The optimum weighs the fluxes of all fields alike. So a trace makes up for the others' violations
as readily as a major field does, until it is used up.
"""

from collections.abc import Sequence

from fpcontrol._arrays import FLAT
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.problems import Problems
from fpcontrol._graph.box import sizes_within_bounds
from fpcontrol._graph.flux_graph import FluxGraph

# These numbers decide a warning or an error, and no result.

# The largest size of a trace, relative to the largest field.
_TRACE = 0.1
# The least change of a trace that counts, relative to its size.
_REARRANGED = 0.5
# The largest change that a field's own violation explains, relative to that violation.
_EXPLAINED = 10.0


def mark_stirred_traces(
    graph: FluxGraph, given: Problems, corrections: Sequence[Correction]
) -> list[Correction]:
    """Return the corrections, with those marked that are large for their field. Collective."""
    is_unexplained = [
        correction.largest > _EXPLAINED * problem.violation
        for problem, correction in zip(given.fields, corrections, strict=True)
    ]
    if not any(is_unexplained):
        return list(corrections)
    sizes = sizes_within_bounds(graph, given.boxes())
    largest = max(sizes)
    return [
        correction._replace(disproportionate=True)
        if unexplained
        and FLAT * largest < size < min(_TRACE * largest, correction.largest / _REARRANGED)
        else correction
        for correction, size, unexplained in zip(corrections, sizes, is_unexplained, strict=True)
    ]
