"""The scalar fields that a step corrects, and where the user's functions keep them."""

import math
import numbers
import operator
import weakref
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from fpcontrol._arrays import Floats, Index
from fpcontrol._fem.expressions import values_of
from fpcontrol._fem.spaces import check_mesh, is_scalar, name_of, scalar_element, scalar_parts
from fpcontrol._fem.subspace import Subspace
from fpcontrol.errors import about_field, naming_fields

#: A function, and where one field's owned dofs are in its array.
Place = tuple[fem.Function, Index]
Spaces: TypeAlias = fem.FunctionSpace | Sequence[fem.FunctionSpace]
Functions: TypeAlias = fem.Function | Sequence[fem.Function]
#: A given mass. dolfinx-adjoint's Constant is a Function with one dof.
Mass: TypeAlias = float | fem.Constant | fem.Function
Entry = TypeVar("Entry")
# The name that DOLFINx gives a Function by default.
_UNNAMED = "f"


def split_into_fields(V: Spaces) -> list[list[fem.FunctionSpace]]:
    """Return, for each space that the user passed, its scalar parts. All must be alike."""
    spaces = list(V) if isinstance(V, list | tuple) else [V]
    if not spaces:
        raise ValueError("The list of spaces is empty.")
    for space in spaces:
        check_mesh(space)
    groups = [scalar_parts(space) for space in spaces]
    first, *others = (part for group in groups for part in group)
    for part in others:
        if part.mesh.ufl_domain() != first.mesh.ufl_domain():
            raise ValueError("The spaces lie on different meshes. Make one step for each mesh.")
        if scalar_element(part) != scalar_element(first):
            raise ValueError(
                f"The fields have unequal elements, {name_of(scalar_element(first))} and "
                f"{name_of(scalar_element(part))}. Pass those of one element and variant, as in "
                "W.sub(0) or [W.sub(0), W.sub(2)]."
            )
    return groups


class Fields:
    """One `Subspace` for each field, all in the order of the first one's dofs.

    Attributes:
        several: Whether the user passed more than one scalar space, or a list.
    """

    def __init__(self, V: Spaces) -> None:
        groups = split_into_fields(V)
        first, *others = (part for group in groups for part in group)
        self.subspaces = [Subspace(first)]
        self.subspaces += [Subspace(part, self.subspaces[0].space) for part in others]
        self.several = isinstance(V, list | tuple) or first is not V
        self._has_ghosts = first.mesh.comm.size > 1
        self._views: dict[int, tuple[la.Vector, Floats]] = {}
        self._components: dict[int, tuple[weakref.ref[fem.Function], list[fem.Function]]] = {}
        self._orders: dict[tuple[int, int], tuple[object, object, np.ndarray]] = {}
        self._group_sizes = [len(group) for group in groups]
        self._last_located: tuple[list[weakref.ref[fem.Function]], list[Index]] = [], []

    def __len__(self) -> int:
        return len(self.subspaces)

    def labels(self, places: Sequence[Place] = ()) -> list[str]:
        """Return what a message calls each field. With ``places``, that has its function's name."""
        labels = []
        for field, subspace in enumerate(self.subspaces):
            name = places[field][0].name if places else _UNNAMED
            component = "".join(f"[{index}]" for index in subspace.given.component())
            if len(self) > 1:
                labels.append(f"field {field}" + f" ({name}{component})" * (name != _UNNAMED))
            elif name != _UNNAMED:
                labels.append(name + component)
            else:
                element = subspace.element_name
                labels.append(f"component {component}" if component else f"the {element} field")
        return labels

    def locate(self, u: Functions) -> list[Place]:
        """Return each field's place in a function, or in a list of them."""
        if not self.several:
            return [(u, self.subspaces[0].locate_unknown(u))]
        functions = self._function_of_each(u)
        # A time loop passes the same functions in every call.
        references, indices = self._last_located
        known = [function for reference in references if (function := reference()) is not None]
        if len(known) == len(functions) and all(map(operator.is_, known, functions)):
            return list(zip(functions, indices, strict=True))
        pairs = list(zip(self.subspaces, functions, strict=True))
        places = []
        with naming_fields(self.labels):
            for field, (subspace, function) in enumerate(pairs):
                with about_field(field):
                    places.append((function, subspace.locate_unknown(function)))
        if len({subspace.storage(function) for subspace, function in pairs}) < len(self):
            raise ValueError(
                f"This step corrects {len(self)} fields, but got the same values for two of them. "
                "Pass a list with a function of its own for each."
            )
        self._last_located = list(map(weakref.ref, functions)), [index for _, index in places]
        return places

    def locate_copy(self, out: Functions, originals: Sequence[Place]) -> list[Place]:
        """Locate the fields in the argument ``out``, which shares no values with the originals."""
        try:
            places = self.locate(out)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"out must be given as u is, and on the same space. {error}"
            ) from None
        of_originals, of_copies = (
            {
                subspace.storage(u)
                for subspace, (u, _) in zip(self.subspaces, some_places, strict=True)
            }
            for some_places in (originals, places)
        )
        if of_originals & of_copies:
            raise ValueError("out shares its values with u. To correct u itself, leave out= out.")
        return places

    def owned_dofs(self, places: Sequence[Place]) -> list[Floats]:
        """Return each field's owned dofs: a view if they are contiguous, else a copy."""
        dofs = []
        for field, (function, index) in enumerate(places):
            vector, view = self._views.get(field, (None, None))
            if view is None or vector is not function.x or not isinstance(index, slice):
                view = function.x.array[index]
                if isinstance(index, slice):
                    self._views[field] = function.x, view
            dofs.append(view)
        return dofs

    def _function_of_each(self, u: Functions) -> list[fem.Function]:
        if not isinstance(u, list | tuple):
            if isinstance(u, fem.Function) and not self.subspaces[0].given.component():
                # The step has spaces of their own, and the function may hold them all.
                parts = self._scalar_functions(u)
                return parts if len(parts) == len(self) else [u] * len(self)
            return [u] * len(self)
        if len(u) == len(self):
            return list(u)
        if len(u) == len(self._group_sizes):
            return [f for f, size in zip(u, self._group_sizes, strict=True) for _ in range(size)]
        if all(isinstance(function, fem.Function) for function in u):
            parts = [part for function in u for part in self._scalar_functions(function)]
            if len(parts) == len(self):
                return parts
        raise ValueError(f"This step corrects {len(self)} fields, but got {len(u)} functions.")

    def _scalar_functions(self, u: fem.Function) -> list[fem.Function]:
        """Return views of the components. They are kept, so that their dofs are matched once."""
        if is_scalar(u.function_space):
            return [u]
        known, views = self._components.get(id(u), (None, []))
        if known is None or known() is not u:
            views = [fem.Function(V, u.x, name=u.name) for V in scalar_parts(u.function_space)]
            self._components = {key: kept for key, kept in self._components.items() if kept[0]()}
            self._components[id(u)] = weakref.ref(u), views
        return views

    def number(self, field: int) -> int:
        """Return a field's number as the user gave it, or refuse it."""
        if field not in range(len(self)):
            raise ValueError(f"field must be a number from 0 to {len(self) - 1}, not {field!r}.")
        return int(field)

    def masses(self, mass: Mass | Sequence[Mass | None]) -> dict[int, Mass]:
        """Return by field the masses that a user asks for, which pyadjoint may follow."""
        given = mass.value if isinstance(mass, fem.Constant) else mass
        is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)
        each: list[Mass | None] = self.one_for_each(list(given) if is_list else [given], "masses")  # type: ignore[arg-type, list-item]
        for field, entry in enumerate(each):
            if not (entry is None or _is_number(entry)):
                with naming_fields(self.labels), about_field(field):
                    raise TypeError(f"mass must be a number, not {entry!r}.")
        return {
            field: entry if isinstance(entry, float | fem.Function) else float(entry)
            for field, entry in enumerate(each)
            if entry is not None
        }

    def mass_values(self, masses: Mapping[int, Mass]) -> dict[int, float]:
        """Return the numbers that these masses hold now, which all ranks must agree on.

        Collective.
        """
        values = {k: self._number(mass) for k, mass in masses.items()}
        both = np.array(
            [[value, -value] if math.isfinite(value) else [np.inf] * 2 for value in values.values()]
        )
        self.subspaces[0].comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
        for field, (largest, minus_least) in zip(values, both, strict=True):
            with naming_fields(self.labels), about_field(field):
                if not math.isfinite(largest):
                    raise ValueError("mass is NaN or infinite.")
                if largest != -minus_least:
                    raise ValueError(
                        "mass differs between the ranks. Sum the result of assemble_scalar over "
                        "them, with comm.allreduce."
                    )
        return values

    def _number(self, mass: Mass) -> float:
        if not isinstance(mass, fem.Function):
            return float(mass)
        return self.subspaces[0].comm.allreduce(float(values_of(mass).sum()))

    def one_for_each(self, values: Collection[Entry], name: str) -> list[Entry]:
        """Return a user's list, if it is as long as the fields are many."""
        if len(values) != len(self):
            raise ValueError(
                f"This step corrects {len(self)} fields, but got {name} for {len(values)}."
            )
        return list(values)

    def write(self, places: Sequence[Place], dofs: Sequence[Floats | None]) -> None:
        """Set the owned dofs of the fields that have new ones, and update ghosts. Collective."""
        for field, (u, index) in enumerate(places):
            if dofs[field] is not None:
                u.x.array[index] = dofs[field]
        if self._has_ghosts:
            for vector in {id(u.x._cpp_object): u.x for u, _ in places}.values():
                vector.scatter_forward()

    def write_copy(
        self, originals: Sequence[Place], places: Sequence[Place], dofs: Sequence[Floats]
    ) -> None:
        """Write the dofs into other functions. Whole ones get the other components too."""
        for (u, _), (copy, _) in zip(originals, places, strict=True):
            if u is copy:
                continue
            spaces = u.function_space, copy.function_space
            are_whole = not any(is_scalar(space) or len(space.component()) for space in spaces)
            if are_whole and spaces[0].ufl_element() == spaces[1].ufl_element():
                copy.x.array[:] = u.x.array[self._order_in(*spaces)]
        self.write(places, dofs)

    def _order_in(self, source: fem.FunctionSpace, twin: fem.FunctionSpace) -> Index:
        """Return where a space has each dof of another with its mesh and element.

        DOLFINx numbers a collapsed space unlike a new one.
        """
        if source is twin:
            return slice(None)
        if (id(source), id(twin)) not in self._orders:
            index_map = twin.dofmap.index_map
            size = (index_map.size_local + index_map.num_ghosts) * twin.dofmap.index_map_bs
            order = np.zeros(size, np.intp)
            order[_unblocked_dofs(twin)] = _unblocked_dofs(source)
            if len(self._orders) >= len(self):
                self._orders.clear()
            self._orders[id(source), id(twin)] = source, twin, order
        return self._orders[id(source), id(twin)][2]


def _unblocked_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the places in a function's array that belong to each cell, one after the other."""
    block_size = space.dofmap.bs
    return (block_size * space.dofmap.list[:, :, None] + np.arange(block_size)).ravel()


def _is_number(mass: object) -> bool:
    if isinstance(mass, fem.Function):
        dofmap = mass.function_space.dofmap
        return dofmap.index_map.size_global * dofmap.index_map_bs == 1
    return isinstance(mass, numbers.Real | fem.Constant | np.ndarray)
