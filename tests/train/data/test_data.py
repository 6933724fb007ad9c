import shutil
from dataclasses import replace

import numpy as np
import pytest

from sleeprt import InputError
from sleeprt.analysis import scored_nights
from sleeprt.hypnograms.cohort import find_pairs
from sleeprt.models.ort import _OrtRunner
from sleeprt.sources.files.opening import open_recording
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.replay import all_events
from sleeprt.staging.request import Settings
from sleeprt_train.checkpoint import load_checkpoint
from sleeprt_train.data.batches import Sampler
from sleeprt_train.data.cache import CachedNight, cache_nights, trim_wake
from sleeprt_train.data.night import Night
from sleeprt_train.data.recorded import recorded_nights
from sleeprt_train.data.split import Fold, split_subjects
from sleeprt_train.recipe import RECIPES, load_recipe
from sleeprt_train.training.run import recipe_nights

CONDITIONING = load_recipe("eeg_crnn").resolved_conditioning()


def nights_in(folder):
    return recorded_nights(scored_nights(find_pairs(folder)), CONDITIONING)


def test_training_and_the_runtime_see_the_same_numbers(cohorts, tmp_path, monkeypatch):
    seen, step = [], _OrtRunner.step
    monkeypatch.setattr(
        _OrtRunner,
        "step",
        lambda self, signal, *rest, **more: (
            seen.append(signal) or step(self, signal, *rest, **more)
        ),
    )
    source = open_recording(cohorts["psg"] / "sleeper0.edf")
    choice = Chooser("eeg_crnn", {}).choose(source.channels)
    all_events(source, Pipeline(choice, source.channels, Settings()))
    conditioning = load_checkpoint("eeg_crnn").recipe.resolved_conditioning()
    (cached,) = cache_nights(nights_in(cohorts["psg"])[:1], conditioning, tmp_path)
    assert np.array_equal(cached.epochs(0, 50)["signal"], np.array(seen[1:], np.float16))


def test_an_unreadable_night_is_reported_and_skipped_and_a_changed_one_is_read_again(
    cohorts, tmp_path, caplog
):
    folder = shutil.copytree(cohorts["psg"], tmp_path / "nights")
    (folder / "sleeper1.edf").write_bytes(b"0       broken")
    assert len(cache_nights(nights_in(folder), CONDITIONING, tmp_path / "cache")) == 4
    assert "sleeper1.edf" in caplog.text
    (folder / "sleeper0.hypnogram.txt").write_text("REM\n" * 50)
    assert set(cache_nights(nights_in(folder), CONDITIONING, tmp_path / "cache")[0].stages) == {4}


def test_folds_go_by_subject_and_test_everyone_once():
    nights = [Night(str(n), "lab", f"s{n // 2}", "", None) for n in range(22)]
    folds = [split_subjects(nights, 0.2, Fold(number, 4)) for number in (1, 2, 3, 4)]
    assert sorted(
        subject for parts in folds for (_, subject), part in parts.items() if part == "test"
    ) == sorted({n.subject for n in nights})
    assert all(set(parts.values()) == {"train", "validation", "test"} for parts in folds)


def test_long_wake_is_trimmed():
    night = CachedNight(None, None, np.array([0] * 10 + [2, 0, 2] + [0] * 10))
    assert trim_wake(night, 1).stages.tolist() == [-1] * 8 + [0, 0, 2, 0, 2, 0, 0] + [-1] * 8


def test_balanced_sampling_evens_out_the_stages(cohorts, tmp_path):
    (night,) = cache_nights(nights_in(cohorts["psg"])[:1], CONDITIONING, tmp_path)
    night = replace(night, stages=np.array([2] * 40 + [4] * 5 + [-1] * 5, np.int8))
    for balanced, share in [(False, 1 / 9), (True, 1 / 2)]:
        stages = (
            Sampler([night], {}, 1, pads_left=False, balanced=balanced)
            .draw(np.random.default_rng(0), 400)
            .stages
        )
        assert ((stages == 4).float().mean().item(), stages.min().item()) == pytest.approx(
            (share, 2), abs=0.06
        )


@pytest.mark.parametrize(
    "name", sorted(path.stem for path in RECIPES.glob("*.toml") if "sources" in path.read_text())
)
def test_each_bundled_recipes_sources_give_nights_without_the_validation_data(
    name, data, tmp_path, monkeypatch
):
    for path in data.glob("*/*.npz"):
        if path.name != "validation.npz":
            (tmp_path / path.parent.name).mkdir(exist_ok=True)
            (tmp_path / path.parent.name / path.name).symlink_to(path)
    monkeypatch.setenv("SLEEPRT_DATA", str(tmp_path))
    recipe = load_recipe(name)
    one_of_each = list({night.group: night for night in recipe_nights(recipe)}.values())
    cached = cache_nights(one_of_each, recipe.resolved_conditioning(), tmp_path / "cache")
    assert len(cached) == len(recipe.sources)
    assert all(set(night.stages) - {-1} <= set(night.night.allowed) for night in cached)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_is_read_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "r.toml").write_text(
        'extends = "psg_resnet"\r\nname = "M\xfcller"\r\n[training]\r\nsteps = 7\r\n',
        encoding,
        newline="",
    )
    recipe = load_recipe(str(tmp_path / "r.toml"), ["training.imbalance=weighted"])
    assert (
        recipe.name,
        recipe.training.steps,
        recipe.training.batch,
        recipe.training.imbalance,
    ) == (
        "M\xfcller",
        7,
        16,
        "weighted",
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("training.step=3", "Did you mean steps"),
        ("training.steps=0", "1 or more"),
        ("training.steps=many", "like 2000"),
        ("network=lstm", "eeg_crnn"),
        ("model.depth=3", "depth"),
        ("signal.scale=loud", "running"),
    ],
)
def test_a_wrong_recipe_names_the_key(change, message):
    with pytest.raises(InputError, match=message):
        load_recipe("psg_resnet", [change]).build()
