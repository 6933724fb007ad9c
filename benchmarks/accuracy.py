"""First answers of EEG models on the whole validation panel, as recorded and through other
amplifiers.

Each MODEL is a bundled name, a file, `yasa` or `yasa-live`.
Join the seeds of one recipe with commas for their mean and SD.
SLEEPRT_DATA names the folder of real recordings. A model takes some minutes.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from panel import (
    CHANGES,
    LOW_PASSES,
    SETS,
    SLEEPING,
    TONES,
    WAKING,
    Recording,
    filtered,
    recordings,
    with_tone,
)

import sleeprt
from sleeprt.analysis.metrics import all_metrics, cohen_kappa, confusion_matrix
from sleeprt.base import Floats, Ints
from sleeprt.cli.tables import print_table
from sleeprt.models.loading import Model, card_of
from sleeprt.sleep import N3, STAGES, UNSCORED, W

STRANGERS = ("daytime", *SLEEPING)  # whole recordings, which a filter or a tone can be applied to
YASA = ("yasa", "yasa-live")
Scorer = Callable[
    [Recording], tuple[Ints, Floats]
]  # a stage and probabilities for each epoch that it holds


def first_answers(model: Model, recording: Recording) -> list[sleeprt.Epoch]:
    stager = sleeprt.Stager(
        model, channels=recording.labels, rate_hz=recording.rate_hz, lookahead=0
    )
    within_s = np.arange(round(30 * recording.rate_hz)) / recording.rate_hz
    stamps_s = (30 * recording.epoch_indices[:, None] + within_s).ravel()
    results = stager.push(recording.samples, stamps_s) + stager.flush()
    return [results[index] for index in recording.epoch_indices]


def stages_of(epochs: list[sleeprt.Epoch]) -> Ints:
    return np.array([STAGES.index(epoch.stage) if epoch.stage else UNSCORED for epoch in epochs])


@cache
def scorer(name: str) -> Scorer:
    if name in YASA:
        import with_yasa

        return with_yasa.whole if name == "yasa" else with_yasa.live
    model = sleeprt.load_model(name)
    if "eeg" not in card_of(model).conditioning.roles:
        raise sleeprt.InputError(
            f"{name} reads no EEG. Use benchmarks/ppg.py or benchmarks/heart.py."
        )

    def score(recording: Recording) -> tuple[Ints, Floats]:
        held = first_answers(model, recording)
        return stages_of(held), np.array(
            [list((e.probabilities or dict.fromkeys(STAGES, 0)).values()) for e in held]
        )

    return score


def answers(name: str, set_name: str, change: str = "") -> tuple[Ints, Ints, Floats]:
    """The scorer's stages, the model's, and its probabilities."""
    originals = recordings(set_name)
    stages, probabilities = zip(
        *(scorer(name)(CHANGES[change](r) if change else r) for r in originals), strict=True
    )
    truth = np.concatenate([recording.stages[recording.epoch_indices] for recording in originals])
    return truth, np.concatenate(stages), np.concatenate(probabilities)


def headline(set_name: str, truth: Ints, stages: Ints) -> dict[str, float]:
    """An epoch that gets no stage counts against a share, and is left out of a kappa."""
    if set_name in WAKING:
        return {f"{set_name}, called W": float(np.mean(stages[truth == W] == W))}
    if set_name == "ucd_left_out":
        return {
            f"{set_name}, recall of {STAGES[s]}": float(np.mean(stages[truth == s] == s))
            for s in (W, N3)
        }
    return {f"{set_name}, kappa": cohen_kappa(confusion_matrix(truth, stages))}


@cache
def as_recorded(name: str, set_name: str) -> Ints:
    return answers(name, set_name)[1]


def through(
    name: str, change: Callable[[Recording], Recording], sets: Sequence[str]
) -> dict[str, float]:
    """The sets' figures through a changed amplifier, and how many of their epochs it misleads on.

    It misleads where an epoch that was right as recorded is now wrong, and still `ok`.
    """
    model, figures = sleeprt.load_model(name), {}
    for set_name in sets:
        originals = recordings(set_name)
        epochs = [
            epoch for recording in originals for epoch in first_answers(model, change(recording))
        ]
        truth = np.concatenate(
            [recording.stages[recording.epoch_indices] for recording in originals]
        )
        stages, is_ok = stages_of(epochs), np.array([epoch.quality == "ok" for epoch in epochs])
        is_wrong_and_ok = (stages != truth) & (truth != UNSCORED) & is_ok
        figures |= headline(set_name, truth, stages)
        figures[f"{set_name}, wrong and ok"] = float(is_wrong_and_ok.mean())
        figures[f"{set_name}, misled"] = float(
            np.mean(is_wrong_and_ok & (as_recorded(name, set_name) == truth))
        )
    return figures


def behind_low_pass(
    name: str, cutoff_hz: float, order: int, sets: Sequence[str] = STRANGERS
) -> dict[str, float]:
    return through(name, lambda recording: filtered(recording, "lowpass", cutoff_hz, order), sets)


def under_tone(
    name: str, tone_hz: float, size: float, sets: Sequence[str] = STRANGERS
) -> dict[str, float]:
    return through(name, lambda recording: with_tone(recording, tone_hz, size), sets)


def interference(name: str) -> dict[str, float]:
    figures = {}
    for cutoff_hz, order in LOW_PASSES:
        found = behind_low_pass(name, cutoff_hz, order)
        figures |= {
            f"{cutoff_hz} Hz low-pass of order {order}: {title}": value
            for title, value in found.items()
        }
    for tone_hz, size in TONES:
        found = under_tone(name, tone_hz, size)
        figures |= {
            f"{tone_hz:g} Hz tone of size {size:g}: {title}": value
            for title, value in found.items()
        }
    return figures


def panel(name: str, changes: tuple[str, ...] = tuple(CHANGES)) -> dict[str, float]:
    sets = (*SLEEPING, *WAKING) if name in YASA else SETS  # it needs minutes of unbroken signal
    plain = {set_name: answers(name, set_name) for set_name in sets}
    figures = {
        title: v
        for set_name in sets
        for title, v in headline(set_name, *plain[set_name][:2]).items()
    }
    for set_name in SLEEPING:
        figures[f"{set_name}, calibration error"] = all_metrics(*plain[set_name])[
            "calibration_error"
        ]
    if name in YASA or not changes:
        return figures
    for change in changes:
        kept = []
        for set_name in sets:
            truth, stages, _ = answers(name, set_name, change)
            figures |= {
                f"{change}: {title}": value
                for title, value in headline(set_name, truth, stages).items()
            }
            kept.append(stages == plain[set_name][1])
        figures[f"{change}: epochs that keep their stage"] = float(np.concatenate(kept).mean())
    return figures | interference(name)


def over_seeds(panels: list[dict[str, float]], title: str) -> str:
    values = [each[title] for each in panels if title in each]
    spread = f" ± {np.std(values, ddof=1):.3f}" if len(values) > 1 else ""
    return f"{np.mean(values):.3f}{spread}" if values else "-"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL")
    parser.add_argument(
        "--plain", action="store_true", help="only as recorded, in a fraction of the time"
    )
    arguments = parser.parse_args()
    groups = arguments.models or ["eeg_crnn", "psg_multi", "psg_resnet", "psg_ensemble", *YASA]
    try:
        for name in ",".join(groups).split(","):  # before the minutes of work
            scorer(name)
    except sleeprt.InputError as error:
        sys.exit(str(error))
    columns = [
        [panel(name, () if arguments.plain else tuple(CHANGES)) for name in g.split(",")]
        for g in groups
    ]
    titles = dict.fromkeys(title for column in columns for title in column[0])
    heads = [
        group.partition(",")[0] + (f" ({group.count(',') + 1} seeds)" if "," in group else "")
        for group in groups
    ]
    print_table(
        [
            ["", *heads],
            *([title, *(over_seeds(column, title) for column in columns)] for title in titles),
        ]
    )
