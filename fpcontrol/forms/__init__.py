"""The paper's discretizations, as blocks to build other schemes from."""

from fpcontrol._fem.discretization.mass_form import mass_form
from fpcontrol._transfer.projection import project
from fpcontrol.forms.advection import advection_form
from fpcontrol.forms.cahn_hilliard import CahnHilliard, cahn_hilliard_forms, free_energy_form
from fpcontrol.forms.dissipation import HighOrderDissipation
from fpcontrol.forms.heun import Heun
from fpcontrol.forms.mass_solver import MassSolver, lumped_mass

__all__ = [
    "CahnHilliard",
    "Heun",
    "HighOrderDissipation",
    "MassSolver",
    "advection_form",
    "cahn_hilliard_forms",
    "free_energy_form",
    "lumped_mass",
    "mass_form",
    "project",
]
