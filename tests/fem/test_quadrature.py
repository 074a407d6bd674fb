"""The rule by which a weight or a conserved quantity is integrated, and what its form may read."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import WORLD, field, p1, unit_mesh, warnings_of, warped_mesh, wavy
from fpcontrol import BoundPreservingStep
from reference import gather

KINKED = {
    "shore": lambda x: ufl.max_value(0.63 - x[0] - 0.3 * x[1] ** 2, 0) + 1e-6,
    "jump": lambda x: ufl.conditional(x[0] + x[1] < 0.83, 1.0, 0.2),
    "crease": lambda x: abs(x[0] ** 2 - 0.31 * x[1] - 0.1) + 0.01,
}
SMOOTH = {
    "none": lambda x: None,
    "radius": lambda x: x[0],
    "exponential": lambda x: ufl.exp(-3 * x[0] * x[1]),
    "wave": lambda x: 2 + ufl.sin(6 * x[0] + x[1]),
    "quotient": lambda x: 1 / (1 + x[0] ** 2),
}


def total(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
@pytest.mark.parametrize("name", KINKED)
def test_a_kink_warns_once_and_the_named_degree_keeps_the_schemes_mass(name, element, caplog):
    V = fem.functionspace(warped_mesh(), element)
    weight = KINKED[name](ufl.SpatialCoordinate(V.mesh))
    BoundPreservingStep(V, (0, 1), weight=weight).update_weight()
    (message,) = warnings_of(caplog)
    degree = int(message.split("quadrature_degree=")[1].split()[0])

    u = field(V)
    rows = fem.form(weight * u * ufl.TestFunction(V) * ufl.dx)
    before = WORLD.allreduce(fem.assemble_vector(rows).array.sum())
    BoundPreservingStep(V, (0, 1), weight=weight, quadrature_degree=degree).apply(u)
    assert WORLD.allreduce(fem.assemble_vector(rows).array.sum()) == pytest.approx(before, 1e-13)
    assert warnings_of(caplog) == [message]


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_weight_does_not_warn(name, caplog):
    V = p1(warped_mesh())
    weight = SMOOTH[name](ufl.SpatialCoordinate(V.mesh))
    BoundPreservingStep(V, (0, 1), weight=weight).apply(field(V))
    assert warnings_of(caplog) == []


def test_a_kink_that_enters_the_mesh_later_warns_then(caplog):
    V = p1(warped_mesh())
    level = fem.Constant(V.mesh, 2.0)
    weight = ufl.max_value(level - ufl.SpatialCoordinate(V.mesh)[0], 0)
    step = BoundPreservingStep(V, (0, 1), weight=weight)
    assert warnings_of(caplog) == []
    level.value = 0.61
    step.update_weight()
    assert len(warnings_of(caplog, "quadrature_degree=3")) == 1


def steep(h):
    return h + 2 * ufl.tanh(20 * (h - 0.9))


def test_conserved_without_a_degree_names_that_of_the_scheme(caplog):
    V = p1(warped_mesh())
    step = BoundPreservingStep(V, (0, 1), conserved=lambda h: steep(h) * ufl.dx)
    for _ in range(2):
        step.apply(field(V))
    assert len(warnings_of(caplog, "quadrature_degree=4")) == 1

    caplog.clear()
    for options in (
        {"conserved": lambda h: steep(h) * ufl.dx, "quadrature_degree": 4},
        {"conserved": lambda h: steep(h) * ufl.dx(degree=4)},
    ):
        before = total(steep(u := field(V)) * ufl.dx(degree=4))
        BoundPreservingStep(V, (0, 1), **options).apply(u)
        assert total(steep(u) * ufl.dx(degree=4)) == pytest.approx(before, rel=1e-11)
    BoundPreservingStep(V, (0, 1), conserved=lambda h: (h + h**3) * ufl.dx).apply(field(V))
    assert warnings_of(caplog) == []


@pytest.mark.parametrize("degree", [-1, 2.5, "3", True])
def test_a_degree_that_is_none_is_refused(degree):
    with pytest.raises(ValueError, match="quadrature_degree must be"):
        BoundPreservingStep(p1(warped_mesh()), (0, 1), quadrature_degree=degree)


def test_two_degrees_for_conserved_are_refused():
    with pytest.raises(ValueError, match="quadrature_degree=3 contradicts"):
        BoundPreservingStep(
            p1(warped_mesh()), (0, 1), conserved=lambda h: h * ufl.dx(degree=2), quadrature_degree=3
        )


@pytest.mark.parametrize("read", ["split", "view", "dot", "gradient", "other"])
def test_conserved_reads_other_components_but_not_its_own(read):
    scalar, vector = (basix.ufl.element("Lagrange", "triangle", 1, shape=s) for s in (None, (2,)))
    W = fem.functionspace(warped_mesh(), basix.ufl.mixed_element([scalar, vector]))
    w = fem.Function(W)
    w.sub(0).interpolate(lambda x: x[0])
    w.sub(1).interpolate(lambda x: (x[1], wavy(x)))
    w.x.scatter_forward()
    (first, pair) = ufl.split(w)
    before = gather(w)
    factor = {
        "split": pair[1],
        "view": w.sub(1).sub(1),
        "dot": ufl.dot(pair, pair),
        "gradient": ufl.div(pair),
        "other": first + pair[0].dx(1) + w.sub(1).sub(0),
    }[read]

    def amount(h):
        return (1 + factor**2) * h * ufl.dx

    step = BoundPreservingStep(W.sub(1).sub(1), (0, 1), conserved=amount)
    held = total(amount(pair[1]))
    if read == "other":
        assert step.apply(w).changed_nodes and total(amount(pair[1])) == pytest.approx(held, 1e-12)
    else:
        with pytest.raises(ValueError, match="conserved reads"):
            step.apply(w)
        assert np.array_equal(gather(w), before)


VERTEX = {"quadrature_rule": "vertex", "quadrature_degree": 1}
RULES = [
    ("interval", ("Lagrange", 1), VERTEX),
    ("triangle", ("Lagrange", 1), VERTEX),
    ("triangle", ("DG", 1), VERTEX),
    ("triangle", ("DG", 0), VERTEX),
    ("tetrahedron", ("Lagrange", 1), VERTEX),
    ("quadrilateral", ("Lagrange", 1), {"quadrature_rule": "GLL", "quadrature_degree": 1}),
    ("quadrilateral", ("Lagrange", 3), {"quadrature_rule": "GLL", "quadrature_degree": 5}),
    ("quadrilateral", ("DG", 2), {"quadrature_rule": "GLL", "quadrature_degree": 3}),
    ("triangle", ("Lagrange", 2), {"quadrature_degree": 2}),
]


@pytest.mark.parametrize("solver", ["sweep", "newton"])
@pytest.mark.parametrize("weight_name", ["none", "radius", "shore"])
@pytest.mark.parametrize("cell, element, rule", RULES)
def test_the_mass_of_the_schemes_own_measure(cell, element, rule, weight_name, solver, caplog):
    V = fem.functionspace(warped_mesh(cell), element)
    x = ufl.SpatialCoordinate(V.mesh)
    dx = ufl.dx(metadata=rule)
    level = fem.Constant(V.mesh, 0.9)
    weight = {"none": None, "radius": x[0], "shore": ufl.max_value(level - x[0] ** 2, 0)}[
        weight_name
    ]
    step = BoundPreservingStep(V, (0.1, 0.9), weight=weight, measure=dx, solver=solver)
    for level.value in 0.9, 0.63:
        step.update_weight()
        u = field(V)
        mass = (u if weight is None else weight * u) * dx
        before = total(mass)
        assert step.apply(u).relaxed is None
        assert total(mass) == pytest.approx(before, rel=2e-14, abs=0)
        assert 0.1 - 1e-14 < gather(u).min() < gather(u).max() < 0.9 + 1e-14
    assert warnings_of(caplog) == []


def test_a_lumped_measure_moves_no_mass_across_dry_cells_or_a_seam():
    V = p1(unit_mesh())
    x = ufl.SpatialCoordinate(V.mesh)
    dx = ufl.dx(metadata=VERTEX)
    wet = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: abs(x[0] - 0.5) > 0.05)
    weight = wet * (1 + x[1] * x[0])
    u = field(V, lambda x: wavy(np.array([x[0], np.sin(np.pi * x[1]), x[2]])))
    left = weight * u * field(wet.function_space, lambda x: x[0] < 0.5) * dx
    before = total(left), total(weight * u * dx)
    periodic = lambda x: np.array([x[0], np.where(np.isclose(x[1], 1), 0.0, x[1]), x[2]])  # noqa: E731
    assert (
        BoundPreservingStep(V, (0, 1), weight=weight, measure=dx, periodic=periodic)
        .apply(u)
        .changed_nodes
    )
    assert (total(left), total(weight * u * dx)) == pytest.approx(before, rel=2e-14, abs=0)


@pytest.mark.parametrize(
    "options",
    [
        {"measure": ufl.ds},
        {"measure": ufl.dx(1)},
        {"measure": "vertex"},
        {"measure": ufl.dx(metadata=VERTEX)},
        {"measure": ufl.dx, "quadrature_degree": 2},
        {"measure": ufl.dx, "conserved": lambda u: u * ufl.dx},
    ],
)
def test_a_measure_that_cannot_serve_is_refused(options):
    V = fem.functionspace(warped_mesh(), ("Lagrange", 2))
    with pytest.raises((TypeError, ValueError), match="measure"):
        BoundPreservingStep(V, (0, 1), **options)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("weight_name", ["none", "radius", "wave"])
@pytest.mark.parametrize("rule_degree", [None, -1, 5])
@pytest.mark.parametrize("name", ["Gauss-Jacobi", "GL", "Xiao-Gimbutas", "default"])
def test_a_named_gauss_rule_keeps_its_mass(name, rule_degree, weight_name, degree):
    V = fem.functionspace(warped_mesh(), ("Lagrange", degree))
    weight = SMOOTH[weight_name](ufl.SpatialCoordinate(V.mesh))
    dx = ufl.dx(scheme=name, degree=rule_degree)
    u = field(V)
    mass = (u if weight is None else weight * u) * dx
    before = total(mass)
    step = BoundPreservingStep(V, (0, 1), weight=weight, measure=dx)
    assert step.apply(u).changed_nodes
    assert total(mass) == pytest.approx(before, rel=2e-14, abs=0)
    assert degree > 1 or gather(step.potential()).any()


@pytest.mark.parametrize("name", ["GLL", "gll", "Gauss-Lobatto-Legendre", "Simpson"])
def test_lobatto_without_a_degree_and_an_unknown_rule_are_refused(name):
    with pytest.raises(ValueError, match="measure"):
        BoundPreservingStep(p1(unit_mesh("quadrilateral")), (0, 1), measure=ufl.dx(scheme=name))


@pytest.mark.parametrize("name", ["default", "Gauss-Jacobi"])
def test_a_measure_without_a_degree_does_not_silence_the_warning_of_a_kink(name, caplog):
    V = p1(warped_mesh())
    weight = KINKED["shore"](ufl.SpatialCoordinate(V.mesh))
    BoundPreservingStep(V, (0, 1), weight=weight, measure=ufl.dx(scheme=name))
    assert len(warnings_of(caplog, "No rule integrates")) == 1


@pytest.mark.parametrize("solver", ["sweep", "newton"])
@pytest.mark.parametrize("measure", [None, ufl.dx(degree=4)], ids=["default", "overridden"])
@pytest.mark.parametrize(
    "cell, element, rule_degree",
    [
        ("interval", ("Lagrange", 1), 1),
        ("quadrilateral", ("Lagrange", 1), 1),
        ("quadrilateral", ("DG", 1), 1),
        ("quadrilateral", ("Lagrange", 2), 3),
        ("hexahedron", ("Lagrange", 1), 1),
    ],
)
def test_a_weight_at_lobattos_points(cell, element, rule_degree, measure, solver):
    V = fem.functionspace(warped_mesh(cell), element)
    points = basix.ufl.quadrature_element(cell, scheme="GLL", degree=rule_degree)
    porosity = field(fem.functionspace(V.mesh, points), lambda x: 0.2 + 0.1 * x[0])
    u = field(V)
    before = total(2 * porosity * u * ufl.dx)
    step = BoundPreservingStep(V, (0.1, 0.9), weight=2 * porosity, measure=measure, solver=solver)
    assert step.apply(u).relaxed is None
    assert total(2 * porosity * u * ufl.dx) == pytest.approx(before, rel=2e-14, abs=0)
    assert 0.1 - 1e-14 < gather(u).min() < gather(u).max() < 0.9 + 1e-14
