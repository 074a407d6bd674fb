"""A fully implicit Cahn–Hilliard solver on a mixed space, with c kept in [0, 1].

In the unit square, through whose walls nothing flows, backward Euler solves

    ∂c/∂t = Δμ,    μ = f′(c) − κ Δc,    f(c) = c² (1 − c)²,    κ = 1e-3.

The step corrects the component c in place, and leaves the chemical potential μ beside it alone.
The extremes that are printed last hold over the whole run. This file runs by itself; its picture
needs PyVista.
"""

import argparse
import json
import sys
from pathlib import Path

from mpi4py import MPI

import petsc4py

petsc4py.init([word for word in sys.argv if word[:2] != "--"])  # for options such as -log_view

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from fpcontrol import BoundPreservingStep, plot

if dolfinx.__version__.startswith("0.9."):
    sys.exit("This demo needs DOLFINx 0.10 or later. fpcontrol itself runs on 0.9 too.")

quick = "--quick" in sys.argv
comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument(
    "--out", type=Path, default="output/cahn_hilliard_mixed", help="the folder of the results"
)
parser.add_argument("--quick", action="store_true", help="a small case that takes seconds")
parser.add_argument("--n", type=int, default=20 if quick else 64, help="cells per side")
parser.add_argument("--steps", type=int, default=4 if quick else 40, help="time steps")
parser.add_argument("--solver", default="newton", help="the step's solver (default: %(default)s)")
args, for_petsc = parser.parse_known_args()
if min(args.n, args.steps) < 1 or any(word[:2] == "--" for word in for_petsc):
    parser.error(
        f"--n and --steps must be positive, and PETSc's options have one dash: {for_petsc}"
    )


def value_range(f: fem.Function) -> list[float]:
    low = f.x.array.min(initial=np.inf)
    high = f.x.array.max(initial=-np.inf)
    return [comm.allreduce(float(low), MPI.MIN), comm.allreduce(float(high), MPI.MAX)]


domain = mesh.create_unit_square(comm, args.n, args.n)
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([P1, P1]))
dt = 2e-4
kappa = 1e-3

w = fem.Function(W)
w_old = fem.Function(W)
(c, mu) = ufl.split(w)
(c_old, _) = ufl.split(w_old)
(q, v) = ufl.TestFunctions(W)
F = ((c - c_old) / dt * q + ufl.dot(ufl.grad(mu), ufl.grad(q))) * ufl.dx
F += ((mu - 2 * c * (1 - c) * (1 - 2 * c)) * v - kappa * ufl.dot(ufl.grad(c), ufl.grad(v))) * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
if PETSc.Sys.hasExternalPackage("mumps"):
    options["pc_factor_mat_solver_type"] = "mumps"
else:  # PETSc's own LU is serial, so each rank gets the whole matrix.
    options |= {"pc_type": "redundant", "redundant_pc_type": "lu"}
problem = NonlinearProblem(F, w, petsc_options_prefix="cahn_hilliard_", petsc_options=options)
amount = fem.form(c * ufl.dx)

step = BoundPreservingStep(W.sub(0), bounds=(0.0, 1.0), solver=args.solver)  # <-- fpcontrol

results = {}
extremes = []
for label in ("without the step", "with the step"):
    w.x.array[:] = 0.0
    w.sub(0).interpolate(lambda x: (np.abs(x[0] - 0.45) < 0.3) & (np.abs(x[1] - 0.52) < 0.13))
    w.x.scatter_forward()
    initial_mass = comm.allreduce(fem.assemble_scalar(amount))
    ranges = []
    for _ in range(args.steps):
        w_old.x.array[:] = w.x.array
        problem.solve()
        if label == "with the step":
            step.apply(w)  # <-- fpcontrol
        results[label] = w.sub(0).collapse()
        ranges += value_range(results[label])
    extremes.append([min(ranges), max(ranges)])
    mass = comm.allreduce(fem.assemble_scalar(amount))

# The rest writes fields for ParaView, a summary and a picture.
target, optimum = results.values()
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
    "target_extremes": extremes[0],
    "extremes": extremes[1],
}
panels = {label: comm.gather(plot.piece(field)) or [] for label, field in results.items()}
if comm.rank == 0:
    (args.out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    plot.save(args.out / "cahn_hilliard.png", panels, style="flat", bounds=(0, 1))
    for key, value in summary.items():
        print(f"{key:24}", ", ".join(f"{number:.6g}" for number in np.atleast_1d(value)))
    print(f"Pictures and fields are in {args.out}")
