"""The keys that cueing protocols need."""

import json
import os
import struct
import subprocess
import threading
import time
from itertools import groupby

import numpy as np
import pytest

from sleeprt import InputError, Stager
from sleeprt.acting.cue_rules import parse_cues
from sleeprt.acting.triggers import TriggerStates, parse_triggers
from support import COMMAND, lines_of, refusal, run, stream, write_edf

ANY = "any=W+NREM+REM"
SURE = dict(zip("W123R", np.eye(5).tolist(), strict=True))


def changes_of(rule, stages):
    triggers = TriggerStates(parse_triggers(rule))
    changes = []
    for end, stage in enumerate(stages, start=1):
        triggers.count_epoch(30.0 * end, SURE[stage])
        changes += triggers.answer(30.0 * end, SURE[stage])
    return [(change.on, change.at_s / 30) for change in changes]


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("t=N2", [(True, 4), (False, 6), (True, 7), (False, 10), (True, 11)]),
        ("t=N2,total=120", [(True, 8), (False, 10), (True, 11)]),
        ("t=N2,after=150", [(True, 7), (False, 10), (True, 11)]),
        ("t=N2,once", [(True, 4), (False, 6)]),
    ],
)
def test_a_trigger_may_wait_for_a_total_or_for_sleep_and_may_come_once(rule, expected):
    assert changes_of(rule, "WW122W222R22") == expected


def cues_of(eeg, rule, size=10**6, seed=0):
    stager = Stager(channels=["C4-M1"], rate_hz=128, triggers=ANY, cues=rule, seed=seed)
    for first in range(0, len(eeg), size):
        stager.push(eeg[first : first + size])
    return stager.take_cues()


def test_intervals_and_order_are_drawn_from_the_seed_whatever_the_chunks(eeg, tmp_path):
    for name in "abcde":
        (tmp_path / f"{name}.wav").touch()
    rule = f"c=any,every=4..6,shuffle,sound={tmp_path}"
    cues = cues_of(eeg[:50_000], rule)
    assert cues == cues_of(eeg[:50_000], rule, size=77) != cues_of(eeg[:50_000], rule, seed=1)
    gaps_s = np.diff([cue.at_s for cue in cues])
    assert 4 <= gaps_s.min() < 4.3
    assert 5.7 < gaps_s.max() <= 6
    rounds = [tuple(cue.sound for cue in cues[at : at + 5]) for at in range(0, 50, 5)]
    assert {len(set(each)) for each in rounds} == {5}
    assert len(set(rounds)) > 5


def test_blocks_alternate_from_when_the_trigger_comes_on(eeg):
    cues = cues_of(eeg[:20_000], "c=any,every=2,block=6/4")
    on_s = cues[0].at_s // 30 * 30
    assert [cue.sham for cue in cues] == [(cue.at_s - on_s) % 10 >= 6 for cue in cues]
    assert [block for block, _ in groupby(cue.block for cue in cues)][:3] == ["on", "off", "on"]


def test_the_volume_rises_and_steps_down_at_an_arousal(eeg):
    samples = eeg[: 500 * 128].copy()
    samples[400 * 128 : 404 * 128] += np.random.default_rng(0).normal(0, 3 * samples.std(), 4 * 128)
    cues = cues_of(samples, "c=any,every=5,volume=0.2..0.6")
    volumes = np.array([cue.volume for cue in cues])
    assert volumes[0] == volumes.min() == 0.2
    assert np.diff(volumes).max() == pytest.approx(0.4 * 5 / 600, abs=1e-5)
    falls_s = [
        cue.at_s for cue, step in zip(cues[1:], np.diff(volumes), strict=True) if step < -0.09
    ]
    assert any(400 < at_s < 410 for at_s in falls_s)


def test_a_resumed_replay_gives_the_same_cues(eeg_edf, tmp_path):
    rules = (
        "--trigger",
        f"{ANY},total=60",
        "--cue",
        "c=any,every=4..6,block=12/12,volume=0.2..0.6",
    )
    stream(eeg_edf, *rules, "--out", tmp_path / "whole", "--epochs", 12)
    stream(eeg_edf, *rules, "--out", tmp_path / "cut", "--epochs", 6)
    stream(eeg_edf, *rules, "--out", tmp_path / "cut", "--epochs", 12, "--resume")
    whole, cut = (
        lines_of((tmp_path / name / "cues.jsonl").read_text()) for name in ("whole", "cut")
    )
    assert len(whole) - 1 <= len(cut) > 40  # the first stop may have dropped one
    assert all(line in whole for line in cut)


def test_a_lead_covers_the_speaker_or_is_refused(tmp_path):
    texts = [
        f"{name}=any,phase=0,sound={tmp_path}{lead}"
        for name, lead in (("a", ""), ("b", ",lead=100"))
    ]
    usual, given = parse_cues(texts, parse_triggers(ANY))
    assert (
        usual.covering(0.01).lead_s,
        usual.covering(0.125).lead_s,
        given.covering(0.01).lead_s,
    ) == (0.1, 0.21, 0.1)
    with pytest.raises(InputError, match="takes 125 ms"):
        given.covering(0.125)


def test_a_byte_leaves_at_each_cue_with_another_code_for_sham(eeg, tmp_path):
    pytest.importorskip("serial")
    path = write_edf(tmp_path / "night.edf", [("C4-M1", eeg[: 128 * 124], 128)])
    ours, theirs = os.openpty()
    command = ["stream", "--source", path, "--trigger", ANY, "--out", tmp_path / "run", "--resume"]
    cue = ("--cue", f"c=any,every=0.5,block=1/1,serial={os.ttyname(theirs)},code=7")
    assert "cannot be opened" in refusal(
        *command, "--speed", 1, "--cue", f"c=any,serial={tmp_path}/none"
    )
    run(*command, *cue, "--epochs", 3)
    arrivals = []

    def listen():
        while len(arrivals) < 6:
            arrivals.append((os.read(ours, 1)[0], time.perf_counter()))

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    with subprocess.Popen(
        [*COMMAND, *map(str, command), *cue, "--speed", "1"], stdout=subprocess.DEVNULL
    ) as process:
        listener.join(40)
        process.terminate()
    os.close(ours)
    os.close(theirs)
    assert {code for code, _ in arrivals} == {7, 135}
    assert np.median(np.diff([at_s for _, at_s in arrivals])) == pytest.approx(0.5, abs=0.1)


def test_samples_on_standard_input_give_the_files_stages(eeg):
    samples = eeg[: 5 * 3840].astype("<f4")
    command = [*COMMAND, "stream", "--source", "stdin:C4-M1", "--rate", "128", "--format", "jsonl"]
    done = subprocess.run(
        command, input=struct.pack(f"<{len(samples)}f", *samples), capture_output=True, timeout=60
    )
    expected = Stager(channels=["C4-M1"], rate_hz=128).push(samples)
    assert done.returncode == 0
    assert [json.loads(line)["probabilities"] for line in done.stdout.splitlines()] == [
        e.probabilities for e in expected
    ]
