"""The types of arrays, and a few operations on them that NumPy lacks."""

import numpy as np
import numpy.typing as npt

Floats = npt.NDArray[np.float64]
Indices = npt.NDArray[np.int32]
Index = np.ndarray | slice
Flags = npt.NDArray[np.bool_]
#: A lower and an upper bound at each node.
Interval = tuple[Floats, Floats]
#: At each node, the bound that holds it: `LOWER`, `UPPER`, or 0 if it is free.
Sides = npt.NDArray[np.int8]
#: The lower bound, here and in C. The sign is that of the way from the bound into the range, and so
#: of the potential at a node that the bound holds.
LOWER = 1
#: The upper bound, here and in C.
UPPER = -1

#: The spacing of doubles near one.
EPSILON = float(np.finfo(float).eps)
#: The largest difference that is the round-off of a flat field, relative to its values. This
#: decides the result.
FLAT = 1e-12
#: An empty list of nodes.
NO_NODES: Indices = np.empty(0, np.int32)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Return the quotient where the denominator is positive, and zero elsewhere."""
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the ranges ``start, …, start + count − 1``, one after the other."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def magnitude(values: Floats) -> float:
    """Return the largest absolute value, or zero if there is none."""
    return float(max(values.max(initial=0.0), -values.min(initial=0.0)))
