"""Sums over an array of states, which has a row for each field and a column for each node."""

from typing import NamedTuple

from fpcontrol._arrays import Floats, ratio
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import new_totals, pointer, rounded


class Sizes(NamedTuple):
    """The sizes of the fields that were passed in, over all ranks.

    Attributes:
        largest: Each field's largest absolute value.
        integrals: Its ``Σ m|u|``, in the user's units.
    """

    largest: Floats
    integrals: Floats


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
