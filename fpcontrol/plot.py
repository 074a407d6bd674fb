"""Off-screen pictures. This module needs PyVista, from the extra ``plot``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from dolfinx import fem, plot

try:
    import pyvista
except ImportError as cause:
    raise ImportError("Pictures need PyVista: run `pip install pyvista`.") from cause

__all__ = ["piece", "save"]

Style = Literal["relief", "flat", "phase", "cut"]


def piece(u: fem.Function) -> pyvista.UnstructuredGrid:
    """Return this rank's cells with the values of ``u``, a scalar Lagrange or DG function."""
    V = u.function_space
    dim = V.mesh.topology.dim
    owned = V.mesh.topology.index_map(dim).size_local
    cells = np.arange(owned, dtype=np.int32)
    if V.ufl_element().degree == 0:
        grid = pyvista.UnstructuredGrid(*plot.vtk_mesh(V.mesh, dim, cells))
        grid.cell_data["u"] = u.x.array[V.dofmap.list[:owned, 0]]
        # Each cell gets points of its own, which take its value.
        return grid.shrink(1.0).cell_data_to_point_data() if owned else grid
    grid = pyvista.UnstructuredGrid(*plot.vtk_mesh(V, cells))
    if V.ufl_element().degree == 1:
        # VTK draws and cuts its linear cell types far faster than its Lagrange ones.
        linear = {
            "interval": 3,
            "triangle": 5,
            "quadrilateral": 9,
            "tetrahedron": 10,
            "hexahedron": 12,
            "prism": 13,
        }
        types = np.full(owned, linear[V.mesh.basix_cell().name], np.uint8)
        grid = pyvista.UnstructuredGrid(grid.cells, types, grid.points)
    grid.point_data["u"] = u.x.array.copy()
    return grid


def save(
    path: str | Path,
    panels: Mapping[str, Sequence[pyvista.UnstructuredGrid]],
    *,
    style: Style = "relief",
    bounds: tuple[float, float] | None = None,
) -> None:
    """Draw fields side by side into a PNG. Call it on one rank.

    Args:
        path: The file to write.
        panels: For each title, the `piece` of every rank.
        style: In 2D, a ``"relief"`` or a ``"flat"`` map. In 3D, the ``"phase"`` above zero, or a
            ``"cut"`` through the centre.
        bounds: The range of the colours; values below it are black, and those above it red.
    """
    size = 560 * len(panels), 520
    # Without a screen, VTK warns before it falls back to a renderer that needs none.
    with pyvista.vtk_verbosity("error"):
        plotter = pyvista.Plotter(
            off_screen=True, shape=(1, len(panels)), window_size=size, border=False
        )
    for column, (title, pieces) in enumerate(panels.items()):
        grid = pyvista.merge(list(pieces), merge_points=False)
        low, high = grid.get_data_range("u")
        limits = bounds or (low, high)
        # Values on a bound move inwards a little: the colour table would blur them into the next.
        values = grid["u"]
        margin = 0.01 * (limits[1] - limits[0])
        inside = (limits[0] - 1e-10 * margin <= values) & (values <= limits[1] + 1e-10 * margin)
        grid["colour"] = np.where(
            inside, np.clip(values, limits[0] + margin, limits[1] - margin), values
        )
        plotter.subplot(0, column)
        shape = _shape(grid, style, limits)
        if shape.n_points:
            plotter.add_mesh(
                shape,
                scalars="colour",
                clim=limits,
                cmap="viridis",
                below_color="black" if bounds else None,
                above_color="red" if bounds else None,
                lighting=style != "flat",
                ambient=0.3,
                scalar_bar_args={
                    "title": " " * (column + 1),
                    "n_labels": 3,
                    "fmt": "%.3g",
                    "position_x": 0.15,
                    "width": 0.7,
                    "below_label": "below" if bounds else None,
                    "above_label": "above" if bounds else None,
                },
            )
        plotter.add_text(f"{title}\n[{low:.4g}, {high:.4g}]", font_size=10)
        if style == "flat":
            plotter.view_xy()
        else:
            if style != "relief":
                plotter.add_mesh(grid.outline(), color="grey")
            plotter.view_vector(
                (1, 1, -0.3) if style == "cut" else (0.6, -1, 0.9), viewup=(0, 0, 1)
            )
        plotter.camera.zoom(1.1 if style == "flat" else 0.85)
    plotter.screenshot(path)
    plotter.close()


def _shape(
    grid: pyvista.UnstructuredGrid, style: Style, limits: tuple[float, float]
) -> pyvista.DataSet:
    if style == "relief":
        height = 0.3 * grid.length / (limits[1] - limits[0] or 1.0)
        return grid.warp_by_scalar("u", factor=height, normal=(0, 0, 1))
    if style == "phase":
        return grid.clip_scalar(scalars="u", value=0.0, invert=False)
    if style == "cut":
        return grid.slice(normal=(-1, -1, 1))
    return grid
