"""The user's conserved integral, node by node and by the user's own quadrature."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from fpcontrol._arrays import Flags, Floats, Indices, Interval, magnitude, ratio
from fpcontrol._correction.tolerance import NO_BOUND
from fpcontrol._fem.assembly import assemble_into
from fpcontrol._fem.conserved.form import (
    Conserved,
    checked_form,
    on_its_side,
    reads_component,
    with_explicit_rules,
)
from fpcontrol._fem.discretization.discretization import Discretization
from fpcontrol._fem.expressions import values_of
from fpcontrol.errors import raise_together

# The least span of a secant, relative to the field's size. A shorter one would be round-off. This
# decides the result.
_LEAST_SPAN = 1e-6
# The largest fall of θ that is round-off, relative to its size. This decides only a message.
_ROUND_OFF_FALL = 1e-13
# The least difference of two rules that matters, relative to the moved mass. This decides only a
# message.
_RULES_DIFFER = 1e-3
# The most calls between two comparisons of the rules, which begin at the calls 1, 2, 4, …. This
# decides only the speed.
_CALLS_BETWEEN_COMPARISONS = 16


class ConservedQuantity:
    """Integrals of ``θ`` and of its secant against the nodes' basis functions ``φ_i``.

    Every method is collective.

    Attributes:
        inputs: The other Functions that θ reads.
    """

    def __init__(
        self, discretization: Discretization, conserved: Conserved, degree: int | None
    ) -> None:
        self._discretization = discretization
        V = discretization.subspace.space
        self._target, self._values, self._load = (fem.Function(V) for _ in range(3))
        self._span, self._middle, self._round_off = (fem.Constant(V.mesh, 0.0) for _ in range(3))
        t = self._target
        u = self._values
        test = ufl.TestFunction(V)
        # Where the field hardly changes, the secant points inwards, where θ is surely defined.
        probe = t + ufl.conditional(t <= self._middle, self._span, -self._span)
        end = ufl.conditional(abs(u - t) > self._span, u, probe)
        form = checked_form(conserved, u)
        self.inputs = [term for term in form.coefficients() if term is not u]

        densities = []
        slopes = []
        not_a_number = fem.Constant(V.mesh, np.nan)
        terms, of_scheme = with_explicit_rules(form, degree, test)
        self._form = form
        self._scheme = of_scheme
        self._calls = 0
        ours = [integral.reconstruct(integrand=integrand) for integrand, integral in terms]
        # Compiled now, so that a short run fills the cache for nodes without a compiler.
        self._compared = fem.form([ufl.Form(of_scheme), ufl.Form(ours)]) if of_scheme else []
        for integrand, integral in terms:
            # A secant that falls beyond round-off becomes NaN, which the assembly then reports.
            at_target = ufl.replace(integrand, {u: t})
            at_end = ufl.replace(integrand, {u: end})
            difference = on_its_side(end - t, integral)
            slope = (at_end - at_target) / difference
            span = abs(difference)
            rises = ufl.ge(slope * span, -self._round_off - _ROUND_OFF_FALL * abs(at_target))
            slope = ufl.conditional(rises, ufl.max_value(slope, 0.0), not_a_number)
            densities.append(
                integral.reconstruct(integrand=integrand * on_its_side(test, integral))
            )
            slopes.append(integral.reconstruct(integrand=slope * on_its_side(test, integral)))
        self._density = NodalForm(V, densities)
        self._secant = NodalForm(V, slopes)

    def start(self, target: Floats, violation: float, volumes: Floats) -> Floats:
        """Take up a target, and return its ``∫ θ(t) φ_i``. ``volumes`` are the ``∫ φ_i``."""
        exchange = self._discretization.graph.exchange
        integrals = self.integrals(target)
        self._target.x.array[:] = self._values.x.array
        low, high, largest = exchange.global_max(
            -target.min(initial=np.inf),
            target.max(initial=-np.inf),
            magnitude(ratio(integrals, volumes)),
        )
        self._middle.value = (high - low) / 2
        self._round_off.value = _ROUND_OFF_FALL * largest
        self._span.value = _LEAST_SPAN * (max(abs(low), abs(high), violation) or 1.0)
        return integrals

    def reads(self, u: fem.Function, component: Sequence[int]) -> bool:
        """Return whether θ reads this component of ``u`` other than through its argument."""
        shared = (term for term in self.inputs if term.x._cpp_object is u.x._cpp_object)
        return any(reads_component(self._form, term, list(component)) for term in shared)

    def compare_rules(self, target: Floats, values: Floats, moved: float) -> None:
        """Warn once if this change loses mass by the rule of a scheme that gives no degree."""
        discretization = self._discretization
        self._calls = self._calls + 1
        if (
            not self._scheme
            or discretization.log.has_warned("conserved rule")
            or (self._calls.bit_count() > 1 and self._calls % _CALLS_BETWEEN_COMPARISONS)
        ):
            return
        gaps = []
        for field in (target, values):
            self._set_values(field)
            of_scheme, ours = map(fem.assemble_scalar, self._compared)
            gaps.append(of_scheme - ours)
        if (
            abs(lost := discretization.graph.exchange.global_sum(gaps[1] - gaps[0])[0])
            > _RULES_DIFFER * moved
        ):
            degree = max(integral.metadata()["quadrature_degree"] for integral in self._scheme)
            discretization.log.warn_once(
                "conserved rule",
                "The form of conserved= has no degree, and no rule integrates it exactly. By the "
                f"rule of a scheme's `theta(u) * test * dx`, this call changed it by {lost:.3g}. "
                f"If the scheme's dx has no degree either, pass quadrature_degree={degree} to the "
                "step. Otherwise give both the same dx.",
            )

    def _set_values(self, values: Floats) -> None:
        discretization = self._discretization
        self._values.x.array[: discretization.subspace.size] = discretization.basis.to_dofs(values)
        self._values.x.scatter_forward()

    def cells_around(self, nodes: Flags) -> Indices:
        """Return the owned cells in which these nodes have a part."""
        space = self._discretization.subspace.space
        exchange = self._discretization.dof_exchange
        count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
        marked = exchange.ghosted(nodes.astype(float)).take(space.dofmap.list[:count])
        return np.flatnonzero(np.einsum("ij->i", marked)).astype(np.int32)

    def integrals(self, values: Floats, cells: Indices | None = None) -> Floats:
        """Return ``∫ θ(u) φ_i`` for a field with these values at the nodes.

        With ``cells``, the others may be left out: that serves differences in which they cancel.
        """
        return self._assemble(self._density, values, cells, "is NaN or infinite")

    def span(self, bounds: Interval) -> float:
        """Return ``∫ θ(upper) − θ(lower)``, or infinity if a bound is absent or θ fails there."""
        exchange = self._discretization.graph.exchange
        if max(map(exchange.max_norm, bounds)) >= NO_BOUND:
            return np.inf
        integrals = []
        for bound in bounds:
            self._set_values(bound)
            integrals.append(values_of(assemble_into(self._load, self._density.over(None))).sum())
        at_lower, at_upper = exchange.global_sum(*integrals)
        return at_upper - at_lower if np.isfinite([at_lower, at_upper]).all() else np.inf

    def secants(self, values: Floats, cells: Indices | None = None) -> Floats:
        """Return ``∫ w φ_i`` for the secant ``w = (θ(u) − θ(t)) / (u − t)``.

        If ``cells`` are given, the integral is over those. With these as the nodes' masses ``m``,
        ``Σ m (u − t)`` is the change of ``∫ θ``.
        """
        return self._assemble(self._secant, values, cells, "falls as the field rises, or is NaN,")

    def _assemble(
        self, form: "NodalForm", values: Floats, cells: Indices | None, fault: str
    ) -> Floats:
        discretization = self._discretization
        self._set_values(values)
        result = values_of(assemble_into(self._load, form.over(cells))).copy()
        wrong = ~np.isfinite(result)
        if discretization.graph.exchange.on_any_rank(wrong.any()):
            fields = [self._values, self._target] if form is self._secant else [self._values]
            raise_together(discretization.graph.comm, _error(fields, wrong, fault))
        return discretization.basis.restrict(result)


class NodalForm:
    """A linear form that can be assembled over a few cells, which is most of a call's saving."""

    def __init__(self, V: fem.FunctionSpace, integrals: list[ufl.Integral]) -> None:
        self._space = V
        self._compiled = None
        if all(
            integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"
            for integral in integrals
        ):
            form = ufl.Form(
                [
                    integral.reconstruct(subdomain_id=1, subdomain_data=None)
                    for integral in integrals
                ]
            )
            self._compiled = fem.compile_form(V.mesh.comm, form)
            self._inputs = [
                {term: term for term in terms} for terms in (form.coefficients(), form.constants())
            ]
            owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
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
        """Return the form over these cells.

        A form that has subdomains or facets of its own stays as it is.
        """
        if cells is None or self._compiled is None:
            return self._whole
        if cells is not self._cells:
            self._cells = cells
            self._part = self._create(cells)
        return self._part


def _error(fields: list[fem.Function], wrong: Flags, fault: str) -> ValueError | None:
    """Return an error that names the first ``wrong`` dof, and the fields around it."""
    V = fields[0].function_space
    points = V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim]
    if not wrong.any():
        return None
    dof = int(np.argmax(wrong))
    around = V.dofmap.list[(V.dofmap.list == dof).any(axis=1)]
    seen = [f.x.array[around] for f in fields]
    place = ", ".join(f"{x:.6g}" for x in points[dof])
    return ValueError(
        f"The conserved quantity {fault} near x = ({place}), where the field has values from "
        f"{np.min(seen):.6g} to {np.max(seen):.6g}. It must be finite and must not fall, beyond "
        "the bounds too: continue it there, by a constant or a straight line."
    )
