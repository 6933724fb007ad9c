"""The same signals go to the runtime and to the C, and must get the same verdicts and the same
trigger changes.
"""

import numpy as np
import pytest

from sleeprt.acting.triggers import parse_triggers
from sleeprt.conditioning import is_lost, resample, source_of_inputs
from sleeprt.conditioning.brain import evidence_of
from sleeprt.conditioning.firmware import ACCELERATION, BEAT, COUNTS, TICK
from sleeprt.conditioning.quality import spectrum_of
from sleeprt.sleep.results import TriggerChange
from sleeprt.sleep.verdicts import Fault
from sleeprt.sources import ArraySource, Channel
from sleeprt.staging.events import of_type
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.replay import all_events
from sleeprt.staging.request import Settings
from sleeprt_sim.body.heart import render_ecg
from sleeprt_sim.body.night import simulate_night
from support_c import (
    LOST,
    SANITIZED,
    against_runtime,
    by_c,
    coloured,
    driver,
    faulty_eeg,
    faulty_heart,
    faulty_ppg,
    hostile,
    library,
    needs_cc,
    program,
    verdicts,
)

pytestmark = needs_cc
RULES = (
    "0=N2+N3,confidence=0.8,hold=90,pause=60,arousal=15",
    "1=N3,hold=45",
    "2=W+NREM+REM",
)  # as in drive.c
SPECIAL = 12345678.0
FAST = pytest.param("-Ofast", marks=pytest.mark.slow)


@pytest.mark.parametrize("flags", ["-O2", FAST])
def test_a_faulty_eeg_gets_the_runtimes_verdicts_and_leaves_the_same_state(eeg, flags):
    samples = faulty_eeg(resample(eeg, 2 * len(eeg)), 256)
    expected, lines, found = against_runtime(
        program(library("eeg_crnn", 256, 16), flags), "eeg_crnn", samples, 256
    )
    assert verdicts(lines) == verdicts(expected)
    assert found.largest_difference < 1e-3
    names = (
        "NO_SAMPLES LOST_SAMPLES NOT_FINITE FLAT CLIPPED GLITCHES DROPOUTS STUCK MAINS NOISE "
        "DRIFT HEARTBEAT"
    )
    names += " SLOW_WAVE PERIODIC OPEN_INPUT FEATURELESS MISSING_BAND ECG_ARTEFACT"
    assert {Fault[name].value for name in names.split()} <= {
        reason for _, reason in verdicts(lines)
    }


def test_the_rules_see_the_runtimes_features(eeg):
    ecg = render_ecg(np.arange(0.5, 90, 0.9), 3 * 3840, 128)
    epochs = (
        np.r_[eeg[: 6 * 3840], eeg[-3 * 3840 :] + 3 * eeg.std() * ecg / ecg.std()]
        .astype("<f4")
        .reshape(9, -1)
    )
    found = [
        line["evidence"]
        for line in by_c(driver(library("eeg_crnn", 128)), epochs, 0)
        if "epoch" in line
    ]
    expected = np.array(
        [evidence_of(*spectrum_of(epoch / np.ptp(epoch)))[0] for epoch in epochs.astype(float)]
    )
    assert expected.any(axis=0).all()
    assert np.array(found) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("flags", ["-O2", FAST])
def test_a_faulty_ppg_gets_the_runtimes_verdicts(ppg, flags):
    samples = faulty_ppg(ppg)
    expected, lines, _ = against_runtime(
        program(library("ppg_crnn", 64), flags), "ppg_crnn", samples, 64
    )
    assert verdicts(lines) == verdicts(expected)
    faults = (
        Fault.NO_PULSE,
        Fault.TOO_REGULAR,
        Fault.MOVEMENT,
        Fault.STUCK,
        Fault.FLAT,
        Fault.CLIPPED,
        Fault.GLITCHES,
    )
    assert {fault.value for fault in faults} <= {reason for _, reason in verdicts(lines)}


@pytest.mark.parametrize(
    ("motion", "flags"), [(None, "-O2"), (COUNTS, "-Ofast"), (ACCELERATION, "-O2")]
)
def test_a_faulty_heart_gets_the_runtimes_verdicts_and_probabilities(motion, flags):
    expected, lines, found = against_runtime(
        program(library("heart_gru", None, 16), flags), "heart_gru", faulty_heart(motion)
    )
    assert verdicts(lines) == verdicts(expected)
    assert found.largest_difference < 1e-3
    faults = (
        Fault.NO_SAMPLES,
        Fault.FEW_BEATS,
        Fault.NO_INTERVALS,
        Fault.ODD_BEATS,
        Fault.IRREGULAR,
        Fault.PACED,
    )
    faults += {ACCELERATION: (Fault.NO_GRAVITY,), COUNTS: (Fault.NO_REST,)}.get(motion, ())
    assert {fault.value.split("; ")[0] for fault in faults} <= {
        reason for _, reason in verdicts(lines)
    }


def runtime_changes(name, source, rules=RULES):
    settings = Settings(lookahead=0, triggers=parse_triggers([f"t{rule}" for rule in rules]))
    pipeline = Pipeline(Chooser(name, {}).choose(source.channels), source.channels, settings)
    changes = of_type(TriggerChange, all_events(source, pipeline))
    return [
        (int(each.trigger[1]), each.on, each.at_s, each.cause or "")
        for each in changes
        if each.cause != "the end"
    ]


def changes_in(lines):
    return [
        (line["trigger"], bool(line["on"]), line["at_s"], line["cause"])
        for line in lines
        if "trigger" in line
    ]


def test_triggers_change_when_the_runtimes_do():
    samples = simulate_night(5, 180, "central", 128).source.signals[0].astype("<f4")
    seconds, rng, size = samples.reshape(-1, 128), np.random.default_rng(0), samples.std()
    for at in range(1210, 5400, 400):
        seconds[at : at + 3] += size * rng.normal(size=(3, 128))
    seconds[2003:2009] = 7
    seconds[2304:2308] = np.nan
    seconds[2605:2609] = LOST
    seconds[2906:2918] = np.resize(seconds[2903:2906], (12, 128))
    seconds[3207:3212] += 300 * size * np.sin(np.arange(640) * 100 * np.pi / 128).reshape(5, -1)
    seconds[3508:3512] = np.clip(500 * seconds[3508:3512], -9 * size, 9 * size)
    seconds[3900:4080] = size * coloured(rng, 180 * 128, 2).reshape(180, -1)
    arrived = np.flatnonzero(~is_lost(samples))
    expected = runtime_changes(
        "eeg_crnn", ArraySource("", [Channel("C4-M1", 128)], [samples[arrived]], arrived / 128)
    )
    found = changes_in(by_c(driver(library("eeg_crnn", 128, 16)), samples, 1))
    assert [change[:3] for change in found] == [
        (*change[:2], pytest.approx(change[2], abs=2e-3)) for change in expected
    ]
    assert all(ours[3] in theirs[3] for ours, theirs in zip(found, expected, strict=True))
    causes = {
        "arousal",
        "probability",
        "no signal",
        "signal in doubt",
        "flat",
        "not finite",
        "mains",
        "clipped",
    }
    assert causes | {Fault.STUCK.value} <= {cause for *_, cause in found}


def test_a_silent_device_turns_triggers_off_and_the_hold_begins_anew(eeg):
    def changes(n_waits):
        samples = np.r_[eeg[: 40 * 128], [-SPECIAL] * n_waits, eeg[40 * 128 : 60 * 128]]
        return [
            change[1:]
            for change in changes_in(by_c(driver(library("eeg_crnn", 128)), samples, 0, SPECIAL))
            if change[0] == 2
        ]

    assert changes(2) == [(True, 30, "")]
    assert changes(3) == [
        (True, 30, ""),
        (False, pytest.approx(42.3, abs=0.01), "no signal"),
        (True, 60, ""),
    ]


def test_a_trickle_of_samples_is_silence(eeg):
    samples = np.r_[eeg[: 40 * 128], np.column_stack(([-SPECIAL] * 9, eeg[:9])).ravel()]
    changes = changes_in(by_c(driver(library("eeg_crnn", 128)), samples, 0, SPECIAL))
    assert [change[3] for change in changes if change[0] == 2] == ["", "no signal"]


def test_zeros_from_a_strap_off_the_skin_are_no_beats():
    inputs = np.r_[faulty_heart(None)[:200], [(TICK, 1000), (BEAT, 0)] * 4].astype("<f4")
    changes = changes_in(by_c(driver(library("heart_gru", None, 16)), inputs, 0))
    assert "no signal" in [change[3] for change in changes]


def test_a_hearts_triggers_are_never_on_while_the_runtimes_are_off():
    inputs = faulty_heart(None)
    found = changes_in(by_c(driver(library("heart_gru", None, 16)), inputs, 0))
    expected = runtime_changes("heart_gru", source_of_inputs(inputs), RULES[1:])

    def is_on(changes, trigger):
        times_s = [at_s for name, _, at_s, _ in changes if name == trigger]
        return np.searchsorted(times_s, np.arange(0.1, 7190, 0.5)) % 2 == 1

    assert not is_on(found, 0).any()  # it has `arousal_s`, and a heart library detects no arousals
    for trigger in (1, 2):
        assert not (is_on(found, trigger) & ~is_on(expected, trigger)).any()
    assert is_on(found, 2).sum() > 0.98 * is_on(expected, 2).sum() > 0
    assert "no signal" in {cause for *_, cause in found}


def assert_sound(lines):
    epochs = [line for line in lines if "epoch" in line]
    assert [sum(line["probabilities"]) for line in epochs] == pytest.approx(
        [int(line["stage"] >= 0) for line in epochs], abs=1e-4
    )
    assert not [line for line in epochs if "output" in line["reason"]]
    return epochs


@pytest.mark.parametrize(
    ("name", "rate_hz"), [("eeg_crnn", 50), pytest.param("ppg_crnn", 25, marks=pytest.mark.slow)]
)
def test_sanitizers_find_nothing_on_hostile_input_in_random_chunks(request, name, rate_hz):
    samples = hostile(resample(request.getfixturevalue(name[:3]), 1800 * rate_hz), rate_hz)
    lines = by_c(driver(library(name, rate_hz), SANITIZED), samples, 0)
    assert [line["stage"] >= 0 for line in assert_sound(lines)[:8]] == [False] * 5 + [True] * 3
    assert by_c(driver(library(name, rate_hz), SANITIZED), samples, 1) == lines


@pytest.mark.slow
def test_fast_math_makes_no_stage_of_what_is_not_finite(eeg):
    samples = hostile(resample(eeg, 2 * len(eeg)), 256)
    fast, plain = (
        assert_sound(by_c(driver(library("eeg_crnn", 256, 16), flags), samples, 0))
        for flags in ("-Ofast", "-O2")
    )
    assert [line["quality"] for line in fast] == [line["quality"] for line in plain]


def test_sanitizers_find_nothing_on_a_hostile_heart():
    rng, inputs = np.random.default_rng(0), faulty_heart(ACCELERATION)[:60_000]
    odd = (inputs[:, 0] != TICK) & (
        rng.random(len(inputs)) < np.repeat(rng.choice([0, 0.1, 1], 60), 1000)
    )
    inputs[odd, 0] = rng.choice([BEAT, COUNTS, ACCELERATION], odd.sum())
    inputs[odd, 1] = rng.choice(
        [np.nan, np.inf, -np.inf, 0, -1, 1e-44, 9e29, -9e29, 9e17, 3e38, 0.3, 2100], odd.sum()
    )
    lines = by_c(driver(library("heart_gru"), SANITIZED), inputs, 0)
    assert len({line["quality"] for line in assert_sound(lines)}) > 2
    assert by_c(driver(library("heart_gru"), SANITIZED), inputs, 1) == lines


def test_a_huge_loss_is_skipped_and_the_night_goes_on(eeg):
    samples = np.insert(resample(eeg, 90_000)[:9000], 3100, SPECIAL)
    lines = assert_sound(by_c(driver(library("eeg_crnn", 50), SANITIZED), samples, 0, SPECIAL))
    assert len(lines) < 10
    assert lines[-1]["stage"] >= 0
    assert lines[-1]["epoch"] == ((len(samples) - 1 + 2**64 - 1) // 1500 - 1) % 2**32
    inputs = faulty_heart(None)[:600]
    lines = assert_sound(
        by_c(
            driver(library("heart_gru"), SANITIZED),
            np.r_[inputs, [[TICK, SPECIAL]], inputs],
            0,
            SPECIAL,
        )
    )
    assert len(lines) < 40
    assert (lines[-1]["epoch"], lines[-1]["quality"]) == (
        (2 * int(inputs[::2, 1].sum()) + 2**32 - 1) // 30_000 - 1,
        "ok",
    )


@pytest.mark.parametrize("rate_hz", [64, 128, 250])
def test_tones_are_removed_as_in_the_runtime(eeg, rate_hz):
    sound = resample(eeg[: 12 * 3840], 12 * 30 * rate_hz)
    times_s = np.arange(len(sound)) / rate_hz
    sizes = np.repeat([0.5, 2, 8, 60], len(sound) // 4) * sound.std()
    samples = (
        sound + sizes * sum(np.sin(2 * np.pi * hz * times_s) for hz in (8.01, 16.7, 27.5))
    ).astype("<f4")
    stager = program(library("eeg_crnn", rate_hz, 16))
    expected, lines, found = against_runtime(stager, "eeg_crnn", samples, rate_hz)
    assert verdicts(lines) == verdicts(expected)
    assert {Fault.TONE.value, Fault.PERIODIC.value} <= {reason for _, reason in verdicts(lines)}
    assert found.largest_difference < 5e-3


def beats_as_inputs(intervals_ms):
    return [pair for interval in intervals_ms for pair in ((TICK, interval), (BEAT, interval))]


def test_a_second_night_is_counted_from_its_own_bedtime():
    intervals_ms = 250 * np.rint(simulate_night(1, 150, "beats").series["rr_ms"][1] / 250)
    jitter = np.random.default_rng(0).integers(-30, 30, len(intervals_ms))
    night = [
        (kind, value + (kind == BEAT) * jitter[at // 2])
        for at, (kind, value) in enumerate(beats_as_inputs(intervals_ms))
    ]
    inputs = np.array([*night, (TICK, 4 * 3_600_000), *night], "<f4")
    expected, lines, found = against_runtime(
        program(library("heart_gru", None, 16)), "heart_gru", inputs
    )
    assert verdicts(lines) == verdicts(expected)
    assert found.largest_difference < 0.02


def test_a_strap_that_repeats_one_interval_turns_triggers_off():
    intervals_ms = [*np.rint(simulate_night(1, 6, "beats").series["rr_ms"][1][:130]), *[1000] * 60]
    lines = by_c(driver(library("heart_gru")), np.array(beats_as_inputs(intervals_ms), "<f4"), 0)
    last = [line for line in lines if "trigger" in line][-1]
    assert not last["on"]
    assert last["at_s"] <= sum(intervals_ms[:130]) / 1000 + 12
