import signal

import pytest

from sleeprt import InputError
from sleeprt.acting.triggers import TriggerStates, parse_triggers
from support import lines_of, refusal, run, staged, stream, unique_name, wait_until
from support_lsl import inlet_of, listening, outlet, send, take

EPOCH = 3840
ALWAYS = "any=W+NREM+REM,hold=60"


def states(rule, shares, hop_s=30):
    board, found = TriggerStates(parse_triggers(rule)), ""
    for step, share in enumerate(shares):
        end_s = 30 + step * hop_s
        board.interrupt("gap", end_s) if share is None else board.answer(
            end_s, [1 - share, 0, share / 2, share / 2, 0]
        )
        found += "x" if board.on else "."
    return found


@pytest.mark.parametrize(
    ("rule", "shares", "expected"),
    [
        ("cue=N2+N3,confidence=0.8,hold=90", [0.8, 0.9, 0.8, 1, 0.79, 1, 1, 1], "..xx...x"),
        ("cue=N2+N3,confidence=0.8,hold=90", [1, 1, None, 1, 1, 1, None], ".....x."),
        ("cue=N3,confidence=0.8", [1, 1], ".."),
        ("cue=nrem", [0.4, 0.5, 0.4], ".x."),
        ("cue=N2+N3,pause=120", [1, 0, 1, 1, 1, 1, 0, 1], "x....x.."),
    ],
)
def test_a_rule_holds_pauses_and_breaks_as_it_says(rule, shares, expected):
    assert states(rule, shares) == expected


def test_interim_answers_count_towards_the_hold():
    assert states("cue=NREM,hold=45", [1, 1, 1, 1, 1, 0], hop_s=5) == "...xx."


@pytest.mark.parametrize(
    "rule",
    [
        "N3",
        "a b=N3",
        "cue=N4",
        "cue=N2,N3",
        "cue=N3,confidence=80",
        "cue=N3,hold=-1",
        "cue=N3,hold=nan",
        "cue=N3,arousal=soon",
        "cue=N3,hold=1,hold=2",
    ],
)
def test_a_wrong_rule_is_refused_with_an_example(rule):
    with pytest.raises(InputError, match="Write it like"):
        parse_triggers([rule])


def test_lines_name_what_is_on_and_it_is_off_on_unusable_signal_and_at_the_end(eeg):
    samples = eeg[: 8 * EPOCH].copy()
    samples[3 * EPOCH : 4 * EPOCH] = 0
    results = staged(samples, triggers=[ALWAYS], lookahead=1, classes=3)
    assert [epoch.triggers == ["any"] for epoch in results if not epoch.final] == [
        0,
        1,
        1,
        0,
        0,
        1,
        1,
        1,
    ]
    assert results[-1].triggers == []
    assert staged(samples)[0].to_dict()["triggers"] == []


def changes_in(folder):
    return [
        (line["on"], line["at_s"], line["cause"])
        for line in lines_of((folder / "triggers.jsonl").read_text())
    ]


def test_a_resumed_replay_logs_each_change_once_and_the_report_shows_them(eeg_edf, tmp_path):
    flags = ("--trigger", ALWAYS, "--out", tmp_path, "--resume")
    shown = run("stream", "--source", eeg_edf, *flags, "--epochs", 5).stdout
    assert "23:01:00  trigger any ON" in shown
    assert all(line["triggers"] == ["any"] for line in stream(eeg_edf, *flags, "--epochs", 10))
    assert changes_in(tmp_path) == [
        (True, 60, ""),
        (False, 150, "the end"),
        (True, 180, ""),
        (False, 300, "the end"),
    ]
    assert (
        "on 2 time(s), 3.5 min" in run("report", tmp_path, "--out", tmp_path / "events.tsv").stdout
    )
    assert "60\t90\ttrigger_any\tn/a" in (tmp_path / "events.tsv").read_text()
    assert "triggers" in refusal("stream", "--source", eeg_edf, "--out", tmp_path, "--resume")


@pytest.mark.parametrize("ending", ["killed", "silent", "stopped"])
def test_a_listener_gets_the_off_marker_within_seconds(eeg_edf, ending):
    from support import started

    name = unique_name()
    flags = ("--publish", "--trigger", ALWAYS)
    with (
        listening(name, *flags) as stager,
        started("play", eeg_edf, "--name", name, "--speed", 20) as sender,
    ):
        markers = inlet_of("sleeprt-trigger", name)
        assert markers.pull_sample(60)[0] == ["any on"]
        victim, how = {
            "killed": (sender, signal.SIGKILL),
            "silent": (sender, signal.SIGSTOP),
            "stopped": (stager, signal.SIGTERM),
        }[ending]
        victim.send_signal(how)
        assert markers.pull_sample(15)[0] == ["any off"]


def test_after_a_crash_the_trigger_is_off_and_its_pause_still_counts(eeg, tmp_path):
    sender = outlet(name := unique_name())
    flags = ("--out", tmp_path, "--resume", "--publish", "--trigger", f"{ALWAYS},pause=120")
    with listening(name, *flags) as process:
        send(sender, eeg[: 3 * EPOCH], 0)
        assert take(process, 3)[-1]["triggers"] == ["any"]
    wait_until(lambda: not sender.have_consumers() or sender.push_sample([0.0], 1000.0))
    with listening(name, *flags) as process:
        send(sender, eeg[3 * EPOCH : 4 * EPOCH], 90)
        assert inlet_of("sleeprt-trigger", name).pull_sample(20)[0] == ["any off"]
    assert changes_in(tmp_path) == [(True, 60, ""), (False, 90, "restart")]
    wait_until(lambda: not sender.have_consumers() or sender.push_sample([0.0], 1000.0))
    with listening(name, *flags, "--epochs", 8) as process:
        send(sender, eeg[4 * EPOCH : 8 * EPOCH], 120)
        assert process.wait(60) == 0
    assert changes_in(tmp_path)[2] == (True, 210, "")
