import json
import random
import resource
import time

import pyedflib

from sleeprt import load_model
from support import lines_of, refusal, replayed, stages, started, stream, write_edf


def kept(folder):
    return lines_of((folder / "epochs.jsonl").read_text().rpartition("\n")[0])


def without_latency(lines):
    return [line | {"latency_ms": 0} for line in lines]


def test_the_folder_holds_the_printed_lines_the_settings_and_the_models_identity(eeg_edf, tmp_path):
    assert stream(eeg_edf, "--out", tmp_path / "run") == kept(tmp_path / "run")
    settings = json.loads((tmp_path / "run" / "run.json").read_text())
    assert (settings["format"], settings["model"]["sha256"]) == (1, load_model("eeg_crnn").sha256)


def test_a_run_is_never_overwritten_nor_continued_with_other_settings(eeg, eeg_edf, tmp_path):
    lines = stream(eeg_edf, "--out", tmp_path, "--epochs", 5)
    assert "--resume" in refusal("stream", "--source", eeg_edf, "--out", tmp_path)
    assert "classes" in refusal(
        "stream", "--source", eeg_edf, "--out", tmp_path, "--resume", "--classes", 3
    )
    other = write_edf(tmp_path / "other.edf", [("EEG C4-M1", eeg[::-1], 128)])
    assert "fingerprint" in refusal("stream", "--source", other, "--out", tmp_path, "--resume")
    assert kept(tmp_path) == lines
    (tmp_path / "run.json").write_text('{"format": 99}')
    assert "Upgrade" in refusal("report", tmp_path)


def test_two_processes_cannot_write_one_folder(eeg_edf, tmp_path):
    with started(
        "stream", "--source", eeg_edf, "--out", tmp_path, "--speed", 10, "--format", "jsonl"
    ) as first:
        first.stdout.readline()
        assert "Another sleeprt" in refusal(
            "stream", "--source", eeg_edf, "--out", tmp_path, "--resume"
        )


def test_killed_again_and_again_a_replay_loses_and_repeats_nothing(eeg_edf, tmp_path):
    flags = ["--out", tmp_path, "--record", "--resume", "--lookahead", 2]
    rng = random.Random(0)
    for _ in range(6):
        with started(
            "stream", "--source", eeg_edf, "--format", "jsonl", "--speed", 2000, *flags
        ) as process:
            printed = process.stdout.readline()
            time.sleep(rng.uniform(0, 0.08))
            process.kill()
            assert all(line in kept(tmp_path) for line in lines_of(printed + process.stdout.read()))
        with pyedflib.EdfReader(str(tmp_path / "signal.edf")) as reader:
            assert reader.file_duration >= kept(tmp_path)[-1]["onset_s"] + 30
    with (tmp_path / "epochs.jsonl").open("a") as results:
        results.write('{"epoch": 4')
    stream(eeg_edf, *flags)
    unbroken = stream(eeg_edf, "--lookahead", 2)
    assert without_latency(kept(tmp_path)) == without_latency(unbroken)
    assert stages(stream(tmp_path, "--lookahead", 2)) == stages(unbroken)


def test_a_full_disk_is_reported_staging_goes_on_and_the_folder_catches_up(eeg_edf, tmp_path):
    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, resource.RLIM_INFINITY))

    flags = ["--format", "jsonl", "--out", tmp_path, "--record", "--speed", 400]
    with started("stream", "--source", eeg_edf, *flags, preexec_fn=small_files) as process:
        printed = "".join(process.stdout.readline() for _ in range(20))
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        printed += process.stdout.read()
        notes = process.stderr.read()
    assert notes.count("the run folder failed") == notes.count("the recording failed") == 1
    assert len(lines_of(printed)) == 60
    assert kept(tmp_path) == lines_of(printed)
    assert replayed(tmp_path)[-1].quality == "ok"


def test_a_resumed_night_keeps_its_channels_where_others_would_be_chosen_now(eeg, tmp_path):
    path = write_edf(
        tmp_path / "night.edf", [("C4-P4", eeg[: 4 * 3840], 128), ("C4-A1", eeg[-4 * 3840 :], 128)]
    )
    whole = stream(path, "--channels", "eeg=C4-P4")
    stream(path, "--channels", "eeg=C4-P4", "--out", tmp_path / "run", "--epochs", 2)
    resumed = stream(path, "--out", tmp_path / "run", "--resume")
    assert [line["probabilities"] for line in resumed] == [
        line["probabilities"] for line in whole[2:]
    ]
