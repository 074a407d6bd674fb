"""The acceptance, damping and stopping of the coupled solver, on made-up energies."""

import pytest

from fpcontrol._solvers.coupled.control import Energy, RoundControl


def control_after(*energies, error=1e-3):
    control = RoundControl(rtol=1e-6)
    return control, [control.accepts(Energy(value, 1e-12), error) for value in energies]


def test_falling_energies_are_accepted_without_damping():
    control, verdicts = control_after(-1.0, -1.5, -1.6)
    assert all(verdicts) and control.damping == 0 and not control.has_stalled()


def test_a_harmful_joint_step_is_undone_and_the_plain_round_after_it_stays():
    control, verdicts = control_after(-1.0, -0.5, -0.99)
    assert verdicts == [True, False, True]
    assert control.damping > 0


@pytest.mark.parametrize("error", [1.0, 1e-3])
def test_only_a_rise_within_round_off_is_no_harm(error):
    assert control_after(-1.0, -1.0 + 1e-12, error=error)[1] == [True, True]
    assert control_after(-1.0, -1.0 + 1e-5, error=error)[1] == [True, False]


def test_an_energy_that_is_only_round_off_is_refused():
    control, _ = control_after(-1.0)
    assert not control.accepts(Energy(-50.0, round_off=100.0), error=0.0)
    assert control.error == 1e-3


def test_damping_rises_to_one_with_harm_and_falls_with_success():
    control, _ = control_after(-1.0, *[0.0, -1.0] * 6)
    assert control.damping == 1.0
    control.accepts(Energy(-2.0, 0.0), 1e-3)
    assert control.damping == 0.25
    control.note_singular_step()
    assert control.damping == 1.0


def test_only_many_rounds_without_gain_are_a_stall():
    assert control_after(*[-1.0] * 61)[0].has_stalled()
    assert not control_after(*[-1.0] * 60, -1.1, -1.1)[0].has_stalled()


@pytest.mark.parametrize("error, accuracy", [(10.0, 0.02), (1e-2, 1e-4), (1e-9, 5e-8)])
def test_the_accuracy_follows_the_error_down_to_a_share_of_rtol(error, accuracy):
    assert control_after(-1.0, error=error)[0].accuracy() == pytest.approx(accuracy)
