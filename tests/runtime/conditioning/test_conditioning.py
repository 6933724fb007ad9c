import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from sleeprt.conditioning import condition_source
from sleeprt.conditioning.filters import causal_filter, zero_phase_filter
from sleeprt.conditioning.history import QualityHistory
from sleeprt.conditioning.quality import examine
from sleeprt.conditioning.scale import RunningScale
from sleeprt.sleep.card import Band, Conditioning
from sleeprt.sleep.kinds import KINDS
from sleeprt.sources import ArraySource, Channel
from sleeprt_sim.body.heart import render_ecg

RNG = np.random.default_rng
EEG = Band("eeg", 0.3, 30)


def signals_of(conditioning, **signals):
    source = ArraySource(
        "night", [Channel(label, 128) for label in signals], list(signals.values())
    )
    return np.array([frame.signal for frame in condition_source(source, conditioning)])


def verdict_on(samples, kind):
    verdict = examine(samples, None, KINDS[kind], QualityHistory()).verdict
    return verdict.quality, verdict.text


def tone(hz, rate_hz, seconds=30, phase=0.0):
    return np.sin(phase + 2 * np.pi * hz * np.arange(round(seconds * rate_hz)) / rate_hz)


def test_the_epochwise_filter_matches_a_continuous_butterworth(eeg):
    fine = signal.resample_poly(eeg[: 120 * 128], 16, 1)
    sections = np.vstack(
        [
            signal.butter(2, 0.3, "high", fs=2048, output="sos"),
            signal.butter(8, 30, fs=2048, output="sos"),
        ]
    )
    expected = signal.sosfilt(sections, fine)[::16].reshape(4, -1)[2]
    epochs = fine.reshape(4, -1)
    assert (
        np.abs(causal_filter(epochs[1], epochs[2], EEG, 3840) - expected).max()
        < 0.01 * expected.std()
    )


def test_the_offline_filter_matches_filtering_both_ways(eeg):
    sections = signal.butter(2, 0.3, "high", fs=128, output="sos")
    expected = signal.sosfiltfilt(sections, eeg[: 5 * 3840]).reshape(5, -1)[2]
    found = zero_phase_filter(*eeg[3840 : 4 * 3840].reshape(3, -1), Band("eeg", 0.3), 3840)
    assert np.abs(found - expected).max() < 0.01 * expected.std()


@pytest.mark.parametrize(
    ("band", "hz", "passes"),
    [
        (EEG, 10, True),
        (EEG, 70, False),
        (Band("emg", 15, 0, True), 50, False),
        (Band("emg", 15, 0, True), 60, False),
        (Band("emg", 15, 0, True), 30, True),
        (Band("emg", 15), 2, False),
    ],
)
def test_bands_and_notches_pass_what_they_should(band, hz, passes):
    gain = causal_filter(*tone(hz, 500, 60).reshape(2, -1), band, 3750).std() * 2**0.5
    assert gain > 0.9 if passes else gain < 0.03


def test_the_published_scaling_maps_the_nights_percentiles_to_one(eeg):
    assert np.percentile(
        signals_of(Conditioning((EEG,), 6000, "night"), EEG=eeg), [5, 95]
    ) == pytest.approx([-1, 1], abs=1e-4)


@given(st.lists(st.floats(1, 10), min_size=1, max_size=40), st.integers(1, 12))
def test_the_running_scale_is_the_median_of_its_window(amplitudes, n_epochs):
    scale = RunningScale()
    for amplitude in amplitudes:
        scale.add(amplitude, n_epochs)
    assert scale.value == pytest.approx(np.median(amplitudes[-n_epochs:]))


@pytest.mark.parametrize(
    ("spoil", "verdict"),
    [
        (lambda x: x, ("ok", "")),
        (lambda x: np.where(np.arange(len(x)) < 500, 3.0, x), ("unusable", "flat")),
        (lambda x: np.where(np.arange(len(x)) % 10, x, np.nan), ("degraded", "not finite")),
        (lambda x: np.clip(x, *np.percentile(x, [5, 95])), ("degraded", "clipped")),
        (lambda x: np.clip(x, *np.percentile(x, [30, 70])), ("unusable", "clipped")),
        (lambda x: x + 7 * x.std() * tone(50, 128), ("degraded", "mains")),
        (lambda x: x + 7 * x.std() * tone(49.97, 128, phase=2), ("degraded", "mains")),
        (lambda x: x + 100 * x.std() * tone(50.02, 128, phase=1), ("unusable", "mains")),
        (lambda x: x + 100 * x.std() * tone(60, 128), ("unusable", "mains")),
        (lambda x: x + 100 * x.std() * RNG(0).normal(size=len(x)), ("unusable", "noise")),
    ],
)
@pytest.mark.parametrize("gain", [1e-6, 1e4])
def test_each_fault_gets_its_verdict_in_any_unit(eeg, spoil, verdict, gain):
    assert verdict_on(spoil(eeg[30 * 3840 : 31 * 3840]) * gain, "eeg") == verdict


@pytest.mark.parametrize(
    ("spoil", "quality"),
    [
        (lambda x: x, "ok"),
        (lambda x: 9e5 - 40 * x, "ok"),
        (lambda x: 0 * x, "unusable"),
        (lambda x: np.minimum(x, np.percentile(x, 15)), "unusable"),
        (lambda x: RNG(1).normal(size=len(x)), "unusable"),
        (lambda x: RNG(1).normal(size=len(x)).cumsum(), "unusable"),
        (lambda x: x + 8 * tone(2.3, 64) * (np.arange(len(x)) // 300 == 2), "degraded"),
    ],
)
def test_pulse_quality_tells_no_pulse_from_movement(ppg, spoil, quality):
    assert verdict_on(spoil(ppg[1920:3840]), "ppg")[0] == quality


@pytest.mark.parametrize("artefact_uv", [0, 60])
def test_ecg_removal_takes_the_artefact_and_leaves_the_eeg(eeg, artefact_uv):
    ecg = render_ecg(np.cumsum(RNG(0).uniform(0.8, 1.0, 2000)), len(eeg), 128).astype(float)

    def conditioned(samples, remove_ecg):
        conditioning = Conditioning((EEG,), 3750, "none", remove_ecg=remove_ecg)
        return signals_of(conditioning, EEG=samples, ECG=ecg + 0.01 * RNG(1).normal(size=len(ecg)))[
            5:
        ]

    clean, spoiled = conditioned(eeg, False), eeg + artefact_uv * ecg
    left = np.var(conditioned(spoiled, True) - clean)
    assert left < (
        0.4 * np.var(conditioned(spoiled, False) - clean) if artefact_uv else 1e-3 * np.var(clean)
    )
