import csv
import io
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import click
import mne
import numpy as np
import pytest

from sleeprt.cli import commands
from sleeprt.hypnograms.read import read_hypnogram
from sleeprt.models.loading import BUNDLED, BUNDLED_NAMES
from sleeprt.sleep.stages import STAGES
from support import COMMAND, lines_of, refusal, run, stages, started, stream, unique_name, write_edf


def timeless(lines):
    return [
        {key: value for key, value in line.items() if key not in ("latency_ms", "file")}
        for line in lines
    ]


def test_a_jsonl_line_has_the_promised_keys_and_the_choice_goes_to_stderr(eeg_edf):
    done = run("stream", "--source", eeg_edf, "--format", "jsonl", "--epochs", 42)
    lines = lines_of(done.stdout)
    assert list(lines[-1])[:8] == [
        "epoch",
        "onset_s",
        "time",
        "stage",
        "probabilities",
        "final",
        "quality",
        "latency_ms",
    ]
    assert list(lines[-1].values())[:3] == [41, 1230.0, "2000-01-01T23:20:30"]
    assert "eeg='EEG C4-M1'" in done.stderr


def test_text_and_csv_give_the_same_stages(eeg_edf):
    expected = stages(stream(eeg_edf))
    assert (
        stages(
            csv.DictReader(
                io.StringIO(run("stream", "--source", eeg_edf, "--format", "csv").stdout)
            )
        )
        == expected
    )
    assert [
        line.split()[2] for line in run("stream", "--source", eeg_edf).stdout.splitlines()[1:]
    ] == expected


def test_each_kind_of_bad_input_gets_one_message_and_exit_code_2(eeg_edf, tmp_path):
    (tmp_path / "photo.edf").write_bytes(np.random.default_rng(0).bytes(5000))
    (tmp_path / "broken.onnx").write_bytes((BUNDLED / "eeg_crnn.onnx").read_bytes()[:9999])
    for flags, message in [
        ([tmp_path / "none.edf"], "No such file"),
        ([tmp_path / "photo.edf"], "not a readable EDF"),
        ([tmp_path / "broken.onnx"], "neither text nor"),
        ([eeg_edf, "--model", "ppg_crnn"], "'EEG C4-M1'"),
        ([eeg_edf, "--model", "best"], "eeg_crnn, ppg_crnn"),
        ([eeg_edf, "--model", tmp_path / "broken.onnx"], "damaged"),
        ([eeg_edf, "--backend", "cuda"], "the backend cpu"),
        ([eeg_edf, "--record"], "--out"),
        ([eeg_edf, "--speed", "nan"], "above zero"),
        ([f"lsl:{unique_name()}", "--wait", 1], "No LSL stream"),
    ]:
        assert message in refusal("stream", "--source", *flags)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_ends_cleanly_with_the_final_answers(eeg_edf, number):
    with started(
        "stream", "--source", eeg_edf, "--speed", 100, "--lookahead", 5, "--format", "jsonl"
    ) as process:
        first = process.stdout.readline()
        process.send_signal(number)
        lines = lines_of(first + process.stdout.read())
        assert process.wait() == 0
        assert "Traceback" not in process.stderr.read()
    assert 0 < sum(line["final"] for line in lines) == len(lines) / 2 < 60


def test_a_closed_pipe_ends_cleanly(eeg_edf):
    with started("stream", "--source", eeg_edf, "--speed", 100) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.wait(15) == 0
        assert "rror" not in process.stderr.read()


def test_labels_stay_text_in_terminals_and_spreadsheets(eeg, tmp_path):
    path = write_edf(tmp_path / "odd.edf", [("=1+1 EEG ##[2J", eeg[:3840] * 0, 128)])
    path.write_bytes(path.read_bytes().replace(b"##", b"\x1b\x1b"))
    done = run("stream", "--source", path)
    assert "\x1b" not in done.stdout + done.stderr
    (row,) = csv.DictReader(io.StringIO(run("stream", "--source", path, "--format", "csv").stdout))
    assert row["reason"].startswith("'=1+1")


def test_every_help_has_an_example():
    context = click.Context(commands)
    names = commands.list_commands(context)
    listed = (
        "bench check crossval demo doctor emulate evaluate export fetch import models play "
        "report score simulate"
    )
    assert set(names) == {*listed.split(), "stream", "train", "tune"}
    for name in names:
        assert (
            f"  sleeprt {name}"
            in commands.get_command(context, name).get_help(context).partition("Example")[2]
        )


def test_score_gives_streams_results_and_a_bad_file_stops_nothing(eeg_edf, tmp_path):
    (tmp_path / "bad.edf").write_text("no")
    copy = shutil.copy(eeg_edf, tmp_path / "night.edf")
    done = run("score", eeg_edf, tmp_path / "bad.edf", copy, "--jobs", 2, code=2)
    expected = timeless(stream(eeg_edf))
    assert timeless(lines_of(done.stdout)) == expected * 2
    assert "bad.edf" in done.stderr
    run("score", eeg_edf, copy, "--out", tmp_path / "out")
    assert [timeless(lines_of(file.read_text())) for file in (tmp_path / "out").iterdir()] == [
        expected
    ] * 2
    assert "exists" in refusal("score", eeg_edf, copy, "--out", tmp_path / "out")


def test_scores_csv_has_the_heart_rate_where_streams_has(eeg_edf, tmp_path):
    run("simulate", strap := tmp_path / "strap.csv", "--montage", "beats", "--hours", 0.1)
    titles = run("stream", "--source", strap, "--format", "csv").stdout.splitlines()[0]
    assert titles.endswith(",heart_rate_bpm")
    assert run("score", strap, "--format", "csv").stdout.splitlines()[0] == f"file,{titles}"
    run("score", eeg_edf, strap, "--format", "csv", "--out", out := tmp_path / "out")
    assert [titles in (out / name).read_text() for name in ("night.csv", "strap.csv")] == [
        False,
        True,
    ]


def test_evaluate_pools_nights_and_groups_and_draws_them(eeg_edf, short_night, tmp_path):
    scoring = eeg_edf.with_suffix(".hypnogram.txt")
    shutil.copy(eeg_edf, tmp_path / "b.edf")
    (tmp_path / "list.csv").write_text(
        f"recording,hypnogram,ahi\n{eeg_edf},{scoring},mild\nb.edf,{scoring},severe\n"
    )
    done = run(
        "evaluate",
        tmp_path / "list.csv",
        "--group",
        "AHI",
        "--lookahead",
        3,
        "--json",
        tmp_path / "e.json",
        "--plot",
        tmp_path / "e.png",
    )
    result = json.loads((tmp_path / "e.json").read_text())
    accuracy = np.mean(
        [STAGES.index(stage) for stage in stages(stream(eeg_edf))] == short_night.stages
    )
    assert (
        result["pooled"]["first"]["accuracy"]
        == result["groups"]["mild"]["first"]["accuracy"]
        == accuracy
    )
    assert result["pooled"]["final"]["epochs"] == 120
    assert "group severe" in done.stdout
    assert (tmp_path / "e.png").read_bytes().startswith(b"\x89PNG")


def test_report_exports_open_in_other_tools(eeg_edf, tmp_path):
    expected = stages(stream(eeg_edf, "--out", tmp_path / "run"))
    targets = [tmp_path / f"night.{suffix}" for suffix in ("edf", "tsv", "csv", "png")]
    run("report", tmp_path / "run", *(f"--out={target}" for target in targets))
    notes = mne.read_annotations(targets[0])
    by_mne = np.repeat(
        [text.split()[-1] for text in notes.description], (notes.duration / 30).astype(int)
    )
    assert by_mne.tolist() == [stage.replace("REM", "R") for stage in expected]
    for target in targets[:3]:
        assert [STAGES[stage] for stage in read_hypnogram(target).on_epochs()] == expected
    assert "never overwritten" in refusal("report", tmp_path / "run", "--out", eeg_edf)


def test_report_counts_from_lights_off_to_lights_on(eeg_edf, tmp_path):
    expected = stages(stream(eeg_edf, "--out", tmp_path / "run"))[4:50]
    run(
        "report",
        tmp_path / "run",
        "--lights-off",
        "23:02",
        "--lights-on",
        1500,
        "--out",
        tmp_path / "summary.json",
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["recording_min"], summary["stage_min"]["N2"]) == (23, expected.count("N2") / 2)
    assert "lights" in refusal("report", tmp_path / "run", "--lights-off", "03:00")


def test_models_doctor_and_bench_describe_the_bundle():
    cards = json.loads(run("models", "--json").stdout)
    assert [card["name"] for card in cards] == list(BUNDLED_NAMES)
    assert all(
        card["training_data"]
        and card["limits"]
        and card["scores"]
        and min(card["cost"].values()) > 0
        for card in cards
    )
    assert "not validated on real scored PPG" in " ".join(run("models", "ppg_crnn").stdout.split())
    assert run("doctor").stdout.count("runs on the CPU") == len(BUNDLED_NAMES)
    (row,) = json.loads(run("bench", "--model", "eeg_crnn", "--epochs", 5, "--json").stdout)
    assert list(row["latency_ms"]) == ["total", "timeline", "conditioning", "model", "revision"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_behind_stdout_is_reported_and_the_run_folder_is_still_filled(
    eeg_edf, tmp_path
):
    with Path("/dev/full").open("w") as full:
        command = [*COMMAND, "stream", "--source", eeg_edf, "--out", tmp_path]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert "No space left" in done.stderr
    assert len((tmp_path / "epochs.jsonl").read_text().splitlines()) == 60


def test_doctor_survives_an_onnx_runtime_that_aborts_on_import(tmp_path):
    (tmp_path / "onnxruntime.py").write_text("import os; os.abort()")
    said = run(
        "doctor", code=1, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}
    ).stdout
    assert "FAILED on import (exit code -6)" in said
    assert "liblsl" in said
