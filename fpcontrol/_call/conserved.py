"""One call of a step that keeps ``∫ θ(u) dx``, by a secant iteration.

With the secant ``w = (θ(u) − θ(t)) / (u − t)`` between the result and the target, that integral is
kept if ``∫ w (u − t) dx = 0``, which is what a step with the weight ``w`` does. So the call guesses
``u``, corrects ``t`` with that weight, and repeats until the guess is good to a small fraction of
the moved mass. The nodes that gave mass then give a little more or less, until the integral is
exact.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import Flags, Floats
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._call.request import Request, Solved
from fpcontrol._correction.core import Plan
from fpcontrol._correction.correction import Correction, restate_from_targets
from fpcontrol._correction.history import HistoryEntry
from fpcontrol._correction.problems import MassTotals
from fpcontrol._correction.record import UNCORRECTED
from fpcontrol._correction.round_off import PROMISED_NONLINEAR_DEFECT
from fpcontrol._correction.tolerance import Run
from fpcontrol._fem.conserved.exactness import Exactness
from fpcontrol._fem.conserved.quantity import ConservedQuantity
from fpcontrol._fem.fields import Place
from fpcontrol._fem.problems import Reading
from fpcontrol._graph.box import Box
from fpcontrol._record import State
from fpcontrol.errors import ConvergenceError, about_field, naming_fields

# These numbers decide the result.

# The share of the moved mass that the last secant may miss. The last change spreads that over all
# who gave, so it bounds what passes between two separate fronts.
_GOOD_SECANT = 0.01
# The most rounds. The call then goes on with the secant that it has, and reports that.
_MAX_ROUNDS = 12


class _LastRound(NamedTuple):
    """The end of the secant iteration.

    Attributes:
        plan: The plan of the last linear problem.
        correction: Its correction, with the solvers' counts of all rounds.
        values: Its result.
        weights: The masses that it had.
        secants: The secants between the target and that result.
    """

    plan: Plan
    correction: Correction
    values: Floats
    weights: Floats
    secants: Floats


class ConservedIntegral:
    """Gives the solvers' graphs the secant weights of one field after the other."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._quantities = _quantity_of_each_field(pipeline)
        self._exactness = Exactness(pipeline.discretization)
        self._histories = [pipeline.create_history(1) for _ in self._quantities]
        # For each field, the largest plain mass so far, and minus the least.
        self._extreme_masses = np.full((len(self._quantities), 2), -np.inf)
        self._checked_functions: list[fem.Function] = []

    def correct(self, request: Request, reading: Reading, fed_back: bool) -> Solved:
        """Plan, check and solve one call. No function changes. Collective."""
        self._refuse_own_inputs([*request.places, *request.out])
        is_extreme = self._find_new_extremes(reading)
        corrections = [Correction()] * len(self._quantities)
        entries = []
        massless = {}
        for field, problem in enumerate(reading.problems.fields):
            # A copy may be corrected only to show the step a mass, so each such call counts.
            if problem.violation or field in request.masses or is_extreme[field] or not fed_back:
                with about_field(field):
                    corrections[field], entry = self._correct_field(
                        field, request, reading, fed_back
                    )
                entries.append(entry)
                if corrections[field].tightened:
                    massless[field] = self._pipeline.core.graphs.nodes.mass == 0
        return Solved(
            corrections=corrections, record=UNCORRECTED, entries=entries, massless=massless
        )

    def save(self) -> State:
        """Return each field's history. Collective."""
        histories = [history.save() for history in self._histories]
        return {"histories": histories, "extreme_masses": self._extreme_masses}

    def load(self, state: State) -> None:
        """Take up a state."""
        for history, saved in zip(self._histories, state["histories"], strict=True):
            history.load(saved)
        self._extreme_masses = np.array(state["extreme_masses"], float)

    def _find_new_extremes(self, reading: Reading) -> Flags:
        """Return the fields that are fuller or emptier than ever, which the history must see."""
        exchange = self._pipeline.discretization.graph.exchange
        masses = exchange.global_sum(*(totals.mass for totals in reading.totals))
        signed = np.outer(masses, [1, -1])
        is_extreme = (signed > self._extreme_masses).any(axis=1)
        self._extreme_masses = np.maximum(self._extreme_masses, signed)
        return is_extreme

    def _refuse_own_inputs(self, places: Sequence[Place]) -> None:
        """θ may read other components of a field's function, but nothing that changes."""
        functions = [u for u, _ in places]
        if list(map(id, functions)) == list(map(id, self._checked_functions)):
            return
        fields = self._pipeline.fields
        for u, field in zip(functions, itertools.cycle(range(len(fields)))):
            _, *component = fields.subspaces[field].storage(u)
            if any(quantity.reads(u, component) for quantity in self._quantities):
                raise ValueError(
                    "conserved reads a function that this step changes: "
                    f"{fields.labels(places)[field]}. Use its argument for the "
                    "field itself, and a step of its own for each field that another one reads."
                )
        self._checked_functions = functions

    def _correct_field(
        self, field: int, request: Request, reading: Reading, fed_back: bool
    ) -> tuple[Correction, HistoryEntry]:
        """Return one field's correction, and what its history must remember."""
        pipeline = self._pipeline
        pipeline.follow_mesh()
        discretization = pipeline.discretization
        exactness = self._exactness
        quantity = self._quantities[field]
        problem = reading.problems.fields[field]
        target = problem.box.target
        wanted = request.masses.get(field)

        nodal_integrals = quantity.start(
            target, problem.violation, discretization.space_graphs.masses()
        )
        totals = [MassTotals(mass=nodal_integrals.sum())]
        entry = self._histories[field].entry(totals, lambda: [nodal_integrals])
        if not problem.violation and wanted is None:
            return Correction(), entry
        sizes = exactness.components.sum(np.abs(nodal_integrals))
        size = exactness.total(sizes)
        integral = exactness.total(exactness.components.sum(nodal_integrals))

        gain = None if wanted is None else wanted - integral
        plan, correction, values, weights, secants = self._iterate(
            field, request, reading, gain, size
        )
        if plan.infeasibility:
            statement = (
                f"The conserved quantity {integral if wanted is None else wanted:.9g} does not fit "
                f"the bounds: it is {abs(correction.gained):.3g} too "
                f"{'small' if correction.gained > 0 else 'large'}."
            )
            run = Run(
                entry=entry,
                fed_back=fed_back,
                given_masses={} if wanted is None else {0: wanted},
                span=quantity.span(problem.global_bounds),
            )
            entry = entry._replace(defects=pipeline.check(plan, run, request.bounds, statement))

        (solved,) = plan.problems.fields
        box = Box(target, solved.box.lower, solved.box.upper)
        if correction.relaxed == "bounds":
            box = Box(target, *solved.global_bounds)
        sizes += exactness.components.sum(weights * np.abs(values - target))
        values, defects = exactness.make_exact(
            quantity, problem._replace(box=box), values, weights, secants, sizes
        )
        is_inexact = (np.abs(defects) > PROMISED_NONLINEAR_DEFECT * sizes).any()
        if correction.relaxed != "mass" and discretization.graph.exchange.on_any_rank(is_inexact):
            raise ConvergenceError(
                "No change of the field within its bounds made the conserved quantity exact. The "
                "field is unchanged. If θ jumps, as a sharp latent heat does, smooth the jump."
            )
        exact = correction._replace(
            gained=correction.gained + exactness.total(defects), size=size, requested=gain or 0.0
        )
        quantity.compare_rules(target, values, exact.moved)
        return restate_from_targets(discretization.graph, [target], [values], [exact])[0], entry

    def _iterate(
        self, field: int, request: Request, reading: Reading, gain: float | None, size: float
    ) -> _LastRound:
        """Solve linear problems until their masses are the secants of their result.

        ``gain`` is the change of the integral that the user asks for, and ``size`` is ``∫ |θ|``.
        """
        pipeline = self._pipeline
        discretization = pipeline.discretization
        exchange = discretization.graph.exchange
        quantity = self._quantities[field]
        problems = reading.problems.of_field(field)
        (box,) = problems.boxes()

        values = np.clip(box.target, box.lower, box.upper)
        secants = quantity.secants(values)
        progress = Correction().progress
        for _ in range(_MAX_ROUNDS):
            weights = self._exactness.without_flat_parts(secants)
            pipeline.solver_graphs.scale_to_masses(discretization.space_graphs, weights)
            masses = {} if gain is None else {0: exchange.global_dot(weights, box.target) + gain}
            plan = pipeline.plan(
                problems, masses, pipeline.fallback(reading, request.bounds, field)
            )
            (correction,), _ = pipeline.solve(plan)
            progress = progress + correction.progress

            guess = values
            values = correction.changes.applied_to(box.target)
            cells = quantity.cells_around(self._exactness.matters(values - guess, secants, size))
            secants = secants + quantity.secants(values, cells) - quantity.secants(guess, cells)
            error = exchange.global_dot(np.abs(secants - weights), np.abs(values - box.target))
            # A defect counts only once the secant is that of the field on its bound.
            tolerance = PROMISED_NONLINEAR_DEFECT if correction.relaxed == "mass" else _GOOD_SECANT
            if error <= tolerance * correction.moved:
                break
        else:
            is_good = error <= _GOOD_SECANT * correction.moved
            progress = replace(progress, converged=progress.converged and is_good)
        return _LastRound(
            plan=plan,
            correction=correction._replace(progress=progress),
            values=values,
            weights=weights,
            secants=secants,
        )


def _quantity_of_each_field(pipeline: Pipeline) -> list[ConservedQuantity]:
    """Compile the user's forms. Fields that share a function share its forms."""
    fields = pipeline.fields
    given = pipeline.options.conserved
    if isinstance(given, Sequence):
        functions = fields.one_for_each(given, "conserved")
    else:
        functions = [given] * len(fields)
    quantities = {}
    for field, function in enumerate(functions):
        if id(function) not in quantities:
            with naming_fields(fields.labels), about_field(field):
                quantities[id(function)] = ConservedQuantity(
                    pipeline.discretization,
                    _plain_mass if function is None else function,
                    pipeline.options.quadrature_degree,
                )
    return [quantities[id(function)] for function in functions]


def _plain_mass(u: ufl.core.expr.Expr) -> ufl.Form:
    return u * ufl.dx
