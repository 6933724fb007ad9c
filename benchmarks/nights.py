"""heart_gru on a night that is not the first thing in its stream. Run benchmarks/heart.py first,
for its folds.

The days are those of three other people (MMASH), with their heart rate scaled to each sleeper's.
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import data_folder
from heart import N_FOLDS, staged

import sleeprt
from sleeprt.analysis import cohen_kappa, confusion_matrix
from sleeprt.cli.tables import print_table
from sleeprt.sleep import EPOCH_S, UNSCORED, merge_stages
from sleeprt.sleep.sleeps import find_sleeps
from sleeprt.sleep.stages import CLASS_NAMES
from sleeprt_sim.body import Series
from sleeprt_train.corpus.heart_nights import measured

Wear = dict[str, Series]
HOUR_S = 3600


def whole_day(path: Path) -> tuple[Wear, float]:
    """A day as a watch gives it, and the diary's sleep onset."""
    with np.load(path) as day:
        times_s, epochs = day["time_s"] * 1.0, (day["time_s"] // EPOCH_S).astype(int)
        counts = np.bincount(epochs, 5 * np.nan_to_num(day["counts_per_s"]))
        rates = {"heart_rate_bpm": (times_s, day["bpm"] * 1.0)}
        return rates | {"activity_counts": (EPOCH_S * np.arange(len(counts)), counts)}, float(
            day["sleep_s"][0]
        )


def classes_of(model: sleeprt.Model, wear: Wear, n_epochs: int) -> np.ndarray:
    """The final answers, in four classes."""
    found = np.full(n_epochs, UNSCORED)
    for epoch in staged(model, wear, n_epochs, classes=4):
        if epoch.final and epoch.stage and epoch.index < n_epochs:
            found[epoch.index] = CLASS_NAMES[4].index(epoch.stage)
    return found


def onset_error_min(model: sleeprt.Model, path: Path) -> float:
    """How much later than the diary's onset the longest sleep begins."""
    wear, onset_s = whole_day(path)
    sleeps = find_sleeps((classes_of(model, wear, len(wear["activity_counts"][0])) > 0).tolist())
    return (max(sleeps, key=lambda sleep: sleep.n_asleep).first * EPOCH_S - onset_s) / 60


def part_of(wear: Wear, from_s: float, to_s: float, moved_to_s: float) -> Wear:
    inside = {title: (times_s >= from_s) & (times_s < to_s) for title, (times_s, _) in wear.items()}
    return {
        title: (t[inside[title]] - from_s + moved_to_s, x[inside[title]])
        for title, (t, x) in wear.items()
    }


def joined(*parts: Wear) -> Wear:
    """With the columns of the last part."""
    return {
        title: tuple(map(np.concatenate, zip(*(part[title] for part in parts), strict=True)))
        for title in parts[-1]
    }


def histories(night: Wear, day_path: Path) -> dict[str, tuple[Wear, float]]:
    """Streams that end in this night, and when it begins in each."""
    day, onset_s = whole_day(day_path)
    times_s, bpm = day["heart_rate_bpm"]
    asleep_bpm = np.nanmedian(bpm[(times_s > onset_s) & (times_s < onset_s + 5 * HOUR_S)])
    day["heart_rate_bpm"] = (
        times_s,
        np.rint(bpm * np.nanmedian(night["heart_rate_bpm"][1]) / asleep_bpm),
    )
    evening_s = (onset_s - 900) // EPOCH_S * EPOCH_S

    def night_at(hours: float) -> Wear:
        return part_of(night, 0, 10 * HOUR_S, hours * HOUR_S)

    def day_until(hours: float, length_h: float) -> Wear:
        return part_of(day, evening_s - length_h * HOUR_S, evening_s, (hours - length_h) * HOUR_S)

    return {
        "from bedtime": (night_at(0), 0),
        "after two minutes at noon, and a gap": (
            joined(part_of(day, 7200, 7320, 0), night_at(11)),
            11,
        ),
        "after a day of wear": (joined(day_until(13, 13), night_at(13)), 13),
        "after an earlier night, and a gap": (joined(night_at(0), night_at(24)), 24),
        "after an earlier night and a day of wear": (
            joined(night_at(0), day_until(24, 14), night_at(24)),
            24,
        ),
    }


def kappas(folds: Path, seed: int) -> dict[str, list[float]]:
    """For each history: the kappa with motion, and without."""
    days = sorted(data_folder().glob("whole_days/*.npz"))
    confusions = defaultdict(lambda: np.zeros((2, 4, 4), int))
    for fold in range(1, N_FOLDS + 1):
        run = folds / f"seed-{seed}-fold-{fold}"
        model = sleeprt.load_model(run / "model.onnx")
        tested = json.loads((run / "plan.json").read_text())["nights"]["test"]
        for number, path in enumerate(sorted(data_folder().glob("watch_motion/*.npz"))):
            if f"{path.stem} 0" not in tested:
                continue
            truth = merge_stages(np.load(path)["stage"], 4)
            for title, (wear, hours) in histories(measured(path), days[number % len(days)]).items():
                for row, given in enumerate((wear, {"heart_rate_bpm": wear["heart_rate_bpm"]})):
                    found = classes_of(model, given, round(120 * hours) + len(truth))[-len(truth) :]
                    confusions[title][row] += confusion_matrix(truth, found, 4)
    return {title: [cohen_kappa(each) for each in both] for title, both in confusions.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--folds", type=Path, required=True, help="The folder that benchmarks/heart.py filled."
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rows = ([title, *both] for title, both in kappas(arguments.folds, arguments.seed).items())
    print_table([["final kappa in 4 classes", "with motion", "without"], *rows])
    bundled = sleeprt.load_model("heart_gru")
    errors = (
        [path.stem, onset_error_min(bundled, path)]
        for path in sorted(data_folder().glob("whole_days/*.npz"))
    )
    print_table([["a whole day", "minutes from the diary's onset to the longest sleep"], *errors])
