"""States of a gas and of shallow water, and checks of what a step makes of them."""

import numpy as np

import reference
from cases import field
from element_cases import samples
from fpcontrol.systems import GasStep, ShallowWaterStep

SPEED = 2.0
STEPS = [ShallowWaterStep, GasStep]
ELEMENTS = [("Lagrange", 1), ("DG", 1), ("Lagrange", 2), ("DG", 0), ("DG", 2), ("Lagrange", 3)]


def wave(k):
    def formula(x):
        angle = 2 * np.pi * x
        return np.sin(angle[0] + 1.7 * k + np.cos(angle[1] - k)) * np.cos(angle[2] + 0.3)

    return formula


def rough_state(V, kind, density=1.0, speed=1.0):
    """Negative in places, too fast, and too cold; its mean is admissible."""
    formulas = [lambda x: density * (0.5 + 0.7 * wave(0)(x))]
    for k in range(V.mesh.topology.dim):
        formulas.append(lambda x, k=k: density * speed * (0.1 + 0.6 * wave(k + 1)(x)))
    if kind is GasStep:
        formulas.append(lambda x: density * speed**2 * (0.9 + wave(5)(x)))
    return [field(V, formula) for formula in formulas]


def integrals(fields, weight=1):
    return np.array([reference.integral(weight * u, u.function_space.mesh) for u in fields])


def values(fields):
    return [u.x.array.copy() for u in fields]


def assert_unchanged(fields, before):
    assert all(np.array_equal(u.x.array, old, True) for u, old in zip(fields, before, strict=True))


def assert_admissible(kind, fields, speed=SPEED):
    density, *rest = (samples(u, 5) for u in fields)
    momenta = rest[:-1] if kind is GasStep else rest
    noise = 1e-13 * density.max()
    assert density.min() >= -noise
    assert all((np.abs(each) <= speed * (density + noise)).all() for each in momenta)
    if kind is GasStep:
        assert density.min() > 0
        assert (rest[-1] - sum(each**2 for each in momenta) / (2 * density)).min() > 0


def apply_and_check_state(step, fields, speed=SPEED, weight=1):
    before = integrals(fields, weight)
    sizes = integrals(fields[:1], weight)[0]
    sizes = np.maximum(np.abs(before), sizes * speed * (np.arange(len(fields)) > 0))
    report = step.apply(fields)
    assert report.changed_nodes > 0 and report.relaxed is None
    assert_admissible(type(step), fields, speed)
    assert (np.abs(integrals(fields, weight) - before) <= 1e-13 * sizes).all()
    for u in fields:
        reference.assert_ghosts_updated(u)
    corrected = values(fields)
    assert step.apply(fields).changed_nodes == 0
    assert_unchanged(fields, corrected)
    return report


def multiples(u, *factors):
    fields = [u.copy() for _ in factors]
    for copy, factor in zip(fields, factors, strict=True):
        copy.x.array[:] *= factor
    return fields


def cone(u):
    return u[0] - np.hypot(u[1], u[2])
