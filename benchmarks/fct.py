"""A serial baseline: flux-corrected transport with Zalesak's limiter."""

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fpcontrol import forms
from fpcontrol._fem.assembly import matrix_of


def _csr(form: ufl.Form) -> sparse.csr_array:
    return sparse.csr_array(matrix_of(form).getValuesCSR()[::-1])


class FluxCorrectedTransport:
    """Heun's method on discrete upwinding, plus limited antidiffusion in each stage.

    The antidiffusive fluxes use the low-order time derivative, which also stabilizes them.
    """

    def __init__(self, V: fem.FunctionSpace, velocity: ufl.core.expr.Expr, dt: float) -> None:
        mass = _csr(forms.mass_form(V))
        form = forms.advection_form(ufl.TrialFunction(V), ufl.TestFunction(V), velocity)
        advection = _csr(ufl.lhs(form))
        edges = sparse.triu(mass, k=1).tocoo()
        self._i, self._j = i, j = edges.row.astype(np.intp), edges.col.astype(np.intp)
        self._dt, self._edge_mass, self._lumped = dt, edges.data, mass.sum(axis=1)
        self._diffusion = np.maximum(-np.minimum(advection[i, j], advection[j, i]), 0)
        diffusion = sparse.csr_array((self._diffusion, (i, j)), shape=mass.shape)
        diffusion += diffusion.T
        self._low_order = advection + diffusion - sparse.diags_array(diffusion.sum(axis=1))
        self._neighbours, self._starts = mass.indices.astype(np.intp), mass.indptr[:-1]

    def advance(self, u: fem.Function) -> None:
        """Take one time step in place."""
        u.x.array[:] = (u.x.array + self._stage(self._stage(u.x.array))) / 2

    def _stage(self, u: np.ndarray) -> np.ndarray:
        i, j, size = self._i, self._j, len(u)
        rate = self._low_order @ u / self._lumped
        low = u + self._dt * rate
        flux = self._dt * (self._edge_mass * (rate[i] - rate[j]) + self._diffusion * (u[i] - u[j]))
        forward, backward = np.maximum(flux, 0), np.maximum(-flux, 0)
        gain = np.bincount(i, forward, size) + np.bincount(j, backward, size)
        loss = np.bincount(i, backward, size) + np.bincount(j, forward, size)
        around = low[self._neighbours]
        room_up = self._lumped * (np.maximum.reduceat(around, self._starts) - low)
        room_down = self._lumped * (low - np.minimum.reduceat(around, self._starts))
        up = np.divide(room_up, gain, out=np.ones(size), where=gain > room_up)
        down = np.divide(room_down, loss, out=np.ones(size), where=loss > room_down)
        limited = forward * np.minimum(up[i], down[j]) - backward * np.minimum(down[i], up[j])
        return low + (np.bincount(i, limited, size) - np.bincount(j, limited, size)) / self._lumped
