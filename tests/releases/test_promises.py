"""What each release offered still works, and what it stored still opens.

`make.py` made the files.
"""

import io
import json
import shutil
import socket
import time
from pathlib import Path

import edfio
import numpy as np
import onnx
import pylsl
import pytest
import torch

import tensorrt_stand_in
from releases.make import SAVED_STAGERS
from sleeprt import Stager, load_model
from sleeprt.models.loading import BUNDLED
from sleeprt_train import recipe
from support import (
    lines_of,
    refusal,
    replayed,
    run,
    staged,
    started,
    stream,
    unique_name,
    wait_until,
)
from surface import public_surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/tiny.onnx"))
NIGHT = "nights/night.edf"
EPOCH = 1920


def with_file(name):
    return [release for release in RELEASES if (release / name).exists()]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name, autouse=True)
def release(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))


def replace_in(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new))


def assert_same_answers(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours["probabilities"] == pytest.approx(theirs["probabilities"], abs=1e-4)


def pretend_an_upgrade(folder):
    """Whether or not the bundled model has changed since, the run now tells of another
    bundled one.
    """
    path = Path(folder, "run.json")
    settings = json.loads(path.read_text())
    if settings["model"]["sha256"] == load_model("eeg_crnn").sha256:
        settings["model"] |= {"sha256": "0" * 64, "bundled": True}
        path.write_text(json.dumps(settings).replace(load_model("eeg_crnn").sha256, "0" * 64))
    return settings["model"]["sha256"]


def assert_went_on(folder, before, earlier_sha256, notes):
    text = Path(folder, "epochs.jsonl").read_text()
    assert text.startswith(before)
    lines = lines_of(text)
    assert [line["epoch"] for line in lines if line["final"]] == list(range(12))
    assert [line["epoch"] for line in lines if not line["final"]] == list(range(12))
    terms = json.loads(Path(folder, "run.json").read_text())["models"]
    assert [(term["sha256"], term["first_epoch"]) for term in terms] == [
        (earlier_sha256, 0),
        (load_model("eeg_crnn").sha256, 5),
    ]
    assert notes.count("began with an earlier eeg_crnn") == 1
    return lines


@pytest.fixture(scope="module")
def surface(tmp_path_factory):
    return public_surface(RELEASES[0] / NIGHT, tmp_path_factory.mktemp("surface"))


def test_no_flag_key_route_or_name_has_gone(surface):
    assert set((RELEASES[0].parent / "surface.txt").read_text().splitlines()) - surface == set()


def test_a_model_file_gives_the_answers_that_it_gave():
    assert_same_answers(
        stream(NIGHT, "--model", "tiny.onnx"), lines_of(Path("tiny.jsonl").read_text())
    )


def test_a_checkpoint_exports_to_the_same_model_and_can_be_fine_tuned():
    run("export", "tiny.pt", "--out", "again.onnx", "--check", NIGHT)
    assert_same_answers(
        stream(NIGHT, "--model", "again.onnx"), lines_of(Path("tiny.jsonl").read_text())
    )
    run(
        "train",
        "eeg_crnn",
        "--data",
        "nights",
        "--init",
        "tiny.pt",
        "--out",
        "tuned",
        "--set",
        "training.steps=1",
    )


@pytest.mark.parametrize(
    "release", with_file("stager.npz"), indirect=True, ids=lambda path: path.name
)
@pytest.mark.parametrize("name", SAVED_STAGERS)
def test_a_saved_stager_goes_on_as_it_did(name):
    model, read_input, n_before = SAVED_STAGERS[name]
    samples, stamps = read_input()
    expected = json.loads(Path(f"{name}.json").read_text())
    stager = Stager.restore(f"{name}.npz", model=model)
    results = stager.push(samples[n_before:], stamps[n_before:]) + stager.flush()
    assert_same_answers([epoch.to_dict() for epoch in results], expected["lines"])
    assert [epoch.triggers for epoch in results] == [line["triggers"] for line in expected["lines"]]
    assert [cue.at_s for cue in stager.take_cues()] == expected["cues_s"] != []


@pytest.mark.parametrize("release", with_file("cued"), indirect=True, ids=lambda path: path.name)
def test_a_cued_night_gives_the_report_that_it_gave_and_replays_from_both_its_files():
    expected_summary, expected_events = (
        json.loads(Path("cued.json").read_text()),
        Path("cued.tsv").read_text(),
    )
    run("report", "cued", "--out", "cued.json", "--out", "cued.tsv", "--out", "cued/report.html")
    summary = json.loads(Path("cued.json").read_text())
    for key in expected_summary.keys() - {
        "sleep_onset_time",
        "final_waking_time",
    }:  # which follow the machine's zone
        assert summary[key] == expected_summary[key]
    assert Path("cued.tsv").read_text() == expected_events
    assert all(
        words in Path("cued/report.html").read_text() for words in ("P01", "a dog barks", " sham")
    )
    stored = lines_of(Path("cued/epochs.jsonl").read_text())
    assert [line["stage"] for line in stream("cued")] == [line["stage"] for line in stored]


def test_an_engine_card_opens(monkeypatch):
    card = Path("tiny.trt.json").read_text()
    gpu = tensorrt_stand_in.install(monkeypatch)
    try:
        load_model("tiny.trt", backend="tensorrt")
        Path("tiny.trt.json").write_text(card)
        Path("tiny.onnx").unlink()
        found = [
            epoch.to_dict()
            for epoch in replayed(NIGHT, model=str(Path.cwd() / "tiny.trt"), backend="tensorrt")
        ]
    finally:
        tensorrt_stand_in.forget_backend()
    assert gpu.builds == 1
    assert_same_answers(found, lines_of(Path("tiny.jsonl").read_text()))


def test_a_users_recipe_that_extends_a_bundled_one_trains_and_exports():
    run("train", "mine.toml", "--data", "nights", "--out", "fresh", "--set", "training.steps=2")
    run("export", "fresh", "--check", NIGHT)
    assert load_model("fresh/model.onnx").name == "mine"


def test_an_unfinished_training_ends_as_it_began_though_the_bundled_recipe_has_changed(
    monkeypatch, tmp_path
):
    from click.testing import CliRunner

    from sleeprt_train.cli import train

    monkeypatch.setattr(recipe, "RECIPES", shutil.copytree(recipe.RECIPES, tmp_path / "recipes"))
    replace_in(
        tmp_path / "recipes" / "eeg_crnn.toml", "learning_rate = ", "learning_rate = 1e-5  # "
    )
    replace_in("unfinished/plan.json", "FOLDER", str(Path.cwd()))
    learning_rate = torch.load("unfinished/last.pt", weights_only=True)["recipe"]["training"][
        "learning_rate"
    ]
    began = json.loads(Path("unfinished/history.json").read_text())["loss"]
    command = ["mine.toml", "--data", "nights", "--out", "unfinished"]
    assert "another recipe" in str(
        CliRunner().invoke(train, [*command, "--set", "training.batch=3"]).exception
    )
    CliRunner().invoke(train, command, catch_exceptions=False)
    losses = json.loads(Path("unfinished/history.json").read_text())["loss"]
    assert (len(losses), losses[: len(began)]) == (60, began)
    assert (
        torch.load("unfinished/model.pt", weights_only=True)["recipe"]["training"]["learning_rate"]
        == learning_rate
        != 1e-5
    )


@pytest.mark.parametrize("folder", ["live", "replay"])
def test_a_run_folder_is_reported(folder):
    run("report", folder, "--out", "night.html", "--out", "night.csv")
    stored = {
        line["epoch"]: line["stage"] for line in lines_of(Path(folder, "epochs.jsonl").read_text())
    }
    assert [row.split(",")[3] for row in Path("night.csv").read_text().splitlines()[1:]] == list(
        stored.values()
    )


def test_a_recording_is_replayed():
    expected = lines_of(Path("tiny.jsonl").read_text())[:5]
    for ours, theirs in zip(stream("live", "--model", "tiny.onnx"), expected, strict=True):
        assert ours["probabilities"] == pytest.approx(theirs["probabilities"], abs=1e-3)


def test_a_replay_resumes_after_an_upgrade():
    earlier, before = pretend_an_upgrade("replay"), Path("replay/epochs.jsonl").read_text()
    command = ("stream", "--source", NIGHT, "--out", "replay", "--resume", "--lookahead", 2)
    assert_went_on("replay", before, earlier, run(*command).stderr)
    assert "earlier" not in run(*command).stderr


def test_another_model_of_the_same_name_is_no_upgrade():
    model = onnx.load(BUNDLED / "eeg_crnn.onnx")
    model.doc_string = "a user's own"
    onnx.save(model, "own.onnx")
    assert "sha256" in refusal(
        "stream", "--source", NIGHT, "--out", "replay", "--resume", "--model", "own.onnx"
    )
    run("stream", "--source", NIGHT, "--out", "own", "--model", "own.onnx", "--epochs", 2)
    assert "sha256" in refusal("stream", "--source", NIGHT, "--out", "own", "--resume")


def test_a_live_night_resumes_after_an_upgrade_with_a_fresh_state():
    earlier, before = pretend_an_upgrade("live"), Path("live/epochs.jsonl").read_text()
    replace_in("live/run.json", "HOST", socket.gethostname())
    replace_in("live/run.json", "released-bed", name := unique_name())
    with np.load(io.BytesIO(Path("live/state.npz").read_bytes())) as stored:
        arrays = dict(stored)
    facts = json.loads(str(arrays["facts"]))
    facts["clock"]["link"]["last_arrival_s"] = time.time()  # as if it had stopped just now
    if "model_sha256" in facts:
        facts["model_sha256"] = earlier
    np.savez("live/state.npz", **arrays | {"facts": np.array(json.dumps(facts))})

    info = pylsl.StreamInfo(name, "EEG", 1, 64, "double64", "serial-1")
    info.set_channel_labels(["C4-M1"])
    sender, samples = pylsl.StreamOutlet(info), edfio.read_edf(NIGHT).signals[0].data
    flags = ("--out", "live", "--resume", "--lookahead", 2, "--epochs", 12, "--wait", 60)
    with started("stream", "--source", f"lsl:{name}", *flags) as process:
        wait_until(sender.have_consumers)
        sender.push_chunk(
            samples[5 * EPOCH :, None].copy(),
            (1000 + np.arange(5 * EPOCH, 12 * EPOCH) / 64).tolist(),
        )
        notes = process.communicate(timeout=60)[1]
    lines = assert_went_on("live", before, earlier, notes)
    finals = [line for line in lines if line["final"]]
    assert_same_answers(finals[3:5], [line for line in lines if not line["final"]][3:5])
    assert_same_answers(
        finals[5:], [e.to_dict() for e in staged(samples[5 * EPOCH :], 64, lookahead=2) if e.final]
    )
    assert edfio.read_edf("live/signal.edf").signals[0].data == pytest.approx(samples, abs=0.2)
