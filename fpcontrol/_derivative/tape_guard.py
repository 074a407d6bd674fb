"""Keeps calls without a derivative off pyadjoint's tape."""

import ufl

from fpcontrol._derivative.call import is_overloaded, is_recording
from fpcontrol._fem.expressions import changeable_inputs
from fpcontrol.bounds import LocalBounds
from fpcontrol.errors import NotDifferentiableError


def refuse_on_tape(names: str, given: object) -> None:
    """Raise if pyadjoint is recording, and follows any part of these inputs."""
    if not is_recording():
        return
    if isinstance(given, LocalBounds):
        given = [given.u_old, given.within, given.inflow]
    if isinstance(given, list | tuple):
        for part in given:
            refuse_on_tape(names, part)
        return
    terms = changeable_inputs(given) if isinstance(given, ufl.core.expr.Expr) else [given]
    if any(map(is_overloaded, terms)):
        raise NotDifferentiableError(
            f"{names} have no derivative. Call them within pyadjoint.stop_annotating()."
        )
    from fpcontrol._derivative.tape import refuse_views

    refuse_views(terms)
