"""Batches of epochs and gathered packets save time, and must change neither an answer nor its moment."""

from dataclasses import replace

import numpy as np
import pytest

from sleeprt import InputError, Stager
from sleeprt.models import LEAN_KEY, SEQUENCE_KEY
from sleeprt.models.loading import BUNDLED
from sleeprt.sources.muse_stamps import MuseStamps
from sleeprt.sources.source import ArraySource, Block, Channel
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.replay import replay
from sleeprt.staging.request import Settings
from sleeprt.staging.triggers import parse_triggers
from sleeprt_sim.body.sleeper import simulate_signals
from sleeprt_sim.device.faults import Faults
from sleeprt_sim.device.muse_lsl import restamped
from sleeprt_sim.device.radio import transmit
from support import run, staged, write_edf

EPOCH = 3840


def pipeline_for(channels, model="auto", **settings):
    choice = Chooser(model, {}).choose(channels)
    return Pipeline(choice.model, channels, choice.montage, Settings(**settings))


def results_of(steps):
    return [replace(epoch, latency_ms=0) for step in steps if step for epoch in step.results]


def replayed_both_ways(source, model="auto", **settings):
    return [
        results_of(replay(source, pipeline_for(source.channels, model, **settings), read_ahead=ahead))
        for ahead in (False, True)
    ]


@pytest.mark.parametrize(("model", "hop_s"), [("eeg_crnn", None), ("eeg_crnn", 12), ("psg_multi", None)])
def test_reading_ahead_changes_no_result_of_a_troubled_night(model, hop_s):
    rng, labels = np.random.default_rng(1), ["C4-M1", "F4-M1", "C3-M2", "Chin"]
    main, second, spare = np.array(simulate_signals(rng, np.full(40, 2), ["central"] * 3, 128), float)
    chin = rng.normal(size=len(main))
    main[3 * EPOCH : 4 * EPOCH] = chin[6 * EPOCH : 8 * EPOCH] = 0
    main[5 * EPOCH : 5 * EPOCH + 400] = np.nan
    # Only the lead's record objects to these epochs, and a batch is filtered before that is asked.
    main[8 * EPOCH : 14 * EPOCH] = spare[8 * EPOCH : 14 * EPOCH] = np.resize(main[:128], 6 * EPOCH)
    main[21 * EPOCH :] = 0
    stamps_s = np.arange(len(main)) / 128 + 45 * (np.arange(len(main)) > 34.2 * EPOCH)
    source = ArraySource("night", [Channel(label, 128) for label in labels], [main, second, spare, chin], stamps_s)
    one_by_one, ahead = replayed_both_ways(source, model, hop_s=hop_s)
    assert ahead == one_by_one
    reasons = " ".join(epoch.reason or "" for epoch in ahead)
    assert all(part in reasons for part in ("flat", "not finite", "repeats itself", "replaced by", "no samples"))


@pytest.mark.parametrize("spoilt", [False, True])
def test_reading_ahead_changes_no_result_of_one_eeg_even_if_the_model_overflows(eeg, spoilt):
    main, found = eeg.copy(), []
    main[3 * EPOCH : 5 * EPOCH] = 0
    source = ArraySource("night", [Channel("EEG", 128)], [main])
    for ahead in (False, True):
        pipeline = pipeline_for(source.channels, triggers=parse_triggers("cue=N1+N2+N3,confidence=0.5,hold=60"))
        snapshot = pipeline.snapshot()
        snapshot.arrays["state"][:] = np.nan if spoilt else 0
        pipeline = Pipeline(pipeline.model, source.channels, pipeline.montage, pipeline.settings, snapshot=snapshot)
        found.append(results_of(replay(source, pipeline, read_ahead=ahead)))
    assert found[0] == found[1]
    assert [epoch.index for epoch in found[1] if not epoch.stage] == [0] * spoilt + [3, 4]
    assert any(epoch.triggers for epoch in found[1])


def test_reading_ahead_changes_no_result_of_a_pulse_whose_epochs_differ_in_length(ppg):
    pulse = np.where(np.arange(len(ppg)) // 1920 == 9, np.random.default_rng(0).normal(size=len(ppg)), ppg)
    one_by_one, ahead = replayed_both_ways(ArraySource("night", [Channel("PPG", 64.01)], [pulse]))
    assert ahead == one_by_one
    assert {"ok", "unusable"} <= {epoch.quality for epoch in ahead}


@pytest.mark.parametrize("key", [LEAN_KEY, SEQUENCE_KEY])
@pytest.mark.parametrize("damage", [b"!", b"\xff", b"AAAAAAAA"])
def test_a_model_whose_faster_graph_is_damaged_is_refused_by_name(eeg, tmp_path, key, damage):
    content = (BUNDLED / "eeg_crnn.onnx").read_bytes()
    at = content.index(b" ", content.index(key.encode()) + len(key) + 8) + 1
    (tmp_path / "hurt.onnx").write_bytes(content[:at] + damage + content[at + len(damage) :])
    with pytest.raises(InputError, match=r"hurt\.onnx is damaged"):
        staged(eeg[: 4 * EPOCH], model=tmp_path / "hurt.onnx")


def test_a_replay_warns_only_of_the_epochs_that_were_asked_for(eeg, tmp_path):
    leads = np.array([eeg[first * EPOCH : (first + 15) * EPOCH] for first in (0, 15, 30)])
    leads[0, 8 * EPOCH :] = 0
    path = write_edf(tmp_path / "night.edf", zip(("C4-M1", "F4-M1", "C3-M2"), leads, [128] * 3, strict=True))
    assert "going on from 'C3-M2' in epoch 9" in run("stream", "--source", path).stderr
    assert "warning" not in run("stream", "--source", path, "--epochs", 5).stderr


def test_the_epochs_before_a_files_damage_are_given_before_its_error(eeg):
    class Damaged(ArraySource):
        def events(self, *arguments):
            yield from super().events(*arguments)
            raise InputError("damaged")

    source, steps = Damaged("night", [Channel("EEG", 128)], [eeg[: 21 * EPOCH]]), []
    with pytest.raises(InputError, match="damaged"):
        steps.extend(replay(source, pipeline_for(source.channels), read_ahead=True))
    assert [epoch.index for epoch in results_of(steps)] == list(range(21))


@pytest.mark.parametrize(
    ("faults", "stamps"),
    [
        (Faults(), "none"),
        (Faults(loss=0.2, jitter=100, drift=30_000), "true"),
        (Faults(outage=((10, 33), (75, 14.9)), stall=((110, 20),), stepback=((160, 3600),)), "true"),
        (Faults(burst=0.9), "true"),
        (Faults(loss=0.75), "true"),
        (Faults(loss=0.1, jitter=40, outage=((70, 25),)), "muse-lsl"),
    ],
)
def test_small_packets_get_each_answer_from_the_push_that_completes_it(eeg, faults, stamps):
    n_samples = 200 * 256
    packets = transmit([(eeg[:n_samples, None], np.arange(n_samples) / 256)], 12, faults, np.random.default_rng(0))
    stager, pipeline = Stager(channels=["EEG"], rate_hz=256, hop_s=20), pipeline_for([Channel("EEG", 256)], hop_s=20)
    mender, n_answers = MuseStamps(256), 0
    for packet in restamped(packets, 256, 256) if stamps == "muse-lsl" else packets:
        stamps_s = None if stamps == "none" else packet.stamps
        block = Block((0,), packet.samples, None if stamps_s is None else mender.mended(stamps_s))
        pushed = [replace(epoch, latency_ms=0) for epoch in stager.push(packet.samples, stamps_s)]
        assert pushed == results_of(pipeline.feed(block))
        n_answers += len(pushed)
    assert n_answers >= 10


def test_small_packets_may_come_in_one_reused_buffer(eeg):
    stager, buffer, results = Stager(channels=["EEG"], rate_hz=128), np.empty((2, 8)), []
    samples, stamps_s = eeg[: 2 * EPOCH], np.arange(2 * EPOCH) / 128
    for first in range(0, len(samples), 8):
        buffer[:] = samples[first : first + 8], stamps_s[first : first + 8]
        results += stager.push(*buffer)
    whole = Stager(channels=["EEG"], rate_hz=128).push(samples, stamps_s)
    assert [epoch.probabilities for epoch in results] == [epoch.probabilities for epoch in whole]
    assert len(whole) == 2
