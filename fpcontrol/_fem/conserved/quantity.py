"""The user's conserved integral, node by node and by the user's own quadrature."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import compute_form_data, extract_coefficients, extract_type

from fpcontrol._arrays import Flags, Floats, Indices, magnitude, ratio
from fpcontrol._fem.graphs.discretization import Discretization
from fpcontrol.errors import raise_together

#: Takes an expression for the field, and returns the form of the integral to keep.
Conserved: TypeAlias = Callable[[ufl.core.expr.Expr], ufl.Form]
# A secant spans at least this share of the field's size, or it would be round-off.
_LEAST_SPAN = 1e-6
# A fall of θ below this share of its size is round-off.
_NOISE = 1e-13


class ConservedQuantity:
    """Integrals of ``θ`` and of its secant against the nodes' basis functions ``φ_i``.

    Every method is collective.

    Attributes:
        inputs: The other Functions that θ reads.
    """

    def __init__(self, discretization: Discretization, conserved: Conserved) -> None:
        self._discretization, space = discretization, discretization.subspace.space
        self._target, self._values, self._load = (fem.Function(space) for _ in range(3))
        self._span, self._middle, self._noise = (fem.Constant(space.mesh, 0.0) for _ in range(3))
        t, u, test = self._target, self._values, ufl.TestFunction(space)
        # Where the field hardly changes, the secant points inwards, where θ is surely defined.
        probe = t + ufl.conditional(t <= self._middle, self._span, -self._span)
        end = ufl.conditional(abs(u - t) > self._span, u, probe)
        form = _checked(conserved, u)
        self.inputs = [term for term in form.coefficients() if term is not u]

        densities, slopes, not_a_number = [], [], fem.Constant(space.mesh, np.nan)
        for integrand, integral in _with_explicit_rules(form):
            at_target, at_end = ufl.replace(integrand, {u: t}), ufl.replace(integrand, {u: end})
            slope, span = (at_end - at_target) / (end - t), abs(end - t)
            rises = ufl.ge(slope * span, -self._noise - _NOISE * abs(at_target))
            slope = ufl.conditional(rises, ufl.max_value(slope, 0.0), not_a_number)
            densities.append(integral.reconstruct(integrand=integrand * test))
            slopes.append(integral.reconstruct(integrand=slope * test))
        self._density, self._secant = NodalForm(space, densities), NodalForm(space, slopes)

    def start(self, target: Floats, violation: float, volumes: Floats) -> Floats:
        """Take up a target, and return its ``∫ θ(t) φ_i``. ``volumes`` are the ``∫ φ_i``."""
        exchange, held = self._discretization.graph.exchange, self.integrals(target)
        self._target.x.array[:] = self._values.x.array
        low, high, largest = exchange.max(
            -target.min(initial=np.inf),
            target.max(initial=-np.inf),
            magnitude(ratio(held, volumes)),
        )
        self._middle.value, self._noise.value = (high - low) / 2, _NOISE * largest
        self._span.value = _LEAST_SPAN * (max(abs(low), abs(high), violation) or 1.0)
        return held

    def cells_around(self, nodes: Flags) -> Indices:
        """The owned cells in which these nodes have a part."""
        space, exchange = self._discretization.subspace.space, self._discretization.dof_exchange
        count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
        marked = exchange.ghosted(nodes.astype(float)).take(space.dofmap.list[:count])
        return np.flatnonzero(np.einsum("ij->i", marked)).astype(np.int32)

    def integrals(self, values: Floats, cells: Indices | None = None) -> Floats:
        """``∫ θ(u) φ_i`` for a field with these values at the nodes.

        With ``cells``, the others may be left out: that serves differences in which they cancel.
        """
        return self._assemble(self._density, values, cells, "is NaN or infinite")

    def secants(self, values: Floats, cells: Indices | None = None) -> Floats:
        """``∫ w φ_i`` with the secant ``w = (θ(u) − θ(t)) / (u − t)``, perhaps only over ``cells``.

        With these as the nodes' masses ``m``, ``Σ m (u − t)`` is the change of ``∫ θ``.
        """
        return self._assemble(self._secant, values, cells, "falls as the field rises, or is NaN,")

    def _assemble(
        self, form: "NodalForm", values: Floats, cells: Indices | None, fault: str
    ) -> Floats:
        space, load = self._discretization, self._load.x
        size = space.subspace.size
        self._values.x.array[:size] = space.basis.to_dofs(values)
        self._values.x.scatter_forward()
        load.array[:] = 0.0
        fem.assemble_vector(load.array, form.over(cells))
        load.scatter_reverse(la.InsertMode.add)
        wrong = ~np.isfinite(result := load.array[:size].copy())
        if space.graph.exchange.any(wrong.any()):
            fields = [self._values, self._target] if form is self._secant else [self._values]
            raise_together(space.graph.comm, _error(fields, wrong, fault))
        return space.basis.restrict(result)


class NodalForm:
    """A linear form that can be assembled over a few cells, which is most of a call's saving."""

    def __init__(self, space: fem.FunctionSpace, integrals: list[ufl.Integral]) -> None:
        self._space, self._compiled = space, None
        if all(
            own.integral_type() == "cell" and own.subdomain_id() == "everywhere"
            for own in integrals
        ):
            form = ufl.Form(
                [own.reconstruct(subdomain_id=1, subdomain_data=None) for own in integrals]
            )
            self._compiled = fem.compile_form(space.mesh.comm, form)
            self._inputs = [
                {term: term for term in terms} for terms in (form.coefficients(), form.constants())
            ]
            owned = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
            self._whole = self._create(np.arange(owned, dtype=np.int32))
        else:
            self._whole = fem.form(ufl.Form(integrals))
        self._cells: Indices | None = None
        self._part = self._whole

    def _create(self, cells: Indices) -> fem.Form:
        subdomains = {fem.IntegralType.cell: [(1, cells)]}
        return fem.create_form(
            self._compiled, [self._space], self._space.mesh, subdomains, *self._inputs
        )

    def over(self, cells: Indices | None) -> fem.Form:
        """The form over these cells, or over all if it has subdomains or facets of its own."""
        if cells is None or self._compiled is None:
            return self._whole
        if cells is not self._cells:
            self._cells, self._part = cells, self._create(cells)
        return self._part


def _error(fields: list[fem.Function], wrong: Flags, fault: str) -> ValueError | None:
    """An error that names the first of the ``wrong`` dofs, and the fields' values around it."""
    space = fields[0].function_space
    points = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    if not wrong.any():
        return None
    dof = int(np.argmax(wrong))
    around = space.dofmap.list[(space.dofmap.list == dof).any(axis=1)]
    seen, place = [f.x.array[around] for f in fields], ", ".join(f"{x:.6g}" for x in points[dof])
    return ValueError(
        f"The conserved quantity {fault} near x = ({place}), where the field has values from "
        f"{np.min(seen):.6g} to {np.max(seen):.6g}. It must be finite and must not fall, beyond "
        "the bounds too: continue it there, by a constant or a straight line."
    )


def _checked(conserved: Conserved, u: fem.Function) -> ufl.Form:
    form = conserved(u) if callable(conserved) else None
    if not isinstance(form, ufl.Form) or form.arguments():
        raise TypeError(
            "conserved must be a function that takes the field and returns a form without test "
            "functions, as in lambda h: theta(h) * dx."
        )
    if u not in form.coefficients():
        raise ValueError("conserved does not depend on its argument.")
    kinds = {integral.integral_type() for integral in form.integrals()}
    derivatives = extract_type(ufl.algorithms.expand_derivatives(form), ufl.classes.Derivative)
    if kinds - {"cell", "exterior_facet"} or any(u in extract_coefficients(d) for d in derivatives):
        raise ValueError(
            "conserved must be an integral over dx or ds of the field's value, not of its "
            "derivatives or its jumps."
        )
    return form


def _with_explicit_rules(form: ufl.Form) -> list[tuple[ufl.core.expr.Expr, ufl.Integral]]:
    """The integrand of each measure, and its integral with the degree that FFCx would choose."""
    groups: dict[str, list[ufl.Integral]] = {}
    for integral in form.integrals():
        measure = integral.integral_type(), integral.subdomain_id(), integral.metadata()
        groups.setdefault(repr(measure), []).append(integral)
    terms = []
    for first, *others in groups.values():
        integrand = sum((own.integrand() for own in others), first.integrand())
        metadata = first.metadata()
        if metadata.get("quadrature_degree", -1) < 0:
            alone = ufl.Form([first.reconstruct(integrand=integrand)])
            data = compute_form_data(alone, do_apply_integral_scaling=True).integral_data[0]
            degree = data.integrals[0].metadata()["estimated_polynomial_degree"]
            metadata = metadata | {"quadrature_degree": int(np.max(degree))}
        terms.append((integrand, first.reconstruct(metadata=metadata)))
    return terms
