"""Higher-order and discontinuous elements: their orders of convergence."""

from collections.abc import Callable
from typing import Any

from measure import WORLD, Rows, run_parts, table

import numpy as np
import ufl
from dolfinx import fem, mesh

from fpcontrol import BoundPreservingStep, forms

_ELEMENTS = [("P", k) for k in (1, 2, 3, 4)] + [("DG", k) for k in (0, 1, 2, 3)]


def _space(family: str, degree: int, n: int) -> fem.FunctionSpace:
    return fem.functionspace(mesh.create_unit_square(WORLD, n, n), (family, degree))


def _touching(x: Any) -> Any:
    """Touches 0 and 1 along curves that no mesh follows."""
    return ufl.sin(4 * x[0] + 2.3 * x[1] ** 2 + 0.3) ** 2


def _error(V: fem.FunctionSpace, formula: Callable[[Any], Any], enforce: Any) -> float:
    exact = formula(ufl.SpatialCoordinate(V.mesh))
    u = forms.project(exact, V, quadrature_degree=12)
    if enforce:
        BoundPreservingStep(V, (0, 1), enforce=enforce).apply(u)
    square = fem.assemble_scalar(fem.form((u - exact) ** 2 * ufl.dx(degree=12)))
    return float(np.sqrt(WORLD.allreduce(square)))


def orders() -> None:
    """The L² order of a corrected projection, from 64² to 128² squares split into triangles."""
    cases = {
        "uncorrected": (_touching, None),
        "inside": (lambda x: 0.01 + 0.98 * _touching(x), "everywhere"),
        "touching": (_touching, "everywhere"),
        "touching, at nodes": (_touching, "nodes"),
    }

    def rows() -> Rows:
        for family, degree in _ELEMENTS:
            spaces = [_space(family, degree, n) for n in (64, 128)]
            errors = [[_error(V, *case) for V in spaces] for case in cases.values()]
            yield [f"{family}{degree}", *(f"{np.log2(a / b):.2f} ({b:.1e})" for a, b in errors)]

    table("Order (error on the finer mesh)", ["element", *cases], rows())


if __name__ == "__main__":
    run_parts(__doc__, orders)
