"""Access to the values of one scalar space, wherever a Function stores them."""

import weakref

import numpy as np
from dolfinx import fem

from fpcontrol._arrays import Floats, Index
from fpcontrol._fem.spaces import check_supported, is_scalar, on_its_own, scalar_element
from fpcontrol._petsc.owner import lasting


class Subspace:
    """A scalar Lagrange space ``V``, or one component ``W.sub(i)``.

    Args:
        V: The space.
        space: A space of the same mesh and element, to be shared with other components.

    Attributes:
        given: ``V`` as the user passed it.
        space: ``V`` as a space of its own. Its owned dofs order all arrays of this class.
        size: The number of those dofs.
        index: Where they are in the array of a Function on ``W``.
    """

    def __init__(self, V: fem.FunctionSpace, space: fem.FunctionSpace | None = None) -> None:
        check_supported(V)
        self.given = V
        self.space = on_its_own(V) if space is None else space
        self.comm = lasting(V.mesh.comm)
        self.element = scalar_element(V).basix_element
        self.size = self.space.dofmap.index_map.size_local
        self.index = slice(self.size) if self.space is V else self.match_dofs(V.dofmap.list)
        self._last_unknown: tuple[weakref.ref[fem.Function], Index] | None = None
        self._last_lookup: tuple[fem.FunctionSpace | None, Index | None] = (None, None)

    @property
    def element_name(self) -> str:
        """The element's usual short name, such as P1 or DG2."""
        return f"{'DG' if self.element.discontinuous else 'P'}{self.element.degree}"

    def match_dofs(self, cell_dofs: np.ndarray) -> np.ndarray:
        """Return where the owned dofs are in a space of the same element that has this dof map."""
        mine = self.space.dofmap
        index = np.empty(self.size + mine.index_map.num_ghosts, np.intp)
        index[mine.list] = cell_dofs
        return index[: self.size]

    def locate(self, function: fem.Function) -> Index | None:
        """Return where a function keeps the values, or None.

        The function may have this element or the parent's.
        """
        if function.x.array.dtype != np.float64:
            raise TypeError(
                f"Functions must be real double precision, not {function.x.array.dtype}."
            )
        space = function.function_space
        if space.contains(self.given):
            return self.index
        if space is not self._last_lookup[0]:
            self._last_lookup = space, self._look_up(space)
        return self._last_lookup[1]

    def _look_up(self, space: fem.FunctionSpace) -> Index | None:
        if space.mesh.ufl_domain() != self.given.mesh.ufl_domain():
            return None
        if not is_scalar(space):
            for i in self.given.component()[len(space.component()) :]:
                if i >= space.ufl_element().num_sub_elements:
                    return None
                space = space.sub(i)
        same = is_scalar(space) and scalar_element(space) == self.space.ufl_element()
        return self.match_dofs(space.dofmap.list) if same else None

    def locate_unknown(self, u: fem.Function) -> Index:
        """Do as `locate` for the function to be corrected, which must be this component."""
        if self._last_unknown and u is not None and self._last_unknown[0]() is u:
            return self._last_unknown[1]
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be a DOLFINx Function, not {type(u).__name__}.")
        theirs = list(u.function_space.component())
        mine = list(self.given.component())
        if mine and theirs != mine[: len(theirs)]:
            raise ValueError(f"u is component {theirs} of its space, but this step is for {mine}.")
        if (index := self.locate(u)) is None:
            raise ValueError(
                "u is not a function on this step's space: its mesh or element differs."
            )
        self._last_unknown = weakref.ref(u), index
        return index

    def storage(self, function: fem.Function) -> tuple[int, ...]:
        """Return a key that two components have in common only if they `locate` the same values."""
        space = function.function_space
        return id(function.x._cpp_object), *(space if is_scalar(space) else self.given).component()

    def function(self, values: Floats, name: str) -> fem.Function:
        """Return a new Function with these owned values. Collective."""
        function = fem.Function(self.space, name=name)
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function
