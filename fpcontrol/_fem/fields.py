"""The scalar fields that a step corrects, and where the user's functions keep them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fpcontrol._arrays import Floats, Index
from fpcontrol._fem.spaces import check_mesh, scalar_element, scalar_parts
from fpcontrol._fem.subspace import Subspace

#: A function, and where one field's owned dofs are in its array.
Place = tuple[fem.Function, Index]


def split_into_fields(V: Any) -> list[list[fem.FunctionSpace]]:
    """For each space that the user passed, its scalar parts. All must be alike."""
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
                f"The fields have unequal elements, {scalar_element(first)} and "
                f"{scalar_element(part)}. Pass those of one element, as in W.sub(0) or "
                "[W.sub(0), W.sub(2)]."
            )
    return groups


class Fields:
    """One `Subspace` for each field, all in the order of the first one's dofs.

    Attributes:
        several: Whether the user passed more than one scalar space, or a list.
    """

    def __init__(self, V: Any) -> None:
        groups = split_into_fields(V)
        first, *others = (part for group in groups for part in group)
        self.subspaces = [Subspace(first)]
        self.subspaces += [Subspace(part, self.subspaces[0].space) for part in others]
        self.several = isinstance(V, list | tuple) or first is not V
        self._group_sizes = [len(group) for group in groups]

    def __len__(self) -> int:
        return len(self.subspaces)

    def locate(self, u: Any) -> list[Place]:
        """Each field's place in a function, or in a list of them."""
        if not self.several:
            return [(u, self.subspaces[0].locate_unknown(u))]
        pairs = list(zip(self.subspaces, self._function_of_each(u), strict=True))
        places = [(function, subspace.locate_unknown(function)) for subspace, function in pairs]
        if len({subspace.storage(function) for subspace, function in pairs}) < len(self):
            raise ValueError(
                f"This step corrects {len(self)} fields, but got the same values for two of them. "
                "Pass a list with a function of its own for each."
            )
        return places

    def _function_of_each(self, u: Any) -> list[Any]:
        if not isinstance(u, list | tuple):
            if isinstance(u, fem.Function) and not self.subspaces[0].given.component():
                # The step has spaces of their own, and the function may hold them all.
                parts = _scalar_functions(u)
                return parts if len(parts) == len(self) else [u] * len(self)
            return [u] * len(self)
        if len(u) == len(self):
            return list(u)
        if len(u) == len(self._group_sizes):
            return [f for f, size in zip(u, self._group_sizes, strict=True) for _ in range(size)]
        raise ValueError(f"This step corrects {len(self)} fields, but got {len(u)} functions.")

    def number(self, field: Any) -> int:
        """A user's number of a field, if there is one such."""
        if field not in range(len(self)):
            raise ValueError(f"field must be a number from 0 to {len(self) - 1}, not {field!r}.")
        return int(field)

    def masses(self, mass: Any) -> dict[int, float]:
        """By field, the masses that a user asks for. Collective."""
        if mass is None:
            return {}
        given = mass.value if isinstance(mass, fem.Constant) else mass
        each = self.one_for_each(
            given if isinstance(given, list | tuple) or np.ndim(given) else [given], "masses"
        )
        kinds = numbers.Real, fem.Constant, np.ndarray
        if not all(m is None or isinstance(m, kinds) for m in each):
            raise TypeError(f"mass must be a number, or one for each field, not {mass!r}.")
        # A float stays the object that it is, which pyadjoint may be following.
        masses = {
            k: m if isinstance(m, float) else float(m) for k, m in enumerate(each) if m is not None
        }
        values = map(float, masses.values())
        both = np.array([[m, -m] if math.isfinite(m) else [np.inf] * 2 for m in values])
        self.subspaces[0].comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
        if not np.isfinite(both).all():
            raise ValueError("mass is NaN or infinite.")
        if both.size and (both[:, 0] != -both[:, 1]).any():
            raise ValueError(
                "mass differs between the ranks. Sum the result of assemble_scalar over them, "
                "with comm.allreduce."
            )
        return masses

    def one_for_each(self, values: Any, name: str) -> list[Any]:
        """A user's list, if it is as long as the fields are many."""
        if len(values) != len(self):
            raise ValueError(
                f"This step corrects {len(self)} fields, but got {name} for {len(values)}."
            )
        return list(values)


def write(places: Sequence[Place], changes: Sequence[tuple[Index, Floats]]) -> None:
    """Set some dofs of each field, and update the ghosts. Collective."""
    for (u, index), (dofs, values) in zip(places, changes, strict=True):
        u.x.array[dofs if isinstance(index, slice) else index[dofs]] = values
    for vector in {id(u.x._cpp_object): u.x for u, _ in places}.values():
        vector.scatter_forward()


def _scalar_functions(u: fem.Function) -> list[fem.Function]:
    return [fem.Function(part, u.x, name=u.name) for part in scalar_parts(u.function_space)]
