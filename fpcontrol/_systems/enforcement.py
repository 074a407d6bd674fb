"""Enforces a system's constraints on all nodes: on a boundary, without mass, and the others."""

from collections.abc import Callable, Sequence

import numpy as np

from fpcontrol._arrays import Floats
from fpcontrol._systems.boundary import DirichletBoundary, overall_mean
from fpcontrol._systems.call import SystemCall, TransportStates
from fpcontrol._systems.constraints import Constraint
from fpcontrol._systems.states import Integrals
from fpcontrol._systems.system import System

_WITH_CONDITIONS = " That is the mean of the nodes without a Dirichlet condition."


def make_admissible(
    call: SystemCall,
    system: System,
    constraints: Sequence[Constraint],
    tolerate_defects: Callable[[Integrals, Floats], bool] | None = None,
) -> None:
    """Make all states obey the constraints, or raise if a mean does not. Collective.

    ``tolerate_defects`` may change components whose mean is nearly admissible. It gets their
    integrals and the nodes' masses, and returns whether it has changed any.
    """

    def checked(transport: TransportStates, remark: str = "") -> tuple[TransportStates, Integrals]:
        integrals = call.integrals(transport)
        if tolerate_defects is not None and tolerate_defects(integrals, transport.node_mass):
            transport = call.transport_states(transport.node_mass)
            integrals = call.integrals(transport)
        if violation := call.violated_by_mean(constraints, integrals):
            raise system.refusal(call, *violation, transport.node_mass, remark)
        return transport, integrals

    graph = call.graphs.nodes
    transport = call.transport_states(graph.mass)
    if any(fixed.conditions for fixed in call.fixed):
        _, whole = checked(transport)
        boundary = DirichletBoundary(call, system)
        boundary.choose_states(constraints, whole)
        interior, _ = checked(call.transport_states(boundary.interior_mass), _WITH_CONDITIONS)
        call.enforce([constraint for constraint in constraints if not constraint.is_soft], interior)
    elif call.cells_suffice(constraints, transport):
        call.enforce_on_nodes(constraints, graph.mass)
    else:
        transport, _ = checked(transport)
        call.enforce(constraints, transport)

    if graph.any_massless:
        nodes = graph.massless
        references = np.repeat(overall_mean(call)[:, None], len(nodes), axis=1)
        prescribed = call.prescribed()[:, nodes]
        call.states[:, nodes] = system.nearest(call.states[:, nodes], prescribed, references)
