"""A call as a block on pyadjoint's tape. Import this only while `is_recording`."""

import contextlib
import gc
import itertools
from collections.abc import Iterator, Sequence
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, la

from fpcontrol._arrays import Floats
from fpcontrol._call.pipeline import Pipeline
from fpcontrol._call.request import Request
from fpcontrol._compat import adjoint_values
from fpcontrol._derivative.active_set import Snapshot
from fpcontrol._derivative.bounds import Input, Pullback, inputs_of
from fpcontrol._derivative.call import CallDerivative, Derivatives, is_overloaded
from fpcontrol._fem.bounds.reader import BoundsReader
from fpcontrol._fem.bounds.values import NodeValues, Uniform
from fpcontrol._fem.dirichlet.fixed_nodes import FixedNodes
from fpcontrol._fem.expressions import changeable_inputs, skeleton_and_numbers
from fpcontrol._fem.fields import Mass
from fpcontrol.errors import NotDifferentiableError
from fpcontrol.report import Report

Item = TypeVar("Item")
# The search for them visits every object, so it is done once for each reader.
_COMPILED_INTO: WeakKeyDictionary[BoundsReader, list[float]] = WeakKeyDictionary()
_COMPILED_NUMBER = (
    "An expression for a bound or a weight holds a number that depends on the control. UFL "
    "compiles an AdjFloat into it as a plain number, so it has no derivative. Use a "
    "dolfinx_adjoint.Constant, or pass the AdjFloat as the bound itself."
)


def apply_on_tape(derivatives: Derivatives, request: Request, masses: dict[int, Mass]) -> Report:
    """Make a call, and record it if pyadjoint follows any of its inputs.

    ``masses`` are the objects from which the request's numbers were read.
    """
    pipeline = derivatives.engine.pipeline
    readers = _with_total(pipeline, request.bounds)
    values = [each for reader in readers for each in (reader.lower, reader.upper, reader.old)]
    weight = pipeline.options.weight
    of_weight = changeable_inputs(weight) if isinstance(weight, ufl.core.expr.Expr) else [weight]
    of_bounds = [term for each in values for term in inputs_of(each)]
    of_inflows = [term for reader in readers for term in inputs_of(reader.inflow)]
    outputs = _distinct([u for u, _ in request.places])
    copies = [u for u, _ in request.out]
    inputs = _distinct([*outputs, *of_bounds, *of_inflows, *masses.values(), *copies])
    refuse_views([*inputs, *of_weight])
    if not any(map(is_overloaded, [*inputs, *of_weight])):
        return derivatives.engine.apply(request)

    if request.out:
        raise NotDifferentiableError(
            "out= has no derivative. For a copy that is only shown, call this within "
            "pyadjoint.stop_annotating(). Otherwise assign u to the copy, and correct that."
        )
    derivatives.check_settings()
    given_inflows = [reader.inflow.given for reader in readers if reader.inflow]
    has_total_in_cells = (
        pipeline.solver.coupled and pipeline.discretization.graphs.cell_nodes is not None
    )
    reason = ""
    if not all(map(is_overloaded, outputs)):
        reason = "u must be a dolfinx_adjoint.Function, since other inputs are on the tape"
    elif any(map(is_overloaded, of_weight)):
        reason = "The weight has no derivative: build it from plain dolfinx.fem objects"
    elif any(map(is_overloaded, [*of_inflows, *given_inflows])):
        reason = "inflow has no derivative: build it from plain dolfinx.fem objects"
    elif has_total_in_cells and any(map(is_overloaded, of_bounds)):
        reason = "From DG degree 1 on, the bounds of fields with a total have no derivative"
    if reason:
        raise NotDifferentiableError(f"{reason}, or call this within pyadjoint.stop_annotating().")

    for reader in readers:
        if reader not in _COMPILED_INTO:
            _COMPILED_INTO[reader] = _compiled_in([*reader.compiled().values(), weight])
    compiled = _distinct([number for reader in readers for number in _COMPILED_INTO[reader]])
    block = StepBlock(derivatives, request, masses, inputs, values, compiled)
    with pyadjoint.stop_annotating():
        report = block.first_run()
    pyadjoint.get_working_tape().add_block(block)
    for u in outputs:
        block.add_output(u.create_block_variable())
    return report


def _with_total(pipeline: Pipeline, readers: Sequence[BoundsReader]) -> list[BoundsReader]:
    """Return the readers of the fields' bounds, followed by that of their sum if there is one."""
    total = pipeline.reader.total
    return list(readers) if total is None else [*readers, total]


def _is_followed(reader: BoundsReader) -> bool:
    """Return whether pyadjoint follows an input of these bounds."""
    values = reader.lower, reader.upper, reader.old
    return any(is_overloaded(term) for each in values for term in inputs_of(each))


def _distinct(items: Sequence[Item]) -> list[Item]:
    return list({id(item): item for item in items}.values())


def _compiled_in(expressions: Sequence[object]) -> list[float]:
    """Return the ``AdjFloat`` objects that these expressions may have been built from.

    UFL turns one into a plain number, so all that is left to know it by is its value. The block
    depends on each, and raises only if a gradient or a replay shows that one matters.
    """
    given = (expression for expression in expressions if isinstance(expression, ufl.core.expr.Expr))
    numbers = {
        abs(number) for expression in given for number in skeleton_and_numbers(expression)[1]
    }
    if not numbers:
        return []
    alive = gc.get_referrers(pyadjoint.AdjFloat)
    return [
        candidate
        for candidate in alive
        if isinstance(candidate, pyadjoint.AdjFloat) and abs(float(candidate)) in numbers
    ]


def refuse_views(inputs: Sequence[Input]) -> None:
    """Refuse ``w.sub(i)``, which shares the values of a followed function but is not followed."""
    views = [
        term.x._cpp_object
        for term in inputs
        if isinstance(term, fem.Function)
        and term.function_space.component()
        and not is_overloaded(term)
    ]
    if not views:
        return
    blocks = reversed(pyadjoint.get_working_tape().get_blocks())
    variables = (
        variable
        for block in blocks
        for variable in (*block.get_outputs(), *block.get_dependencies())
    )
    for followed in itertools.chain(inputs, (variable.output for variable in variables)):
        if (
            is_overloaded(followed)
            and isinstance(followed, fem.Function)
            and followed.x._cpp_object in views
        ):
            raise NotDifferentiableError(
                "pyadjoint does not follow w.sub(i). Pass the whole function w, and in an "
                "expression use ufl.split(w)."
            )


def _values(term: fem.Function | fem.Constant) -> np.ndarray:
    return term.value if isinstance(term, fem.Constant) else term.x.array


class StepBlock(pyadjoint.Block):
    """The block of one call.

    A replay writes the saved values into the user's objects, runs the step, and restores them.
    Inputs that pyadjoint does not follow keep the values that they had when it was recorded. The
    block also keeps its own copy of the bounds' inputs in its last run, since under checkpointing
    pyadjoint may have dropped them by the time of the reverse step.
    """

    def __init__(
        self,
        derivatives: Derivatives,
        request: Request,
        masses: dict[int, Mass],
        inputs: Sequence[Input],
        values: Sequence[NodeValues | None],
        compiled: Sequence[float],
    ) -> None:
        super().__init__()
        self._derivatives = derivatives
        self._engine = derivatives.engine
        self._pipeline = derivatives.engine.pipeline
        self._request = request
        self._places = request.places
        self._masses = masses
        self._followed = list(filter(is_overloaded, inputs))
        self._numbers = [
            reader
            for reader in values
            if isinstance(reader, Uniform) and is_overloaded(reader.source)
        ]
        plain = (
            term
            for term in inputs
            if isinstance(term, fem.Function | fem.Constant) and not is_overloaded(term)
        )
        self._unfollowed = [(term, _values(term).copy()) for term in plain]
        of_bounds = {id(term) for reader in values for term in inputs_of(reader)}
        self._read_by_bounds = [term for term in self._followed if id(term) in of_bounds]
        self._bounds_inputs = self._snapshot_of_bounds(self._followed)
        self._moving_bounds = [
            field for field, reader in enumerate(request.bounds) if _is_followed(reader)
        ]
        self._compiled = compiled
        for term in [*self._followed, *compiled]:
            self.add_dependency(term)
        self._derivative: CallDerivative | NotDifferentiableError = NotDifferentiableError()
        self._conditions: tuple[Sequence[FixedNodes], Snapshot]

    def first_run(self) -> Report:
        """Make the recorded call itself. If it has no derivative, put the fields back."""
        before = [(u, u.x.array.copy()) for u, _ in self._places]
        report = self._engine.apply(self._request)
        try:
            self._derivative = self._derivatives.of_last_call(moving_bounds=self._moving_bounds)
        except NotDifferentiableError:
            for u, values in before:
                u.x.array[:] = values
            raise
        self._conditions = self._pipeline.reader.fixed, self._derivatives.snapshot()
        return report

    def _snapshot_of_bounds(self, inputs: Sequence[Input]) -> dict[int, Floats | float]:
        return self._snapshot(self._read_by_bounds, inputs)

    def _snapshot(
        self, terms: Sequence[Input], inputs: Sequence[Input]
    ) -> dict[int, Floats | float]:
        """Return copies of the values that pyadjoint has saved for these terms, by ``id``."""
        saved = dict(zip(map(id, self._followed), inputs, strict=False))
        return {
            id(term): _values(saved[id(term)]).copy()
            if isinstance(term, fem.Function)
            else float(saved[id(term)])
            for term in terms
        }

    @contextlib.contextmanager
    def _with_values(self, saved: dict[int, Floats | float]) -> Iterator[None]:
        """Give the user's objects these values for a while."""
        functions = [
            term for term in self._followed if isinstance(term, fem.Function) and id(term) in saved
        ]
        changes = [*self._unfollowed, *((u, saved[id(u)]) for u in functions)]
        present = [(term, _values(term).copy()) for term, _ in changes]
        for term, values in changes:
            _values(term)[...] = values
        try:
            with contextlib.ExitStack() as numbers:
                for uniform in self._numbers:
                    numbers.enter_context(uniform.standing_for(float(saved[id(uniform.source)])))
                yield
        finally:
            for term, values in present:
                _values(term)[...] = values

    def prepare_recompute_component(
        self, inputs: Sequence[Input], relevant: object
    ) -> list[Floats]:
        self._pipeline.owner.check_alive()
        engine = self._engine
        fixed, snapshot = self._conditions
        if list(inputs[len(self._followed) :]) != list(self._compiled):
            raise NotDifferentiableError(_COMPILED_NUMBER)
        saved = self._snapshot(self._followed, inputs)
        self._bounds_inputs = self._snapshot_of_bounds(inputs)
        masses = {
            field: mass if isinstance(mass, fem.Function) else saved.get(id(mass), mass)
            for field, mass in self._masses.items()
        }
        with self._with_values(saved), engine.with_weights_of(snapshot.graphs, snapshot.version):
            mass_values = self._pipeline.fields.mass_values(masses)
            engine.replay(self._request._replace(masses=mass_values), fixed)
            try:
                self._derivative = self._derivatives.of_last_call(snapshot, self._moving_bounds)
            except NotDifferentiableError as error:
                # A line search may pass through here without asking for a gradient.
                self._derivative = error
            return [output.output.x.array.copy() for output in self.get_outputs()]

    def recompute_component(
        self,
        inputs: object,
        variable: pyadjoint.block_variable.BlockVariable,
        place: int,
        results: list[Floats],
    ) -> fem.Function:
        variable.output.x.array[:] = results[place]
        return variable.output._ad_create_checkpoint()

    def prepare_evaluate_adj(
        self, inputs: Sequence[Input], adjoints: Sequence[la.Vector | None], relevant: object
    ) -> dict[int, la.Vector | float]:
        self._pipeline.owner.check_alive()
        if isinstance(self._derivative, NotDifferentiableError):
            raise self._derivative
        vectors = {id(u): u._ad_new_like().x for u in self._followed if isinstance(u, fem.Function)}
        numbers = {id(term): 0.0 for term in self._followed if id(term) not in vectors}
        for output, adjoint in zip(self.get_outputs(), adjoints, strict=True):
            if adjoint is not None:
                vectors[id(output.output)].array[:] = adjoint_values(adjoint)
        cotangents = self._derivative.backward([vectors[id(u)].array[i] for u, i in self._places])
        for (u, index), values in zip(self._places, cotangents.dofs, strict=True):
            vectors[id(u)].array[index] = values
        for field, value in cotangents.masses.items():
            if (key := id(self._masses[field])) in numbers:
                numbers[key] += value
            elif key in vectors:
                vectors[key].array[:] += value

        pullback = Pullback(self._pipeline.discretization, vectors, numbers)
        with self._with_values(self._bounds_inputs):
            for row, reader in enumerate(_with_total(self._pipeline, self._request.bounds)):
                pullback.of_bounds(reader, cotangents.bounds[:, row])
        for vector in vectors.values():
            vector.scatter_forward()
        return vectors | numbers

    def evaluate_adj_component(
        self,
        inputs: object,
        adjoints: object,
        variable: pyadjoint.block_variable.BlockVariable,
        place: int,
        results: dict[int, la.Vector | float],
    ) -> la.Vector | float:
        if place < len(self._followed):
            return results[id(self._followed[place])]
        if variable.is_control_dependent:
            raise NotDifferentiableError(_COMPILED_NUMBER)
        return 0.0

    def evaluate_tlm_component(self, *arguments: object, **options: object) -> None:
        raise NotDifferentiableError(
            "On the tape, the step has a gradient, but no tangent model and no Hessian."
        )

    evaluate_hessian_component = evaluate_tlm_component

    def __str__(self) -> str:
        return "BoundPreservingStep"
