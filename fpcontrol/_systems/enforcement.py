"""Enforces a system's constraints on all nodes: on a boundary, without mass, and the others."""

from collections.abc import Callable, Sequence

import numpy as np

from fpcontrol._systems.boundary import DirichletBoundary, overall_mean
from fpcontrol._systems.call import SystemCall
from fpcontrol._systems.constraints import Constraint
from fpcontrol._systems.states import Integrals
from fpcontrol._systems.system import System

_WITH_CONDITIONS = " That is the mean of the nodes without a Dirichlet condition."


def make_admissible(
    call: SystemCall,
    system: System,
    constraints: Sequence[Constraint],
    tolerate_defects: Callable[[Integrals], Integrals] | None = None,
) -> None:
    """Make all states obey the constraints, or raise if a mean does not. Collective.

    ``tolerate_defects`` may change components whose mean is nearly admissible. It gets their
    integrals, and returns them as they are afterwards.
    """

    def checked_integrals(remark: str) -> Integrals:
        integrals = call.integrals()
        if tolerate_defects is not None:
            integrals = tolerate_defects(integrals)
        if violation := call.violated_by_mean(constraints, integrals):
            raise system.refusal(call, *violation, remark)
        return integrals

    graph = call.graphs.nodes
    if any(fixed.conditions for fixed in call.fixed):
        DirichletBoundary(call, system).choose_states(constraints, checked_integrals(""))
        checked_integrals(_WITH_CONDITIONS)
        call.enforce([constraint for constraint in constraints if not constraint.is_soft])
    elif call.has_admissible_cell_means(constraints):
        call.enforce(constraints, within_cells=True)
    else:
        checked_integrals("")
        call.enforce(constraints)
    call.mass = graph.mass

    if graph.any_massless:
        nodes = graph.massless
        references = np.repeat(overall_mean(call)[:, None], len(nodes), axis=1)
        held = call.held()[:, nodes]
        call.states[:, nodes] = system.nearest(call.states[:, nodes], held, references)
