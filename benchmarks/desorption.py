"""Thermal desorption in FESTIM on coarse meshes, with and without the step. It needs FESTIM 2.1."""

from measure import Rows, run_parts, table

import festim as F
import numpy as np
from petsc4py import PETSc

from fpcontrol import BoundPreservingStep

_THICKNESS = 2e-5
_TRAPS = 1e25
_LOADING = 400.0
_END = 500.0


def _run(cells: int, options: dict[str, str] | None) -> list[float]:
    """Load tungsten through one face for 400 s at 300 K, then heat it by 5 K/s.

    Returns the trapped inventory after loading, the temperature at which half of it has left, and
    the least concentration over the trap density.
    """
    model = F.HydrogenTransportProblem()
    model.show_progress_bar = False
    model.mesh = F.Mesh1D(np.linspace(0, _THICKNESS, cells + 1))
    wall = F.VolumeSubdomain1D(1, [0, _THICKNESS], F.Material(D_0=4.1e-7, E_D=0.39))
    front = F.SurfaceSubdomain1D(1, x=0)
    back = F.SurfaceSubdomain1D(2, x=_THICKNESS)
    mobile = F.Species("H")
    trapped = F.Species("trapped", mobile=False)
    empty = F.ImplicitSpecies(n=_TRAPS, others=[trapped])
    model.subdomains = [wall, front, back]
    model.species = [mobile, trapped]
    rates = {"k_0": 9e-17, "E_k": 0.39, "p_0": 1e13, "E_p": 1.0}
    model.reactions = [
        F.Reaction(reactant=[mobile, empty], product=[trapped], volume=wall, **rates)
    ]
    model.temperature = lambda t: 300.0 + 5 * max(float(t) - _LOADING, 0.0)
    model.boundary_conditions = [
        F.FixedConcentrationBC(front, lambda t: 3e24 if float(t) <= _LOADING else 0.0, mobile),
        F.FixedConcentrationBC(back, 0.0, mobile),
    ]
    # The steps grow alike in every run, since no solve takes so many iterations.
    stepsize = F.Stepsize(1e-4, 1.05, 0.9, 100, max_stepsize=0.25, milestones=[_LOADING])
    model.settings = F.Settings(atol=1e9, rtol=1e-10, final_time=_END, stepsize=stepsize)
    model.exports = [inventory := F.TotalVolume(trapped, wall)]
    model.initialise()

    spaces = [s.sub_function_space for s in model.species]
    bounds = [(0, None), (0, _TRAPS)]
    step = BoundPreservingStep(spaces, bounds, bcs=model.bc_forms, **(options or {}))  # type: ignore[arg-type]
    post_processing = model.post_processing
    least = []

    def corrected_post_processing() -> None:
        if options is not None:
            step.apply(model.u)
        least.append(model.u.x.array.min())
        post_processing()

    model.post_processing = corrected_post_processing
    model.run()
    times = np.array(inventory.t)
    amounts = np.array(inventory.data)
    loaded = np.interp(_LOADING, times, amounts)
    heating = times >= _LOADING
    half = np.interp(-loaded / 2, -np.minimum.accumulate(amounts[heating]), times[heating])
    return [float(loaded), float(model.temperature(half)), min(least) / _TRAPS]


def inventories() -> None:
    """Against a mesh of 1000 cells without the step."""
    fine = _run(1000, None)
    ways = {
        "none": None,
        "newton": {"solver": "newton"},
        "sweep": {"solver": "sweep"},
        "newton, closed": {"boundary": "closed", "on_infeasible": "keep-bounds"},
    }

    def rows() -> Rows:
        for cells in (10, 20, 80):
            for name, options in ways.items():
                try:
                    loaded, half, least = _run(cells, options)
                    yield [cells, name, f"{loaded / fine[0] - 1:+.2%}", half - fine[1], least]
                except PETSc.Error:
                    yield [cells, name, "FESTIM's solver failed", "", ""]

    table(
        "Desorption",
        ["cells", "step", "trapped inventory", "half-way temperature, K", "least value"],
        rows(),
    )


if __name__ == "__main__":
    run_parts(__doc__, inventories)
