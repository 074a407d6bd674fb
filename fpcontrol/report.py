"""What one correction did."""

from dataclasses import asdict, dataclass
from typing import Any, Literal


@dataclass(frozen=True, kw_only=True)
class Report:
    """The outcome of one correction, the same on every rank.

    Attributes:
        iterations: Iterations of the solver, or passes of the sweep; 0 if none was needed.
        converged: False if the solver stopped short of ``rtol`` because a monitor or an option such
            as ``tao_gttol`` told it to, because it stalled under ``total``, or because the
            secants of ``conserved`` did not settle.
        max_violation: How far the field passed in lay outside its bounds.
        max_correction: The largest change of a value.
        mass_defect: The change of mass, with its sign, divided by the field's size ``Σ m|u|``.
            Here ``m`` holds the row sums of the mass matrix.
        relaxed: The guarantee that gave way because both could not hold, if any.
        remaining_violation: How far the result lies outside its bounds.
        changed_nodes: The number of values that changed.
        linear_iterations: Krylov iterations; with multigrid, V-cycles. A direct solve is one.
        function_evaluations: Values of the objective.
        gradient_evaluations: Gradients of the objective.
        hessian_products: Products with its Hessian (primal solvers).
        projections: Projections onto the feasible set (primal solvers).
        criticality: The solver's last estimate of its distance to the optimum,
            relative to the largest correction.
        distance: How many edges the moved mass crossed, on average: ``Σ |flux|`` divided by half
            of ``Σ m|change|``. Within a DG cell it crosses one.
        handed_over: Whether the sweep left the rest of the work to Newton's method.
        boundary_mass: The mass that Dirichlet boundaries supplied; negative if they took it.
            `mass_defect` leaves it out.
        total_misfit: By how much the fields' masses missed ``total``, divided by their size.
        tightened: If the mass did not fit under ``enforce="nodes"``: how far the bounds went
            towards those of ``"everywhere"``, from 0 to 1.
        size: The field's ``Σ m|u|`` as it was passed in; 0 if the call had nothing to correct.
        moved_mass: The mass that went from one node to another: half of ``Σ m|change|``.
        mass_change: The change of mass beside `boundary_mass`: what gave way to the bounds, what
            ``mass=`` asked for, and round-off.
        disproportionate: Whether the field changed by far more than its violations need, as a
            trace species may under ``total``.
        fields: For several fields, the report of each. This one then has the worst figures.
    """

    iterations: int = 0
    converged: bool = True
    max_violation: float = 0.0
    max_correction: float = 0.0
    mass_defect: float = 0.0
    relaxed: Literal["bounds", "mass"] | None = None
    remaining_violation: float = 0.0
    changed_nodes: int = 0
    linear_iterations: int = 0
    function_evaluations: int = 0
    gradient_evaluations: int = 0
    hessian_products: int = 0
    projections: int = 0
    criticality: float = 0.0
    distance: float = 0.0
    handed_over: bool = False
    boundary_mass: float = 0.0
    total_misfit: float = 0.0
    tightened: float = 0.0
    size: float = 0.0
    moved_mass: float = 0.0
    mass_change: float = 0.0
    disproportionate: bool = False
    fields: tuple["Report", ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """Return all figures by name, in types that JSON takes."""
        figures = asdict(self)
        figures["fields"] = [field.as_dict() for field in self.fields]
        return {name: list(x) if isinstance(x, tuple) else x for name, x in figures.items()}

    def __str__(self) -> str:
        if not (self.max_violation or self.changed_nodes):
            return "within bounds, nothing changed"
        line = (
            f"violation {self.max_violation:.2e}, changed {self.changed_nodes} nodes by up to "
            f"{self.max_correction:.2e}, mass defect {self.mass_defect:.1e}"
        )
        if self.iterations:
            line += f", {self.iterations} iterations ({self.linear_iterations} linear)"
        if self.boundary_mass:
            line += f"; the boundary supplied {self.boundary_mass:.2e}"
        if self.total_misfit:
            line += f"; the masses missed the total by {self.total_misfit:.1e}"
        if self.tightened:
            line += f"; went {self.tightened:.2g} of the way to enforce='everywhere'"
        if self.disproportionate:
            line += "; the change is out of proportion to its cause"
        if self.handed_over:
            line += "; the sweep handed over to Newton"
        if self.relaxed == "bounds":
            line += f"; bounds relaxed by {self.remaining_violation:.2e} to keep the mass"
        elif self.relaxed == "mass":
            line += "; mass changed to keep the bounds"
        return line if self.converged else line + "; stopped before the optimum"
