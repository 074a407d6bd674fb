"""Diagnostics changes of a mesh's coordinates and of a weight."""

from typing import Any

import ufl
from dolfinx import jit
from dolfinx import mesh as meshes

from fpcontrol._fem.expressions import changeable_inputs, values_of
from fpcontrol._kernels import loader
from fpcontrol._petsc.communicator import lasting


def load_kernels(mesh: meshes.Mesh) -> Any:
    """The kernels; DOLFINx's own cache serves if the user's cannot be written. Collective."""
    return loader.load(lasting(mesh.comm), [jit.get_options()["cache_dir"]])


class ChangeDetector:
    """Checksums of this rank's data, which cost less than a copy to compare with."""

    def __init__(self, mesh: meshes.Mesh, weight: Any) -> None:
        self._mesh, self._lib = mesh, load_kernels(mesh)
        self._inputs = changeable_inputs(weight) if isinstance(weight, ufl.core.expr.Expr) else []
        self._known = self._checksums()

    def _checksums(self) -> list[int]:
        arrays = [self._mesh.geometry.x, *map(values_of, self._inputs)]
        return [self._lib.checksum(array.size, loader.pointer(array)) for array in arrays]

    def changes(self) -> tuple[bool, bool]:
        """Whether the coordinates, and the weight's inputs, differ from the known ones."""
        now = self._checksums()
        return now[0] != self._known[0], now[1:] != self._known[1:]

    def accept(self) -> None:
        """Know the data as they are now."""
        self._known = self._checksums()
