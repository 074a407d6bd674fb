"""The meshes and initial data that several demos and benchmarks share."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import NDArray

from fpcontrol import forms

Floats = NDArray[np.float64]


def q1_space(n: int, dim: int = 2) -> fem.FunctionSpace:
    """Q1 on the unit square or cube."""
    if dim == 2:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, mesh.CellType.hexahedron)
    return fem.functionspace(domain, ("Lagrange", 1))


def three_bodies(x: Floats) -> Floats:
    """LeVeque's hump, cone and slotted cylinder."""
    hump = np.hypot(x[0] - 0.25, x[1] - 0.5) / 0.15
    cone = np.hypot(x[0] - 0.5, x[1] - 0.25) / 0.15
    disc = np.hypot(x[0] - 0.5, x[1] - 0.75) <= 0.15
    slot = (np.abs(x[0] - 0.5) < 0.025) & (x[1] < 0.85)
    return (1 + np.cos(np.pi * np.minimum(hump, 1))) / 4 + np.maximum(1 - cone, 0) + (disc & ~slot)


def smooth_block(x: Floats) -> Floats:
    """The block with steep but bounded slopes of the paper's refinement study."""
    ramp = np.clip((0.1 - np.abs(x[:2] - 0.5)) / (3 / 80), -1, 1)
    heaviside = np.where(np.abs(ramp) < 1, (1 + ramp + np.sin(np.pi * ramp) / np.pi) / 2, ramp > 0)
    return heaviside[0] * heaviside[1]


def two_squares(x: Floats) -> Floats:
    """Two square droplets that touch at a corner."""
    first = ((x[:2] >= 1 / 8) & (x[:2] <= 1 / 2)).all(axis=0)
    second = ((x[:2] >= 1 / 2) & (x[:2] <= 7 / 8)).all(axis=0)
    return np.where(first | second, 1.0, -1.0)


def four_droplets(x: Floats) -> Floats:
    """Two large and two small spherical droplets."""
    centres = np.array(
        [[0.35, 0.35, 0.35], [0.65, 0.65, 0.65], [0.75, 0.25, 0.25], [0.25, 0.75, 0.75]]
    )
    radii = np.array([0.25, 0.25, 0.16, 0.16])
    depth = np.max(
        [r - np.linalg.norm(x.T - c, axis=1) for c, r in zip(centres, radii, strict=True)], axis=0
    )
    return np.tanh(50 * depth / np.sqrt(2))


def _bump(x: Floats, centre: tuple[float, float], width: float) -> Floats:
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width)


#: Fields on the unit square whose correction into [0, 1] moves a front across much of it.
HARD_CASES = {
    "spike": lambda x: 20 * _bump(x, (0.5, 0.5), 0.0064),
    "dipole": lambda x: 0.5 + 30 * _bump(x, (0.3, 0.5), 0.005) - 30 * _bump(x, (0.7, 0.5), 0.005),
    "nearly full": lambda x: 49 * _bump(x, (0.4, 0.55), 0.0064),
}


def random_mixture(V: fem.FunctionSpace, seed: int) -> fem.Function:
    """The lumped projection of −0.99, 0 or 0.99 in each cell, whatever the partition."""
    cells = V.mesh.topology.original_cell_index.astype(np.uint64)
    mixed = (cells + np.uint64(seed * 2**32 + 1)) * np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    phases = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    dofs = phases.function_space.dofmap.list[:, 0]
    phases.x.array[dofs] = 0.99 * ((mixed >> np.uint64(33)) % np.uint64(3)) - 0.99
    return forms.project(phases, V, lumped=True)
