"""The flux graph: all that a solver knows of a discretization."""

import copy
import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpcontrol._arrays import Floats, Indices
from fpcontrol._graph.components import Components
from fpcontrol._graph.rows import Rows, as_matrix
from fpcontrol._kernels import loader
from fpcontrol._kernels.loader import Struct, ffi, pointer, pointers
from fpcontrol._petsc.exchange import Exchange, split_off_ghosts
from fpcontrol._petsc.owner import Owner
from fpcontrol._petsc.sparse import Csr, check_index_range

#: What the kernels read.
ARRAYS = ("indptr", "columns", "weights", "degree", "mass")


class Block(NamedTuple):
    """The Laplacian on some nodes.

    Attributes:
        matrix: The PETSc matrix, which the caller owns.
        near: Its entries in this rank's columns. The matrix shares their values.
        far: Its other entries, with the ghosts' local numbers as columns.
        enclosed: How many of this rank's rows touch no node outside the block.
    """

    matrix: PETSc.Mat
    near: Rows
    far: Rows
    enclosed: int


class FluxGraph:
    """Holds the lumped masses ``m`` and the graph Laplacian ``L = M_L − M_C``, by owned rows.

    Both are divided by the mean mass, ``unit``, so that no solver sees the size of a cell.

    Args:
        owner: The owner of its PETSc objects, and of those of its solvers.
        rows: ``M_C``: symmetric, non-negative, with a stored diagonal. The arrays are taken over.
        dimension: The dimension of the graph's components, which decides between direct and
            multigrid solves; 0 if each is tiny and lies on one rank.

    Attributes:
        massless: The nodes without mass.
        any_negative: Whether a mass came out negative, and was set to zero.
        chains_kernels: Whether C may take a whole pass, since no rank need come between its steps.
        is_in_use: Set while solvers work on this graph. If a call finds it still set, they were
            interrupted, and the graph must be `reset`.
    """

    def __init__(self, owner: Owner, rows: Csr, dimension: int) -> None:
        self.owner = owner
        self.comm = comm = owner.comm
        self.lib = loader.load(self.comm)
        self.dimension = dimension
        indptr, columns, entries = rows
        self.size = size = len(indptr) - 1
        self.first = comm.exscan(size) or 0
        self.global_size = comm.allreduce(size)

        check_index_range(comm, self.global_size, PETSc.IntType, "unknowns")
        ghosts, ghost_entries = split_off_ghosts(columns, self.first, size)
        check_index_range(
            comm, max(len(entries), size + len(ghosts)), np.int32, "entries on one rank"
        )
        self.indptr: Indices = indptr.astype(np.int32, copy=False)
        self.columns: Indices = columns.astype(np.int32, copy=False)
        self.ghosted_size = size + len(ghosts)
        self.exchange = Exchange(owner, size, ghosts)
        self.chains_kernels = not self.exchange.parallel
        ghost_rows = np.searchsorted(self.indptr, ghost_entries, side="right") - 1
        self.border: Indices = np.unique(ghost_rows).astype(np.int32)
        self._ghost_entries = ghost_entries
        self._followers: list[weakref.WeakMethod[Callable[[bool], None]]] = []
        self._scratch: dict[tuple[str, int], Struct] = {}

        self.weights = np.zeros(len(entries))
        self.degree, self.mass = np.zeros((2, size))
        self.struct = ffi.new("Graph *", {"size": size})
        for name in ARRAYS:
            self.store(name, getattr(self, name))
        self.unit = 1.0
        self.any_massless = False
        self.any_negative = False
        self.massless = np.empty(0, np.intp)
        self.is_in_use = False
        self._set_values(entries)
        self.components = self._find_components()

    def on_update(self, method: Callable[[bool], None]) -> None:
        """Call a method after each `update_values`, with whether the pattern changed.

        The method is held weakly.
        """
        self._followers = [follower for follower in self._followers if follower() is not None]
        self._followers.append(weakref.WeakMethod(method))

    def update_values(self, entries: Floats) -> None:
        """Take new values of ``M_C``. Collective."""
        if pattern_changed := self._set_values(entries):
            self.components = self._find_components()
        else:
            self.components.update_values(self.mass)
        self._notify(pattern_changed)

    def reset(self) -> None:
        """Make all that follows this graph drop its state, as after an interruption. Collective."""
        self.components = self._find_components()
        self._notify(pattern_changed=True)

    def _notify(self, pattern_changed: bool) -> None:
        for follower in self._followers:
            if method := follower():
                method(pattern_changed)

    def check_entries(self, entries: Floats) -> float:
        """Return the sum of new values of ``M_C``, or refuse them. Collective."""
        total = self.exchange.global_sum(entries.sum())[0]
        if not np.isfinite(total):
            raise ValueError("The weight is negative, infinite or NaN in part of the mesh.")
        return total

    def _set_values(self, entries: Floats) -> bool:
        """Set the weights and the masses, and return whether edges came or went."""
        total = self.check_entries(entries)
        self.unit = total / max(self.global_size, 1) or 1.0
        update = ffi.new("ValueUpdate *")
        outputs = pointers(self.weights, self.degree, self.mass)
        self.lib.set_values(self.struct, pointer(entries), self.unit, *outputs, update)
        massless_before = self.massless
        self.exchange.reduce_structs(update, MPI.MAX)
        pattern_changed = bool(update.pattern_changed)
        self.any_massless = bool(update.massless)
        self.any_negative = bool(update.negative_mass)
        self.massless = np.flatnonzero(self.mass == 0) if self.any_massless else self.massless[:0]
        if self.any_massless:
            # A quadrature rule with a negative weight can link a node that has no mass.
            has_mass = self.exchange.ghosted(self.mass) > 0
            self.weights[~(has_mass[self.rows()] & has_mass[self.columns])] = 0.0
            self.degree[:] = np.add.reduceat(self.weights, self.indptr[:-1])
            pattern_changed |= self.exchange.on_any_rank(
                not np.array_equal(massless_before, self.massless)
            )
        return pattern_changed

    def _find_components(self) -> Components:
        roots = np.empty(self.size, np.int32)
        self.lib.label_components(self.struct, pointer(roots))
        cut = self._ghost_entries[self.weights[self._ghost_entries] > 0]
        cut_edges = np.searchsorted(self.indptr, cut, side="right") - 1, self.columns[cut]
        components = Components(self.exchange, self.mass, roots, cut_edges)
        self.struct.component = pointer(components.label)
        self.struct.one_component = components.count == 1
        return components

    def entries(self) -> Floats:
        """Return the values of ``M_C`` that give this graph."""
        entries = self.weights.copy()
        entries[self.columns == self.rows()] = self.mass - self.degree
        return self.unit * entries

    def as_rows(self) -> Csr:
        """Return the rows of ``M_C`` that give this graph."""
        numbers = np.concatenate([self.first + np.arange(self.size), self.exchange.ghosts])
        return Csr(indptr=self.indptr.copy(), columns=numbers[self.columns], values=self.entries())

    def copy(self, owner: Owner) -> "FluxGraph":
        """Return a graph that keeps the present weights. Collective."""
        return FluxGraph(owner, self.as_rows(), self.dimension)

    def with_components(self, components: Components, label: Indices) -> "FluxGraph":
        """Return a view whose nodes have these labels among another graph's components.

        Collective.
        """
        view = copy.copy(self)
        view.components = copy.copy(components)
        view.struct = ffi.new("Graph *", self.struct[0])
        view.components.label = label
        view._followers = []
        view.components.update_values(self.mass)
        view.struct.component = pointer(label)
        view.struct.one_component = components.count == 1
        return view

    def store(self, name: str, array: np.ndarray) -> None:
        """Keep one of the `ARRAYS` in this memory."""
        setattr(self, name, array)
        setattr(self.struct, name, pointer(array))

    def scratch(self, struct: str, count: int) -> Struct:
        """Return C structs for a kernel to fill. The same request gets the same memory."""
        try:
            return self._scratch[struct, count]
        except KeyError:
            return self._scratch.setdefault((struct, count), ffi.new(f"{struct}[]", count))

    def rows(self) -> Indices:
        """Return the row of each stored entry."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def apply_laplacian(self, potential: Floats, weights: Floats | None = None) -> Floats:
        """Return ``L p``, the mass that a potential brings to each node.

        Other ``weights`` may take the place of the graph's.
        """
        masses = np.empty(self.size)
        ghosted = self.exchange.ghosted(potential)
        weights = self.weights if weights is None else weights
        self.lib.apply_laplacian(self.struct, *pointers(weights, ghosted, masses))
        return masses

    def neighbour_range(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the range of ``values`` over each node and its neighbours. Collective."""
        low = np.empty(self.size)
        high = np.empty(self.size)
        values = self.exchange.ghosted(values)
        self.lib.extend_range(self.struct, *pointers(values, values, low, high))
        return low, high

    def trace_largest(self, values: Floats, amounts: Floats) -> Floats:
        """Pass each node's amount to the largest values around it, in equal parts. Collective."""
        rows = self.rows()
        largest = self.neighbour_range(values)[1]
        ties = np.flatnonzero(self.exchange.ghosted(values)[self.columns] == largest[rows])
        shares = (amounts / np.bincount(rows[ties], minlength=self.size))[rows[ties]]
        traced = np.bincount(self.columns[ties], shares, self.ghosted_size).astype(float)
        self.exchange.scatter_reverse(traced)
        return traced[: self.size]

    def range_around_groups(self, groups: Indices, values: Floats) -> tuple[Floats, Floats]:
        """Return `neighbour_range` for nodes that each stand for a row of ``groups``.

        Collective.
        """
        of_groups = np.empty((2, self.size))
        low, high = np.empty((2, self.size))
        self.lib.range_of_groups(*groups.shape, *pointers(groups, values, *of_groups))
        self.lib.extend_range(
            self.struct, *pointers(*map(self.exchange.ghosted, of_groups), low, high)
        )
        return low, high

    def flux(self, potential: Floats) -> float:
        """Return this rank's ``Σ |flux|`` over the edges. Collective."""
        return self.lib.total_flux(self.struct, pointer(self.exchange.ghosted(potential)))

    @functools.cached_property
    def _block_numbers(self) -> Indices:
        """Work space for `block`, which a sweep never needs. It is -1 between calls."""
        return np.full(self.ghosted_size, -1, np.int32)

    def block(self, nodes: Indices) -> Block:
        """Return ``L`` on the sorted ``nodes``. Collective."""
        count = len(nodes)
        number = self._block_numbers
        # If this call is interrupted, the next one gets new work space.
        del self._block_numbers
        number[nodes] = np.arange(count, dtype=np.int32)
        of_ghosts = self.numbers_of_ghosts(number, count)
        number[self.size :] = np.minimum(of_ghosts, 0)
        owned_columns, ghost_columns = self.empty_rows(nodes)
        enclosed = self.lib.extract_block(
            self.struct,
            pointer(nodes),
            count,
            pointer(number),
            owned_columns.struct,
            ghost_columns.struct,
        )
        number[nodes] = -1
        self._block_numbers = number
        matrix = as_matrix(self.comm, (count, count), owned_columns, ghost_columns, of_ghosts)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return Block(matrix, owned_columns, ghost_columns, enclosed)

    def numbers_of_ghosts(self, number: Indices, count: int) -> Floats:
        """Return the ghosts' global numbers, from ``count`` local ones and −1 for none.

        Collective.
        """
        if not self.exchange.parallel:
            return np.empty(0)
        first = self.comm.exscan(count) or 0
        local = number[self.border]
        numbers = np.full(self.ghosted_size, -1.0)
        numbers[self.border] = np.where(local < 0, -1.0, local + float(first))
        self.exchange.scatter_forward(numbers)
        return numbers[self.size :].copy()

    @functools.cached_property
    def _longest_row(self) -> int:
        return int(np.diff(self.indptr).max(initial=0))

    def empty_rows(self, nodes: Indices) -> tuple[Rows, Rows]:
        """Allocate the rows of these nodes, in owned columns and in ghost columns."""
        entries = min(len(nodes) * self._longest_row, len(self.columns))
        return Rows(len(nodes), entries), Rows(len(nodes), len(self._ghost_entries))

    def laplacian(self) -> PETSc.Mat:
        """Return all of ``L``, as a matrix that the caller owns. Collective."""
        return self.block(np.arange(self.size, dtype=np.int32)).matrix
