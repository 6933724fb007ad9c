"""Store what the installed release makes from simulated signal, for later releases to be tested
against.

At a release, from the project's root: PYTHONPATH=tests python tests/releases/make.py
tests/releases/COMMIT
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import edfio
import numpy as np
import pytest

import sleeprt
import tensorrt_stand_in
from sleeprt.models.loading import BUNDLED
from support import ROOT, run, started, wait_until
from surface import public_surface

RECIPE = """\
extends = "eeg_crnn"
name = "mine"

[model]
width = 4
memory = 4
revisions = 2

[training]
steps = 60
batch = 2
run_epochs = 4
checkpoint_steps = 10
validation_share = 0
"""
STUDY = """\
source = "lsl:cued-bed"
markers = "lsl:cued-marks"
record = true
epochs = 12
trigger = "any=W+NREM+REM"
cue = "click=any,every=10"
allocation = "allocation.csv"
"""
FINISHED = ["--data", "nights", "--out", "finished", "--set", "training.steps=10"]


def make_live_run():
    """Killed after five epochs, with two answers still open."""
    import pylsl

    info = pylsl.StreamInfo("released-bed", "EEG", 1, 64, "double64", "serial-1")
    info.set_channel_labels(["C4-M1"])
    sender, samples = (
        pylsl.StreamOutlet(info),
        edfio.read_edf("nights/night.edf").signals[0].data[: 5 * 1920],
    )
    with started(
        "stream", "--source", "lsl:released-bed", "--out", "live", "--record", "--lookahead", 2
    ):
        wait_until(sender.have_consumers)
        sender.push_chunk(samples[:, None].copy(), (1000 + np.arange(len(samples)) / 64).tolist())
        state = Path("live/state.npz")
        wait_until(lambda: state.exists() and '"next_epoch": 5' in str(np.load(state)["facts"]))
    hide_host("live")


def hide_host(folder):
    settings = json.loads(Path(folder, "run.json").read_text())
    settings["source"]["host"] = "HOST"
    Path(folder, "run.json").write_text(json.dumps(settings, indent=1) + "\n")


def make_training_runs():
    Path("mine.toml").write_text(RECIPE)
    run("train", "mine.toml", *FINISHED)
    run("export", "finished", "--out", "tiny.onnx")
    shutil.move("finished/model.pt", "tiny.pt")
    shutil.rmtree("finished")
    with started("train", "mine.toml", "--data", "nights", "--out", "unfinished"):
        wait_until(Path("unfinished/last.pt").exists)
    shutil.rmtree("unfinished/tensorboard")
    plan = Path("unfinished/plan.json")
    plan.write_text(plan.read_text().replace(str(Path.cwd()), "FOLDER"))


def with_folder_hidden(path):
    with np.load(path) as stored:
        arrays = dict(stored)
    facts = str(arrays["facts"]).replace(str(Path.cwd()), "FOLDER")
    np.savez_compressed(path, **arrays | {"facts": np.array(facts)})


def eeg_input():
    samples = edfio.read_edf("nights/night.edf").signals[0].data
    return samples, 1000 + np.arange(len(samples)) / 64


def beats_input():
    rows = np.genfromtxt("beats.csv", delimiter=",", skip_header=1)
    beats = rows[np.isfinite(rows[:, 1])]
    return beats[:, 1], 1000 + beats[:, 0]


# For each saved stager: its model, its input, and how much of that it had when it was saved.
SAVED_STAGERS = {
    "stager": ("tiny.onnx", eeg_input, 10_000),
    "beats_stager": ("heart.onnx", beats_input, 300),
}


def make_saved_stagers():
    """Each in the midst of an epoch, with what it went on to say."""
    shutil.copy(BUNDLED / "heart_gru.onnx", "heart.onnx")
    run("simulate", "beats.csv", "--montage", "beats", "--hours", 0.15)
    Path("beats.hypnogram.txt").unlink()
    rules = {"triggers": "any=W+NREM+REM,arousal=15", "cues": "c=any,max=40"}
    stagers = {
        "stager": sleeprt.Stager(
            "tiny.onnx", channels=["C4-M1"], rate_hz=64, lookahead=2, hop_s=10, **rules
        ),
        "beats_stager": sleeprt.Stager("heart.onnx", channels=["rr_ms"], motion="counts", **rules),
    }
    stagers["beats_stager"].push_motion(np.arange(18) % 5 // 4 * 200, 1000 + 30 * np.arange(18))
    for name, (_, read_input, n_before) in SAVED_STAGERS.items():
        stager = stagers[name]
        samples, stamps = read_input()
        stager.push(samples[:n_before], stamps[:n_before])
        stager.save(f"{name}.npz")
        with_folder_hidden(f"{name}.npz")
        results = stager.push(samples[n_before:], stamps[n_before:]) + stager.flush()
        went_on = {
            "lines": [epoch.to_dict() for epoch in results],
            "cues_s": [c.at_s for c in stager.take_cues()],
        }
        Path(f"{name}.json").write_text(json.dumps(went_on))


def make_cued_night():
    """A participant's sham night, with marks.

    Its signal leaves the first file's range, so it has two.
    """
    import pylsl

    info = pylsl.StreamInfo("cued-bed", "EEG", 1, 64, "double64", "serial-2")
    info.set_channel_labels(["C4-M1"])
    sender = pylsl.StreamOutlet(info)
    markers = pylsl.StreamOutlet(
        pylsl.StreamInfo("cued-marks", "Markers", 1, 0, "string", "serial-3")
    )
    samples, stamps = eeg_input()
    samples = samples + np.linspace(0, 6000, len(samples))
    Path("study.toml").write_text(STUDY)
    Path("allocation.csv").write_text("participant,condition\nP01,sham\n")
    marks = {1: "lights off", 4: "pause", 6: "resume", 7: "a dog barks", 11: "lights on"}

    def n_lines(name):
        return (
            len(Path("cued", name).read_text().splitlines()) if Path("cued", name).exists() else 0
        )

    with started(
        "stream", "--study", "study.toml", "--participant", "P01", "--out", "cued"
    ) as process:
        wait_until(lambda: sender.have_consumers() and markers.have_consumers())
        for epoch in range(12):
            if epoch in marks:
                markers.push_sample([marks[epoch]])
                wait_until(lambda: n_lines("marks.jsonl") == list(marks).index(epoch) + 1)  # noqa: B023
            own = slice(1920 * epoch, 1920 * (epoch + 1))
            sender.push_chunk(samples[own, None].copy(), stamps[own].tolist())
            wait_until(lambda: n_lines("epochs.jsonl") > epoch)  # noqa: B023
        process.communicate(timeout=60)
    Path("study.toml").unlink()
    Path("allocation.csv").unlink()
    hide_host("cued")
    run("report", "cued", "--out", "cued.json", "--out", "cued.tsv", "--out", "cued/report.html")


def make_engine_card():
    with pytest.MonkeyPatch.context() as patch:
        tensorrt_stand_in.install(patch)
        sleeprt.load_model("tiny.trt", backend="tensorrt")
    Path("tiny.trt").unlink()


if __name__ == "__main__":
    os.environ["LSLAPICFG"] = str(ROOT / "examples" / "lsl_loopback.cfg")
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    run(
        "simulate",
        "nights/night.edf",
        "--hours",
        0.1,
        "--montage",
        "central",
        "--rate",
        64,
        "--seed",
        2,
    )
    run(
        "stream", "--source", "nights/night.edf", "--out", "replay", "--lookahead", 2, "--epochs", 5
    )
    settings = Path("replay/run.json")
    settings.write_text(settings.read_text().replace(str(Path.cwd()), "FOLDER"))
    make_live_run()
    make_training_runs()
    make_saved_stagers()
    make_cued_night()
    make_engine_card()
    staged = run(
        "stream", "--source", "nights/night.edf", "--model", "tiny.onnx", "--format", "jsonl"
    )
    Path("tiny.jsonl").write_text(staged.stdout)
    with tempfile.TemporaryDirectory() as scratch:
        names = public_surface(Path("nights/night.edf"), Path(scratch))
    Path("../surface.txt").write_text("".join(f"{name}\n" for name in sorted(names)))
