"""No cue without a sleeper, and a model's clock that counts from bedtime."""

import numpy as np
import pytest

import sleeprt
from sleeprt_sim.body.night import simulate_night
from support import run, staged, write_edf

ALWAYS = {"triggers": "any=W+NREM+REM", "cues": "click=any,every=1"}


def open_input(seed, slope, n_samples):
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=n_samples))
    return np.fft.irfft(spectrum * np.arange(1, len(spectrum) + 1) ** (-slope / 2))


@pytest.mark.parametrize("slope", [1, 1.5, 2, 3])
def test_an_open_input_is_never_ok_and_turns_nothing_on(slope):
    for seed in range(10):
        results = staged(open_input(seed, slope, 4 * 3840), **ALWAYS)
        assert [epoch for epoch in results if epoch.quality == "ok" or epoch.triggers] == []


def test_an_open_input_does_not_pass_check(tmp_path):
    night = write_edf(tmp_path / "open.edf", [("C4-M1", open_input(0, 2, 4 * 3840), 128)])
    assert "cannot be staged" in run("check", "--source", night, code=1).stdout


@pytest.fixture(scope="module")
def beats():
    return simulate_night(1, 400, "beats").series["rr_ms"]


@pytest.mark.parametrize("is_stamped", [True, False])
@pytest.mark.parametrize(("interval_ms", "within_s"), [(0, 5), (np.nan, 5), (1000, 12)])
def test_a_strap_with_no_heart_under_it_stops_the_cues(beats, interval_ms, within_s, is_stamped):
    times_s, intervals_ms = beats[0][:190], beats[1][:190]
    stager = sleeprt.Stager(channels=["rr_ms"], **ALWAYS)
    stager.push(intervals_ms, times_s if is_stamped else None)
    assert stager.triggers_on == ["any"]
    for second in range(1, 100):
        stager.push([interval_ms], [times_s[-1] + second] if is_stamped else None)
        if second == within_s:
            stager.take_cues()
        assert second < within_s or not stager.triggers_on
    assert stager.take_cues() == []


def night_after(beats, earlier_s, hours):
    """The final stages of a night that begins `hours` after the first `earlier_s` of
    the same one.
    """
    times_s, intervals_ms = beats
    is_earlier = times_s < earlier_s
    stamps_s = np.concatenate(([0, 0.1], times_s[is_earlier], times_s + 3600 * hours))
    samples = np.concatenate(([np.nan, np.nan], intervals_ms[is_earlier], intervals_ms))
    results = staged(samples, None, ["rr_ms"], timestamps=stamps_s)
    return [epoch.probabilities for epoch in results if epoch.final and epoch.index >= 120 * hours]


@pytest.mark.parametrize(
    ("earlier_s", "hours"), [(0, 6), (120, 11), (12_000, 24)], ids=["empty", "noon", "a night"]
)
def test_a_heart_model_counts_time_from_bedtime(beats, earlier_s, hours):
    assert night_after(beats, earlier_s, hours) == night_after(beats, 0, 0)


def test_an_hour_with_no_signal_does_not_begin_a_new_night(beats):
    assert night_after(beats, 12_000, 4.5) != night_after(beats, 0, 0)


def test_a_ppg_model_counts_time_from_bedtime(ppg):
    stamps_s = np.arange(len(ppg)) / 64
    noon = slice(4 * 1920)
    later = staged(
        np.r_[ppg[-4 * 1920 :], ppg],
        64,
        ["PPG"],
        timestamps=np.r_[stamps_s[noon], stamps_s + 11 * 3600],
    )
    finals = [
        [epoch for epoch in results if epoch.final][-60:]
        for results in (later, staged(ppg, 64, ["PPG"]))
    ]
    assert (
        np.mean([ours.stage == theirs.stage for ours, theirs in zip(*finals, strict=True)]) >= 0.95
    )
