"""Two models on the same epochs: how much better the second is, and how sure that is."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sleeprt.analysis.evaluation import ANSWERS, Comparison, resampling_units
from sleeprt.analysis.metrics import (
    WITH_INTERVALS,
    confusion_matrix,
    confusion_metrics,
    interval_of,
    resampled,
)
from sleeprt.analysis.replays import Replay
from sleeprt.base.errors import InputError
from sleeprt.sleep.stages import UNSCORED, merge_stages


def compare_models(
    names: tuple[str, str],
    baseline: Sequence[Replay],
    candidate: Sequence[Replay],
    most_classes: int,
) -> dict[str, Any]:
    """Compared on the epochs that the scorer and both models staged.

    Each bootstrap draw is the same for the two.
    """
    of_baseline = {replay.night.recording: replay.comparison for replay in baseline}
    nights = [
        (of_baseline[r.night.recording], r.comparison)
        for r in candidate
        if r.night.recording in of_baseline
    ]
    if not nights:
        raise InputError(
            f"{names[0]} and {names[1]} staged no night in common. "
            "Check the channels that each needs."
        )
    classes = min(most_classes, *(side.classes for both in nights for side in both))
    answers = {answer: _paired(names, nights, answer, classes) for answer in ANSWERS}
    return {
        "baseline": names[0],
        "candidate": names[1],
        "nights": len(nights),
        "classes": classes,
        **answers,
    }


def _paired(
    names: tuple[str, str],
    nights: Sequence[tuple[Comparison, Comparison]],
    answer: str,
    classes: int,
) -> dict[str, Any]:
    sides = list(zip(*nights, strict=True))
    truth = np.concatenate([merge_stages(night.truth, classes) for night in sides[0]])
    for side in sides:
        truth[np.concatenate([night.answers[answer].stages for night in side]) < 0] = UNSCORED
    units, unit_name = resampling_units(sides[0])
    whole, draws = [], []
    for side in sides:
        stages = np.concatenate([night.answers[answer].merged(classes).stages for night in side])
        confusions = [
            confusion_matrix(truth[units == u], stages[units == u], classes)
            for u in np.unique(units)
        ]
        whole.append(confusion_metrics(np.sum(confusions, axis=0)))
        draws.append(resampled(confusions))
    figures = {
        name: {
            "baseline": whole[0][name],
            "candidate": whole[1][name],
            "difference": whole[1][name] - whole[0][name],
            "ci95": interval_of(draws[1][name] - draws[0][name]),
        }
        for name in WITH_INTERVALS
    }
    verdict = _verdict(names, figures["kappa"], unit_name)
    return {"epochs": whole[0]["epochs"], "ci_unit": unit_name, **figures, "verdict": verdict}


def _verdict(names: tuple[str, str], kappa: dict[str, Any], unit_name: str) -> str:
    (baseline, candidate), (low, high) = names, kappa["ci95"]
    if np.isnan(low):
        return f"These epochs are too few, or too alike, to compare {candidate} with {baseline}."
    if low > 0 or high < 0:
        finding = f"{candidate} is {'better' if low > 0 else 'worse'} than {baseline}"
    else:
        finding = f"No clear difference between {candidate} and {baseline}"
    reach = (
        ""
        if unit_name == "subjects"
        else " That holds for these nights only: generalising needs five subjects."
    )
    return f"{finding}: kappa {kappa['difference']:+.3f} (95% CI {low:+.3f} to {high:+.3f}).{reach}"
