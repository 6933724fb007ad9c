import shutil
from pathlib import Path

import onnx
import pytest

from support import refusal, run

SMALL = [
    f"--set={change}"
    for change in ("training.steps=2", "training.batch=2", "training.run_epochs=4")
]
DATA = ("eeg_crnn", "--data", "nights", *SMALL)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    for seed, name in enumerate("ab"):
        run(
            "simulate",
            folder / f"nights/{name}.edf",
            "--hours",
            0.1,
            "--montage",
            "central",
            "--seed",
            seed,
        )
    run("crossval", "eeg_crnn", "--data", folder / "nights", *SMALL, "--out", folder / "cv")
    return folder


def test_training_replaces_no_other_model(lab, monkeypatch, tmp_path):
    monkeypatch.chdir(lab)
    kept = Path("cv/model.pt").read_bytes()
    assert "a run of `crossval`" in refusal("train", *DATA, "--out", "cv")
    shutil.copy("cv/model.pt", tmp_path)
    assert "model.pt exists already" in refusal("train", *DATA, "--out", tmp_path)
    for command in ("train", "crossval"):
        assert "is an input" in refusal(
            command, *DATA, "--init", tmp_path, "--out", tmp_path, "--force"
        )
    assert Path("cv/model.pt").read_bytes() == (tmp_path / "model.pt").read_bytes() == kept
    run("train", *DATA, "--out", tmp_path, "--force")
    assert (tmp_path / "model.pt").read_bytes() != kept


def test_export_replaces_only_an_export(lab, monkeypatch, tmp_path):
    monkeypatch.chdir(lab)
    theirs = onnx.load("cv/fold-1/model.onnx")
    del theirs.metadata_props[:]
    onnx.save(theirs, tmp_path / "theirs.onnx")
    assert "is not an export" in refusal("export", "cv", "--out", tmp_path / "theirs.onnx")
    shutil.copy("cv/fold-1/model.onnx", tmp_path / "ours.onnx")
    run("export", "cv", "--out", tmp_path / "ours.onnx", "--check", "nights/a.edf")


def test_crossval_does_not_go_on_with_models_of_other_scorings(lab, monkeypatch):
    monkeypatch.chdir(lab)
    scoring = Path("nights/b.hypnogram.txt")
    original = scoring.read_text()
    scoring.write_text(original.replace("\n", "\r\n"))
    assert "resuming" in run("crossval", *DATA, "--out", "cv").stderr
    scoring.write_text("N3\n" + original.partition("\n")[2])
    assert "b.edf, its scoring or its channels have changed" in refusal(
        "crossval", *DATA, "--out", "cv"
    )
    assert "resuming" not in run("crossval", *DATA, "--out", "cv", "--force").stderr
    scoring.write_text(original)
