"""Bound-preserving, locally conservative corrections for DOLFINx solutions."""

from fpcontrol import _environment

# First of all: it loads MPI before DOLFINx, and explains a missing or unsupported DOLFINx.
_environment.check()

from fpcontrol.bounds import LocalBounds
from fpcontrol.errors import ConvergenceError, InfeasibleBoundsError
from fpcontrol.formulations import DensityTarget, PotentialL2
from fpcontrol.remap import Remap, remap
from fpcontrol.report import Report
from fpcontrol.step import BoundPreservingStep

__version__ = "0.1.0"
__all__ = [
    "BoundPreservingStep",
    "ConvergenceError",
    "DensityTarget",
    "InfeasibleBoundsError",
    "LocalBounds",
    "PotentialL2",
    "Remap",
    "Report",
    "remap",
]
