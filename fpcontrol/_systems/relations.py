"""Finds the linear relations that hold between the fields at every node.

Each field is first made orthogonal to a base, such as a constant or the density, and scaled to the
length one. So neither a unit nor an offset matters. A relation is a combination of those fields
that vanishes to a solver's error. A field belongs to it only if its coefficient stands out from
that error, which is to say that the fit is much worse without it.
"""

import numpy as np

from fpcontrol._arrays import EPSILON, Floats
from fpcontrol._petsc.exchange import Exchange

# These numbers decide the result.

# The largest part of a field beside the base that is round-off, relative to the field.
_UNIFORM = 64 * EPSILON
# The least coefficient of a member, relative to the error of the coefficients.
_STANDS_OUT = 31.0


def linear_relations(exchange: Exchange, base: Floats, rows: Floats, tolerance: float) -> Floats:
    """Return rows ``c`` for which ``Σ_k c_k rows_k`` is a multiple of ``base``. Collective.

    Each has as few members as elimination finds, and zeros for all other fields. A field that is
    such a multiple by itself belongs to none.
    """
    triangle = _triangular_factor(exchange, np.vstack([base, rows]))
    beside_base = triangle[1:, 1:]
    lengths = np.hypot.reduce(beside_base, axis=0, initial=0.0)
    whole_lengths = np.hypot.reduce(triangle[:, 1:], axis=0)
    varying = np.flatnonzero(lengths > _UNIFORM * whole_lengths)
    if len(varying) < 2:
        return np.empty((0, len(rows)))

    _, singular_values, directions = np.linalg.svd(beside_base[:, varying] / lengths[varying])
    is_null = singular_values <= tolerance
    if not is_null.any():
        return np.empty((0, len(rows)))
    misfit = max(singular_values[is_null].max(), EPSILON)
    error = _STANDS_OUT * misfit / singular_values[~is_null].min()
    reduced = _row_echelon_form(directions[is_null])
    reduced[np.abs(reduced) < min(error, 1 / _STANDS_OUT)] = 0.0
    relations = np.zeros((len(reduced), len(rows)))
    relations[:, varying] = reduced / lengths[varying]
    return relations[np.count_nonzero(relations, axis=1) > 1]


def _triangular_factor(exchange: Exchange, rows: Floats) -> Floats:
    """Return ``R`` of the QR factorization of the rows' transpose, over all ranks.

    A Gram matrix would lose half of the digits.
    """
    square = np.zeros((len(rows), len(rows)))
    triangle = np.linalg.qr(np.vstack([rows.T, square]), mode="r")
    if not exchange.parallel:
        return triangle
    comm = exchange.comm
    # One rank's result serves all, so that all decide alike.
    stacked = comm.reduce(triangle, lambda a, b: np.linalg.qr(np.vstack([a, b]), mode="r"))
    return comm.bcast(stacked)


def _row_echelon_form(rows: Floats) -> Floats:
    """Eliminate, with a pivot that is the first of the nearly largest entries."""
    rows = rows.copy()
    for done in range(len(rows)):
        sizes = np.hypot.reduce(rows[done:], axis=0, initial=0.0)
        column = np.argmax(sizes > 0.617 * sizes.max())
        row = done + int(np.argmax(np.abs(rows[done:, column])))
        rows[[done, row]] = rows[[row, done]]
        rows[done] /= rows[done, column]
        others = np.arange(len(rows)) != done
        rows[others] -= np.outer(rows[others, column], rows[done])
    return rows
