"""Projects old fields onto a new space, and has a step's engine bound them."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import EPSILON, LOWER, UPPER, Floats, ratio
from fpcontrol._correction.base import ROUND_OFF, Correction
from fpcontrol._correction.record import make_report
from fpcontrol._fem.bounds.reader import Limits, explain_jumps, read_each
from fpcontrol._fem.engine import Engine
from fpcontrol._fem.fields import Functions, Place, Spaces, split_into_fields, write
from fpcontrol._fem.graphs.change_detector import ChangeDetector
from fpcontrol._fem.graphs.mass_form import as_weight
from fpcontrol._fem.options import StepOptions
from fpcontrol._graph.box import Box, largest_violation, refuse_not_finite
from fpcontrol._petsc.exchange import dot
from fpcontrol._solvers.catalogue import SolverConfig
from fpcontrol._transfer.gap_mass import bounds_for_gap_mass, bounds_for_sum
from fpcontrol._transfer.gaps import shape_quality
from fpcontrol._transfer.node_mass import NodeMass, node_mass_of
from fpcontrol._transfer.operator import Load, MayBeLarger, Operator
from fpcontrol._transfer.sources import source_for
from fpcontrol._transfer.weights import Weights
from fpcontrol.bounds import Bounds
from fpcontrol.errors import naming_fields
from fpcontrol.report import Report

# The round-off of an intersection and a mass solve, relative to the field's size.
_PROJECTION_ROUND_OFF = 1e-11
# A projection that loses less than this fraction of the variance has lost nothing.
_SAME_VARIANCE = 1e-12


class Transfer:
    """The work of `Remap`: ``u_new = M_C⁻¹ B u_old``, corrected to its bounds and its mass.

    Every method is collective.
    """

    def __init__(
        self,
        old: Spaces,
        new: Spaces,
        bounds: Bounds | Sequence[Bounds] | None,
        solver: SolverConfig,
        options: StepOptions,
        larger: MayBeLarger,
    ) -> None:
        meshes = [split_into_fields(V)[0][0].mesh for V in (old, new)]
        _check_comparable(*meshes)
        self._weights, self._larger = Weights(options.weight, *meshes), larger
        options = replace(options, weight=self._weights.new)
        self._engine = engine = Engine(new, solver, options)
        self.owner = engine.owner
        self._source = source_for(self.owner, old, self._weights.old)
        if self._source.count != len(engine.fields):
            raise ValueError(
                f"The old space has {self._source.count} fields, and the new one "
                f"{len(engine.fields)}."
            )
        self._space = engine.discretization
        self._readers = None if bounds is None else engine.readers(bounds)
        self._shape_quality: Floats | None = None
        self._detectors = list(map(ChangeDetector, meshes, (self._weights.old, self._weights.new)))
        self._operator, self._mass = self._set_up()
        # Compiled now, so that a short run fills the cache for nodes without a compiler.
        needs_variance = bounds is None and self._space.basis.bernstein
        self._variance = self._variance_form() if needs_variance else None

    def _set_up(self) -> tuple[Operator, NodeMass]:
        source = self._source
        operator = Operator(source.space, source.basis, self._space, self._weights, self._larger)
        self.owner.clean_up()
        return operator, node_mass_of(self._space, self._weights.new)

    def _follow_changes(self) -> None:
        self._weights.refresh()
        graph = self._space.graph
        has_changed = any(any(detector.changes()) for detector in self._detectors)
        if graph.exchange.on_any_rank(has_changed or graph.is_in_use):
            self._engine.update_values()
            self._engine.follow_mesh()
            self._operator, self._mass = self._set_up()
            self._shape_quality = None
            for detector in self._detectors:
                detector.accept()

    def apply(self, u_old: Functions, u_new: Functions) -> Report:
        """Set the new fields. After an error they are as they were."""
        places, fields = self._engine.fields.locate(u_new), self._source.read(u_old)
        with naming_fields(lambda: self._engine.fields.labels(places)):
            return self._apply(places, fields)

    def _apply(
        self, places: Sequence[Place], fields: Sequence[tuple[Floats, float | None]]
    ) -> Report:
        refuse_not_finite(self._space.graph, [dofs for dofs, _ in fields], "source")
        self._follow_changes()
        loads = [self._operator(self._source.basis.to_nodes(dofs), mass) for dofs, mass in fields]
        engine, readers = self._engine, self._readers
        targets, ranges = zip(*map(self._project, (dofs for dofs, _ in fields), loads), strict=True)
        limits = ranges if readers is None else read_each(readers)
        given = engine.reader.read(targets, limits, functools.partial(explain_jumps, readers or ()))
        corrections = engine.core.correct(given, {k: load.mass for k, load in enumerate(loads)})
        dofs = engine.corrected_dofs(targets, given, corrections)
        if loads[0].gap_mass is not None:
            dofs, seconds = self._add_gap_mass(dofs, loads, None if readers is None else limits)
            corrections = list(map(_combined, corrections, seconds))
        write(places, dofs)
        report = make_report(given, corrections, engine.fields.several)
        engine.diagnostics.of_call(places, given, corrections, report)
        return report

    def _add_gap_mass(
        self, projected: Sequence[Floats], loads: Sequence[Load], users: Sequence[Limits] | None
    ) -> tuple[list[Floats], list[Correction]]:
        """Give the bounded projection the mass of the gaps, by a second correction."""
        engine, graphs, basis = self._engine, self._space.graphs, self._space.basis
        graph, targets, gentle, wholes = graphs.nodes, [], [], []
        if self._shape_quality is None:
            self._shape_quality = shape_quality(self._space)
        for k, load in enumerate(loads):
            assert load.gap_mass is not None
            values = basis.to_nodes(projected[k])
            local, gap_mass = load.range_or(values), ratio(load.gap_mass, graph.unit * graph.mass)
            low, high = graph.exchange.global_max(
                -load.lowest.min(initial=np.inf), load.highest.max(initial=-np.inf)
            )
            hard = None if users is None else users[k][:2]
            room = bounds_for_gap_mass(
                graphs, values, gap_mass, local, (-low, high), self._shape_quality, hard
            )
            gentle.append((Limits(*room[0]), room[1]))
            targets.append(basis.to_dofs(values + gap_mass))
            wholes.append((-low, high))
        limits, beyond = zip(*gentle, strict=True)
        given = asked = engine.reader.read(targets, limits)
        if given.total is not None and users is not None:
            given = given._replace(fallback=lambda: engine.reader.read(targets, users))
        elif given.total is not None:
            given = bounds_for_sum(graphs, given, wholes)
        corrections = engine.core.correct(given, {k: own.whole_mass for k, own in enumerate(loads)})
        dofs = engine.corrected_dofs(targets, given, corrections)
        off_total = 0.0
        if asked.total is not None and given.total is not asked.total:
            sums = np.sum([basis.to_nodes(own) for own in dofs], axis=0)
            off_total = largest_violation(graph, asked.total.with_target(sums))
        for k, own in enumerate(corrections):
            outside = max(beyond[k] + own.remaining_violation, off_total)
            corrections[k] = own._replace(
                largest=graph.exchange.max_norm(dofs[k] - projected[k]),
                relaxed=own.relaxed or ("bounds" if outside else None),
                remaining_violation=outside,
            )
        return dofs, corrections

    def _project(self, old: Floats, load: Load) -> tuple[Floats, Limits]:
        """The dofs of the L² projection, and its default bounds."""
        graph, basis = self._space.graph, self._space.basis
        values = load.values / graph.unit
        # A massless node takes the middle of its range, and one that nothing reaches is zero.
        lower, upper = load.range_or(0.0)
        lumped = np.where(graph.mass > 0, ratio(values, graph.mass), (lower + upper) / 2)
        target = self._mass.solve(values, lumped)
        round_off = _PROJECTION_ROUND_OFF * graph.exchange.max_norm(lumped)
        self._widen_to_hold(lower, upper, lumped, round_off)
        if self._readers is None and self._is_held(
            old, target, (lower - round_off, upper + round_off)
        ):
            lower = np.where(target < lower - round_off, target, lower)
            upper = np.where(target > upper + round_off, target, upper)
        clipped = np.clip(target, lower, upper)
        target = np.where(np.abs(target - clipped) <= round_off, clipped, target)
        return basis.to_dofs(target), Limits(lower, upper)

    def _widen_to_hold(
        self, lower: Floats, upper: Floats, lumped: Floats, round_off: float
    ) -> None:
        """Widen the source's range to the lumped projection, where slivers or weights take it out.

        That field has the right mass, so the bounds can then be met.
        """
        graphs = self._space.graphs
        for bound, side in ((lower, LOWER), (upper, UPPER)):
            np.copyto(bound, lumped, where=side * (bound - lumped) > round_off)
        # A quarter of the round-off leaves the rest to the mass solve and the change of basis.
        above, below, size = graphs.capacity(Box(lumped, lower, upper))
        np.minimum(lower, lumped, out=lower, where=graphs.at_nodes(above < -ROUND_OFF / 4 * size))
        np.maximum(upper, lumped, out=upper, where=graphs.at_nodes(below < -ROUND_OFF / 4 * size))

    def _is_held(self, old: Floats, target: Floats, box: Sequence[Floats]) -> bool:
        """Whether the projection is the old field itself, though its coefficients leave the range.

        Subdivision draws Bernstein coefficients inwards, so that happens on coarsening. An
        orthogonal projection keeps ``∫ (u − mean)²`` only if it changes nothing, which is the test.
        """
        graph, basis = self._space.graph, self._space.basis
        if not basis.bernstein or not graph.exchange.on_any_rank(_leaves(target, *box)):
            return False
        if self._space.subspace.element.interpolation_is_identity:
            at_dofs = map(basis.copy_across_seam, box)
            if graph.exchange.on_any_rank(_leaves(basis.to_dofs(target), *at_dofs)):
                return False
        mass, volume = graph.exchange.global_sum(dot(graph.mass, target), graph.mass.sum())
        deviation = target - mass / volume
        kept = graph.unit * graph.exchange.global_dot(deviation, self._mass.multiply(deviation))
        whole, size = self._old_variance(old, mass / volume), graph.exchange.max_norm(target)
        round_off = 64 * EPSILON * size * np.sqrt(whole * volume * graph.unit)
        return abs(whole - kept) <= _SAME_VARIANCE * whole + round_off

    def _variance_form(self) -> tuple[fem.Function, fem.Constant, fem.Form]:
        """Return ``u``, ``centre`` and the form ``∫ weight (u − centre)²`` on the old mesh."""
        space = self._source.space
        u = fem.Function(space)
        centre = fem.Constant(space.mesh, 0.0)
        weight = as_weight(self._weights.old, space.mesh)
        return u, centre, fem.form(weight * (u - centre) ** 2 * ufl.dx)

    def _old_variance(self, dofs: Floats, mean: float) -> float:
        assert self._variance is not None
        u, centre, form = self._variance
        u.x.array[: len(dofs)], centre.value = dofs, mean
        u.x.scatter_forward()
        return self._space.graph.exchange.global_sum(fem.assemble_scalar(form))[0]


def _combined(first: Correction, second: Correction) -> Correction:
    """The figures of the projection's correction, with what the gap mass moved and made give way."""
    return first._replace(
        progress=replace(
            first.progress, converged=first.progress.converged and second.progress.converged
        ),
        changed=max(first.changed, second.changed),
        largest=max(first.largest, second.largest),
        gained=second.gained,
        relaxed=second.relaxed,
        remaining_violation=second.remaining_violation,
        total_misfit=second.total_misfit,
    )


def _leaves(values: Floats, lower: Floats, upper: Floats) -> bool:
    return bool(((values < lower) | (values > upper)).any())


def _check_comparable(old: dolfinx.mesh.Mesh, new: dolfinx.mesh.Mesh) -> None:
    if old.topology.dim != new.topology.dim:
        raise ValueError(
            f"The old mesh has cells of dimension {old.topology.dim}, and the new one of "
            f"{new.topology.dim}. Mass can only be moved between equal dimensions."
        )
    if old.comm.Compare(new.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("Both meshes must live on the same ranks.")
