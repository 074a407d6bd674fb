"""Every error about one of several fields names it."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import WORLD, boundary_condition, field, p1, unit_mesh, warped_mesh, wavy, wrap
from fpcontrol import BoundPreservingStep, ConvergenceError, LocalBounds, Remap
from reference import gather


def ions(V, potassium):
    formulas = {"sodium": lambda x: 0.5 + 0 * x[0], "potassium": potassium}
    functions = [field(V, formula) for formula in formulas.values()]
    for function, name in zip(functions, formulas, strict=True):
        function.name = name
    return functions


def negative(x):
    return -0.25 + 0 * x[0]


def not_a_number(x):
    return np.where(x[0] > 0.8, np.nan, 0.5)


FAULTS = {
    "infeasible": (negative, lambda V: {}),
    "infeasible under a total": (negative, lambda V: {"total": (None, 2)}),
    "NaN": (not_a_number, lambda V: {}),
    "crossed bounds": (wavy, lambda V: {"bounds": [(0, 1), (1, 0)]}),
    "Dirichlet value": (negative, lambda V: {"bcs": [[], [boundary_condition(V, -0.25)]]}),
    "not periodic": (wavy, lambda V: {"periodic": wrap}),
    "no convergence": (wavy, lambda V: {"petsc_options": {"tao_max_it": 1}, "rtol": 1e-15}),
    "conserved falls": (wavy, lambda V: {"conserved": [None, lambda u: -u * ufl.dx]}),
    "conserved does not fit": (negative, lambda V: {"conserved": lambda u: u**3 * ufl.dx}),
    "inflow": (
        wavy,
        lambda V: {"bounds": [(0, 1), LocalBounds(field(V), inflow=fem.Constant(V.mesh, np.nan))]},
    ),
}


@pytest.mark.parametrize("degree, enforce", [(1, "everywhere"), (2, "nodes")])
@pytest.mark.parametrize("fault", FAULTS)
def test_an_error_of_a_call(fault, degree, enforce):
    V = fem.functionspace(unit_mesh(), ("Lagrange", degree))
    formula, options = FAULTS[fault]
    step = BoundPreservingStep([V, V], **{"bounds": (0, 1)} | options(V), enforce=enforce)
    with pytest.raises((ValueError, ConvergenceError), match=r"^Field 1 \(potassium\): "):
        step.apply(ions(V, formula))


def test_errors_of_the_arguments():
    V = p1(warped_mesh())
    with pytest.raises(TypeError, match="^Field 1: upper must be"):
        BoundPreservingStep([V, V], [(0, 1), (0, "one")])
    step = BoundPreservingStep([V, V], (0, 1))
    with pytest.raises(ValueError, match="^Field 1: u is not a function on this step's space"):
        step.apply([field(V), field(p1(warped_mesh()))])
    with pytest.raises(TypeError, match="^Field 1: bcs must be"):
        BoundPreservingStep([V, V], (0, 1), bcs=[[], [0.5]])
    with pytest.raises(TypeError, match="^Field 1: mass must be a number"):
        step.apply(ions(V, wavy), mass=[None, "0.5"])
    with pytest.raises(ValueError, match="^Field 1: mass is NaN"):
        step.apply(ions(V, wavy), mass=[None, np.nan])
    with pytest.raises(ValueError, match=r"^Field 1 \(potassium\): The source holds NaN"):
        Remap([V, V], [V, V]).apply(ions(V, not_a_number), ions(V, wavy))


def test_the_logger_tells_fields_apart(caplog):
    V = p1(warped_mesh())
    with caplog.at_level(logging.INFO, "fpcontrol"):
        BoundPreservingStep([V, V], (0, 1)).apply([field(V), ions(V, wavy)[1]])
    labels = [message.split(":")[0] for message in caplog.messages]
    assert labels == ["field 0", "field 1 (potassium)"] * (WORLD.rank == 0)


def test_none_in_a_list_of_bounds_leaves_that_field_alone():
    V = p1(warped_mesh())
    bounded = field(V)
    free = field(V)
    BoundPreservingStep([V, V], [(0, 1), None]).apply([bounded, free])
    assert gather(bounded).max() == 1
    assert np.array_equal(gather(free), gather(field(V)))


def test_a_vector_in_a_list_stands_for_its_components():
    V = p1(warped_mesh())
    vectors = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
    step = BoundPreservingStep([V] * 3, (0, 1))
    for _ in range(2):
        depth = field(V)
        discharge = field(vectors, lambda x: (wavy(x), 0.5 + 0 * x[0]))
        step.apply([depth, discharge])
        np.testing.assert_allclose(gather(discharge)[::2], gather(depth), atol=1e-6)
        assert (gather(discharge)[1::2] == 0.5).all()


def test_a_form_in_the_place_of_conserved_is_explained():
    V = p1(warped_mesh())
    with pytest.raises(TypeError, match="conserved must be a function"):
        BoundPreservingStep(V, (0, 1), conserved=field(V) * ufl.dx)
