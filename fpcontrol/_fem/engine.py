"""One call of a step, from the user's functions to the report."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import Correction, Policy, Problems
from fpcontrol._correction.boundary.exchange import BoundaryExchange
from fpcontrol._correction.factory import create_corrector
from fpcontrol._correction.forgiveness import Forgiveness
from fpcontrol._correction.given_mass import shift_to_masses
from fpcontrol._correction.record import (
    CORRECTED,
    UNCORRECTED,
    CallRecord,
    make_report,
    record_call,
    record_idle_call,
)
from fpcontrol._correction.total.conflicts import fits_total, resolve_conflicts
from fpcontrol._fem.bounds.reader import BoundsReader, bounds_of_each, total_reader
from fpcontrol._fem.bounds.values import node_values
from fpcontrol._fem.diagnostics import Diagnostics
from fpcontrol._fem.dirichlet.conditions import conditions_of_each
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.fields import Fields, Place, Spaces, write
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._fem.options import StepOptions
from fpcontrol._fem.problems import ProblemReader
from fpcontrol._graph.graphs import Graphs
from fpcontrol._solvers.catalogue import SolverConfig
from fpcontrol.bounds import Bounds
from fpcontrol.errors import InfeasibleBoundsError
from fpcontrol.report import Report


class Engine:
    """Owns the graphs and the solvers of some fields, and corrects them. All is collective.

    Attributes:
        fields: The fields.
        discretization: Their graphs.
        reader: Reads the input of each call.
        corrector: Brings it within its bounds.
        at_points: Whether the bounds need hold only at the element's points.
        last_call: Its record; None if it failed, or the weights have changed since.
        version: Counts the changes of the weights.
    """

    def __init__(self, V: Spaces, solver: SolverConfig, options: StepOptions) -> None:
        self.fields = fields = Fields(V)
        self.options, self.solver, self.destroyed = options, solver, False
        conditions = conditions_of_each(fields, options.bcs)
        self.discretization = space = Discretization(
            fields.subspaces[0], options.weight, options.periodic
        )
        self.diagnostics = Diagnostics(space.log, options.on_infeasible, solver)
        previous = [
            node_values(space, subspace, options.previous, "previous", True)
            for subspace in (fields.subspaces if options.previous is not None else ())
        ]
        total = total_reader(space, fields, options.total)
        self.reader = ProblemReader(space, conditions, total, previous)
        self.at_points = options.bounds_only_points(space)
        solver = replace(solver, high_order=space.basis.bernstein and space.cell_nodes is None)
        # Fields with weights of their own are corrected one at a time.
        at_once = len(fields) if options.conserved is None else 1
        self.corrector = create_corrector(space.graphs, at_once, solver)
        self._boundary = BoundaryExchange(space.graphs, options.boundary, space.neighbour_range)
        self._forgiveness = Forgiveness(space.graphs, len(fields) + (total is not None))
        self._replayed: Sequence[FixedNodes] | None = None
        self.last_call: CallRecord | None = None
        self.version = 0

    def apply(
        self,
        places: Sequence[Place],
        bounds: Sequence[BoundsReader],
        masses: Mapping[int, float],
        targets: Sequence[Floats] = (),
        policy: Policy | None = None,
    ) -> Report:
        """One call: read, shift, open, correct, restore, write, report.

        With ``targets``, their correction takes the place of the fields. ``policy`` replaces
        ``on_infeasible``. No attempt that fails changes anything.
        """
        self.last_call, space = None, self.discretization
        # 1. Read the dofs, the bounds and the conditions into a problem for each field.
        dofs = targets or self.fields.owned_dofs(places)
        if is_periodic := space.basis.seam is not None:
            self._follow_mesh()
            dofs = list(map(space.join_seam, dofs))
        outcome = None
        if self.at_points:
            # The box for point values can be too tight for a mass that fits. The plain one may not.
            with contextlib.suppress(InfeasibleBoundsError):
                given = self.reader.read(dofs, bounds, "raise", self._replayed, at_points=True)
                outcome = self._correct(given, masses)
        if outcome is None:
            policy = policy or self.options.on_infeasible
            given = self.reader.read(dofs, bounds, policy, self._replayed)
            # 2. to 5. Shift, open, correct and restore; after a misfit, once more to forgive it.
            try:
                outcome = self._correct(given, masses)
            except InfeasibleBoundsError as error:
                given = _after_misfit(given, error, bounds)
            outcome = outcome or self._correct(given, masses)
        corrections, record = outcome
        # 6. Write the dofs.
        self._write(places, dofs, given, corrections, dofs_are_new=is_periodic or bool(targets))
        # 7. Report.
        self.last_call, report = record, make_report(given, corrections, self.fields.several)
        self.diagnostics.of_call(places, bounds, corrections, report)
        return report

    def _correct(
        self, given: Problems, masses: Mapping[int, float]
    ) -> tuple[list[Correction], CallRecord]:
        """Steps 2 to 5: the correction of each field, and the record for the derivative."""
        space, remembers = self.discretization, self.options.has_history and not self._replayed
        if not (masses or given.needs_work()):
            if remembers:
                self._forgiveness.remember(given.holdings)
            record = record_idle_call(given) if self.solver.finds_optimum else UNCORRECTED
            return [Correction()] * len(given.fields), record

        # Only a change of values needs the masses, so only now is the mesh looked at.
        if space.basis.seam is None:
            self._follow_mesh()
        problems = given if given.total is None else resolve_conflicts(space.graph, given)
        # 2. Shift the targets to any given masses.
        problems, shifts = (
            shift_to_masses(space.graphs, problems, masses) if masses else (problems, {})
        )
        # 3. Open the Dirichlet nodes that must supply mass, and 4. correct.
        problems, solution = self._boundary.open_and_correct(problems, self.corrector)
        corrections, active_sets = solution
        gave_way, remnants = {correction.relaxed for correction in corrections}, None
        if given.at_points and any(gave_way) and fits_total(space.graphs, problems):
            raise InfeasibleBoundsError("The masses need a wider box than that for point values.")
        if "mass" in gave_way and self.options.on_infeasible == "raise":
            remnants = self._forgiveness.judge(problems, corrections, adds_up=remembers)
        if remembers:
            self._forgiveness.remember(given.holdings, remnants)
        record = record_call(problems, solution, shifts) if active_sets else CORRECTED
        # 5. Restore the values of the open nodes.
        if shifts or problems.any_open:
            corrections = self._boundary.restore(given, problems, corrections)
        return corrections, record

    def _write(
        self,
        places: Sequence[Place],
        dofs: Sequence[Floats],
        given: Problems,
        corrections: Sequence[Correction],
        dofs_are_new: bool,
    ) -> None:
        """Write the corrected dofs, and update the ghosts."""
        space = self.discretization
        results: list[Floats | None] = [own if dofs_are_new else None for own in dofs]
        for k, correction in enumerate(corrections):
            box, is_view = given.fields[k].box, isinstance(places[k][1], slice) and not dofs_are_new
            if not correction.changed:
                continue
            if box.target is not dofs[k]:
                after = box.with_target(box.target.copy())
                correction.changes.write_into(space.graph, after)
                results[k] = space.basis.updated_dofs(dofs[k], box.target, after.target)
            elif is_view and len(dofs) == 1:
                correction.changes.write_into(space.graph, box)
            else:
                # One field may be the bound of another, and must not change before it.
                results[k] = correction.changes.applied_to(box.target)
        write(places, results, has_ghosts=space.graph.exchange.parallel)

    def readers(
        self, bounds: Bounds | Sequence[Bounds], lasting: bool = True
    ) -> list[BoundsReader]:
        """The reader of each field's bounds, which serve in every call if they are ``lasting``."""
        each = zip(self.fields.subspaces, bounds_of_each(self.fields, bounds), strict=True)
        readers = [
            BoundsReader(self.discretization, *pair, lasting=lasting, of_points=self.at_points)
            for pair in each
        ]
        if not lasting:
            self.diagnostics.of_bounds_for_one_call(readers)
        return readers

    def potential(self, field: int) -> Floats:
        """The flux potential of the last call, at the nodes."""
        if self.last_call is None or not self.last_call.corrected:
            return np.zeros(self.discretization.graph.size)
        return self.corrector.potential(field)

    def reweigh(self) -> None:
        """Follow the weight and the mesh."""
        self._follow(self.discretization.reweigh())
        self.version += 1

    def _follow_mesh(self) -> None:
        if self.discretization.mesh_has_moved():
            self.reweigh()

    def _follow(self, relinked: bool) -> None:
        self.last_call = None
        self.corrector.reweigh(relinked)
        self._boundary.reweigh(relinked)

    @contextlib.contextmanager
    def replaying(
        self, fixed: Sequence[FixedNodes], graphs: Graphs, version: int
    ) -> Iterator[None]:
        """Work with the conditions and the weights of a recorded call, and remember nothing."""
        live, now = self.discretization.graphs, self.version
        entries = live.entries() if version != now else []
        self._replayed, self.version = fixed, version
        if entries:
            self._follow(live.reweigh(graphs.entries()))
        try:
            yield
        finally:
            self._replayed, self.version = None, now
            if entries:
                self._follow(live.reweigh(entries))

    def alive(self) -> "Engine":
        """This engine, unless it has been destroyed."""
        if self.destroyed:
            raise ValueError("This step has been destroyed.")
        return self

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if not self.destroyed:
            self.destroyed = True
            self.corrector.destroy()
            self.discretization.destroy()


def _after_misfit(
    given: Problems, error: InfeasibleBoundsError, bounds: Sequence[BoundsReader]
) -> Problems:
    """The problems with the bounds kept, which shows whether the misfit is small enough to forgive.

    A policy other than ``"raise"`` has already let something give way, so its error is final.
    """
    refusal = f"{error}{next(filter(None, [own.explain_jumps() for own in bounds]), '')}"
    if given.policy != "raise":
        raise InfeasibleBoundsError(refusal) from None
    return given._replace(policy="keep-bounds", refusal=refusal)
