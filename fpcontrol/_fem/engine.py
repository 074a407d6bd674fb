"""Puts together what a step's arguments ask for, and runs it on the user's functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from fpcontrol._arrays import Floats
from fpcontrol._correction.base import POLICIES
from fpcontrol._correction.boundary.reservoir import MODES, Reservoir
from fpcontrol._correction.factory import create_corrector
from fpcontrol._correction.pipeline import Pipeline
from fpcontrol._fem.bounds.reader import BoundsReader, bounds_of_each, total_reader
from fpcontrol._fem.bounds.values import node_values
from fpcontrol._fem.diagnostics import Diagnostics
from fpcontrol._fem.dirichlet.conditions import conditions_of_each
from fpcontrol._fem.fields import Fields, Place, write
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol._fem.graphs.periodic import Wrap
from fpcontrol._fem.limiter import Request, limiter_type
from fpcontrol._solvers.catalogue import SolverConfig
from fpcontrol.report import Report, worst_of


@dataclass(frozen=True)
class Settings:
    """The arguments of `BoundPreservingStep` that do not choose the solver."""

    total: Any = None
    bcs: Any = ()
    boundary: str = "auto"
    weight: Any = None
    periodic: Wrap | None = None
    enforce: str = "everywhere"
    on_infeasible: str = "raise"
    previous: Any = None

    def __post_init__(self) -> None:
        kinds = {"on_infeasible": POLICIES, "enforce": ("everywhere", "nodes"), "boundary": MODES}
        for name, choices in kinds.items():
            if (value := getattr(self, name)) not in choices:
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}."
                )


class Engine:
    """Owns the graphs and the solvers of some fields. Every method is collective."""

    def __init__(self, V: Any, choice: SolverConfig, settings: Settings) -> None:
        self.fields = fields = Fields(V)
        self.settings, self.choice, self.destroyed = settings, choice, False
        conditions = conditions_of_each(fields, settings.bcs)
        space = Discretization(fields.subspaces[0], settings.weight, settings.periodic)
        self.discretization, self.notices = space, Diagnostics(space.log, settings.on_infeasible)
        self.notices.of_choice(choice)
        previous = [
            node_values(space, subspace, settings.previous, "previous", True)
            for subspace in (fields.subspaces if settings.previous is not None else ())
        ]
        total = total_reader(space, fields, settings.total)
        limiter = limiter_type(space, settings.enforce)
        choice = replace(choice, high_order=space.basis.bernstein and space.cell_nodes is None)
        self.corrector = create_corrector(space.graphs, len(fields), choice)
        reservoir = Reservoir(space.graphs, settings.boundary, space.neighbour_range)
        pipeline = Pipeline(space.graphs, self.corrector, reservoir)
        self.limiter = limiter(space, pipeline, conditions, total, previous)

    def alive(self) -> "Engine":
        """Itself, unless it has been destroyed."""
        if self.destroyed:
            raise ValueError("This step has been destroyed.")
        return self

    def readers(self, bounds: Any) -> list[BoundsReader]:
        """The reader of each field's bounds."""
        each = zip(self.fields.subspaces, bounds_of_each(self.fields, bounds), strict=True)
        readers = [BoundsReader(self.discretization, *pair) for pair in each]
        for reader in readers:
            self.limiter.check(reader)
        return readers

    def apply(
        self,
        places: Sequence[Place],
        readers: Sequence[BoundsReader],
        masses: dict[int, float],
        targets: Sequence[Floats] = (),
    ) -> Report:
        """Read the fields, or take ``targets`` for their dofs; correct them; write them back."""
        dofs = targets or [function.x.array[index] for function, index in places]
        changes = self.limiter.correct(Request(dofs, readers, masses, self.settings.on_infeasible))
        if self.choice.name == "sweep":
            # Only a derivative would need their memory.
            self.limiter.job = self.limiter.outcome = None
        if targets:
            write(places, [(slice(len(target)), target) for target in targets])
        write(places, [(change.dofs, change.values) for change in changes])

        reports = [change.correction.report for change in changes]
        report = worst_of(reports) if self.fields.several else reports[0]
        for (function, _), change, reader in zip(places, changes, readers, strict=True):
            self.notices.of_correction(function, change.correction, reader)
        self.notices.of_report(places[0][0].name, report)
        return report

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if not self.destroyed:
            self.destroyed = True
            self.corrector.destroy()
            self.discretization.destroy()
