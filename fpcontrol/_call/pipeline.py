"""The stages of a call, which the step, ``conserved=``, `Remap` and the systems share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from dolfinx import fem

from fpcontrol._arrays import Floats
from fpcontrol._call.diagnostics import Diagnostics
from fpcontrol._correction.core import Core, Plan
from fpcontrol._correction.correction import Correction
from fpcontrol._correction.history import Defects, History
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.record import CallRecord
from fpcontrol._correction.reporting import new_report, report_of_field, worst_figures
from fpcontrol._correction.tolerance import Run
from fpcontrol._fem.bounds.reader import (
    BoundsReader,
    bounds_of_each,
    explain_jumps,
    read_each,
    total_reader,
)
from fpcontrol._fem.bounds.values import node_values
from fpcontrol._fem.dirichlet.conditions import conditions_of_each
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.fields import Fields, Place, Spaces
from fpcontrol._fem.options import StepOptions
from fpcontrol._fem.problems import ProblemReader, Reading
from fpcontrol._petsc.notice import Notice
from fpcontrol._solvers.catalogue import SolverConfig
from fpcontrol.bounds import Bounds
from fpcontrol.errors import InfeasibleBoundsError, about_field, naming_fields
from fpcontrol.report import Report


class Corrected(NamedTuple):
    """A correction that is not yet written.

    Attributes:
        plan: Its plan.
        corrections: The correction of each field.
        record: The record for the derivative.
        defects: The tolerated defects, which the run's history must remember.
    """

    plan: Plan
    corrections: list[Correction]
    record: CallRecord
    defects: Defects | None


class Pipeline:
    """Some fields with their graphs, and the stages that correct them. All is collective.

    A caller begins with `begin_call`. It then reads, corrects, writes and reports. `correct` is
    `plan`, `check` and `solve`, for a caller that need not look at the plan in between.

    Attributes:
        fields: The fields.
        discretization: Their graphs.
        solver_graphs: The graphs of the core: those, or under ``conserved=`` a copy.
        reader: Reads the input of each call.
        core: Brings it within its bounds.
        at_points: Whether the bounds need hold only at the element's points.
        version: Counts the changes of the weights.
        reset_notice: Tells all ranks that one has reset the ledger. It arrives before any change.
    """

    def __init__(self, V: Spaces, solver: SolverConfig, options: StepOptions) -> None:
        self.fields = fields = Fields(V)
        self.options = options
        self.solver = solver
        conditions = conditions_of_each(fields, options.bcs)
        self.discretization = discretization = Discretization(
            fields.subspaces[0],
            weight=options.weight,
            periodic=options.periodic,
            degree=options.quadrature_degree,
            measure=options.measure,
            walls=options.walls,
        )
        self.owner = discretization.owner
        options.check_same_on_all_ranks(discretization.graph.comm)
        self.diagnostics = Diagnostics(discretization.log, fields, options.on_infeasible, solver)
        previous = [
            node_values(discretization, subspace, options.previous, name="previous", largest=True)
            for subspace in (fields.subspaces if options.previous is not None else ())
        ]
        total = total_reader(discretization, fields, options.total)
        self.reader = ProblemReader(discretization, conditions, total, previous)
        self.at_points = options.bounds_only_points(discretization)

        self.solver_graphs = discretization.space_graphs
        if options.conserved is not None:
            self.solver_graphs = discretization.space_graphs.copy()
        self.core = self.create_core(len(fields), solver)
        self.version = 0
        self.reset_notice = Notice()
        self._follows_mesh = False
        self.owner.clean_up()

    def create_core(self, fields: int, solver: SolverConfig) -> Core:
        """Return a core for so many fields on the solvers' graphs."""
        discretization = self.discretization
        return Core(
            self.solver_graphs.graphs,
            fields=fields,
            solver=replace(
                solver,
                high_order=discretization.basis.bernstein and discretization.cell_nodes is None,
            ),
            policy=self.options.on_infeasible,
            boundary=self.options.boundary,
            neighbour_range=discretization.neighbour_range,
            mass_tolerance=self.options.mass_tolerance,
        )

    def create_history(self, rows: int) -> History:
        """Return an empty history of the masses of so many fields."""
        return History(self.discretization.graphs, rows, self.discretization.part_keys)

    def bounds_readers(self, bounds: Bounds | Sequence[Bounds]) -> list[BoundsReader]:
        """Return the reader of each field's bounds."""
        readers = []
        with naming_fields(self.fields.labels):
            for field, pair in enumerate(bounds_of_each(self.fields, bounds)):
                with about_field(field):
                    subspace = self.fields.subspaces[field]
                    readers.append(BoundsReader(self.discretization, subspace, pair))
        return readers

    def update_weight(self) -> None:
        """Assemble the masses again, for the weight and the mesh as they are now."""
        self.version += 1
        self.discretization.update_values()

    def begin_call(self) -> None:
        """Note that the mesh may have moved since the last call."""
        self._follows_mesh = False

    def follow_mesh(self) -> None:
        """Make the masses those of the mesh as it is now.

        Only a change of values needs them, so a call that has nothing to correct never gets here.
        """
        if not self._follows_mesh:
            if self.discretization.mesh_has_moved(self.solver_graphs, self.reset_notice):
                self.update_weight()
            self._follows_mesh = True

    def deliver_notice(self) -> None:
        """Let a reset of the ledger arrive now."""
        exchange = self.discretization.graph.exchange
        self.reset_notice.deliver(exchange.on_any_rank(self.reset_notice.is_posted))

    def owned_dofs(self, places: Sequence[Place]) -> list[Floats]:
        """Return each field's owned dofs, with one value across a periodic seam.

        They may be views of the user's functions, so do not write to them.
        """
        dofs = self.fields.owned_dofs(places)
        if self.discretization.basis.seam is None:
            return dofs
        self.follow_mesh()
        joined = []
        for field, values in enumerate(dofs):
            with about_field(field):
                joined.append(self.discretization.join_seam(values))
        return joined

    def read(
        self,
        places: Sequence[Place],
        bounds: Sequence[BoundsReader],
        fixed: Sequence[FixedNodes] | None = None,
    ) -> Reading:
        """Read the dofs, the bounds and, unless they are given, the Dirichlet nodes."""
        dofs = self.owned_dofs(places)
        fixed = fixed or self.reader.fixed_now(dofs)
        if self.at_points:
            return self.reader.read_at_points(dofs, bounds, fixed)
        return self.reader.read(dofs, read_each(bounds), fixed)

    def correct(
        self,
        problems: Problems,
        masses: Mapping[int, float],
        fallback: Callable[[], Problems] | None,
        run: Run | None,
        bounds: Sequence[BoundsReader],
    ) -> Corrected:
        """Plan, fall back, check and solve. No function changes."""
        plan = self.plan(problems, masses, fallback)
        defects = self.check(plan, run, bounds) if plan.infeasibility else None
        corrections, record = self.solve(plan)
        return Corrected(plan=plan, corrections=corrections, record=record, defects=defects)

    def plan(
        self,
        problems: Problems,
        masses: Mapping[int, float],
        fallback: Callable[[], Problems] | None = None,
        core: Core | None = None,
    ) -> Plan:
        """Ask whether the mass fits, and choose the open Dirichlet nodes and the relaxation.

        If it does not fit, the boxes go towards those of the ``fallback`` until it does.
        """
        self.follow_mesh()
        core = core or self.core
        plan = core.plan(problems, masses)
        if plan.infeasibility and fallback is not None:
            return core.plan_with_fallback(plan, fallback(), masses)
        return plan

    def solve(self, plan: Plan, core: Core | None = None) -> tuple[list[Correction], CallRecord]:
        """Carry out a plan, with the core that made it."""
        if plan.projected and self.core.graphs.nodes.components.several:
            self.diagnostics.of_masses_of_pieces()
        return (core or self.core).solve(plan)

    def fallback(
        self, reading: Reading, bounds: Sequence[BoundsReader], field: int | None = None
    ) -> Callable[[], Problems] | None:
        """Under ``enforce="nodes"``, return a reader of the boxes of ``"everywhere"``.

        It gives those of one field, or for None of all.
        """

        def read() -> Problems:
            limits = [reader.read_for_points() for reader in bounds]
            problems = self.reader.read(reading.dofs, limits, reading.fixed).problems
            return problems if field is None else problems.of_field(field)

        return None if reading.points is None else read

    def check(
        self, plan: Plan, run: Run | None, bounds: Sequence[BoundsReader], statement: str = ""
    ) -> Defects | None:
        """Raise unless the plan's mass defect is tolerated. Return what adds up over the run.

        A ``statement`` takes the place of the core's own in the error.
        """
        verdict = self.core.check(plan, run)
        if verdict.accepted:
            return verdict.defects
        assert plan.infeasibility is not None
        description = plan.infeasibility.describe(verdict.field)
        defects = plan.infeasibility.defects.max(axis=0)
        place = self.discretization.describe_piece(self.core.graphs, defects)
        causes = description.causes
        if place and self.options.walls is not None:
            causes = f"walls= that enclose this piece; {causes}"
        with about_field(description.field):
            raise InfeasibleBoundsError(
                f"{statement or description.statement}{place} Likely causes: {causes}; or a "
                "bug upstream. To go on anyway, pass on_infeasible='keep-bounds' or 'keep-mass'"
                f"{', or a larger mass_tolerance=' if run else ''}."
                f"{explain_jumps(bounds)}{verdict.advice}"
            )

    def corrected_dofs(self, reading: Reading, corrections: Sequence[Correction]) -> list[Floats]:
        """Return each field's corrected dofs. Those that no change reaches keep their bits."""
        discretization = self.discretization
        results = list(reading.dofs)
        for field, correction in enumerate(corrections):
            if correction.changed:
                before = reading.problems.fields[field].box
                after = before.with_target(before.target.copy())
                correction.changes.write_into(discretization.graph, after)
                results[field] = discretization.basis.updated_dofs(
                    results[field], before.target, after.target
                )
        return results

    def write_in_place(
        self, places: Sequence[Place], reading: Reading, corrections: Sequence[Correction]
    ) -> None:
        """Change the functions that were read, and update their ghosts."""
        graph = self.discretization.graph
        box = reading.problems.fields[0].box
        results: Sequence[Floats | None] = [None]
        is_view = box.target is reading.dofs[0] and isinstance(places[0][1], slice)
        # One of several fields may be the bound of another, and must not change before it.
        if len(places) > 1 or not is_view:
            corrected = self.corrected_dofs(reading, corrections)
            results = [
                dofs if correction.changed else None
                for dofs, correction in zip(corrected, corrections, strict=True)
            ]
        elif corrections[0].changed:
            corrections[0].changes.write_into(graph, box)
        self.fields.write(places, results)

    def function(self, nodes: Floats, name: str, field: int) -> fem.Function:
        """Return a new Function with these nodes. One file may hold those of all fields."""
        discretization = self.discretization
        unique_name = f"{name}_{field}" if len(self.fields) > 1 else name
        return discretization.subspace.function(discretization.basis.to_dofs(nodes), unique_name)

    def report(
        self, places: Sequence[Place], problems: Problems, corrections: Sequence[Correction]
    ) -> Report:
        """Return the report of a call, and log it."""
        reports = [
            report_of_field(correction, max(problem.violation, problems.total_violation))
            for problem, correction in zip(problems.fields, corrections, strict=False)
        ]
        report = new_report(Report, worst_figures(reports)) if self.fields.several else reports[0]
        self.diagnostics.of_call(places, problems, corrections, report)
        return report
