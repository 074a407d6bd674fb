"""The derivative of a whole call, from the dofs passed in to those written back."""

import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._call.engine import Engine
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.base import ActiveSet
from fpcontrol._correction.record import CallRecord
from fpcontrol._derivative import BOUND, BOUNDS, TARGET
from fpcontrol._derivative.active_set import Snapshot, Stages
from fpcontrol._derivative.given_mass import ShiftDerivative
from fpcontrol._derivative.pinned import with_pinned_nodes
from fpcontrol._graph.graphs import Graphs
from fpcontrol.errors import NotDifferentiableError, raise_together


def is_recording() -> bool:
    """Return whether the user has imported pyadjoint, and its tape is running."""
    return (pyadjoint := sys.modules.get("pyadjoint")) is not None and pyadjoint.annotate_tape()


def is_overloaded(value: object) -> bool:
    """Return whether pyadjoint follows this object."""
    pyadjoint = sys.modules.get("pyadjoint")
    return pyadjoint is not None and isinstance(value, pyadjoint.OverloadedType)


@dataclass
class Cotangents:
    """The cotangents of each field's dofs, of the bounds, and of given masses.

    Those of the bounds have the shape ``(2, rows, nodes)``.
    """

    dofs: list[Floats]
    bounds: Floats
    masses: dict[int, float]


class Derivatives:
    """Makes the derivative of an engine's last call. Every method is collective."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._pipeline = engine.pipeline
        self._latest: Snapshot | None = None

    def check_settings(self) -> None:
        """Refuse a step none of whose calls has a derivative."""
        pipeline = self._pipeline
        pipeline.solver.check_differentiable()
        if pipeline.options.conserved is not None:
            raise NotDifferentiableError("A step with conserved= has no derivative.")
        if pipeline.at_points:
            raise NotDifferentiableError("enforce='nodes' has no derivative.")
        has_cells = pipeline.discretization.graphs.cell_nodes is not None
        if (
            has_cells
            and pipeline.solver.coupled
            and any(fixed.conditions for fixed in pipeline.reader.fixed)
        ):
            raise NotDifferentiableError(
                "From DG degree 1 on, total= with Dirichlet conditions has no derivative."
            )

    def snapshot(self) -> Snapshot:
        """Return the graphs with the weights that they have now."""
        pipeline = self._pipeline
        version = pipeline.version
        if self._latest is None or self._latest.version != version:
            options = pipeline.solver.options.nested("derivative_")
            self._latest = Snapshot(pipeline.discretization.graphs, version, options)
            # Older ones go with their derivatives.
            self._owner = pipeline.owner.keep(self._latest.graphs.nodes.owner)
        return self._latest

    def of_last_call(
        self, snapshot: Snapshot | None = None, moving_bounds: Collection[int] = ()
    ) -> "CallDerivative":
        """Return the derivative of the last call.

        Args:
            snapshot: That of the call, if the caller has it.
            moving_bounds: The fields whose bounds are variables too.
        """
        self.check_settings()
        record = self.engine.last_record()
        if record is None:
            raise ValueError(
                "There is no call to linearize: ask after a successful apply, and before "
                "update_weight."
            )
        return CallDerivative(self._pipeline, snapshot or self.snapshot(), record, moving_bounds)


class CallDerivative:
    """The derivative of one call, as the chain of its stages' derivatives.

    A closed Dirichlet node is a node whose bounds follow its own input, and an open one gets its
    input back. With a total, a field without a condition there counts as closed. Every method is
    collective.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        snapshot: Snapshot,
        call: CallRecord,
        moving_bounds: Collection[int],
    ) -> None:
        graphs = snapshot.graphs
        raise_together(
            graphs.nodes.comm,
            NotDifferentiableError(call.no_derivative) if call.no_derivative else None,
        )
        self.pipeline = pipeline
        self._shares = pipeline.discretization.seam_shares()
        self._count = len(call.fixed)
        self._opened = call.opened
        self._following = call.following
        self._shape = 3, self._count + pipeline.solver.coupled, graphs.nodes.size
        sets = list(call.active_sets) or _idle_sets(graphs, call)
        self._stages = Stages(snapshot, with_pinned_nodes(graphs, sets, call, moving_bounds))
        self._shifts = {
            field: ShiftDerivative(graphs, shift, call.fixed[field])
            for field, shift in call.shifts.items()
        }

    def forward(self, dofs: Sequence[Floats]) -> list[Floats]:
        """Return the change of the result for a change of the fields passed in."""
        basis = self.pipeline.discretization.basis
        inputs = np.zeros(self._shape)
        given = [basis.average(np.ascontiguousarray(of_field), self._shares) for of_field in dofs]
        for field, change in enumerate(given):
            inputs[TARGET, field] = change
            for side, nodes in self._following[field].items():
                inputs[BOUND[side], field, nodes] = change[nodes]
            if field in self._shifts:
                inputs[TARGET, field] = self._shifts[field].forward(inputs[:, field])
        results = self._stages.forward(inputs)
        for result, change, nodes in zip(results, given, self._opened, strict=True):
            result[nodes] = change[nodes]
        return [basis.to_dofs(result) for result in results]

    def backward(self, dofs: Sequence[Floats]) -> Cotangents:
        """Apply the transpose of `forward`.

        Also return the cotangents of the bounds and of the masses.
        """
        basis = self.pipeline.discretization.basis
        masses = {}
        cotangent = np.array([basis.restrict(np.ascontiguousarray(of_field)) for of_field in dofs])
        restored = [row[nodes] for row, nodes in zip(cotangent, self._opened, strict=True)]
        for row, nodes in zip(cotangent, self._opened, strict=True):
            row[nodes] = 0.0
        inputs = self._stages.backward(cotangent)
        for field in range(self._count):
            if field in self._shifts:
                before, masses[field] = self._shifts[field].backward(inputs[TARGET, field])
                inputs[TARGET, field] = before[TARGET]
                inputs[BOUNDS, field] += before[BOUNDS]
            for side, nodes in self._following[field].items():
                inputs[TARGET, field, nodes] += inputs[BOUND[side], field, nodes]
                inputs[BOUND[side], field, nodes] = 0.0
            inputs[TARGET, field, self._opened[field]] += restored[field]
        of_dofs = [
            basis.average(row, self._shares, transpose=True)
            for row in inputs[TARGET, : self._count]
        ]
        return Cotangents(dofs=of_dofs, bounds=inputs[BOUNDS], masses=masses)


def _idle_sets(graphs: Graphs, call: CallRecord) -> list[ActiveSet]:
    """Return the active sets of a call that had nothing to do, which are empty."""
    sets = []
    for graph in graphs.distinct():
        sides, held = np.zeros((2, len(call.coinciding), graph.size), np.int8)
        values = call.idle_values
        if values is not None and graph is not graphs.nodes:
            values = np.array(list(map(graphs.mean, values)))
        sizes = None if values is None else np.abs(values)
        sets.append(ActiveSet(sides=sides, held=held, sizes=sizes))
    return sets
