import csv
import json
import shutil

import pytest

from cohort_mirror import STAGES, mirror
from sleeprt import load_model
from sleeprt.models.loading import card_of
from sleeprt_train.checkpoint import load_checkpoint
from support import refusal, run, slow, stages, started, stream, wait_until

SMALL = [
    f"--set={change}"
    for change in ("training.steps=4", "training.batch=2", "training.run_epochs=8")
]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folders = {}

    def cohort(name):
        if name not in folders:
            folders[name] = tmp_path_factory.mktemp("fetched") / name
            with mirror() as server, pytest.MonkeyPatch.context() as patch:
                patch.setenv("no_proxy", "127.0.0.1")
                run("fetch", name, "--to", folders[name], "--mirror", server.url)
        return folders[name]

    return cohort


def rows(manifest):
    with manifest.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def crossval(recipe, data, out, *flags, code=0):
    return json.loads(
        run(
            "crossval", recipe, "--data", data, "--out", out, "--json", "-", *flags, code=code
        ).stdout
    )


@pytest.mark.parametrize(
    ("name", "manifest", "recipe"),
    [
        ("boas", "manifest.csv", "eeg_crnn"),
        *(slow(name, "manifest.csv", "eeg_crnn") for name in ("sleep-edf", "hmc", "cap", "ucddb")),
        slow("boas", "headband.csv", "eeg_crnn"),
        slow("boas", "ppg.csv", "ppg_crnn"),
        slow("cap", "ppg.csv", "ppg_crnn"),
    ],
)
def test_a_cohort_goes_from_fetch_to_stream_and_no_person_is_in_two_folds(
    name, manifest, recipe, cohort, tmp_path
):
    data = cohort(name) / manifest
    person = {str(data.parent / row["recording"]): row["subject"] for row in rows(data)}
    result, tested = crossval(recipe, data, tmp_path, "--folds", 2, *SMALL), []
    for fold, told in zip(("fold-1", "fold-2"), result["folds"], strict=True):
        parts = json.loads((tmp_path / fold / "plan.json").read_text())["nights"]
        people = [
            subject for nights in parts.values() for subject in {person[night] for night in nights}
        ]
        assert sorted(people) == sorted(set(person.values()))
        assert told["subjects"] == sorted({person[night] for night in parts["test"]})
        assert len(card_of(load_model(tmp_path / fold / "model.onnx")).night_digests) == len(
            parts["train"]
        )
        tested += told["subjects"]
    assert sorted(tested) == sorted(set(person.values()))
    assert (len(result["nights"]), result["skipped"]) == (len(person), 0)

    run(
        "export",
        tmp_path,
        "--check",
        night := next(iter(person)),
        "--channels",
        rows(data)[0]["channels"].split(",")[0],
    )
    assert next(
        iter(card_of(load_model(tmp_path / "model.onnx")).scores.values())
    ) == pytest.approx(result["pooled"]["first"]["kappa"], abs=1e-4)
    finals = [line for line in stream(night, "--model", tmp_path / "model.onnx") if line["final"]]
    assert (len(finals), None in stages(finals)) == (len(STAGES), False)


@pytest.mark.slow
def test_a_killed_crossval_resumes_and_pools_what_evaluate_finds_in_each_fold(cohort, tmp_path):
    data = shutil.copytree(cohort("hmc"), tmp_path / "hmc")
    whole = crossval("eeg_crnn", data, tmp_path / "whole", *SMALL)
    with started("crossval", "eeg_crnn", "--data", data, "--out", tmp_path / "broken", *SMALL):
        wait_until((tmp_path / "broken" / "fold-2" / "plan.json").exists, 200)
    exported_ns = (tmp_path / "broken" / "fold-1" / "model.onnx").stat().st_mtime_ns
    assert crossval("eeg_crnn", data, tmp_path / "broken", *SMALL)["pooled"] == whole["pooled"]
    assert (tmp_path / "broken" / "fold-1" / "model.onnx").stat().st_mtime_ns == exported_ns
    assert "other nights" in refusal(
        "crossval", "eeg_crnn", "--data", data, "--out", tmp_path / "whole", "--folds=2", *SMALL
    )

    fold = tmp_path / "whole" / "fold-3"
    alone = run("evaluate", fold / "test.csv", "--model", fold / "model.onnx", "--json", "-")
    assert json.loads(alone.stdout)["nights"] == whole["nights"][-1:]
    assert set(whole) == {*json.loads(alone.stdout), "folds"}
    assert "trained on" not in alone.stderr
    assert (
        "was trained on 1 of these 3 nights"
        in run("evaluate", data, "--model", fold / "model.onnx").stderr
    )


def test_a_protocol_takes_its_people_channel_and_wake_and_prints_the_published_figures(
    cohort, tmp_path
):
    command = (
        "crossval",
        "eeg_crnn",
        "--data",
        cohort("sleep-edf"),
        "--out",
        tmp_path,
        "--protocol",
        "sleep-edf-20",
    )
    shown = " ".join(run(*command, *SMALL, "--json", tmp_path / "scores.json").stdout.split())
    result = json.loads((tmp_path / "scores.json").read_text())
    assert sorted(fold["subjects"] for fold in result["folds"]) == [["sc400"], ["sc401"]]
    assert {night["name"]: night["first"]["epochs"] for night in result["nights"]}[
        "SC4011E0-PSG.edf"
    ] == 60 + 18
    assert {row["channels"] for row in rows(tmp_path / "fold-1" / "test.csv")} == {"eeg=EEG Fpz-Cz"}
    assert "SleePyCo, as published 0.868 0.820 TinySleepNet, as published 0.854 0.800" in shown
    assert "Not comparable: this run has 3 of the protocol's 39 nights" in shown
    assert (result["trim_wake_minutes"], "wake trimmed to 30 min" in shown) == (30, True)
    assert ["wake trimmed to 30 min" in name for name in load_checkpoint(tmp_path).scores] == [
        True,
        True,
    ]
    assert "means --folds 20" in refusal(*command, "--folds", 5)
    assert "no night of Sleep-EDF-20" in refusal(*command, "--data", cohort("hmc"))


def test_three_nights_are_enough_to_compare_with_the_parent_and_a_broken_fourth_is_named(
    cohort, tmp_path
):
    data = shutil.copytree(cohort("ucddb"), tmp_path / "ucddb")
    with (data / "manifest.csv").open("a") as manifest:
        manifest.write("ucddb002_stage.txt,ucddb003_stage.txt,someone,eeg=C4A1,ucddb\n")
    done = run(
        "crossval",
        "eeg_crnn",
        "--data",
        data,
        "--init",
        "eeg_crnn",
        "--out",
        tmp_path / "run",
        *SMALL,
        code=2,
    )
    assert "FIRST ANSWERS COMPARED on the 66 epochs" in done.stdout
    assert "the fine-tuned model and eeg_crnn" in " ".join(done.stdout.split())
    assert done.stderr.count("nights: 2 train, 0 validation, 1 test") == 3
    assert "ucddb002_stage.txt" in done.stderr
    assert (
        "eeg_crnn was trained on 18 people of the University College Dublin cohort" in done.stderr
    )
    assert (
        load_checkpoint(tmp_path / "run").recipe.card.training_data[-1]
        == "ucddb: 3 nights of 3 subjects"
    )
