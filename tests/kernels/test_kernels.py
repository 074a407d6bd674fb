"""The boundary between NumPy and C."""

import numpy as np
import pytest

from cases import WORLD
from fpcontrol._kernels import cache
from fpcontrol._kernels.loader import load, new_totals, pointers, rounded

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("dtype", [np.float32, np.int64, np.int32, np.complex128, bool])
def test_a_kernel_refuses_a_wrong_dtype(dtype):
    with pytest.raises(TypeError):
        load(WORLD).component_sums(
            4, *pointers(np.zeros(4, np.int32), np.ones(4, dtype), new_totals(1))
        )


def test_sums_keep_what_doubles_would_drop():
    values = np.zeros(3 * 64)
    totals = new_totals(1)
    values[::64] = 1e20, 1.0, -1e20
    load(WORLD).component_sums(
        len(values), *pointers(np.zeros(len(values), np.int32), values, totals)
    )
    assert rounded(totals) == [1.0]


@pytest.mark.parametrize(
    "text",
    [
        "processor\t: 0\ncpu\t\t: POWER{}, altivec supported\n",
        "cpu family\t: 6\ncpu MHz\t: 2000\nflags\t\t: fpu avx{}\n",
        "BogoMIPS\t: 50\nFeatures\t: fp sve{}\nCPU part\t: 0xd40\n",
    ],
)
def test_two_generations_of_a_processor_are_two_kinds(text, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_PROCESSORS", tmp_path / "cpuinfo")
    kinds = set()
    for generation in 9, 10:
        (tmp_path / "cpuinfo").write_text(text.format(generation))
        kinds.add(cache.machine_kind())
    assert len(kinds) == 2
