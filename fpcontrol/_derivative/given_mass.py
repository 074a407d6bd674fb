"""The derivative of the shift to a given mass."""

import numpy as np

from fpcontrol._arrays import Floats, ratio
from fpcontrol._correction.given_mass import Shift
from fpcontrol._derivative import BOUND, TARGET
from fpcontrol._graph.graphs import Graphs


class ShiftDerivative:
    """The derivative of a `Shift`. Collective.

    Filled nodes follow their bound. The others change by ``dt + factor · d(variation)``, less the
    multiple of the variation that keeps the mass.
    """

    def __init__(self, graphs: Graphs, shift: Shift, fixed: np.ndarray) -> None:
        self._graphs = graphs
        self._means = shift.means
        self._on_bound = shift.on_bound
        self._side = BOUND[shift.side]
        self._factor = shift.factor
        self._variation = np.where(shift.filled, 0.0, shift.variation)
        self._profile = self._variation
        if not graphs.nodes.exchange.on_any_rank(self._profile.any()):
            self._profile = np.ones(graphs.nodes.size)
            self._profile[fixed] = 0.0

    def _slopes(self) -> Floats:
        """Return the change of each node for a unit change of ``Σ_j m_ij (μ_i − μ_j)² / 2``."""
        masses = self._graphs.distribute(self._graphs.transport.mass)
        return self._factor * ratio(np.ones(len(masses)), masses * self._variation)

    def _profile_of_unit_mass(self) -> Floats:
        graph = self._graphs.nodes
        return self._profile / graph.exchange.global_dot(graph.mass, self._profile)

    def forward(self, inputs: Floats) -> Floats:
        """Return the change of the shifted target for a fixed mass.

        The argument has one field's changes, in the shape ``(3, nodes)``.
        """
        graphs = self._graphs
        means = self._means
        laplacian = self._graphs.transport.apply_laplacian
        change = inputs[TARGET] if graphs.cell_nodes is None else graphs.mean(inputs[TARGET])
        squares = means * laplacian(change) + change * laplacian(means) - laplacian(means * change)
        shifted = inputs[TARGET] + self._slopes() * graphs.distribute(squares)
        shifted = np.where(self._on_bound, inputs[self._side], shifted)
        gained = graphs.nodes.exchange.global_dot(graphs.nodes.mass, shifted)
        return shifted - gained * self._profile_of_unit_mass()

    def backward(self, cotangent: Floats) -> tuple[Floats, float]:
        """Apply the transpose of `forward`, and also return the cotangent of the mass."""
        graphs = self._graphs
        means = self._means
        laplacian = self._graphs.transport.apply_laplacian
        graph = graphs.nodes
        inputs = np.zeros((3, len(cotangent)))
        of_mass = graph.exchange.global_dot(cotangent, self._profile_of_unit_mass())
        cotangent = cotangent - of_mass * graph.mass
        inputs[self._side] = np.where(self._on_bound, cotangent, 0.0)
        inputs[TARGET] = cotangent - inputs[self._side]
        squares = graphs.sum_over_cells(self._slopes() * inputs[TARGET])
        of_means = (
            laplacian(means * squares) + squares * laplacian(means) - means * laplacian(squares)
        )
        if graphs.cell_nodes is not None:
            of_means = graph.mass * graphs.distribute(
                ratio(of_means, graphs.sum_over_cells(graph.mass))
            )
        inputs[TARGET] += of_means
        return inputs, of_mass / graph.unit
