"""An adaptive mesh follows a turning disc, and the field moves to a new mesh 50 times.

Three copies of the field take the same bounded time steps on the same meshes, and differ only in
how they change meshes. Interpolation loses mass and the L² projection overshoots; `Remap` does
neither.
"""

from support.common import (
    WORLD,
    finish,
    integral,
    parse,
    picture,
    progress,
    require_dolfinx,
    value_range,
    with_values,
)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure

from fpcontrol import BoundPreservingStep, Remap, remap

require_dolfinx("0.10")
args = parse(
    __doc__,
    {"remeshings": 3, "levels": 1},
    n=(16, "cells per side of the coarsest mesh"),
    levels=(3, "levels of refinement"),
    remeshings=(50, "new meshes"),
    solver=(["sweep", "newton"], "the step's solver"),
)
coarsest = mesh.create_unit_square(WORLD, args.n, args.n)
cell_size = 1 / (args.n * 2**args.levels)


def disc(x: np.ndarray) -> np.ndarray:
    return np.hypot(x[0] - 0.5, x[1] - 0.7) < 0.15


def space_that_follows(source: fem.Function) -> fem.FunctionSpace:
    """Refine where the cell averages of ``u (1 − u)`` show a front."""
    domain = coarsest
    front = with_values(source, source.x.array * (1 - source.x.array))
    for _ in range(args.levels):
        averages = remap(front, fem.functionspace(domain, ("DG", 0)), (None, None))
        marked = np.flatnonzero(averages.x.array[averages.function_space.dofmap.list[:, 0]] > 2e-3)
        domain.topology.create_entities(1)
        edges = mesh.compute_incident_entities(domain.topology, marked.astype(np.int32), 2, 1)
        domain = mesh.refine(domain, edges)[0]
    return fem.functionspace(domain, ("Lagrange", 1))


def advance(fields: list[fem.Function]) -> None:
    """A few Crank–Nicolson steps in a vortex, each followed by the bound-preserving step."""
    V = fields[0].function_space
    x = ufl.SpatialCoordinate(V.mesh)
    old = fem.Function(V)
    u = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    dt = fem.Constant(V.mesh, cell_size)
    stream = 8 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) / 3
    velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    a, L = ufl.system(
        ((u - old) * w - dt * (u + old) / 2 * ufl.dot(velocity, ufl.grad(w))) * ufl.dx
    )
    options = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-15}
    problem = LinearProblem(a, L, petsc_options_prefix="front_", petsc_options=options)
    with BoundPreservingStep(V, (0.0, 1.0), solver=args.solver) as step:
        for field in fields:
            for _ in range(3):
                old.x.array[:] = field.x.array
                field.x.array[:] = problem.solve().x.array
                step.apply(field)


def change_mesh(fields: list[fem.Function], V: fem.FunctionSpace) -> list[fem.Function]:
    old = fields[0].function_space
    new = [fem.Function(V) for _ in fields]
    cells = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32)
    new[0].interpolate_nonmatching(
        fields[0], cells, fem.create_interpolation_data(V, old, cells, 1e-10)
    )
    new[0].x.scatter_forward()
    Remap(old, V, (None, None)).apply(fields[1], new[1])
    Remap(old, V, solver=args.solver).apply(fields[2], new[2])  # <-- fpcontrol
    return new


finest = mesh.create_unit_square(WORLD, *[round(1 / cell_size)] * 2)
start = remap(disc, fem.functionspace(finest, ("Lagrange", 1)))
start = remap(start, space_that_follows(start))
fields = [start.copy() for _ in range(3)]
mass = integral(start)
history = []
for _ in progress(args.remeshings, "remeshings"):
    advance(fields)
    fields = change_mesh(fields, space_that_follows(fields[2]))
    history.append([[integral(u) / mass - 1, *value_range(u)] for u in fields])

names = ["interpolation", "L² projection", "Remap"]
records = np.array(history)
if WORLD.rank == 0:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    of_mass, of_range = figure.subplots(1, 2)
    for k, (name, style) in enumerate(zip(names, ["C1-", "C2-", "C0--"], strict=True)):
        counts = np.arange(len(records)) + 1
        of_mass.semilogy(counts, np.abs(records[:, k, 0]).clip(min=1e-16), style, label=name)
        of_range.plot(counts, records[:, k, 1:], style)
    of_mass.set(xlabel="remeshings", title="relative error of the mass")
    of_range.set(xlabel="remeshings", title="least and largest value")
    of_mass.legend()
    figure.savefig(args.out / "history.png", dpi=100)
picture(args.out / "fields.png", dict(zip(names, fields, strict=True)), "flat", bounds=(0, 1))
target, u = fields[1:]
finish(
    args.out,
    target,
    u,
    with_values(u, u.x.array - target.x.array),
    records[-1, 2, 0],
    interpolations_defect=records[-1, 0, 0],
)
