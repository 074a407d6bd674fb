"""All that happens at the nodes in one call: a given mass, open boundaries, the corrector."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import SOLVER_NOISE, Correction, Corrector, Task
from fpcontrol._correction.boundary.reservoir import Opening, Pinned, Reservoir
from fpcontrol._correction.changes import restate
from fpcontrol._correction.given_mass import Shift, shift_to_masses
from fpcontrol._correction.total.conflicts import open_together, resolve_conflicts
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._graph.graphs import Graphs
from fpcontrol._petsc.exchange import dot
from fpcontrol.errors import InfeasibleBoundsError
from fpcontrol.report import Report


@dataclass
class Job:
    """The input of one call.

    Attributes:
        fields: Each field.
        total: Their sum with its bounds, if it has any.
        total_violation: How far the sum lies outside them.
        masses: By field, the mass to end with.
        policy: What gives way if the mass does not fit.
        previous: Each field before the time step, for a regularized objective.
    """

    fields: list[Pinned]
    total: Box | None
    total_violation: float
    masses: dict[int, float]
    policy: str
    previous: Sequence[Floats | None]


@dataclass
class Outcome:
    """The corrections of one call, and what its derivative needs to know of their making."""

    corrections: list[Correction]
    fields: list[Pinned]
    openings: list[Opening]
    shifts: dict[int, Shift]


@dataclass
class Pipeline:
    """Runs a `Job`. Collective."""

    graphs: Graphs
    corrector: Corrector
    reservoir: Reservoir

    def run(self, job: Job) -> Outcome:
        """The corrections of the job's targets, which are left as they are."""
        given, graph = job.fields, self.graphs.nodes
        if job.total is not None:
            job = replace(job, fields=resolve_conflicts(graph, job.fields, job.total))
        job, shifts = self._with_masses(job)
        openings, corrections, any_open = self._correct(job)
        if shifts or any_open:
            corrections = self._restore(given, openings, corrections)
        if job.total_violation or shifts or any_open:
            for pinned, correction in zip(given, corrections, strict=True):
                violation = max(pinned.violation, job.total_violation)
                correction.report = replace(correction.report, max_violation=violation)
        return Outcome(corrections, job.fields, openings, shifts)

    def _with_masses(self, job: Job) -> tuple[Job, dict[int, Shift]]:
        if not job.masses:
            return job, {}
        chosen = [job.fields[k] for k in job.masses]
        found = shift_to_masses(self.graphs, chosen, list(job.masses.values()))
        fields, shifts = list(job.fields), dict(zip(job.masses, found, strict=True))
        boxes = [fields[k].box.with_target(shift.target) for k, shift in shifts.items()]
        violations = largest_violations(self.graphs.nodes, boxes)
        for k, box, violation in zip(shifts, boxes, violations, strict=True):
            fields[k] = replace(fields[k], box=box, violation=violation)
        # A boundary that supplied mass would spoil the given one.
        for k in shifts if job.total is None else range(len(fields)):
            fields[k] = replace(fields[k], has_boundary=False)
        return replace(job, fields=fields), shifts

    def _correct(self, job: Job) -> tuple[list[Opening], list[Correction], bool]:
        """With the boundary open where it must be near a violation, or for the mass to fit."""
        chosen = self.reservoir.choose(job.fields)
        if job.total is not None:
            *others, last = chosen, *self.reservoir.alternatives(job.fields)
            for choice in others:
                with contextlib.suppress(InfeasibleBoundsError):
                    return *self._attempt(replace(job, policy="raise"), choice), bool(choice)
            return *self._attempt(job, last), bool(last)
        try:
            openings, corrections = self._attempt(job, chosen)
        except InfeasibleBoundsError:
            if (revised := self.reservoir.revise(job.fields, chosen, False)) is None:
                raise
        else:
            revised = None
            if any(_misfits(correction.report) for correction in corrections):
                revised = self.reservoir.revise(job.fields, chosen, job.policy != "raise")
            if revised is None:
                return openings, corrections, bool(chosen)
        return *self._attempt(job, revised), bool(revised)

    def _attempt(self, job: Job, chosen: dict) -> tuple[list[Opening], list[Correction]]:
        fields, total = job.fields, job.total
        if chosen and total is not None:
            chosen = dict.fromkeys(
                range(len(fields)), np.unique(np.concatenate([*chosen.values()]))
            )
        fields = [
            self.reservoir.admit(pinned, chosen[k]) if k in chosen else pinned
            for k, pinned in enumerate(fields)
        ]
        if chosen and total is not None:
            fields, chosen, total = open_together(fields, chosen[0], total)
        openings = [self.reservoir.open(pinned, chosen.get(k)) for k, pinned in enumerate(fields)]
        violations = [pinned.violation for pinned in fields]
        if chosen:
            violations = largest_violations(self.graphs.nodes, [o.box for o in openings])
        tasks = []
        for k, pinned in enumerate(fields):
            hard = pinned.outer if pinned.local and job.policy == "raise" else None
            arguments = violations[k], job.policy, pinned.fixed, hard, job.previous[k], pinned.local
            tasks.append(Task(openings[k].box, *arguments))
        if total is not None:
            tasks.append(Task(total, job.total_violation, job.policy, fields[0].fixed[:0]))
        return openings, self.corrector.correct(tasks)

    def _restore(
        self, given: Sequence[Pinned], openings: Sequence[Opening], firsts: Sequence[Correction]
    ) -> list[Correction]:
        """Put the boundary values back, and state all changes from the targets as given."""
        graph, results, supplied = self.graphs.nodes, [], []
        for opening, first in zip(openings, firsts, strict=True):
            results.append(result := first.applied_to(opening.box.target))
            supplied.append(dot(graph.mass[opening.nodes], opening.values - result[opening.nodes]))
            result[opening.nodes] = opening.values
        corrections = restate(graph, [pinned.box for pinned in given], results, firsts)
        for correction, mass in zip(corrections, graph.exchange.sum(*supplied), strict=True):
            correction.report = replace(correction.report, boundary_mass=mass * graph.unit)
        return corrections


def _misfits(report: Report) -> bool:
    """Whether a guarantee gave way, other than for the noise in a total."""
    return report.relaxed is not None and not 0 < abs(report.total_misfit) <= SOLVER_NOISE
