"""Which spaces are supported, and the scalar spaces that they hold."""

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from fpcontrol._compat import cell_types, with_element

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism")
# The names of the families that Basix abbreviates.
_FAMILIES = {
    "CR": "Crouzeix–Raviart",
    "RT": "Raviart–Thomas",
    "BDM": "Brezzi–Douglas–Marini",
    "N1E": "Nédélec",
    "N2E": "Nédélec of the second kind",
    "custom": "an enriched or custom element",
}


def is_scalar(space: fem.FunctionSpace) -> bool:
    """Return whether it holds one value at a point. That includes the shape ``(1,)``."""
    element = space.ufl_element()
    return not element.is_mixed and element.reference_value_size == 1


def scalar_parts(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Return the components of a blocked or mixed space, to any depth; or the space itself."""
    element = space.ufl_element()
    # DOLFINx gives no components of a blocked quadrature space.
    count = 0 if is_scalar(space) or element.is_quadrature else element.num_sub_elements
    return [part for i in range(count) for part in scalar_parts(space.sub(i))] or [space]


def scalar_element(space: fem.FunctionSpace) -> ufl.AbstractFiniteElement:
    """Return the UFL element of a scalar space, without a shape of ``(1,)``."""
    element = space.ufl_element()
    return element.sub_elements[0] if is_scalar(space) and element.sub_elements else element


def on_its_own(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return a scalar space as one that is no component, and has no shape."""
    space = space.collapse()[0] if len(space.component()) else space
    return with_element(space, scalar_element(space)) if space.value_shape else space


def _highest_degree(element: ufl.AbstractFiniteElement) -> int:
    if element.cell_type.name == "prism":
        return 2
    return 3 if element.discontinuous else 4


def name_of(element: ufl.AbstractFiniteElement) -> str:
    """Return an element's family, degree and cell, for a message."""
    if element.is_quadrature:
        return f"quadrature points of degree {element.degree}"
    family = getattr(element.element_family, "name", "custom")
    if family == "P":
        family = "DG" if element.discontinuous else "Lagrange"
    return (
        f"{_FAMILIES.get(family, family)} of degree {element.degree} on a {element.cell_type.name}"
    )


def _is_lagrange(space: fem.FunctionSpace) -> bool:
    element = scalar_element(space)
    return (
        is_scalar(space)
        and element.element_family == basix.ElementFamily.P
        and element.degree <= _highest_degree(element)
        and element.cell_type.name in _CELLS
    )


def can_be_intersected(old: fem.FunctionSpace, new: fem.FunctionSpace) -> bool:
    """Return whether a transfer serves the old space; if not, its functions can only be sampled."""
    check_mesh(new)
    known = (scalar_element(p).is_quadrature or _is_lagrange(p) for p in scalar_parts(old))
    return all(known) and old.mesh.topology.dim == new.mesh.topology.dim


def check_mesh(V: fem.FunctionSpace) -> None:
    """Refuse what is not a space, or lies on a mesh that nothing here serves."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a DOLFINx FunctionSpace, not {type(V).__name__}.")
    if np.dtype(default_scalar_type) != np.float64 or V.mesh.geometry.x.dtype != np.float64:
        raise TypeError(
            "fpcontrol needs real double precision, but PETSc uses "
            f"{np.dtype(default_scalar_type)} and the mesh {V.mesh.geometry.x.dtype}."
        )
    if len(kinds := cell_types(V.mesh)) > 1:
        raise ValueError(
            f"Unsupported mesh of mixed topology ({', '.join(kind.name for kind in kinds)}). "
            f"fpcontrol needs one type of cell throughout: {', '.join(_CELLS)}."
        )


def check_supported(V: fem.FunctionSpace) -> None:
    """Refuse all but a scalar Lagrange space."""
    check_mesh(V)
    element = scalar_element(V)
    if element.is_quadrature:
        raise ValueError(
            "Quadrature elements are not supported, since no cell links their points. Project the "
            "data into a DG space first, as fpcontrol.remap does, and correct that."
        )
    if not is_scalar(V) and element.num_sub_elements:
        raise ValueError(
            "This needs a scalar space, not a vector or mixed one. Pass one component: W.sub(0)."
        )
    if not _is_lagrange(V):
        raise ValueError(
            f"Unsupported element: {name_of(element)}. Interpolate or project the field into a "
            "Lagrange space, and correct that. fpcontrol takes degrees 1 to 4, or 0 to 3 for DG; "
            "on prisms up to 2, and no pyramids."
        )
