"""What a step keeps, and the usual case: the mass ``Σ m u``."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fpcontrol._arrays import Flags
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.correction import NO_CORRECTION, Correction
from fpcontrol._correction.problems import MassTotals
from fpcontrol._correction.record import CallRecord
from fpcontrol._correction.tolerance import Defects, History, Run
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.fields import Place
from fpcontrol._fem.problems import Reading


class Request(NamedTuple):
    """The arguments of one call of a step.

    Attributes:
        places: Where each field's dofs are.
        bounds: The reader of each field's bounds.
        masses: By field, the mass that the user asks for.
        out: Where the result goes, if not to ``places``.
        has_own_bounds: Whether the bounds were passed for this call alone.
    """

    places: Sequence[Place]
    bounds: Sequence[BoundsReader]
    masses: Mapping[int, float]
    out: Sequence[Place] = ()
    has_own_bounds: bool = False


class HistoryEntry(NamedTuple):
    """What a history must remember of a call, once that has succeeded."""

    history: History
    totals: Sequence[MassTotals]
    defects: Defects | None = None


class Solved(NamedTuple):
    """A call whose result is known, and not yet written.

    Attributes:
        corrections: The correction of each field.
        record: The record for the derivative.
        entries: What the histories must remember.
        massless: By field whose bounds were tightened, the nodes that had no mass in its solve.
    """

    corrections: list[Correction]
    record: CallRecord
    entries: Sequence[HistoryEntry]
    massless: Mapping[int, Flags]


class Invariant(ABC):
    """The integral that a step keeps."""

    @abstractmethod
    def correct(self, request: Request, reading: Reading, fed_back: bool) -> Solved:
        """Plan, check and solve one call. No function changes. Collective.

        ``fed_back`` says whether the user's scheme goes on from the result.
        """


class Mass(Invariant):
    """The integral ``∫ weight · u dx``, which is linear in the nodes' values."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        rows = len(pipeline.fields) + (pipeline.reader.total is not None)
        self._history = History(pipeline.discretization.graphs, rows)

    def correct(self, request: Request, reading: Reading, fed_back: bool) -> Solved:
        pipeline = self._pipeline
        problems = reading.problems
        masses = request.masses
        totals = self._totals_to_remember(request, reading)
        if not (masses or problems.needs_work()):
            return Solved(
                corrections=[NO_CORRECTION] * len(problems.fields),
                record=pipeline.core.record_idle_call(problems),
                entries=[HistoryEntry(history=self._history, totals=totals)],
                massless={},
            )

        plan = pipeline.plan(problems, masses)
        if plan.infeasibility and pipeline.at_points:
            fallback = pipeline.read_fallback(reading, request.bounds)
            plan = pipeline.core.plan_with_fallback(plan, fallback, masses)
        defects = None
        if plan.infeasibility:
            run = Run(history=self._history, totals=totals, fed_back=fed_back, given_masses=masses)
            defects = pipeline.check(plan, run, request.bounds)
        corrections, record = pipeline.core.solve(plan)

        graph = pipeline.discretization.graph
        if plan.projected and graph.components.several:
            pipeline.diagnostics.of_masses_of_pieces()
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
        entry = HistoryEntry(history=self._history, totals=totals, defects=defects)
        return Solved(corrections=corrections, record=record, entries=[entry], massless=massless)

    def _totals_to_remember(self, request: Request, reading: Reading) -> list[MassTotals]:
        """Leave out the mass between a field and bounds that will be others in the next call."""
        totals = list(reading.totals)
        for field, reader in enumerate(request.bounds):
            if reader.local or request.has_own_bounds:
                totals[field] = MassTotals(mass=totals[field].mass)
        total = self._pipeline.reader.total
        if total is not None and total.local:
            totals[-1] = MassTotals(mass=totals[-1].mass)
        return totals
