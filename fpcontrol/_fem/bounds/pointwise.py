"""Evaluates arithmetic on fields of one element directly on their dofs, with no pass over cells."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fpcontrol._arrays import Floats
from fpcontrol._fem.subspace import Subspace

# The minimum and the maximum ignore a NaN, as in the code that FFCx writes.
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


class _Instruction(NamedTuple):
    """One term of an expression: a function, and the places of its operands among the terms."""

    function: Callable[..., Floats | float]
    operands: list[int]


class Formula:
    """An expression as a list of its distinct terms, each after its operands.

    UFL shares the terms that an expression uses twice. Walking it as a tree would take
    exponential time for an iteration such as ``x = (x + a / x) / 2``.
    """

    def __init__(self, instructions: list[_Instruction]) -> None:
        self._instructions = instructions
        self._last_use = {
            operand: place
            for place, instruction in enumerate(instructions)
            for operand in instruction.operands
        }

    def __call__(self) -> Floats | float:
        """Return the owned dofs of the expression's interpolant, or its one value."""
        results: dict[int, Floats | float] = {}
        for place, (function, operands) in enumerate(self._instructions):
            results[place] = function(*[results[operand] for operand in operands])
            for operand in set(operands):
                if self._last_use[operand] == place:
                    del results[operand]
        return results[len(self._instructions) - 1]


def formula_on_dofs(expression: ufl.core.expr.Expr, subspace: Subspace) -> Formula | None:
    """Return the expression as a `Formula`, or None if it must be evaluated cell by cell."""
    if not subspace.element.interpolation_is_identity:
        return None
    instructions: list[_Instruction] = []
    places: dict[int, int] = {}
    pending = [expression]
    while pending:
        term = pending.pop()
        if id(term) in places:
            continue
        if operator := _OPERATORS.get(type(term)):
            if missing := [operand for operand in term.ufl_operands if id(operand) not in places]:
                pending += [term, *missing]
                continue
            operands = [places[id(operand)] for operand in term.ufl_operands]
            instructions.append(_Instruction(operator, operands))
        elif read := _reader_of_terminal(term, subspace):
            instructions.append(_Instruction(read, []))
        else:
            return None
        places[id(term)] = len(instructions) - 1
    return Formula(instructions)


def _reader_of_terminal(
    term: ufl.core.expr.Expr, subspace: Subspace
) -> Callable[[], Floats | float] | None:
    """Return a function that reads a number, a Constant or a field of the subspace's element."""
    if isinstance(term, classes.ScalarValue | classes.Zero | fem.Constant):
        return lambda: float(term)
    if (function := _scalar_function(term)) is None:
        return None
    index = subspace.locate(function)
    return None if index is None else lambda: function.x.array[index]


def _scalar_function(term: ufl.core.expr.Expr) -> fem.Function | None:
    """Return the Function, or the component of one, that a term is. Otherwise return None."""
    if isinstance(term, fem.Function):
        return term
    if not isinstance(term, classes.Indexed):
        return None
    vector, (index, *_) = term.ufl_operands
    if not (isinstance(vector, fem.Function) and isinstance(index, classes.FixedIndex)):
        return None
    element = vector.function_space.ufl_element()
    if len(vector.function_space.component()) or vector.ufl_shape != (element.num_sub_elements,):
        return None
    if element.is_mixed:
        return vector.sub(int(index)) if element.num_sub_elements > 1 else None
    # DOLFINx has no sub-spaces for a block of one, nor for a quadrature or a real element.
    if element.is_quadrature or element.family_name.lower() == "real":
        return None
    return vector if element.num_sub_elements == 1 else vector.sub(int(index))
