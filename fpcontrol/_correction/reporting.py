"""Turns the corrections of a call into its report."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any, TypeVar

from fpcontrol._correction.correction import Correction
from fpcontrol.report import Report

AnyReport = TypeVar("AnyReport", bound=Report)

_STATISTICS = sorted(
    {member.name for member in dataclasses.fields(Report)}
    - {"relaxed", "converged", "changed_nodes", "fields"}
)
_statistics_of = operator.attrgetter(*_STATISTICS)


def new_report(kind: type[AnyReport], figures: dict[str, Any]) -> AnyReport:
    """Return ``kind(**figures)``, which would set them one by one, at 3% of a small call."""
    report = object.__new__(kind)
    object.__setattr__(report, "__dict__", figures)
    return report


def report_of_field(correction: Correction, violation: float) -> Report:
    """Return the report of a field that lay so far outside its bounds."""
    progress = correction.progress
    # The conversions keep NumPy's types out, which JSON refuses.
    gained = float(correction.gained)
    moved = float(correction.moved)
    size = float(correction.size)
    figures = {
        "iterations": progress.iterations,
        "converged": bool(progress.converged),
        "max_violation": float(violation),
        "max_correction": float(correction.largest),
        "mass_defect": gained / (size or moved or 1.0),
        "relaxed": correction.relaxed,
        "remaining_violation": float(correction.remaining_violation),
        "changed_nodes": int(correction.changed),
        "linear_iterations": progress.linear_iterations,
        "function_evaluations": progress.function_evaluations,
        "gradient_evaluations": progress.gradient_evaluations,
        "hessian_products": progress.hessian_products,
        "projections": progress.projections,
        "criticality": float(progress.criticality),
        "distance": 2 * float(correction.flux) / moved if moved else 0.0,
        "handed_over": progress.handed_over,
        "boundary_mass": float(correction.boundary_mass),
        "total_misfit": float(correction.total_misfit),
        "tightened": float(correction.tightened),
        "size": size,
        "moved_mass": moved / 2,
        "mass_change": gained + float(correction.requested),
        "disproportionate": correction.disproportionate,
        "fields": (),
    }
    return new_report(Report, figures)


def worst_figures(reports: Sequence[Report]) -> dict[str, Any]:
    """Return the figures of one report for several fields: the worst, and all changed nodes."""
    columns = zip(*map(_statistics_of, reports), strict=True)
    worst = {name: max(column, key=abs) for name, column in zip(_STATISTICS, columns, strict=True)}
    relaxed = [report.relaxed for report in reports]
    worst["relaxed"] = "mass" if "mass" in relaxed else "bounds" if "bounds" in relaxed else None
    worst["converged"] = all([report.converged for report in reports])
    worst["changed_nodes"] = sum([report.changed_nodes for report in reports])
    worst["fields"] = tuple(reports)
    return worst
