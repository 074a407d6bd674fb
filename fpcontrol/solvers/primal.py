"""What the solvers of the paper's primal problem share."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fpcontrol.solvers.base import Algorithm, Problem
from fpcontrol.solvers.exchange import dot
from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.kernels import Floats, Indices
from fpcontrol.solvers.objectives import Quadratic
from fpcontrol.solvers.options import Options
from fpcontrol.solvers.projection import project

ObjectiveFactory = Callable[[FluxGraph, Options], Quadratic]


class PrimalAlgorithm(Algorithm):
    """Minimizes a quadratic over ``lower ≤ x ≤ upper`` with ``Σ m x = 0`` on each piece.

    The unknowns are ``x = (u − t) / scale``: the paper's ``D = M_L⁻¹``, brought to order one.
    ``self.x`` is the last feasible iterate, and `_iterate` is the method itself.
    """

    def __init__(self, graph: FluxGraph, options: Options, objective: ObjectiveFactory) -> None:
        super().__init__(graph, options)
        self._make_objective = objective
        self.objective = objective(graph, options)
        self.x = np.zeros(graph.size)
        self.shown = np.zeros(graph.size)
        self.solution = PETSc.Vec().createWithArray(self.shown, comm=graph.comm)

    def run(self, tao: PETSc.TAO, problem: Problem) -> None:
        self._box = box = problem.box
        self.scale, change = problem.violation, None
        if problem.previous is not None:
            change = box.target - problem.previous
            self.scale = max(self.scale, self.graph.exchange.largest(change)) or 1.0
            change /= self.scale
        self._open = problem.open_pieces[self.graph.pieces.label]
        with np.errstate(over="ignore"):
            self.lower = np.where(self._open, (box.lower - box.target) / self.scale, 0.0)
            self.upper = np.where(self._open, (box.upper - box.target) / self.scale, 0.0)
        self.objective.start(change)
        cycles = self.objective.cycles
        self._iterate(tao)
        self.progress.counts["linear_iterations"] = self.objective.cycles - cycles

    def _iterate(self, tao: PETSc.TAO) -> None:
        raise NotImplementedError

    def project(self, point: Floats, direction: Floats | float = 1.0) -> Floats:
        """The nearest feasible point."""
        self.progress.counts["projections"] += 1
        return project(self.graph, point, self.lower, self.upper, direction)[0]

    def project_on_face(
        self, point: Floats, face: np.ndarray, direction: Floats | float = 1.0
    ) -> Floats:
        """Like `project`, but other nodes move only if those of the face cannot take the mass."""
        pieces, clipped = self.graph.pieces, np.clip(point, self.lower, self.upper)
        mass, face = self.graph.mass, face & self._open
        extremes = [mass * np.where(face, bound, clipped) for bound in (self.lower, self.upper)]
        least, most = pieces.reduce(np.column_stack([pieces.local_sum(e) for e in extremes])).T
        return self.project(point, direction * (face | ((least >= 0) | (most <= 0))[pieces.label]))

    def free(self, x: Floats) -> np.ndarray:
        """The nodes strictly between their bounds."""
        return (self.lower < x) & (x < self.upper)

    def hessian(self, direction: Floats, rtol: float) -> Floats:
        """A counted product with the Hessian."""
        self.progress.counts["hessian_products"] += 1
        return self.objective.hessian(direction, rtol)

    def distance(self, moved: Floats) -> float:
        """The relative distance of ``x`` from the optimum, given ``P(x − gradient / m)``.

        At free nodes the maximum principle bounds the error by the largest step. Nodes that
        have yet to reach a bound all push their mass the same way, so their steps add up.
        """
        step, exchange = moved - self.x, self.graph.exchange
        blocked = step[~self.free(moved)]
        error = exchange.largest(step) + np.sqrt(exchange.sum(dot(blocked, blocked))[0])
        return float(self.objective.sensitivity * error / (exchange.largest(self.x) or 1.0))

    def show(self, x: Floats) -> None:
        """Put values into the TAO's solution vector."""
        self.shown[:] = x
        self.solution.stateIncrease()

    def values(self) -> tuple[Indices, Floats]:
        box, x = self._box, self.x
        values = np.clip(box.target + self.scale * x, box.lower, box.upper)
        values = np.where(x <= self.lower, box.lower, np.where(x >= self.upper, box.upper, values))
        nodes = np.flatnonzero(self._open)
        return nodes.astype(np.int32), values[nodes]

    def potential(self) -> Floats:
        graph = self.graph
        potential = self.objective.neumann.solve(graph.mass * self.x, rtol=1e-12)
        # Like the dual solver's, it vanishes at the free nodes.
        weights = graph.mass * self.free(self.x)
        level = graph.pieces.sum(weights * potential) / np.maximum(
            graph.pieces.sum(weights), 1e-300
        )
        return self.scale * (potential - level[graph.pieces.label])

    def rebind(self, graph: FluxGraph) -> None:
        self.objective.release()
        self.graph, self.objective = graph, self._make_objective(graph, self.options)

    def release(self) -> None:
        self.objective.release()
        self.solution.destroy()
