"""Spaces of every family and degree, and the checks that suit them all."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

import reference
from cases import (
    WORLD,
    mesh_from,
    warped_mesh,
)
from fpcontrol._compat import geometry_dofmap
from reference import integral

Variant = basix.LagrangeVariant


FAMILIES = [("Lagrange", 2), ("Lagrange", 3), ("Lagrange", 4), *(("DG", k) for k in range(4))]


def shuffled_mesh(cell, comm=WORLD):
    """Vertices are numbered at random, so that edges and faces meet in every orientation."""
    plain = warped_mesh(
        cell, {"interval": 9, "triangle": 4, "quadrilateral": 4}.get(cell, 2), MPI.COMM_SELF
    )
    order = np.random.default_rng(1).permutation(len(plain.geometry.x))
    points = plain.geometry.x[np.argsort(order), : plain.geometry.dim]
    return mesh_from(cell, order[geometry_dofmap(plain)], points, comm)


def space(domain, family, degree, variant=Variant.unset):
    element = basix.ufl.element(
        "Lagrange",
        domain.basix_cell(),
        degree,
        lagrange_variant=variant,
        discontinuous=family == "DG",
    )
    return fem.functionspace(domain, element)


def samples(u, n=9):
    """Values at a dense lattice in each cell, the cells in the order of the input."""
    V = u.function_space
    topology = u.function_space.mesh.topology
    element = V.ufl_element().basix_element
    points = basix.create_lattice(element.cell_type, n, basix.LatticeType.equispaced, True)
    count = topology.index_map(topology.dim).size_local
    values = u.x.array[V.dofmap.list[:count]] @ element.tabulate(0, points)[0, :, :, 0].T
    order = np.argsort(np.concatenate(V.mesh.comm.allgather(topology.original_cell_index[:count])))
    return np.concatenate(V.mesh.comm.allgather(values))[order]


def assert_bounded_and_conservative(step, u, weight=1):
    mass = integral(weight * u, u.function_space.mesh)
    report = step.apply(u)
    assert report.changed_nodes > 0 and abs(report.mass_defect) <= 1e-14
    assert samples(u).min() >= -1e-13 and samples(u).max() <= 1 + 1e-13
    assert integral(weight * u, u.function_space.mesh) == pytest.approx(mass, rel=1e-14, abs=0)
    reference.assert_ghosts_updated(u)
