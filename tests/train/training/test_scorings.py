"""Training on scorings with fewer classes, or with rows that are not 30 s long."""

import re
import shutil

import numpy as np
import pytest
import torch

from sleeprt.analysis import scored_nights
from sleeprt.hypnograms import find_pairs
from sleeprt.models.loading import card_of, load_model
from sleeprt.sleep.stages import LIGHT, N1, N2, NREM, REM
from sleeprt_train.data.batches import Batch
from sleeprt_train.data.cache import cache_nights
from sleeprt_train.data.recorded import recorded_nights
from sleeprt_train.networks.base import Predictions
from sleeprt_train.recipe import load_recipe
from sleeprt_train.training.loss import stage_loss
from support import run


@pytest.mark.parametrize(
    ("label", "probability"), [(N2, 0.3), (LIGHT, 0.5), (NREM, 0.75), (REM, 0.15)]
)
def test_a_labels_probability_is_the_sum_of_the_stages_that_it_covers(label, probability):
    logits, ones = (
        torch.tensor([0.1, 0.2, 0.3, 0.25, 0.15]).log().view(1, 1, 1, 5),
        torch.ones(1, 1, 1),
    )
    batch = Batch(ones[..., None], ones, torch.tensor([[label]]), torch.ones(1, 5) > 0, ones[0])
    assert stage_loss(Predictions(logits, ones), batch, torch.ones(5)).item() == pytest.approx(
        -np.log(probability)
    )


def test_four_class_nights_train_and_are_validated_in_four_classes(cohorts, tmp_path):
    (folder := tmp_path / "nights").mkdir()
    scoring = (cohorts["psg"] / "sleeper4.hypnogram.txt").read_text()
    for name in "abc":  # one night throughout, so that a few steps show in the validation
        shutil.copy(cohorts["psg"] / "sleeper4.edf", folder / f"{name}.edf")
        (folder / f"{name}.txt").write_text(re.sub("N[12]", "Light", scoring).replace("N3", "Deep"))
    changes = ["steps=60", "learning_rate=1e-2", "batch=6", "run_epochs=8", "imbalance=weighted"]
    flags = [
        *(f"--set=training.{change}" for change in changes),
        "--set=model.width=12",
        "--set=model.memory=12",
    ]
    done = run("train", "eeg_crnn", "--data", folder, "--out", tmp_path / "run", *flags)
    title, kappa = done.stdout.strip().split(": ")
    assert title == "validation kappa, nights, 4 classes"
    assert float(kappa) > 0.3
    run("export", tmp_path / "run")
    assert card_of(load_model(tmp_path / "run" / "model.onnx")).classes == 4


@pytest.fixture
def cached(cohorts, tmp_path):
    shutil.copy(cohorts["psg"] / "sleeper0.edf", tmp_path / "night.edf")
    conditioning = load_recipe("eeg_crnn").resolved_conditioning()

    def cached(row_s=None):
        nights = recorded_nights(
            scored_nights(find_pairs(tmp_path / "night.edf"), row_s=row_s), conditioning
        )
        return [
            night.stages.tolist()
            for night in cache_nights(nights, conditioning, tmp_path / "cache")
        ]

    return cached


def test_rows_of_20_s_are_skipped_until_their_length_is_given_and_each_length_is_cached_apart(
    cached, tmp_path, caplog
):
    (tmp_path / "night.txt").write_text("N1\n" * 30 + "N2\n" * 45)
    assert cached() == []
    assert "--row-seconds 20" in caplog.text
    assert cached(20) == [[N1] * 20 + [N2] * 30]
    assert cached(30)[0][:50] == [N1] * 30 + [N2] * 20


def test_a_doubt_about_the_rows_length_is_repeated_from_the_cache(cached, tmp_path, caplog):
    (tmp_path / "night.txt").write_text("N2\n" * 64)
    assert len(cached()) == len(cached()) == 1
    assert caplog.text.count("--row-seconds") == 2
