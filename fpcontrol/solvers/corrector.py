"""One correction on a flux graph, with every guarantee that does not depend on the solver."""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from fpcontrol.errors import ConvergenceError, raise_together
from fpcontrol.report import Report
from fpcontrol.solvers.base import Algorithm, Box, Problem, Progress, Reason, phase
from fpcontrol.solvers.feasibility import Limits, Room
from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Floats, Indices, pointer
from fpcontrol.solvers.mass_repair import repair_mass
from fpcontrol.solvers.neumann import NeumannSolver

_REASONS = {value: name for name, value in vars(Reason).items() if name.startswith("DIVERGED")}
_NO_NODES: Indices = np.empty(0, np.int32)


@dataclass
class Correction:
    """The nodes that change, their new values, and the report."""

    nodes: Indices
    values: Floats
    report: Report

    def applied_to(self, target: Floats) -> Floats:
        """A corrected copy of the target."""
        result = target.copy()
        result[self.nodes] = self.values
        return result


def largest_violation(graph: FluxGraph, box: Box) -> float:
    """How far the target lies outside its bounds: one pass and one reduction."""
    found = np.empty(2)
    graph.lib.scan(len(box.target), box.struct, pointer(found))
    violation, unusable = graph.exchange.max(*found)
    if unusable:
        raise_together(graph.comm, _unusable(box))
    return violation


def _unusable(box: Box) -> ValueError | None:
    if not np.isfinite(box.target).all():
        return ValueError("The field holds NaN or infinite values: the solve before it failed.")
    if not ((box.lower < np.inf) & (box.upper > -np.inf)).all():
        return ValueError("A bound is NaN, or infinite on the wrong side.")
    if (crossed := np.flatnonzero(box.lower > box.upper)).size:
        lower, upper = box.lower[crossed[0]], box.upper[crossed[0]]
        return ValueError(f"The bounds cross: at one node lower is {lower} and upper is {upper}.")
    return None


def summarize(
    graph: FluxGraph, box: Box, nodes: Indices, values: Floats, size: float, report: Report
) -> Correction:
    """Keep the nodes that change, and complete the report. ``size`` is this rank's ``Σ m|u|``."""
    change = values - box.target.take(nodes)
    moved = np.flatnonzero(change)
    correction, change = Correction(nodes[moved], values[moved], report), change[moved]
    gained = (graph.mass.take(correction.nodes) * change).sum()
    defect, size, count = graph.exchange.sum(gained, size, len(moved))
    remaining = 0.0
    if report.relaxed is not None:
        result = Box(correction.applied_to(box.target), box.lower, box.upper)
        remaining = largest_violation(graph, result)
    correction.report = replace(
        report,
        max_correction=graph.exchange.largest(change),
        mass_defect=defect / (size or abs(defect) or 1.0),
        remaining_violation=remaining,
        changed_nodes=int(count),
    )
    return correction


class Corrector:
    """Owns a TAO, and turns its iterate into values with exact bounds and mass."""

    def __init__(self, algorithm: Algorithm, rtol: float) -> None:
        self.algorithm, self.graph = algorithm, algorithm.graph
        self.tao = tao = PETSc.TAO().create(self.graph.comm)
        tao.setOptionsPrefix(algorithm.options.prefix)
        defaults = algorithm.configure(tao)
        tao.setTolerances(gatol=rtol, grtol=0.0, gttol=0.0)
        with algorithm.options.applied(defaults):
            tao.setFromOptions()
        self.running: Problem | None = None
        self.forget()

    def forget(self) -> None:
        """Note that the last call moved no mass."""
        self._solved = False
        self._settled: Floats | None = None

    def correct(
        self, box: Box, violation: float, limits: Limits, previous: Floats | None = None
    ) -> Correction:
        """The optimum for a target with this largest violation. The box is left as it is."""
        graph, original, relaxed = self.graph, box, None
        self.forget()
        if violation == 0 and previous is None:
            return Correction(_NO_NODES, np.empty(0), Report())
        room, scale, settled = Room(graph, box), violation, None
        open_pieces = room.open if previous is None else room.roomy & (graph.pieces.masses > 0)
        any_tight, any_open = graph.exchange.max(
            room.tight.any() or len(graph.dry), open_pieces.any()
        )
        if any_tight:
            settled, relaxed = room.settle(limits)
            done = ~open_pieces[graph.pieces.label]
            box = Box(
                settled, np.where(done, settled, box.lower), np.where(done, settled, box.upper)
            )
            scale = largest_violation(graph, box)

        nodes, values, progress = _NO_NODES, np.empty(0), Progress(criticality=0.0)
        if any_open:
            self._room = room
            progress = self._solve(Problem(box, scale, open_pieces, previous))
            with phase("FPRepairMass"):
                nodes, values = repair_mass(graph, box, room.size, *self.algorithm.values())
        if settled is not None:
            self._settled = graph.mass * (settled - original.target)
            settled = settled.copy()
            settled[nodes] = values
            nodes, values = np.arange(graph.size, dtype=np.int32), settled
        self._solved = bool(any_open)

        report = Report(
            converged=not any_open or progress.criticality <= self.tao.getTolerances()[0],
            max_violation=violation,
            relaxed=relaxed,
            criticality=progress.criticality,
            **progress.counts,
        )
        return summarize(graph, original, nodes, values, graph.pieces.total(room.size), report)

    def _solve(self, problem: Problem) -> Progress:
        self.algorithm.progress = progress = Progress()
        self.running = problem
        try:
            with phase("FPSolve"), self.algorithm.options.applied():
                self.algorithm.run(self.tao, problem)
        finally:
            self.running = None
        if (reason := self.tao.getConvergedReason()) <= 0:
            raise ConvergenceError(
                f"The solver stopped with {_REASONS.get(reason, reason)} after "
                f"{progress.counts['iterations']} iterations, about {progress.criticality:.1e} "
                f"from the optimum where rtol is {self.tao.getTolerances()[0]:.1e}. The field is "
                "unchanged. Raise tao_max_it or rtol, or use solver='newton' with its defaults."
            )
        return progress

    def iterate(self) -> Floats:
        """The feasible values of the running solver's iterate. Collective."""
        assert self.running is not None
        box = self.running.box
        nodes, values = repair_mass(self.graph, box, self._room.size, *self.algorithm.values())
        return Correction(nodes, values, Report()).applied_to(box.target)

    def potential(self) -> Floats:
        """The flux potential of the last correction. Collective."""
        potential = self.algorithm.potential() if self._solved else np.zeros(self.graph.size)
        if self._settled is not None:
            neumann = NeumannSolver(self.graph, self.algorithm.options)
            size = self.graph.exchange.largest(self._settled) or 1.0
            potential += size * neumann.solve(self._settled / size, rtol=1e-12)
            neumann.release()
        return potential

    def rebind(self, graph: FluxGraph) -> None:
        """Go on with a graph of the same nodes and other weights. Collective."""
        self.algorithm.rebind(graph)
        self.graph = graph
        self.forget()

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.tao.destroy()
        self.algorithm.release()
