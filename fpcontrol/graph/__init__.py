"""From a finite element space to its flux graph."""

from fpcontrol.graph.discretization import Discretization

__all__ = ["Discretization"]
