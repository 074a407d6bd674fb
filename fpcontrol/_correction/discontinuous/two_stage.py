"""Correction of discontinuous fields: the cell means first, then each cell by itself."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import (
    ROUND_OFF,
    ActiveSet,
    Changes,
    Correction,
    Corrector,
    Infeasibility,
    Outcome,
    Problems,
)
from fpcontrol._correction.changes import measure, sum_over_ranks
from fpcontrol._graph.box import Box, largest_violations
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._kernels.loader import pointers
from fpcontrol._petsc.exchange import dot
from fpcontrol._solvers.base import FieldProblem


class TwoStageCorrector(Corrector):
    """Moves mass between cells only if a mean is out of range, and the rest within cells.

    A cell can hold a mass within its bounds exactly if its mean lies between the means of the
    bounds. So after the first stage, the second always succeeds.

    Args:
        graphs: Graphs with ``members``.
        transport: The corrector on the graph of the cells.
        inside: Makes the corrector on the graph of the nodes, in which each cell is a component.
        level: Whether to clip each cell and shift its other nodes alike, which costs less.
    """

    def __init__(
        self,
        graphs: Graphs,
        across: Corrector,
        inside: Callable[[FluxGraph], Corrector],
        level: bool,
    ) -> None:
        assert graphs.cell_nodes is not None
        self._graphs, self._cell_nodes, self._of_means_corrector = graphs, graphs.cell_nodes, across
        self._create_inside, self._level = inside, level
        self._inside = None if level else inside(graphs.nodes)
        self._measured: tuple[Sequence[FieldProblem], Problems] | None = None

    @property
    def tao(self) -> PETSc.TAO:
        return self._of_means_corrector.tao

    def infeasibility(self, problems: Problems) -> Infeasibility | None:
        self._measured = problems.fields, self._of_means(problems)
        return self._of_means_corrector.infeasibility(self._measured[1])

    def correct(self, problems: Problems) -> Outcome:
        known, self._measured = self._measured, None
        if known and known[0] is problems.fields and problems.relaxation == "mass":
            means = known[1]
        else:
            means = self._of_means(problems)
        (corrections, active), _ = self._both_stages(problems, means)
        if active:
            # A cell whose mean is held lies on that bound throughout, even if it never left it.
            first, second = active
            forced = np.array([self._graphs.distribute(row) for row in first.sides + first.held])
            active = [
                first,
                ActiveSet(second.sides * (forced == 0), np.where(forced, forced, second.held)),
            ]
        return corrections, active

    def _both_stages(self, problems: Problems, means: Problems) -> tuple[Outcome, bool]:
        """Correct the ``means``, and then the cells of ``problems``.

        Also returns whether each cell has kept its mean.
        """
        graph = self._graphs.nodes
        firsts, active = self._of_means_corrector.correct(means)
        pairs = zip(means.fields, firsts, strict=True)
        shifts = [first.changes.applied_to(own.box.target) - own.box.target for own, first in pairs]
        boxes = [problem.box for problem in problems.fields]
        # Every mean now fits to round-off, unless the first stage let the bounds give way.
        widened = [bool(first.remaining_violation) for first in firsts]
        if self._level and not any(widened):
            seconds, in_cells = list(map(self._level_cells, boxes, shifts)), list[ActiveSet]()
        else:
            seconds, in_cells = self._optimize_cells(problems, shifts, any(widened))
        shares = []
        for box, first, second in zip(boxes, firsts, seconds, strict=True):
            both = first._replace(
                size=second.size,
                flux=second.flux + first.flux / graph.comm.size,
                progress=first.progress.with_work_of(second.progress),
            )
            shares.append(measure(graph, box, second.changes, both))
        kept = all(
            abs(s.gained) <= ROUND_OFF * max(f.size, s.moved)
            for f, s in zip(firsts, seconds, strict=True)
        )
        return (sum_over_ranks(graph, boxes, shares), active + in_cells if active else []), kept

    def _of_means(self, problems: Problems) -> Problems:
        known, fields = dict[int, Floats](), []

        def mean(values: Floats) -> Floats:
            # Fields often share their bounds.
            if id(values) not in known:
                known[id(values)] = self._graphs.mean(values)
            return known[id(values)]

        def means_of(box: Box) -> Box:
            return Box(mean(box.target), mean(box.lower), mean(box.upper))

        boxes = [means_of(problem.box) for problem in problems.fields]
        violations = largest_violations(self._graphs.transport, boxes)
        for problem, box, violation in zip(problems.fields, boxes, violations, strict=True):
            fixed, outer = problem.fixed, (box.lower, box.upper)
            if len(fixed):
                is_fixed = np.zeros(self._graphs.nodes.size, bool)
                is_fixed[fixed] = True
                fixed = np.flatnonzero(is_fixed[self._cell_nodes].all(axis=1))
            if problem.is_local and problems.relaxation == "local bounds":
                outer = mean(problem.global_bounds[0]), mean(problem.global_bounds[1])
            fields.append(FieldProblem(box, violation, box, outer, problem.is_local, fixed))
        return problems._replace(fields=fields, total=problems.total and means_of(problems.total))

    def _level_cells(self, box: Box, shifts: Floats) -> Correction:
        graph, members = self._graphs.nodes, self._cell_nodes
        nodes, values = np.empty(graph.size, np.int32), np.empty(graph.size)
        arguments = *members.shape, *pointers(members), box.struct, *pointers(shifts, nodes, values)
        done = graph.lib.level_cells(graph.struct, *arguments)
        size, flux = graph.unit * done.size, graph.unit * done.moved / 2
        return Correction(Changes(nodes[: done.count], values[: done.count]), size=size, flux=flux)

    def _optimize_cells(
        self, problems: Problems, shifts: Sequence[Floats], widened: bool
    ) -> Outcome:
        """The second stage by a corrector, with this rank's share of the sizes and fluxes."""
        graph, fields = self._graphs.nodes, problems.fields
        self._inside = self._inside or self._create_inside(graph)
        boxes = [
            problem.box.with_target(problem.box.target + self._graphs.distribute(shift))
            for problem, shift in zip(fields, shifts, strict=True)
        ]
        in_cells = problems.with_boxes(graph, boxes)._replace(
            relaxation="bounds" if widened else "mass"
        )
        corrections, active = self._inside.correct(in_cells)
        seconds = []
        for problem, box, own in zip(fields, boxes, corrections, strict=True):
            values = own.changes.applied_to(box.target)
            size = graph.unit * dot(graph.mass, np.abs(problem.box.target))
            # Within a cell all nodes are neighbours, so mass crosses one edge.
            flux = graph.unit * dot(graph.mass, np.abs(values - box.target)) / 2
            seconds.append(own._replace(changes=Changes.everywhere(values), size=size, flux=flux))
        return seconds, active

    def potential(self, field: int) -> Floats:
        return self._graphs.distribute(self._of_means_corrector.potential(field))

    def iterate(self, field: int) -> Floats:
        raise ValueError("iterate() works inside a monitor, and not for DG from degree 1 on.")
