"""The strongest other remedies for transport that we know, in serial, for the bounds 0 and 1."""

import numpy as np
import ufl
from dolfinx import fem
from scipy import optimize, sparse

from fpcontrol import forms
from fpcontrol._fem.assembly import matrix_of
from loop import Loop

# The passes of the limiter. More change the error by less than 0.1% of itself.
_PASSES = 20


def _csr(form: ufl.Form) -> sparse.csr_array:
    return sparse.csr_array(matrix_of(form).getValuesCSR()[::-1])


class ClipAndShift:
    """``clip(u + shift)`` with the one shift that keeps the mass: the nearest field in L²."""

    def __init__(self, loop: Loop) -> None:
        self._mass = forms.lumped_mass(loop.V).x.array

    def __call__(self, u: fem.Function) -> None:
        """Correct in place."""
        values = u.x.array

        def gain(shift: float) -> float:
            return float(self._mass @ ((values + shift).clip(0, 1) - values))

        values[:] = (values + optimize.brentq(gain, -1, 1, xtol=1e-16)).clip(0, 1)


class IteratedFct:
    """Flux-corrected transport with global bounds, whose limiter runs again on what it has refused.

    With the loop's advection ``K`` and the least diffusion ``D`` that makes ``K + D`` monotone, the
    low-order result is ``u_L = u₀ + dt M_L⁻¹ (K + D) u₀``. For the change ``w = u − u₀`` of the
    loop's Crank–Nicolson step, these fluxes lead from ``u_L`` to ``u``:

        f_ij = m_ij (w_i − w_j) + dt (k_ij w_j − k_ji w_i) / 2 + dt d_ij (u₀_i − u₀_j).
    """

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        mass = _csr(forms.mass_form(loop.V))
        trial = ufl.TrialFunction(loop.V)
        test = ufl.TestFunction(loop.V)
        advection = _csr(ufl.lhs(forms.advection_form(trial, test, loop.velocity)))
        edges = sparse.triu(mass, k=1).tocoo()
        self._i = i = edges.row.astype(np.intp)
        self._j = j = edges.col.astype(np.intp)
        self._edge_mass = edges.data
        self._lumped = mass.sum(axis=1)
        self._k_ij = advection[i, j]
        self._k_ji = advection[j, i]
        self._diffusion = np.maximum(-np.minimum(self._k_ij, self._k_ji), 0)

    def __call__(self, u: fem.Function) -> None:
        """Replace the loop's result by the limited one."""
        i = self._i
        j = self._j
        old = self._loop.old.x.array
        change = u.x.array - old
        fluxes = self._edge_mass * (change[i] - change[j])
        fluxes += self._loop.dt * (self._k_ij * change[j] - self._k_ji * change[i]) / 2
        fluxes += self._loop.dt * self._diffusion * (old[i] - old[j])
        values = u.x.array - self._gains(fluxes)
        for _ in range(_PASSES):
            limited = self._limited(fluxes, values)
            values += self._gains(limited)
            fluxes -= limited
        u.x.array[:] = values

    def _sums(self, at_i: np.ndarray, at_j: np.ndarray) -> np.ndarray:
        size = len(self._lumped)
        return (np.bincount(self._i, at_i, size) + np.bincount(self._j, at_j, size)) / self._lumped

    def _gains(self, fluxes: np.ndarray) -> np.ndarray:
        return self._sums(fluxes, -fluxes)

    def _limited(self, fluxes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the part of each flux that Zalesak's limiter admits."""
        into_i = np.maximum(fluxes, 0)
        into_j = np.maximum(-fluxes, 0)
        up = _share(1 - values, self._sums(into_i, into_j))
        down = _share(values, self._sums(into_j, into_i))
        i = self._i
        j = self._j
        return into_i * np.minimum(up[i], down[j]) - into_j * np.minimum(down[i], up[j])


def _share(room: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    room = room.clip(min=0.0)
    return np.divide(room, wanted, out=np.ones(len(room)), where=wanted > room)
