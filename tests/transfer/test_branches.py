"""Vessels and fractures that meet at an angle, or lie close together."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cases import VERSION, WORLD, field
from fpcontrol import Remap
from reference import gather, integral

pytestmark = [pytest.mark.kernels, pytest.mark.skipif(VERSION < (0, 10), reason="needs branches")]


def fork(cell, n, angle, bend=0.0, shift=0.0):
    """A trunk and two branches that part at this angle; as surfaces, extruded along z."""
    points = [np.zeros(2)]
    edges = []
    for heading in np.pi, np.radians(angle) / 3, -2 * np.radians(angle) / 3:
        for k in range(1, n + 1):
            turned = heading + bend * k / n
            edges.append([0 if k == 1 else len(points) - 1, len(points)])
            points.append(k / n * np.array([np.cos(turned), np.sin(turned)]))
    count = len(points)
    layers = 1 if cell == "interval" else n // 3 + 1
    x = np.array([[*point, z] for z in np.linspace(0, 0.4, layers) for point in points])
    cells = np.array(edges)
    if cell != "interval":
        cells = np.vstack([np.c_[cells, cells + count] + z * count for z in range(layers - 1)])
    if cell == "triangle":
        cells = np.vstack([cells[:, :3], cells[:, 1:]])
    keep = slice(None) if WORLD.rank == 0 else slice(0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(3,)))
    options = {"max_facet_to_cell_links": 3}
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, **options)
    domain = mesh.create_mesh(WORLD, cells[keep], element, x[keep] + shift, partitioner, **options)
    return fem.functionspace(domain, ("Lagrange", 1))


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
@pytest.mark.parametrize("angle", [2, 20, 45, 60, 90])
@pytest.mark.parametrize("counts, shift", [((10, 15), 0.0), ((14, 6), 1e3)], ids=str)
def test_a_linear_field_comes_through_a_straight_fork(cell, angle, counts, shift):
    def linear(x):
        return 1 + 0.2 * (x[0] - shift) + 3 * (x[1] - shift) - (x[2] - shift)

    old, new = (field(fork(cell, n, angle, shift=shift), linear) for n in counts)
    exact = gather(new)
    new.x.array[:] = 0.0
    Remap(old.function_space, new.function_space, (None, None)).apply(old, new)
    np.testing.assert_allclose(gather(new), exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
@pytest.mark.parametrize("angle", [15, 50])
def test_a_constant_comes_through_a_curved_fork(cell, angle):
    old, new = (field(fork(cell, n, angle, bend=0.4), lambda x: 1 + 0 * x[0]) for n in (10, 15))
    volumes = [integral(u, u.function_space.mesh) for u in (old, new)]
    Remap(old.function_space, new.function_space).apply(old, new)
    assert integral(new, new.function_space.mesh) == pytest.approx(volumes[0], rel=1e-13)
    assert np.abs(gather(new) - 1).max() < 5 * abs(volumes[0] / volumes[1] - 1)
