"""Finds the user's conditions that concern each field.

A condition on the field's own space is certain. One on a twin, a space of the same mesh and
element, may be meant for another field; it counts in a call if the function has its values.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from dolfinx import cpp, fem

from fpcontrol._arrays import Floats, magnitude
from fpcontrol._compat import compiled_space_of
from fpcontrol._correction.base import SOLVER_ERROR
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.fields import Fields
from fpcontrol._fem.subspace import Subspace
from fpcontrol.errors import about_field, naming_fields

#: One list of conditions for all fields, or a list for each.
Conditions: TypeAlias = Iterable[fem.DirichletBC] | Sequence[Iterable[fem.DirichletBC]]
#: DOLFINx's compiled ``FunctionSpace``, which is all that a condition knows of its space.
CompiledSpace: TypeAlias = cpp.fem.FunctionSpace_float64


class Condition:
    """One `DirichletBC` as one field sees it.

    Attributes:
        bc: The user's object.
        dofs: The field's owned dofs that it holds.
        certain: Whether it is known to be meant for this field.
    """

    def __init__(
        self, bc: fem.DirichletBC, space: CompiledSpace, subspace: Subspace, certain: bool
    ) -> None:
        self.bc = bc
        self.certain = certain
        index_map = space.dofmap.index_map
        self._length = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
        index = subspace.match_dofs(space.dofmap.map())
        held = np.zeros(self._length, bool)
        held[bc.dof_indices()[0]] = True
        self.dofs = np.flatnonzero(held[index])
        self._index = index[self.dofs]

    def values(self) -> Floats:
        """Return what it prescribes at `dofs` now."""
        array = np.empty(self._length)
        self.bc.set(array)
        return array[self._index]


def conditions_of_each(fields: Fields, bcs: Conditions) -> list[list[Condition]]:
    """Return each field's conditions, from one list for all fields or a list for each."""
    given = _as_list(bcs)
    if fields.several and any(isinstance(entry, list | tuple) for entry in given):
        conditions = []
        for field, of_field in enumerate(fields.one_for_each(given, "lists of bcs")):
            subspace = fields.subspaces[field]
            with naming_fields(fields.labels), about_field(field):
                conditions.append(_match(_as_list(of_field), [subspace], subspace))
        return conditions
    return [_match(given, fields.subspaces, subspace) for subspace in fields.subspaces]


def _as_list(bcs: Conditions) -> list[fem.DirichletBC]:
    return [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]


def _match(
    bcs: list[fem.DirichletBC], rivals: Sequence[Subspace], subspace: Subspace
) -> list[Condition]:
    """Return the conditions that concern a field.

    The ``rivals`` are all fields that share the list.
    """
    if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise TypeError("bcs must be a list of DOLFINx DirichletBC objects.")
    mine = subspace.given._cpp_object
    conditions = []
    for bc in bcs:
        space = compiled_space_of(bc)
        owners = [rival for rival in rivals if _related(space, rival.given._cpp_object)]
        if subspace in owners:
            shared = sum(_related(mine, owner.given._cpp_object) for owner in owners) > 1
            conditions.append(Condition(bc, mine, subspace, certain=not shared))
        elif not owners and space.mesh is mine.mesh:
            twins = (part for part in _leaves(space) if _is_twin(part, subspace))
            conditions += [Condition(bc, twin, subspace, certain=False) for twin in twins]
    return conditions


def _related(one: CompiledSpace, other: CompiledSpace) -> bool:
    return one.contains(other) or other.contains(one)


def _leaves(space: CompiledSpace) -> Iterator[CompiledSpace]:
    if (count := space.element.num_sub_elements) < 2:
        yield space
    else:
        for i in range(count):
            yield from _leaves(space.sub([i]))


def _is_twin(space: CompiledSpace, subspace: Subspace) -> bool:
    """Return whether a space has the field's element, and is no other component of its parent."""
    theirs = list(space.component())
    mine = list(subspace.given.component())
    is_sibling = theirs and mine and theirs != mine
    if is_sibling or space.element.space_dimension != subspace.element.dim:
        return False
    try:
        return space.element.basix_element.hash() == subspace.element.hash()
    except RuntimeError:
        # A quadrature element has none.
        return False


def in_force(
    discretization: Discretization, conditions: list[list[Condition]], dofs: Sequence[Floats]
) -> list[list[Condition]]:
    """Return the conditions that count for these values of the fields. Collective."""
    rows = [
        [magnitude(values), *(_distance_from_values(condition, values) for condition in of_field)]
        for of_field, values in zip(conditions, dofs, strict=True)
    ]
    kept = [
        [
            condition
            for condition, error in zip(of_field, errors, strict=True)
            if error <= SOLVER_ERROR * size
        ]
        for of_field, (size, *errors) in zip(
            conditions, discretization.graph.exchange.global_max_rows(rows), strict=True
        )
    ]
    honoured = [condition.bc for of_field in kept for condition in of_field]
    dropped = (
        condition.bc
        for of_field in conditions
        for condition in of_field
        if condition.bc not in honoured
    )
    if any(not any(_are_siblings(bc, other) for other in honoured) for bc in dropped):
        discretization.log.warn_once(
            "twin",
            "A Dirichlet condition in bcs is ignored, so the step may change u on its boundary. It "
            "was built on another space of the same element, or on one that several fields share, "
            "and u does not have its values. Build the condition on the step's own space, give "
            "each field its own list, or leave it out of bcs if it belongs to another field.",
        )
    return kept


def _distance_from_values(condition: Condition, dofs: Floats) -> float:
    if condition.certain:
        return 0.0
    return magnitude(dofs[condition.dofs] - condition.values())


def _are_siblings(bc: fem.DirichletBC, other: fem.DirichletBC) -> bool:
    """Return whether two conditions are on different components of one space."""
    one = compiled_space_of(bc)
    two = compiled_space_of(other)
    return one.dofmap.index_map is two.dofmap.index_map and one.component() != two.component()
