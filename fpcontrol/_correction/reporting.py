"""Turns the corrections of a call into its report."""

import dataclasses
import operator
from collections.abc import Sequence

from fpcontrol._correction.correction import Correction
from fpcontrol._correction.problems import Problems
from fpcontrol.report import Report

_STATISTICS = sorted(
    {member.name for member in dataclasses.fields(Report)}
    - {"relaxed", "converged", "changed_nodes", "fields"}
)
_statistics_of = operator.attrgetter(*_STATISTICS)


def make_report(given: Problems, corrections: Sequence[Correction], several: bool) -> Report:
    """Return the report of a call."""
    reports = []
    for field, correction in enumerate(corrections):
        # A frozen dataclass sets its fields one by one, which would be 3% of a small call.
        report = object.__new__(Report)
        # The conversions keep NumPy's types out, which JSON refuses.
        vars(report).update(
            vars(correction.progress),
            converged=bool(correction.progress.converged),
            criticality=float(correction.progress.criticality),
            max_violation=float(max(given.fields[field].violation, given.total_violation)),
            max_correction=float(correction.largest),
            mass_defect=float(correction.gained / (correction.size or correction.moved or 1.0)),
            relaxed=correction.relaxed,
            remaining_violation=float(correction.remaining_violation),
            changed_nodes=int(correction.changed),
            distance=float(2 * correction.flux / correction.moved if correction.moved else 0.0),
            boundary_mass=float(correction.boundary_mass),
            total_misfit=float(correction.total_misfit),
            tightened=float(correction.tightened),
            size=float(correction.size),
            moved_mass=float(correction.moved / 2),
            mass_change=float(correction.gained + correction.requested),
            fields=(),
        )
        reports.append(report)
    return worst_of(reports) if several else reports[0]


def worst_of(reports: Sequence[Report]) -> Report:
    """Return one report for several fields, with the worst figures and all changed nodes."""
    columns = zip(*map(_statistics_of, reports), strict=True)
    worst = {name: max(column, key=abs) for name, column in zip(_STATISTICS, columns, strict=True)}
    relaxed = {report.relaxed for report in reports}
    return Report(
        **worst,
        relaxed="mass" if "mass" in relaxed else "bounds" if "bounds" in relaxed else None,
        converged=all(report.converged for report in reports),
        changed_nodes=sum(report.changed_nodes for report in reports),
        fields=tuple(reports),
    )
