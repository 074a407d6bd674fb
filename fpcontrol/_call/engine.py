"""One call of a `BoundPreservingStep`, from the user's functions to the report."""

import contextlib
import time
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._call.accounts import Accounts
from fpcontrol._call.conserved import ConservedIntegral
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._call.request import Request, Solved
from fpcontrol._correction.correction import NO_CORRECTION
from fpcontrol._correction.history import History, HistoryEntry
from fpcontrol._correction.problems import MassTotals
from fpcontrol._correction.record import CallRecord
from fpcontrol._correction.tolerance import Run
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes, RecordedNodes
from fpcontrol._fem.problems import Reading
from fpcontrol._graph.graphs import Graphs
from fpcontrol.errors import naming_fields
from fpcontrol.report import Report


class _LastCall(NamedTuple):
    """The last call that succeeded.

    Attributes:
        record: Its record for the derivative; None before the first call.
        version: That of the weights which it had.
        mass_changed: The fields whose mass it changed.
    """

    record: CallRecord | None
    version: int
    mass_changed: Collection[int] = ()


class Engine:
    """Runs the calls of a step through its pipeline. Every method is collective."""

    def __init__(self, pipeline: Pipeline, accounts: Accounts) -> None:
        self.pipeline = pipeline
        self._accounts = accounts
        rows = len(pipeline.fields) + (pipeline.reader.total is not None)
        self._history = History(pipeline.discretization.graphs, rows)
        self._conserved = None
        if pipeline.options.conserved is not None:
            self._conserved = ConservedIntegral(pipeline)
        self._last: _LastCall | None = _LastCall(record=None, version=pipeline.version)

    def apply(self, request: Request) -> Report:
        """Make one call. If it fails, no function has changed."""
        started = time.perf_counter()
        pipeline = self.pipeline
        accounts = self._accounts
        with self._begin_call(request):
            reading = pipeline.read(request.places, request.bounds)
            solved = self._correct(request, reading, fed_back=not request.out)
            for entry in solved.entries:
                entry.remember()
            accounts.add_changes(reading.problems.boxes(), solved.corrections)
            self._write(request, reading, solved)
            report = pipeline.report(request.places, reading.problems, solved.corrections)
        # The monitor's figures are plain masses that only the scheme changes.
        if not (request.out or request.masses) and pipeline.options.conserved is None:
            accounts.feedback.observe(request.places, reading.totals, solved.corrections)
        accounts.add_report(report, time.perf_counter() - started, is_copy=bool(request.out))
        return report

    def replay(self, request: Request, fixed: Sequence[FixedNodes]) -> None:
        """Repeat a recorded call with the Dirichlet nodes that it had. It is no part of the run."""
        pipeline = self.pipeline
        with self._begin_call(request):
            reading = pipeline.read(request.places, request.bounds, list(map(RecordedNodes, fixed)))
            solved = self._correct(request, reading, fed_back=False)
            self._write(request, reading, solved)
            pipeline.report(request.places, reading.problems, solved.corrections)

    def _begin_call(self, request: Request) -> naming_fields:
        """Forget the last call, and return the context in which errors name their field."""
        self._last = None
        self.pipeline.begin_call()
        return naming_fields(lambda: self.pipeline.fields.labels(request.places))

    def _correct(self, request: Request, reading: Reading, fed_back: bool) -> Solved:
        """Correct without a change of any function.

        ``fed_back`` says whether the user's scheme goes on from the result.
        """
        if self._conserved is not None:
            return self._conserved.correct(request, reading, fed_back)
        pipeline = self.pipeline
        problems = reading.problems
        masses = request.masses
        entry = self._history_entry(request, reading)
        if not (masses or problems.needs_work()):
            return Solved(
                corrections=[NO_CORRECTION] * len(problems.fields),
                record=pipeline.core.record_idle_call(problems),
                entries=[entry],
                massless={},
            )

        run = Run(entry=entry, fed_back=fed_back, given_masses=masses)
        fallback = pipeline.fallback(reading, request.bounds) if pipeline.at_points else None
        plan, corrections, record, defects = pipeline.correct(
            problems, masses, fallback, run, request.bounds
        )
        graph = pipeline.discretization.graph
        for field in masses:
            correction = corrections[field]
            target = problems.fields[field].box.target
            change = correction.changes.applied_to(target) - target
            gain = graph.unit * graph.exchange.global_dot(graph.mass, change)
            requested = gain - correction.gained - correction.boundary_mass
            corrections[field] = correction._replace(requested=requested)
        massless = {}
        if graph.any_massless and any(plan.tightened):
            massless = dict.fromkeys(range(len(corrections)), graph.mass == 0)
        entries = [entry if defects is None else entry._replace(defects=defects)]
        return Solved(corrections=corrections, record=record, entries=entries, massless=massless)

    def _history_entry(self, request: Request, reading: Reading) -> HistoryEntry:
        """Leave out the mass between a field and bounds that will be others in the next call."""
        totals = list(reading.totals)
        for field, reader in enumerate(request.bounds):
            if reader.local or request.has_own_bounds:
                totals[field] = MassTotals(mass=totals[field].mass)
        total = self.pipeline.reader.total
        if total is not None and total.local:
            totals[-1] = MassTotals(mass=totals[-1].mass)
        return self._history.entry_for(totals, reading.problems)

    def _write(self, request: Request, reading: Reading, solved: Solved) -> None:
        """Write the corrected dofs, and keep the call for `last_record` and `potential`."""
        pipeline = self.pipeline
        space = pipeline.discretization
        if request.out or solved.massless or space.basis.seam is not None:
            results = pipeline.corrected_dofs(reading, solved.corrections)
            for field, is_massless in solved.massless.items():
                assert reading.points is not None
                results[field] = reading.points.clipped_where_massless(
                    space, field, results[field], is_massless
                )
            pipeline.fields.write_copy(request.places, request.out or request.places, results)
        else:
            pipeline.write_in_place(request.places, reading, solved.corrections)
        mass_changed = [
            field
            for field, correction in enumerate(solved.corrections)
            if correction.relaxed == "mass" or field in request.masses
        ]
        self._last = _LastCall(
            record=solved.record, version=pipeline.version, mass_changed=mass_changed
        )

    def _last_call(self) -> _LastCall | None:
        """Return the last call, unless it failed or the weights have changed since."""
        return self._last if self._last and self._last.version == self.pipeline.version else None

    def last_record(self) -> CallRecord | None:
        """Return the record of the last call, if it still describes the step."""
        last = self._last_call()
        return last.record if last else None

    def potential(self, field: int) -> Floats:
        """Return the flux potential of the last call at the nodes, or refuse if it has none."""
        space = self.pipeline.discretization
        if self.pipeline.options.conserved is not None:
            raise ValueError("With conserved=, a correction has no flux potential.")
        if space.cell_nodes is None and (space.basis.bernstein or space.is_lumped):
            raise ValueError(
                "potential() needs a continuous element of degree 1 with Gauss's rule, or DG. "
                "Otherwise mass does not move along the entries of the mass matrix."
            )
        last = self._last_call()
        if last is None:
            raise ValueError(
                "There is no call whose potential is known: ask after a successful apply, and "
                "before update_weight."
            )
        if field in last.mass_changed:
            raise ValueError(
                "The last call changed this field's mass, by mass= or to keep the bounds. Fluxes "
                "cannot do that, so the change has no potential."
            )
        if last.record is None or not last.record.corrected:
            return np.zeros(space.graph.size)
        return self.pipeline.core.corrector.potential(field)

    @contextlib.contextmanager
    def with_weights_of(self, recorded: Graphs, version: int) -> Iterator[None]:
        """Work with the weights of a recorded call for a while."""
        pipeline = self.pipeline
        graphs = pipeline.discretization.graphs
        present_version = pipeline.version
        present_entries = graphs.entries() if version != present_version else []
        pipeline.version = version
        if present_entries:
            graphs.update_values(recorded.entries())
        try:
            yield
        finally:
            pipeline.version = present_version
            if present_entries:
                graphs.update_values(present_entries)
