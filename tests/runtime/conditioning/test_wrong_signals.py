"""Signals that once got a confident wrong stage, at several rates, sizes and phases."""

import numpy as np
import pytest
from scipy import signal

from sleeprt import Stager
from sleeprt_sim.body.night import simulate_night
from sleeprt_sim.body.sleeper import simulate_signals
from support import answers, staged, stages

ANY = "any=W+NREM+REM"
RATES_HZ = [100, 250, 512]


def asleep(rate_hz, stage=3, n_epochs=8, places=("central",)):
    signals = simulate_signals(
        np.random.default_rng(rate_hz), np.full(n_epochs, stage), list(places), rate_hz
    )
    return np.stack(signals, axis=1).astype(float).squeeze()


def times_s(rate_hz, n_epochs=8):
    return np.arange(30 * n_epochs * rate_hz) / rate_hz


def coloured(rng, rate_hz, slope, corner_hz=0.01):
    hz = np.maximum(np.fft.rfftfreq(len(times_s(rate_hz)), 1 / rate_hz), corner_hz)
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=len(times_s(rate_hz)))) * hz ** (-slope / 2))
    return noise / noise.std()


@pytest.mark.parametrize("rate_hz", RATES_HZ)
@pytest.mark.parametrize(
    ("size_uv", "width", "every_s"), [(1200, 1, 6), (-400, 1, 0.7), (187_500, 2, 3)]
)
def test_glitches_are_repaired_and_named(rate_hz, size_uv, width, every_s):
    clean = asleep(rate_hz)
    spoilt = clean + size_uv * (np.arange(len(clean)) % round(every_s * rate_hz + 1) < width)
    found = staged(spoilt, rate_hz)
    assert {epoch.reason for epoch in found} == {"C4-M1: glitches, repaired"}
    for ours, theirs in zip(found, staged(clean, rate_hz), strict=True):
        assert ours.probabilities == pytest.approx(theirs.probabilities, abs=0.05)


@pytest.mark.parametrize("rate_hz", RATES_HZ)
@pytest.mark.parametrize("filler", ["held", "zero", "nan"])
@pytest.mark.parametrize("length_s", [0.1, 0.5, 1.2, 4])
def test_a_stretch_of_one_value_is_bridged_or_gets_no_stage(rate_hz, filler, length_s):
    clean = asleep(rate_hz) + 5000
    spoilt, first = clean.copy(), round(160.3 * rate_hz)
    spoilt[first : first + round(length_s * rate_hz)] = {
        "held": clean[first],
        "zero": 0,
        "nan": np.nan,
    }[filler]
    epoch = staged(spoilt, rate_hz)[5]
    assert epoch.stage == (staged(clean, rate_hz)[5].stage if length_s < 1 else None)
    if length_s < 1 and filler != "held":
        assert epoch.reason == "C4-M1: short dropouts, repaired"


@pytest.mark.parametrize("rate_hz", [50, *RATES_HZ])
@pytest.mark.parametrize(("order", "corner_hz"), [(4, 15), (8, 16), (4, 12)])
def test_a_missing_band_is_named_and_keeps_triggers_off_though_the_eog_is_sound(
    rate_hz, order, corner_hz
):
    samples = asleep(rate_hz, 0, places=("central", "left_eye"))
    samples[:, 0] = signal.sosfilt(
        signal.butter(order, corner_hz, fs=rate_hz, output="sos"), samples[:, 0]
    )
    for epoch in staged(samples, rate_hz, ["C4-M1", "E1-M2"], triggers=ANY):
        assert (epoch.triggers, "nothing above" in epoch.reason) == ([], True)


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_an_ordinary_low_pass_of_30_hz_is_no_missing_band(rate_hz):
    samples = signal.sosfilt(signal.butter(4, 30, fs=rate_hz, output="sos"), asleep(rate_hz))
    assert {epoch.quality for epoch in staged(samples, rate_hz)} == {"ok"}


@pytest.mark.parametrize("hop_s", [None, 10])
@pytest.mark.parametrize(
    ("rate_hz", "buffer_s"), [(100, 0.37), (128, 16), (250, 30), (250, 65.536)]
)
def test_a_stuck_buffer_gets_no_stage_once_it_has_come_round(rate_hz, buffer_s, hop_s):
    samples, first = asleep(rate_hz, n_epochs=12), 120 * rate_hz
    samples[first:] = np.resize(
        samples[first - round(buffer_s * rate_hz) : first], len(samples) - first
    )
    found = staged(samples, rate_hz, triggers=ANY, hop_s=hop_s)
    assert all(epoch.stage for epoch in found if epoch.index < 4)
    assert {
        (e.stage, *e.triggers)
        for e in found
        if e.index > 5 or (e.index > 3 and buffer_s < 30 and not e.interim)
    } == {(None,)}


def test_a_stuck_pulse_gets_no_stage(ppg):
    assert "stuck" in staged(np.resize(ppg[:1000], 4000), 64, ["PPG"], lookahead=0)[1].reason


@pytest.mark.parametrize("rate_hz", [128, 256, 500])
@pytest.mark.parametrize(
    ("mains_hz", "size", "phase"), [(50.02, 3, 1), (49.9, 10, 2.5), (60.04, 10, 4), (60, 100, 0.7)]
)
def test_an_open_input_gets_no_stage_whatever_its_hum(rate_hz, mains_hz, size, phase):
    hum = size * np.sin(phase + 2 * np.pi * mains_hz * times_s(rate_hz))
    assert (
        stages(staged(coloured(np.random.default_rng(0), rate_hz, 1) + hum, rate_hz)[3:])
        == [None] * 5
    )


@pytest.mark.parametrize("rate_hz", RATES_HZ)
@pytest.mark.parametrize(
    ("slope", "depth", "period_s"), [(3, 0.3, 17), (2, 0.3, 5), (1.5, 0.5, 41)]
)
def test_noise_whose_level_wanders_is_not_ok_within_two_minutes(rate_hz, slope, depth, period_s):
    level = 1 + depth * np.sin(2 * np.pi * times_s(rate_hz) / period_s)
    noise = coloured(np.random.default_rng(1), rate_hz, slope, 0.5) * level
    for epoch in (
        *staged(noise, rate_hz, triggers=ANY)[3:],
        *staged(np.r_[asleep(rate_hz), 30 * noise], rate_hz, triggers=ANY)[11:],
    ):
        assert (epoch.quality != "ok", epoch.triggers) == (True, [])


@pytest.mark.parametrize("rate_hz", [25, 64, 125])
@pytest.mark.parametrize("wave", [np.sin, signal.square, lambda phases: np.abs(np.sin(phases / 2))])
@pytest.mark.parametrize(("hz", "noise"), [(1.0, 0.02), (0.83, 0.005), (1.71, 0.01)])
def test_no_heart_is_as_regular_as_a_test_signal(rate_hz, wave, hz, noise):
    samples = wave(1 + 2 * np.pi * hz * times_s(rate_hz, 4)) + np.random.default_rng(0).normal(
        0, noise, 120 * rate_hz
    )
    assert set(stages(staged(1e4 + 300 * samples, rate_hz, ["PPG"]))) == {None}


def test_real_pulses_even_paced_ones_are_not_too_regular(data):
    with np.load(data / "real_ppg" / "bidmc_finger.npz") as stored:
        found = [
            epoch.quality
            for samples in stored["ppg"]
            for epoch in staged(samples, 125, ["PPG"], lookahead=0)
        ]
    assert found.count("unusable") <= 0.005 * len(found)


def test_a_bad_reference_spoils_only_its_own_lead():
    c4, rng = asleep(128), np.random.default_rng(0)
    m2 = 1000 * np.sin(2 * np.pi * 1.1 * times_s(128) + np.cumsum(rng.normal(0, 0.01, len(c4))))
    samples = np.c_[c4, rng.normal(0, 0.5, len(c4)), m2]
    found = staged(samples, 128, ["C4", "M1", "M2"], roles={"eeg": "C4-M1", "eeg2": "C4-M2"})
    assert stages(found) == stages(staged(samples, 128, ["C4", "M1", "M2"], roles={"eeg": "C4-M1"}))


SPOILT = {
    "flat": lambda x, t: x * 0 + 3,
    "rail": lambda x, t: 187_500 * np.sign(np.sin(2 * np.pi * 50 * t + 1)),
    "not finite": lambda x, t: x * np.nan,
    "mains": lambda x, t: 5000 * np.sin(2 * np.pi * 49.96 * t + 1) + x / 10,
}


@pytest.mark.parametrize("rate_hz", [128, 250])
@pytest.mark.parametrize("fault", SPOILT)
@pytest.mark.parametrize("n_spoilt", [1, 2])
def test_triggers_go_off_within_three_seconds_once_no_lead_is_left(rate_hz, fault, n_spoilt):
    samples, first = asleep(rate_hz, places=("central", "frontal")), round(68.2 * rate_hz)
    samples[first:, :n_spoilt] = SPOILT[fault](
        samples[first:, :n_spoilt], times_s(rate_hz)[first:, None]
    )
    stager = Stager(channels=["C4-M1", "F4-M1"], rate_hz=rate_hz, triggers=ANY)
    stager.push(samples[:first])
    assert stager.triggers_on == ["any"]
    for packet in np.array_split(samples[first : first + round(2.5 * rate_hz)], 40):
        stager.push(packet)
    assert stager.triggers_on == ["any"] * (n_spoilt == 1)


def test_the_fast_watch_changes_no_stage_and_leaves_a_sound_pulse_alone(eeg):
    samples = eeg[: 10 * 3840].copy()
    samples[10_000:10_400] = 0
    assert answers(staged(samples, triggers=f"{ANY},arousal=15")) == answers(staged(samples))
    pulse = simulate_night(1, 20, "ppg", 25).source.signals[0]
    assert all(epoch.triggers for epoch in staged(pulse, 25, ["PPG"], triggers=ANY, lookahead=0))


@pytest.mark.parametrize("rate_hz", RATES_HZ)
@pytest.mark.parametrize("width_s", [0.03, 0.05, 0.2])
def test_wide_glitches_are_repaired_too(rate_hz, width_s):
    clean = asleep(rate_hz)
    found = staged(
        clean
        + 1200 * (np.arange(len(clean)) / rate_hz % 5 > 3 - width_s) * (times_s(rate_hz) % 5 < 3),
        rate_hz,
    )
    assert {epoch.reason for epoch in found} == {"C4-M1: glitches, repaired"}
    pairs = list(zip(found, staged(clean, rate_hz), strict=True))
    # An epoch that is already unsure of wake moves further, and either way.
    assert (
        np.mean(
            [abs(ours.probabilities["W"] - theirs.probabilities["W"]) for ours, theirs in pairs]
        )
        < 0.02
    )
    for ours, theirs in pairs:
        assert ours.probabilities == pytest.approx(
            theirs.probabilities, abs=0.15
        )  # up to 4% of it is made up
