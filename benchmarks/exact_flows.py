"""Exact densities and depths: Riemann problems of a gas, and Ritter's dam break."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize


def riemann(
    left: Sequence[float], right: Sequence[float], gamma: float, s: np.ndarray
) -> np.ndarray:
    """The density at ``s = x / t``, between two states of density, velocity and pressure."""
    ratio = (gamma - 1) / (gamma + 1)
    power = (gamma - 1) / (2 * gamma)

    def slowing(pressure: float, state: Sequence[float]) -> float:
        """The change of velocity across the wave that takes a state to this pressure."""
        rho, _, p = state
        if pressure > p:
            return (pressure - p) * np.sqrt((1 - ratio) / rho / (pressure + ratio * p))
        return 2 * np.sqrt(gamma * p / rho) / (gamma - 1) * ((pressure / p) ** power - 1)

    def gap(pressure: float) -> float:
        return slowing(pressure, left) + slowing(pressure, right) + right[1] - left[1]

    top = 1e6 * max(left[2], right[2])
    middle = 0.0 if gap(0.0) >= 0 else scipy.optimize.brentq(gap, 0, top, xtol=1e-300, maxiter=999)

    def side(state: Sequence[float], sign: float) -> np.ndarray:
        (rho, u, p) = state
        sound = np.sqrt(gamma * state[2] / state[0])
        outwards = sign * (s - u) / sound
        rise = middle / p
        if rise > 1:
            shock = np.sqrt(1 + (1 - power) * (rise - 1))
            return np.where(outwards > shock, rho, rho * (rise + ratio) / (ratio * rise + 1))
        return rho * (1 - ratio + ratio * outwards).clip(rise**power, 1) ** (2 / (gamma - 1))

    return np.where(s < left[1] - slowing(middle, left), side(left, -1), side(right, 1))


def dam_break(s: np.ndarray, gravity: float) -> np.ndarray:
    """The depth at ``s = x / t``, after water of depth 1 was let onto a dry bed."""
    return ((2 - s / np.sqrt(gravity)) / 3).clip(0, 1) ** 2
