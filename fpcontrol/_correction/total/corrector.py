"""Corrections by a solver of fields whose sum has bounds."""

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import LOWER, UPPER, Flags, Floats, Sides, ratio
from fpcontrol._correction.base import SOLVER_ERROR, ActiveSet, Corrector, Outcome, Relaxation
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.total.block import BlockBox
from fpcontrol._correction.total.gale import GaleTest
from fpcontrol._correction.total.projection import JointMeasurement, TotalProjection
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._petsc.options import Options
from fpcontrol._solvers.base import Solution, Solver, SolverProblem

_TOO_SMALL = "One field is too small beside the others for a derivative with total=."


class TotalCorrector(Corrector[JointMeasurement]):
    """The corrector for fields whose sum has bounds.

    1. Check that the masses fit together, and make the relaxation if they do not.
    2. Fix the fields that are saturated, and run the solver on the others.
    3. Let a `TotalProjection` make the bounds and the masses exact.
    """

    def __init__(self, graph: FluxGraph, fields: int, solver: Solver, options: Options) -> None:
        self._graph = graph
        self._solver = solver
        self._projection = TotalProjection(graph, fields, options)

    @property
    def tao(self) -> PETSc.TAO:
        return self._solver.tao

    def measure(self, problems: Problems) -> JointMeasurement:
        return self._projection.measure(problems)

    def correct(self, measurement: JointMeasurement, relaxation: Relaxation) -> Outcome:
        graph = self._graph
        workspace = self._projection.workspace
        admissible = self._projection.admissible_set(measurement, relaxation)
        saturated_sides, capacities = admissible.gale.saturated(in_cells=not graph.dimension)

        for_solver = workspace.values_in_other_bounds
        for_solver.values[:] = admissible.box.values
        if any(admissible.mass_changes.is_changed):
            self._shift_to_fitting_masses(for_solver, admissible.gale)
        is_unfixed = self._set_up(for_solver, admissible.box, saturated_sides, capacities)
        solutions = self._solve(for_solver, is_unfixed, measurement.problems)

        # This shares the solver's values, and has the bounds that must hold in the end.
        result = workspace.values_in_bounds
        corrections, massless_sides = self._projection.make_exact(admissible, result, solutions)
        if not self._solver.finds_optimum:
            return Outcome(corrections=corrections, active_sets=[])

        sides = np.zeros(result.values.shape, np.int8)
        for field, solution in solutions.items():
            sides[field] = np.asarray(solution.sides)
        held = saturated_sides.T[:, graph.components.label]
        held[:, graph.massless] = massless_sides
        was_scaled = graph.dimension and capacities[saturated_sides != 0].any()
        active_set = ActiveSet(
            sides=sides * (held == 0),
            held=held,
            sizes=np.abs(admissible.box.values[:-1]),
            no_derivative=_TOO_SMALL if was_scaled else "",
        )
        return Outcome(corrections=corrections, active_sets=[active_set])

    def _shift_to_fitting_masses(self, box: BlockBox, gale: GaleTest) -> None:
        """Give the values the masses that fit: by scaling, or evenly where a field is zero."""
        components = self._graph.components
        for field, values in enumerate(box.values[:-1]):
            gain = gale.gains[:, field]
            size = gale.sizes[:, field]
            factor = ratio(gain, size)[components.label]
            offset = ratio(np.where(size > 0, 0.0, gain), components.masses)[components.label]
            values += factor * np.abs(values) + offset

    def _set_up(
        self, for_solver: BlockBox, admissible: BlockBox, saturated_sides: Sides, capacities: Floats
    ) -> Flags:
        """Set the solver's box, and return by component and field which are not fixed."""
        graph = self._graph
        components = graph.components
        admissible.drop_implied_upper_bounds(into=for_solver)
        for_solver.lower[:] = admissible.lower

        is_unfixed = saturated_sides == 0
        is_saturated_somewhere = components.on_any_rank(list((~is_unfixed).any(axis=0)))
        for field in np.flatnonzero(is_saturated_somewhere).tolist():
            self._fix_saturated(
                for_solver.values[field],
                admissible.rows[field],
                saturated_sides[:, field],
                capacities[:, field],
            )
        for_solver.restore_zero_sum(is_unfixed, 0.0 if self._solver.finds_optimum else SOLVER_ERROR)

        # With a fixed sum, a single field has no choice.
        is_unfixed &= (is_unfixed.sum(axis=1) > 1)[:, None]
        is_pinned = ~is_unfixed.T[:, components.label] if components.several else ~is_unfixed.T
        if graph.any_massless:
            is_pinned = is_pinned | (graph.mass == 0)
        for field in np.flatnonzero(is_pinned.any(axis=1)).tolist():
            for bounds in (for_solver.lower, for_solver.upper):
                np.copyto(bounds[field], for_solver.values[field], where=is_pinned[field])
        return is_unfixed

    def _fix_saturated(
        self, values: Floats, admissible: Box, sides: Sides, capacities: Floats
    ) -> None:
        """Put a field that has next to no capacity on its bound, plus its shape scaled to fit.

        Where it has none at all, its admissible bounds are closed too, so that the rebalancing
        leaves it there.
        """
        graph = self._graph
        components = graph.components
        label = components.label if components.several else slice(None)
        side = sides[label]
        capacity = np.where(sides != 0, capacities, 0.0)
        fixed = np.where(side == UPPER, admissible.upper, values)
        fixed = np.where(side == LOWER, admissible.lower, fixed)
        if components.on_any_rank([capacity.any()])[0]:
            shape = np.clip(values, admissible.lower, admissible.upper) - fixed
            scale = ratio(capacity, components.sum(graph.mass * np.abs(shape)))
            fixed += scale[label] * shape
        has_mass = graph.mass > 0 if graph.any_massless else True
        np.copyto(values, fixed, where=has_mass)
        is_full = (side != 0) & (capacity[label] == 0) & has_mass
        np.copyto(admissible.lower, fixed, where=is_full)
        np.copyto(admissible.upper, fixed, where=is_full)

    def _solve(self, box: BlockBox, is_unfixed: Flags, problems: Problems) -> dict[int, Solution]:
        """Solve for the rows that are not fixed, and put the solutions into the box's values."""
        graph = self._graph
        has_choice = graph.components.on_any_rank(list(is_unfixed.any(axis=0)))
        rows = np.flatnonzero(has_choice).tolist()
        violations = largest_violations(graph, [box.rows[row] for row in rows])
        if not any(violations):
            return {}
        # One field's bounds shape the fluxes of all.
        is_local = any(problem.is_local for problem in problems.fields)
        for_solver = {
            row: SolverProblem(
                box=box.rows[row],
                violation=violation,
                to_solve=is_unfixed[:, row].copy(),
                is_local=is_local,
            )
            for row, violation in zip(rows, violations, strict=True)
        }
        solutions = self._solver.solve(for_solver)
        for row, solution in solutions.items():
            box.values[row, solution.nodes] = solution.values
        return solutions

    def potential(self, field: int) -> Floats:
        return self._projection.potential(field)

    def iterate(self, field: int) -> Floats:
        return self._projection.iterate(field)
