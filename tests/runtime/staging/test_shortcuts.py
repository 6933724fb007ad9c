"""Lean graphs and gathered packets save time, and must change neither an answer nor its moment."""

from dataclasses import replace

import numpy as np
import pytest

from sleeprt import Epoch, InputError, Stager
from sleeprt.models import LEAN_KEY
from sleeprt.models.loading import BUNDLED
from sleeprt.sources.intake.muse_stamps import MuseStamps, MuseState
from sleeprt.sources.source import ArraySource, Block, Channel
from sleeprt.staging.events import of_type
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.replay import replay
from sleeprt.staging.request import Settings
from sleeprt_sim.device.faults import Faults
from sleeprt_sim.device.muse_lsl import restamped
from sleeprt_sim.device.radio import transmit
from support import run, staged, write_edf

EPOCH = 3840


def pipeline_for(channels, state=None, **settings):
    return Pipeline(Chooser("auto", {}).choose(channels), channels, Settings(**settings), state)


def results_of(steps):
    return [
        replace(epoch, latency_ms=0)
        for step in steps
        if step
        for epoch in of_type(Epoch, step.events)
    ]


def test_a_model_that_overflows_gives_no_stage_and_starts_afresh(eeg):
    source = ArraySource("night", [Channel("EEG", 128)], [eeg[: 4 * EPOCH]])
    state = pipeline_for(source.channels).state(with_open_epoch=False)
    state.model.memory[:] = np.nan
    pipeline = pipeline_for(source.channels, state)
    assert [bool(epoch.stage) for epoch in results_of(replay(source, pipeline))] == [
        False,
        True,
        True,
        True,
    ]


@pytest.mark.parametrize("damage", [b"!", b"\xff", b"AAAAAAAA"])
def test_a_model_whose_faster_graph_is_damaged_is_refused_by_name(eeg, tmp_path, damage):
    content = (BUNDLED / "eeg_crnn.onnx").read_bytes()
    at = content.index(b" ", content.index(LEAN_KEY.encode()) + len(LEAN_KEY) + 8) + 1
    (tmp_path / "hurt.onnx").write_bytes(content[:at] + damage + content[at + len(damage) :])
    with pytest.raises(InputError, match=r"hurt\.onnx is damaged"):
        staged(eeg[: 4 * EPOCH], model=tmp_path / "hurt.onnx")


def test_a_replay_warns_only_of_the_epochs_that_were_asked_for(eeg, tmp_path):
    leads = np.array([eeg[first * EPOCH : (first + 15) * EPOCH] for first in (0, 15, 30)])
    leads[0, 8 * EPOCH :] = 0
    path = write_edf(
        tmp_path / "night.edf", zip(("C4-M1", "F4-M1", "C3-M2"), leads, [128] * 3, strict=True)
    )
    assert "going on from 'C3-M2' in epoch 9" in run("stream", "--source", path).stderr
    assert "warning" not in run("stream", "--source", path, "--epochs", 5).stderr


def test_the_epochs_before_a_files_damage_are_given_before_its_error(eeg):
    class Damaged(ArraySource):
        def events(self, *arguments):
            yield from super().events(*arguments)
            raise InputError("damaged")

    source, steps = Damaged("night", [Channel("EEG", 128)], [eeg[: 21 * EPOCH]]), []
    with pytest.raises(InputError, match="damaged"):
        steps.extend(replay(source, pipeline_for(source.channels)))
    assert [epoch.index for epoch in results_of(steps)] == list(range(21))


@pytest.mark.parametrize(
    ("faults", "stamps"),
    [
        (Faults(), "none"),
        (Faults(loss=0.2, jitter=100, drift=30_000), "true"),
        (
            Faults(outage=((10, 33), (75, 14.9)), stall=((110, 20),), stepback=((160, 3600),)),
            "true",
        ),
        (Faults(burst=0.9), "true"),
        (Faults(loss=0.75), "true"),
        (Faults(loss=0.1, jitter=40, outage=((70, 25),)), "muse-lsl"),
    ],
)
def test_small_packets_get_each_answer_from_the_push_that_completes_it(eeg, faults, stamps):
    n_samples = 200 * 256
    packets = transmit(
        [(eeg[:n_samples, None], np.arange(n_samples) / 256)], 12, faults, np.random.default_rng(0)
    )
    stager, pipeline = (
        Stager(channels=["EEG"], rate_hz=256, hop_s=20),
        pipeline_for([Channel("EEG", 256)], hop_s=20),
    )
    muse, n_answers = MuseStamps(256, MuseState()), 0
    for packet in restamped(packets, 256, 256) if stamps == "muse-lsl" else packets:
        stamps_s = None if stamps == "none" else packet.stamps
        block = Block((0,), packet.samples, None if stamps_s is None else muse.recounted(stamps_s))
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
