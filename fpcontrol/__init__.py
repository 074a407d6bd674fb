"""Bound-preserving, locally conservative corrections for DOLFINx solutions."""

# First of all: it loads MPI before DOLFINx, and explains a missing or unsupported DOLFINx.
from fpcontrol import _compat  # noqa: F401
from fpcontrol._version import VERSION
from fpcontrol.bounds import LocalBounds
from fpcontrol.checkpoint import Checkpoint
from fpcontrol.errors import ConvergenceError, InfeasibleBoundsError, NotDifferentiableError
from fpcontrol.formulations import DensityTarget, PotentialL2
from fpcontrol.ledger import Ledger
from fpcontrol.linearization import Linearization
from fpcontrol.remap import Remap, remap
from fpcontrol.report import Report
from fpcontrol.step import BoundPreservingStep

__version__ = VERSION
__all__ = [
    "BoundPreservingStep",
    "Checkpoint",
    "ConvergenceError",
    "DensityTarget",
    "InfeasibleBoundsError",
    "Ledger",
    "Linearization",
    "LocalBounds",
    "NotDifferentiableError",
    "PotentialL2",
    "Remap",
    "Report",
    "remap",
]
