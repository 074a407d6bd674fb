"""A direct solver for a linear time step, on every supported DOLFINx."""

import inspect
from collections.abc import Sequence

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem


def direct_problem(
    residual: ufl.Form, u: fem.Function, bcs: Sequence[fem.DirichletBC] = ()
) -> LinearProblem:
    """The problem ``residual = 0`` for a form with a trial function. It solves into ``u``."""
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    needs_prefix = "petsc_options_prefix" in inspect.signature(LinearProblem).parameters
    prefix = {"petsc_options_prefix": "direct_"} if needs_prefix else {}
    return LinearProblem(*ufl.system(residual), u=u, bcs=list(bcs), petsc_options=options, **prefix)
