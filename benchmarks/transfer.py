"""Remap beside DOLFINx's interpolation between meshes."""

from typing import Any

from measure import WORLD, interpolated, run_parts, table, timed

import numpy as np
from dolfinx import fem, mesh

from fpcontrol import Remap


def _space(cell: str, n: int, shape: str) -> fem.FunctionSpace:
    if "hedron" in cell:
        domain = mesh.create_unit_cube(WORLD, n, n, n, mesh.CellType[cell])
    else:
        domain = mesh.create_unit_square(WORLD, n, n, mesh.CellType[cell])
    x = domain.geometry.x
    if shape == "graded":
        x **= 4
    if shape == "warped":
        x += 0.1 * x * (1 - x) * np.roll(x, 1, axis=1)
    if shape == "stretched":
        # Cells a hundred times as long as thick, askew to the axes.
        x[:, :2] = x[:, :2] @ [[1, 1], [-0.01, 0.01]]
    return fem.functionspace(domain, ("Lagrange", 1))


def _row(cell: str, n: int, shape: str) -> list[Any]:
    old = _space(cell, n, shape)
    new = _space(cell, n + 1, shape)
    u = interpolated(old, lambda x: np.hypot(x[0] - 0.3, x[1] - 0.3) < 0.2)
    result = fem.Function(new)
    index_map = new.mesh.topology.index_map(new.mesh.topology.dim)
    cells = np.arange(index_map.size_local, dtype=np.int32)
    theirs, data = timed(fem.create_interpolation_data, new, old, cells, 1e-14)
    interpolation = timed(result.interpolate_nonmatching, u, cells, data)[0]
    ours, transfer = timed(lambda: Remap(old, new, solver="sweep"))
    transfer.apply(u, result)
    again = timed(transfer.apply, u, result)[0]
    count = index_map.size_global
    return [
        f"{cell}, {shape}",
        count,
        1e6 * ours / count,
        ours / (theirs + interpolation),
        again / interpolation,
    ]


def set_up() -> None:
    """P1 between meshes of n and n + 1 cells a side."""
    cases = [
        *(("triangle", n, "uniform") for n in (100, 300, 706)),
        *(("triangle", n, shape) for shape in ("graded", "stretched") for n in (100, 300)),
        ("quadrilateral", 300, "uniform"),
        ("quadrilateral", 100, "warped"),
        *(("tetrahedron", n, "uniform") for n in (15, 31)),
        ("hexahedron", 40, "uniform"),
        ("hexahedron", 4, "warped"),
    ]
    # This compiles the forms.
    for cell in dict.fromkeys(case[0] for case in cases):
        _row(cell, 2, "uniform")
    header = [
        "meshes",
        "cells",
        "set-up, µs a cell",
        "set-up over DOLFINx",
        "apply over interpolation",
    ]
    table("Remap", header, (_row(*case) for case in cases))


if __name__ == "__main__":
    run_parts(__doc__, set_up)
