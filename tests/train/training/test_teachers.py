import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from sleeprt.conditioning import condition_source
from sleeprt_train.checkpoint import load_checkpoint
from sleeprt_train.data.batches import Batch
from sleeprt_train.data.stand_in import stand_in_night
from sleeprt_train.recipe import load_recipe
from sleeprt_train.training.teachers import Teacher
from support import refusal, run


def epochs_alone(recipe):
    """One simulated night, as that recipe's conditioning gives it, with each epoch a run of its
    own.
    """
    night = stand_in_night(load_recipe("psg_resnet").resolved_conditioning(), 0, 24)
    conditioning = recipe.resolved_conditioning()
    frames = list(
        condition_source(night.source, conditioning, {role: role for role in conditioning.roles})
    )
    signal, present = (
        torch.tensor(np.stack([[getattr(f, part)] for f in frames]))
        for part in ("signal", "present")
    )
    stages = torch.tensor(night.stages)[:, None]
    return Batch(signal, present, stages, torch.ones(24, 5) > 0, stages * 0.0)


@pytest.mark.parametrize("student", ["psg_resnet_crops", "psg_ensemble_crops"])
@pytest.mark.parametrize("name", ["eeg_crnn", "psg_multi"])
def test_a_teacher_answers_on_the_students_signal_as_it_would_on_its_own(name, student):
    recipe, own = load_recipe(student), load_checkpoint(name)
    taught = Teacher(name, recipe).log_probabilities(epochs_alone(recipe)).exp()
    expected = own.network()(epochs_alone(own.recipe)).logits[:, :, :1].softmax(-1)
    assert len(expected.argmax(-1).unique()) > 2
    assert (taught - expected).abs().amax(-1).mean() < 0.04


def test_a_second_eog_serves_a_teacher_that_has_only_one():
    recipe = load_recipe("psg_resnet")
    batch, teacher = epochs_alone(recipe), Teacher("eeg_crnn", recipe)
    first = replace(batch, present=batch.present * torch.tensor([1, 1, 1, 0, 1]))
    swapped = [0, 1, 3, 2, 4]
    second = replace(
        first, signal=first.signal[:, :, swapped], present=first.present[:, :, swapped]
    )
    assert torch.allclose(
        teacher.log_probabilities(first), teacher.log_probabilities(second), atol=1e-4
    )


def test_teachers_see_the_signal_before_it_is_degraded(cohorts, tmp_path):
    def first_loss(chance):
        changes = ("steps=1", "batch=2", "rehearsal=0", "soft_share=1", 'teachers=["same.pt"]')
        settings = (
            *(f"--set=training.{change}" for change in changes),
            f"--set=augment.low_pass={chance}",
        )
        flags = (
            "--data",
            cohorts["psg"],
            "--init",
            "same.pt",
            "--out",
            chance,
            "--set=augment.repairs=0",
        )
        run("train", "eeg_crnn", *flags, *settings, cwd=tmp_path)
        return json.loads((tmp_path / str(chance) / "history.json").read_text())["loss"][0]

    bundled = load_checkpoint("eeg_crnn")
    without_dropout = replace(bundled.recipe, model=bundled.recipe.model | {"dropout": 0.0})
    replace(bundled, recipe=without_dropout).save(tmp_path / "same.pt")
    assert abs(first_loss(0)) < 1e-5 < 1e-4 < first_loss(1)


def test_an_ensemble_learns_from_soft_labels_alone_and_its_card_credits_their_data(
    cohorts, tmp_path
):
    members = "model.members=[{blocks=3,kernel=6,filters=8},{blocks=2,kernel=9,filters=8}]"
    training = (
        "steps=60",
        "batch=8",
        "patience=0",
        "learning_rate=1e-2",
        "soft_share=1",
        'teachers=["psg_multi"]',
    )
    settings = (
        f"--set={each}"
        for each in (members, "signal.shared_scale=true", *(f"training.{t}" for t in training))
    )
    run("train", "psg_ensemble", "--data", cohorts["psg"], "--out", tmp_path, *settings)
    losses = json.loads((tmp_path / "history.json").read_text())["loss"]
    assert np.mean(losses[-15:]) < 0.8 * np.mean(losses[:15])
    credited = load_checkpoint(tmp_path).recipe.card.training_data
    assert set(load_checkpoint("psg_multi").recipe.card.training_data) < set(credited)
    run("export", tmp_path)


@pytest.mark.parametrize(
    ("recipe", "change", "advice"),
    [
        ("eeg_crnn", 'teachers=["psg_multi"]', "its own shape"),
        ("psg_resnet", 'teachers=["ppg_crnn"]', "needs ppg"),
        ("psg_ensemble", 'teachers=["psg_multi"]', "--set signal.shared_scale=true"),
        ("psg_resnet", "teachers=eeg_crnn", "['eeg_crnn']"),
        ("psg_resnet", 'teachers=["nobody"]', "No checkpoint"),
        ("psg_resnet", "teachers=[1]", "in quotes"),
        ("psg_resnet", "soft_share=2", "0 to 1"),
    ],
)
def test_a_teacher_that_cannot_serve_is_refused_before_any_work(
    cohorts, tmp_path, recipe, change, advice
):
    flags = ("--data", cohorts["psg"], "--out", tmp_path / "run", f"--set=training.{change}")
    assert advice in refusal("train", recipe, *flags)
    assert not (tmp_path / "run").exists()
