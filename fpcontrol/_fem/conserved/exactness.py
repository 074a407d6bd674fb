"""The last, small change that makes a nonlinear integral exact."""

from collections.abc import Callable

import numpy as np

from fpcontrol._arrays import Floats, ratio
from fpcontrol._graph.box import Box
from fpcontrol._graph.components import Components
from fpcontrol._petsc.exchange import Exchange

# Secant steps need about three evaluations. The rest are for a bisection over a kink.
_MAX_EVALUATIONS = 60


def remove_defects(
    exchange: Exchange,
    components: Components,
    defects_of: Callable[[Floats], Floats],
    box: Box,
    direction: Floats,
    masses: Floats,
    tolerances: Floats,
    farthest: float,
) -> tuple[Floats, Floats]:
    """Find for each component the ``s`` at which ``clip(values + s · direction)`` has no defect.

    The defect rises with ``s``, so the secant method is kept within a bracket. Collective.

    Args:
        exchange: The ranks.
        components: The connected components of the mesh.
        defects_of: Gives each component's defect for some values.
        box: The values, as its target, and their bounds.
        direction: How far each node moves for a unit of ``s``; never negative.
        masses: The derivative of the integral by each value, roughly.
        tolerances: The defect that is small enough, for each component.
        farthest: The largest ``|s|`` to try.

    Returns:
        The last values, and their defects.
    """
    origin, defects, label = box.target, defects_of(box.target), components.label
    values, share = origin, np.zeros(components.count)
    low, high = np.full(components.count, -np.inf), np.full(components.count, np.inf)
    has_room = np.where(defects[label] > 0, origin > box.lower, origin < box.upper)
    slopes = components.sum(masses * direction * has_room)
    busy = slopes > 0
    for _ in range(_MAX_EVALUATIONS):
        low, high = np.where(defects < 0, share, low), np.where(defects > 0, share, high)
        step = (share - ratio(defects, slopes)).clip(-farthest, farthest)
        with np.errstate(invalid="ignore"):
            step = np.where(
                (low < step) & (step < high) | np.isinf(high - low), step, (low + high) / 2
            )
        busy &= (np.abs(defects) > tolerances) & (step != share)
        if not exchange.any(busy.any()):
            break
        step = np.where(busy, step, share)
        values = np.where(
            direction > 0, np.clip(origin + step[label] * direction, box.lower, box.upper), origin
        )
        new_defects = defects_of(values)
        secants = ratio((new_defects - defects) * np.sign(step - share), np.abs(step - share))
        # Where nothing has changed, the next step is longer.
        share, defects, slopes = step, new_defects, np.where(secants > 0, secants, slopes / 8)
    return values, defects
