"""The arguments of a step that do not choose its solver."""

import dataclasses
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from mpi4py import MPI

import ufl
from dolfinx import fem

from fpcontrol._correction.base import Policy
from fpcontrol._correction.boundary.opening import Mode
from fpcontrol._fem.conserved.form import Conserved
from fpcontrol._fem.dirichlet.conditions import Conditions
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.discretization.mass_form import check_degree
from fpcontrol._fem.discretization.mass_rule import check_measure
from fpcontrol._fem.discretization.periodic import Wrap
from fpcontrol._fem.discretization.walls import Walls
from fpcontrol.bounds import Bound, Bounds

Enforce = Literal["everywhere", "nodes"]


@dataclass(frozen=True, kw_only=True)
class StepOptions:
    """The arguments of `BoundPreservingStep` of these names, and its objective's ``previous``."""

    total: Bound | Bounds = None
    bcs: Conditions = ()
    boundary: Mode = "auto"
    weight: Bound = None
    periodic: Wrap | None = None
    walls: Walls | None = None
    enforce: Enforce = "everywhere"
    on_infeasible: Policy = "raise"
    conserved: Conserved | Sequence[Conserved | None] | None = None
    previous: fem.Function | None = None
    quadrature_degree: int | None = None
    measure: ufl.Measure | None = None
    mass_tolerance: float | None = None

    def __post_init__(self) -> None:
        for name, kind in {"on_infeasible": Policy, "enforce": Enforce, "boundary": Mode}.items():
            if (value := getattr(self, name)) not in (choices := get_args(kind)):
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}."
                )
        check_degree(self.quadrature_degree)
        check_measure(self.measure, self.quadrature_degree)
        self._check_mass_tolerance()
        if self.conserved is not None:
            conflicts = {
                "weight=. Put the weight into its form": self.weight is not None,
                "measure=. Use that measure in its form": self.measure is not None,
                "total=": self.total is not None,
                "periodic=": self.periodic is not None,
                "on_infeasible='keep-mass'": self.on_infeasible == "keep-mass",
            }
            if found := [name for name, is_given in conflicts.items() if is_given]:
                raise ValueError(f"conserved= does not combine with {found[0]}.")

    def _check_mass_tolerance(self) -> None:
        tolerance = self.mass_tolerance
        if tolerance is None:
            return
        if isinstance(tolerance, bool) or not isinstance(tolerance, numbers.Real):
            raise TypeError(f"mass_tolerance must be a number or None, not {tolerance!r}.")
        if not float(tolerance) >= 0:
            raise ValueError(f"mass_tolerance must be a mass from 0 upwards, not {tolerance!r}.")
        if self.on_infeasible != "raise":
            raise ValueError(
                f"mass_tolerance= does not combine with on_infeasible={self.on_infeasible!r}, "
                "which has no limit. It says when 'raise' raises."
            )

    def changed(self) -> dict[str, object]:
        """Return the options that differ from their defaults, by name."""
        return {
            # Each rank has other facets.
            option.name: "given" if option.name == "walls" else value
            for option in dataclasses.fields(self)
            if (value := getattr(self, option.name)) is not option.default
            and not (isinstance(value, str) and value == option.default)
        }

    def check_same_on_all_ranks(self, comm: MPI.Comm) -> None:
        """Refuse a tolerance with which one rank would raise alone. Collective."""
        if len(set(comm.allgather(self.mass_tolerance))) > 1:
            raise ValueError(
                "mass_tolerance differs between the ranks. Sum the result of assemble_scalar over "
                "them, with comm.allreduce."
            )

    def bounds_only_points(self, discretization: Discretization) -> bool:
        """Return whether the bounds hold only at the element's points, where that matters."""
        element = discretization.subspace.element
        if self.enforce == "everywhere" or element.degree == 0:
            return False
        if not element.interpolation_is_identity:
            raise ValueError("enforce='nodes' needs an element whose dofs are point values.")
        return discretization.basis.bernstein
