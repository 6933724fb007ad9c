"""Store what the installed release makes from simulated signal, for later releases to be tested against.

At a release, from the project's root: PYTHONPATH=tests python tests/releases/make.py tests/releases/COMMIT
"""

import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import edfio
import numpy as np
import pytest

import sleeprt
import tensorrt_stand_in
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
FINISHED = ["--data", "nights", "--out", "finished", "--set", "training.steps=10"]


def make_live_run():
    """Killed after five epochs, with two answers still open."""
    import pylsl

    info = pylsl.StreamInfo("released-bed", "EEG", 1, 64, "double64", "serial-1")
    info.set_channel_labels(["C4-M1"])
    sender, samples = pylsl.StreamOutlet(info), edfio.read_edf("nights/night.edf").signals[0].data[: 5 * 1920]
    with started("stream", "--source", "lsl:released-bed", "--out", "live", "--record", "--lookahead", 2):
        wait_until(sender.have_consumers)
        sender.push_chunk(samples[:, None].copy(), (1000 + np.arange(len(samples)) / 64).tolist())
        state = Path("live/state.npz")
        wait_until(lambda: state.exists() and '"next_epoch": 5' in str(np.load(state)["facts"]))
    settings = json.loads(Path("live/run.json").read_text())
    settings["source"]["host"] = "HOST"
    Path("live/run.json").write_text(json.dumps(settings, indent=1) + "\n")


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


def make_saved_stager():
    """In the midst of an epoch, with what it went on to say. The test knows these samples and stamps."""
    samples = edfio.read_edf("nights/night.edf").signals[0].data
    stamps, rules = (
        1000 + np.arange(len(samples)) / 64,
        {"triggers": "any=W+NREM+REM,arousal=15", "cues": "c=any,max=40"},
    )
    stager = sleeprt.Stager("tiny.onnx", channels=["C4-M1"], rate_hz=64, lookahead=2, hop_s=10, **rules)
    stager.push(samples[:10_000], stamps[:10_000])
    stager.save("stager.npz")
    with np.load("stager.npz") as stored:
        arrays = dict(stored)
    facts = str(arrays["facts"]).replace(str(Path.cwd()), "FOLDER")
    np.savez_compressed("stager.npz", **arrays | {"facts": np.array(facts)})
    lines = [epoch.to_dict() for epoch in stager.push(samples[10_000:], stamps[10_000:]) + stager.flush()]
    Path("stager.json").write_text(json.dumps({"lines": lines, "cues_s": [cue.at_s for cue in stager.take_cues()]}))


def make_engine_card():
    with pytest.MonkeyPatch.context() as patch:
        tensorrt_stand_in.install(patch)
        sleeprt.load_model("tiny.trt", backend="tensorrt")
    Path("tiny.trt").unlink()


def keep_programs(c_folder):
    """What users copy from."""
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("__pycache__"))
    Path("c").mkdir()
    shutil.copy(c_folder / "extras" / "stage.c", "c")
    Path("c/main.c").write_text(re.search(r"```c\n(.*?)```", (ROOT / "docs" / "firmware.md").read_text(), re.S)[1])


if __name__ == "__main__":
    os.environ["LSLAPICFG"] = str(ROOT / "examples" / "lsl_loopback.cfg")
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    run("simulate", "nights/night.edf", "--hours", 0.1, "--montage", "central", "--rate", 64, "--seed", 2)
    run("stream", "--source", "nights/night.edf", "--out", "replay", "--lookahead", 2, "--epochs", 5)
    settings = Path("replay/run.json")
    settings.write_text(settings.read_text().replace(str(Path.cwd()), "FOLDER"))
    make_live_run()
    make_training_runs()
    make_saved_stager()
    make_engine_card()
    staged = run("stream", "--source", "nights/night.edf", "--model", "tiny.onnx", "--format", "jsonl")
    Path("tiny.jsonl").write_text(staged.stdout)
    with tempfile.TemporaryDirectory() as scratch:
        names = public_surface(Path("nights/night.edf"), Path(scratch))
        keep_programs(Path(scratch, "c"))
    Path("surface.txt").write_text("".join(f"{name}\n" for name in sorted(names)))
