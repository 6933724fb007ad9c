import numpy as np
import pytest

from support import staged, stages


def assert_same_either_way_up(samples, rate_hz):
    upright, *turned = (
        staged(each, rate_hz, ["PPG"]) for each in (samples, -samples, 2**16 - samples)
    )
    assert sum(stage is not None for stage in stages(upright)) > len(upright) / 2
    for results in turned:
        assert stages(results) == stages(upright)
        assert [epoch.quality for epoch in results] == [epoch.quality for epoch in upright]
        for found, wanted in zip(results, upright, strict=True):
            assert found.probabilities == pytest.approx(wanted.probabilities, abs=1e-4)


def test_a_rendered_pulse_gets_the_same_answers_upside_down(ppg):
    assert_same_either_way_up(ppg, 64)


def test_real_fingers_and_moving_wrists_get_the_same_answers_upside_down(data):
    with np.load(data / "real_ppg" / "bidmc_finger.npz") as fingers:
        for samples in fingers["ppg"][::6]:
            assert_same_either_way_up(samples.astype(float), 125)
    with np.load(data / "real_ppg" / "e4_wrist_awake.npz") as wrists:
        assert_same_either_way_up(wrists["S01"].astype(float), 64)
