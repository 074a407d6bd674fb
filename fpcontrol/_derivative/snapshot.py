"""Graphs that keep their weights, for all derivatives of calls that had these."""

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.algorithm import FieldByField
from fpcontrol._solvers.catalogue import DEFAULT_RTOL
from fpcontrol._solvers.dual.newton import DualNewton


class Snapshot:
    """A copy of a step's graphs with one version of the weights, and preconditioners for them.

    The derivatives of all calls that had these weights share it. Every method is collective.

    Attributes:
        version: That of the step's weights.
    """

    def __init__(self, graphs: Graphs, version: int, options: Options) -> None:
        self.graphs, self.version, self._options = graphs.copy(), version, options
        self._solvers: dict[tuple[FluxGraph, int], tuple[DualNewton, FieldByField]] = {}

    def precondition(self, graph: FluxGraph, field: int, nodes: Indices, masses: Floats) -> Floats:
        """Roughly the potential on one field's active nodes that brings them these masses."""
        if (graph, field) not in self._solvers:
            newton = DualNewton(graph, self._options)
            self._solvers[graph, field] = newton, FieldByField([newton], DEFAULT_RTOL)
        newton, solver = self._solvers[graph, field]
        return newton.precondition(solver.tao, nodes, masses)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for _, solver in self._solvers.values():
            solver.destroy()
        self.graphs.destroy()
