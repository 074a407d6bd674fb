"""The derivative of one call of a step."""

from collections.abc import Callable, Sequence

from dolfinx import fem

from fpcontrol._arrays import Floats
from fpcontrol._derivative.call import CallDerivative
from fpcontrol._graph.box import refuse_not_finite
from fpcontrol.errors import naming_fields


class Linearization:
    """How the result of a call changes with the fields passed in, for fixed bounds and masses.

    `BoundPreservingStep.linearization` makes it. It stays valid until the step is destroyed.
    Both methods are collective, take what `apply` takes, and work in place on the dofs.
    """

    def __init__(self, derivative: CallDerivative) -> None:
        self._derivative = derivative

    def mult(self, du: fem.Function | Sequence[fem.Function]) -> None:
        """Replace a change of the input by the change of the result."""
        self._in_place(du, self._derivative.forward)

    def mult_transpose(self, g: fem.Function | Sequence[fem.Function]) -> None:
        """Replace a gradient with respect to the result's dofs by that to the input's."""
        self._in_place(g, lambda dofs: self._derivative.backward(dofs).dofs)

    def _in_place(self, u: object, product: Callable[[list[Floats]], list[Floats]]) -> None:
        pipeline = self._derivative.pipeline
        pipeline.owner.check_alive()
        places = pipeline.fields.locate(u)
        dofs = [function.x.array[index] for function, index in places]
        with naming_fields(lambda: pipeline.fields.labels(places)):
            refuse_not_finite(pipeline.discretization.graph, dofs, "function")
        pipeline.fields.write(places, product(dofs))
