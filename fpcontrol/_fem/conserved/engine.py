"""One call of a step that keeps ``∫ θ(u) dx``.

With the secant ``w = (θ(u) − θ(t)) / (u − t)`` between the result and the target, that integral is
kept if ``∫ w (u − t) dx = 0``, which is what a step with the weight ``w`` does. So the call guesses
``u``, corrects ``t`` with that weight, and repeats until the guess is good to a small fraction of the
moved mass. The nodes that gave mass then give a little more or less, until the integral is exact.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import Flags, Floats, Indices, ratio
from fpcontrol._correction.base import Correction, MassTotals, Problems
from fpcontrol._correction.changes import restate
from fpcontrol._correction.record import UNCORRECTED, CallRecord
from fpcontrol._correction.tolerance import Defects, History, Run
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.conserved.quantity import ConservedQuantity
from fpcontrol._fem.engine import Engine
from fpcontrol._fem.fields import Place, Spaces
from fpcontrol._fem.options import StepOptions
from fpcontrol._graph.box import Box
from fpcontrol._graph.root_finding import find_roots
from fpcontrol._petsc.exchange import dot
from fpcontrol._solvers.base import FieldProblem
from fpcontrol._solvers.catalogue import SolverConfig
from fpcontrol.errors import ConvergenceError, about_field, naming_fields
from fpcontrol.report import Report

# The rounds end once the secant misses no more than this fraction of the moved mass. The last change
# spreads that miss over all who gave, so it bounds what passes between two separate fronts.
_GOOD_SECANT, _MAX_ROUNDS = 0.01, 12
# Relative to ∫|θ|: the defect to aim for, and the one that is promised.
_AIM, _PROMISED = 1e-14, 1e-12
# A node counts as massless if its slope is below this fraction of the steepest.
_FLAT = 1e-10
# Where all nodes must take part, they move by at most so many times the largest change.
_LARGEST_SHIFT = 1e3


class ConservingEngine(Engine):
    """An `Engine` that gives its graphs the secant weights of one field after the other."""

    def __init__(self, V: Spaces, solver: SolverConfig, options: StepOptions) -> None:
        super().__init__(V, solver, options)
        space, given = self.discretization, options.conserved
        if isinstance(given, Sequence):
            each = self.fields.one_for_each(given, "conserved")
        else:
            each = [given] * len(self.fields)
        quantities = {}
        for k, conserved in enumerate(each):
            if id(conserved) not in quantities:
                with naming_fields(self.fields.labels), about_field(k):
                    form = _plain_mass if conserved is None else conserved
                    quantities[id(conserved)] = ConservedQuantity(
                        space, form, options.quadrature_degree
                    )
        self._quantities = [quantities[id(own)] for own in each]
        self._histories = [History(space.graphs, 1) for _ in each]
        # Those of the mesh: the graph's own change with the flat parts of θ.
        self._components = space.graphs.joined().components
        # For each field, the largest plain mass so far, and minus the least.
        self._extreme_masses = np.full((len(each), 2), -np.inf)
        self._checked: list[fem.Function] = []

    def apply(
        self,
        places: Sequence[Place],
        bounds: Sequence[BoundsReader],
        masses: Mapping[int, float],
        out: Sequence[Place] = (),
    ) -> Report:
        self._refuse_own_inputs([*places, *out])
        return super().apply(places, bounds, masses, out)

    def _correct(
        self, given: Problems, masses: Mapping[int, float], fed_back: bool
    ) -> tuple[list[Correction], CallRecord]:
        corrections, remembered = [Correction()] * len(given.fields), {}
        # A copy may be corrected only to show the step a mass, so each such call counts.
        extremes = self._find_new_extremes(given)
        busy = [
            k
            for k, problem in enumerate(given.fields)
            if problem.violation or k in masses or extremes[k] or not fed_back
        ]
        if busy:
            self.follow_mesh()
        for k in busy:
            with about_field(k):
                corrections[k], remembered[k] = self._correct_field(
                    k, given, masses.get(k), fed_back
                )
        for k, entry in remembered.items():
            self._histories[k].remember(*entry)
        return corrections, UNCORRECTED

    def _find_new_extremes(self, given: Problems) -> Flags:
        """Return the fields that are fuller or emptier than ever, which the history must see."""
        volumes = self.discretization.volumes()
        masses = [dot(volumes, problem.box.target) for problem in given.fields]
        signed = np.outer(self.discretization.graph.exchange.global_sum(*masses), [1, -1])
        is_extreme = (signed > self._extreme_masses).any(axis=1)
        self._extreme_masses = np.maximum(self._extreme_masses, signed)
        return is_extreme

    def _refuse_own_inputs(self, places: Sequence[Place]) -> None:
        """θ may read other components of a field's function, but nothing that changes."""
        functions = [u for u, _ in places]
        if list(map(id, functions)) == list(map(id, self._checked)):
            return
        for u, k in zip(functions, itertools.cycle(range(len(self.fields)))):
            subspace = self.fields.subspaces[k]
            if any(own.reads(u, subspace.storage(u)[1:]) for own in self._quantities):
                raise ValueError(
                    "conserved reads a function that this step changes: "
                    f"{self.fields.labels(places)[k]}. Use its argument for the "
                    "field itself, and a step of its own for each field that another one reads."
                )
        self._checked = functions

    def _correct_field(
        self, k: int, of_all: Problems, mass: float | None, fed_back: bool
    ) -> tuple[Correction, tuple[Sequence[MassTotals], Defects | None]]:
        """One field's correction, and what its history must remember."""
        given = _alone(of_all, k)
        space, quantity, (problem,) = self.discretization, self._quantities[k], given.fields
        graph, target = space.graph, problem.box.target
        held = quantity.start(target, problem.violation, space.volumes())
        given = given._replace(totals=[MassTotals(held.sum(), -np.inf, -np.inf)])
        if not problem.violation and mass is None:
            return Correction(), (given.totals, None)
        sizes = self._components.sum(np.abs(held))
        start, size = self._total(self._components.sum(held)), self._total(sizes)

        values = np.clip(target, problem.box.lower, problem.box.upper)
        secant = quantity.secants(values)
        for _ in range(_MAX_ROUNDS):
            space.use_masses(weights := self._without_flat_parts(secant))
            goal = (
                None if mass is None else graph.exchange.global_dot(weights, target) + mass - start
            )
            plan = self.core.plan(given, {} if goal is None else {0: goal})
            (correction,), _ = self.core.carry_out(plan)
            guess, values = values, correction.changes.applied_to(target)
            cells = quantity.cells_around(self._matters(values - guess, secant, size))
            secant = secant + quantity.secants(values, cells) - quantity.secants(guess, cells)
            miss = graph.exchange.global_dot(np.abs(secant - weights), np.abs(values - target))
            # An infeasibility counts only once the secant is that of the field on its bound.
            if (
                miss
                <= (_PROMISED if correction.relaxed == "mass" else _GOOD_SECANT) * correction.moved
            ):
                break
        statement = (
            f"The conserved quantity {start if mass is None else mass:.9g} does not fit the "
            f"bounds: it is {abs(correction.gained):.3g} too "
            f"{'small' if correction.gained > 0 else 'large'}."
        )
        run = Run(
            history=self._histories[k],
            totals=given.totals,
            fed_back=fed_back,
            given_masses={} if mass is None else {0: mass},
            span=quantity.span(problem.global_bounds) if plan.infeasibility else None,
        )
        remnants = self.core.judge(plan, run, statement)

        box = plan.problems.fields[0].box
        outer = plan.problems.fields[0].global_bounds
        limits = outer if correction.relaxed == "bounds" else (box.lower, box.upper)
        bounded = problem._replace(box=Box(target, *limits))
        sizes += self._components.sum(weights * np.abs(values - target))
        values, defects = self._make_exact(quantity, bounded, values, weights, secant, sizes)
        if correction.relaxed != "mass" and graph.exchange.on_any_rank(
            (np.abs(defects) > _PROMISED * sizes).any()
        ):
            raise ConvergenceError(
                "No change of the field within its bounds made the conserved quantity exact. The "
                "field is unchanged. If θ jumps, as a sharp latent heat does, smooth the jump."
            )
        exact = correction._replace(gained=correction.gained + self._total(defects), size=size)
        quantity.compare_rules(target, values, exact.moved)
        return restate(graph, [target], [values], [exact])[0], (given.totals, remnants)

    def _without_flat_parts(self, secant: Floats) -> Floats:
        volumes = self.discretization.volumes()
        steepest = self.discretization.graph.exchange.max_norm(ratio(secant, volumes))
        return np.where(secant > _FLAT * steepest * volumes, secant, 0.0)

    def _matters(self, change: Floats, secant: Floats, size: float) -> Flags:
        """The nodes whose change counts. All others together change the integral by round-off."""
        graph, change = self.discretization.graph, np.abs(change)
        is_large = change > _FLAT * graph.exchange.max_norm(change)
        return is_large | (change * secant > _AIM / 4 * size / graph.global_size)

    def _make_exact(
        self,
        quantity: ConservedQuantity,
        problem: FieldProblem,
        values: Floats,
        weights: Floats,
        secant: Floats,
        sizes: Floats,
    ) -> tuple[Floats, Floats]:
        """Values with which each component gains what the linear problem gave it, and the defects.

        That gain is zero, unless a boundary, a given mass or an infeasibility had a part. The free nodes
        move first, by at most as much again as they have changed. Only if that fails do all.
        """
        exchange = self.discretization.graph.exchange
        components = self._components
        box = problem.box
        change, movable = values - box.target, self._without_flat_parts(secant) > 0
        movable[problem.fixed] = False
        gains = components.sum(weights * change)
        changed = self._matters(change, secant, self._total(sizes))
        free = changed & movable & (box.lower < values) & (values < box.upper)
        attempts: list[tuple[Indices | None, Floats, float]] = [
            (quantity.cells_around(changed), np.where(free, np.abs(change), 0.0), 1.0),
            (None, np.where(movable, exchange.max_norm(change), 0.0), _LARGEST_SHIFT),
        ]
        for cells, direction, farthest in attempts:
            held = quantity.integrals(box.target, cells)

            def defects_of(
                trial: Floats, cells: Indices | None = cells, held: Floats = held
            ) -> Floats:
                return components.sum(quantity.integrals(trial, cells) - held) - gains

            start = box.with_target(values)
            values, defects = self._remove_defects(
                defects_of, start, direction, secant, sizes, farthest
            )
            if not exchange.on_any_rank((np.abs(defects) > _PROMISED / 10 * sizes).any()):
                break
        return values, defects

    def _remove_defects(
        self,
        defects_of: Callable[[Floats], Floats],
        start: Box,
        direction: Floats,
        secant: Floats,
        sizes: Floats,
        farthest: float,
    ) -> tuple[Floats, Floats]:
        """The ``clip(start + s · direction)`` with no defect on any component, and what is left."""
        components, origin = self._components, start.target
        values, defects, last = origin, defects_of(origin), np.zeros(self._components.count)
        has_room = np.where(
            defects[components.label] > 0, origin > start.lower, origin < start.upper
        )
        slopes = components.sum(secant * direction * has_room)

        def evaluate(shares: Floats) -> tuple[Floats, Floats, Flags]:
            nonlocal values, defects, last, slopes
            if components.on_any_rank([shares.any()])[0]:
                moved = np.clip(
                    origin + shares[components.label] * direction, start.lower, start.upper
                )
                values, before, step = (
                    np.where(direction > 0, moved, origin),
                    defects,
                    shares - last,
                )
                defects, last = defects_of(values), shares
                slopes = ratio((defects - before) * np.sign(step), np.abs(step))
            return defects, slopes, np.abs(defects) > _AIM * sizes

        find_roots(evaluate, slopes, components, farthest)
        return values, defects

    def _total(self, by_component: Floats) -> float:
        return self.discretization.graph.exchange.global_sum(self._components.total(by_component))[
            0
        ]

    def potential(self, field: int) -> Floats:
        raise ValueError("With conserved=, a correction has no flux potential.")


def _plain_mass(u: ufl.core.expr.Expr) -> ufl.Form:
    return u * ufl.dx


def _alone(problems: Problems, k: int) -> Problems:
    fallback = problems.fallback
    return problems._replace(
        fields=[problems.fields[k]], fallback=fallback and (lambda: _alone(fallback(), k))
    )
