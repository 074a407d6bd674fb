"""Corrects one group of fields after the other, each within bounds that the earlier ones set."""

from collections.abc import Sequence

import numpy as np

from fpcontrol._arrays import Flags, Floats, ratio
from fpcontrol._correction.base import SOLVER_ERROR, Infeasibility
from fpcontrol._correction.correction import Correction, restate_from_targets
from fpcontrol._correction.problems import FieldProblem, Problems
from fpcontrol._fem.pipeline import Pipeline
from fpcontrol._graph.box import Box, largest_violations, widened_by_round_off
from fpcontrol._solvers.base import NO_PROBLEM
from fpcontrol.errors import InfeasibleBoundsError

# Each stage keeps its masses to 2e-14, so the next may find a lack of a few times that.
_ROUND_OFF_LACK = 1e-13


class Chain:
    """One call of a system. It changes no function. Every method is collective.

    Attributes:
        graphs: The graphs.
        names: Those of the fields.
        targets: The fields at the nodes, as they were passed in.
        values: The same after the stages so far.
        noises: From degree 2 on, the round-off of each target's coefficients.
        fixed: Each field's Dirichlet nodes.
        corrections: Each field's correction.
    """

    def __init__(self, pipeline: Pipeline, names: Sequence[str], dofs: Sequence[Floats]) -> None:
        space = pipeline.discretization
        self._pipeline, self.graphs, self.names, self._dofs = pipeline, space.graphs, names, dofs
        self.targets, self.noises = zip(
            *map(space.basis.to_nodes_with_round_off, dofs), strict=True
        )
        self.values, self.fixed = list(self.targets), pipeline.reader.fixed_now(dofs)
        self.corrections = [Correction()] * len(dofs)
        self._problems = [FieldProblem.plain(NO_PROBLEM.box)] * len(dofs)

    def held(self, field: int) -> Flags:
        """Whether a Dirichlet condition holds each node."""
        flags = np.zeros(self.graphs.nodes.size, bool)
        flags[self.fixed[field].nodes] = True
        return flags

    def try_to_bound(
        self,
        fields: Sequence[int],
        lower: Floats,
        upper: Floats,
        noise: Floats | None = None,
        may_open: bool = False,
    ) -> Infeasibility | None:
        """Bring these fields within bounds, or change nothing and return the infeasibility.

        Values may miss the bounds by ``noise``. With ``may_open``, Dirichlet nodes may supply mass.
        """
        graph, core = self.graphs.nodes, self._pipeline.core
        frees = [Box(self.values[k], lower, upper) for k in fields]
        if noise is not None:
            frees = [widened_by_round_off(graph, box, noise) for box in frees]
        boxes = [self._pinned(k, box) for k, box in zip(fields, frees, strict=True)]
        if not any(violations := largest_violations(graph, boxes)):
            return None
        problems = [
            FieldProblem(
                boxes[place],
                violations[place],
                frees[place],
                (lower, upper),
                fixed=self.fixed[k].nodes,
                may_open=may_open and bool(self.fixed[k].conditions),
            )
            for place, k in enumerate(fields)
        ]
        plan = self._pipeline.plan(Problems(problems), {})
        if (infeasibility := plan.infeasibility) and graph.exchange.on_any_rank(
            (infeasibility.defects > _ROUND_OFF_LACK * infeasibility.sizes).any()
        ):
            return infeasibility
        for k, problem, own in zip(fields, problems, core.solve(plan)[0], strict=True):
            self._problems[k], self.corrections[k] = problem, self.corrections[k].then(own)
            if own.changed:
                after = problem.box.with_target(self.values[k].copy())
                own.changes.write_into(graph, after)
                self.values[k] = after.target
        return None

    def bound(
        self,
        fields: Sequence[int],
        lower: Floats,
        upper: Floats,
        cause: str,
        noise: Floats | None = None,
    ) -> None:
        """`try_to_bound`, with the Dirichlet nodes as the last resort; then raise the cause."""
        infeasibility = self.try_to_bound(fields, lower, upper, noise)
        if infeasibility and any(self.fixed[k].conditions for k in fields):
            infeasibility = self.try_to_bound(fields, lower, upper, noise, may_open=True)
        if infeasibility:
            shares = ratio(
                infeasibility.defects, np.maximum(infeasibility.sizes, infeasibility.defects)
            )
            worst = self.graphs.nodes.exchange.global_max(*shares.max(axis=1, initial=0.0))
            field = fields[int(np.argmax(worst))]
            raise self.error(field, f"{cause} {infeasibility.describe(None).statement}")

    def replace(self, fields: Sequence[int], values: Sequence[Floats]) -> None:
        """Give these fields other values of the same masses."""
        targets, made = [self.targets[k] for k in fields], [self.corrections[k] for k in fields]
        corrections = restate_from_targets(self.graphs.nodes, targets, values, made)
        for k, own, correction in zip(fields, values, corrections, strict=True):
            self.values[k], self.corrections[k] = own, correction

    def error(self, field: int, cause: str) -> InfeasibleBoundsError:
        """The error that names a field."""
        return InfeasibleBoundsError(
            f"The {self.names[field]} (field {field}) cannot be made admissible. {cause} No field "
            "has changed."
        )

    def _pinned(self, field: int, box: Box) -> Box:
        """The box with the Dirichlet nodes held. Their values must be admissible but for noise."""
        if not (fixed := self.fixed[field]).conditions:
            return box
        pinned, nodes = fixed.pin(box, (box.lower, box.upper)), fixed.nodes
        moves = np.abs(pinned.lower[nodes] - box.target[nodes]).max(initial=0.0)
        off, size = self.graphs.nodes.exchange.global_max(
            moves, np.abs(box.target).max(initial=0.0)
        )
        if off > SOLVER_ERROR * size:
            raise self.error(
                field,
                f"Its Dirichlet boundary values miss their bounds by {off:.3g}, and a step never "
                "changes those. Change the condition, or raise max_speed.",
            )
        return pinned

    def problems(self) -> Problems:
        """The problem that each field has last had."""
        return Problems(self._problems)

    def dofs(self) -> Sequence[Floats]:
        """The corrected dofs. Those that no change reaches keep their bits."""
        basis = self._pipeline.discretization.basis
        if not any(own.changed for own in self.corrections):
            return self._dofs
        before = self.targets
        if basis.bernstein:
            # The fields bound one another, so at a dof all must come from their coefficients.
            changed = np.not_equal(self.values, self.targets).any(axis=0)
            before = tuple(np.where(changed, np.nan, own) for own in self.values)
        return list(map(basis.updated_dofs, self._dofs, before, self.values))
