"""Beats, heart rate, ECG and motion through `Stager`."""

import json

import numpy as np
import pytest

from sleeprt import InputError, Stager, load_model
from sleeprt.conditioning import condition_source
from sleeprt.models.loading import BUNDLED
from sleeprt.sleep import Band, Conditioning
from sleeprt.sources import ArraySource, Channel
from sleeprt_sim.body import (
    beat_intervals,
    draw_beats,
    draw_course,
    heart_rate,
    render_pulses,
    wearable_source,
)
from sleeprt_sim.body.heart import render_ecg

MODEL = load_model("heart_gru")
INPUT = Conditioning((Band("heart"), Band("motion")), 120, scale="none")
N_EPOCHS = 12


@pytest.fixture(scope="module")
def beat_s():
    rng = np.random.default_rng(3)
    return draw_beats(rng, draw_course(rng, np.repeat([0, 2, 3], 5)[: N_EPOCHS + 1]))


def firsts(samples, stamps=None, *, size=None, **arguments):
    stager, size = Stager(MODEL, lookahead=0, **arguments), size or len(samples)
    pieces = [slice(at, at + size) for at in range(0, len(samples), size)]
    results = [
        each
        for at in pieces
        for each in stager.push(samples[at], None if stamps is None else stamps[at])
    ]
    return (results + stager.flush())[:N_EPOCHS]


def shares(results):
    return np.array([list(epoch.probabilities.values()) for epoch in results])


def test_beats_get_the_heart_model_and_their_rate(beat_s):
    stager = Stager(channels=["rr_ms"], lookahead=0)
    results = stager.push(1000 * np.diff(beat_s, prepend=0))
    true_bpm = [60 / np.diff(beat_s[beat_s // 30 == epoch.index]).mean() for epoch in results]
    assert stager.roles == {"heart": "rr_ms"}
    assert [epoch.quality for epoch in results] == ["ok"] * N_EPOCHS
    assert [epoch.to_dict()["heart_rate_bpm"] for epoch in results] == pytest.approx(
        true_bpm, abs=0.8
    )


def test_only_a_heart_model_has_the_key_and_has_it_on_every_line(beat_s):
    times_s, lengths_ms = beat_intervals(beat_s[(beat_s < 97) | (beat_s > 190)])
    lines = [epoch.to_dict() for epoch in firsts(lengths_ms, times_s, channels=["rr_ms"])]
    assert [line["heart_rate_bpm"] is None for line in lines] == [False] * 3 + [True] * 3 + [
        False
    ] * 6
    assert [line["quality"] for line in lines[3:6]] == ["unusable", "gap", "gap"]
    assert json.dumps(lines, allow_nan=False)
    assert (
        "heart_rate_bpm"
        not in Stager(channels=["C4"], rate_hz=100).push(np.zeros(3000))[0].to_dict()
    )


@pytest.mark.parametrize("size", [1, 3, 50])
def test_neither_chunks_nor_seconds_change_an_answer(beat_s, size):
    times_s, lengths_ms = beat_intervals(beat_s)
    whole = shares(firsts(lengths_ms, times_s, channels=["rr_ms"]))
    assert (
        shares(firsts(lengths_ms, times_s, size=size, channels=["rr_ms"])).tolist()
        == whole.tolist()
    )
    assert shares(
        firsts(lengths_ms / 1000, 1.7e9 + times_s, size=size, channels=["IBI"])
    ) == pytest.approx(whole, abs=1e-4)


def test_an_answer_comes_with_the_first_beat_after_its_epoch_and_owes_nothing_to_it(beat_s):
    lengths_ms, n_inside = 1000 * np.diff(beat_s, prepend=0), np.count_nonzero(beat_s < 59.75)
    lines = []
    for last_ms in (lengths_ms[n_inside], 1900):
        stager = Stager(MODEL, channels=["rr_ms"], lookahead=0)
        assert sum(len(stager.push([each])) for each in lengths_ms[:n_inside]) == 1
        lines.append(shares(stager.push([last_ms])).tolist())
    assert lines[0] == lines[1] != []


def test_beats_that_share_their_packets_stamp_are_all_used(beat_s):
    times_s, lengths_ms = beat_intervals(beat_s)
    exact, late = (
        firsts(lengths_ms, stamps, channels=["rr_ms"])
        for stamps in (times_s, np.ceil(times_s / 2) * 2)
    )
    assert {epoch.quality for epoch in late} == {"ok"}
    assert [each.heart_rate_bpm for each in late] == pytest.approx(
        [each.heart_rate_bpm for each in exact], abs=1
    )


@pytest.mark.parametrize("fault", ["missed", "extra", "early"])
def test_odd_beats_are_mended(beat_s, fault):
    odd, at = beat_s.copy(), np.arange(10, len(beat_s) - 5, 12)
    odd[at] -= 0.35 * (fault == "early") * (beat_s[at] - beat_s[at - 1])
    odd = (
        np.delete(odd, at)
        if fault == "missed"
        else np.sort([*odd, *(odd[at] - 0.4)])
        if fault == "extra"
        else odd
    )
    sound, mended = (
        firsts(1000 * np.diff(each, prepend=0), channels=["rr_ms"]) for each in (beat_s, odd)
    )
    assert [each.heart_rate_bpm for each in mended] == pytest.approx(
        [each.heart_rate_bpm for each in sound], abs=1.2
    )
    assert "rr_ms: missed, extra or early beats, mended" in {epoch.reason for epoch in mended}


@pytest.mark.parametrize(
    ("lengths_ms", "reason"),
    [
        (np.random.default_rng(0).lognormal(np.log(700), 0.2, 600), "too irregular"),
        (np.full(500, 857.0), "paced"),
        (np.diff(857 * np.arange(500) + np.random.default_rng(0).normal(0, 6, 500)), "paced"),
        (np.random.default_rng(0).normal(62, 2, 500), "in seconds or in milliseconds"),
        (np.zeros(500), "no samples"),
    ],
)
def test_a_rhythm_that_cannot_be_staged_is_named(lengths_ms, reason):
    results = firsts(lengths_ms, np.linspace(0, 400, len(lengths_ms)), channels=["rr_ms"])
    assert len(results) == N_EPOCHS
    assert all(epoch.stage is None and reason in epoch.reason for epoch in results[4:])


def test_real_fibrillation_is_named_and_real_sleep_is_not(data):
    def reasons(path):
        with np.load(path) as record:
            source = wearable_source(
                {"rr_ms": beat_intervals(record["beat_s"])}, int(record["beat_s"][-1] // 30)
            )
        return [frame.verdicts[0].verdict.text for frame in condition_source(source, INPUT)]

    for name in (201, 203, 210, 219):
        assert all("too irregular" in text for text in reasons(data / f"ecg_beats/{name}.npz")[1:])
    assert any("paced" in text for text in reasons(data / "ecg_beats/107.npz"))
    asleep = [text for path in sorted(data.glob("slpdb_beats/*.npz")) for text in reasons(path)]
    assert np.mean(["irregular" in text or "paced" in text for text in asleep]) < 0.005


@pytest.mark.parametrize("every_s", [1, 5, 30, 60])
def test_a_heart_rate_is_staged_at_any_pace_and_may_keep_one_value(beat_s, every_s):
    bpm = heart_rate(beat_s, every_s, 5)[1]
    bpm[: 120 // every_s] = 58
    results = firsts(bpm, channels=["heart_rate_bpm"], rate_hz=1 / every_s)
    assert [epoch.quality for epoch in results] == ["ok"] * N_EPOCHS
    assert [epoch.heart_rate_bpm for epoch in results[:4]] == [58] * 4
    stamped = firsts(bpm, every_s * np.arange(len(bpm)), size=1, channels=["heart_rate_bpm"])
    assert shares(stamped[:11]).tolist() == shares(results[:11]).tolist()


@pytest.mark.parametrize(("label", "rate_hz"), [("ECG", 130), ("ECG", 500), ("PPG", 64)])
def test_a_waveform_gives_the_answers_of_its_beats_at_either_polarity(beat_s, label, rate_hz):
    rng, n_samples = np.random.default_rng(0), 30 * rate_hz * N_EPOCHS
    wave = (
        render_ecg(beat_s, n_samples, rate_hz)
        if label == "ECG"
        else render_pulses(rng, beat_s, n_samples, rate_hz)
    )
    wave = wave + rng.normal(0, 0.01 * wave.std(), n_samples)
    of_beats = firsts(1000 * np.diff(beat_s, prepend=0), channels=["rr_ms"])
    upright, inverted = (firsts(sign * wave, channels=[label], rate_hz=rate_hz) for sign in (1, -1))
    assert shares(inverted) == pytest.approx(shares(upright), abs=1e-4)
    assert [each.heart_rate_bpm for each in upright] == pytest.approx(
        [e.heart_rate_bpm for e in of_beats], abs=0.5
    )
    if label == "ECG":
        assert shares(upright) == pytest.approx(shares(of_beats), abs=0.05)


def test_a_sensor_that_rests_ten_seconds_in_thirty_is_staged(beat_s):
    wave = render_pulses(np.random.default_rng(0), beat_s, 30 * 64 * N_EPOCHS, 64)
    stamps = np.arange(len(wave)) / 64
    results = firsts(wave[stamps % 30 < 20], stamps[stamps % 30 < 20], channels=["PPG"], rate_hz=64)
    assert [epoch.quality for epoch in results] == ["ok"] * (N_EPOCHS - 1)


@pytest.mark.parametrize("wave", [np.zeros(46_800), np.random.default_rng(0).normal(size=46_800)])
def test_an_ecg_without_beats_gets_no_stage(wave):
    assert {(each.stage, each.reason) for each in firsts(wave, channels=["ECG"], rate_hz=130)} == {
        (None, "ECG: too few heartbeats")
    }


@pytest.mark.parametrize("unit", [1, 9.81, 1000])
def test_acceleration_becomes_a_coarse_size_in_any_unit_and_stillness_is_sound(unit):
    rng, axes = np.random.default_rng(0), np.tile([0.6, 0.0, 0.8], (5, 750, 1))
    axes[1] += rng.normal(0, 0.005, (750, 3))
    for epoch, n_moving, size_g in ((2, 5, 0.15), (3, 100, 0.2), (4, 370, 0.4)):
        axes[epoch, :n_moving] += rng.normal(0, size_g, (n_moving, 3))
    channels = [Channel(label, 25) for label in ("heart_rate_bpm", "acc_x", "acc_y", "acc_z")]
    source = ArraySource("wrist", channels, [np.full(3750, 60.0), *(unit * axes.reshape(-1, 3).T)])
    frames = list(condition_source(source, INPUT))
    assert [frame.signal[1, 0] for frame in frames] == [0, 0, 1, 2, 3]
    assert {lead.verdict.quality for frame in frames for lead in frame.verdicts} == {"ok"}


def test_counts_belong_to_the_time_from_their_row_to_the_next(beat_s):
    counts = np.array([0, 50, 0, 0, 500, 5000, 0.0])
    source = wearable_source(
        {"rr_ms": beat_intervals(beat_s), "activity_counts": (30.0 * np.arange(7), counts)}, 7
    )
    assert [frame.signal[1, 0] for frame in condition_source(source, INPUT)] == [
        0,
        1,
        0,
        0,
        2,
        3,
        0,
    ]


@pytest.mark.parametrize("label", ["rr_ms", "ECG"])
def test_movement_speaks_for_wake_and_its_loss_only_degrades(beat_s, label):
    def staged(size_g, until_s):
        stager = Stager(
            channels=[label], rate_hz=130 * (label == "ECG"), motion="acceleration", lookahead=0
        )
        times_s = np.arange(0, until_s, 0.04)
        stager.push_motion(
            np.random.default_rng(0).normal([0, 0, 1], size_g, (len(times_s), 3)), times_s
        )
        return stager.push(
            render_ecg(beat_s, 46_800, 130) if label == "ECG" else np.diff(beat_s, prepend=0)
        )

    assert (shares(staged(0.1, 360))[5:, 0] > shares(staged(0, 360))[5:, 0] + 0.2).all()
    assert [epoch.quality for epoch in staged(0, 110)] == ["ok"] * 4 + ["degraded"] * 8
    assert staged(0, 110)[-1].reason == "acc_x+acc_y+acc_z: no samples"


def test_a_frozen_rate_gets_no_stage_until_it_moves():
    results = Stager(channels=["HR"], rate_hz=0.2, lookahead=0).push([*[61] * 180, *[61, 62] * 6])
    assert [epoch.stage is None for epoch in results] == [False] * 23 + [True] * 7 + [False] * 2
    assert "frozen" in results[25].reason


@pytest.mark.parametrize(
    "misread", [lambda counts: counts + 5, np.cumsum, lambda counts: 1 + (counts > 0)]
)
def test_counts_that_never_rest_at_zero_are_left_out(beat_s, misread):
    counts = misread(np.array([90, 40, 0, 0, 0, 0, 0, 0, 0, 300, 0, 0.0]))
    source = wearable_source(
        {"rr_ms": beat_intervals(beat_s), "activity_counts": (30.0 * np.arange(12), counts)}, 12
    )
    frames = list(condition_source(source, INPUT))
    assert [frame.present.tolist() for frame in frames[7:]] == [[1, 0]] * 5
    assert "0 for stillness" in frames[-1].verdicts[1].verdict.text


def test_a_packet_of_acceleration_may_have_one_stamp(beat_s):
    def staged(has_one):
        stager, rng = Stager(channels=["rr_ms"], motion="acceleration"), np.random.default_rng(0)
        for times_s in np.arange(0, 100, 0.04).reshape(-1, 25):
            stager.push_motion(
                rng.normal([0, 0, 1], 0.1, (25, 3)), times_s[-1] if has_one else times_s
            )
        return shares(stager.push(np.diff(beat_s[beat_s < 100], prepend=0))).tolist()

    assert staged(True) == staged(False)


def test_acceleration_without_gravity_is_named(beat_s):
    stager = Stager(channels=["rr_ms"], motion="acceleration")
    stager.push_motion(np.random.default_rng(0).normal(0, 0.002, (1500, 3)), np.arange(1500) / 25)
    assert "gravity" in stager.push(np.diff(beat_s, prepend=0))[0].reason


def test_a_column_of_any_name_can_be_named(beat_s):
    lengths_ms = 1000 * np.diff(beat_s, prepend=0)
    named = firsts(
        np.column_stack((lengths_ms * 0, lengths_ms)), channels=["n", "gap"], roles={"beats": "gap"}
    )
    assert shares(named).tolist() == shares(firsts(lengths_ms, channels=["rr_ms"])).tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Stager(channels=["C4-M1"]), "needs rate_hz. Give it"),
        (lambda: Stager(channels=["HR"]).push([60, 61]), "Give timestamps"),
        (lambda: Stager(channels=["rr_ms"]).push([800, 810], [1000, 1810]), "in seconds"),
        (
            lambda: Stager(channels=["PPG"], rate_hz=64, motion="counts"),
            'give the model "heart_gru"',
        ),
        (lambda: Stager(channels=["rr_ms"], motion="steps"), "'acceleration' or 'counts'"),
        (lambda: Stager(channels=["rr_ms"]).push_motion([0], [0]), 'motion="counts"'),
        (
            lambda: Stager("heart_gru", channels=["x"], rate_hz=130, roles={"heart": "x"}),
            'roles={"ecg": "x"}',
        ),
    ],
)
def test_a_mistake_gets_its_fix(call, message):
    with pytest.raises(InputError, match=message.replace("{", r"\{")):
        call()


def test_the_model_fits_a_microcontroller():
    assert (BUNDLED / "heart_gru.onnx").stat().st_size < 100_000
