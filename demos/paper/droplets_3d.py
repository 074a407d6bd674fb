"""The paper's merging droplets in 3D: two large drops join, and two small ones dissolve.

The paper gives neither mesh nor time step. The scheme is stable up to dt = 2 kappa.
"""

from support.common import parse

from fpcontrol import forms
from support import phase_field
from support.shapes import four_droplets, q1_space

args = parse(
    __doc__,
    {"n": 12, "end": 0.005},
    n=(64, "cells per side"),
    dt=(5e-4, "time step"),
    end=(1.5, "final time"),
    kappa=(50**-2, "square of the interface width"),
    mobility=(phase_field.MOBILITIES, "the mobility"),
)
phase_field.run(forms.project(four_droplets, q1_space(args.n, 3), lumped=True), args)
