"""What the solvers of the paper's primal problem share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Flags, Floats, Indices
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.root_finding import project
from fpcontrol._petsc.exchange import dot
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import (
    NO_PROBLEM,
    Solution,
    Solver,
    SolverProblem,
)
from fpcontrol._solvers.linear.neumann import ACCURATE
from fpcontrol._solvers.primal.guess import Guess
from fpcontrol._solvers.primal.objectives import FluxEnergy, Quadratic

ObjectiveFactory = Callable[[FluxGraph, Options], Quadratic]
# The largest distance at which a value counts as held by a bound, relative to the largest change.
_ON_THE_BOUND = 1e-12
# The pull that releases any node from its bound, relative to the largest. This decides the speed.
_STRONG_PULL = 0.5
# The share of its pull that a node's own change must explain, if it is released for less. Likewise.
_SOURCE = 0.1
# The least slack with which a node takes part in making up the mass of a guess.
_LEAST_SLACK = 1e-12
#: The most steps that release only the nodes worth moving. Later ones follow the whole projected
#: gradient, which ensures convergence.
GUIDED_STEPS = 12


class PrimalSolver(Solver):
    """Minimizes a quadratic over a box, with ``Σ m x = 0`` on each component, for one field.

    The unknowns are ``x = (u − t) / scale``: the paper's ``D = M_L⁻¹``, brought to order one.
    ``self.x`` is the last feasible iterate.
    """

    def __init__(
        self, graph: FluxGraph, options: Options, rtol: float, objective: ObjectiveFactory
    ) -> None:
        self._make_objective = objective
        self._build(graph, options)
        self.x, self.shown, self.lower, self.upper = np.zeros((4, graph.size))
        self._problem = NO_PROBLEM
        self.scale = 1.0
        self._solving = np.zeros(graph.size, bool)
        super().__init__(graph, options, rtol, self.shown)
        graph.on_update(self._follow_graph)

    def _build(self, graph: FluxGraph, options: Options) -> None:
        """Make all that depends on the graph's weights."""
        self.objective = self._make_objective(graph, options)
        self.face_inverse = self.objective.face_inverse()
        self._guess = Guess(graph) if isinstance(self.objective, FluxEnergy) else None

    def solve(self, problems: Mapping[int, SolverProblem]) -> dict[int, Solution]:
        ((field, self._problem),) = problems.items()
        graph = self.graph
        progress = self._run_in_tao(self._solve_and_count)
        potential = self.scale * self._levelled(self.objective.potential(self.x))
        flux = graph.flux(potential)
        # An inexact optimum may stop just short of a bound that holds it.
        near = _ON_THE_BOUND * graph.exchange.max_norm(self.x)
        low = self.x <= self.lower + near
        high = self.x >= self.upper - near
        sides = np.where(self._solving, np.select([low, high], [1, -1]), 0).astype(np.int8)
        if self._guess is not None:
            self._guess.remember(np.where(sides * potential > 0, potential, 0.0))
        nodes, values = self.iterate(field)
        solution = Solution(
            nodes=nodes,
            values=values,
            flux=flux,
            potential=self._potential,
            progress=progress,
            sides=sides,
        )
        return {field: solution}

    def _solve_and_count(self) -> None:
        problem = self._problem
        box = self._problem.box
        self.scale = problem.violation
        change = None
        if problem.previous is not None:
            change = box.target - problem.previous
            self.scale = max(self.scale, self.graph.exchange.max_norm(change)) or 1.0
            change /= self.scale
        self._solving = problem.to_solve[self.graph.components.label]
        with np.errstate(over="ignore"):
            self.lower = np.where(self._solving, (box.lower - box.target) / self.scale, 0.0)
            self.upper = np.where(self._solving, (box.upper - box.target) / self.scale, 0.0)
        self.objective.start(change)
        cycles = self._cycles()
        self._minimize(self._tao)
        self.progress.linear_iterations = self._cycles() - cycles

    def _cycles(self) -> int:
        return self.objective.neumann.cycles + self.face_inverse.cycles

    def guessed_start(self) -> Floats | None:
        """Return a feasible point near the optimum's face, if the objective has such a guess."""
        if self._guess is None:
            return None
        box = self._problem.box
        values, sides = self._guess.make(box)
        x = np.select(
            [sides > 0, sides < 0], [self.lower, self.upper], (values - box.target) / self.scale
        )
        return self.project_on_face(x, sides == 0, self._slack(x))

    def _slack(self, x: Floats) -> Floats:
        """Return a direction that moves no node by more than its distance from a bound."""
        return np.minimum(np.minimum(x - self.lower, self.upper - x), 1.0).clip(min=_LEAST_SLACK)

    @abstractmethod
    def _minimize(self, tao: PETSc.TAO) -> None:
        """Run the method itself."""

    def project(self, point: Floats, direction: Floats | float = 1.0) -> Floats:
        """Return the nearest feasible point."""
        self.progress.projections += 1
        return project(self.graph, point, self.lower, self.upper, direction)[0]

    def project_on_face(
        self, point: Floats, face: np.ndarray, direction: Floats | float = 1.0
    ) -> Floats:
        """Project, but move other nodes only if those of the face cannot take the mass."""
        components = self.graph.components
        clipped = np.clip(point, self.lower, self.upper)
        mass = self.graph.mass
        face = face & self._solving
        extremes = [mass * np.where(face, bound, clipped) for bound in (self.lower, self.upper)]
        least, most = components.reduce(
            np.column_stack([components.local_sum(extreme) for extreme in extremes])
        ).T
        moving = face | ((least >= 0) | (most <= 0))[components.label]
        return self.project(point, np.where(moving, direction, 0.0))

    def free(self, x: Floats) -> np.ndarray:
        """Return the nodes strictly between their bounds."""
        return (self.lower < x) & (x < self.upper)

    def levelled_gradient(self, gradient: Floats, nodes: Flags) -> Floats:
        """Return the gradient whose potential has the mean zero over these nodes."""
        mass = self.graph.mass
        return gradient - mass * self.graph.components.mean(gradient * nodes, mass * nodes)

    def worth_moving(self, gradient: Floats) -> Flags:
        """Return the free nodes, and those on a bound that are the cause of a pull away from it.

        Where the field rests on a bound the potential is harmonic, so one node that is wrongly held
        pulls a wide region with it. To release all of that would cost many faces to undo.
        """
        x = self.x
        graph = self.graph
        gradient = self.levelled_gradient(gradient, self.free(x))
        sides = (x <= self.lower).astype(float) - (x >= self.upper)
        pulls = (-sides * gradient * self.objective.inverse_mass).clip(min=0.0)
        pulled = np.flatnonzero(pulls)
        labels = graph.components.label
        strongest = -graph.components.least(-pulls[pulled], labels[pulled])
        is_strong = pulls >= _STRONG_PULL * strongest[labels]
        is_source = -sides * graph.mass * x > _SOURCE * graph.degree * pulls
        return self.free(x) | ((pulls > 0) & (is_strong | is_source))

    def hessian(self, direction: Floats, rtol: float) -> Floats:
        """Return a counted product with the Hessian."""
        self.progress.hessian_products += 1
        return self.objective.hessian(direction, rtol)

    def distance(self, moved: Floats) -> float:
        """Return the relative distance of ``x`` from the optimum, given ``P(x − gradient / m)``.

        At free nodes the maximum principle bounds the error by the largest step. Nodes that
        have yet to reach a bound all push their mass the same way, so their steps add up.
        """
        step = moved - self.x
        exchange = self.graph.exchange
        blocked = step[~self.free(moved)]
        error = exchange.max_norm(step) + np.sqrt(exchange.global_sum(dot(blocked, blocked))[0])
        return float(self.objective.sensitivity * error / (exchange.max_norm(self.x) or 1.0))

    def show(self, x: Floats) -> None:
        """Put values into the TAO's solution vector."""
        self.shown[:] = x
        self._vector.stateIncrease()

    def iterate(self, field: int) -> tuple[Indices, Floats]:
        box = self._problem.box
        x = self.x
        values = np.clip(box.target + self.scale * x, box.lower, box.upper)
        values = np.where(x <= self.lower, box.lower, np.where(x >= self.upper, box.upper, values))
        nodes = np.flatnonzero(self._solving)
        return nodes.astype(np.int32), values[nodes]

    def _potential(self) -> Floats:
        potential = self.objective.neumann.solve(self.graph.mass * self.x, rtol=ACCURATE)
        return self.scale * self._levelled(potential)

    def _levelled(self, potential: Floats) -> Floats:
        """Return the potential that vanishes at the free nodes, like the dual solver's."""
        weights = np.where(self.free(self.x), self.graph.mass, 0.0)
        return potential - self.graph.components.mean(weights * potential, weights)

    def _follow_graph(self, pattern_changed: bool) -> None:
        self._build(self.graph, self.options)
