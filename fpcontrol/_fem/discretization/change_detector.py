"""Detects changes of a mesh's coordinates and of a weight."""

import ufl
from dolfinx import jit
from dolfinx import mesh as meshes

from fpcontrol._fem.expressions import changeable_inputs, values_of
from fpcontrol._kernels import loader
from fpcontrol._petsc.owner import lasting
from fpcontrol.bounds import Bound


def load_kernels(mesh: meshes.Mesh) -> loader.Kernels:
    """Return the kernels; DOLFINx's own cache serves if the user's cannot be written.

    Collective.
    """
    return loader.load(lasting(mesh.comm), [jit.get_options()["cache_dir"]])


class ChangeDetector:
    """Checksums of this rank's coordinates and of a weight's inputs; cheaper than copies."""

    def __init__(self, mesh: meshes.Mesh, weight: Bound) -> None:
        # DOLFINx changes the coordinates in place, so one view of them serves for good.
        self._lib = load_kernels(mesh)
        self._coordinates = loader.pointer(mesh.geometry.x)
        self._inputs = changeable_inputs(weight) if isinstance(weight, ufl.core.expr.Expr) else []
        self.accept()

    def _checksums(self) -> tuple[int, list[int]]:
        checksum = self._lib.checksum
        of_weight = []
        for term in self._inputs:
            of_weight.append(checksum((array := values_of(term)).size, loader.pointer(array)))
        return checksum(len(self._coordinates), self._coordinates), of_weight

    def changes(self) -> tuple[bool, bool]:
        """Return whether the coordinates, and the weight's inputs, differ from the known ones."""
        of_mesh, of_weight = self._checksums()
        return of_mesh != self._of_mesh, of_weight != self._of_weight

    def accept(self) -> None:
        """Know the data as they are now."""
        self._of_mesh, self._of_weight = self._checksums()
