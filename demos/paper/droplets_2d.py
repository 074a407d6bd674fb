"""The paper's merging droplets in 2D: two squares become one drop under Cahn–Hilliard."""

from support.common import parse

from fpcontrol import forms
from support import phase_field
from support.shapes import q1_space, two_squares

args = parse(
    __doc__,
    {"n": 32, "end": 0.003},
    n=(64, "cells per side"),
    dt=(1e-4, "time step"),
    end=(0.1, "final time"),
    kappa=(2**-10, "square of the interface width"),
    mobility=(phase_field.MOBILITIES, "the mobility"),
)
phase_field.run(forms.project(two_squares, q1_space(args.n), lumped=True), args)
