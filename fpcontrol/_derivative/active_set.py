"""The derivative of an optimum on one graph. With the active set fixed, that is a linear map."""

import functools
from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import EPSILON, LOWER, UPPER, Floats, Indices, magnitude, ratio
from fpcontrol._correction.base import ActiveSet
from fpcontrol._derivative import BOUND, BOUNDS, TARGET
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.options import Options
from fpcontrol._petsc.owner import Owner
from fpcontrol._solvers.catalogue import DEFAULT_RTOL
from fpcontrol._solvers.coupled.newton import Coupling
from fpcontrol._solvers.dual.newton import DualNewton
from fpcontrol._solvers.linear.conjugate_gradients import solve_on_active_sets
from fpcontrol.errors import ConvergenceError, NotDifferentiableError

# These numbers decide the result.

# The tolerance of a product's solve. It is near round-off, since users compare with finite
# differences.
_RTOL = 1e-12
# The most iterations of conjugate gradients, which need a few tens.
_MAX_ITERATIONS = 500
# The largest relative residual that is accepted where round-off stops the solve.
_USABLE = 1e-8
# The largest round-off of the multipliers, relative to the vector that is multiplied.
_MOST_ROUND_OFF = 1e-4


class Snapshot:
    """A copy of a step's graphs with one version of the weights, and preconditioners for them.

    The derivatives of all calls that had these weights share it. Every method is collective.

    Attributes:
        version: That of the step's weights.
    """

    def __init__(self, graphs: Graphs, version: int, options: Options) -> None:
        self.graphs = graphs.copy(Owner(graphs.nodes.comm))
        self.version = version
        self._options = options
        self._newtons: dict[tuple[FluxGraph, int], DualNewton] = {}

    def precondition(self, graph: FluxGraph, field: int, nodes: Indices, masses: Floats) -> Floats:
        """Return roughly the potential that brings one field's active nodes these masses."""
        # It is put back only after it has finished, so an interruption leaves nothing half done.
        newton = self._newtons.pop((graph, field), None)
        newton = newton or DualNewton(graph, self._options, DEFAULT_RTOL)
        potential = newton.precondition(nodes, masses)
        self._newtons[graph, field] = newton
        return potential


class Separate:
    """The derivative for independent fields: ``du = dt + L E L_AA⁻¹ m (d bound − dt) / m``.

    Here ``A`` is the active set, and ``E`` extends a vector on it by zeros.
    """

    def __init__(self, snapshot: Snapshot, graph: FluxGraph, active: ActiveSet) -> None:
        self._snapshot = snapshot
        self._graph = graph
        self._active = active

    def _couple(self, rows: Floats) -> Floats:
        return rows

    def _consistent(self, rows: Floats) -> Floats:
        return rows

    def _solve(self, masses: Floats, input_size: float) -> Floats:
        """Return the multipliers on the active set that bring it these masses.

        ``input_size`` is this rank's largest entry of the vector that they come from.
        """
        graph = self._graph
        active = self._active.sides != 0
        fields = np.flatnonzero(graph.exchange.global_max(*active.any(axis=1))).tolist()
        nodes = {field: np.flatnonzero(active[field]).astype(np.int32) for field in fields}
        precondition = functools.partial(self._snapshot.precondition, graph)
        multipliers, _, error = solve_on_active_sets(
            graph,
            nodes,
            self._consistent(masses),
            self._couple,
            precondition,
            _RTOL,
            _MAX_ITERATIONS,
        )
        if not error <= _USABLE:
            raise self._failure(error)
        # A singular system can seem solved by multipliers so large that they are all round-off.
        largest, input_size = graph.exchange.global_max(magnitude(multipliers), input_size)
        if EPSILON * largest > _MOST_ROUND_OFF * input_size:
            raise self._failure(EPSILON * largest / input_size)
        return self._consistent(multipliers)

    def _failure(self, error: float) -> Exception:
        return ConvergenceError(f"The solve for the derivative stopped at {error:.1e}.")

    def _laplacian_of_rows(self, potentials: Floats) -> Floats:
        return np.array([self._graph.apply_laplacian(row) for row in potentials])

    def _optimize(self, targets: Floats, bounds: Floats) -> Floats:
        mass = self._graph.mass
        multipliers = self._solve(
            mass * (bounds - targets), max(magnitude(targets), magnitude(bounds))
        )
        return targets + ratio(self._laplacian_of_rows(self._couple(multipliers)), mass)

    def _optimize_transposed(self, cotangent: Floats) -> tuple[Floats, Floats]:
        mass = self._graph.mass
        potentials = ratio(cotangent, mass)
        masses = self._couple(self._laplacian_of_rows(potentials))
        of_bounds = mass * self._solve(masses, magnitude(potentials))
        return cotangent - of_bounds, of_bounds

    def _binding(self, lower: Floats, upper: Floats) -> Floats:
        """Return at each node the change of the bound that holds it."""
        return np.where(self._active.sides + self._active.held > 0, lower, upper)

    def _by_side(self, of_bounds: Floats) -> list[Floats]:
        """Split cotangents between the lower and the upper bound: the transpose of `_binding`."""
        is_lower = self._active.sides + self._active.held > 0
        return [np.where(is_lower, of_bounds, 0.0), np.where(is_lower, 0.0, of_bounds)]

    def forward(self, inputs: Floats) -> Floats:
        """Return the change of the fields."""
        bounds = self._binding(*inputs[BOUNDS])
        return self._optimize(np.where(self._active.held, bounds, inputs[TARGET]), bounds)

    def backward(self, cotangent: Floats) -> Floats:
        """Apply the transpose of `forward`."""
        of_targets, of_bounds = self._optimize_transposed(cotangent)
        of_held = np.where(self._active.held, of_targets, 0.0)
        return np.array([of_targets - of_held, *self._by_side(of_bounds + of_held)])


class Coupled(Separate):
    """The derivative for fields with a total: ``du = dt + L C y / m``, with the `Coupling` ``C``.

    The multipliers ``y`` vanish off the active sets, and on them put each row on its bound. Where
    the sum is fixed, the targets are first made to have it: a component's missing mass is shared by
    the fields' sizes, and then each node's missing sum evenly. `backward` is the transpose.
    """

    def __init__(self, snapshot: Snapshot, graph: FluxGraph, active: ActiveSet) -> None:
        super().__init__(snapshot, graph, active)
        unfixed = np.ones((len(active.held), graph.components.count), bool)
        unfixed[:, graph.components.label] = active.held == 0
        self._coupling = Coupling(graph.components, unfixed)

    def _couple(self, rows: Floats) -> Floats:
        return self._coupling(rows * self._coupling.unfixed)

    def _consistent(self, rows: Floats) -> Floats:
        """Remove the rows' common part where all fields are active. It has no meaning there."""
        active = self._active.sides != 0
        counts = active.sum(axis=0)
        degenerate = counts == self._coupling.unfixed.sum(axis=0)
        common = ratio(np.where(active & degenerate, rows, 0.0).sum(axis=0), counts.astype(float))
        return np.where(active, rows - common, 0.0)

    def _failure(self, error: float) -> Exception:
        return NotDifferentiableError(
            "The bounds that hold leave a group of fields no freedom beside the total, so this "
            "call lies on a kink and has no derivative in this direction."
        )

    def _fractions(self) -> tuple[Floats, Floats]:
        """Return each field's share of a component's missing mass and of a node's missing sum."""
        graph = self._graph
        unfixed = self._coupling.unfixed
        assert self._active.sizes is not None
        sharing = unfixed[:-1] * (1 - unfixed[-1])
        sizes = sharing * self._active.sizes
        of_component = self._component_sums(graph.mass * sizes.sum(axis=0))
        return ratio(sizes, of_component), ratio(sharing, self._coupling.count)

    def _component_sums(self, values: Floats) -> Floats:
        return self._graph.components.sum(values)[self._graph.components.label]

    def forward(self, inputs: Floats) -> Floats:
        lower, upper = inputs[BOUNDS].copy()
        lower[-1] = -inputs[BOUND[UPPER], -1]
        upper[-1] = -inputs[BOUND[LOWER], -1]
        bounds = self._binding(lower, upper)
        by_size, evenly = self._fractions()
        fields = np.where(self._active.held, bounds, inputs[TARGET])[:-1]
        fields -= by_size * self._component_sums(
            self._graph.mass * (bounds[-1] + fields.sum(axis=0))
        )
        fields -= evenly * (bounds[-1] + fields.sum(axis=0))
        return self._optimize(np.vstack([fields, -fields.sum(axis=0)]), bounds)[:-1]

    def backward(self, cotangent: Floats) -> Floats:
        by_size, evenly = self._fractions()
        zeros = np.zeros(self._graph.size)
        of_targets, of_bounds = self._optimize_transposed(np.vstack([cotangent, zeros]))
        fields = of_targets[:-1] - of_targets[-1]
        of_gap = (evenly * fields).sum(axis=0)
        of_gap += self._graph.mass * self._component_sums((by_size * (fields - of_gap)).sum(axis=0))
        of_targets = np.vstack([fields - of_gap, zeros])
        of_bounds[-1] -= of_gap
        of_held = np.where(self._active.held, of_targets, 0.0)
        lower, upper = self._by_side(of_bounds + of_held)
        lower[-1], upper[-1] = -upper[-1], -lower[-1]
        return np.array([of_targets - of_held, lower, upper])


class Stages:
    """The derivative of a corrector: one stage, or for DG the means and then each cell."""

    def __init__(self, snapshot: Snapshot, sets: Sequence[ActiveSet]) -> None:
        self._graphs = snapshot.graphs
        kind = Separate if sets[0].sizes is None else Coupled
        pairs = zip(snapshot.graphs.distinct(), sets, strict=True)
        self._first, *self._second = (kind(snapshot, graph, active) for graph, active in pairs)

    def forward(self, inputs: Floats) -> Floats:
        """Return the change of the fields."""
        graphs = self._graphs
        if not self._second:
            return self._first.forward(inputs)
        means = np.array([[graphs.mean(row) for row in rows] for rows in inputs])
        shifted = inputs.copy()
        for field, result in enumerate(self._first.forward(means)):
            shifted[TARGET, field] += graphs.distribute(result - means[TARGET, field])
        return self._second[0].forward(shifted)

    def backward(self, cotangent: Floats) -> Floats:
        """Apply the transpose of `forward`."""
        graphs = self._graphs
        if not self._second:
            return self._first.backward(cotangent)
        inputs = self._second[0].backward(cotangent)
        mass = graphs.nodes.mass
        of_shifts = np.array(
            [graphs.sum_over_cells(row) for row in inputs[TARGET, : len(cotangent)]]
        )
        means = self._first.backward(of_shifts)
        means[TARGET, : len(cotangent)] -= of_shifts
        shares = ratio(mass, graphs.distribute(graphs.sum_over_cells(mass)))
        return inputs + shares * np.array(
            [[graphs.distribute(row) for row in rows] for rows in means]
        )
