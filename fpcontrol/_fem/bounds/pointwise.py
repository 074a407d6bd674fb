"""Evaluates arithmetic on fields of one element directly on their dofs, with no pass over cells."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fpcontrol._arrays import Floats
from fpcontrol._fem.subspace import Subspace

Formula = Callable[[], Floats | float]

# FFCx writes fmin and fmax too.
_OPERATORS: dict[type, np.ufunc] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
}


def formula_on_dofs(expression: ufl.core.expr.Expr, subspace: Subspace) -> Formula | None:
    """What gives the interpolant's owned dofs; None if the expression needs its cells."""
    if not subspace.element.interpolation_is_identity:
        return None
    if isinstance(expression, classes.ScalarValue | classes.Zero):
        number = float(expression)
        return lambda: number
    if isinstance(expression, fem.Constant):
        return lambda: float(expression)
    if (function := _scalar_function(expression)) is not None:
        index = subspace.locate(function)
        return None if index is None else lambda: function.x.array[index]
    if (operator := _OPERATORS.get(type(expression))) is None:
        return None
    found = [formula_on_dofs(operand, subspace) for operand in expression.ufl_operands]
    operands = [formula for formula in found if formula]
    if len(operands) < len(found):
        return None
    return lambda: operator(*[operand() for operand in operands])


def _scalar_function(expression: ufl.core.expr.Expr) -> fem.Function | None:
    """The Function or the component that an expression is, if it is one."""
    if isinstance(expression, fem.Function):
        return expression
    if not isinstance(expression, classes.Indexed):
        return None
    whole, (index, *_) = expression.ufl_operands
    if not (isinstance(whole, fem.Function) and isinstance(index, classes.FixedIndex)):
        return None
    space = whole.function_space
    if len(space.component()) or whole.ufl_shape != (space.ufl_element().num_sub_elements,):
        return None
    return whole.sub(int(index))
