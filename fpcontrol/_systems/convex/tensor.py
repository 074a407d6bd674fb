"""Bounds on the eigenvalues of a tensor's symmetric part."""

import math
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fpcontrol._arrays import LOWER, UPPER, Floats
from fpcontrol._fem.spaces import check_mesh
from fpcontrol._graph.flux_graph import FluxGraph
from fpcontrol._kernels.loader import Kernels
from fpcontrol._petsc.exchange import Exchange
from fpcontrol._systems.constraints import BuiltIn
from fpcontrol._systems.convex.probed import ProbedConstraint
from fpcontrol._systems.convex.sensitivity import Sensitivity, relations_between
from fpcontrol._systems.flow.arguments import Limit, check_limits

#: The bounds of the eigenvalues, with None for no bound.
EigenvalueBounds: TypeAlias = tuple[Limit | None, Limit | None]


def fields_of_entries(V: fem.FunctionSpace) -> np.ndarray:
    """Return the field that holds each entry of a space's tensors, or refuse the space."""
    check_mesh(V)
    shape = tuple(V.value_shape)
    if shape not in ((2, 2), (3, 3)):
        raise ValueError(
            f"TensorStep needs a space of 2×2 or 3×3 tensors, and this one has the shape {shape}. "
            "A vector does not tell in which order it holds the entries: make the space with "
            "shape=(d, d) and symmetry=True, or write the constraint for a ConvexStep."
        )
    rows, columns = np.indices(shape)
    if V.ufl_element().num_sub_elements == rows.size:
        return len(rows) * rows + columns
    # Basix stores the lower triangle of a symmetric tensor, row by row.
    later = np.maximum(rows, columns)
    return later * (later + 1) // 2 + np.minimum(rows, columns)


def names_of_fields(entries: np.ndarray) -> list[str]:
    """Return a name such as ``"xy entry"`` for each field."""
    places = (np.argwhere(entries == field)[0] for field in range(entries.max() + 1))
    return [f"{'xyz'[row]}{'xyz'[column]} entry" for row, column in places]


def check_bounds(bounds: EigenvalueBounds) -> dict[int, Limit]:
    """Return by side the bounds that are given, or refuse them."""
    if not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
    check_limits({"The lower bound": bounds[0], "The upper bound": bounds[1]})
    return {side: end for side, end in zip((LOWER, UPPER), bounds, strict=True) if end is not None}


def read_bounds(exchange: Exchange, bounds: dict[int, Limit]) -> dict[int, float]:
    """Return the finite bounds as they are now. Collective."""
    lower = float(bounds.get(LOWER, -math.inf))
    upper = float(bounds.get(UPPER, math.inf))
    is_valid = lower <= upper and lower < math.inf and upper > -math.inf
    is_invalid, *ends = exchange.global_max(not is_valid, lower, -lower, upper, -upper)
    if is_invalid or ends[0] != -ends[1] or ends[2] != -ends[3]:
        raise ValueError("The bounds cross, are NaN, or differ between the ranks.")
    return {side: end for side, end in ((LOWER, lower), (UPPER, upper)) if math.isfinite(end)}


class EigenvalueBound(ProbedConstraint, BuiltIn):
    """``side · (λ − limit) ≥ 0`` for each eigenvalue ``λ``, by exchanging whole tensors."""

    def __init__(
        self, lib: Kernels, comm: MPI.Comm, entries: np.ndarray, side: int, limit: float
    ) -> None:
        super().__init__(lib, lib.EIGENVALUE, limit=limit)
        self.formula.side = side
        self.formula.dimension = len(entries)
        self.formula.entries[0 : entries.size] = entries.ravel().tolist()
        self.comm = comm
        self.number = int(side == UPPER)
        self.name = "lower bound" if side == LOWER else "upper bound"
        self.slopes = np.ones(entries.max() + 1)
        self.cause = (
            f"Its mean has an eigenvalue {'below' if side == LOWER else 'above'} {limit:.6g}, so "
            "no admissible tensor has its integrals. Look for an unstable time step."
        )

    def probe(self, states: Floats) -> Floats:
        return self.values(states)

    def sensitivity(self, graph: FluxGraph, states: Floats, mass: Floats) -> Sensitivity:
        return Sensitivity(
            slopes=np.ones(len(states)),
            relations=relations_between(graph, states, mass),
            noise=0.0,
            reach=graph.exchange.max_norm(states),
        )
