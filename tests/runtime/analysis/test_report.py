import csv
import json
import os
from datetime import datetime, time

import edfio
import numpy as np
import pytest

from sleeprt.hypnograms.summary import sleep_summary
from sleeprt.sleep.stages import STAGES
from support import refusal, run, stream, write_edf
from support_lsl import write_xdf

BERLIN = os.environ | {"TZ": "CET-1CEST,M3.5.0,M10.5.0/3"}


def summary_of(path, *flags, **options):
    run("report", path, "--out", target := path.parent / "summary.json", *flags, **options)
    return json.loads(target.read_text())


def test_one_stray_epoch_moves_the_aasm_latency_but_not_the_persistent_one_and_is_pointed_out():
    stages = ["W"] * 4 + ["N1"] + ["W"] * 15 + ["N2"] * 20 + ["W", None, "W", "REM", "REM", "W"]
    shares = [stage and dict.fromkeys(STAGES, 0.1) | {stage: 0.6} for stage in stages]
    summary = sleep_summary(stages, STAGES, datetime(2026, 1, 5, 23, 50), shares)
    assert (
        summary["sleep_latency_min"],
        summary["persistent_sleep_latency_min"],
        summary["awakenings"],
    ) == (2, 10, 2)
    assert (summary["sleep_onset_time"], summary["final_waking_time"]) == ("23:52:00", "00:12:30")
    assert (
        "one lone epoch (probability 0.90); without such epochs it would be 10 min"
        in summary["notes"][0]
    )
    assert "REM latency rests on 2 uncertain epochs" in summary["notes"][1]


@pytest.mark.parametrize(
    "words",
    [("Lights off", "Lights on"), ("LIGHTS OUT@@EEG F4-A1", "Light On"), ("Licht aus", "Licht an")],
)
def test_lights_in_the_recording_set_the_time_in_bed_unless_flags_do(eeg, tmp_path, words):
    notes = [
        edfio.EdfAnnotation(at_s, None, text) for at_s, text in zip((120, 540), words, strict=True)
    ]
    path = write_edf(tmp_path / "night.edf", [("C4-M1", eeg[: 20 * 3840], 128)], annotations=notes)
    stream(path, "--out", tmp_path / "run")
    path.unlink()
    assert summary_of(tmp_path / "run")["recording_min"] == 7
    assert summary_of(tmp_path / "run", "--lights-off", 60)["recording_min"] == 8


def test_a_scorers_hypnogram_is_reported_and_a_recording_is_sent_to_be_staged(eeg_edf, tmp_path):
    (tmp_path / "scored.txt").write_text("W\nW\nLight\nDeep\nW\nREM\n?\n")
    shown = run("report", tmp_path / "scored.txt").stdout
    assert "LIGHT" in shown
    assert "the scorer" in (tmp_path / "scored.html").read_text()
    summary = summary_of(tmp_path / "scored.txt")
    assert (summary["recording_min"], summary["sleep_min"], summary["awakenings"]) == (3, 1.5, 1)
    assert "--out RUN" in refusal("report", eeg_edf)


def test_people_see_local_time_with_its_zone_and_lines_keep_their_offset(ppg, tmp_path):
    unix_s = 1_767_650_400 + np.arange(20 * 1920) / 64  # 22:00 UTC on 5 January 2026
    np.savetxt(
        path := tmp_path / "pulse.csv",
        np.c_[unix_s, ppg[: len(unix_s)]],
        "%.6f",
        ",",
        header="time,ppg",
        comments="",
    )
    shown = run("stream", "--source", path, "--out", tmp_path / "run", env=BERLIN).stdout
    assert "times are CET\n    0  23:00:00" in shown
    assert '"2026-01-05T22:00:00+00:00"' in (tmp_path / "run" / "epochs.jsonl").read_text()
    assert "2026-01-05, 23:00 to 23:10 CET" in run("report", tmp_path / "run", env=BERLIN).stdout
    assert summary_of(tmp_path / "run", "--lights-off", "23:04", env=BERLIN)["recording_min"] == 6


def test_the_placeholder_date_of_edf_is_never_shown(eeg, tmp_path):
    stream(
        write_edf(tmp_path / "night.edf", [("C4-M1", eeg, 128)], starttime=time(23, 50)),
        "--out",
        tmp_path / "run",
    )
    shown = run("report", tmp_path / "run").stdout
    assert "23:50 to 00:20" in shown
    assert "1985-" not in shown + (tmp_path / "run" / "report.html").read_text()


def test_the_terminal_keeps_to_80_columns_and_shows_an_epoch_again_only_if_it_changed(
    eeg, tmp_path
):
    leads = [
        (f"EEG {site}-M1 left", eeg * (site == "C4") + (np.arange(len(eeg)) == 0), 128)
        for site in ("C4", "F4")
    ]
    path = write_edf(
        tmp_path / "night.edf",
        [*leads, ("EOG E1-M2 left", leads[1][1], 128), ("Chin1-Chin2", leads[1][1], 128)],
    )
    rows, lines = (
        run("stream", "--source", path, "--lookahead", 3).stdout.splitlines(),
        stream(path, "--lookahead", 3),
    )
    assert max(map(len, rows)) < 80
    n_changed = len({(line["epoch"], line["stage"]) for line in lines}) - 60
    assert (sum("provisional" in row for row in rows), sum("revised" in row for row in rows)) == (
        60,
        n_changed,
    )


def test_score_and_evaluate_give_the_reports_figures_for_each_night(eeg_edf, short_night, tmp_path):
    stream(eeg_edf, "--out", tmp_path / "run")
    summary = summary_of(tmp_path / "run")
    del summary["format"]
    both = json.loads(run("evaluate", eeg_edf, "--json", "-").stdout)["nights"][0]["summary"]
    assert both["model"] == summary
    assert both["scorer"]["sleep_min"] == np.count_nonzero(short_night.stages) / 2
    run("score", eeg_edf, "--summary", tmp_path / "stages" / "summary.csv")
    run("score", eeg_edf, "--summary", tmp_path / "stages" / "summary.csv")
    with (tmp_path / "stages" / "summary.csv").open() as file:
        assert [float(row["sleep_min"]) for row in csv.DictReader(file)] == [summary["sleep_min"]]


def test_the_staged_stream_of_an_xdf_file_is_found_again_for_the_spectrogram_and_the_phases(
    eeg, eeg_edf, tmp_path
):
    still = "Bed ACC", "A1", 10, np.arange(600) / 10, np.tile([0.0, 0, 1], (600, 1))
    path = write_xdf(
        tmp_path / "night.xdf", [still, ("Bed", "A1", 128, np.arange(len(eeg)) / 128, eeg[:, None])]
    )
    path.with_suffix(".hypnogram.txt").write_text(eeg_edf.with_suffix(".hypnogram.txt").read_text())
    flags = ("--channels", "eeg=ch1", "--trigger", "any=N2+N3", "--cue", "click=any,phase=0")
    assert json.loads(run("evaluate", path, *flags, "--json", "-").stdout)["cues"]["click"][
        "phase"
    ]["mean_eeg"]
    stream(path, *flags, "--out", tmp_path / "run")
    assert "spectrogram" not in run("report", tmp_path / "run").stderr
