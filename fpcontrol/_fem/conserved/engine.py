"""One call of a step that keeps ``∫ θ(u) dx``.

With the secant ``w = (θ(u) − θ(t)) / (u − t)`` between the result and the target, that integral is
kept if ``∫ w (u − t) dx = 0``, which is what a step with the weight ``w`` does. So the call guesses
``u``, corrects ``t`` with that weight, and repeats until the guess is good to a small share of the
moved mass. The nodes that gave mass then give a little more or less, until the integral is exact.
"""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np
import ufl

from fpcontrol._arrays import Flags, Floats, Indices, ratio
from fpcontrol._correction.base import Correction, Holding, Policy, Problems
from fpcontrol._correction.changes import restate
from fpcontrol._correction.feasibility import GO_ON
from fpcontrol._correction.forgiveness import Forgiveness
from fpcontrol._correction.given_mass import shift_to_masses
from fpcontrol._correction.record import UNCORRECTED, CallRecord
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.conserved.exactness import remove_defects
from fpcontrol._fem.conserved.quantity import ConservedQuantity
from fpcontrol._fem.engine import Engine
from fpcontrol._fem.fields import Place, Spaces
from fpcontrol._fem.options import StepOptions
from fpcontrol._graph.box import Box
from fpcontrol._solvers.base import FieldProblem
from fpcontrol._solvers.catalogue import SolverConfig
from fpcontrol.errors import ConvergenceError, InfeasibleBoundsError
from fpcontrol.report import Report

# The rounds end once the secant misses no more than this share of the moved mass. The last change
# spreads that miss over all who gave, so it bounds what passes between two separate fronts.
_GOOD_SECANT, _MAX_ROUNDS = 0.01, 12
# Relative to ∫|θ|: the defect to aim for, and the one that is promised.
_AIM, _PROMISED = 1e-14, 1e-12
# A node counts as dry if its slope is below this share of the steepest.
_FLAT = 1e-10
# Where all nodes must take part, they move by at most so many times the largest change.
_FARTHEST = 1e3


class ConservingEngine(Engine):
    """An `Engine` that gives its graphs the secant weights of one field after the other."""

    def __init__(self, V: Spaces, solver: SolverConfig, options: StepOptions) -> None:
        super().__init__(V, solver, options)
        space, given = self.discretization, options.conserved
        if isinstance(given, Sequence):
            each = self.fields.one_for_each(given, "conserved")
        else:
            each = [given] * len(self.fields)
        quantities = {
            id(own): ConservedQuantity(space, own or _plain_mass)
            for own in {id(c): c for c in each}.values()
        }
        self._quantities = [quantities[id(own)] for own in each]
        self._histories = [Forgiveness(space.graphs, 1) for _ in each]
        # Those of the mesh: the graph's own change with the flat parts of θ.
        self._components = space.graphs.joined().components
        self._first_call = True

    def apply(
        self,
        places: Sequence[Place],
        bounds: Sequence[BoundsReader],
        masses: Mapping[int, float],
        targets: Sequence[Floats] = (),
        policy: Policy | None = None,
    ) -> Report:
        self._refuse_own_inputs(places)
        return super().apply(places, bounds, masses, targets, policy)

    def _correct(
        self, given: Problems, masses: Mapping[int, float]
    ) -> tuple[list[Correction], CallRecord]:
        corrections, remembered = [Correction()] * len(given.fields), {}
        busy = [
            k for k, p in enumerate(given.fields) if p.violation or k in masses or self._first_call
        ]
        if busy:
            self._follow_mesh()
        for k in busy:
            alone = given._replace(fields=[given.fields[k]])
            (corrections[k], linear), remnants = self._correct_field(k, alone, masses.get(k)), None
            if corrections[k].relaxed and given.at_points:
                raise InfeasibleBoundsError("The mass needs a wider box.")
            if corrections[k].relaxed == "mass" and self.options.on_infeasible == "raise":
                remnants = self._histories[k].judge(linear, [corrections[k]], adds_up=True)
            remembered[k] = linear.holdings, remnants
        self._first_call = False
        for k, entry in remembered.items():
            self._histories[k].remember(*entry)
        return corrections, UNCORRECTED

    def _refuse_own_inputs(self, places: Sequence[Place]) -> None:
        """θ may read other components of the one field's function, but nothing that changes."""
        for u, index in places:
            changes_alone = len(places) == 1 and not isinstance(index, slice)
            inputs = (term for quantity in self._quantities for term in quantity.inputs)
            if not changes_alone and any(term.x._cpp_object is u.x._cpp_object for term in inputs):
                raise ValueError(
                    "conserved reads a function that this step changes. Use its argument for the "
                    "field itself, and a step of its own for each field that another one reads."
                )

    def _correct_field(
        self, k: int, given: Problems, mass: float | None
    ) -> tuple[Correction, Problems]:
        """One field's correction, and the last linear problem on the way."""
        space, quantity, (problem,) = self.discretization, self._quantities[k], given.fields
        graph, target = space.graph, problem.box.target
        held = quantity.start(target, problem.violation, space.volumes())
        given = given._replace(holdings=[Holding(held.sum(), np.nan, np.nan)])
        if not problem.violation and mass is None:
            return Correction(), given
        sizes = self._components.sum(np.abs(held))
        start, size = self._total(self._components.sum(held)), self._total(sizes)

        values = np.clip(target, problem.box.lower, problem.box.upper)
        secant = quantity.secants(values)
        for _ in range(_MAX_ROUNDS):
            self._follow(space.use_masses(weights := self._without_flat_parts(secant)))
            goal = None if mass is None else graph.exchange.dot(weights, target) + mass - start
            linear, correction, refusal = self._correct_linear(given, goal)
            guess, values = values, correction.changes.applied_to(target)
            cells = quantity.cells_around(self._matters(values - guess, secant, size))
            secant = secant + quantity.secants(values, cells) - quantity.secants(guess, cells)
            miss = graph.exchange.dot(np.abs(secant - weights), np.abs(values - target))
            # A misfit counts only once the secant is that of the field on its bound.
            if (
                miss
                <= (_PROMISED if correction.relaxed == "mass" else _GOOD_SECANT) * correction.moved
            ):
                break
        if refusal:
            _refuse(start if mass is None else mass, correction.gained, refusal)

        box = linear.fields[0].box
        limits = problem.global_bounds if correction.relaxed == "bounds" else (box.lower, box.upper)
        bounded = problem._replace(box=Box(target, *limits))
        sizes += self._components.sum(weights * np.abs(values - target))
        values, defects = self._make_exact(quantity, bounded, values, weights, secant, sizes)
        if correction.relaxed != "mass" and graph.exchange.any(
            (np.abs(defects) > _PROMISED * sizes).any()
        ):
            raise ConvergenceError(
                "No change of the field within its bounds made the conserved quantity exact. The "
                "field is unchanged. If θ jumps, as a sharp latent heat does, smooth the jump."
            )
        exact = correction._replace(gained=correction.gained + self._total(defects), size=size)
        return restate(graph, [target], [values], [exact])[0], linear

    def _without_flat_parts(self, secant: Floats) -> Floats:
        volumes = self.discretization.volumes()
        steepest = self.discretization.graph.exchange.largest(ratio(secant, volumes))
        return np.where(secant > _FLAT * steepest * volumes, secant, 0.0)

    def _matters(self, change: Floats, secant: Floats, size: float) -> Flags:
        """The nodes whose change counts. All others together change the integral by round-off."""
        graph, change = self.discretization.graph, np.abs(change)
        is_large = change > _FLAT * graph.exchange.largest(change)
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

        That gain is zero, unless a boundary, a given mass or a misfit had a part. The free nodes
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
            (None, np.where(movable, exchange.largest(change), 0.0), _FARTHEST),
        ]
        for cells, direction, farthest in attempts:
            held = quantity.integrals(box.target, cells)

            def defects_of(
                trial: Floats, cells: Indices | None = cells, held: Floats = held
            ) -> Floats:
                return components.sum(quantity.integrals(trial, cells) - held) - gains

            values, defects = remove_defects(
                exchange,
                components,
                defects_of,
                box.with_target(values),
                direction,
                secant,
                _AIM * sizes,
                farthest,
            )
            if not exchange.any((np.abs(defects) > _PROMISED / 10 * sizes).any()):
                break
        return values, defects

    def _correct_linear(
        self, given: Problems, mass: float | None
    ) -> tuple[Problems, Correction, str]:
        """Steps 2 to 5 of a call under today's weights. A misfit keeps the bounds for now."""
        problems, refusal = given, ""
        if mass is not None:
            problems = shift_to_masses(self.discretization.graphs, given, {0: mass})[0]
        try:
            opened, (corrections, _) = self._boundary.open_and_correct(problems, self.corrector)
        except InfeasibleBoundsError as error:
            problems, refusal = problems._replace(policy="keep-bounds"), str(error)
            opened, (corrections, _) = self._boundary.open_and_correct(problems, self.corrector)
        if mass is not None or opened.any_open:
            corrections = self._boundary.restore(given, opened, corrections)
        return opened, corrections[0], refusal

    def _total(self, by_component: Floats) -> float:
        return self.discretization.graph.exchange.sum(self._components.total(by_component))[0]

    def potential(self, field: int) -> Floats:
        raise ValueError("With conserved=, a correction has no flux potential.")


def _plain_mass(u: ufl.core.expr.Expr) -> ufl.Form:
    return u * ufl.dx


def _refuse(amount: float, misfit: float, refusal: str) -> NoReturn:
    causes = refusal[refusal.find("Likely causes") :] if "Likely causes" in refusal else GO_ON
    raise InfeasibleBoundsError(
        f"The conserved quantity {amount:.9g} does not fit the bounds: it is "
        f"{abs(misfit):.3g} too {'small' if misfit > 0 else 'large'}. {causes}"
    )
