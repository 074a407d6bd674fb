"""Neither mass nor a local bound crosses a wall."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cases import WORLD, field, p1, unit_mesh
from fpcontrol import BoundPreservingStep, InfeasibleBoundsError, LocalBounds
from fpcontrol.systems import GasStep
from reference import integral
from system_cases import rough_state

pytestmark = pytest.mark.ranks


def membrane(domain, height=1.0):
    dim = domain.topology.dim
    return mesh.locate_entities(
        domain, dim - 1, lambda x: np.isclose(x[0], 0.5) & (x[1] < height + 1e-9)
    )


def on_left(V):
    left = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1.0 * (x[0] < 0.5))
    indicator = fem.Function(V)
    indicator.x.array[V.dofmap.list] = left.x.array[left.function_space.dofmap.list]
    return indicator


def tags_of_left_cells(domain):
    dim = domain.topology.dim
    cells = mesh.locate_entities(domain, dim, lambda x: x[0] < 0.5 + 1e-9)
    return mesh.meshtags(domain, dim, np.sort(cells), np.full(len(cells), 7, np.int32))


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("solver", ["sweep", "newton", "tron"])
def test_each_side_keeps_its_mass(cell, degree, solver):
    domain = unit_mesh(cell, 4 if cell == "tetrahedron" else 8)
    V = fem.functionspace(domain, ("DG", degree))
    left = on_left(V)
    results = []
    for walls in membrane(domain), tags_of_left_cells(domain):
        u = field(V, lambda x: 0.5 + 0.8 * np.sin(13 * x[0] + 3 * x[1] + x[2] + 2))
        before = integral(left * u, domain)
        step = BoundPreservingStep(V, (0, 1), solver=solver, walls=walls)
        step.update_weight()
        assert step.apply(u).changed_nodes
        assert integral(left * u, domain) == pytest.approx(before, abs=1e-14)
        results.append(u.x.array)
    np.testing.assert_allclose(*results, atol=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_local_bound_does_not_cross(cell):
    V = fem.functionspace(domain := unit_mesh(cell, 4), ("DG", 1))
    old = on_left(V)
    u = old.copy()
    u.x.array[V.dofmap.list[:, 0]] += 0.1
    u.x.array[V.dofmap.list[:, 1]] -= 0.1
    BoundPreservingStep(V, LocalBounds(old), solver="sweep", walls=membrane(domain)).apply(u)
    np.testing.assert_allclose(u.x.array, old.x.array, atol=1e-13)


def test_mass_goes_around_a_baffle_and_an_enclosed_part_is_named():
    V = fem.functionspace(domain := unit_mesh(n=8), ("DG", 1))
    u = on_left(V)
    u.x.array[:] *= 1.2
    with pytest.raises(InfeasibleBoundsError, match=r"lies at x from 0 to 0\.5, y from 0 to 1"):
        BoundPreservingStep(V, (0, 1), walls=membrane(domain)).apply(u)
    BoundPreservingStep(V, (0, 1), walls=membrane(domain, 0.75)).apply(u)
    y = ufl.SpatialCoordinate(domain)[1]
    assert integral(u, domain) == pytest.approx(0.6)
    assert integral(ufl.conditional(y < 0.25, 1 - on_left(V), 0) * u, domain) < 1e-12


def test_a_gas_keeps_its_integrals_on_each_side():
    V = fem.functionspace(domain := unit_mesh(n=8), ("DG", 1))
    fields = rough_state(V, GasStep)
    left = on_left(V)
    before = [integral(left * u, domain) for u in fields]
    assert GasStep([V] * 4, walls=membrane(domain)).apply(fields).changed_nodes
    assert [integral(left * u, domain) for u in fields] == pytest.approx(before, abs=1e-14)


def test_bad_walls_are_named():
    V = fem.functionspace(domain := unit_mesh(), ("DG", 1))
    with pytest.raises(ValueError, match="needs a discontinuous element"):
        BoundPreservingStep(p1(domain), (0, 1), walls=membrane(domain))
    with pytest.raises(ValueError, match="beyond this rank"):
        BoundPreservingStep(V, (0, 1), walls=[10**6] * (WORLD.rank == 0))
    with pytest.raises(TypeError, match="indices of facets"):
        BoundPreservingStep(V, (0, 1), walls=lambda x: x[0] < 0.5)
    with pytest.raises(ValueError, match="another mesh"):
        BoundPreservingStep(V, (0, 1), walls=tags_of_left_cells(unit_mesh()))


@pytest.mark.parametrize("solver", ["sweep", "newton"])
@pytest.mark.parametrize("option", ["total", "conserved", "weight", "nodes", "inflow"])
def test_walls_meet_the_options(solver, option):
    V = fem.functionspace(domain := unit_mesh(n=8), ("DG", 2 if option == "nodes" else 1))
    u = field(V, lambda x: 0.5 + 0.7 * np.sin(13 * x[0] + 3 * x[1] + 2))
    rest = field(V, lambda x: 1 + 0 * x[0])
    old = u.copy()
    rest.x.array[:] -= u.x.array
    old.x.array[:] = old.x.array.clip(0, 1)
    weight = 1 + ufl.SpatialCoordinate(domain)[1]
    options = {
        "total": {"total": 1.0},
        "conserved": {"conserved": lambda h: (h + h**3) * ufl.dx},
        "weight": {"weight": weight},
        "nodes": {"enforce": "nodes"},
    }.get(option, {})
    bounds = LocalBounds(old, inflow=0.5) if option == "inflow" else (0, 1)
    kept = on_left(V) * {"conserved": u + u**3, "weight": weight * u}.get(option, u)
    before = integral(kept, domain)
    spaces, fields = ([V, V], [u, rest]) if option == "total" else (V, u)
    step = BoundPreservingStep(spaces, bounds, solver=solver, walls=membrane(domain), **options)
    assert step.apply(fields).changed_nodes
    assert integral(kept, domain) == pytest.approx(before, abs=1e-12)


@pytest.mark.parametrize("default", [0, -1, 9])
@pytest.mark.parametrize("has_boundary", [True, False])
def test_tags_with_a_default_value_are_refused(default, has_boundary):
    domain = unit_mesh("triangle", 8)
    wall = membrane(domain)
    domain.topology.create_connectivity(1, 2)
    facets = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
    if not has_boundary:
        facets = np.setdiff1d(facets, mesh.exterior_facet_indices(domain.topology))
    values = np.where(np.isin(facets, wall), 1, default).astype(np.int32)
    tags = mesh.meshtags(domain, 1, facets, values)
    V = fem.functionspace(domain, ("DG", 1))
    with pytest.raises(ValueError, match=r"walls=tags\.find"):
        BoundPreservingStep(V, (0, 1), walls=tags)
    assert BoundPreservingStep(V, (0, 1), walls=tags.find(1)).apply(field(V)).changed_nodes
    with pytest.raises(InfeasibleBoundsError, match="walls= that enclose"):
        BoundPreservingStep(V, (0, 1), walls=tags.indices).apply(field(V))
