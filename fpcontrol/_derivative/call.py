"""The derivative of a whole call, from the dofs passed in to those written back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcontrol._arrays import Floats, magnitude
from fpcontrol._correction.base import SOLVER_NOISE, ActiveSet
from fpcontrol._correction.pipeline import Job, Outcome
from fpcontrol._derivative.active_set import Stages
from fpcontrol._derivative.given_mass import ShiftDerivative
from fpcontrol._derivative.snapshot import Snapshot
from fpcontrol._fem.engine import Engine
from fpcontrol._fem.limiter import NodalLimiter
from fpcontrol._graph.graphs import Graphs
from fpcontrol.errors import NotDifferentiableError


@dataclass
class Cotangents:
    """Of each field's dofs, of the bounds at the nodes as ``(2, rows, nodes)``, and of masses."""

    dofs: list[Floats]
    bounds: Floats
    masses: dict[int, float]


class Derivatives:
    """Makes the derivative of an engine's last call. Every method is collective."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._latest: Snapshot | None = None

    def check_settings(self) -> None:
        """Refuse a step none of whose calls has a derivative."""
        engine = self.engine
        in_cells = engine.discretization.graphs.members is not None
        obstacles = {
            "The sweep has no derivative. Use solver='newton'.": engine.choice.name == "sweep",
            "Only the default objective has a derivative.": engine.choice.objective is not None,
            "enforce='nodes' has no derivative.": isinstance(engine.limiter, NodalLimiter),
            "From DG degree 1 on, total= with Dirichlet conditions has no derivative.": in_cells
            and engine.choice.coupled
            and any(fixed.conditions for fixed in engine.limiter.fixed),
        }
        for message, found in obstacles.items():
            if found:
                raise NotDifferentiableError(message)

    def snapshot(self) -> Snapshot:
        """The graphs with the weights that they have now."""
        engine, version = self.engine, self.engine.limiter.version
        if self._latest is None or self._latest.version != version:
            options = engine.choice.options.nested("derivative_")
            self._latest = Snapshot(engine.discretization.graphs, version, options)
        return self._latest

    def of_last_call(self, snapshot: Snapshot | None = None) -> "CallDerivative":
        """The derivative; with a snapshot, if the caller has that of the call."""
        self.check_settings()
        if self.engine.limiter.job is None:
            raise ValueError(
                "There is no call to linearize: ask after a successful apply, and before "
                "update_weight."
            )
        return CallDerivative(self.engine, snapshot or self.snapshot(), self.engine.limiter.job)

    def destroy(self) -> None:
        """Free the PETSc objects of the latest snapshot. Older ones go with their derivatives."""
        if self._latest is not None:
            self._latest.destroy()


class CallDerivative:
    """A Dirichlet node follows its own input. Every method is collective."""

    def __init__(self, engine: Engine, snapshot: Snapshot, job: Job) -> None:
        self.engine, outcome = engine, engine.limiter.outcome
        self._shares, self._count = engine.discretization.seam_shares(), len(job.fields)
        self._shape = 3, self._count + (job.total is not None), snapshot.graphs.nodes.size
        self._fixed = [pinned.fixed for pinned in job.fields]
        # The Dirichlet nodes whose lower bound, and upper one, is their value; and the open ones.
        self._following = [(nodes, nodes) for nodes in self._fixed]
        self._opened = [nodes[:0] for nodes in self._fixed]
        self._shifts: dict[int, ShiftDerivative] = {}
        if outcome is None:
            self._stages = Stages(snapshot, _idle_sets(snapshot.graphs, job))
            return
        _check_outcome(snapshot.graphs, outcome)
        self._stages = Stages(snapshot, engine.corrector.active_sets())
        for k, (pinned, opening) in enumerate(zip(outcome.fields, outcome.openings, strict=True)):
            closed, nodes = np.setdiff1d(pinned.fixed, opening.nodes), opening.nodes
            beyond = (
                opening.values < pinned.free.lower[nodes],
                opening.values > pinned.free.upper[nodes],
            )
            self._following[k] = (
                np.append(closed, nodes[beyond[0]]),
                np.append(closed, nodes[beyond[1]]),
            )
            self._opened[k] = nodes
        for k, shift in outcome.shifts.items():
            self._shifts[k] = ShiftDerivative(snapshot.graphs, shift, self._fixed[k])

    def forward(self, dofs: Sequence[Floats]) -> list[Floats]:
        """The change of the result for a change of the fields passed in."""
        basis, inputs = self.engine.discretization.basis, np.zeros(self._shape)
        given = [basis.average(np.ascontiguousarray(own), self._shares) for own in dofs]
        for k, change in enumerate(given):
            inputs[0, k] = change
            for side, nodes in enumerate(self._following[k], 1):
                inputs[side, k, nodes] = change[nodes]
            if k in self._shifts:
                inputs[0, k] = self._shifts[k].forward(inputs[:, k])
        results = self._stages.forward(inputs)
        for result, change, nodes in zip(results, given, self._opened, strict=True):
            result[nodes] = change[nodes]
        return [basis.to_dofs(result) for result in results]

    def backward(self, dofs: Sequence[Floats]) -> Cotangents:
        """The transpose, with the parts of the bounds and the masses."""
        basis, masses = self.engine.discretization.basis, {}
        cotangent = np.array([basis.restrict(np.ascontiguousarray(own)) for own in dofs])
        restored = [row[nodes] for row, nodes in zip(cotangent, self._opened, strict=True)]
        for row, nodes in zip(cotangent, self._opened, strict=True):
            row[nodes] = 0.0
        inputs = self._stages.backward(cotangent)
        for k in range(self._count):
            if k in self._shifts:
                before, masses[k] = self._shifts[k].backward(inputs[0, k])
                inputs[0, k] = before[0]
                inputs[1:, k] += before[1:]
            for side, nodes in enumerate(self._following[k], 1):
                inputs[0, k, nodes] += inputs[side, k, nodes]
                inputs[side, k, nodes] = 0.0
            inputs[0, k, self._opened[k]] += restored[k]
        of_dofs = [
            basis.average(row, self._shares, transpose=True) for row in inputs[0, : self._count]
        ]
        return Cotangents(of_dofs, inputs[1:], masses)


def _idle_sets(graphs: Graphs, job: Job) -> list[ActiveSet]:
    """Those of a call that had nothing to do. A fixed total binds even then."""
    sets = []
    for graph in graphs.distinct():
        sides, held = np.zeros((2, len(job.fields) + (job.total is not None), graph.size), np.int8)
        sets.append(ActiveSet(sides, held))
        if job.total is not None:
            on_nodes = graph is graphs.nodes
            ranged = np.where(job.total.lower < job.total.upper, 1.0, 0.0)
            ranged = graph.components.sum(ranged if on_nodes else graphs.sum_over_cells(ranged))
            held[-1] = (ranged == 0)[graph.components.label]
            targets = (pinned.box.target for pinned in job.fields)
            sets[-1].sizes = np.abs([t if on_nodes else graphs.mean(t) for t in targets])
    return sets


def _check_outcome(graphs: Graphs, outcome: Outcome) -> None:
    """Refuse a call in which something acted whose derivative is not known here."""
    reports = [correction.report for correction in outcome.corrections]
    if any(r.relaxed == "bounds" or abs(r.total_misfit) > SOLVER_NOISE for r in reports):
        raise NotDifferentiableError(
            "A call in which the bounds or the total gave way has no derivative."
        )
    if not all(report.converged for report in reports):
        raise NotDifferentiableError("A call that stopped before the optimum has no derivative.")
    if any(shift.overflowed for shift in outcome.shifts.values()):
        raise NotDifferentiableError(
            "The given mass found too little room where the field varies, so this call has no "
            "derivative."
        )
    derived = False
    for pinned, opening, made in zip(
        outcome.fields, outcome.openings, outcome.corrections, strict=True
    ):
        noise, is_free = SOLVER_NOISE * magnitude(made.values), np.ones(graphs.nodes.size, bool)
        is_free[pinned.fixed] = False
        derived |= bool(is_free[opening.nodes].any())
        for name in ("lower", "upper"):
            used, own = (getattr(box, name)[made.nodes] for box in (opening.box, pinned.free))
            binding = is_free[made.nodes] & (made.values == used)
            derived |= bool((np.abs(used[binding] - own[binding]) > noise).any())
    if graphs.nodes.exchange.any(derived):
        raise NotDifferentiableError(
            "Dirichlet values have changed the bounds of other nodes in this call, which has no "
            "derivative then. Use global bounds, boundary values whose Bernstein coefficients lie "
            "within them, and with total= a condition for each field."
        )
