"""The paper's spinodal decomposition: a random mixture separates into two phases."""

from support.common import parse

from support import phase_field
from support.shapes import q1_space, random_mixture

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
phase_field.run(random_mixture(q1_space(args.n, 3), args.seed), args)
