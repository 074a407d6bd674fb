"""`TensorStep`, judged by NumPy's eigenvalues and by assembly."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

from cases import VERSION, boundary_condition, warped_mesh
from fpcontrol import InfeasibleBoundsError
from fpcontrol.systems import TensorStep
from reference import integral, largest
from system_cases import ELEMENTS, wave

pytestmark = [pytest.mark.ranks, pytest.mark.kernels]


def tensor_space(size, element=("Lagrange", 1), symmetry=None):
    if symmetry and VERSION < (0, 10):
        pytest.skip("DOLFINx 0.9 cannot interpolate into a symmetric tensor")
    family, degree = element
    shape = size, size
    return fem.functionspace(
        warped_mesh(), basix.ufl.element(family, "triangle", degree, shape=shape, symmetry=symmetry)
    )


def tensor_field(S, entry):
    size = S.value_shape[0]
    u = fem.Function(S)
    pairs = [(min(i, j), max(i, j)) for i in range(size) for j in range(size)]
    u.interpolate(lambda x: np.array([entry(i, j, x) for i, j in pairs]))
    u.x.scatter_forward()
    return u


def indefinite(i, j, x):
    return 0.8 * (i == j) + 0.6 * wave(3 * i + j)(x)


def matrices(u):
    """The tensor at some points of each cell."""
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5], [0.2, 0.3], [0.1, 0.7]])
    domain = u.function_space.mesh
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    return fem.Expression(u, points).eval(domain, cells).reshape(-1, *u.ufl_shape)


def entry_integrals(u):
    domain = u.function_space.mesh
    return [integral(u[index], domain) for index in np.ndindex(u.ufl_shape)]


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("symmetry", [None, True])
@pytest.mark.parametrize("element", ELEMENTS[:3], ids=str)
@pytest.mark.parametrize("bounds", [(0.0, None), (0.3, 1.4), (None, 1.2)], ids=str)
def test_eigenvalues_end_within_bounds_with_all_integrals(size, symmetry, element, bounds):
    S = tensor_space(size, element, symmetry)
    u = tensor_field(S, indefinite)
    before = entry_integrals(u)
    step = TensorStep(S, bounds)
    report = step.apply(u)
    assert max(report.violations) > 0.01 and report.relaxed is None
    result = matrices(u)
    eigenvalues = np.linalg.eigvalsh(result)
    assert bounds[0] is None or eigenvalues.min(initial=9) >= bounds[0] - 1e-13
    assert bounds[1] is None or eigenvalues.max(initial=0) <= bounds[1] + 1e-13
    np.testing.assert_allclose(result, result.transpose(0, 2, 1), atol=1e-14)
    np.testing.assert_allclose(entry_integrals(u), before, atol=1e-14)
    assert not step.apply(u).changed_nodes


def test_a_fixed_trace_and_dirichlet_values_stay():
    S = tensor_space(2)

    def fibres(i, j, x):
        swing = 0.7 * wave(i != j)(x) * x[0]
        return swing if i != j else 0.5 + (-1) ** i * swing

    u = tensor_field(S, fibres)
    given = u.copy()
    condition = boundary_condition(S, given)
    assert TensorStep(S, bcs=[condition]).apply(u).changed_nodes
    np.testing.assert_allclose(np.trace(matrices(u), axis1=1, axis2=2), 1.0, atol=1e-13)
    dofs = condition.dof_indices()[0]
    assert np.array_equal(u.x.array[dofs], given.x.array[dofs])


@pytest.mark.parametrize("error", [1e-15, 1e-9])
def test_a_planar_tensor_keeps_its_shape_under_round_off(error):
    S = tensor_space(3)

    def planar(i, j, x):
        in_plane = (j < 2) * ((i == j) * (1 + x[i]) + 0.3 * wave(i + j)(x))
        return in_plane + error * np.sin(400 * x[0] + 900 * x[1] + i + 3 * j)

    u = tensor_field(S, planar)
    given = u.x.array.copy()
    TensorStep(S).apply(u)
    assert largest(S, u.x.array - given) < 1e3 * error + 1e-13


def test_bad_input_is_named_and_changes_nothing():
    S = tensor_space(2)
    u = tensor_field(S, indefinite)
    given = u.x.array.copy()
    with pytest.raises(InfeasibleBoundsError, match="eigenvalue"):
        TensorStep(S, (2.0, None)).apply(u)
    assert np.array_equal(u.x.array, given)
    with pytest.raises(ValueError, match="bound"):
        TensorStep(S, (1.0, 0.0))
    with pytest.raises((TypeError, ValueError), match="2×2 or 3×3"):
        TensorStep(fem.functionspace(S.mesh, ("Lagrange", 1, (3,))))
