"""Real liblsl, confined to loopback by conftest."""

import os
import re
import signal
import time
from itertools import islice

import numpy as np
import pyedflib
import pylsl
import pytest

from sleeprt.sources.live import lsl
from sleeprt.sources.live.liblsl import LOOPBACK_CONFIG
from sleeprt.sources.source import Block
from support import (
    agreement,
    lines_of,
    refusal,
    replayed,
    run,
    staged,
    stages,
    started,
    stream,
    unique_name,
    wait_until,
    write_edf,
)
from support_lsl import inlet_of, listening, outlet, send, take

EPOCH = 3840


def played(path, n_epochs, *play_flags, flags=(), speed=3000):
    name = unique_name()
    with started("play", path, "--name", name, "--speed", speed, *play_flags):
        return stream(f"lsl:{name}", "--epochs", n_epochs, "--wait", 60, *flags)


def test_the_real_night_gives_the_same_stages_live_replayed_and_recorded(real_edf, tmp_path):
    live = played(real_edf, 822, flags=("--out", tmp_path, "--record"))
    assert [line["probabilities"] for line in live] == [
        epoch.probabilities for epoch in replayed(real_edf)
    ]
    assert stages(replayed(tmp_path)) == stages(live)


def test_played_ppg_gives_the_same_stages_as_its_replay_even_when_asked_for_tensorrt(ppg, tmp_path):
    path = write_edf(tmp_path / "ppg.edf", [("Pleth", ppg, 64)])
    assert stages(played(path, 60, flags=("--model", "ppg_crnn.trt"))) == stages(replayed(path))


def test_loss_drift_jitter_and_outages_together_keep_the_clock_and_the_stages(real_edf):
    faults = "loss=0.02,drift=200,jitter=100,outage=1510+120,outage=6700+120,outage=8000+120"
    live, clean = played(real_edf, 320, "--faults", faults), replayed(real_edf)[:320]
    assert [line["epoch"] for line in live] == list(range(320))
    gaps = [line["epoch"] for line in live if line["quality"] == "gap"]
    assert gaps == [*range(50, 55), *range(223, 228), *range(266, 271)]
    assert agreement(np.delete(live, gaps), np.delete(clean, gaps)) >= 0.95


@pytest.mark.parametrize("device", ["muse", "openbci", "liveamp"])
def test_each_eeg_device_is_understood(eeg_edf, device):
    assert agreement(played(eeg_edf, 40, "--device", device), replayed(eeg_edf)[:40]) >= 0.8


@pytest.mark.parametrize("device", ["muse-ppg", "emotibit"])
def test_each_ppg_device_is_understood(ppg, tmp_path, device):
    path = write_edf(tmp_path / "ppg.edf", [("Pleth", ppg, 64)])
    assert (
        agreement(
            played(path, 40, "--device", device, flags=("--lookahead", 0)),
            staged(ppg[: 40 * 1920], 64, ["PPG"], lookahead=0),
        )
        >= 0.8
    )


def test_an_eeg_model_refuses_an_ecg_band_by_its_label(eeg, tmp_path):
    name = unique_name()
    with started(
        "play",
        write_edf(tmp_path / "ecg.edf", [("ECG", eeg, 128)]),
        "--device",
        "polar",
        "--name",
        name,
    ) as sender:
        wait_until(lambda: "waiting" in sender.stderr.readline())
        assert "among 'ECG'" in refusal(
            "stream", "--source", f"lsl:{name}", "--wait", 2, "--model", "eeg_crnn"
        )


def test_a_killed_sender_that_starts_again_needs_no_action(eeg_edf):
    name = unique_name()
    with listening(name, "--epochs", 40) as process:
        with started("play", eeg_edf, "--name", name, "--speed", 200):
            lines = take(process, 3)
        with started("play", eeg_edf, "--name", name, "--speed", 1000):
            lines += lines_of(process.stdout.read())
        assert "is back" in process.stderr.read()
    assert [line["epoch"] for line in lines] == list(range(40))
    assert None not in stages(lines[-20:])


def test_a_sender_may_return_at_another_rate_and_order_but_another_device_is_ignored(eeg):
    name = unique_name()
    first = outlet(name, ["C4-M1", "Counter"])
    with listening(name, "--epochs", 12) as process:
        send(first, np.c_[eeg[: 4 * EPOCH], np.zeros(4 * EPOCH)], 0)
        lines = take(process, 4)
        del first
        stranger = outlet(name, ["C4-M1", "Counter"], source_id="serial-2")
        time.sleep(2.5)
        again = outlet(name, ["Counter", "C4-M1"], 256)
        send(
            again, np.c_[np.zeros(12 * EPOCH), np.repeat(eeg[6 * EPOCH : 12 * EPOCH], 2)], 180, 256
        )
        lines += take(process, 8)
        assert not stranger.have_consumers()
    assert [line["quality"] for line in lines] == ["ok"] * 4 + ["gap"] * 2 + ["ok"] * 6


def test_during_an_outage_gap_epochs_come_without_any_sample(eeg):
    sender = outlet(name := unique_name())
    with listening(name) as process:
        send(sender, eeg[: EPOCH + 28 * 128], 0)
        assert [line["quality"] for line in take(process, 2)] == ["ok", "gap"]
        process.send_signal(signal.SIGINT)
        assert process.wait(10) == 0


def test_a_backlog_that_comes_too_late_to_be_staged_is_still_recorded(eeg, tmp_path):
    sender = outlet(name := unique_name())
    with listening(name, "--out", tmp_path, "--record", "--epochs", 3) as process:
        send(sender, eeg[: EPOCH + 28 * 128], 0)
        take(process, 2)
        send(sender, eeg[EPOCH + 28 * 128 : 3 * EPOCH], 58)
        assert process.wait(60) == 0
    with pyedflib.EdfReader(str(tmp_path / "signal.edf")) as reader:
        assert reader.readSignal(0) == pytest.approx(eeg[: 3 * EPOCH], abs=0.2)


def test_several_matching_streams_are_listed_and_none_is_taken():
    name = unique_name()
    beds = [outlet(name, source_id=f"{name}-bed-{n}") for n in (1, 2)]
    message = refusal("stream", "--source", f"lsl:{name}")
    assert "bed-1" in message
    assert "bed-2" in message
    assert not any(bed.have_consumers() for bed in beds)


def test_of_one_devices_streams_the_model_picks_its_own(eeg, ppg):
    name = unique_name()
    head, pulse = outlet(name, ["AF7"]), outlet(name, ["PPG1", "PPG2", "PPG3"], 64, kind="PPG")
    with listening(name, "--model", "ppg_crnn", "--epochs", 1) as process:
        send(pulse, np.c_[ppg * 0, ppg, ppg * 0][:1920], 0, 64)
        assert take(process, 1)[0]["stage"]
        assert "not validated on real scored PPG" in process.stderr.read()
    assert not head.have_consumers()


def test_a_live_night_resumes_with_its_numbers_its_state_and_its_recording(eeg, tmp_path):
    sender = outlet(name := unique_name())
    flags = ("--out", tmp_path, "--record", "--resume", "--lookahead", 2, "--epochs", 30)
    with listening(name, *flags) as process:
        send(sender, eeg[: 20 * EPOCH + 1280], 0)
        take(process, 38)
        wait_until(lambda: int((tmp_path / "signal.edf").read_bytes()[236:244]) == 610)
    wait_until(lambda: not sender.have_consumers() or sender.push_sample([0.0], 1610.0))
    with listening(name, *flags) as process:
        send(sender, eeg[22 * EPOCH : 30 * EPOCH], 660)
        assert process.wait(60) == 0
    lines = lines_of((tmp_path / "epochs.jsonl").read_text())
    times_s = np.arange(30 * EPOCH) / 128
    arrived = (times_s < 610) | (times_s >= 660)
    unbroken = staged(eeg[: 30 * EPOCH][arrived], timestamps=times_s[arrived], lookahead=2)
    assert [(line["epoch"], line["final"], line["probabilities"]) for line in lines] == [
        (e.index, e.final, e.probabilities) for e in unbroken
    ]
    with pyedflib.EdfReader(str(tmp_path / "signal.edf")) as reader:
        assert reader.readSignal(0)[arrived] == pytest.approx(eeg[: 30 * EPOCH][arrived], abs=0.2)


def test_a_reader_that_never_reads_does_not_stop_staging(eeg_edf, tmp_path):
    name = unique_name()
    with (
        started("play", eeg_edf, "--name", name, "--speed", 1000),
        listening(name, "--hop", 1, "--out", tmp_path),
    ):
        wait_until(
            lambda: (
                (tmp_path / "epochs.jsonl").exists()
                and '"epoch": 59' in (tmp_path / "epochs.jsonl").read_text()
            )
        )
    assert (tmp_path / "epochs.jsonl").stat().st_size > 4 * 65_536


def test_first_samples_that_come_during_a_search_for_the_sender_are_kept(eeg, monkeypatch):
    sender = outlet(name := unique_name())
    source = lsl.LslSource(name, None, lambda _: (0, 0), 30)
    search, unsent = source._visible, [eeg[:128]]

    def search_while_it_starts():
        if unsent:
            send(sender, unsent.pop(), 0)
        return search()

    monkeypatch.setattr(source, "_visible", search_while_it_starts)
    monkeypatch.setattr(lsl, "REPLACE_S", 0)
    monkeypatch.setattr(lsl, "_RENEW_S", 0)
    blocks = [event for event in islice(source.events([(0,)]), 3) if isinstance(event, Block)]
    source.close()
    assert [value for block in blocks for value in block.samples[:, 0]] == pytest.approx(eeg[:128])


def test_a_plain_inlet_reads_the_published_streams_on_the_sources_clock(eeg):
    sender = outlet(name := unique_name())
    with listening(name, "--publish") as process:
        inlets = [inlet_of(f"sleeprt-{kind}", name) for kind in ("stage", "probabilities")]
        send(sender, eeg[: 3 * EPOCH], 0)
        for line in take(process, 3):
            end_s = pytest.approx(1030 + line["onset_s"])
            assert inlets[0].pull_sample(10) == (
                [line["stage"], "final", "ok", str(line["epoch"])],
                end_s,
            )
            assert inlets[1].pull_sample(10) == (
                pytest.approx([*line["probabilities"].values(), line["epoch"], 1, 0]),
                end_s,
            )


@pytest.mark.parametrize("mode", [[], ["--ppg"], ["--beats"]])
def test_the_demo_stages_a_night_and_says_that_it_is_simulated(mode):
    shown = run("demo", "--hours", 0.5, *mode).stdout
    assert "SIMULATED" in shown
    assert "of 60 epochs" in shown
    assert re.search(r"  W \| *#", shown), "without a terminal, it draws a hypnogram"


def test_an_epoch_that_was_recorded_just_before_a_crash_is_staged_on_resuming(eeg, tmp_path):
    sender, flags = outlet(name := unique_name()), ("--out", tmp_path, "--record", "--resume")
    with listening(name, *flags) as process:
        send(sender, eeg[: 5 * EPOCH], 0)
        take(process, 5)
        before = {file: (tmp_path / file).read_bytes() for file in ("epochs.jsonl", "state.npz")}
        send(sender, eeg[5 * EPOCH : 6 * EPOCH], 150)
        take(process, 1)
    for (
        file,
        content,
    ) in before.items():  # as if the kill had come between the recording and the result
        (tmp_path / file).write_bytes(content)
    wait_until(lambda: not sender.have_consumers() or sender.push_sample([0.0], 1000.0))
    with listening(name, *flags, "--epochs", 9) as process:
        send(sender, eeg[6 * EPOCH : 9 * EPOCH], 180)
        assert process.wait(60) == 0
    for live, again in zip(
        lines_of((tmp_path / "epochs.jsonl").read_text()), stream(tmp_path), strict=True
    ):
        assert live["probabilities"] == pytest.approx(again["probabilities"], abs=0.002)


def test_beds_of_one_name_publish_under_ids_of_their_own_that_outlast_a_restart(eeg):
    name = unique_name()
    senders = [outlet(name, source_id=f"{name}-{bed}") for bed in (1, 2)]

    def published(count):
        ours = [
            s.source_id()
            for s in pylsl.resolve_byprop("name", "sleeprt-stage", 99, 1)
            if s.source_id().endswith(f":{name}")
        ]
        return len(ours) == count and ours

    with listening(f"{name}-1", "--publish"), listening(f"{name}-2", "--publish"):
        both = wait_until(lambda: published(2))
    with listening(f"{name}-1", "--publish"):
        again = wait_until(lambda: published(1))
    assert len(set(both)) == len(senders)
    assert again[0] in both


def test_liblsls_own_log_never_shows_and_a_broken_configuration_is_refused(eeg, tmp_path):
    config = tmp_path / "lsl_api.cfg"
    config.write_text(LOOPBACK_CONFIG.replace("level = -3", "level = 0"))
    environment = os.environ | {"LSLAPICFG": str(config)}
    sender = outlet(name := unique_name())
    with started("stream", "--source", f"lsl:{name}", "--wait", 60, env=environment) as process:
        send(sender, eeg[:EPOCH], 0)
        process.stdout.readline(), process.stdout.readline()
        del sender
        notes = "".join(
            iter(lambda: "" if "has stopped" in (line := process.stderr.readline()) else line, "")
        )
    assert ".cpp" not in notes
    config.write_text(LOOPBACK_CONFIG + "oops\n")
    assert "line 11" in run("doctor", code=1, env=environment).stdout
