"""No trigger stays on by accident, and the logs say what happened. Over real LSL, in real time."""

import json
import os
import resource
import signal
import subprocess
import time
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pylsl
import pytest
from fail_safe import FAULTS, night_with_trigger_on, seconds_until_off
from hypothesis import given
from hypothesis import strategies as st

from sleeprt import InputError, Stager
from sleeprt.sources.intake.intake import Intake
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.live.link_clock import LinkClock, SavedClock
from sleeprt.sources.source import Block, Channel
from sleeprt.sources.streams import Identity
from support import COMMAND, answers, lines_of, run, staged, started, stream, wait_until
from support_lsl import inlet_of

EPOCH = 3840
BUSY_MACHINE_S = 1.0


def changes_in(folder):
    path = folder / "triggers.jsonl"
    return (
        [(line["on"], line["at_s"], line["cause"]) for line in lines_of(path.read_text())]
        if path.exists()
        else []
    )


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_turns_the_trigger_off_within_three_seconds(eeg, fault):
    assert seconds_until_off(fault, eeg) < 3 + BUSY_MACHINE_S


def test_after_a_stall_an_old_epoch_turns_nothing_on_and_off_is_dated_when_it_was_decided(eeg):
    with night_with_trigger_on(eeg, 55) as night:
        wait_until(lambda: changes_in(night.folder))
        night.stager.send_signal(signal.SIGSTOP)
        time.sleep(10)  # the second epoch ends meanwhile
        night.stager.send_signal(signal.SIGCONT)
        wait_until(lambda: '"epoch": 1,' in (night.folder / "epochs.jsonl").read_text())
        assert night.markers.pull_chunk(2)[0] == [["any off"]]
        assert changes_in(night.folder) == [
            (True, 30, ""),
            (False, pytest.approx(66, abs=3), "no signal"),
        ]
        assert lines_of((night.folder / "epochs.jsonl").read_text())[1]["triggers"] == []


def test_a_stop_is_logged_when_it_came_and_not_at_the_last_answer(eeg):
    with night_with_trigger_on(eeg, 50) as night:
        time.sleep(1)
        night.stager.send_signal(signal.SIGHUP)
        assert night.stager.wait(20) == 0
        assert changes_in(night.folder)[1] == (False, pytest.approx(52.5, abs=2), "the end")


@pytest.mark.parametrize("room", [150, 400, 2000])
def test_a_full_disk_and_then_a_resume_log_each_change_once(eeg_edf, tmp_path, room):
    flags = ("--trigger", "light=N1+N2", "--trigger", "wake=W", "--resume")
    stream(eeg_edf, *flags, "--out", tmp_path / "whole")
    stream(eeg_edf, *flags, "--out", tmp_path / "run", "--epochs", 1)
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))  # noqa: E731
    run("stream", "--source", eeg_edf, *flags, "--out", tmp_path / "run", code=1, preexec_fn=limit)
    stream(eeg_edf, *flags, "--out", tmp_path / "run")
    logged, whole = (
        [c for c in changes_in(tmp_path / name) if c[1] > 60] for name in ("run", "whole")
    )
    assert len(whole) > 4
    assert logged == sorted(logged, key=lambda change: change[1])
    assert logged[-3:] == whole[-3:]
    assert len(logged) <= len(whole) + 2  # a restart turns off what was on, and then on again


def test_a_resumed_boards_published_stamps_are_of_the_present(tmp_path):
    flags = (
        "stream",
        "--source",
        "brainflow:synthetic",
        "--out",
        tmp_path,
        "--resume",
        "--publish",
        "--hop",
        1,
    )
    with started(*flags):
        wait_until((tmp_path / "state.npz").exists)
    with np.load(tmp_path / "state.npz") as stored:
        arrays = dict(stored)
    facts = json.loads(str(arrays["facts"]))
    facts["clock"]["origin_s"] -= 300  # as if the night had begun five minutes ago
    np.savez(tmp_path / "state.npz", **arrays | {"facts": np.array(json.dumps(facts))})
    with started(*flags, stdout=subprocess.DEVNULL):
        inlet = inlet_of("sleeprt-stage", "synthetic")
        while (sample := inlet.pull_sample(20))[0][3] != "10":
            pass
        assert -8 < sample[1] - pylsl.local_clock() < 0.5


@pytest.fixture
def in_berlin():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


def test_a_live_nights_times_follow_a_change_of_summer_time(in_berlin):
    source = LiveSource("bed", Identity("bed", "EEG", "", ""), [Channel("EEG", 128)])
    source.continue_clock(
        SavedClock(LinkClock(last_arrival_s=time.time()), 0, "2026-03-29T01:59:00")
    )
    assert source.time_at(90) == datetime(2026, 3, 29, 3, 0, 30)


@pytest.mark.parametrize("start", [datetime(2026, 3, 29, 1, 59), datetime(2026, 10, 25, 2, 59)])
def test_a_stagers_times_follow_a_change_of_summer_time(eeg, start):
    start = start.replace(tzinfo=ZoneInfo("Europe/Berlin"))
    last = staged(eeg[: 4 * EPOCH], start=start)[-1].time
    assert last.astimezone(timezone.utc) - start.astimezone(timezone.utc) == timedelta(seconds=90)
    assert last.utcoffset() != start.utcoffset()


def pushed(stager, samples, stamps, size, one_stamp=False):
    pieces = (slice(first, first + size) for first in range(0, len(samples), size))
    return [
        e
        for at in pieces
        for e in stager.push(samples[at], stamps[at][-1] if one_stamp else stamps[at])
    ]


@pytest.mark.parametrize("per_second", [1e3, 1e6])
@pytest.mark.parametrize(
    ("size", "one_stamp"), [(1, False), (8, False), (500, False), (8, True), (128, True)]
)
def test_stamps_that_are_not_seconds_are_refused_before_any_epoch(eeg, size, one_stamp, per_second):
    stager, stamps = Stager(channels=["EEG"], rate_hz=128), np.arange(EPOCH) / 128 * per_second
    with pytest.raises(InputError, match="in seconds"):
        for first in range(0, EPOCH, size):
            assert not pushed(
                stager, eeg[first : first + size], stamps[first : first + size], size, one_stamp
            )


@pytest.mark.parametrize("size", [12, 100, 640])
def test_one_stamp_for_a_packet_is_that_of_its_last_sample(eeg, size):
    stamps = 50 + np.arange(4 * EPOCH) / 128
    arrived = np.flatnonzero((np.arange(4 * EPOCH) // size * size // EPOCH) != 2)
    samples, stamps = eeg[arrived], stamps[arrived]
    found = pushed(Stager(channels=["EEG"], rate_hz=128), samples, stamps, size, one_stamp=True)
    assert answers(found) == answers(staged(samples, timestamps=stamps))
    assert found[2].quality == "gap"


@pytest.mark.parametrize("size", [12, 1000, 10**6])
@pytest.mark.parametrize("again_s", [0.1, 5, 60])
def test_samples_that_are_sent_again_are_staged_once(eeg, size, again_s):
    rows = np.r_[: 3 * EPOCH + 50, 3 * EPOCH + 50 - round(128 * again_s) : 6 * EPOCH]
    found = pushed(Stager(channels=["EEG"], rate_hz=128), eeg[rows], 1e9 + rows / 128, size)
    assert answers(found) == answers(staged(eeg[: 6 * EPOCH]))


@pytest.mark.parametrize("every", [1, 12, 300])
def test_stamps_that_jump_to_and_fro_by_hours_are_counted(eeg, every):
    hours = (
        np.random.default_rng(0).integers(0, 4, 10 * EPOCH // every + 1).repeat(every)[: 10 * EPOCH]
    )
    stamps = np.arange(10 * EPOCH) / 128 - 3600 * np.where(
        np.arange(10 * EPOCH) < 600, 0, hours + (np.arange(10 * EPOCH) < 1200) * 9
    )
    found = (
        pushed(stager := Stager(channels=["EEG"], rate_hz=128), eeg[: 10 * EPOCH], stamps, 12)
        + stager.flush()
    )
    assert [bool(epoch.stage) for epoch in found] == [True] * 10


@pytest.mark.parametrize("size", [16, 10**6])
def test_while_stamps_stand_still_epochs_come_on_time_and_triggers_are_off(eeg, size):
    times_s, stager = (
        np.arange(8 * EPOCH) / 128,
        Stager(channels=["EEG"], rate_hz=128, triggers="any=W+NREM+REM"),
    )
    stamps = np.where((times_s > 40) & (times_s < 130), 40, times_s)
    assert (
        pushed(stager, eeg[: 41 * 128], stamps[: 41 * 128], size)[0].triggers
        == stager.triggers_on
        == ["any"]
    )
    pushed(stager, eeg[41 * 128 : 43 * 128], stamps[41 * 128 : 43 * 128], size)
    assert stager.triggers_on == []
    found = pushed(stager, eeg[43 * 128 : 8 * EPOCH], stamps[43 * 128 :], size)
    assert [(bool(e.stage), bool(e.triggers)) for e in found] == [(True, False)] * 3 + [
        (True, True)
    ] * 4


@given(st.integers(0, 2**32), st.lists(st.integers(0, 3000), max_size=12))
def test_mending_a_drivers_faults_does_not_depend_on_the_chunks(seed, cuts):
    rng, rows = np.random.default_rng(seed), np.arange(3000)
    samples, stamps = rng.integers(-5, 5, (3000, 2)).astype(float), rows / 50
    for at, length in zip(rng.integers(200, 2800, 5), rng.integers(1, 200, 5), strict=True):
        kind = rng.integers(4)
        if kind == 0:
            stamps[at : at + length] = stamps[at]
        else:
            rows[at : at + length] = [
                rows[at],
                rows[at - length : at],
                np.resize(rows[at - 5 : at], length),
            ][kind - 1]

    def mended(pieces):
        intake = Intake((), (0, 1), 50)
        events = [e for at in pieces if len(at) for e in intake.add(samples[at], stamps[at])]
        return np.concatenate([np.c_[e.samples, e.stamps] for e in events if isinstance(e, Block)])

    assert np.array_equal(mended([rows]), mended(np.split(rows, sorted(cuts))))


@pytest.mark.parametrize("closed", [(1,), (2,), (0, 1, 2)])
def test_a_night_runs_with_stdout_or_stderr_closed(eeg_edf, tmp_path, closed):
    command = [*COMMAND, "stream", "--source", eeg_edf, "--out", tmp_path, "--epochs", "3"]
    done = subprocess.run(
        command, capture_output=True, preexec_fn=lambda: [os.close(each) for each in closed]
    )
    assert (done.returncode, b"error" in done.stderr) == (0, False)
    assert [line["epoch"] for line in lines_of((tmp_path / "epochs.jsonl").read_text())] == [
        0,
        1,
        2,
    ]


@pytest.mark.parametrize("size", [16, 256])
@pytest.mark.parametrize("loop", [2, 10, 128, 1200])
def test_a_driver_that_repeats_its_samples_under_new_stamps_turns_triggers_off(eeg, size, loop):
    samples, stamps = eeg[: 4 * EPOCH].copy(), np.arange(4 * EPOCH) / 128
    samples[95 * 128 :] = np.resize(samples[95 * 128 - loop : 95 * 128], 25 * 128)
    stager = Stager(channels=["EEG"], rate_hz=128, triggers="any=W+NREM+REM")
    assert (
        pushed(stager, samples[: 95 * 128], stamps[: 95 * 128], size)[-1].triggers
        == stager.triggers_on
        == ["any"]
    )
    pushed(stager, samples[95 * 128 : 98 * 128], stamps[95 * 128 : 98 * 128], size)
    assert stager.triggers_on == []
    (last,) = pushed(stager, samples[98 * 128 :], stamps[98 * 128 :], size) + stager.flush()
    assert (last.quality, last.triggers) == ("unusable", [])


def test_packets_that_are_stamped_together_lose_no_sample_that_is_like_another():
    samples = np.random.default_rng(0).integers(0, 30, (12_000, 1)).astype(float)
    samples[:120, 0] = np.arange(120)
    stamps = (np.arange(12_000) // 120 * 120 + np.arange(12_000) % 10) / 250
    assert np.array_equal(
        np.concatenate([e.samples for e in Intake((), (0,), 250).add(samples, stamps)]), samples
    )
