"""The arguments of a step that do not choose its solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from dolfinx import fem

from fpcontrol._correction.base import Policy
from fpcontrol._correction.boundary.opening import Mode
from fpcontrol._fem.conserved.form import Conserved
from fpcontrol._fem.dirichlet.conditions import Conditions
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._fem.graphs.mass_form import check_degree
from fpcontrol._fem.graphs.periodic import Wrap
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
    enforce: Enforce = "everywhere"
    on_infeasible: Policy = "raise"
    conserved: Conserved | Sequence[Conserved | None] | None = None
    previous: fem.Function | None = None
    quadrature_degree: int | None = None

    def __post_init__(self) -> None:
        for name, kind in {"on_infeasible": Policy, "enforce": Enforce, "boundary": Mode}.items():
            if (value := getattr(self, name)) not in (choices := get_args(kind)):
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}."
                )
        check_degree(self.quadrature_degree)
        if self.conserved is not None:
            conflicts = {
                "weight=. Put the weight into its form": self.weight is not None,
                "total=": self.total is not None,
                "periodic=": self.periodic is not None,
                "on_infeasible='keep-mass'": self.on_infeasible == "keep-mass",
            }
            if found := [name for name, is_given in conflicts.items() if is_given]:
                raise ValueError(f"conserved= does not combine with {found[0]}.")

    def bounds_only_points(self, discretization: Discretization) -> bool:
        """Whether the bounds hold only at the element's points, and that makes a difference."""
        element = discretization.subspace.element
        if self.enforce == "everywhere" or element.degree == 0:
            return False
        if not element.interpolation_is_identity:
            raise ValueError("enforce='nodes' needs an element whose dofs are point values.")
        return discretization.basis.bernstein
