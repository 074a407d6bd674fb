"""The solvers by name."""

from fpcontrol.solvers.base import Algorithm
from fpcontrol.solvers.flux_graph import FluxGraph
from fpcontrol.solvers.lin_more import LinMore
from fpcontrol.solvers.newton import DualNewton
from fpcontrol.solvers.objectives import FluxEnergy
from fpcontrol.solvers.options import Options
from fpcontrol.solvers.primal import ObjectiveFactory
from fpcontrol.solvers.tao_box import TaoBox

NAMES = ("newton", "tron", "bqnls", "lin-more")


def check_choice(name: str, objective: ObjectiveFactory | None, options: Options) -> None:
    """Refuse a choice of solver that cannot work, before anything is built."""
    choices = ", ".join(map(repr, NAMES))
    if name not in NAMES:
        raise ValueError(f"Unknown solver {name!r}. Choose one of {choices}.")
    if options.get("tao_type") not in (None, name if name in ("tron", "bqnls") else "python"):
        raise ValueError(
            f"The option tao_type cannot change the method. Pass solver= with one of {choices}."
        )
    if name == "newton" and objective is not None:
        raise ValueError("This objective has no dual form. Pass solver='lin-more' with it.")


def create(
    name: str, graph: FluxGraph, options: Options, objective: ObjectiveFactory | None = None
) -> Algorithm:
    """The algorithm of this name. Collective."""
    if name == "newton":
        return DualNewton(graph, options)
    if name == "lin-more":
        return LinMore(graph, options, objective or FluxEnergy)
    return TaoBox(graph, options, objective or FluxEnergy, name)
