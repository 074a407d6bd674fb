"""One call of a step, from the user's functions to the report."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import Correction, Problems
from fpcontrol._correction.core import Core
from fpcontrol._correction.record import UNCORRECTED, CallRecord, make_report, record_idle_call
from fpcontrol._correction.tolerance import History, Run
from fpcontrol._fem.bounds.reader import (
    BoundsReader,
    bounds_of_each,
    explain_jumps,
    read_each,
    total_reader,
)
from fpcontrol._fem.bounds.values import node_values
from fpcontrol._fem.diagnostics import Diagnostics
from fpcontrol._fem.dirichlet.conditions import conditions_of_each
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.fields import Fields, Place, Spaces, write, write_copy
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._fem.options import StepOptions
from fpcontrol._fem.problems import ProblemReader
from fpcontrol._graph.graphs import Graphs
from fpcontrol._solvers.catalogue import SolverConfig
from fpcontrol.bounds import Bounds
from fpcontrol.errors import about_field, naming_fields
from fpcontrol.report import Report


class Engine:
    """Holds the graphs and the core for some fields, and corrects them. All is collective.

    Attributes:
        fields: The fields.
        discretization: Their graphs.
        reader: Reads the input of each call.
        core: Brings it within its bounds.
        at_points: Whether the bounds need hold only at the element's points.
        last_call: Its record; None if it failed, or the weights have changed since.
        version: Counts the changes of the weights.
    """

    def __init__(self, V: Spaces, solver: SolverConfig, options: StepOptions) -> None:
        self.fields = fields = Fields(V)
        self.options, self.solver = options, solver
        conditions = conditions_of_each(fields, options.bcs)
        self.discretization = space = Discretization(
            fields.subspaces[0],
            options.weight,
            options.periodic,
            options.quadrature_degree,
            options.measure,
        )
        self.owner = space.owner
        options.check_same_on_all_ranks(space.graph.comm)
        self.diagnostics = Diagnostics(space.log, fields, options.on_infeasible, solver)
        previous = [
            node_values(space, subspace, options.previous, "previous", True)
            for subspace in (fields.subspaces if options.previous is not None else ())
        ]
        total = total_reader(space, fields, options.total)
        self.reader = ProblemReader(space, conditions, total, previous)
        self.at_points = options.bounds_only_points(space)
        solver = replace(solver, high_order=space.basis.bernstein and space.cell_nodes is None)
        self.core = Core(
            space.graphs,
            len(fields),
            solver,
            options.on_infeasible,
            options.boundary,
            space.neighbour_range,
            options.mass_tolerance,
        )
        self._history = History(space.graphs, len(fields) + (total is not None))
        self.last_call: CallRecord | None = None
        self.version = 0
        # The fields whose mass the last call changed; None if that call is not known.
        self._mass_changed: set[int] | None = set()
        self.owner.clean_up()

    def apply(
        self,
        places: Sequence[Place],
        bounds: Sequence[BoundsReader],
        masses: Mapping[int, float],
        out: Sequence[Place] = (),
    ) -> Report:
        """One call. With ``out`` the result goes there. A call that fails changes nothing."""
        with naming_fields(lambda: self.fields.labels(places)):
            return self._apply(places, bounds, masses, out)

    def _apply(
        self,
        places: Sequence[Place],
        bounds: Sequence[BoundsReader],
        masses: Mapping[int, float],
        out: Sequence[Place],
    ) -> Report:
        self.last_call, space = None, self.discretization
        self._mass_changed = None
        remarks = functools.partial(explain_jumps, bounds)
        # 1. Read the dofs, the bounds and the conditions into a problem for each field.
        dofs = self.owned_dofs(places)
        points = None
        if self.at_points:
            given, points = self.reader.read_at_points(dofs, bounds, remarks)
        else:
            given = self.reader.read(dofs, read_each(bounds), remarks)
        # 2. Plan, judge and correct.
        corrections, record = self._correct(given, masses, not (out or self.reader.replayed))
        # 3. Write the dofs.
        if (
            points is not None
            and space.graph.any_massless
            and any(c.tightened for c in corrections)
        ):
            results = self.corrected_dofs(dofs, given, corrections)
            write_copy(places, out or places, points.clipped_where_massless(space, results))
        elif out or space.basis.seam is not None:
            write_copy(places, out or places, self.corrected_dofs(dofs, given, corrections))
        else:
            self._write(places, dofs, given, corrections)
        # 4. Report.
        self.last_call, report = record, make_report(given, corrections, self.fields.several)
        self._mass_changed = {k for k, c in enumerate(corrections) if c.relaxed == "mass"}
        self._mass_changed.update(masses)
        self.diagnostics.of_call(places, given, corrections, report)
        return report

    def owned_dofs(self, places: Sequence[Place]) -> list[Floats]:
        """Each field's owned dofs, with one value across a periodic seam. Do not write to them."""
        dofs = self.fields.owned_dofs(places)
        if self.discretization.basis.seam is None:
            return dofs
        self.follow_mesh()
        joined = []
        for field, values in enumerate(dofs):
            with about_field(field):
                joined.append(self.discretization.join_seam(values))
        return joined

    def _correct(
        self, given: Problems, masses: Mapping[int, float], fed_back: bool
    ) -> tuple[list[Correction], CallRecord]:
        """The correction of each field, and the record for the derivative."""
        if masses or given.needs_work():
            # Only a change of values needs the masses, so only now is the mesh looked at.
            if self.discretization.basis.seam is None:
                self.follow_mesh()
            plan = self.core.plan(given, masses)
            run = Run(self._history, given.totals, fed_back, given_masses=masses)
            remnants = self.core.judge(plan, run)
            corrections, record = self.core.carry_out(plan)
        else:
            corrections, remnants = [Correction()] * len(given.fields), None
            record = record_idle_call(given) if self.solver.finds_optimum else UNCORRECTED
        if not self.reader.replayed:
            self._history.remember(given.totals, remnants)
        return corrections, record

    def corrected_dofs(
        self, dofs: Sequence[Floats], given: Problems, corrections: Sequence[Correction]
    ) -> list[Floats]:
        """Each field's dofs after its correction. Those that it does not reach keep their bits."""
        basis, results = self.discretization.basis, list(dofs)
        for k, correction in enumerate(corrections):
            if correction.changed:
                box = given.fields[k].box
                after = box.with_target(box.target.copy())
                correction.changes.write_into(self.discretization.graph, after)
                results[k] = basis.updated_dofs(dofs[k], box.target, after.target)
        return results

    def _write(
        self,
        places: Sequence[Place],
        dofs: Sequence[Floats],
        given: Problems,
        corrections: Sequence[Correction],
    ) -> None:
        """Write the corrected dofs, and update the ghosts."""
        graph, box = self.discretization.graph, given.fields[0].box
        results: Sequence[Floats | None] = [None]
        # One of several fields may be the bound of another, and must not change before it.
        if len(dofs) > 1 or box.target is not dofs[0] or not isinstance(places[0][1], slice):
            pairs = zip(self.corrected_dofs(dofs, given, corrections), corrections, strict=True)
            results = [own if correction.changed else None for own, correction in pairs]
        elif corrections[0].changed:
            corrections[0].changes.write_into(graph, box)
        write(places, results, has_ghosts=graph.exchange.parallel)

    def readers(
        self, bounds: Bounds | Sequence[Bounds], in_every_call: bool = True
    ) -> list[BoundsReader]:
        """The reader of each field's bounds."""
        readers = []
        with naming_fields(self.fields.labels):
            for field, pair in enumerate(bounds_of_each(self.fields, bounds)):
                with about_field(field):
                    subspace = self.fields.subspaces[field]
                    readers.append(
                        BoundsReader(
                            self.discretization, subspace, pair, "", in_every_call, self.at_points
                        )
                    )
        if not in_every_call:
            self.diagnostics.of_bounds_for_one_call(readers)
        return readers

    def potential(self, field: int) -> Floats:
        """Return the flux potential of the last call at the nodes, or refuse if it has none."""
        space = self.discretization
        if space.cell_nodes is None and (space.basis.bernstein or space.is_lumped):
            raise ValueError(
                "potential() needs a continuous element of degree 1 with Gauss's rule, or DG. "
                "Otherwise mass does not move along the entries of the mass matrix."
            )
        if self._mass_changed is None:
            raise ValueError(
                "There is no call whose potential is known: ask after a successful apply, and "
                "before update_weight."
            )
        if field in self._mass_changed:
            raise ValueError(
                "The last call changed this field's mass, by mass= or to keep the bounds. Fluxes "
                "cannot do that, so the change has no potential."
            )
        if self.last_call is None or not self.last_call.corrected:
            return np.zeros(space.graph.size)
        return self.core.corrector.potential(field)

    def update_values(self) -> None:
        """Follow the weight and the mesh."""
        self.discretization.update_values()
        self.last_call, self.version = None, self.version + 1
        self._mass_changed = None

    def follow_mesh(self) -> None:
        """Reweigh if the mesh has moved."""
        if self.discretization.mesh_has_moved():
            self.update_values()

    @contextlib.contextmanager
    def replaying(
        self, fixed: Sequence[FixedNodes], graphs: Graphs, version: int
    ) -> Iterator[None]:
        """Work with the conditions and the weights of a recorded call, and remember nothing."""
        live, now = self.discretization.graphs, self.version
        entries = live.entries() if version != now else []
        self.reader.replayed, self.version = fixed, version
        if entries:
            live.update_values(graphs.entries())
        try:
            yield
        finally:
            self.reader.replayed, self.version = None, now
            if entries:
                live.update_values(entries)
                self.last_call = None
                self._mass_changed = None

    def alive(self) -> "Engine":
        """This engine, unless it has been destroyed."""
        if self.owner.destroyed:
            raise ValueError("This step has been destroyed.")
        return self
