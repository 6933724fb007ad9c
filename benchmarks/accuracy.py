"""First answers of EEG models on the whole validation panel, as recorded and through other amplifiers.

Each MODEL is a bundled name, a file, `yasa` or `yasa-live`.
Join the seeds of one recipe with commas for their mean and SD.
SLEEPRT_DATA names the folder of real recordings. A model takes some minutes.
"""

import argparse
import sys
from collections.abc import Callable
from functools import cache

import numpy as np
from panel import CHANGES, SETS, SLEEPING, WAKING, Recording, recordings

import sleeprt
from sleeprt.analysis.metrics import all_metrics, cohen_kappa, confusion_matrix
from sleeprt.base import N3, STAGES, UNSCORED, Floats, Ints, W
from sleeprt.cli.tables import print_table
from sleeprt.models.loading import card_of

YASA = ("yasa", "yasa-live")
Scorer = Callable[[Recording], tuple[Ints, Floats]]  # a stage and probabilities for each epoch that it holds


@cache
def scorer(name: str) -> Scorer:
    if name in YASA:
        import with_yasa

        return with_yasa.whole if name == "yasa" else with_yasa.live
    model = sleeprt.load_model(name)
    if "eeg" not in card_of(model).conditioning.roles:
        raise sleeprt.InputError(f"{name} reads no EEG. Use benchmarks/ppg.py or benchmarks/heart.py.")

    def score(recording: Recording) -> tuple[Ints, Floats]:
        stager = sleeprt.Stager(model, channels=recording.labels, rate_hz=recording.rate_hz, lookahead=0)
        within_s = np.arange(round(30 * recording.rate_hz)) / recording.rate_hz
        stamps_s = (30 * recording.epoch_indices[:, None] + within_s).ravel()
        results = stager.push(recording.samples, stamps_s) + stager.flush()
        held = [results[index] for index in recording.epoch_indices]
        stages = [STAGES.index(epoch.stage) if epoch.stage else UNSCORED for epoch in held]
        return np.array(stages), np.array([list((e.probabilities or dict.fromkeys(STAGES, 0)).values()) for e in held])

    return score


def answers(name: str, set_name: str, change: str = "") -> tuple[Ints, Ints, Floats]:
    """The scorer's stages, the model's, and its probabilities."""
    originals = recordings(set_name)
    stages, probabilities = zip(*(scorer(name)(CHANGES[change](r) if change else r) for r in originals), strict=True)
    truth = np.concatenate([recording.stages[recording.epoch_indices] for recording in originals])
    return truth, np.concatenate(stages), np.concatenate(probabilities)


def headline(set_name: str, truth: Ints, stages: Ints) -> dict[str, float]:
    """An epoch that gets no stage counts against a share, and is left out of a kappa."""
    if set_name in WAKING:
        return {f"{set_name}, called W": float(np.mean(stages[truth == W] == W))}
    if set_name == "ucd_left_out":
        return {f"{set_name}, recall of {STAGES[s]}": float(np.mean(stages[truth == s] == s)) for s in (W, N3)}
    return {f"{set_name}, kappa": cohen_kappa(confusion_matrix(truth, stages))}


def panel(name: str, changes: tuple[str, ...] = tuple(CHANGES)) -> dict[str, float]:
    sets = (*SLEEPING, *WAKING) if name in YASA else SETS  # it needs minutes of unbroken signal
    plain = {set_name: answers(name, set_name) for set_name in sets}
    figures = {title: v for set_name in sets for title, v in headline(set_name, *plain[set_name][:2]).items()}
    for set_name in SLEEPING:
        figures[f"{set_name}, calibration error"] = all_metrics(*plain[set_name])["calibration_error"]
    for change in changes if name not in YASA else ():
        kept = []
        for set_name in sets:
            truth, stages, _ = answers(name, set_name, change)
            figures |= {f"{change}: {title}": value for title, value in headline(set_name, truth, stages).items()}
            kept.append(stages == plain[set_name][1])
        figures[f"{change}: epochs that keep their stage"] = float(np.concatenate(kept).mean())
    return figures


def over_seeds(panels: list[dict[str, float]], title: str) -> str:
    values = [each[title] for each in panels if title in each]
    spread = f" ± {np.std(values, ddof=1):.3f}" if len(values) > 1 else ""
    return f"{np.mean(values):.3f}{spread}" if values else "-"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL")
    parser.add_argument("--plain", action="store_true", help="only as recorded, in a quarter of the time")
    arguments = parser.parse_args()
    groups = arguments.models or ["eeg_crnn", "psg_multi", "psg_resnet", "psg_ensemble", *YASA]
    try:
        for name in ",".join(groups).split(","):  # before the minutes of work
            scorer(name)
    except sleeprt.InputError as error:
        sys.exit(str(error))
    columns = [[panel(name, () if arguments.plain else tuple(CHANGES)) for name in g.split(",")] for g in groups]
    titles = dict.fromkeys(title for column in columns for title in column[0])
    heads = [group.partition(",")[0] + (f" ({group.count(',') + 1} seeds)" if "," in group else "") for group in groups]
    print_table([["", *heads], *([title, *(over_seeds(column, title) for column in columns)] for title in titles)])
