"""The objectives that the paper compares its own with."""

import math
from dataclasses import dataclass

from dolfinx import fem


@dataclass(frozen=True)
class PotentialL2:
    """Measure the flux potential in the L² norm (``A = M_C``), as Ruppenthal and Kuzmin did.

    Attributes:
        mu: The weight of the regularization ``½ μ ‖u̇‖²``. It pulls the whole potential, not
            only the correction's, towards zero, so it changes even a field within bounds.
        previous: The field before the time step, read at every call. Needed if ``mu > 0``.
    """

    mu: float = 0.0
    previous: fem.Function | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.mu < math.inf:
            raise ValueError(f"mu must be a finite number that is not negative, not {self.mu}.")
        if self.mu > 0 and self.previous is None:
            raise ValueError("With mu > 0, pass the field before the time step as previous.")


@dataclass(frozen=True)
class DensityTarget:
    """The nearest field in the L² norm (OBFEM-DD). It spreads mass over the whole mesh.

    Attributes:
        lumped: Whether to measure with the lumped mass matrix or the consistent one.
    """

    lumped: bool = True
