"""Agreement between a scorer's stages and a model's. Training and `evaluate` share these."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats, Ints
from sleeprt.sleep.stages import CLASS_NAMES

CALIBRATION_BINS = 10
WITH_INTERVALS = ("accuracy", "kappa", "macro_f1")
SCALARS = (
    "accuracy",
    "kappa",
    "macro_f1",
    "weighted_precision",
    "weighted_recall",
    "weighted_f1",
    "top2_accuracy",
    "calibration_error",
)


def confusion_matrix(truth: Ints, predicted: Ints, classes: int = 5) -> Ints:
    """Rows are the scorer's. Epochs that either left unscored do not count."""
    both = (truth >= 0) & (predicted >= 0)
    cells = truth[both].astype(int) * classes + predicted[both]
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def cohen_kappa(confusion: Ints) -> float:
    total = float(confusion.sum())
    chance = float(confusion.sum(axis=0).astype(float) @ confusion.sum(axis=1))
    return (
        (total * float(confusion.trace()) - chance) / (total**2 - chance)
        if total**2 > chance
        else math.nan
    )


def confusion_metrics(confusion: Ints) -> dict[str, Any]:
    """Macro F1 averages the stages that either side used, as scikit-learn does."""
    hits, support, called = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)
    precision, recall = hits / np.maximum(called, 1), hits / np.maximum(support, 1)
    f1 = 2 * hits / np.maximum(support + called, 1)
    total = int(support.sum())
    shares = support / (total or math.nan)
    return {
        "epochs": total,
        "accuracy": float(hits.sum()) / (total or math.nan),
        "kappa": cohen_kappa(confusion),
        "macro_f1": float(f1[support + called > 0].mean()) if total else math.nan,
        "weighted_precision": float(precision @ shares),
        "weighted_recall": float(recall @ shares),
        "weighted_f1": float(f1 @ shares),
        "stages": {
            name: {
                "precision": float(precision[at]),
                "recall": float(recall[at]),
                "f1": float(f1[at]),
                "epochs": int(support[at]),
            }
            for at, name in enumerate(CLASS_NAMES[len(confusion)])
        },
        "confusion": confusion.tolist(),
    }


def all_metrics(truth: Ints, predicted: Ints, probabilities: Floats) -> dict[str, Any]:
    """For any class set; the width of `probabilities` says which."""
    metrics = confusion_metrics(confusion_matrix(truth, predicted, probabilities.shape[1]))
    both = (truth >= 0) & (predicted >= 0)
    metrics["unstaged_epochs"] = int(np.count_nonzero((truth >= 0) & (predicted < 0)))
    truth, probabilities = truth[both], probabilities[both]
    count = len(truth) or math.nan
    ranked = np.argsort(probabilities, axis=1, kind="stable")[:, ::-1]
    metrics["top2_accuracy"] = int((ranked[:, :2] == truth[:, None]).sum()) / count
    confidence = probabilities.max(axis=1)
    bins = np.minimum(confidence * CALIBRATION_BINS, CALIBRATION_BINS - 1).astype(int)
    excess = np.bincount(bins, confidence - (ranked[:, 0] == truth))
    metrics["calibration_error"] = float(np.abs(excess).sum()) / count
    return metrics


def over_recordings(each: Sequence[dict[str, Any]]) -> dict[str, dict[str, float]]:
    """Mean and SD of each figure, over the recordings where it is defined."""
    spread = {}
    for name in SCALARS:
        values = [metrics[name] for metrics in each if not math.isnan(metrics[name])]
        spread[name] = {
            "mean": float(np.mean(values)) if values else math.nan,
            "sd": float(np.std(values, ddof=1)) if len(values) > 1 else math.nan,
        }
    return spread


def resampled(units: Sequence[Ints], n_draws: int = 1000) -> dict[str, Floats]:
    """The figures in bootstrap draws of whole units (a confusion matrix each).

    The seed is fixed, so draws pair up.
    """
    picks = np.random.default_rng(0).multinomial(
        len(units), np.full(len(units), 1 / len(units)), n_draws
    )
    draws = (
        [confusion_metrics(each) for each in np.tensordot(picks, np.array(units), 1)]
        if len(units) > 1
        else []
    )
    return {name: np.array([draw[name] for draw in draws]) for name in WITH_INTERVALS}


def interval_of(draws: Floats) -> list[float]:
    defined = draws[~np.isnan(draws)]
    return (
        [float(bound) for bound in np.percentile(defined, [2.5, 97.5])]
        if len(defined)
        else [math.nan, math.nan]
    )


def confidence_intervals(units: Sequence[Ints]) -> dict[str, list[float]]:
    return {name: interval_of(draws) for name, draws in resampled(units).items()}
