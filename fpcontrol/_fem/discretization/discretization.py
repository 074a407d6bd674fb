"""A scalar space with its weight and periodicity, as flux graphs."""

import numpy as np
import ufl

from fpcontrol._arrays import Floats, ratio
from fpcontrol._correction.round_off import ROUND_OFF
from fpcontrol._fem.discretization import cells
from fpcontrol._fem.discretization.basis import Basis
from fpcontrol._fem.discretization.change_detector import ChangeDetector
from fpcontrol._fem.discretization.facets import BoundaryCells
from fpcontrol._fem.discretization.mass_form import SchemesRule, as_weight, is_polynomial
from fpcontrol._fem.discretization.mass_matrix import LumpedMassMatrix, MassMatrix
from fpcontrol._fem.discretization.mass_rule import mass_rule
from fpcontrol._fem.discretization.periodic import Wrap
from fpcontrol._fem.discretization.space_graphs import SpaceGraphs
from fpcontrol._fem.discretization.walls import Walls, find_walls
from fpcontrol._fem.subspace import Subspace
from fpcontrol._graph.components import Components
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._graph.graphs import Graphs
from fpcontrol._log import Log
from fpcontrol._petsc.exchange import Exchange
from fpcontrol._petsc.notice import Notice
from fpcontrol._petsc.options import phase
from fpcontrol._petsc.owner import Owner
from fpcontrol.bounds import Bound

# The relative difference up to which two masses are those of one weight. This decides only a
# message.
_SAME_MASS = 1e-12
# A direction with no rational relation between its entries. Stored records depend on it.
_ASYMMETRIC = np.array([0.819172513, 0.671043607, 0.549700478])


class Discretization:
    """Builds the graphs of a space. Every method is collective.

    Attributes:
        subspace: The first field. Its space orders the dofs of all.
        space_graphs: Its graphs. Their masses are always the integrals of the weight.
        graphs: The same, as the correctors see them.
        graph: That of the nodes.
        cell_nodes: For DG, the nodes of each cell, in the order of the cell graphs.
        dof_exchange: The halo of the space's own dofs.
        owner: The owner of all PETSc objects that are built on this.
        is_lumped: Whether the masses are those of a rule such as the vertex rule or Lobatto's.
        log: For the warnings of all that is built on this.
    """

    def __init__(
        self,
        subspace: Subspace,
        weight: Bound,
        periodic: Wrap | None,
        degree: int | None = None,
        measure: ufl.Measure | None = None,
        walls: Walls | None = None,
    ) -> None:
        self.subspace = subspace
        self._weight = weight
        self._rule: SchemesRule | None = None
        space = subspace.space
        comm = subspace.comm
        self.owner = owner = Owner(comm)
        self._detector = ChangeDetector(space.mesh, weight)
        self.log = Log(comm)
        self.basis = Basis(owner, space, periodic)
        self._mass_rule = mass_rule(space, weight, degree, measure)
        self.is_lumped = self._mass_rule.is_lumped
        self._mass = (LumpedMassMatrix if self.is_lumped else MassMatrix)(
            space, weight, self.basis, self._mass_rule.dx
        )

        with phase("FPBuildGraph"):
            is_wall = None if walls is None else find_walls(owner, space, walls)
            self.space_graphs = SpaceGraphs(owner, subspace, self._mass.rows(), is_wall)
        self.graphs = self.space_graphs.graphs
        self.graph = self.graphs.nodes
        self.cell_nodes = self.space_graphs.cell_nodes
        self.dof_exchange = Exchange(owner, subspace.size, space.dofmap.index_map.ghosts)
        self._unjoined = self._mass.unjoined
        self._vertex_graph: FluxGraph | None = None
        self._keys: tuple[Components, Floats] | None = None
        self._cell_of_node = np.empty(0, np.intp)
        self._boundary: BoundaryCells | None = None
        self._is_half_updated = False
        self._warn_of_negative_masses()

    def update_values(self) -> None:
        """Follow the weight and the mesh. If the weight is refused, the graphs stay as they are."""
        self._keys = None
        with phase("FPBuildGraph"):
            entries = self._mass.entries()
            self.space_graphs.of_matrix.check_entries(entries)
            was_interrupted = self.graph.exchange.on_any_rank(
                self._is_half_updated or self.graph.is_in_use
            )
            self._is_half_updated = True
            self.space_graphs.update_values(entries)
            if was_interrupted:
                self.space_graphs.reset()
        self._detector.accept()
        self._unjoined = self._mass.unjoined
        self._is_half_updated = False
        self._warn_of_negative_masses()
        self._compare_rules()
        self.owner.clean_up()

    def watch_rule(self) -> None:
        """From now on, warn if a scheme without a degree would keep another integral."""
        space = self.subspace.space
        weight = as_weight(self._weight, space.mesh)
        rule = self._mass_rule
        if not rule.is_definite and self.subspace.element.degree and not is_polynomial(weight):
            self._rule = SchemesRule(space, weight, rule.dx)
            self._compare_rules()

    def _compare_rules(self) -> None:
        if (rule := self._rule) is None:
            return
        exchange = self.graph.exchange
        masses = self.space_graphs.masses()
        of_scheme = self.basis.restrict(rule.load()).clip(min=0.0)
        if exchange.on_any_rank(rule.differs(of_scheme, masses, exchange.max_norm(masses))):
            self._rule = None
            self.log.warn_once(
                "rule",
                "No rule integrates this weight exactly. The step keeps `weight * u * dx`, but a "
                "scheme keeps the rows of `weight * trial * test * dx`, and its mass may drift. "
                f"If the scheme's dx has no degree, pass quadrature_degree={rule.degree} to the "
                "step, or a measure= of that degree. Otherwise pass the scheme's dx as measure=.",
            )

    def _warn_of_negative_masses(self) -> None:
        if self.space_graphs.of_matrix.any_negative:
            self.log.warn_once(
                "negative mass",
                "The quadrature rule of `weight * u * dx` has a negative weight, and gives some "
                "nodes a negative mass. They count as massless, so that integral is "
                "not kept exactly. "
                "Interpolate the weight into a DG0 Function.",
            )

    def mesh_has_moved(self, solver_graphs: SpaceGraphs, notice: Notice) -> bool:
        """Return whether the graphs must be built again before a solve, as on a moved mesh.

        The same reduction finds a changed weight, and whether work on the solvers' graphs was
        interrupted on any rank. They are then reset. It also carries a notice.
        """
        moved_here, changed_here = self._detector.changes()
        moved, changed, interrupted, is_posted = self.graph.exchange.global_max(
            moved_here or self._is_half_updated,
            changed_here,
            solver_graphs.graphs.nodes.is_in_use,
            notice.is_posted,
        )
        notice.deliver(is_posted > 0)
        if interrupted:
            solver_graphs.reset()
        if changed and not moved:
            self._warn_of_changed_weight()
        return bool(moved)

    def _warn_of_changed_weight(self) -> None:
        if not self.log.has_warned("weight"):
            self._detector.accept()
            # The change may lie in a component that the weight does not use.
            graph = self.space_graphs.of_matrix
            masses = np.add.reduceat(self._mass.entries(), graph.indptr[:-1]).clip(min=0.0)
            same = np.allclose(masses, graph.unit * graph.mass, rtol=_SAME_MASS, atol=0)
            if graph.exchange.on_any_rank(not same):
                self.log.warn_once(
                    "weight",
                    "The weight has changed, but the step conserves mass with the one that it "
                    "read last. Call step.update_weight() after each change.",
                )

    def seam_shares(self) -> Floats | None:
        """Return, on a periodic mesh, each unjoined node's share of the node that it belongs to."""
        if self.basis.seam is None:
            return None
        basis = self.basis
        masses = np.where(basis.copy_across_seam(self.graph.mass) > 0, self._unjoined, 1.0)
        return masses / basis.copy_across_seam(basis.sum_across_seam(masses))

    def join_seam(self, dofs: Floats) -> Floats:
        """Return the dofs with one value across a periodic seam, and the same mass."""
        return self.basis.join_seam(dofs, self.graph, self._unjoined)

    def node_numbers(self) -> np.ndarray:
        """Return the global number of the node at the place of each dof, ghosts included."""
        numbers = self.basis.copy_across_seam(self.graph.first + np.arange(float(self.graph.size)))
        return self.dof_exchange.ghosted(numbers).astype(np.int64)

    def describe_piece(self, graphs: Graphs, scores: Floats) -> str:
        """Return where the connected component with the largest score lies.

        If the mesh has only one, the text is empty.
        """
        exchange = self.graph.exchange
        components = graphs.transport.components
        (worst,) = exchange.global_max(scores.max(initial=0.0))
        if not (components.several and worst):
            return ""
        is_inside = graphs.at_nodes(scores == worst)
        space = self.subspace.space
        points = space.tabulate_dof_coordinates()[: self.subspace.size, : space.mesh.geometry.dim]
        spans = []
        for axis, of_dofs in zip("xyz", points.T, strict=False):
            inside = self.basis.pick_at_seam(np.ascontiguousarray(of_dofs))[is_inside]
            least, most = exchange.global_range(inside, inside)
            round_off = ROUND_OFF * (most - least)
            least, most = (end if abs(end) > round_off else 0.0 for end in (least, most))
            spans.append(f"{axis} from {least:.4g} to {most:.4g}")
        return f" The worst piece lies at {', '.join(spans)}."

    def part_keys(self) -> Floats:
        """Return for each connected part its nodes' mean distance from a point outside the mesh.

        That point lies on no axis of symmetry, so the keys tell the parts apart.
        """
        components = self.graphs.transport.components
        if self._keys is None or self._keys[0] is not components:
            points = self.subspace.space.tabulate_dof_coordinates()[: self.subspace.size]
            ranges = np.array([self.graph.exchange.global_range(x, x) for x in points.T])
            outside = ranges[:, 0] - np.ptp(ranges, axis=1).max() * _ASYMMETRIC
            distances = self.basis.sum_across_seam(np.linalg.norm(points - outside, axis=1))
            sums, counts = (
                components.sum(self.graphs.sum_over_cells(values))
                for values in (distances, np.ones(self.graph.size))
            )
            self._keys = components, ratio(sums, counts)
        return self._keys[1]

    def prepare_neighbours(self) -> None:
        """Build the graph that only the local bounds of a DG field need."""
        if self.cell_nodes is not None and self._vertex_graph is None:
            with phase("FPBuildGraph"):
                self._cell_of_node = (
                    np.argsort(self.cell_nodes, axis=None) // self.cell_nodes.shape[1]
                )
                self._vertex_graph = cells.vertex_graph(
                    self.owner,
                    self.subspace.space.mesh,
                    self.space_graphs.cells,
                    self.space_graphs.is_wall,
                )

    def neighbour_range(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the range of values around each node.

        That is over its cells, or for DG over the cells that those touch.
        """
        if self.cell_nodes is None:
            return self.graph.neighbour_range(values)
        assert self._vertex_graph is not None, "prepare_neighbours comes first"
        low, high = self._vertex_graph.range_around_groups(self.cell_nodes, values)
        return low.take(self._cell_of_node), high.take(self._cell_of_node)

    def trace_range(self, values: Floats, side: int, cotangent: Floats) -> Floats:
        """Return the transposed derivative of one end of `neighbour_range`.

        Nodes that tie share alike.
        """
        sign = -side
        if self.cell_nodes is None:
            return self.graph.trace_largest(sign * values, cotangent)
        assert self._vertex_graph is not None, "prepare_neighbours comes first"
        in_cells = sign * values[self.cell_nodes]
        largest = in_cells.max(axis=1)
        of_cells = self._vertex_graph.trace_largest(largest, cotangent[self.cell_nodes].sum(axis=1))
        ties = np.where(in_cells == largest[:, None], 1.0, 0.0)
        traced = np.empty(len(values))
        traced[self.cell_nodes] = ties * (of_cells / ties.sum(axis=1))[:, None]
        return traced

    def boundary_cells(self) -> BoundaryCells:
        """Return the cells at the boundary, which only an inflow needs."""
        space = self.subspace.space
        self._boundary = self._boundary or BoundaryCells(
            space,
            self.basis,
            self.graph,
            self.dof_exchange,
            self.node_numbers(),
            self.space_graphs.is_wall,
        )
        return self._boundary
