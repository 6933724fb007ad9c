"""sleeprt replaces only what it wrote itself, of the same kind, and never an input."""

import json
import os
import shutil
from pathlib import Path

import edfio
import pytest

from support import refusal, run


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    for seed, name in enumerate("ab"):
        run(
            "simulate",
            folder / f"nights/{name}.edf",
            "--hours",
            0.05,
            "--montage",
            "central",
            "--seed",
            seed,
        )
        run(
            "stream",
            "--source",
            folder / f"nights/{name}.edf",
            "--out",
            folder / f"run_{name}",
            "--record",
        )
    edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 180, "Sleep stage W")]).write(
        folder / "scored.edf"
    )
    (folder / "allocation.csv").write_text("participant,condition\nP01,real\n")
    (folder / "events.tsv").write_text("onset\tduration\ttrial_type\n0\t30\tW\n")
    (folder / "photo.png").write_bytes(b"\x89PNG\r\n\x1a\n and a holiday")
    (folder / "index.html").write_text("<!doctype html><h1>Our lab</h1>")
    return folder


@pytest.fixture(autouse=True)
def in_a_copy(lab, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(lab, tmp_path / "lab"))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "evaluate --json nights/a.edf nights/b.edf",
        "evaluate nights --json run_a/run.json",
        "evaluate nights --plot photo.png",
        "report run_a --out scored.edf",
        "report run_a --out allocation.csv",
        "report run_a --summary allocation.csv",
        "report run_a --out run_b/run.json",
        "report run_a --out events.tsv",
        "report run_a --out index.html",
        "report run_a --out photo.png",
        "score --summary nights/a.edf nights/b.edf",
        "simulate nights/a.edf --hours 0.01 --seed 9",
    ],
)
def test_a_users_file_is_replaced_only_by_force(command):
    before = contents()
    assert "--force" in refusal(*command.split())
    assert contents() == before
    run(*command.split(), "--force")
    assert sum(content != before.get(path) for path, content in contents().items()) in (1, 2)


@pytest.mark.parametrize(
    "command",
    [
        "evaluate nights --json nights/b.edf",
        "evaluate nights --json nights/a.hypnogram.txt",
        "evaluate nights --json linked.json",
        "report run_a --out run_a/run.json",
        "report run_a --out run_a/signal.edf",
        "report run_a --hypnogram scored.edf --out scored.edf",
        "score nights/a.edf --summary nights/a.edf",
        "stream --source run_a --out run_a",
    ],
)
def test_an_input_is_never_replaced(command):
    os.link("nights/a.edf", "linked.json")
    before = contents()
    assert "is an input" in refusal(*command.split(), "--force")
    assert contents() == before


def test_a_runs_own_source_is_an_input_of_its_report():
    Path("beats.csv").write_text("rr_ms\n" + "900\n960\n1010\n" * 40)
    run("stream", "--source", "beats.csv", "--out", "run")
    assert "is an input" in refusal("report", "run", "--out", "beats.csv", "--force")


def test_what_sleeprt_wrote_is_replaced_by_its_own_kind_alone():
    reports = [f"--out=night.{suffix}" for suffix in ("html", "png", "json", "csv", "tsv", "edf")]
    for _ in range(2):
        run("report", "run_a", *reports, "--summary", "table.csv")
        for picture in ("png", "svg", "pdf", "jpg"):
            run("evaluate", "nights/a.edf", "--json", "scores.json", "--plot", f"scores.{picture}")
    refusal("report", "run_a", "--out", "scores.json")
    refusal("report", "run_a", "--out", "table.csv")
    refusal("evaluate", "nights", "--json", "night.json")
    refusal("evaluate", "nights", "--plot", "night.png")


def test_stream_replaces_a_night_only_by_force_and_keeps_what_is_not_the_runs():
    Path("run_a/diary.txt").write_text("slept well")
    refusal("stream", "--source", "nights/b.edf", "--out", "run_a")
    run("stream", "--source", "nights/b.edf", "--out", "run_a", "--force")
    assert json.loads(Path("run_a/run.json").read_text())["source_name"] == "nights/b.edf"
    assert (Path("run_a/diary.txt").exists(), Path("run_a/signal.edf").exists()) == (True, False)
    Path("mine").mkdir()
    Path("mine/marks.jsonl").write_text("my own\n")
    assert "marks.jsonl exists already" in refusal(
        "stream", "--source", "nights/b.edf", "--out", "mine"
    )


@pytest.mark.parametrize(
    "command",
    [
        "stream --source nights/a.edf --source nights/b.edf",
        "evaluate nights/a.edf --hypnogram scored.edf --hypnogram events.tsv",
        "evaluate nights --stage-column a --stage-column=b",
        "evaluate nights --group a --group b",
    ],
)
def test_an_option_that_takes_one_value_is_refused_twice(command):
    assert "is given 2 times" in refusal(*command.split())


@pytest.mark.parametrize(("name", "separator"), [("epochs.csv", ","), ("ours.tsv", "\t")])
def test_a_table_of_ours_with_a_column_of_the_users_is_theirs(name, separator):
    run("report", "run_a", "--out", name)
    run("report", "run_a", "--out", name)
    Path(name).write_text(Path(name).read_text().replace("\n", f"{separator}checked\n"))
    assert "--force" in refusal("report", "run_a", "--out", name)


def test_the_summary_may_not_be_one_of_the_nights_files():
    assert "--summary" in refusal(
        "score", "nights/a.edf", "--out", "st", "--format", "csv", "--summary", "st/a.csv"
    )
