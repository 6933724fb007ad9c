"""`evaluate` with several models, trimmed wake and manifests; and `score`'s table."""

import csv
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from sleeprt.analysis import compare_models, night_digest, scored_nights
from sleeprt.analysis.evaluation import Comparison, Staged
from sleeprt.hypnograms import find_pairs
from support import refusal, run


def replays(truths, answers):
    def staged(stages):
        return dict.fromkeys(
            ("first", "final"), Staged(stages, np.eye(5)[stages] * (stages >= 0)[:, None])
        )

    return [
        SimpleNamespace(
            night=SimpleNamespace(recording=at),
            comparison=Comparison(str(at), f"s{at}", truth, staged(given)),
        )
        for at, (truth, given) in enumerate(zip(truths, answers, strict=True))
    ]


def with_errors(truths, counts):
    return [
        np.where(np.arange(len(t)) < count, (t + 1) % 5, t)
        for t, count in zip(truths, counts, strict=True)
    ]


def test_a_small_steady_gain_is_seen_though_the_people_differ_far_more():
    truths, errors = [np.arange(100) % 5] * 6, np.array([5, 15, 25, 40, 55, 70])
    worse, better = (
        replays(truths, with_errors(truths, counts)) for counts in (errors, errors - 5)
    )
    paired = compare_models(("a", "b"), worse, better, 5)["first"]
    assert (paired["epochs"], paired["ci_unit"]) == (600, "subjects")
    assert [paired["accuracy"]["difference"], *paired["accuracy"]["ci95"]] == pytest.approx(
        [0.05] * 3
    )
    assert paired["kappa"]["difference"] == pytest.approx(0.05 / 0.8)
    assert paired["verdict"].startswith("b is better than a: kappa +0.06")
    assert compare_models(("b", "a"), better, worse, 5)["first"]["verdict"].startswith(
        "a is worse than b"
    )
    mixed = replays(truths, with_errors(truths, errors + np.array([5, -5, 10, -10, 5, -10])))
    assert compare_models(("a", "c"), worse, mixed, 5)["final"]["verdict"].startswith(
        "No clear difference"
    )


@pytest.mark.parametrize("classes", [5, 3])
def test_a_model_gains_nothing_by_leaving_out_the_hard_epochs(classes):
    truths = [np.arange(100) % 5] * 3
    abstaining = [np.where(np.arange(100) < 30, -1, truth) for truth in truths[:2]]
    paired = compare_models(
        ("a", "b"),
        replays(truths, with_errors(truths, [30] * 3)),
        replays(truths[:2], abstaining),
        classes,
    )
    assert (
        paired["nights"],
        paired["first"]["epochs"],
        paired["first"]["kappa"]["difference"],
    ) == (2, 140, 0)
    assert "these nights only" in paired["first"]["verdict"]


def test_each_model_named_is_scored_and_compared_with_the_first(eeg_edf):
    both = json.loads(
        run(
            "evaluate", eeg_edf, "--model", "eeg_crnn", "--model", "psg_multi", "--json", "-"
        ).stdout
    )
    alone = [
        json.loads(run("evaluate", eeg_edf, "--model", name, "--json", "-").stdout)
        for name in ("eeg_crnn", "psg_multi")
    ]
    (comparison,), earlier = both.pop("comparisons"), both.pop("earlier_models")
    assert [*earlier, both] == alone
    kappas = [comparison["first"]["kappa"][side] for side in ("baseline", "candidate")]
    assert kappas == [each["pooled"]["first"]["kappa"] for each in alone]
    assert "No model 'absent'" in refusal(
        "evaluate", eeg_edf, "--model", "eeg_crnn", "--model", "absent"
    )


def test_wake_is_trimmed_from_the_agreement_but_not_from_the_summary(eeg_edf, tmp_path):
    (tmp_path / "stages.txt").write_text("W\n" * 20 + "N2\nW\nREM\n" + "W\n" * 37)
    command = (
        "evaluate",
        eeg_edf,
        "--hypnogram",
        tmp_path / "stages.txt",
        "--json",
        tmp_path / "scores.json",
    )
    shown = run(*command, "--trim-wake", 2).stdout
    result = json.loads((tmp_path / "scores.json").read_text())
    assert (result["trim_wake_minutes"], shown.count("11 epochs, with wake trimmed to 2 min")) == (
        2,
        2,
    )
    assert "night.edf, whole recording" in shown
    assert "trimmed" not in run(*command).stdout
    assert (
        result["pooled"]["first"]["epochs"],
        result["nights"][0]["summary"]["scorer"]["recording_min"],
    ) == (11, 30)


def test_a_flag_overrides_a_full_column_and_fills_one_that_is_not(tmp_path):
    (tmp_path / "m.csv").write_text(
        "recording,hypnogram,channels,coding\na.edf,a.txt,eeg=A,rk\nb.edf,b.txt,,ucddb\n"
    )
    nights = scored_nights(find_pairs(tmp_path / "m.csv"), "eeg=B", "aasm")
    assert [(night.channels, night.coding) for night in nights] == [
        ("eeg=A", "aasm"),
        ("eeg=B", "aasm"),
    ]


def test_a_model_takes_from_a_manifest_the_roles_that_it_has_and_from_a_flag_all(eeg_edf, tmp_path):
    roles = "eeg=C4-M1,ppg=Pleth,eog2=E2"
    (tmp_path / "m.csv").write_text(
        f'recording,hypnogram,channels\n{eeg_edf},{eeg_edf.with_suffix(".hypnogram.txt")},"{roles}"\n'
    )
    assert json.loads(run("evaluate", tmp_path / "m.csv", "--json", "-").stdout)["models"] == [
        "eeg_crnn"
    ]
    assert "'ppg'" in refusal("evaluate", eeg_edf, "--model", "eeg_crnn", "--channels", roles)


def test_a_night_is_known_under_another_name_and_header(eeg_edf, tmp_path):
    content = eeg_edf.read_bytes()
    (tmp_path / "renamed.edf").write_bytes(content[:8] + b"anonymous" + content[17:])
    (tmp_path / "other.edf").write_bytes(content[:1000] + content[:999:-1])
    assert (
        night_digest(eeg_edf)
        == night_digest(tmp_path / "renamed.edf")
        != night_digest(tmp_path / "other.edf")
    )


def test_a_plot_has_the_format_of_its_ending(eeg_edf, tmp_path):
    run("evaluate", eeg_edf, "--plot", tmp_path / "x.svg")
    assert "<svg" in (tmp_path / "x.svg").read_text()
    assert "sleeprt report RUN --hypnogram FILE" in refusal(
        "evaluate", eeg_edf, "--plot", tmp_path / "x.html"
    )
    assert not (tmp_path / "x.html").exists()


def test_a_summary_keeps_one_row_for_each_night_and_model(eeg_edf, tmp_path):
    table, other = tmp_path / "nights.csv", shutil.copy(eeg_edf, tmp_path / "-other, night.edf")

    def rows_after(*arguments):
        run("score", *arguments, "--summary", table)
        rows = csv.reader(table.read_text(encoding="utf-8-sig").splitlines())
        return [(Path(file).name, model) for file, model, *_ in rows]

    first = rows_after(eeg_edf, other)
    assert first == [("file", "model"), ("night.edf", "eeg_crnn"), (other.name, "eeg_crnn")]
    table.write_bytes(
        b"\xef\xbb\xbf" + table.read_bytes().replace(b"\n", b"\r\n").rstrip()
    )  # as a spreadsheet saves it
    assert rows_after(other, eeg_edf.parent / ".." / eeg_edf.parent.name / eeg_edf.name) == first
    assert rows_after(eeg_edf, "--model", "psg_multi") == [*first, ("night.edf", "psg_multi")]
    assert rows_after(eeg_edf, "--classes", 3)[4:] == first[1:2]
    assert len(rows_after(eeg_edf, "--classes", 3)) == len(rows_after(eeg_edf)) == 5


def test_a_recording_named_as_the_summary_is_left_alone(eeg_edf, tmp_path):
    other = shutil.copy(eeg_edf, tmp_path / "other.edf")
    assert "not overwritten" in refusal("score", "--summary", other, eeg_edf)
    assert other.read_bytes() == eeg_edf.read_bytes()
