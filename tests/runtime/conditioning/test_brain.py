import numpy as np
import pytest
from scipy import signal

from sleeprt_sim.body.heart import render_ecg
from sleeprt_sim.body.ppg import render_pulses
from support import run, staged, write_edf

EPOCH = 3840
TIMES_S = np.arange(10 * EPOCH) / 128


def noise(rng, slope):
    hz = np.maximum(np.fft.rfftfreq(len(TIMES_S), 1 / 128), 0.01)
    return np.fft.irfft(np.fft.rfft(rng.normal(size=len(TIMES_S))) * hz ** (-slope / 2))


def beats(rng):
    return np.cumsum(rng.normal(0.9, 0.05, 400))


NO_BRAIN = {
    "drift": (lambda rng: rng.normal(size=len(TIMES_S)).cumsum(), "noise|drift"),
    "an open input": (lambda rng: noise(rng, 1), "noise"),
    "an open input with hiss": (lambda rng: noise(rng, 2) + 0.2 * noise(rng, 0), "noise"),
    "filtered noise": (
        lambda rng: signal.lfilter(*signal.butter(2, [0.3, 35], "band", fs=128), noise(rng, 1)),
        "noise",
    ),
    "a sine": (lambda rng: np.sin(2 * np.pi * 10 * TIMES_S) + 0.02 * noise(rng, 0), "calibration"),
    "a square wave": (
        lambda rng: signal.square(2 * np.pi * TIMES_S) + 0.02 * noise(rng, 0),
        "calibration|no brain",
    ),
    "ECG": (
        lambda rng: render_ecg(beats(rng), len(TIMES_S), 128) + 0.01 * noise(rng, 1),
        "heartbeat",
    ),
    "a pulse": (lambda rng: render_pulses(rng, beats(rng), len(TIMES_S), 128), "pulse|repeats"),
    "breathing": (
        lambda rng: np.sin(1.5 * TIMES_S + np.sin(0.1 * TIMES_S)) + 0.01 * noise(rng, 1),
        "breathing",
    ),
}


@pytest.mark.parametrize("gain", [1e-6, 1e3])
@pytest.mark.parametrize("kind", NO_BRAIN)
def test_what_is_no_brain_is_not_ok_within_two_minutes_and_says_what_it_is(eeg, kind, gain):
    make, reason = NO_BRAIN[kind]
    wrong = make(np.random.default_rng(0))
    from_the_start = staged(wrong * gain)[3:]
    later = staged(
        np.concatenate((eeg[: 8 * EPOCH], wrong / wrong.std() * 30, eeg[: 8 * EPOCH])) * gain
    )
    for epoch in (*from_the_start, *later[11:18]):
        assert epoch.quality != "ok"
        assert any(word in epoch.reason for word in reason.split("|")), epoch.reason
    assert all(epoch.stage for epoch in (*later[:8], *later[21:]))


def test_real_ecg_and_pulses_on_an_eeg_input_are_not_ok(data):
    with np.load(data / "real_ppg" / "bidmc_finger.npz") as stored:
        recordings = [*stored["ppg"][::3], *stored["ecg"][::3]]
    qualities = [epoch.quality for samples in recordings for epoch in staged(samples, 125)[3:]]
    assert qualities.count("ok") < 0.02 * len(qualities)


def test_real_eeg_is_seldom_doubted(data):
    import panel

    def qualities(names):
        recordings = [recording for name in names for recording in panel.recordings(name)]
        return [
            epoch.quality
            for each in recordings
            for epoch in staged(each.samples, each.rate_hz, each.labels)
        ]

    asleep = [qualities([name]) for name in panel.SLEEPING]
    every = [*asleep[0], *asleep[1], *qualities(panel.WAKING)]
    assert all(each.count("ok") >= 0.9 * len(each) for each in asleep)
    assert every.count("unusable") <= 0.005 * len(every)


@pytest.mark.parametrize("seconds", [1, 3, 5])
@pytest.mark.parametrize("loudness", [3, 10, 50])
def test_a_burst_of_noise_does_not_turn_deep_sleep_into_an_ok_wake(
    real_eeg, real_stages, seconds, loudness
):
    first = int(np.flatnonzero(np.convolve(real_stages == 3, np.ones(20), "valid") == 20)[0])
    samples, rng = (
        real_eeg[(first - 20) * EPOCH : (first + 20) * EPOCH].copy(),
        np.random.default_rng(0),
    )
    for epoch in (24, 26, 28, 30, 31, 32):
        samples[epoch * EPOCH + 1000 :][: seconds * 128] += rng.normal(
            0, loudness * real_eeg.std(), seconds * 128
        )
    assert ("W", "ok") not in [(epoch.stage, epoch.quality) for epoch in staged(samples)[22:]]


@pytest.mark.parametrize(
    ("gain", "unit", "n_warnings"),
    [(1, "uV", 0), (1e-3, "mV", 0), (1, "V", 1), (1e-3, "uV", 1), (1e-3, "", 0)],
)
def test_an_impossible_amplitude_earns_one_warning_where_the_unit_is_declared(
    eeg, tmp_path, gain, unit, n_warnings
):
    path = write_edf(
        tmp_path / "night.edf",
        [(label, eeg[: 8 * EPOCH] * gain, 128, unit) for label in ("C4-M1", "F4-M1")],
    )
    assert run("stream", "--source", path).stderr.count("which no EEG is") == n_warnings


@pytest.mark.parametrize("kind", NO_BRAIN)
def test_no_trigger_stays_on_for_what_is_no_brain(eeg, kind):
    wrong = NO_BRAIN[kind][0](np.random.default_rng(0))
    results = staged(
        np.concatenate((eeg[: 8 * EPOCH], wrong / wrong.std() * 30)), triggers="any=W+NREM+REM"
    )
    assert [epoch.triggers for epoch in (results[7], *results[11:])] == [["any"]] + [[]] * 7
