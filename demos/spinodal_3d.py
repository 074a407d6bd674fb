"""The paper's spinodal decomposition: a random mixture separates into two phases."""

from common import parse

from dolfinx import fem

import phase_field
from fpcontrol import forms
from shapes import q1_space, random_phases

args = parse(
    __doc__,
    {"n": 12, "dt": 5e-4, "end": 0.03},
    n=(64, "cells per side"),
    dt=(1e-4, "time step"),
    end=(0.1, "final time"),
    kappa=(2**-10, "square of the interface width"),
    mobility=(phase_field.MOBILITIES, "the mobility"),
    seed=(1, "seed of the mixture"),
)
V = q1_space(args.n, 3)
mixture = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
cells = mixture.function_space.dofmap.list[:, 0]
mixture.x.array[cells] = random_phases(V.mesh.topology.original_cell_index, args.seed)
phase_field.run(forms.project(mixture, V, lumped=True), args)
