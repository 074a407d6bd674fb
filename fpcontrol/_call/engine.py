"""One call of a `BoundPreservingStep`, from the user's functions to the report."""

import contextlib
import functools
import time
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._call.accounts import Accounts
from fpcontrol._call.averages import AveragesCorrector
from fpcontrol._call.conserved import ConservedIntegral
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._call.request import Request, Solved
from fpcontrol._correction.correction import NO_CORRECTION, Correction
from fpcontrol._correction.history import HistoryEntry
from fpcontrol._correction.problems import MassTotals
from fpcontrol._correction.record import CallRecord
from fpcontrol._correction.tolerance import Run
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes, RecordedNodes
from fpcontrol._fem.problems import Reading
from fpcontrol._graph.graphs import Graphs
from fpcontrol._record import State
from fpcontrol.errors import NotDifferentiableError, naming_fields
from fpcontrol.report import Report


class _LastCall(NamedTuple):
    """The last call that succeeded.

    Attributes:
        record: Its record for the derivative; None before the first call.
        version: That of the weights which it had.
        mass_changed: The fields whose mass it changed.
        of_averages: Whether it was one of `Engine.apply_to_averages`.
    """

    record: CallRecord | None
    version: int
    mass_changed: Collection[int] = ()
    of_averages: bool = False


class Engine:
    """Runs the calls of a step through its pipeline. Every method is collective."""

    def __init__(self, pipeline: Pipeline, accounts: Accounts) -> None:
        self.pipeline = pipeline
        self._accounts = accounts
        rows = len(pipeline.fields) + (pipeline.reader.total is not None)
        self._history = pipeline.create_history(rows)
        self._conserved = None
        if pipeline.options.conserved is not None:
            self._conserved = ConservedIntegral(pipeline)
        self._averages = AveragesCorrector(pipeline)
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
            accounts.add_changes(reading.problems.boxes(), solved.corrections, request.stage_weight)
            self._write(request, reading, solved)
            report = pipeline.report(request.places, reading.problems, solved.corrections)
        # The monitor's figures are plain masses that only the scheme changes.
        if not (request.out or request.masses) and pipeline.options.conserved is None:
            accounts.feedback.observe(request.places, reading.totals, solved.corrections)
        seconds = time.perf_counter() - started
        accounts.add_report(report, seconds, is_copy=bool(request.out), weight=request.stage_weight)
        return report

    def apply_to_averages(self, request: Request) -> Report:
        """Bound the local averages, and write any copy. If it fails, no function has changed."""
        started = time.perf_counter()
        pipeline = self.pipeline
        in_place = request._replace(out=())
        with self._begin_call(request):
            reading, solved = self._averages.correct(
                in_place, functools.partial(self._correct, in_place, fed_back=True)
            )
            entries = list(solved.entries)
            if request.out:
                entries += self._write_copy_of_result(request, reading, solved.corrections)
            for entry in entries:
                entry.remember()
            self._accounts.add_changes(
                reading.problems.boxes(), solved.corrections, request.stage_weight
            )
            self._write(in_place, reading, solved)
            self._last = _LastCall(record=None, version=pipeline.version, of_averages=True)
            report = pipeline.report(request.places, reading.problems, solved.corrections)
        seconds = time.perf_counter() - started
        self._accounts.add_report(report, seconds, is_copy=False, weight=request.stage_weight)
        return report

    def _write_copy_of_result(
        self, request: Request, of_averages: Reading, corrections: Sequence[Correction]
    ) -> Sequence[HistoryEntry]:
        """Write what `apply` would after these corrections, and return its entries.

        Bounds may read the fields, so those hold the result for that time.
        """
        pipeline = self.pipeline
        places = request.places
        given = [dofs.copy() for dofs in pipeline.fields.owned_dofs(places)]
        try:
            pipeline.fields.write(places, pipeline.corrected_dofs(of_averages, corrections))
            reading = pipeline.read(places, request.bounds)
            solved = self._correct(request, reading, fed_back=False)
            self._write(request, reading, solved)
            pipeline.report(places, reading.problems, solved.corrections)
        finally:
            pipeline.fields.write(places, given)
        return solved.entries

    def replay(self, request: Request, fixed: Sequence[FixedNodes]) -> None:
        """Repeat a recorded call with the Dirichlet nodes that it had. It is no part of the run."""
        pipeline = self.pipeline
        with self._begin_call(request):
            reading = pipeline.read(request.places, request.bounds, list(map(RecordedNodes, fixed)))
            solved = self._correct(request, reading, fed_back=False)
            self._write(request, reading, solved)
            pipeline.report(request.places, reading.problems, solved.corrections)

    def save(self) -> State:
        """Return the history of the masses."""
        return (self._conserved or self._history).save()

    def load(self, state: State) -> None:
        """Take up a state. The last call is then unknown."""
        (self._conserved or self._history).load(state)
        self._last = None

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
        fallback = pipeline.fallback(reading, request.bounds) if reading.points else None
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
        discretization = pipeline.discretization
        if request.out or solved.massless or discretization.basis.seam is not None:
            results = pipeline.corrected_dofs(reading, solved.corrections)
            for field, is_massless in solved.massless.items():
                assert reading.points is not None
                results[field] = reading.points.clipped_where_massless(
                    discretization, field, results[field], is_massless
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
        if last and last.of_averages:
            raise NotDifferentiableError("A call of apply_to_averages has no derivative.")
        return last.record if last else None

    def potential(self, field: int) -> Floats:
        """Return the flux potential of the last call at the nodes, or refuse if it has none."""
        discretization = self.pipeline.discretization
        if self.pipeline.options.conserved is not None:
            raise ValueError("With conserved=, a correction has no flux potential.")
        if discretization.cell_nodes is None and (
            discretization.basis.bernstein or discretization.is_lumped
        ):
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
        if last.of_averages:
            raise ValueError("A call of apply_to_averages has no flux potential.")
        if field in last.mass_changed:
            raise ValueError(
                "The last call changed this field's mass, by mass= or to keep the bounds. Fluxes "
                "cannot do that, so the change has no potential."
            )
        if last.record is None or not last.record.corrected:
            return np.zeros(discretization.graph.size)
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
