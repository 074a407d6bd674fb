"""All that differs between the supported versions of DOLFINx, PETSc and dolfinx-adjoint.

Importing this loads MPI before DOLFINx, and explains a stack that is missing or too old.
"""

import importlib
import re
import warnings

# The oldest DOLFINx that works.
_OLDEST = (0, 9)
# The newest that has been run. A later one gets a warning.
_NEWEST = (0, 11)
# The oldest petsc4py that works, which is that of Ubuntu 24.04.
_OLDEST_PETSC = (3, 19)
_ADVICE = (
    "fpcontrol needs DOLFINx 0.9 or later, with petsc4py 3.19 or later. Install it with "
    "`conda create -n fenicsx -c conda-forge fenics-dolfinx mpich`, Spack or Docker, or, on Linux "
    "x86-64 with Python 3.12 or later, run `pip install '.[binary]'` in fpcontrol's source folder, "
    "in an environment that has no other DOLFINx or petsc4py."
)


def _release(package: str, name: str, oldest: tuple[int, int]) -> tuple[int, ...]:
    version = importlib.import_module(package).__version__
    if (release := tuple(map(int, re.findall(r"\d+", version)[:2]))) < oldest:
        raise ImportError(f"Found {name} {version}")
    return release


try:
    # The binary wheel finds MPI only if mpi4py has loaded it.
    from mpi4py import MPI

    _DOLFINX = _release("dolfinx", "DOLFINx", _OLDEST)
    _PETSC = _release("petsc4py", "petsc4py", _OLDEST_PETSC)

    import dolfinx
    import numpy as np
    import ufl
    from dolfinx import cpp, fem, geometry, la
    from dolfinx.mesh import Mesh
    from petsc4py import PETSc
except ImportError as cause:
    raise ImportError(f"{cause}. {_ADVICE}") from cause

if _DOLFINX > _NEWEST and MPI.COMM_WORLD.rank == 0:
    warnings.warn(
        f"fpcontrol has been run with DOLFINx 0.9 to 0.11, but not with {dolfinx.__version__}. It "
        "should work; check the mass of a first run with assemble_scalar.",
        stacklevel=2,
    )

#: Whether petsc4py can call a TAO's own convergence test, and reach its quasi-Newton matrix.
HAS_TAO_INTERNALS = _PETSC >= (3, 24)
#: Whether PETSc has the l1-Jacobi preconditioner.
HAS_L1_JACOBI = _PETSC >= (3, 21)
#: Why a TAO has stopped. PETSc 3.20 brought the first name, and 3.26 dropped the second.
TaoReason = PETSc.TAO.ConvergedReason if _PETSC >= (3, 20) else PETSc.TAO.Reason
_IS_0_9 = _DOLFINX == (0, 9)


def with_element(space: fem.FunctionSpace, element: ufl.AbstractFiniteElement) -> fem.FunctionSpace:
    """Return a space that gives the same dofs another scalar element."""
    mesh = space.mesh
    space_type = type(space._cpp_object)
    dofmap = space._cpp_object.dofmap
    if _IS_0_9:
        compiled = cpp.fem.FiniteElement_float64(element.basix_element._e, 1, False)
        return fem.FunctionSpace(mesh, element, space_type(mesh._cpp_object, compiled, dofmap, ()))
    compiled = fem.element.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    return fem.FunctionSpace(mesh, element, space_type(mesh._cpp_object, compiled, dofmap))


def cell_types(mesh: Mesh) -> list[dolfinx.mesh.CellType]:
    """Return the kinds of cell in a mesh."""
    topology = mesh.topology._cpp_object
    return topology.entity_types[topology.dim]


def geometry_dofmap(mesh: Mesh) -> np.ndarray:
    """Return, for each cell, its rows in the mesh's coordinates."""
    return mesh.geometry.dofmaps[0] if _DOLFINX >= (0, 11) else mesh.geometry.dofmap


def cells_of_exterior_facets(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """Return the pairs (cell, facet in it) of these facets."""
    dim = [mesh.topology.dim - 1] if _IS_0_9 else []
    kind = fem.IntegralType.exterior_facet
    return np.reshape(fem.compute_integration_domains(kind, mesh.topology, facets, *dim), (-1, 2))


def on_facets(compiled: fem.Expression, mesh: Mesh, pairs: np.ndarray) -> np.ndarray:
    """Return a row of a scalar expression's values for each pair (cell, facet in it)."""
    return compiled.eval(mesh, pairs.ravel() if _IS_0_9 else pairs).reshape(len(pairs), -1)


def sampling_owners(found: geometry.PointOwnershipData) -> np.ndarray:
    """Return the rank that holds each point of an interpolation between meshes, or −1."""
    return np.asarray(found.src_owner() if _IS_0_9 else found.src_owner)


def by_entity_dimension(entries: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
    """Return the lists that define a custom element. Basix 0.9 wants four, whatever the cell."""
    return entries + [[]] * (4 - len(entries)) if _IS_0_9 else entries


def compiled_space_of(bc: fem.DirichletBC) -> cpp.fem.FunctionSpace_float64:
    """Return a condition's space. After 0.11, DOLFINx gives its Python object."""
    return getattr(bc.function_space, "_cpp_object", bc.function_space)


def adjoint_values(adjoint: la.Vector | fem.Function) -> np.ndarray:
    """Return the array of what a block of dolfinx-adjoint hands back, which is either kind."""
    return adjoint.x.array if isinstance(adjoint, fem.Function) else adjoint.array
