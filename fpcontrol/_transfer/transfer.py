"""Projects old fields onto a new space, and bounds them as a step would."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import EPSILON, LOWER, UPPER, Floats, ratio
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._correction.correction import Correction, restate_from_targets
from fpcontrol._correction.problems import Problems
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._fem.bounds.reader import Limits, read_each
from fpcontrol._fem.discretization.change_detector import ChangeDetector
from fpcontrol._fem.discretization.mass_form import as_weight
from fpcontrol._fem.fields import Functions, Place, Spaces, split_into_fields
from fpcontrol._fem.options import StepOptions
from fpcontrol._fem.problems import Reading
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

# These numbers decide the result.

# The round-off of an intersection and a mass solve, relative to the field's size.
_PROJECTION_ROUND_OFF = 1e-11
# The share of the variance that a projection may lose and still be the old field.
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
        self._weights = Weights(options.weight, *meshes)
        self._larger = larger
        options = replace(options, weight=self._weights.new)
        self._pipeline = pipeline = Pipeline(new, solver, options)
        self.owner = pipeline.owner
        self._source = source_for(self.owner, old, self._weights.old)
        if self._source.count != len(pipeline.fields):
            raise ValueError(
                f"The old space has {self._source.count} fields, and the new one "
                f"{len(pipeline.fields)}."
            )
        self._space = pipeline.discretization
        self._readers = None if bounds is None else pipeline.bounds_readers(bounds)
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
        """Intersect the meshes again if one has moved, or a weight has changed."""
        self._weights.refresh()
        has_changed = any(any(detector.changes()) for detector in self._detectors)
        if self._space.graph.exchange.on_any_rank(has_changed):
            self._pipeline.update_weight()
            self._operator, self._mass = self._set_up()
            self._shape_quality = None
            for detector in self._detectors:
                detector.accept()

    def apply(self, u_old: Functions, u_new: Functions) -> Report:
        """Set the new fields. After an error they are as they were."""
        places = self._pipeline.fields.locate(u_new)
        old_fields = self._source.read(u_old)
        with naming_fields(lambda: self._pipeline.fields.labels(places)):
            return self._apply(places, old_fields)

    def _apply(
        self, places: Sequence[Place], old_fields: Sequence[tuple[Floats, float | None]]
    ) -> Report:
        pipeline = self._pipeline
        pipeline.begin_call()
        old_dofs = [dofs for dofs, _ in old_fields]
        refuse_not_finite(self._space.graph, old_dofs, "source")
        self._follow_changes()
        to_nodes = self._source.basis.to_nodes
        loads = [self._operator(to_nodes(dofs), mass) for dofs, mass in old_fields]
        projections, default_limits = zip(*map(self._project, old_dofs, loads), strict=True)
        users_limits = None if self._readers is None else read_each(self._readers)

        reading = self._read(projections, users_limits or default_limits)
        corrections = self._correct(reading.problems, [load.mass for load in loads])
        dofs = pipeline.corrected_dofs(reading, corrections)
        if loads[0].gap_mass is not None:
            dofs, later = self._add_gap_mass(dofs, loads, users_limits)
            targets = [box.target for box in reading.problems.boxes()]
            results = list(map(self._space.basis.to_nodes, dofs))
            later = restate_from_targets(self._space.graph, targets, results, later)
            corrections = list(map(Correction.then, corrections, later))
        pipeline.fields.write(places, dofs)
        return pipeline.report(places, reading.problems, corrections)

    def _read(self, dofs: Sequence[Floats], limits: Sequence[Limits]) -> Reading:
        reader = self._pipeline.reader
        return reader.read(dofs, limits, reader.fixed)

    def _correct(
        self, problems: Problems, masses: Sequence[float], fallback: Problems | None = None
    ) -> list[Correction]:
        """Bring the fields within their boxes and to these masses."""
        return self._pipeline.correct(
            problems,
            dict(enumerate(masses)),
            fallback=None if fallback is None else lambda: fallback,
            run=None,
            bounds=self._readers or (),
        ).corrections

    def _add_gap_mass(
        self,
        projected: Sequence[Floats],
        loads: Sequence[Load],
        users_limits: Sequence[Limits] | None,
    ) -> tuple[list[Floats], list[Correction]]:
        """Give the bounded projection the mass of the gaps, by a second correction."""
        graphs = self._space.graphs
        graph = graphs.nodes
        basis = self._space.basis
        if self._shape_quality is None:
            self._shape_quality = shape_quality(self._space)
        targets = []
        limits = []
        whole_ranges = []
        widenings = []
        for field, load in enumerate(loads):
            assert load.gap_mass is not None
            values = basis.to_nodes(projected[field])
            shift = ratio(load.gap_mass, graph.unit * graph.mass)
            whole_range = graph.exchange.global_range(load.lowest, load.highest)
            given = users_limits[field] if users_limits else None
            (lower, upper), widening = bounds_for_gap_mass(
                graphs,
                values=values,
                gap_mass=shift,
                local=load.range_or(values),
                whole=whole_range,
                shape_quality=self._shape_quality,
                given=(given.lower, given.upper) if given else None,
            )
            targets.append(basis.to_dofs(values + shift))
            limits.append(Limits(lower=lower, upper=upper))
            whole_ranges.append(whole_range)
            widenings.append(widening)

        reading = self._read(targets, limits)
        problems = reading.problems
        asked_total = problems.total
        fallback = None
        if asked_total is not None and users_limits is not None:
            fallback = self._read(targets, users_limits).problems
        elif asked_total is not None:
            problems, fallback = bounds_for_sum(graphs, problems, whole_ranges)
        corrections = self._correct(problems, [load.whole_mass for load in loads], fallback)
        dofs = self._pipeline.corrected_dofs(reading, corrections)

        total_violation = 0.0
        if asked_total is not None and problems.total is not asked_total:
            sums = np.sum(list(map(basis.to_nodes, dofs)), axis=0)
            total_violation = largest_violation(graph, asked_total.with_target(sums))
        for field, correction in enumerate(corrections):
            violation = max(widenings[field] + correction.remaining_violation, total_violation)
            corrections[field] = correction._replace(
                relaxed=correction.relaxed or ("bounds" if violation else None),
                remaining_violation=violation,
                # A transfer has no ``enforce``, to which this figure refers.
                tightened=0.0,
            )
        return dofs, corrections

    def _project(self, old: Floats, load: Load) -> tuple[Floats, Limits]:
        """Return the dofs of the L² projection, and its default bounds."""
        graph = self._space.graph
        basis = self._space.basis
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
        """Return whether the projection is the old field itself.

        Its coefficients may leave the range all the same. Subdivision draws Bernstein coefficients
        inwards, so that happens on coarsening. An orthogonal projection keeps ``∫ (u − mean)²``
        only if it changes nothing, which is the test.
        """
        graph = self._space.graph
        basis = self._space.basis
        if not basis.bernstein or not graph.exchange.on_any_rank(_leaves(target, *box)):
            return False
        if self._space.subspace.element.interpolation_is_identity:
            at_dofs = map(basis.copy_across_seam, box)
            if graph.exchange.on_any_rank(_leaves(basis.to_dofs(target), *at_dofs)):
                return False
        mass, volume = graph.exchange.global_sum(dot(graph.mass, target), graph.mass.sum())
        deviation = target - mass / volume
        kept = graph.unit * graph.exchange.global_dot(deviation, self._mass.multiply(deviation))
        whole = self._old_variance(old, mass / volume)
        size = graph.exchange.max_norm(target)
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
        u.x.array[: len(dofs)] = dofs
        centre.value = mean
        u.x.scatter_forward()
        return self._space.graph.exchange.global_sum(fem.assemble_scalar(form))[0]


def _leaves(values: Floats, lower: Floats, upper: Floats) -> bool:
    return bool(((values < lower) | (values > upper)).any())


def _check_comparable(old: dolfinx.mesh.Mesh, new: dolfinx.mesh.Mesh) -> None:
    if "prism" in (old.basix_cell().name, new.basix_cell().name):
        raise ValueError(
            "Remap cannot intersect prisms. Interpolate the field, and then restore its bounds and "
            "its mass with a step's apply(u, mass=)."
        )
    if old.topology.dim != new.topology.dim:
        raise ValueError(
            f"The old mesh has cells of dimension {old.topology.dim}, and the new one of "
            f"{new.topology.dim}. Mass can only be moved between equal dimensions."
        )
    if old.comm.Compare(new.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("Both meshes must live on the same ranks.")
