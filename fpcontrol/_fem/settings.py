"""A step's arguments as plain data, for its ``repr`` and for records of a run."""

import dataclasses
import numbers
from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._fem.fields import Fields


def describe_settings(fields: Fields, arguments: Mapping[str, object]) -> dict[str, object]:
    """Return the space, and the arguments that are not None, in types that JSON takes."""
    subspace = fields.subspaces[0]
    space = {
        "element": subspace.element_name,
        "cell": subspace.element.cell_type.name,
        "dofs": int(subspace.space.dofmap.index_map.size_global),
        "fields": len(fields),
    }
    return space | {name: _plain(value) for name, value in arguments.items() if value is not None}


def format_settings(settings: Mapping[str, object]) -> str:
    """Return the settings as a list of keyword arguments."""
    return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def _plain(value: object) -> object:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if np.isfinite(float(value)) else str(float(value))
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(entry) for entry in value]
    if isinstance(value, Mapping):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, ufl.Measure):
        return {name: str(entry) for name, entry in value.metadata().items()}
    if isinstance(value, fem.Function):
        return f"Function {value.name}"
    if isinstance(value, ufl.core.expr.Expr) and not isinstance(value, fem.Constant):
        return "expression"
    if dataclasses.is_dataclass(value):
        return {type(value).__name__: _plain(vars(value))}
    return getattr(value, "__name__", type(value).__name__)
