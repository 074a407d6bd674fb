"""Access to the values of one scalar space, wherever a Function stores them."""

from typing import Any

import basix
import numpy as np
from dolfinx import default_scalar_type, fem

from fpcontrol._arrays import Floats, Index

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def _is_scalar(space: fem.FunctionSpace) -> bool:
    return not (space.ufl_element().is_mixed or space.ufl_element().reference_value_shape)


def _check_supported(V: Any) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a DOLFINx FunctionSpace, not {type(V).__name__}.")
    if np.dtype(default_scalar_type) != np.float64 or V.mesh.geometry.x.dtype != np.float64:
        raise TypeError(
            "fpcontrol needs real double precision, but PETSc uses "
            f"{np.dtype(default_scalar_type)} and the mesh {V.mesh.geometry.x.dtype}."
        )
    element = V.ufl_element()
    if not _is_scalar(V) and element.num_sub_elements:
        raise ValueError(
            "A step corrects one scalar field, and this space is a vector or mixed one. Pass a "
            "component, as in BoundPreservingStep(W.sub(0), bounds), and make one step for each."
        )
    if not (
        _is_scalar(V)
        and element.element_family == basix.ElementFamily.P
        and element.degree <= (3 if element.discontinuous else 4)
        and element.cell_type.name in _CELLS
    ):
        raise ValueError(
            f"Unsupported element {element}. fpcontrol takes Lagrange elements, continuous of "
            f"degree 1 to 4 or discontinuous of degree 0 to 3, on these cells: {', '.join(_CELLS)}."
        )


class Component:
    """A scalar Lagrange space ``V``, or one component ``W.sub(i)``.

    Attributes:
        given: ``V`` as the user passed it.
        space: ``V`` as a space of its own. Its owned dofs order all arrays of this class.
        size: The number of those dofs.
        index: Where they are in the array of a Function on ``W``.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        _check_supported(V)
        self.given = V
        self.space = V.collapse()[0] if len(V.component()) else V
        self.comm = V.mesh.comm
        self.element = V.ufl_element().basix_element
        self.size = self.space.dofmap.index_map.size_local
        self.index = slice(self.size) if self.space is V else self._match_dofs(V)
        self._last_lookup: tuple[Any, Index | None] = (None, None)

    def _match_dofs(self, other: fem.FunctionSpace) -> np.ndarray:
        mine = self.space.dofmap
        index = np.empty(self.size + mine.index_map.num_ghosts, np.intp)
        index[mine.list] = other.dofmap.list
        return index[: self.size]

    def locate(self, function: fem.Function) -> Index | None:
        """Where a function of this element, or of the parent's, keeps the values. Else None."""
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
        if not _is_scalar(space):
            for i in self.given.component()[len(space.component()) :]:
                if i >= space.ufl_element().num_sub_elements:
                    return None
                space = space.sub(i)
        return self._match_dofs(space) if space.ufl_element() == self.given.ufl_element() else None

    def locate_unknown(self, u: Any) -> Index:
        """Like `locate`, for the function to be corrected, which must be this component."""
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be a DOLFINx Function, not {type(u).__name__}.")
        theirs, mine = list(u.function_space.component()), list(self.given.component())
        if mine and theirs != mine[: len(theirs)]:
            raise ValueError(f"u is component {theirs} of its space, but this step is for {mine}.")
        if (index := self.locate(u)) is None:
            raise ValueError(
                "u is not a function on this step's space: its mesh or element differs."
            )
        return index

    def function(self, values: Floats, name: str) -> fem.Function:
        """A new Function with these owned values. Collective."""
        function = fem.Function(self.space, name=name)
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function


def write(u: fem.Function, index: Index, dofs: Index, values: Floats) -> None:
    """Set some of the dofs of the component that lies at ``index``."""
    u.x.array[dofs if isinstance(index, slice) else index[dofs]] = values
