"""A run folder is one person's one night."""

import json
import os
from pathlib import Path
from subprocess import DEVNULL

import numpy as np
import pylsl
import pytest

from support import lines_of, refusal, run, started, stream, unique_name, wait_until, write_edf
from support_lsl import listening, outlet, send, take

EPOCH = 3840
ALWAYS = ("--trigger", "any=W+NREM+REM")
SHIFTED_CLOCK = """
import os, pathlib, time
true_time = time.time
time.time = lambda: true_time() + float(pathlib.Path(os.environ["SHIFT_FILE"]).read_text() or 0)
"""


@pytest.fixture
def shift_clock(tmp_path, monkeypatch):
    """Sets the wall clock of the commands that the test starts, also while they run."""
    (tmp_path / "sitecustomize.py").write_text(SHIFTED_CLOCK)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("SHIFT_FILE", str(shift := tmp_path / "shift"))
    shift.write_text("0")
    return lambda hours: shift.write_text(str(3600 * hours))


def test_the_next_evening_does_not_join_last_night(eeg, tmp_path, shift_clock):
    sender, flags = outlet(name := unique_name()), ("--out", tmp_path / "run", "--resume")
    with listening(name, *flags, "--epochs", 2) as process:
        send(sender, eeg[: 2 * EPOCH], 0)
        assert process.wait(60) == 0
    shift_clock(16)
    told = refusal("stream", "--source", f"lsl:{name}", *flags, cwd=tmp_path)
    assert "stopped 16.0 hours ago" in told


@pytest.mark.parametrize("hours", [1, 30, -5])
def test_a_step_of_the_wall_clock_leaves_no_gap_at_the_next_resume(
    eeg, tmp_path, shift_clock, hours
):
    sender, flags = outlet(name := unique_name()), ("--out", tmp_path / "run", "--resume")
    with listening(name, *flags, "--epochs", 2) as process:
        send(sender, eeg[:EPOCH], 0)
        take(process, 1)
        shift_clock(hours)
        send(sender, eeg[EPOCH : 2 * EPOCH], 30)
        assert process.wait(60) == 0
    del sender  # an older liblsl goes on counting the first listener until it next sends
    sender = outlet(name)
    with listening(name, *flags, "--epochs", 4) as process:
        send(sender, eeg[2 * EPOCH : 4 * EPOCH], 60)
        assert [(line["epoch"], bool(line["stage"])) for line in take(process, 2)] == [
            (2, True),
            (3, True),
        ]


def test_another_participant_is_refused_and_no_refusal_tells_the_condition(
    eeg_edf, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    rules = 'trigger = "any=W+NREM+REM"\ncue = "click=any"\nallocation = "who.csv"\n'
    Path("study.toml").write_text(
        f'# ours\ntoken = "open-sesame"\nsource = "{eeg_edf}"\nresume = true\n{rules}'
    )
    Path("who.csv").write_text("participant,condition\nP01,real\nP02,sham\nP03,real\n")
    command = ("stream", "--study", "study.toml", "--out", "run", "--epochs", 2, "--participant")
    run(*command, "P01")
    assert refusal(*command, "P02").replace("P02", "P03") == refusal(*command, "P03")
    assert "holds the night of P01, not of P02" in refusal(*command, "P02")
    assert Path("run/study.toml").read_text() == Path("study.toml").read_text().replace(
        'token = "open-sesame"\n', ""
    )
    assert not [file for file in Path("run").iterdir() if b"open-sesame" in file.read_bytes()]


def test_a_process_that_waits_for_its_device_holds_its_folder(eeg, eeg_edf, tmp_path):
    name, folder = unique_name(), tmp_path / "run"
    with listening(name, "--out", folder, "--resume") as process:
        wait_until(lambda: folder.exists() and any(folder.iterdir()))
        assert "Another sleeprt is writing" in refusal(
            "stream", "--source", eeg_edf, "--out", folder, "--resume"
        )
        send(sender := outlet(name), eeg[: 2 * EPOCH], 0)
        assert [line["epoch"] for line in take(process, 2)] == [0, 1]
        del sender


def test_a_night_that_never_began_leaves_no_folder(tmp_path):
    refusal("stream", "--source", tmp_path / "absent.edf", "--out", tmp_path / "runs" / "night")
    assert not list(tmp_path.iterdir())


KILL_AT_WRITE = """
import os, pathlib
true_open, n_left = pathlib.Path.open, int(os.environ.get("N_WRITES", -1))
def counted(path, mode="r", *arguments, **options):
    global n_left
    n_left -= mode == "ab"
    return true_open(path, mode, *arguments, **options) if n_left else os._exit(9)
pathlib.Path.open = counted
"""


def test_a_replay_that_is_killed_at_any_write_loses_no_cue(eeg, tmp_path):
    night = write_edf(tmp_path / "night.edf", [("C4-M1", eeg[: 4 * EPOCH], 128)])
    command = (
        "stream",
        "--source",
        night,
        *ALWAYS,
        "--cue",
        "click=any,every=29,lead=1000",
        "--resume",
        "--out",
    )
    run(*command, tmp_path / "whole")
    (tmp_path / "sitecustomize.py").write_text(KILL_AT_WRITE)
    for n_writes in range(5, 10):
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "N_WRITES": str(n_writes)}
        run(*command, tmp_path / str(n_writes), code=9, env=environment)
        run(*command, tmp_path / str(n_writes))
        assert (
            (tmp_path / f"{n_writes}/cues.jsonl").read_text()
            == (tmp_path / "whole/cues.jsonl").read_text()
            != ""
        )


@pytest.mark.parametrize(
    ("rate_hz", "encoding", "markers", "last"),
    [
        (0, "string", [*["tone"] * 5000, "pause"], ("pause", "")),
        (100, "string", ["lights off"], ("lights_off", "")),
        (0, "double64", [1234567.0, 1234568.0], ("note", "1234568")),
        (0, "float32", [0.1], ("note", "0.1")),
    ],
    ids=["a burst", "with a rate", "long codes", "single precision"],
)
def test_every_marker_is_kept_as_it_was_sent(eeg_edf, tmp_path, rate_hz, encoding, markers, last):
    sender = pylsl.StreamOutlet(
        pylsl.StreamInfo(name := unique_name(), "Markers", 1, rate_hz, encoding, name)
    )
    marks = tmp_path / "marks.jsonl"
    with started(
        "stream",
        "--source",
        eeg_edf,
        "--speed",
        5,
        "--markers",
        f"lsl:{name}",
        "--out",
        tmp_path,
        stdout=DEVNULL,
    ):
        wait_until(sender.have_consumers)
        sender.push_chunk([[marker] for marker in markers])
        wait_until(lambda: marks.exists() and marks.read_text().count("\n") == len(markers))
    kept = json.loads(marks.read_text().splitlines()[-1])
    assert (kept["kind"], kept["text"]) == last


def test_a_trigger_that_goes_off_between_epochs_gets_a_line_at_once(eeg, tmp_path):
    samples = eeg[: 3 * EPOCH].copy()
    samples[70 * 128 :] = 0
    lines = stream(
        write_edf(tmp_path / "night.edf", [("C4-M1", samples, 128)]),
        *ALWAYS,
        "--out",
        tmp_path / "run",
    )
    assert [(line["interim"], line["triggers"]) for line in lines[1:]] == [
        (False, ["any"]),
        (True, []),
        (False, []),
    ]
    assert (lines[2]["epoch"], lines[2]["stage"], lines[2]["reason"]) == (
        2,
        None,
        "no usable lead: flat",
    )
    assert 70 < lines[2]["onset_s"] + 30 <= 73
    assert len(lines_of((tmp_path / "run" / "epochs.jsonl").read_text())) == 3


def test_a_status_channel_that_swings_does_not_begin_file_after_file(eeg, tmp_path):
    sender = outlet(name := unique_name(), ("C4-M1", "Status"))
    status = np.repeat(np.arange(40) % 2 * 16_000_000 + np.arange(40), 3 * 128)
    with listening(name, "--out", tmp_path, "--record", "--epochs", 4) as process:
        send(sender, np.column_stack((eeg[: 4 * EPOCH], status)), 0)
        assert process.wait(60) == 0
    assert len(list(tmp_path.glob("signal*"))) <= 4
    assert [line["quality"] for line in stream(tmp_path)] == [
        line["quality"] for line in lines_of((tmp_path / "epochs.jsonl").read_text())
    ]
