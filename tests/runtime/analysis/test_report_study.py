"""What a report says of leads, lights, a scorer, cues and marks, and the table of nights."""

import csv
import json
import os
import re
import shutil
from datetime import datetime, time, timezone

import edfio
import numpy as np
import pytest

from sleeprt.analysis.report.findings import quality_rows
from sleeprt.analysis.report.from_signal import drawn_from_signal
from sleeprt.hypnograms import read_hypnogram
from sleeprt.nights.reading import read_night
from support import ROOT, refusal, run, stream, write_edf

EPOCH = 3840


def reported(folder, suffix, *flags, **options):
    run("report", folder, "--out", target := folder.parent / f"out{suffix}", *flags, **options)
    return json.loads(target.read_text()) if suffix == ".json" else target.read_text()


def write_lines(path, keys, *rows):
    path.write_text(
        "".join(json.dumps(dict(zip(keys.split(), row, strict=True))) + "\n" for row in rows)
    )


def rows_of(path, **options):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, **options))


@pytest.fixture(scope="module")
def staged(eeg, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    path = write_edf(folder / "night.edf", [("C4-M1", eeg, 128, "uV")], starttime=time(23, 0))
    stream(
        path,
        "--out",
        folder / "run",
        "--trigger",
        "any=NREM,arousal=15",
        "--cue",
        "click=any,phase=0,sham",
    )
    return folder / "run"


@pytest.fixture
def night(staged, tmp_path):
    """With cues, arousals and marks whose figures can be counted by eye."""
    folder = shutil.copytree(staged, tmp_path / "run")
    cues = [("click", at_s, True, "a.wav", False) for at_s in (10.0, 1500.0, 1503.0, 1700.0)]
    write_lines(folder / "cues.jsonl", "cue at_s sham sound played", *cues)
    write_lines(
        folder / "cues_dropped.jsonl",
        "cue at_s sham sound cause",
        ("click", 1600.0, True, None, "too late"),
    )
    write_lines(folder / "arousals.jsonl", "at_s", (1499.0,), (1505.0,), (1602.0,), (1720.0,))
    marks = [("lights_off", 120.0, ""), ("note", 200.0, '=1+1\t"N3"\nW'), ("lights_on", 1740.0, "")]
    write_lines(folder / "marks.jsonl", "kind at_s text by", *((*mark, "page") for mark in marks))
    return folder


def test_each_lead_that_served_has_its_own_true_row(eeg, tmp_path):
    first = eeg.copy()
    first[10 * EPOCH : 13 * EPOCH] = 0
    path = write_edf(
        tmp_path / "night.edf", [("C4-M1", first, 128), ("F4-M1", eeg, 128), ("O2-M1", eeg, 128)]
    )
    stream(path, "--model", "eeg_crnn", "--out", tmp_path / "run")
    assert quality_rows(read_night(tmp_path / "run")) == [
        ("C4-M1", "95 % clean", "in use for 24 min; flat, 1.5 min"),
        ("F4-M1", "100 % clean", ""),
        ("O2-M1", "100 % clean of 6 min", "in use for 6 min"),
    ]
    (tmp_path / "run" / "quality.jsonl").unlink()  # as in a folder of the first releases
    assert [row[:2] for row in quality_rows(read_night(tmp_path / "run"))] == [
        ("C4-M1", "98 % clean of 24 min"),
        ("F4-M1", "100 % clean"),
        ("O2-M1", "100 % clean of 6 min"),
    ]


@pytest.mark.parametrize("release", ["ca9c2e7", "afe223e"])
def test_a_releases_folders_keep_their_spectrogram(release, monkeypatch):
    monkeypatch.chdir(folder := ROOT / "tests" / "releases" / release)
    for kind in ("live", "replay")[
        : 2 if release == "ca9c2e7" else 1
    ]:  # the second names its file by a whole path
        assert drawn_from_signal(read_night(folder / kind)).spectrogram


def test_a_replaced_file_gives_no_spectrogram_and_the_report_says_why(eeg, tmp_path):
    stream(
        path := write_edf(tmp_path / "night.edf", [("C4-M1", eeg, 128)]), "--out", tmp_path / "run"
    )
    assert 'aria-label="Spectrogram"' in reported(tmp_path / "run", ".html")
    for label, samples in (("C4-M1", eeg[::-1]), ("C4-M1", eeg[:-EPOCH]), ("F4-M1", eeg)):
        write_edf(path, [(label, samples, 128)])
        page = reported(tmp_path / "run", ".html")
        assert 'aria-label="Spectrogram"' not in page
        assert "night.edf has changed since it was staged" in page


def test_long_labels_that_a_recording_makes_alike_keep_their_own_spectrogram(eeg, tmp_path):
    labels = ["Stirnband Verstärker A", "Stirnband Verstärker B"]
    times_s = np.arange(4 * EPOCH) / 128
    table = np.c_[times_s, 50 * np.sin(2 * np.pi * 20.1 * times_s), eeg[: len(times_s)]]
    np.savetxt(
        path := tmp_path / "night.csv",
        table,
        "%.7f",
        ",",
        header=",".join(["time", *labels]),
        comments="",
    )
    stream(
        path,
        "--channels",
        f"eeg={labels[1]},eeg2={labels[0]}",
        "--model",
        "psg_multi",
        "--out",
        tmp_path / "run",
        "--record",
    )
    path.unlink()
    spectrogram = drawn_from_signal(read_night(tmp_path / "run")).spectrogram
    assert spectrogram.label == labels[1]
    assert spectrogram.levels_db.mean(axis=0).argmax() < 40  # below 13 Hz


def test_lights_outside_the_night_are_said_to_be_and_a_doubtful_time_is_asked_about(staged):
    shown = " ".join(
        run("report", staged, "--lights-off", "22:40", "--lights-on", "06:00").stdout.split()
    )
    assert shown.startswith("23:00 to 23:30")
    assert "Lights off is 20.0 min before the first epoch" in shown
    assert "Lights on is 390.0 min after the last epoch" in shown
    advice = re.search(
        r"Write (\S+) for the one, or (\S+) for", refusal("report", staged, "--lights-off", "23.10")
    )
    assert [
        reported(staged, ".json", "--lights-off", text)["recording_min"] for text in advice.groups()
    ] == [20, 29.5]


def test_a_time_of_day_after_a_change_of_summer_time_is_the_clocks(night):
    began = datetime(
        2026, 3, 29, 0, 50, tzinfo=timezone.utc
    )  # ten minutes before 02:00 becomes 03:00 in Berlin
    lines = (night / "epochs.jsonl").read_text().splitlines()
    (results := night / "moved.jsonl").write_text(
        "".join(json.dumps(json.loads(line) | {"time": began.isoformat()}) + "\n" for line in lines)
    )
    berlin = os.environ | {"TZ": "CET-1CEST,M3.5.0,M10.5.0/3"}
    assert reported(results, ".json", "--lights-on", "03:05", env=berlin)["recording_min"] == 15


def test_a_night_staged_without_eeg_says_what_that_costs(ppg, staged, tmp_path):
    stream(
        write_edf(tmp_path / "pulse.edf", [("Pleth", ppg[: 6 * 1920], 64)]),
        "--out",
        tmp_path / "run",
    )
    assert "misses much of the wake" in reported(tmp_path / "run", ".json")["notes"][0]
    assert "misses much of the wake" not in reported(staged, ".html")


@pytest.mark.parametrize("classes", [5, 4])
def test_beside_a_scorer_the_figures_are_those_of_evaluate(eeg_edf, tmp_path, classes):
    stream(eeg_edf, "--out", tmp_path / "run", "--classes", classes)
    ours = reported(
        tmp_path / "run", ".json", "--hypnogram", eeg_edf.with_suffix(".hypnogram.txt")
    )["agreement"]
    (theirs,) = json.loads(run("evaluate", eeg_edf, "--classes", classes, "--json", "-").stdout)[
        "nights"
    ]
    assert all(ours[key] == theirs["final"][key] for key in ("kappa", "confusion", "epochs"))
    assert all(
        ours[side]["stage_min"] == theirs["summary"][side]["stage_min"]
        for side in ("scorer", "model")
    )


def test_a_scoring_that_starts_later_in_fewer_classes_is_put_on_the_runs_clock(staged, tmp_path):
    epochs = read_night(staged).epochs[10:50]
    shares = [(e.probabilities["W"], e.probabilities["REM"]) for e in epochs]
    names = [("Wake", "REM", "NREM")[np.argmax([w, rem, 1 - w - rem])] for w, rem in shares]
    rows = "".join(
        f"{epoch.time:%H:%M:%S},{name}\n" for epoch, name in zip(epochs, names, strict=True)
    )
    (scored := tmp_path / "scored.csv").write_text(f"time,stage\n{rows}")
    found = reported(staged, ".json", "--hypnogram", scored)["agreement"]
    assert (found["classes"], found["kappa"], found["from_s"], found["to_s"]) == (
        ["W", "NREM", "REM"],
        1,
        300,
        1500,
    )
    assert found["scorer"]["sleep_latency_min"] == found["model"]["sleep_latency_min"]
    assert "never overwritten" in refusal("report", staged, "--hypnogram", scored, "--out", scored)
    assert "scores no epoch" in refusal("report", staged, "--hypnogram", scored, "--lights-on", 120)


def test_cues_on_a_known_wave_are_found_at_its_trough(night, tmp_path):
    wave = 60 * np.cos(
        2 * np.pi * (np.arange(60 * EPOCH) / 128 - 0.5)
    )  # every cue is at a whole second
    write_edf(night / "signal.edf", [("C4-M1", wave, 128, "uV")])
    assert "0 % of 4 cues within 45° of 0°" in (page := reported(night, ".html"))
    assert re.search("mean -?1(79|80)°, resultant length 1.00", page)
    assert drawn_from_signal(read_night(night)).landings["click"].mean_eeg[128] == pytest.approx(
        -60, abs=3
    )


def test_marks_set_the_lights_and_the_exports_have_cues_and_marks(night):
    stages = {epoch.index: epoch.stage for epoch in read_night(night).epochs}
    summary = reported(night, ".json")
    assert summary["recording_min"] == 27
    by_stage = dict.fromkeys(summary["cues"]["click"]["by_stage"], 0)
    for index in (0, 50, 50, 56):
        by_stage[stages[index]] += 1
    counts = {"given": 4, "played": 0, "dropped": {"too late": 1}, "arousals_after": 1}
    assert summary["cues"]["click"] == {"sham": True, "by_stage": by_stage, **counts}
    assert "4 sham" in reported(night, ".html")
    assert "sham" not in run("report", night).stdout

    reported(night, ".tsv")
    events = rows_of(night.parent / "out.tsv", delimiter="\t")
    cues = [
        (e["onset"], e["sham"], e["played"], e["sound"])
        for e in events
        if e["trial_type"] == "cue_click"
    ]
    assert cues == [(onset, "1", "0", "a.wav") for onset in ("10", "1500", "1503", "1700")]
    assert [event["text"] for event in events if event["trial_type"] == "note"] == ['\'=1+1 "N3" W']

    run("report", night, "--out", exported := night.parent / "out.edf")
    assert 'Note: =1+1 "N3" W' in [each.text for each in edfio.read_edf(exported).annotations]
    again = read_hypnogram(exported)
    assert (again.lights, again.epoch_names()[4:]) == (
        (120, 1740),
        [stages[index] for index in range(4, 58)],
    )


def test_the_table_has_a_row_for_each_night_however_often_it_is_made(night, eeg_edf, tmp_path):
    settings = json.loads((night / "run.json").read_text())
    (night / "run.json").write_text(json.dumps(settings | {"participant": "=p1"}))
    stream(eeg_edf, "--classes", 4, "--out", plain := tmp_path / "plain")
    (shutil.copytree(night, broken := tmp_path / "broken") / "run.json").write_text('{"format": 1}')
    table = tmp_path / "nights.csv"
    assert (
        "broken is left out"
        in run("report", broken, night, plain, "--summary", table, code=2).stderr
    )
    first, second = rows_of(table)
    wanted = {
        "run": "run",
        "participant": "'=p1",
        "lights_off": "23:02:00",
        "recording_min": "27.0",
        "arousals": "4",
    }
    wanted |= {
        "cue_click_given": "4",
        "cue_click_sham": "1",
        "cue_click_arousals_after": "1",
        "LIGHT_min": "",
    }
    assert {title: first[title] for title in wanted} == wanted
    assert (
        sum(int(count) for title, count in first.items() if title.startswith("cue_click_in_")) == 4
    )
    assert 0 < float(first["trigger_any_min"]) < 27
    assert (second["run"], second["cue_click_given"], second["ok_min"]) == ("plain", "", "30.0")

    lines = table.read_text().splitlines()
    table.write_text(
        "\ufeff"
        + "".join(f"{line},{cell}\r\n" for line, cell in zip(lines, ("recall", -3, 5), strict=True))
    )
    run("report", night, table, f"{plain}/../run", "--summary", table, "--lights-off", "23:03")
    assert [(row["run"], row["recording_min"], row["recall"]) for row in rows_of(table)] == [
        ("run", "26.0", "-3"),
        ("plain", "30.0", "5"),
    ]
    table.write_text("name;score\nanna;3\n")
    assert "not overwritten" in refusal("report", night, "--summary", table)
    assert "one night" in refusal("report", night, plain, "--out", tmp_path / "both.html")
