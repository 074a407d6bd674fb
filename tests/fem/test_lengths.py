"""Results do not depend on the unit of length."""

import numpy as np
import pytest
from dolfinx import fem

from cases import field, p1, tiled, unit_mesh, warped_mesh
from fpcontrol import BoundPreservingStep, forms
from reference import gather

WIDTHS = [1e-9, 1e-6, 1e6]


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("cell, degree", [("interval", 1), ("triangle", 2), ("hexahedron", 1)])
def test_a_periodic_mesh_of_any_width(cell, degree, width):
    def corrected(length):
        u = field(fem.functionspace(unit_mesh(cell), ("Lagrange", degree)), tiled)
        u.function_space.mesh.geometry.x[:] *= length
        step = BoundPreservingStep(
            u.function_space,
            (0, 1),
            periodic=lambda x: np.where(x > 0.999 * length, 0.0, x),
            rtol=1e-10,
        )
        step.apply(u)
        return gather(u)

    np.testing.assert_allclose(corrected(width), corrected(1.0), atol=1e-9)


@pytest.mark.parametrize("width", WIDTHS)
def test_sampling_a_function_of_another_mesh_of_any_width(width):
    def projected(length):
        source = field(p1(warped_mesh(n=13)))
        V = p1(unit_mesh("quadrilateral"))
        for domain in source.function_space.mesh, V.mesh:
            domain.geometry.x[:] *= length
        before = V.mesh.geometry.x.copy()
        result = gather(forms.project(source, V))
        assert np.array_equal(V.mesh.geometry.x, before)
        return result

    np.testing.assert_allclose(projected(width), projected(1.0), atol=1e-11)
