"""Stand-ins for what differs in other versions of DOLFINx and PETSc."""

import numpy as np
import pytest
from dolfinx import fem

from cases import boundary_condition, field, p1, warped_mesh
from fpcontrol import BoundPreservingStep, ConvergenceError, _compat
from reference import apply_and_check_optimum


def test_a_condition_whose_space_is_the_python_object(monkeypatch):
    V = p1(warped_mesh())
    u = field(V)
    bc = boundary_condition(V, 0.5)
    monkeypatch.setattr(fem.DirichletBC, "function_space", V)
    before = u.x.array[bc.dof_indices()[0]].clip(0, 1)
    u.x.array[bc.dof_indices()[0]] = before
    BoundPreservingStep(V, (0, 1), bcs=[bc]).apply(u)
    assert np.array_equal(u.x.array[bc.dof_indices()[0]], before)


@pytest.mark.parametrize("solver", ["newton", "lin-more"])
def test_petsc_without_check_converged_and_l1_jacobi(solver, monkeypatch):
    monkeypatch.setattr(_compat, "HAS_TAO_INTERNALS", False)
    monkeypatch.setattr(_compat, "HAS_L1_JACOBI", False)
    V = p1(warped_mesh("quadrilateral", 24))
    step = BoundPreservingStep(V, (0.3, 0.7), solver=solver, petsc_options={"tao_max_it": 1})
    with pytest.raises(ConvergenceError, match="DIVERGED_MAXITS"):
        step.apply(field(V))
    step.solver.setMaximumIterations(500)
    apply_and_check_optimum(step, field(V), 0.3, 0.7)
