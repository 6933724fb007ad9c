"""Recipes on whole nights: their length, mixed cohorts, fine-tuning, and what the card
then says.
"""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from fine_tuning import RIGS, kappas, write_nights

from sleeprt import InputError
from sleeprt.analysis import night_digest, scored_nights
from sleeprt.hypnograms import find_pairs
from sleeprt_train.checkpoint import WEIGHTS, load_checkpoint
from sleeprt_train.data.cache import cache_nights
from sleeprt_train.data.recorded import recorded_nights
from sleeprt_train.recipe import RECIPES, load_recipe
from sleeprt_train.training.job import Job, read_datasets
from support import refusal, run

NAMES = sorted(path.stem for path in WEIGHTS.glob("*.pt") if not path.stem.startswith("heart"))
TINY = [
    "--set=model.width=12",
    "--set=model.memory=12",
    "--set=training.batch=2",
    "--set=training.run_epochs=10",
]


def planned(name, folder, *changes, init=None):
    return Job.plan(name, changes, read_datasets([folder], None, None, None, None), init).recipe


@pytest.mark.parametrize("name", NAMES)
def test_a_recipe_has_its_bundled_models_shape_or_says_why_not(name):
    def shape(recipe):
        weights = {key: value.shape for key, value in recipe.build().state_dict().items()}
        return weights, replace(recipe.resolved_conditioning(), second_eeg="")

    same = shape(load_recipe(name, with_data=True)) == shape(load_checkpoint(name).recipe)
    assert same != ("# Not the bundled shape: " in (RECIPES / f"{name}.toml").read_text())


@pytest.mark.parametrize("name", NAMES)
def test_the_settings_for_whole_nights_leave_the_bundled_models_recipe_as_it_was(name):
    now = load_recipe(f"{name}_bundled" if (RECIPES / f"{name}_bundled.toml").exists() else name)
    then = load_checkpoint(name).recipe
    training = replace(
        now.training, validation_share=0, bfloat16=then.training.bfloat16
    )  # as tools/bundle.sh sets
    assert (training, now.augment) == (then.training, then.augment)


def test_few_nights_get_few_steps_unless_the_steps_are_set(cohorts, tmp_path):
    for out, change, n_steps in [("passes", "passes=2", 2 * 200 // 20), ("steps", "steps=33", 33)]:
        run(
            "train",
            "eeg_crnn",
            "--data",
            cohorts["psg"],
            "--out",
            tmp_path / out,
            *TINY,
            f"--set=training.{change}",
        )
        assert len(json.loads((tmp_path / out / "history.json").read_text())["loss"]) == n_steps
    assert planned("eeg_crnn", cohorts["psg"], "training.steps=33").training.passes == 0


def test_cohorts_mix_and_a_person_in_both_stays_on_one_side(cohorts, tmp_path):
    first, second = (
        shutil.copytree(cohorts["psg"], tmp_path / name) for name in ("clinic", "home")
    )
    (second / "manifest.csv").write_text(
        "recording,hypnogram,subject,channels,credit\n"
        + "".join(
            f'sleeper{n}.edf,sleeper{n}.hypnogram.txt,sleeper{n},"eeg=F4-M1,eog2=E2-M1",A study\n'
            for n in range(5)
        )
    )
    command = [
        "train",
        "eeg_crnn",
        "--data",
        first,
        "--out",
        tmp_path / "run",
        *TINY,
        "--set=training.steps=1",
    ]
    run(*command, "--data", second, "--fold", "1/5")
    parts = json.loads((tmp_path / "run" / "plan.json").read_text())["nights"]
    assert [
        (len(nights), len(set(map(os.path.basename, nights)))) for nights in parts.values()
    ] == [
        (6, 3),
        (2, 1),
        (2, 1),
    ]
    recipe = load_checkpoint(tmp_path / "run").recipe
    assert recipe.name == "eeg_crnn-clinic-home"
    assert recipe.card.training_data == (
        "clinic: 3 nights of 3 subjects",
        "A study",
        "home: 3 nights of 3 subjects",
    )
    assert set(recipe.card.night_digests) == {
        night_digest(first / Path(night).name) for night in parts["train"]
    }
    assert "more than one --data" in refusal(*command, "--data", first)


def test_several_processes_prepare_the_same_nights_as_one(cohorts, tmp_path, caplog):
    folder = shutil.copytree(cohorts["psg"], tmp_path / "nights")
    (folder / "broken.edf").write_bytes(b"0       broken")
    shutil.copy(folder / "sleeper0.hypnogram.txt", folder / "broken.hypnogram.txt")
    conditioning = load_recipe("eeg_crnn").resolved_conditioning()
    nights = recorded_nights(scored_nights(find_pairs(folder)), conditioning)
    caplog.set_level("INFO")
    alone, shared = (
        cache_nights(nights, conditioning, tmp_path / str(n), n, shown=True) for n in (1, 2)
    )
    assert [night.path.read_bytes() for night in alone] == [
        night.path.read_bytes() for night in shared
    ]
    assert (len(shared), caplog.text.count("skipping"), "6 nights on 2 core(s)" in caplog.text) == (
        5,
        2,
        True,
    )


@pytest.mark.parametrize(
    ("asked", "n_threads"), [({}, 1), ({"OMP_NUM_THREADS": "2"}, min(2, os.cpu_count()))]
)
def test_training_takes_one_thread_unless_more_are_asked_for(asked, n_threads):
    script = (
        "import contextlib; from sleeprt_train.cli import train\n"
        "with contextlib.suppress(ValueError): train(['no such recipe'])\n"
        "import torch; print(torch.get_num_threads())"
    )
    environment = {
        key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")
    } | asked
    assert (
        int(subprocess.check_output([sys.executable, "-c", script], env=environment)) == n_threads
    )


@pytest.mark.parametrize("name", NAMES)
def test_fine_tuning_has_a_low_rate_and_the_parents_loss_unless_told_otherwise(name, cohorts):
    recipe, parent = planned(name, cohorts["psg"], init=name), load_checkpoint(name).recipe
    assert (recipe.training.learning_rate, recipe.training.stage_weights) == (
        1e-4,
        parent.training.stage_weights,
    )
    own = planned(name, cohorts["psg"], "training.learning_rate=3e-4", init=name)
    assert {each["learning_rate"] for each in own.model.get("members", [vars(own.training)])} == {
        3e-4
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.memory=32", "keeps its model.memory of 64"),
        ("model.depth=3", "has no model.depth"),
        ("signal.clip=5", "keeps its signal.clip of 30"),
        ("conditioning=published", 'keeps its conditioning of "causal"'),
    ],
)
def test_a_change_that_init_cannot_obey_is_an_error(change, message, cohorts):
    with pytest.raises(InputError, match=message):
        planned("eeg_crnn", cohorts["psg"], change, init="eeg_crnn")


def test_a_change_that_init_can_obey_is_obeyed(cohorts):
    recipe = planned(
        "eeg_crnn",
        cohorts["psg"],
        "model.dropout=0.4",
        "model.width=64",
        "signal.clip=30",
        init="eeg_crnn",
    )
    assert recipe.model == {"memory": 64, "dropout": 0.4}


def test_fine_tuning_resumes_exactly_but_not_from_another_parent(cohorts, tmp_path):
    from click.testing import CliRunner

    from sleeprt_train.cli import train
    from sleeprt_train.training.trainer import Trainer

    def tuned(out, init="eeg_crnn"):
        flags = [
            "--data",
            cohorts["psg"],
            "--init",
            init,
            "--out",
            tmp_path / out,
            *TINY[2:],
            "--set=training.steps=4",
        ]
        return CliRunner().invoke(train, ["eeg_crnn", *map(str, flags)])

    assert tuned("whole").exit_code == 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Trainer, "_finished", lambda trainer: trainer._progress.step >= 2)
        tuned("broken")
    tuned("broken")
    whole, broken = (load_checkpoint(tmp_path / out).weights for out in ("whole", "broken"))
    assert all(np.array_equal(whole[key], broken[key]) for key in whole)
    assert "another --init" in str(tuned("broken", tmp_path / "whole").exception)


@pytest.mark.slow
def test_default_fine_tuning_gains_on_an_unusual_rig_and_keeps_the_real_sleepers(
    data, real_edf, tmp_path
):
    rig = list(RIGS)[1]
    three, others = (
        write_nights(tmp_path / "three", rig, range(3)),
        write_nights(tmp_path / "others", rig, range(3, 8)),
    )
    run("train", "eeg_crnn", "--data", three, "--init", "eeg_crnn", "--out", tmp_path / "run")
    run("export", tmp_path / "run")
    nights = (others, real_edf, data / "validation" / "dynamo")
    gain, *changes = (
        np.diff(kappas(each, "eeg_crnn", tmp_path / "run" / "model.onnx"))[0] for each in nights
    )
    assert (gain > 0.1, min(changes) > -0.02) == (True, True), (gain, changes)
