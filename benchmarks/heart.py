"""heart_gru in five folds by subject, on real people's beats and rates, beside sleepecg (train and
peers extras).

Each fold trains the bundled recipe. Its held-out nights go through `Stager` as they were measured.
"""

import argparse
import datetime
import io
import json
import os
import time
import warnings
from collections import defaultdict
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from common import data_folder, sleeprt_command

import sleeprt
from sleeprt.analysis import cohen_kappa, confusion_matrix
from sleeprt.analysis.evaluation import Comparison, compare, pooled_metrics
from sleeprt.cli.tables import print_table
from sleeprt.sleep import N2, REM, W, merge_stages
from sleeprt_sim.body import Series, as_table, beat_intervals
from sleeprt_sim.body.night import simulate_night
from sleeprt_train.corpus.heart_nights import measured
from sleeprt_train.corpus.public import load

N_FOLDS = 5
BEATS, WATCH, STILL = "MIT-BIH heartbeats", "watch heart rate and motion", "watch heart rate alone"


def staged(
    model: sleeprt.Model, series: dict[str, Series], n_epochs: int, classes: int = 5
) -> list[sleeprt.Epoch]:
    """Empty rows mark the start and the end of the scoring."""
    times_s, table = as_table(
        series | {"ends": (np.array([0.0, 30.0 * n_epochs]), np.full(2, np.nan))}
    )
    stager = sleeprt.Stager(model, channels=list(series), classes=classes)
    return stager.push(table[times_s >= 0, :-1], times_s[times_s >= 0]) + stager.flush()


def held_out(folder: Path, seed: int) -> dict[str, list[Comparison]]:
    nights = defaultdict(list)
    for fold in range(1, N_FOLDS + 1):
        run = folder / f"seed-{seed}-fold-{fold}"
        if not (run / "model.onnx").exists():
            sleeprt_command(
                "train", "heart_gru", "--fold", f"{fold}/{N_FOLDS}", "--seed", seed, "--out", run
            )
            sleeprt_command("export", run)
        model, tested = (
            sleeprt.load_model(run / "model.onnx"),
            json.loads((run / "plan.json").read_text())["nights"]["test"],
        )
        for path in sorted(
            (*data_folder().glob("slpdb_beats/*.npz"), *data_folder().glob("watch_motion/*.npz"))
        ):
            if f"{path.stem} 0" in tested:
                series, stages, subject = (
                    measured(path),
                    load(path)["stage"],
                    str(load(path)["subject"]),
                )
                alone = dict(list(series.items())[:1])
                for name, given in (
                    {BEATS: series}.items()
                    if "rr_ms" in series
                    else ((WATCH, series), (STILL, alone))
                ):
                    nights[name].append(
                        compare(path.stem, subject, stages, staged(model, given, len(stages)))
                    )
    return nights


def cross_validate(folder: Path, seeds: list[int]) -> None:
    rows, scores = [], {}
    for seed in seeds:
        nights = held_out(folder, seed)
        for name in (WATCH, STILL, BEATS):
            first, final, three = (
                pooled_metrics(nights[name], *each)
                for each in (("first", 4), ("final", 4), ("final", 3))
            )
            recalls = [each["stages"]["W"]["recall"] for each in (first, final)]
            kappas = [first["kappa"], final["kappa"], *final["ci95"]["kappa"]]
            rows.append(
                [
                    name,
                    seed,
                    len({night.subject for night in nights[name]}),
                    final["epochs"],
                    *kappas,
                    *recalls,
                    three["kappa"],
                ]
            )
            scores.setdefault(
                f"four-class kappa, {name}, 5 folds by subject, look-ahead 10", final["kappa"]
            )
    (folder / "scores.json").write_text(json.dumps(scores))
    titles = [
        "seed",
        "people",
        "epochs",
        "first",
        "final",
        "95% from",
        "to",
        "W, first",
        "W, final",
        "3 classes",
    ]
    print_table([["kappa in 4 classes, and recall", *titles], *sorted(rows)])


def sleepecg_kappas() -> dict[str, float]:
    """Its classifiers learned from MESA, and look 150 s ahead.

    Each patient is given as a man of 43, at 23:00.
    """
    os.environ["KERAS_BACKEND"] = "torch"
    import sleepecg

    kappas, stage_of = {}, {"UNDEFINED": -1, "NREM": N2, "REM": REM, "WAKE": W}
    for name in ("wrn-gru-mesa", "wrn-gru-mesa-weighted"):
        classifier, confusion = sleepecg.load_classifier(name, "SleepECG"), np.zeros((3, 3), int)
        for record in map(load, sorted(data_folder().glob("slpdb_beats/*.npz"))):
            night = sleepecg.SleepRecord(sleep_stage_duration=30, heartbeat_times=record["beat_s"])
            night.recording_start_time = datetime.time(23)
            night.subject_data = sleepecg.SubjectData(gender=sleepecg.Gender.MALE, age=43)
            with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
                given = np.array(
                    [stage_of[each] for each in sleepecg.stage(classifier, night, "str")]
                )
            n_epochs = min(len(given), len(record["stage"]))
            confusion += confusion_matrix(
                *(merge_stages(each[:n_epochs], 3) for each in (record["stage"], given)), 3
            )
        kappas[f"sleepecg's {name} on the {BEATS}, 3 classes"] = cohen_kappa(confusion)
    return kappas


def costs_ms() -> dict[str, float]:
    """Of an epoch through `Stager`, the least of five turns each."""
    eeg = simulate_night(0, 100, "central", 256).source.signals[0].astype(float)
    times_s, lengths_ms = beat_intervals(
        load(data_folder() / "slpdb_beats" / "slp04.npz")["beat_s"]
    )
    beats = np.column_stack((lengths_ms, times_s))[times_s < 3001]
    rows = np.column_stack((eeg, np.arange(len(eeg)) / 256))
    work = {
        "heart_gru, a beat a push": (["rr_ms"], None, np.split(beats, len(beats))),
        "eeg_crnn, 12 samples a push": (["C4-M1"], 256, np.split(rows, len(rows) // 12)),
        "heart_gru, an epoch a push": (["rr_ms"], None, np.array_split(beats, 100)),
        "eeg_crnn, an epoch a push": (["C4-M1"], 256, np.split(rows, 100)),
    }
    costs = dict.fromkeys(work, np.inf)
    for name, (channels, rate_hz, packets) in 5 * list(work.items()):
        stager, began_s = (
            sleeprt.Stager(name.split(",")[0], channels=channels, rate_hz=rate_hz),
            time.process_time(),
        )
        for packet in packets:
            stager.push(packet[:, 0], packet[:, 1])
        costs[name] = min(costs[name], 10 * (time.process_time() - began_s))
    return {f"{name}: CPU ms an epoch": cost for name, cost in costs.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--folds",
        type=Path,
        metavar="DIR",
        help="train the folds here; without it, only the peer and the cost",
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    if arguments.folds:
        cross_validate(arguments.folds, arguments.seeds)
    print_table((sleepecg_kappas() | costs_ms()).items())
