"""An ordinary DOLFINx time loop: uncorrected, clipped, and with the bound-preserving step.

A vortex v stirs a disc of dye in the unit square, through whose walls nothing flows:

    ∂u/∂t + ∇·(v u − D ∇u) = 0,    v = curl(sin²(πx) sin²(πy) / π),    D = 2e-5.

Crank–Nicolson with Galerkin elements conserves the dye, but its concentration leaves [0, 1].
Clipping brings it back and creates dye. The two marked lines bring it back and keep the mass.
This file runs by itself; its picture needs PyVista.
"""

import argparse
import json
import sys
from pathlib import Path

from mpi4py import MPI

import petsc4py

petsc4py.init([word for word in sys.argv if word[:2] != "--"])  # for options such as -log_view

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

from fpcontrol import BoundPreservingStep, plot

quick = "--quick" in sys.argv
comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument(
    "--out", type=Path, default="output/quickstart", help="the folder of the results"
)
parser.add_argument("--quick", action="store_true", help="a small case that takes seconds")
parser.add_argument("--n", type=int, default=24 if quick else 96, help="cells per side")
parser.add_argument("--steps", type=int, default=10 if quick else 300, help="time steps")
parser.add_argument("--solver", default="sweep", help="the step's solver (default: %(default)s)")
args, for_petsc = parser.parse_known_args()
if min(args.n, args.steps) < 1 or any(word[:2] == "--" for word in for_petsc):
    parser.error(
        f"--n and --steps must be positive, and PETSc's options have one dash: {for_petsc}"
    )


def value_range(f: fem.Function) -> list[float]:
    low = f.x.array.min(initial=np.inf)
    high = f.x.array.max(initial=-np.inf)
    return [comm.allreduce(float(low), MPI.MIN), comm.allreduce(float(high), MPI.MAX)]


domain = mesh.create_unit_square(comm, args.n, args.n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
dt = 0.004

x = ufl.SpatialCoordinate(domain)
stream = (ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])) ** 2 / ufl.pi
velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
u = fem.Function(V)
u_old = fem.Function(V)
trial = ufl.TrialFunction(V)
w = ufl.TestFunction(V)
midpoint = (trial + u_old) / 2
flux = velocity * midpoint - 2e-5 * ufl.grad(midpoint)
a, L = ufl.system(((trial - u_old) / dt * w - ufl.dot(flux, ufl.grad(w))) * ufl.dx(degree=3))
rhs = fem.form(L)
dye = fem.form(u * ufl.dx)

solver = PETSc.KSP().create(comm)
solver.setOperators(assemble_matrix(fem.form(a)))
solver.getOperators()[0].assemble()
solver.setTolerances(rtol=1e-14)

step = BoundPreservingStep(V, bounds=(0.0, 1.0), solver=args.solver)  # <-- fpcontrol

results = {}
for label in ("uncorrected", "clipped", "with the step"):
    u.interpolate(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.72) < 0.16)
    initial_mass = comm.allreduce(fem.assemble_scalar(dye))
    for _ in range(args.steps):
        u_old.x.array[:] = u.x.array
        b = assemble_vector(rhs)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        solver.solve(b, u.x.petsc_vec)
        b.destroy()
        u.x.scatter_forward()
        if label == "clipped":
            u.x.array[:] = u.x.array.clip(0, 1)
        if label == "with the step":
            step.apply(u)  # <-- fpcontrol
    low, high = value_range(u)
    mass = comm.allreduce(fem.assemble_scalar(dye))
    gain = round(100 * (mass / initial_mass - 1))
    results[f"{label}: mass {gain:+}%" if gain else f"{label}: mass kept"] = u.copy()
    if comm.rank == 0:
        print(f"{label}: range [{low:.4f}, {high:.4f}], mass {initial_mass:.14f} -> {mass:.14f}")

# The rest writes fields for ParaView, a summary and a picture.
target, _, optimum = results.values()
difference = optimum.copy()
difference.x.array[:] -= target.x.array
args.out.mkdir(parents=True, exist_ok=True)
for name, field in [("target", target), ("optimum", optimum), ("difference", difference)]:
    field.name = name
    with io.VTKFile(comm, args.out / f"{name}.pvd", "w") as file:
        file.write_function(field)
summary = {
    "target_range": value_range(target),
    "range": value_range(optimum),
    "difference_range": value_range(difference),
    "mass_defect": mass / initial_mass - 1,
}
panels = {label: comm.gather(plot.piece(field)) or [] for label, field in results.items()}
if comm.rank == 0:
    (args.out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    plot.save(args.out / "quickstart.png", panels, style="flat", bounds=(0, 1))
    for key, value in summary.items():
        print(f"{key:24}", ", ".join(f"{number:.6g}" for number in np.atleast_1d(value)))
    print(f"Pictures and fields are in {args.out}")
