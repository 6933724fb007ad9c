import json
import shutil

import numpy as np
import pytest

from sleeprt.sleep import STAGES
from support import refusal, run, stages, stream

FOUR, THREE = ("W", "LIGHT", "LIGHT", "DEEP", "REM"), ("W", "NREM", "NREM", "NREM", "REM")


def write(path, codes, names=STAGES):
    path.write_text("".join(f"{names[code]}\n" for code in codes))
    return path


@pytest.mark.parametrize("names", [FOUR, THREE])
def test_a_coarse_scoring_is_compared_in_its_own_classes(eeg_edf, short_night, tmp_path, names):
    classes, scoring = (
        list(dict.fromkeys(names)),
        write(tmp_path / "coarse.txt", short_night.stages, names),
    )
    done = run(
        "evaluate", eeg_edf, "--hypnogram", scoring, "--json", "-", "--plot", tmp_path / "e.png"
    )
    result, called = json.loads(done.stdout), stages(stream(eeg_edf, "--classes", len(classes)))
    assert result["classes"] == classes
    assert result["pooled"]["first"]["accuracy"] == np.mean(
        np.array(names)[short_night.stages] == called
    )
    assert f"{len(classes)} classes ({', '.join(classes)})" in done.stderr


def test_a_mixed_cohort_is_pooled_in_its_coarsest_classes_and_each_night_keeps_its_own(
    eeg_edf, short_night, tmp_path
):
    for night, names in zip("abc", (STAGES, FOUR, THREE), strict=True):
        shutil.copy(eeg_edf, tmp_path / f"{night}.edf")
        write(tmp_path / f"{night}.txt", short_night.stages, names)
    done = run(
        "evaluate", tmp_path, "--json", tmp_path / "scores.json", "--plot", tmp_path / "e.png"
    )
    result = json.loads((tmp_path / "scores.json").read_text())
    assert (result["classes"], result["pooled"]["final"]["epochs"]) == (["W", "NREM", "REM"], 180)
    assert [len(night["final"]["confusion"]) for night in result["nights"]] == [5, 4, 3]
    assert {count: both["final"]["epochs"] for count, both in result["finer"].items()} == {
        "4": 120,
        "5": 60,
    }
    assert "1 of 3 nights, the first c.edf" in done.stderr
    assert "b.edf, 4 classes" in done.stdout


def test_rows_of_20_s_are_refused_until_the_flag_gives_their_length(eeg_edf, short_night, tmp_path):
    command = ("evaluate", eeg_edf, "--json", "-")
    scoring = write(tmp_path / "short_rows.txt", np.repeat(short_night.stages, 3)[1::2])
    assert "--row-seconds 20" in refusal(*command, "--hypnogram", scoring)
    found = json.loads(run(*command, "--hypnogram", scoring, "--row-seconds", 20).stdout)
    assert found["pooled"] == json.loads(run(*command).stdout)["pooled"]
