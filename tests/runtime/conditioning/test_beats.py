import numpy as np
import pytest

from sleeprt.conditioning.beats import EDGE_S, ecg_beats_s, pulse_beats_s
from sleeprt_sim.body.heart import render_ecg
from sleeprt_sim.body.ppg import draw_movement, render_pulses
from sleeprt_sim.body.waves import bump

WINDOW_S = 36
both = pytest.mark.parametrize("detector", [ecg_beats_s, pulse_beats_s])


def heart(bpm=62, seed=0):
    beat_s = np.cumsum(60 / bpm * (1 + 0.04 * np.random.default_rng(seed).normal(size=200))) - 0.4
    return beat_s[beat_s < WINDOW_S + 1]


def clock(rate_hz):
    return np.arange(round(WINDOW_S * rate_hz)) / rate_hz


def ecg_of(beat_s, rate_hz=256):
    return render_ecg(beat_s, WINDOW_S * rate_hz, rate_hz).astype(float)


def pulse_of(beat_s, rate_hz=64):
    """With a dicrotic wave. Its steepest rise is at each of `beat_s`."""
    since_s = clock(rate_hz)[:, None] - beat_s - 0.06
    return (
        bump(since_s, 0, np.where(since_s < 0, 0.06, 0.12)) + 0.3 * bump(since_s, 0.3, 0.08)
    ).sum(axis=1)


def signal_for(detector, beat_s, rate_hz):
    return (ecg_of if detector is ecg_beats_s else pulse_of)(beat_s, rate_hz)


def assert_beats(found_s, true_s, spread_s, start_s=EDGE_S, stop_s=WINDOW_S - EDGE_S):
    """All of those between the two times are found, at one delay, and nothing else is."""
    nearest = np.abs(found_s[:, None] - true_s).argmin(axis=1)
    inside = (true_s > start_s) & (true_s < stop_s)
    delays_s = (found_s - true_s[nearest])[inside[nearest]]
    assert nearest[inside[nearest]].tolist() == np.flatnonzero(inside).tolist()
    assert np.abs(delays_s).max() < 0.03
    assert np.ptp(delays_s) < spread_s


@pytest.mark.parametrize("bpm", [36, 62, 170])
@pytest.mark.parametrize(
    ("rate_hz", "mains_hz"), [(100, 60), (128, 50), (130, 60), (256, 50), (2000, 60)]
)
def test_ecg_beats_are_timed_to_3_ms_through_mains_and_wander(rate_hz, mains_hz, bpm):
    time_s, true_s = clock(rate_hz), heart(bpm)
    rest = 2 * np.sin(2 * np.pi * mains_hz * time_s) + 3 * np.sin(2 * time_s) + time_s
    noise = np.random.default_rng(0).normal(0, 0.01, len(time_s))
    assert_beats(ecg_beats_s(ecg_of(true_s, rate_hz) + rest + noise, rate_hz), true_s, 0.003)


@pytest.mark.parametrize("bpm", [36, 62, 110])
@pytest.mark.parametrize("rate_hz", [20, 25, 51.2, 500])
def test_pulses_are_timed_to_6_ms_through_breathing(rate_hz, bpm):
    true_s = heart(bpm)
    assert_beats(
        pulse_beats_s(pulse_of(true_s, rate_hz) + np.sin(1.5 * clock(rate_hz)), rate_hz),
        true_s,
        0.006,
    )


def test_the_simulators_pulses_give_their_intervals():
    errors_s = []
    for seed in range(30):
        true_s = heart(45 + 2 * seed, seed)
        found_s = pulse_beats_s(
            render_pulses(np.random.default_rng(seed), true_s, WINDOW_S * 64, 64), 64
        )
        before = np.searchsorted(true_s, found_s[:-1] - 0.1) - 1
        errors_s += np.abs(np.diff(found_s) - np.diff(true_s)[before]).tolist()
    assert len(errors_s) > 1150
    assert np.percentile(errors_s, 90) < 0.02


@both
@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (-300, 5e5), (1e-300, 0), (1e300, 0)])
def test_unit_offset_and_polarity_change_nothing(detector, gain, offset):
    samples = signal_for(detector, heart(), 128)
    wanted_s = detector(samples, 128)
    assert len(wanted_s) > 30
    assert detector(offset + gain * samples, 128) == pytest.approx(wanted_s, abs=1e-4)


def test_a_complex_whose_lobes_take_turns_to_be_higher_keeps_one_point():
    true_s = heart()
    since_s, sway = clock(256)[:, None] - true_s, 0.15 * np.sin(true_s)
    ecg = ((1 + sway) * bump(since_s, -0.02, 0.012) - (1 - sway) * bump(since_s, 0.02, 0.012)).sum(
        axis=1
    )
    assert_beats(ecg_beats_s(ecg, 256), true_s, 0.006)


def test_a_tall_t_wave_is_no_beat_and_a_pause_gets_none():
    true_s = np.delete(heart(), 15)
    ecg = ecg_of(true_s) + bump(clock(256)[:, None] - true_s, 0.28, 0.04).sum(axis=1)
    assert_beats(ecg_beats_s(ecg, 256), true_s, 0.003)


@pytest.mark.parametrize("off", ["nan", "zero", "held"])
@pytest.mark.parametrize("settling", [0, 30, -3])
@pytest.mark.parametrize("on_at_s", [0.1, 4.3, 11, 15.9])
def test_a_sensor_that_is_on_for_20_s_in_30_gives_beats_only_then(off, settling, on_at_s):
    true_s, since_s = heart(), (clock(25) - on_at_s) % 30
    samples, is_on = 1e4 + pulse_of(true_s, 25) + settling * np.exp(-since_s / 0.1), since_s < 20
    held = samples[np.maximum.accumulate(np.where(is_on, np.arange(len(samples)), 0))]
    found_s = pulse_beats_s(
        np.where(is_on, samples, {"nan": np.nan, "zero": 0, "held": held}[off]), 25
    )
    assert_beats(found_s, true_s, 0.006, on_at_s + 1.2, on_at_s + 19.3)
    assert (np.abs((found_s - on_at_s) % 30 - 10) < 9.7).all()
    assert np.abs(found_s[:, None] - true_s).min(axis=1).max() < 0.03


@both
def test_single_missing_samples_cost_no_beat_and_a_gap_only_its_own(detector):
    true_s = heart()
    samples = signal_for(detector, true_s, 256)
    samples[::37], samples[15 * 256 : 18 * 256] = np.nan, np.inf
    found_s = detector(samples, 256)
    assert_beats(found_s, true_s, 0.006, stop_s=14.4)
    assert_beats(found_s, true_s, 0.006, start_s=18.6)
    assert not ((found_s > 15) & (found_s < 18)).any()


def test_a_movement_gets_no_beats_and_spares_the_rest():
    true_s, moving = heart(), np.abs(clock(64) - 18) < 5
    movement = draw_movement(np.random.default_rng(0), 64 * 3000, 64, None, None)
    strongest = np.convolve(movement**2, np.ones(640), "valid").argmax()
    samples = pulse_of(true_s)
    samples[moving] += 5 * movement[strongest:][: moving.sum()] / movement[strongest:][:640].std()
    found_s = pulse_beats_s(samples, 64)
    assert not (np.abs(found_s - 18) < 4).any()
    assert_beats(found_s, true_s, 0.006, stop_s=11)
    assert_beats(found_s, true_s, 0.006, start_s=25)


@both
@pytest.mark.parametrize("rate_hz", [24, 128, 250])
def test_noise_mains_and_flat_lines_have_no_beats(detector, rate_hz):
    time_s, noise = clock(rate_hz), np.random.default_rng(0).normal(size=(10, WINDOW_S * rate_hz))
    mains = [np.sin(2 * np.pi * hz * time_s) for hz in (50, 50.02, 59.97)]
    windows = [
        *noise,
        *noise.cumsum(axis=1),
        *mains,
        *np.round(300 * np.array(mains)),
        time_s,
        0 * time_s + 7,
    ]
    assert [len(detector(window, rate_hz)) for window in windows] == [0] * len(windows)


@both
def test_eeg_is_never_taken_for_12_s_of_beats(detector, eeg):
    for epoch in eeg[: 60 * 3840].reshape(-1, 3840):
        intervals_s = np.diff(detector(epoch, 128))
        assert intervals_s[intervals_s < 2.2].sum() < 12


@both
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_any_floats_give_sorted_times_inside_the_window(detector, dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    odd = np.array(
        [np.nan, np.inf, -np.inf, 0, limits.max, limits.min, limits.smallest_subnormal], dtype
    )
    for _ in range(100):
        samples = signal_for(detector, heart(), 128)[
            : rng.choice([0, 1, 2, 258, 700, 4608])
        ].astype(dtype)
        spoilt = rng.random(len(samples)) < rng.choice([0.0005, 0.02, 0.5, 1])
        bits = np.frombuffer(rng.bytes(samples.nbytes), dtype)
        samples[spoilt] = [rng.choice(odd), rng.choice(odd, spoilt.sum()), bits[spoilt]][
            rng.integers(3)
        ]
        rate_hz = rng.choice([128, 128, 128, 10, 33.3, 2000, 0, -1, np.nan, np.inf])
        found_s = detector(samples, rate_hz)
        assert (np.diff(found_s) > 0).all()
        assert all(0 <= beat_s < len(samples) / rate_hz for beat_s in found_s)


@pytest.mark.parametrize(("sign", "rate_hz"), [(1, 360), (-1, 130)])
def test_99_in_100_real_beats_are_found_with_as_few_false_ones(data, sign, rate_hz):
    import beats

    figures = beats.on_ecg(beats.ours, beats.HALVES["held out"], sign, rate_hz)
    assert figures["beats"] > 5000
    assert min(figures["found %"], figures["precision %"]) > 99


def test_real_pulses_give_the_ecgs_intervals_upside_down_at_25_hz_and_20_s_in_30(data):
    import beats

    figures = beats.on_pulse(beats.HALVES["held out"], **beats.PULSE_FORMS["all three"])
    assert figures["found %"] > 55
    assert figures["wrong %"] < 3
    assert figures["median error, ms"] < 5
