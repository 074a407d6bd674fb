"""The passes that C chains by itself give what Python's steps give."""

import numpy as np
import pytest

from cases import field, serial_only, warped_mesh, wavy
from element_cases import space
from fpcontrol import BoundPreservingStep
from fpcontrol._systems.mixing.cells import CellMixer
from fpcontrol.systems import GasStep, ShallowWaterStep
from system_cases import ELEMENTS, rough_state, values

pytestmark = [serial_only, pytest.mark.kernels]


@pytest.mark.parametrize("element", ELEMENTS[:4], ids=str)
@pytest.mark.parametrize("kind", ["sweep", "gas", "limited gas", "water"])
def test_one_call_in_c_and_in_python(kind, element, monkeypatch):
    V = space(warped_mesh(n=14), *element)
    results = []
    for chains_kernels in True, False:
        if kind == "sweep":
            fields = [field(V, lambda x: 1.3 * wavy(x) - 0.1)]
            step = BoundPreservingStep([V], (0, 1), solver="sweep")
        else:
            system = ShallowWaterStep if kind == "water" else GasStep
            fields = rough_state(V, system)
            step = system([V] * len(fields), None if kind == "gas" else 2.0)
        for graph in step._pipeline.discretization.graphs.distinct():
            graph.chains_kernels = chains_kernels
        monkeypatch.setattr(CellMixer, "chains_kernels", chains_kernels)
        assert step.apply(fields).changed_nodes
        results.append(values(fields))
    np.testing.assert_allclose(*results, rtol=0, atol=1e-14)
