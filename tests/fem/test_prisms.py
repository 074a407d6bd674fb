"""Prisms, as in a layered aquifer."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import reference
from cases import FAST_SOLVERS, VERSION, field, p1, warped_mesh, wavy
from element_cases import samples, space
from fpcontrol import BoundPreservingStep, LocalBounds, Remap
from fpcontrol.systems import ShallowWaterStep

HAS_P2 = pytest.mark.skipif(VERSION < (0, 11), reason="DOLFINx crashes as it makes this space")
ELEMENTS = [("Lagrange", 1), pytest.param(("Lagrange", 2), marks=HAS_P2)]
ELEMENTS += [("DG", 0), ("DG", 1), ("DG", 2)]


def mass(u, weight=1):
    """By the rule of a scheme. UFL's own for ``u * dx`` is too coarse on a distorted prism."""
    V = u.function_space
    return (reference.mass_matrix(V, weight) @ reference.gather(u)).sum()


@pytest.mark.ranks
@pytest.mark.parametrize("solver", FAST_SOLVERS)
@pytest.mark.parametrize("element", ELEMENTS)
def test_bounds_and_weighted_mass_hold(element, solver):
    V = space(warped_mesh("prism"), *element)
    weight = 1 + ufl.SpatialCoordinate(V.mesh)[2]
    step = BoundPreservingStep(V, (0.3, 0.7), weight=weight, solver=solver)
    u = field(V)
    before = mass(u, weight)
    report = step.apply_to_averages(u)
    assert report.remaining_violation <= 0.1 * report.max_violation > 0
    step.apply(u)
    assert 0.3 - 1e-14 <= samples(u).min() <= samples(u).max() <= 0.7 + 1e-14
    assert mass(u, weight) == pytest.approx(before, rel=1e-13)


@pytest.mark.parametrize("element", ELEMENTS)
def test_water_stays_admissible(element):
    V = space(warped_mesh("prism"), *element)
    fields = [field(V, lambda x: wavy(x) - 0.2), field(V, lambda x: 0.3 * np.sin(3 * x[2]))]
    before = list(map(mass, fields))
    assert ShallowWaterStep([V, V], gravity=9.81).apply(fields).max_violation > 0
    assert samples(fields[0]).min() >= -1e-14
    assert list(map(mass, fields)) == pytest.approx(before, rel=1e-12)


@pytest.mark.parametrize("element", ELEMENTS)
def test_local_bounds_hold(element):
    V = space(warped_mesh("prism"), *element)
    old = field(V)
    BoundPreservingStep(V, (0, 1), solver="sweep").apply(old)
    u = field(V, lambda x: 1.1 * wavy(x) - 0.05)
    BoundPreservingStep(V, LocalBounds(old), solver="sweep").apply(u)
    assert -1e-14 <= samples(u).min() <= samples(u).max() <= 1 + 1e-14


def test_what_needs_their_facets_is_refused():
    domain = warped_mesh("prism")
    V = p1(domain)
    with pytest.raises(ValueError, match="inflow= does not work on prisms"):
        BoundPreservingStep(V, LocalBounds(field(V), inflow=1.0))
    with pytest.raises(ValueError, match="walls= does not work on prisms"):
        BoundPreservingStep(fem.functionspace(domain, ("DG", 0)), (0, 1), walls=[])
    with pytest.raises(ValueError, match="Remap cannot intersect prisms"):
        Remap(V, V)
    with pytest.raises(ValueError, match="DG of degree 3 on a prism"):
        BoundPreservingStep(space(domain, "DG", 3), (0, 1))
