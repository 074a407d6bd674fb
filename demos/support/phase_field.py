"""The time loop and the figures of the paper's three Cahn–Hilliard experiments."""

import argparse

from support.common import finish, integral, picture, progress, with_values

from dolfinx import fem

from fpcontrol import BoundPreservingStep, forms

MOBILITIES = ["constant", "degenerate", "biquadratic"]


def run(initial: fem.Function, args: argparse.Namespace) -> None:
    """Advance a field with and without the correction into [−1, 1], and write both."""
    V = initial.function_space
    # Each run has a scheme of its own, which starts from that run's last chemical potential.
    scheme, target_scheme = (
        forms.CahnHilliard(V, args.kappa, args.dt, args.mobility, rtol=1e-6) for _ in range(2)
    )
    step = BoundPreservingStep(V, (-1.0, 1.0), solver=args.solver)

    u = initial.copy()
    target = initial.copy()
    parted = False
    for _ in progress(args.end / args.dt):
        scheme.advance(u)
        if parted:
            target_scheme.advance(target)
        else:
            target.x.array[:] = u.x.array
        parted |= step.apply(u).changed_nodes > 0

    flat = V.mesh.topology.dim == 2
    difference = with_values(u, u.x.array - target.x.array)
    fields = {"initial": initial, "target": target, "optimum": u}
    picture(args.out / "phases.png", fields, "flat" if flat else "phase", bounds=(-1, 1))
    picture(
        args.out / "difference.png", {"optimum - target": difference}, "flat" if flat else "cut"
    )
    finish(args.out, target, u, difference, (integral(u) - integral(initial)) / integral(abs(u)))
