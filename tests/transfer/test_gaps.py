"""Remap between two meshes of one body, whose boundaries differ."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import WORLD, field, gaussian, mesh_from, mesh_of, p1, unit_mesh
from fpcontrol import InfeasibleBoundsError, Remap
from reference import coordinates, gather, integral, sorted_by_position

P1 = ("Lagrange", 1)
P2 = ("Lagrange", 2)
DG0 = ("DG", 0)
DG1 = ("DG", 1)
RADII = 1 + np.concatenate([[0], np.geomspace(1e-5, 1, 22)])


def ring(around, kind="triangle", comm=WORLD):
    """Boundary layers around a cylinder, with aspect ratios of 1e4."""
    sub = 2 if kind == "curved" else 1
    radii = np.interp(np.arange(sub * 22 + 1) / sub, np.arange(23), RADII)
    angles = np.arange(sub * around) * 2 * np.pi / (sub * around)
    n = sub * around
    x = np.array([(r * np.cos(a), r * np.sin(a)) for r in radii for a in angles])
    j, i = np.divmod(np.arange(22 * around), around)
    steps = [(0, 0), (sub, 0), (0, sub), (sub, sub), (1, 0), (0, 1), (2, 1), (1, 2), (1, 1)]
    cells = np.column_stack([(sub * j + b) * n + (sub * i + a) % n for a, b in steps])
    if kind == "curved":
        element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,)))
        return mesh_of(element, cells, x, comm)
    if kind == "tetrahedron":
        solid = np.vstack([np.c_[x, np.full(len(x), z)] for z in (0, 0.3)])
        boxes = np.hstack([cells[:, :4], cells[:, :4] + len(x)])
        walks = [(0, a, b, 7) for a, b in [(1, 3), (2, 3), (1, 5), (4, 5), (2, 6), (4, 6)]]
        return mesh_from(kind, boxes[:, walks].reshape(-1, 4), solid, comm)
    x = np.c_[x, 0.2 * np.hypot(*x.T)] if kind == "surface" else x
    return mesh_from("triangle", np.vstack([cells[:, :3], cells[:, 1:4]]), x, comm)


def basin(n, comm=WORLD):
    """A square with a narrow bay, which only a fine mesh has."""
    domain = unit_mesh("triangle", n, comm)
    x = domain.geometry.x
    x[:, 1] *= 1 + 0.15 * np.clip(1 - np.abs(x[:, 0] - 0.55) / 0.025, 0, None)
    return domain


def carry(u, V, **options):
    result = fem.Function(V)
    report = Remap(u.function_space, V, **options).apply(u, result)
    weights = (1 + ufl.SpatialCoordinate(f.function_space.mesh)[0] ** 2 for f in (u, result))
    masses = [
        integral((w if "weight" in options else 1) * f, f.function_space.mesh)
        for w, f in zip(weights, (u, result), strict=True)
    ]
    assert masses[1] == pytest.approx(masses[0], rel=1e-12)
    return result, report


@pytest.mark.kernels
@pytest.mark.parametrize("counts", [(24, 48), (48, 24), (30, 37)])
@pytest.mark.parametrize(
    ("kind", "element"),
    [("triangle", P1), ("triangle", DG1), ("curved", P2), ("tetrahedron", P1), ("surface", DG0)],
)
def test_the_range_holds_at_a_wall(kind, element, counts):
    old, new = (fem.functionspace(ring(n, kind), element) for n in counts)
    share = integral(1, old.mesh) / integral(1, new.mesh) - 1
    result, report = carry(field(old, lambda x: 1 + 0 * x[0]), new)
    assert np.abs(gather(result) - 1).max() <= 1.001 * abs(share) + 1e-12
    assert report.relaxed == "bounds" and report.remaining_violation == pytest.approx(abs(share))
    assert report.max_correction == pytest.approx(abs(share), rel=1e-3)

    u = field(old, lambda x: 1.0 * (np.hypot(x[0] - 1, x[1] - 0.2) < 0.5))
    result, report = carry(u, new)
    low, high = (-1e-14, 1 + 1e-14) if element != P2 else (-0.5, 1.5)
    assert low <= gather(result).min() and gather(result).max() <= high and report.relaxed is None
    assert np.abs(gather(result)[coordinates(new)[0] < -0.5]).max() < 1e-14


def test_a_far_plume_gets_none_of_the_slivers():
    def plumes(x):
        return gaussian(x, (1, 0), 0.3) + gaussian(x, (-1.3, 0), 0.01)

    old = p1(ring(64))
    new = p1(ring(128))
    u = field(old, plumes)
    far = ufl.SpatialCoordinate(new.mesh)[0] < -0.5
    alone = carry(field(old, lambda x: plumes(x) * (x[0] < -0.5)), new, solver="sweep")[0]
    gap = integral(ufl.conditional(far, carry(u, new, solver="sweep")[0] - alone, 0), new.mesh)
    assert abs(gap) < 1e-4 * integral(alone, new.mesh)


@pytest.mark.parametrize(
    "formula", [lambda x: 2 + x[0] / 2, lambda x: np.exp((1 - np.hypot(x[0], x[1])) / 0.2)]
)
def test_wall_values_do_not_drift(formula):
    coarse = field(p1(ring(96)), formula)
    fine = fem.Function(p1(ring(192)))
    there, back = (
        Remap(a.function_space, b.function_space) for a, b in [(coarse, fine), (fine, coarse)]
    )
    wall = np.hypot(*coordinates(coarse.function_space)[:2]) < 1 + 1e-9
    start = gather(coarse)
    for _ in range(50):
        there.apply(coarse, fine)
        back.apply(fine, coarse)
    assert np.abs(gather(coarse) / start - 1)[wall].max() < 0.01


def test_weights_bounds_and_a_total():
    old = p1(ring(24))
    new = p1(ring(48))
    a = field(old, lambda x: (0.5 + 2 * x[1]).clip(0, 1))
    weight = 1 + ufl.SpatialCoordinate(new.mesh)[0] ** 2
    assert gather(carry(a, new, weight=weight)[0]).max() <= 1 + 1e-14
    constant = carry(field(old, lambda x: 1 + 0 * x[0]), new, bounds=(0, None))[0]
    assert np.abs(gather(constant) - 1).max() < 0.02
    with pytest.raises(InfeasibleBoundsError):
        carry(field(old, lambda x: 1 + 0 * x[0]), p1(ring(12)), bounds=(0, 1))

    b = field(old, lambda x: (0.5 - 2 * x[1]).clip(0, 1))
    results = [fem.Function(new) for _ in range(2)]
    report = Remap([old, old], [new, new], total=1.0).apply([a, b], results)
    share = 1 - integral(1, old.mesh) / integral(1, new.mesh)
    assert np.abs(sum(map(gather, results)) - 1).max() <= 2 * share and report.relaxed == "bounds"
    for u, result in zip((a, b), results, strict=True):
        assert integral(result, new.mesh) == pytest.approx(integral(u, old.mesh), rel=1e-12)
        assert gather(result).min() >= 0 and gather(result).max() <= 1 + 2 * share


@pytest.mark.parametrize("solver", ["newton", "sweep"])
@pytest.mark.parametrize("counts", [(24, 48), (48, 24)])
def test_a_total_never_widens_the_users_bounds(counts, solver):
    old, new = (p1(ring(count)) for count in counts)
    sources = [field(old, lambda x, s=s: (0.5 + s * x[1]).clip(0, 1)) for s in (2, -2)]
    results = [fem.Function(new) for _ in sources]

    def transfer(bounds, total, **options):
        remap = Remap([old, old], [new, new], bounds, total=total, solver=solver, **options)
        return remap.apply(sources, results), np.array([gather(u) for u in results])

    with pytest.raises(InfeasibleBoundsError, match="total"):
        transfer((0, None), 1.0)
    assert not any(gather(u).any() for u in results)
    report, values = transfer((0, None), 1.0, on_infeasible="keep-bounds")
    assert report.relaxed == "mass" and values.min() >= 0
    assert np.abs(values.sum(axis=0) - 1).max() < 1e-14
    for bounds, total in [((0, None), (0.98, 1.02)), (None, 1.0)]:
        report, values = transfer(bounds, total)
        assert report.relaxed != "mass" and (bounds is None) == (report.relaxed == "bounds")
        assert values.min() >= 0 and np.abs(values.sum(axis=0) - 1).max() <= 0.02 + 1e-14
        for u, result in zip(sources, results, strict=True):
            assert integral(result, new.mesh) == pytest.approx(integral(u, old.mesh), rel=1e-12)


@pytest.mark.kernels
@pytest.mark.parametrize("element", [P1, P2, DG1])
@pytest.mark.parametrize("counts", [(10, 40), (40, 10)])
def test_a_bay_that_one_mesh_cuts_off(counts, element, caplog):
    results = []
    for comm in (WORLD, MPI.COMM_SELF):
        old, new = (fem.functionspace(basin(n, comm), element) for n in counts)
        result, report = carry(field(old, lambda x: 2 + x[0] - x[1] ** 2 / 4), new, rtol=1e-10)
        x = coordinates(new)
        assert np.abs(gather(result) - (2 + x[0] - x[1] ** 2 / 4)).max() < 0.15
        results.append(np.sort(sorted_by_position(result)))
    np.testing.assert_allclose(*results, atol=1e-7)
    assert caplog.text.count("0.37%") == 1 + (WORLD.rank == 0) and report.relaxed is None


def test_a_refusal_gives_shares_and_a_place():
    wider = basin(10)
    wider.geometry.x[:, 0] *= 1.2
    with pytest.raises(ValueError, match=r"16\.\d+% of the new.* 0% of the old.* x = \(1\.[01]"):
        Remap(p1(basin(10)), p1(wider))


@pytest.mark.parametrize(("kind", "element"), [("triangle", P1), ("curved", DG1)])
def test_the_overlap_alone_creates_nothing(kind, element):
    a = field(fem.functionspace(ring(16, kind), element), lambda x: np.hypot(x[0], x[1]) < 1.5)
    b = fem.Function(fem.functionspace(ring(29, kind), element))
    most = integral(a, a.function_space.mesh)
    ways = [
        (u, v, Remap(u.function_space, v.function_space, overlap_only=True))
        for u, v in [(a, b), (b, a)]
    ]
    for u, result, transfer in ways * 5:
        transfer.apply(u, result)
        held = integral(result, result.function_space.mesh)
        assert 0.5 * most < held <= most * (1 + 1e-13) and gather(result).max() <= 1 + 1e-14
        most = held
